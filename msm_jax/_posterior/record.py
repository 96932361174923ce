"""One fit: its draws, and all that was assumed."""

from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, Self

import jax
import numpy as np

from msm_jax._model.priors import Prior
from msm_jax.gibbs._state import Extra

MAX_STORED_NUMBERS = 2**31


class Draws(NamedTuple, Generic[Extra]):
    """Standardised draws. In a `Fit` every array leads with (chains, draws)."""

    log_weights: Any
    """(..., G, K)."""
    locations: Any
    """(..., K)."""
    variances: Any
    """(..., K)."""
    hyperparameters: dict[str, Any]
    effects: Extra = None  # type: ignore[assignment]
    """What else an extension of the model draws."""
    atoms: Any = None
    """(..., G, A) probabilities of any point masses, or the coefficients of their hurdle."""
    units: Any = None
    """(..., G, 2): each group's own shift and factor on the kernels, in a NumPyro model."""


class Origin(NamedTuple):
    """How the draws were made."""

    method: str
    thinning: int = 1
    law: str = ""
    """Which of a NumPyro model's laws this is, if it has several."""
    runs: int = 0
    """How many short runs were pooled, or 0 for whole chains."""

    @property
    def is_calibrated(self) -> bool:
        """Whether the draws' spread can be read as a credible band."""
        return self.method != "svi"


@dataclass(frozen=True, eq=False)
class Record:
    """Every kind of fit has these: its draws, and all that was assumed."""

    draws: Draws
    prior: Prior
    data: Any
    origin: Origin

    @property
    def shape(self) -> tuple[int, int]:
        """(chains, draws)."""
        return self.draws.log_weights.shape[:2]

    @property
    def size(self) -> int:
        """The number of draws in all."""
        return self.shape[0] * self.shape[1]

    def by_chain(self, values: np.ndarray) -> np.ndarray:
        """Split a first axis over all the draws into `shape`."""
        return values.reshape(self.shape + values.shape[1:])

    def thinned(self, count: int) -> Self:
        """Keep about so many draws in all, or fewer."""
        step = -(-self.size // count)
        return replace(self, draws=jax.tree.map(lambda x: x[:, ::step], self.draws))

    def check_size(self, what: str, columns: int, remedy: str) -> None:
        """Refuse a result that would hold too many numbers for each draw."""
        if (numbers := self.size * columns) > MAX_STORED_NUMBERS // 2:
            raise ValueError(f"{what} would need {8 * numbers / 1e9:.0f} GB. {remedy}")
