"""A location-scale Dirichlet process mixture (DPM) of Gaussians, with the paper's hyperpriors.

On standardised data, with every Gamma given by shape and rate:

    y ~ N(mu, omega),  (mu, omega) ~ F,  F ~ DP(alpha, F0)
    F0:  mu | omega ~ N(m1, omega / kappa),  1 / omega ~ Gamma(nu1 / 2, spread / 2)
    alpha ~ Gamma(a0, b0),  m1 ~ N(m2, s2),  kappa ~ Gamma(tau1 / 2, tau2 / 2)
    spread ~ Gamma(nu2 / 2, 1 / (2 psi2))

The paper writes IGa(nu, psi) for the laws of omega and psi1 = 1 / spread, but ran DPdensity from
the R package DPpackage. Its manual defines them as inverted Wisharts with mean 1 / (psi (nu - 2)),
that is InvGamma(nu / 2, 1 / (2 psi)), and we read them so. We take the paper's psi2 = 0.1 var(y)
to be the manual's psi2, not its argument `psiinv2`, because only psi2 has the units of a variance.
The prior mean of omega is then 0.3.

DPdensity uses a Polya urn, one observation at a time. This sampler has the same target but draws
F, and so allocates all observations at once. Given clusters of sizes n_1..n_k, F puts
Dirichlet(n_1, ..., n_k, alpha) weights on their atoms and on a fresh DP(alpha, F0). The one
approximation is that the fresh process is cut off where F has `NUM_ATOMS` atoms in all.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from benchmarks.competitors.draws import Floats, MixtureDraws
from benchmarks.competitors.gibbs import Integers, allocate, run_chain

A0 = B0 = 1.0
M2, S2 = 0.0, 1.0
NU1 = NU2 = 3.0
PSI2 = 0.1
TAU1, TAU2 = 2.0, 200.0

NUM_ATOMS = 40
NUM_STARTING_CLUSTERS = 10


class BaseMeasure(NamedTuple):
    """The parameters of F0."""

    m1: float
    kappa: float
    spread: float


class State(NamedTuple):
    """F, as three arrays of shape (NUM_ATOMS,), and the parameters of its prior."""

    weights: Floats
    locations: Floats
    variances: Floats
    alpha: float
    base: BaseMeasure


def fit(y: ArrayLike, *, seed: int, num_warmup: int = 200, num_samples: int = 800) -> MixtureDraws:
    """Fit the DPM to `y`, of shape (n,). The draws have shape (num_samples, NUM_ATOMS)."""
    return run_chain(y, start, sweep, seed=seed, num_warmup=num_warmup, num_samples=num_samples)


def start(rng: np.random.Generator, y: Floats) -> State:
    """Start from equal runs of the sorted data: spare clusters die faster than new ones appear."""
    ranks = y.argsort().argsort()
    labels = ranks * NUM_STARTING_CLUSTERS // len(y)
    prior_mean = BaseMeasure(m1=M2, kappa=TAU1 / TAU2, spread=NU2 * PSI2)
    return _draw_given_labels(rng, y, labels, A0 / B0, prior_mean)


def sweep(rng: np.random.Generator, y: Floats, state: State) -> State:
    """Make one Gibbs sweep, given standardised `y` of shape (n,)."""
    return _draw_given_labels(rng, y, allocate(rng, y, state), state.alpha, state.base)


def _draw_given_labels(
    rng: np.random.Generator, y: Floats, labels: Integers, alpha: float, base: BaseMeasure
) -> State:
    counts = np.bincount(labels)
    occupied = counts > 0
    sizes = counts[occupied]
    clusters = (occupied.cumsum() - 1)[labels]
    locations, variances = draw_cluster_atoms(rng, y, clusters, sizes, base)

    # Unused atoms would pin alpha and F0 in place, so they are integrated out, then drawn anew.
    base = draw_base_measure(rng, locations, variances, base)
    alpha = draw_alpha(rng, alpha, len(sizes), len(y))
    num_fresh = NUM_ATOMS - len(sizes)
    fresh_variances = base.spread / rng.chisquare(NU1, num_fresh)
    fresh_sds = np.sqrt(fresh_variances / base.kappa)
    fresh_locations = base.m1 + fresh_sds * rng.standard_normal(num_fresh)

    return State(
        weights=draw_weights(rng, sizes, alpha),
        locations=np.concatenate([locations, fresh_locations]),
        variances=np.concatenate([variances, fresh_variances]),
        alpha=alpha,
        base=base,
    )


def draw_cluster_atoms(
    rng: np.random.Generator, y: Floats, clusters: Integers, sizes: Integers, base: BaseMeasure
) -> tuple[Floats, Floats]:
    """Draw (locations, variances), each (k,), from their normal-inverse-gamma conditional."""
    precisions = base.kappa + sizes
    means = (base.kappa * base.m1 + np.bincount(clusters, y)) / precisions
    residual_squares = np.bincount(clusters, (y - means[clusters]) ** 2)
    squares = residual_squares + base.kappa * (means - base.m1) ** 2
    variances = (base.spread + squares) / rng.chisquare(NU1 + sizes)
    return means + np.sqrt(variances / precisions) * rng.standard_normal(len(sizes)), variances


def draw_base_measure(
    rng: np.random.Generator, locations: Floats, variances: Floats, base: BaseMeasure
) -> BaseMeasure:
    """Draw m1, kappa and spread in turn, given the atoms of the k clusters."""
    num_clusters = len(locations)
    precisions = 1 / variances
    total_precision = precisions.sum()
    m1_precision = 1 / S2 + base.kappa * total_precision
    m1_mean = (M2 / S2 + base.kappa * (precisions @ locations)) / m1_precision
    m1 = rng.normal(m1_mean, m1_precision**-0.5)
    kappa = rng.chisquare(TAU1 + num_clusters) / (TAU2 + precisions @ (locations - m1) ** 2)
    spread = rng.chisquare(NU2 + NU1 * num_clusters) / (1 / PSI2 + total_precision)
    return BaseMeasure(float(m1), float(kappa), float(spread))


def draw_alpha(rng: np.random.Generator, alpha: float, num_clusters: int, n: int) -> float:
    """Update alpha given k clusters among n observations.

    The likelihood is alpha^k Gamma(alpha) / Gamma(alpha + n). Given an auxiliary
    Beta(alpha + 1, n) variable, the conditional is a mixture of two gammas.
    """
    rate = B0 - np.log(rng.beta(alpha + 1, n))
    shape = A0 + num_clusters - 1
    if rng.random() < shape / (shape + n * rate):
        shape += 1
    return float(rng.gamma(shape) / rate)


def draw_weights(rng: np.random.Generator, sizes: Integers, alpha: float) -> Floats:
    """Draw the weights of F, of shape (NUM_ATOMS,): the clusters first, then the fresh atoms."""
    num_fresh = NUM_ATOMS - len(sizes)
    # A Beta(1, alpha) break leaves exp(-Exponential / alpha) of the stick.
    unbroken = np.ones(num_fresh + 1)
    unbroken[1:] = np.exp(-rng.standard_exponential(num_fresh).cumsum() / alpha)
    unbroken[-1] = 0.0
    fresh_masses = rng.gamma(alpha) * (unbroken[:-1] - unbroken[1:])
    masses = np.concatenate([rng.standard_gamma(sizes), fresh_masses])
    return masses / masses.sum()
