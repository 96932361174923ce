"""Drive the sweep or the optimiser for `fit` and `fit_many`."""
