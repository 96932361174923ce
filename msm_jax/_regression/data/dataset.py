"""One checked data set with covariates, and its rows as the likelihood sees them."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from msm_jax._data import containers, dataset, pseudo_sample, rows
from msm_jax._data.dataset import SHOWN, Dataset
from msm_jax._data.options import Options
from msm_jax._data.rows import Prepared, Rows
from msm_jax._numerics.checks import listing
from msm_jax._regression.data import covariates
from msm_jax._regression.data.covariates import Covariates


@dataclass(frozen=True, eq=False, kw_only=True)
class RegressionData(Dataset):
    """The prior is for the residuals here, so they set the scaling."""

    covariates: Covariates

    @classmethod
    def of(cls, data: Dataset, found: Covariates, **changes: Any) -> "RegressionData":
        plain = {field.name: getattr(data, field.name) for field in fields(Dataset)}
        return cls(**plain | changes, covariates=found)

    def facts(self) -> dict[str, str]:
        facts, names, bases = super().facts(), self.covariates.table.names, self.covariates.bases
        facts["covariates"] = f"{len(bases)}: {listing(names, str, SHOWN)}"
        if unused := [name for name, x in zip(names, bases, strict=True) if not len(x.table)]:
            facts["unused"] = f"{listing(unused, str, SHOWN)} (constant, or a copy of another)"
        return facts


def read(y: Any, options: Options, *, robust: bool) -> RegressionData:
    """This checks the arguments of `fit`, and makes a pilot fit that ignores point masses."""
    columns = dataset.columns_of(y, options)
    covariates.check_options(options)
    columns["covariates"] = containers.table("covariates", options.covariates)
    columns = containers.aligned(columns)
    data = dataset.of_columns(y, columns, options, robust=robust, temper=False)

    known = (np.isfinite(data.lower) | np.isfinite(data.upper)) & (data.count > 0)
    guides = np.full(len(known), np.nan)
    guides[known] = data.representatives()[0]
    heaped = data.exact & np.isin(data.lower, data.rounding.heaps)
    if len(np.unique(guides[known & ~heaped])) > 10:
        guides[heaped] = np.nan
    found = covariates.read(columns["covariates"], guides, data.count, data.scaling)
    assert found.start is not None
    return RegressionData.of(data, found, scaling=found.start.scaling)


def _in_order(data: Dataset) -> pseudo_sample.Copies:
    listed = np.repeat(np.arange(len(data.count)), data.count)
    return listed, np.ones_like(listed)


def prepare(data: Dataset, options: Options) -> Prepared:
    """No two rows are alike, so this gives one for each observation, in the user's order."""
    seen = data if data.rounding.spread is None else pseudo_sample.of(data, _in_order)
    listed, ones = _in_order(seen)
    return Prepared(
        data, Rows(*seen.spans(listed), seen.group[listed], ones), 0, rows.count_peaks(seen)
    )


def covariates_of(prepared: Prepared) -> Covariates:
    assert isinstance(prepared.data, RegressionData)
    return prepared.data.covariates
