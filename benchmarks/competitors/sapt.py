"""A smoothed Polya tree, like the SAPT of Cipolli and Hanson (2017).

On standardised data, N(0, 1) is cut into 2^J cells of equal probability, with J = 6:

    f(y) = sum_k p_k N(y; m + s t_k, (h d_k)^2)
    t_k = Phi^-1((k - 1/2) / 2^J), the median of cell k
    d_k = 2^-J / phi(t_k), the cell's width to first order, which is finite in the two end cells
    p_k is the product of the Beta(c j^2, c j^2) splits at levels j = 1..J that lead to cell k
    c ~ Gamma(1, 1),  h^2 ~ InvGamma(1, 1),  m ~ N(0, 1),  s ~ N(1, 1)

J and the prior of c are those of Stefanucci and Canale. The factor d_k and the priors of h and of
the centring law N(m, s^2) are our choices, so this is SAPT-like and not the published method. A
negative s only mirrors the tree, whose prior is symmetric.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betaln
from scipy.stats import norm

from benchmarks.competitors.draws import Floats, MixtureDraws
from benchmarks.competitors.gibbs import Integers, allocate, run_chain

NUM_LEVELS = 6
NUM_CELLS = 2**NUM_LEVELS
C_SHAPE = C_RATE = 1.0
SMOOTHING_SHAPE = SMOOTHING_SCALE = 1.0
CENTRING_MEAN = np.array([0.0, 1.0])
LOG_C_STEP = 1.0

CENTRES = norm.ppf((np.arange(NUM_CELLS) + 0.5) / NUM_CELLS)
WIDTHS = 1 / (NUM_CELLS * norm.pdf(CENTRES))

# Splits are listed level by level, and from left to right within a level.
_SPLIT_LEVELS = np.repeat(np.arange(1, NUM_LEVELS + 1), 2 ** np.arange(NUM_LEVELS))
# Row j - 1 says, for each cell, which half of which split holds it at level j: 2 split + side.
_PATHS = np.array(
    [2**j - 2 + (np.arange(NUM_CELLS) >> (NUM_LEVELS - j)) for j in range(1, NUM_LEVELS + 1)]
)


class State(NamedTuple):
    """The weights p, of shape (NUM_CELLS,), the smoothing h^2, c, and the centring (m, s)."""

    weights: Floats
    smoothing: float
    c: float
    centring: Floats

    @property
    def locations(self) -> Floats:
        return self.centring[0] + self.centring[1] * CENTRES

    @property
    def variances(self) -> Floats:
        return self.smoothing * WIDTHS**2


def fit(y: ArrayLike, *, seed: int, num_warmup: int = 200, num_samples: int = 800) -> MixtureDraws:
    """Fit the model to `y`, of shape (n,). The draws have shape (num_samples, NUM_CELLS)."""
    return run_chain(y, start, sweep, seed=seed, num_warmup=num_warmup, num_samples=num_samples)


def start(rng: np.random.Generator, y: Floats) -> State:
    """Start near N(0, 1), with kernels as wide as their cells."""
    return State(np.full(NUM_CELLS, 1 / NUM_CELLS), 1.0, C_SHAPE / C_RATE, CENTRING_MEAN)


def sweep(rng: np.random.Generator, y: Floats, state: State) -> State:
    """Make one Gibbs sweep, given standardised `y` of shape (n,)."""
    cells = allocate(rng, y, state)
    cell_counts = np.bincount(cells, minlength=NUM_CELLS)
    split_counts = np.bincount(_PATHS.ravel(), np.tile(cell_counts, NUM_LEVELS)).reshape(-1, 2)
    left, right = split_counts.astype(float).T
    c = draw_c(rng, state.c, left, right)
    centring, smoothing = draw_kernels(rng, y, cells, state.smoothing)
    return State(draw_weights(rng, c, left, right), smoothing, c, centring)


def log_density_of_log_c(c: float, left: Floats, right: Floats) -> float:
    """Return log p(log c | counts) up to a constant, with the splits integrated out.

    `left` and `right`, of shape (NUM_CELLS - 1,), count the labels on each side of each split.
    """
    shapes = c * _SPLIT_LEVELS**2
    log_likelihood = (betaln(shapes + left, shapes + right) - betaln(shapes, shapes)).sum()
    return float(log_likelihood + C_SHAPE * np.log(c) - C_RATE * c)


def draw_c(rng: np.random.Generator, c: float, left: Floats, right: Floats) -> float:
    """Take one random-walk Metropolis step on log c."""
    proposal = float(c * np.exp(LOG_C_STEP * rng.standard_normal()))
    log_ratio = log_density_of_log_c(proposal, left, right) - log_density_of_log_c(c, left, right)
    return proposal if -rng.standard_exponential() < log_ratio else c


def draw_weights(rng: np.random.Generator, c: float, left: Floats, right: Floats) -> Floats:
    """Draw each split from Beta(c j^2 + left, c j^2 + right), and multiply down to the cells."""
    shapes = c * _SPLIT_LEVELS**2
    go_left = rng.beta(shapes + left, shapes + right)
    return np.array([go_left, 1 - go_left]).T.ravel()[_PATHS].prod(axis=0)


def draw_kernels(
    rng: np.random.Generator, y: Floats, cells: Integers, smoothing: float
) -> tuple[Floats, float]:
    """Draw (m, s) and then h^2: given the cells, y is a weighted linear regression on t."""
    design = np.stack([np.ones(len(y)), CENTRES[cells]]) / WIDTHS[cells]
    response = y / WIDTHS[cells]
    covariance = np.linalg.inv(design @ design.T / smoothing + np.eye(2))
    mean = covariance @ (design @ response / smoothing + CENTRING_MEAN)
    centring = mean + np.linalg.cholesky(covariance) @ rng.standard_normal(2)
    residuals = response - centring @ design
    scale = SMOOTHING_SCALE + residuals @ residuals / 2
    return centring, float(scale / rng.gamma(SMOOTHING_SHAPE + len(y) / 2))
