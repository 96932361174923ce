"""The Metropolis-Hastings move of a density that a model uses other than by drawing from it.

The model may centre or truncate the density, mix it with another law, or read its mean or its cdf.
One move covers all of these, in four parts:

1. `surrogate` draws data, as auxiliary variables, whose likelihood resembles the model's own.
2. `proposal` makes reversible sweeps on those data.
3. `compensation` moves the user's sites so that the data keep their place on the density's scale.
4. `step` tests the result against the whole model.

The test makes it exact for any model. Where the surrogate is the model's own likelihood, as under
centring, truncation or a mixture, nearly every sweep passes.
"""
