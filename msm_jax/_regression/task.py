"""Plan and record a fit with covariates."""

import numpy as np

from msm_jax._data.dataset import Dataset
from msm_jax._data.options import Options
from msm_jax._data.packing import padding
from msm_jax._data.packing.rows import Packed
from msm_jax._inference.planning import Sizing, thinning_for_table
from msm_jax._inference.pooling import BRIEF_RUN, USUAL_RUN
from msm_jax._inference.sizing import depth_for_peaks
from msm_jax._inference.tasks import ColumnTask
from msm_jax._model import presets, priors
from msm_jax._model.priors import Prior
from msm_jax._numerics import binary_tree
from msm_jax._posterior.record import Draws, Origin
from msm_jax._regression.data import dataset, design
from msm_jax._regression.data.dataset import RegressionData, covariates_of
from msm_jax._regression.model.effects import Effects
from msm_jax._regression.moves.sweep import Regression
from msm_jax._regression.posterior.fit import RegressionFit
from msm_jax.gibbs._moves import Moves
from msm_jax.gibbs._observations import LARGE

_MAX_THINNING = 32
_DEFAULT_ESS = 400
"""Each row has a density of its own, and some mix more slowly than the twenty that are watched."""


class RegressionTask(ColumnTask):
    """A fit of one variable given covariates."""

    read = staticmethod(dataset.read)
    draw_atoms = staticmethod(dataset.draw_hurdle)

    @staticmethod
    def pack(data: Dataset, options: Options, prior: Prior) -> Packed:
        priors.require_plain(prior, "A fit with covariates")
        if data.preparation.period:
            raise ValueError(
                "period= does not combine with covariates. Use groups=, or leave it out."
            )
        return dataset.rows_of(data, options)

    @staticmethod
    def sizing(packed: Packed, prior: Prior, options: Options) -> Sizing:
        # Every row meets every node in a sweep, so the tree is only as deep as its peaks need.
        size, (shared, own) = len(packed.rows.counts), (found := covariates_of(packed)).widths
        depth = prior.depth or int(np.clip(depth_for_peaks(packed.peaks), 4, 6))
        work = (size + 300) * (12 + own + binary_tree.num_nodes(depth) // 4) // 4
        thinning = thinning_for_table(size, work, _MAX_THINNING)
        layout, moves = padding.Layout(size, 0, 0, False, 1, "auto"), Moves()
        float64 = bool(design.needs_float64(packed))
        completed = design.num_completions(found, size) * shared
        sizing = Sizing(
            depth, moves, layout, float64, thinning, 3 + 2 * own, 3 + 6 * own + completed
        )
        short_run = (USUAL_RUN if size <= LARGE else BRIEF_RUN).for_rows(size)
        return sizing._replace(default_ess=_DEFAULT_ESS, short_run=short_run)

    @staticmethod
    def default_prior(method: str = "gibbs", packed: Packed | None = None) -> Prior:
        """Return sparser sticks than those of `Prior()`, since curves do much of the work."""
        return Prior(concentration=0.08, **presets.sparser_sticks())

    def parts(self) -> Regression:
        return design.pack(self.packed, self.plan.dtype)

    def empty_draws(self) -> Draws:
        shared, own = covariates_of(self.packed).widths
        by_node = binary_tree.num_nodes(self.plan.depth), own
        shapes = (shared,), (shared,), by_node, by_node
        return super().empty_draws()._replace(effects=Effects(*(self.empty(*x) for x in shapes)))

    def record(self, draws: Draws, origin: Origin) -> RegressionFit:
        data = self.packed.data
        assert isinstance(data, RegressionData)
        return RegressionFit(self.with_atoms(draws), self.prior, data, origin)
