"""What a fit says of itself, as text and as HTML."""

import html

import numpy as np

from msm_jax._data.dataset import Dataset
from msm_jax._data.joint.table import JointTable
from msm_jax._model import priors
from msm_jax._numerics.checks import listing
from msm_jax._posterior import summaries
from msm_jax._posterior.diagnostics import Diagnostics
from msm_jax._posterior.joint.record import JointFit
from msm_jax._posterior.record import Fit

_SHOWN = 8
_AVERAGED_GROUPS = 100


def as_text(fit: Fit | JointFit, known: Diagnostics | None) -> str:
    rows = (f"  {name:<12}{text}" for name, text in _facts(fit, known).items())
    return "\n".join([_title(fit), *rows])


def as_html(fit: Fit | JointFit, known: Diagnostics | None) -> str:
    cell = '<{0} style="text-align:left">{1}</{0}>'.format
    rows = (
        f"<tr>{cell('th', name)}{cell('td', html.escape(text))}</tr>"
        for name, text in _facts(fit, known).items()
    )
    # The spans and the classes keep Jupyter from reading a label's $ as maths.
    body = "".join(rows).replace("$", "<span>$</span>")
    opening = f'<table class="tex2jax_ignore mathjax_ignore"><caption>{_title(fit)}</caption>'
    return f"{opening}{body}</table>"


def _title(fit: Fit | JointFit) -> str:
    return "JointPosterior" if isinstance(fit, JointFit) else "Posterior"


def _table_facts(data: JointTable) -> dict[str, str]:
    facts = {"columns": f"{len(data.names)}: {listing(data.names, str, _SHOWN)}"}
    if len(data.values):
        gaps = int(np.isnan(data.values).sum())
        facts["data"] = f"{len(data.values):,} rows" + f", {gaps:,} missing values" * bool(gaps)
    columns = [(data.names[j], data.rounding[j]) for j in np.flatnonzero(data.width.any(0))]
    if cells := [f"{name} to {x.unit:g}" for name, x in columns if x.unit and not x.uneven]:
        facts["rounding"] = listing(cells, str, _SHOWN)
    if uneven := [name for name, x in zip(data.names, data.rounding, strict=True) if x.uneven]:
        facts["uneven"] = (
            f"rounding in {listing(uneven, str, _SHOWN)}; resolution= takes ties literally"
        )
    if heaps := [f"{name} = {heap:g}" for name, x in columns for heap in x.heaps]:
        facts["heaps at"] = listing(heaps, str, _SHOWN)
    return facts


def _column_facts(data: Dataset) -> dict[str, str]:
    facts = {}
    if len(data.count):
        censored = int(data.count[~data.exact].sum())
        facts["data"] = f"{data.count.sum():,} values" + f", {censored:,} censored" * bool(censored)
    if data.unit:
        facts["unit"] = data.unit
    if data.sampling_weights is not None:
        facts["data"] = f"{len(data.count):,} weighted rows, worth {facts['data']}"
    if data.labels is not None:
        facts["groups"] = f"{len(data.labels)}: {listing(data.labels, str, _SHOWN)}"
    if data.covariates is not None:
        table, bases = data.covariates.table, data.covariates.bases
        facts["covariates"] = f"{len(bases)}: {listing(table.names, str, _SHOWN)}"
        if unused := [name for name, x in zip(table.names, bases, strict=True) if not len(x.table)]:
            facts["unused"] = f"{listing(unused, str, _SHOWN)} (constant, or a copy of another)"
    if data.bounds is not None:
        facts["bounds"] = "{:g} to {:g}".format(*data.bounds)
    if data.resolution:
        facts["resolution"] = f"{data.resolution:g}"
    if data.rounding.uneven:
        facts["rounding"] = data.rounding.uneven
    if data.rounding.heaps:
        facts["heaps at"] = listing(data.rounding.heaps, "{:g}".format, _SHOWN)
    return facts


def _facts(fit: Fit | JointFit, known: Diagnostics | None) -> dict[str, str]:
    facts = _table_facts(fit.data) if isinstance(fit, JointFit) else _column_facts(fit.data)
    indices = range(min(fit.draws.log_weights.shape[2], _AVERAGED_GROUPS))
    scale = np.mean([summaries.mean_scale(fit, index) for index in indices])
    facts["tree"] = f"depth {priors.depth_of(fit.prior)}, mean scale {scale:.2f}"
    (chains, draws), (method, thinning, bins) = fit.shape, fit.origin
    if bins:
        facts["likelihood"] = f"{bins:,} adaptive bins; bins=None fits every value"
    facts["draws"] = f"{chains} x {draws:,} by {method}"
    if thinning > 1:
        facts["draws"] += f", thinned by {thinning}"
    if known is not None and method != "svi":
        facts["mixing"] = f"largest R-hat {known.r_hat.max():.3f}, least ESS {known.ess.min():,.0f}"
    return facts
