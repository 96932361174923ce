"""One fit: its draws, and all that was assumed."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from msm_jax._data import labels, tables
from msm_jax._data.dataset import Dataset
from msm_jax._model.priors import Prior
from msm_jax._numerics import checks

MAX_STORED_NUMBERS = 2**31

Place = int | np.ndarray
"""Which density is meant: a group's index, or the values (..., p) of some rows of covariates."""


class Draws(NamedTuple):
    """Draws on the standardised scale. In a `Fit` every array leads with (chains, draws)."""

    log_weights: Any
    """(..., G, K)."""
    locations: Any
    """(..., K)."""
    variances: Any
    """(..., K)."""
    hyperparameters: dict[str, Any]
    effects: Any = None
    """The `Effects` of covariates. The rest is then the law of the residuals, before any gate."""


class Origin(NamedTuple):
    """How draws were made."""

    method: str
    thinning: int = 1
    bins: int = 0
    """How many stood for the values in the likelihood; 0 if it was the data's own."""


@dataclass(frozen=True, eq=False)
class Record:
    """What fits of one variable and of several have in common."""

    draws: Draws
    prior: Prior
    data: Any
    origin: Origin

    @property
    def shape(self) -> tuple[int, int]:
        """(chains, draws)."""
        return self.draws.log_weights.shape[:2]

    def by_chain(self, values: np.ndarray) -> np.ndarray:
        """Split a first axis over all the draws into `shape`."""
        return values.reshape(self.shape + values.shape[1:])

    def thinned(self, count: int) -> Self:
        """With about so many draws in all, or fewer."""
        step = -(-self.shape[0] * self.shape[1] // count)
        return replace(self, draws=jax.tree.map(lambda x: x[:, ::step], self.draws))

    def check_size(self, what: str, columns: int, remedy: str) -> None:
        """Refuse a result that would hold too many numbers for each draw."""
        if (numbers := self.shape[0] * self.shape[1] * columns) > MAX_STORED_NUMBERS // 2:
            raise ValueError(f"{what} would need {8 * numbers / 1e9:.0f} GB. {remedy}")


@dataclass(frozen=True, eq=False)
class Fit(Record):
    """Functions of a fit take a group's index or a `Place`, which its methods find."""

    data: Dataset

    def index(self, group: Any) -> int:
        names = self.data.labels
        if names is None:
            if group is not None:
                raise ValueError(f"group={group!r} was given, but this fit has no groups.")
            return 0
        label = labels.plain(group)
        if isinstance(label, np.ndarray | list) or label not in names:
            cause = "This fit has groups" if group is None else f"group={group!r} is unknown"
            raise ValueError(f"{cause}; pass group= as one of {checks.listing(names)}.")
        return names.index(label)

    def place(self, group: Any, covariates: Any, paired: Any = None) -> Place:
        """This finds the density that is meant. Rows follow the labels of the `paired` points."""
        index, fitted = self.index(group), self.data.covariates
        if fitted is None and covariates is None:
            return index
        if fitted is None:
            raise ValueError("covariates= was given, but this fit has no covariates.")
        if covariates is None:
            raise ValueError(
                "This density changes with covariates; pass covariates= as rows of "
                f"{checks.listing(fitted.table.names)}."
            )
        return tables.match(fitted.table, covariates, paired)

    def indices(self, group: Any) -> list[int]:
        """Of one group, or of all."""
        return list(range(self.data.num_groups)) if group is None else [self.index(group)]
