"""Plan and record a fit with covariates."""

from collections.abc import Iterable

import numpy as np

from msm_jax._data import packing
from msm_jax._data.options import Options
from msm_jax._data.rows import Prepared
from msm_jax._inference.planning import Plan, Sizing, thinning_for_table
from msm_jax._inference.sizing import depth_for_peaks
from msm_jax._inference.tasks import ColumnTask, empty
from msm_jax._model.priors import Prior, sparser_sticks
from msm_jax._numerics import binary_tree
from msm_jax._posterior.record import Draws, Origin
from msm_jax._regression.data import dataset, design
from msm_jax._regression.data.dataset import RegressionData, covariates_of
from msm_jax._regression.model.effects import Effects
from msm_jax._regression.moves.sweep import Regression
from msm_jax._regression.posterior.fit import RegressionFit
from msm_jax.gibbs._sweep import Moves

_MAX_THINNING = 32
_DEFAULT_ESS = 400
"""Each row has a density of its own, and some mix more slowly than the twenty that are watched."""


class RegressionTask(ColumnTask):
    """This fits one variable given covariates."""

    read = staticmethod(dataset.read)
    prepare = staticmethod(dataset.prepare)

    @staticmethod
    def sizing(datasets: Iterable[Prepared], prior: Prior, options: Options) -> Sizing:
        """Every row meets every node in a sweep, so the tree is only as deep as its peaks need."""
        needs = [
            (len(x.rows.counts), x.peaks, covariates_of(x).widths[1], design.needs_float64(x))
            for x in datasets
        ]
        size, peaks, own, float64 = np.max(needs, 0).tolist()
        depth = prior.depth or int(np.clip(depth_for_peaks(peaks), 4, 6))
        work = (size + 300) * (12 + own + binary_tree.num_nodes(depth) // 4) // 4
        thinning = thinning_for_table(size, work, _MAX_THINNING)
        layout, moves = packing.Layout(size, 0, 0, False, 1, "auto"), Moves(True, False)
        sizing = Sizing(depth, moves, layout, bool(float64), thinning, 3 + 2 * own, 3 + 6 * own)
        return sizing._replace(default_ess=_DEFAULT_ESS)

    @staticmethod
    def default_prior(method: str = "gibbs") -> Prior:
        """Its sticks are sparser than those of `Prior()`, since curves do much of the work."""
        return Prior(concentration=0.08, **sparser_sticks())

    def parts(self, plan: Plan) -> Regression:
        return design.pack(self.prepared, plan.dtype)

    def empty_draws(self, plan: Plan) -> Draws:
        draws, (shared, own) = super().empty_draws(plan), covariates_of(self.prepared).widths
        curves = [
            empty(plan, *x)
            for x in [(shared,)] * 2 + [(binary_tree.num_nodes(plan.depth), own)] * 2
        ]
        return draws._replace(effects=Effects(*curves))

    def record(self, plan: Plan, draws: Draws, thinning: int) -> RegressionFit:
        data = self.prepared.data
        assert isinstance(data, RegressionData)
        draws = self.with_atoms(plan, draws, dataset.draw_hurdle)
        return RegressionFit(draws, self.prior_for(plan), data, Origin("gibbs", thinning))
