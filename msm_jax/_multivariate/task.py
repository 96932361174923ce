"""Plan and record a fit of several variables."""

from msm_jax._data.options import Options
from msm_jax._data.packing.padding import Layout
from msm_jax._inference.planning import NUM_SAMPLES, Sizing, thinning_for_table
from msm_jax._inference.pooling import LONG_RUN, USUAL_RUN
from msm_jax._inference.tasks import Task
from msm_jax._model.priors import Prior
from msm_jax._multivariate.data import packing
from msm_jax._multivariate.data.table import JointTable
from msm_jax._multivariate.model.joint_prior import Shared
from msm_jax._multivariate.moves.sweep import Joint
from msm_jax._multivariate.posterior import convergence
from msm_jax._multivariate.posterior.record import JointFit
from msm_jax._numerics import binary_tree
from msm_jax._posterior.diagnostics import Diagnostics
from msm_jax._posterior.record import Draws, Origin
from msm_jax.gibbs._moves import Moves
from msm_jax.gibbs._observations import MEDIUM

_FEW_VALUES = 1000
_FEW_COLUMNS = 8
"""With more, a fit keeps fewer nodes and fewer draws, as each holds a matrix."""

_MAX_THINNING = 32
_CHEAP_SWEEP = 3000
"""Below this work a short run is twice as long, since small clusters take a while to split off."""


class JointTask(Task[JointTable, JointFit]):
    """A fit of a table of d variables."""

    @staticmethod
    def sizing(packed: JointTable, prior: Prior, options: Options) -> Sizing:
        size, dim = packed.values.shape
        by_size = 4 + (size * dim > _FEW_VALUES) + (size > MEDIUM and dim <= _FEW_COLUMNS)
        depth = prior.depth or by_size
        work = (size + 10 * binary_tree.num_nodes(depth)) * (dim**2 + 30) // 30
        # A draw with levels takes long to evaluate, so fewer and better ones are kept.
        fewer = 4 if packed.discrete.any() else 1 + (dim > _FEW_COLUMNS)
        patience = 4 // (1 + (dim > _FEW_COLUMNS)) if packed.discrete.any() else 1
        work += size * int(packed.discrete.sum())
        return Sizing(
            depth,
            Moves(),
            Layout(size, 0, 0, False, 1, "auto"),
            packing.needs_float64(packed),
            max_thinning=patience * thinning_for_table(size, work, _MAX_THINNING),
            numbers_per_node=1 + dim + dim**2,
            num_samples=NUM_SAMPLES // fewer,
            short_run=(LONG_RUN if work < _CHEAP_SWEEP else USUAL_RUN).for_rows(size),
        )

    def parts(self) -> Joint:
        return packing.pack(self.packed, self.plan.dtype)

    def empty_draws(self) -> Draws:
        dim, size = len(self.packed.names), binary_tree.num_nodes(self.plan.depth)
        kernels = {"locations": self.empty(dim, size), "variances": self.empty(dim, dim, size)}
        shared = Shared(self.empty(dim, dim), self.empty())
        return super().empty_draws()._replace(**kernels, effects=shared)

    def record(self, draws: Draws, origin: Origin) -> JointFit:
        shared = {} if self.prior.spike is None else {"pooling": draws.effects.pooling}
        draws = Draws(*draws[:3], draws.hyperparameters | shared)
        return JointFit(draws, self.prior, self.packed, origin)

    def diagnose(self, fit: JointFit) -> Diagnostics:
        return convergence.diagnose(fit)
