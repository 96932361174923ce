"""Which moves a sweep makes, and how often."""

from typing import NamedTuple

from msm_jax._model import priors
from msm_jax._model.priors import Prior
from msm_jax._numerics import checks
from msm_jax.gibbs._observations import ALLOCATIONS, MEDIUM

HYPERPARAMETER_PERIOD = 4


class Moves(NamedTuple):
    """The period of each move, in sweeps, in the order in which they are made. 0 is never."""

    birth_death: int = 0
    marginal_hmc: int = 0
    allocation: int = 1
    """With it come the Gibbs steps of the sticks and the kernels."""
    label_switching: int = HYPERPARAMETER_PERIOD
    """It is made together with the steps of the hyperparameters, so it has no other period."""

    def __str__(self) -> str:
        made = ((name.replace("_", " "), period) for name, period in self._asdict().items())
        return ", ".join(f"{name} every {period}" for name, period in made if period)


GIBBS_ALONE = Moves(label_switching=0)
FOR_SMALL = Moves()
FOR_MEDIUM = Moves(birth_death=16)
"""Under `MEDIUM` observations, birth-death costs more time than it saves (`benchmarks.moves`)."""
FOR_LARGE = Moves(birth_death=16, marginal_hmc=4)
FOR_BINS = Moves(birth_death=4, marginal_hmc=1, allocation=4)
"""Under such counts the allocation holds the kernels still, and the other moves do more."""


def choose(prior: Prior, size: int, allocation: str = "auto", wanted: bool | None = None) -> Moves:
    """Return the moves for `size` observations, short of HMC, which needs a state of its own.

    By default the extra moves are `wanted` if the prior learns a hyperparameter.
    """
    checks.one_of("allocation", allocation, ALLOCATIONS)
    if wanted and allocation == "slice":
        raise ValueError("allocation='slice' needs each value's last node, so it allows no moves.")
    if wanted is None:
        wanted = allocation != "slice" and bool(priors.hyperpriors(prior))
    return (FOR_MEDIUM if size > MEDIUM else FOR_SMALL) if wanted else GIBBS_ALONE
