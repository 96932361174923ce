"""What a fit says of itself, as text and as HTML."""

import html
from collections.abc import Iterable

import numpy as np

from msm_jax._model import families, priors
from msm_jax._posterior import summaries
from msm_jax._posterior.diagnostics import Diagnostics
from msm_jax._posterior.record import Record

_AVERAGED_GROUPS = 100


def as_text(title: str, fit: Record, known: Diagnostics | None) -> str:
    rows = (f"  {name:<12}{text}" for name, text in _facts(fit, known).items())
    return "\n".join([title, *rows])


def as_html(title: str, fit: Record, known: Diagnostics | None) -> str:
    cell = '<{0} style="text-align:left">{1}</{0}>'.format
    rows = (
        f"<tr>{cell('th', name)}{cell('td', html.escape(text))}</tr>"
        for name, text in _facts(fit, known).items()
    )
    return html_table(title, rows)


def html_table(title: str, rows: Iterable[str]) -> str:
    # The spans and the classes keep Jupyter from reading a label's $ as maths.
    body = "".join(rows).replace("$", "<span>$</span>")
    return f'<table class="tex2jax_ignore mathjax_ignore"><caption>{title}</caption>{body}</table>'


def _facts(fit: Record, known: Diagnostics | None) -> dict[str, str]:
    facts = fit.data.facts()
    indices = range(min(fit.draws.log_weights.shape[2], _AVERAGED_GROUPS))
    scale = np.mean([summaries.mean_scale(fit, index) for index in indices])
    facts["tree"] = f"depth {priors.depth_of(fit.prior)}, mean scale {scale:.2f}"
    if fit.prior.kernel != "normal":
        facts["kernel"] = str(fit.prior.kernel)
    if not isinstance(fit.prior.base, str):
        facts["base"] = families.describe(fit.prior.base)
    (chains, draws), (method, thinning, law, runs) = fit.shape, fit.origin
    facts["draws"] = f"{chains} x {draws:,} by {method}"
    if thinning > 1:
        facts["draws"] += f", thinned by {thinning}"
    if runs:
        facts["draws"] += f", pooled from {runs} short runs: not the exact posterior"
    if law:
        facts["law"] = law
    if known is not None and method != "svi":
        facts["mixing"] = f"largest R-hat {known.r_hat.max():.3f}, least ESS {known.ess.min():,.0f}"
    return facts
