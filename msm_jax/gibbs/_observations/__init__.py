"""The kinds of observations. `protocol.py` says what one must do, and each has a file."""

from msm_jax.gibbs._observations.binned import Binned
from msm_jax.gibbs._observations.exact import Exact
from msm_jax.gibbs._observations.imputed import Imputed
from msm_jax.gibbs._observations.mixed import Mixed
from msm_jax.gibbs._observations.noisy import Noisy
from msm_jax.gibbs._observations.points import LARGE, MEDIUM, SMALL, Points, num_bins, points_of
from msm_jax.gibbs._observations.protocol import (
    ABSENT,
    Clustered,
    Components,
    Observations,
    Padded,
    Spans,
)
from msm_jax.gibbs._observations.sliced import Sliced
from msm_jax.gibbs._observations.windowed import Windowed

__all__ = [
    "ABSENT",
    "ALLOCATIONS",
    "LARGE",
    "MEDIUM",
    "SMALL",
    "Binned",
    "Clustered",
    "Components",
    "Exact",
    "Imputed",
    "Mixed",
    "Noisy",
    "Observations",
    "Padded",
    "Points",
    "Sliced",
    "Spans",
    "Windowed",
    "exact_values",
    "num_bins",
    "points_of",
]

ALLOCATIONS = ("auto", "binned", "direct", "slice")


def exact_values(points: Points, allocation: str = "auto") -> Exact:
    return Sliced(points) if allocation == "slice" else Exact(points, allocation)
