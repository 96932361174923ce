"""The result of `fit_joint`."""

import math
from typing import TYPE_CHECKING, Any, overload

import jax
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from msm_jax._data.preparation import Preparations
from msm_jax._multivariate.posterior import basins, derived, evaluate, synthesis
from msm_jax._multivariate.posterior import convergence as joint_checks
from msm_jax._multivariate.posterior.record import JointFit
from msm_jax._numerics import checks
from msm_jax._numpyro.collect import collect_and_say
from msm_jax._posterior import scores, summaries
from msm_jax._posterior.basins import Clusters
from msm_jax._posterior.diagnostics import Diagnostics
from msm_jax._posterior.evaluate import central_interval, log_mean
from msm_jax._results.posterior import Posterior, wrap
from msm_jax._results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class JointPosterior(Result[JointFit]):
    """A joint posterior holds draws of a density of d variables, in the table's own units.

    Get one from `fit_joint`, `load` or `from_mcmc`; the constructor is not public. Results are
    float64 NumPy arrays, but for tables. `points` is an array (..., d), or a frame or dict whose
    columns are matched by name. A column is picked by its name or its position.

    A method raises `ValueError` if the points lack a column, if a column is not one of the fit's,
    or if a probability is out of range.

    Examples:
        >>> import msm_jax as msm
        >>> rng = np.random.default_rng(0)
        >>> height = rng.normal(rng.choice([160, 182], 200), 5)
        >>> table = {"height": height, "weight": rng.normal(0.8 * height - 68, 5)}
        >>> joint = msm.fit_joint(table, progress_bar=False)
        >>> joint.columns, joint.pdf([[160, 60], [182, 78]]).shape
        (('height', 'weight'), (2,))

        The examples of the methods go on from this one.
    """

    @classmethod
    def from_mcmc(
        cls, mcmc: Any, name: str, *, loc: Any = None, scale: Any = None
    ) -> "JointPosterior":
        """Read the draws of `msm.density(name, dim=d)` from a NumPyro run, with any kernel.

        The result is the law as the model used it, after `affine`. `loc` and `scale` replace the
        model's own, as in `Posterior.from_mcmc`. The columns are named by their positions.

        Raises:
            ValueError: If the run is not finished, or has no such density or sites.
        """
        fit = collect_and_say(mcmc, name, loc, scale)
        if not isinstance(fit, JointFit):
            raise ValueError(f"The density {name!r} has no dim=; use msm.Posterior.from_mcmc.")
        return cls(fit)

    @property
    def columns(self) -> tuple[Any, ...]:
        """The names of the columns, or their positions if the table had no names."""
        return self._fit.data.names

    @property
    def preparation(self) -> Preparations:
        """All that the fit chose for each column, by its name."""
        return Preparations({x.name: x.preparation for x in self._fit.data.variables})

    def pdf(self, points: Any) -> np.ndarray:
        """Return the posterior mean density, of shape (...). In discrete columns it is a chance.

        Examples:
            >>> joint.pdf({"weight": [60, 78], "height": [160, 182]}).shape
            (2,)
        """
        return np.exp(self.logpdf(points))

    def logpdf(self, points: Any) -> np.ndarray:
        """Return the log of `pdf`, which is finite far into the tails.

        Examples:
            >>> bool(joint.logpdf([160, 60]) > joint.logpdf([160, 90]))
            True
        """
        return evaluate.at_points(self._fit, points, log_mean)

    def pdf_draws(self, points: Any) -> np.ndarray:
        """Return each draw's density, shape (chains, draws, ...).

        Examples:
            >>> joint.pdf_draws([[160, 60], [182, 78]]).shape
            (4, 1000, 2)
        """
        x = self._fit.data.match(points)
        self._fit.check_size("pdf_draws", x[..., 0].size, "Pass fewer points, or use band.")
        return self._fit.by_chain(evaluate.at_points(self._fit, x, np.exp))

    def band(self, points: Any, prob: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Return a pointwise equal-tailed credible band of the density: (lower, upper).

        Examples:
            >>> lower, upper = joint.band([160, 60])
            >>> bool(lower < joint.pdf([160, 60]) < upper)
            True
        """
        checks.probability(prob)
        ends = evaluate.at_points(self._fit, points, lambda x: central_interval(np.exp(x), prob))
        return ends[0], ends[1]

    def sample(self, seed: int | Array, shape: int | tuple[int, ...] | None = None) -> Any:
        """Draw a synthetic table, rounded as the data are. For 1000 rows, call `sample(0, 1000)`.

        Returns:
            The kind of frame that was fitted: pandas, polars, Arrow, or a dict with categories.
            For other tables, or a `shape` that is not one number, an array `(*shape, d)`.

        Examples:
            >>> joint.sample(0, 1000).shape
            (1000, 2)
        """
        generator, shape = summaries.generator_and_shape(seed, shape)
        rows = synthesis.sample(self._fit, generator, math.prod(shape)).reshape(
            *shape, self._fit.dim
        )
        return synthesis.as_frame(self._fit.data, rows) if len(shape) == 1 else rows

    def impute(self, table: Any, seed: int | Array | None = None) -> Any:
        """Return a copy of a table with its gaps filled, each given the rest of its row.

        Args:
            table: Rows with the fit's columns, fitted or new. Any other columns are left alone.
            seed: Without one, a gap gets its median, or its likeliest category. With one, a row's
                gaps get one joint draw, so that several seeds give multiple imputations.

        Examples:
            >>> joint.impute({"height": [160.0], "weight": [np.nan]})["weight"].round(-1)
            array([60.])
        """
        generator = None if seed is None else summaries.generator_and_shape(seed, ())[0]
        return synthesis.impute(self._fit, table, generator)

    @overload
    def marginal(self, columns: str | int) -> Posterior: ...

    @overload
    def marginal(self, columns: list | np.ndarray) -> "Posterior | JointPosterior": ...

    def marginal(self, columns: Any) -> "Posterior | JointPosterior":
        """Return a `Posterior` of one column, or a `JointPosterior` of a list of several.

        Examples:
            >>> round(float(joint.marginal("height").quantile(0.25)), -1)
            160.0
        """
        return wrap(derived.marginal(self._fit, derived.positions(self._fit.data, columns)))

    @overload
    def conditional(self, columns: str | int, given: Any) -> Posterior: ...

    @overload
    def conditional(
        self, columns: list | np.ndarray, given: Any
    ) -> "Posterior | JointPosterior": ...

    def conditional(self, columns: Any, given: Any) -> "Posterior | JointPosterior":
        """Return `marginal`, with other columns held at the values in the dict `given`.

        Examples:
            >>> weight = joint.conditional("weight", given={"height": 160})
            >>> round(float(weight.quantile(0.5)), -1)
            60.0
        """
        wanted = derived.positions(self._fit.data, columns)
        return wrap(derived.conditional(self._fit, wanted, given))

    def clusters(self, *, min_mass: float | None = None) -> Clusters:
        """Assign each row to a mode of the mean density, from the largest mode down.

        A mode needs a valley all around it, and `min_mass` of the probability.

        Examples:
            >>> joint.clusters().probabilities.shape
            (200, 2)
        """
        return basins.clusters(self._fit, min_mass)

    def lpml(self) -> float:
        """Return the log pseudo-marginal likelihood, the sum of log CPO. Higher is better.

        Examples:
            >>> round(joint.lpml() / 200)
            -7
        """
        return float(evaluate.by_row(self._fit, scores.log_cpo).sum())

    def waic(self) -> float:
        """Return WAIC on the scale of `lpml`, so higher is better.

        Examples:
            >>> round(joint.waic() / 200)
            -7
        """
        return float(evaluate.by_row(self._fit, scores.waic_terms).sum())

    def diagnostics(self) -> Diagnostics:
        """Return R-hat and ESS of the density at 20 rows, and of the log likelihood.

        Examples:
            >>> joint.diagnostics().r_hat.shape
            (21,)
        """
        if self._known_diagnostics is None:
            self._known_diagnostics = joint_checks.diagnose(self._fit)
        return self._known_diagnostics

    def plot(
        self, *, probs: Any = (0.5, 0.8, 0.95), ax: Any = None, color: Any = None
    ) -> "Axes | np.ndarray":
        """Draw the data, and the smallest regions that hold the probabilities `probs`.

        Returns:
            The Matplotlib axes. Above two columns that is a (d, d) grid of the pairs, with each
            column's own density on its diagonal. For fewer, plot a `marginal`.

        Examples:
            >>> joint.plot(probs=[0.5, 0.9]).get_xlabel()
            'height'
        """
        from msm_jax._multivariate.posterior import contours

        return contours.plot(self._fit, probs, ax, color)

    def to_numpyro(self) -> Distribution:
        """Return the predictive law as a NumPyro distribution with event shape (d,).

        It has at most 400 kernels.

        Warns:
            UserWarning: If its log density is off by over 0.02 within the central 99%.

        Examples:
            >>> joint.to_numpyro().event_shape
            (2,)
        """
        from msm_jax._results import reduced_law

        with jax.ensure_compile_time_eval():
            return reduced_law.of_several_variables(self._fit)

    def to_arviz(self, *, log_likelihood: bool = True) -> Any:
        """Return an `InferenceData` on ArviZ 0.x, or a `DataTree` on 1.x.

        Args:
            log_likelihood: Whether to include each row's log likelihood, which LOO needs.

        Examples:
            >>> joint.to_arviz().log_likelihood["y"].shape
            (4, 1000, 200)
        """
        return joint_checks.to_arviz(self._fit, log_likelihood)


wrap.register(JointFit, JointPosterior)
