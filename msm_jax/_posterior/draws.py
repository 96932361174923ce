"""Stored draws."""

from typing import Any, NamedTuple

MAX_STORED_NUMBERS = 2**31


class Draws(NamedTuple):
    """Draws on the standardised scale. In a `Posterior` every array leads with (chains, draws)."""

    log_weights: Any
    """(..., G, K)."""
    locations: Any
    """(..., K)."""
    variances: Any
    """(..., K)."""
    hyperparameters: dict[str, Any]


class Origin(NamedTuple):
    """How draws were made."""

    method: str
    thinning: int = 1
