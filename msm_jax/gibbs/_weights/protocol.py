"""What the sweep asks of the weights. A kind holds no arrays, so it is static under `jit`."""

from collections.abc import Callable
from typing import Protocol

from jax import Array
from jaxtyping import Float, Int

from msm_jax._model.priors import Prior
from msm_jax._numerics.variates import GammaDraw


class WeightLaw(Protocol):
    """The prior of the weights, at given hyperparameters."""

    def conditional(self, counts: Int[Array, "G K"]) -> GammaDraw:
        """Describe a draw of (logit S, logit R), given the (G, K) counts at the nodes."""

    def node_scores(
        self, reach: Int[Array, "G K"], moving: Int[Array, "G 1"], path: Int[Array, "2 D+1"]
    ) -> Float[Array, "2 D+1"]:
        """Return the log prior, up to a constant, of a cluster at each node of a path.

        `reach` (G, K) counts the others that reach each node, `moving` (G, 1) the cluster's
        members, and `path` (2, D + 1) runs from the root to a leaf. The nodes are taken as free.
        """

    def pair_log_ratio(
        self,
        weights: Float[Array, " K"],
        pair: Int[Array, "pair M"],
        before: Float[Array, "pair M"],
        after: Float[Array, "pair M"],
    ) -> Float[Array, " M"]:
        """Return the log ratio of the weights' densities, if those at each pair of nodes change."""

    def log_ratio(
        self, before: Float[Array, "G K"], after: Float[Array, "G K"]
    ) -> Float[Array, ""]:
        """Compare the densities of (G, K) log weights, whatever each group's sum to."""

    def near(
        self, others: Float[Array, "G K"], nodes: Int[Array, " M"]
    ) -> Callable[[Float[Array, "G M"]], Float[Array, ""]]:
        """Return a quick approximation of that log density, given the (G, M) logs at `nodes`.

        `others` (G, K) holds the other weights, and zeros at `nodes`.
        """


class Weights(Protocol):
    @property
    def num_groups(self) -> int: ...

    @property
    def allows_birth_death(self) -> bool:
        """If all the observations share one vector of weights."""

    def start(
        self, noise: Float[Array, "2*G K"]
    ) -> tuple[Float[Array, "G I"], Float[Array, "G I"]]:
        """Make (logit S, logit R) with weight at every scale, from (2 G, K) normals."""

    def by_row(
        self, table: Float[Array, "... G"], group: Int[Array, " n"]
    ) -> Float[Array, "... #n"]:
        """Turn a (..., G) table into one that broadcasts to (..., n) rows of these groups."""

    def law(self, fixed: Prior) -> WeightLaw: ...

    def log_marginals(
        self, counts: Int[Array, "G K"]
    ) -> Callable[[Prior], tuple[Float[Array, ""], Float[Array, ""]]]:
        """Return the log likelihoods of the hyperparameters of the stops, and of the turns."""
