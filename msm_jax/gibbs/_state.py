"""The state of one chain, and what a sweep reports."""

from typing import Generic, NamedTuple, TypeVar

from jax import Array
from jaxtyping import Float, Int

from msm_jax._model import sticks
from msm_jax._model.mixture import Mixture

Extra = TypeVar("Extra")
"""What an extension of the model has to remember. The plain model has None."""


class State(NamedTuple, Generic[Extra]):
    """The state of one chain, for G groups on a tree with I inner nodes out of K.

    Read its fields by name, as with `Info`: a later release may add more.
    """

    stop: Float[Array, "... G I"]
    """logit S, shape (G, I)."""
    right: Float[Array, "... G I"]
    """logit R, shape (G, I)."""
    locations: Float[Array, "... K"]
    """The nodes are on the last axis, as in `variances`; (K,) for one variable."""
    variances: Float[Array, "... K"]
    hyperparameters: dict[str, Float[Array, "..."]]
    """The learned ones, by name."""
    sweeps: Int[Array, "..."]
    """How many sweeps have been made."""
    nodes: Int[Array, "... N"] | None = None
    """The node of each observation, kept for the slice allocation alone."""
    effects: Extra = None  # type: ignore[assignment]
    heading: Float[Array, "... 2 G+2 K"] | None = None
    """The direction that marginal HMC keeps from one move to the next, (2, G + 2, K)."""

    @property
    def log_weights(self) -> Float[Array, "... G K"]:
        """Each group's log weights; (G, K)."""
        return sticks.log_weights(self.stop, self.right)

    def mixture(self, group: int = 0) -> Mixture:
        """Return the current density of one group."""
        return Mixture(self.log_weights[..., group, :], self.locations, self.variances)


class Info(NamedTuple):
    """What one sweep did."""

    counts: Int[Array, "... G K"]
    """Observations at each node, shape (G, K)."""
