"""The result of a fit."""

from collections.abc import Callable
from functools import partial, singledispatch
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from numpyro.distributions import Distribution

from msm_jax._data.preparation import Preparation
from msm_jax._data.transform import WHOLE_LINE
from msm_jax._numerics import checks
from msm_jax._numpyro.collect import collect_and_say
from msm_jax._posterior import (
    atoms,
    basins,
    calibration,
    description,
    diagnostics,
    drawn_laws,
    estimates,
    follow_up,
    latent,
    regions,
    scores,
    summaries,
)
from msm_jax._posterior.atoms import Atoms
from msm_jax._posterior.basins import Clusters, Modes
from msm_jax._posterior.description import Description
from msm_jax._posterior.diagnostics import Diagnostics
from msm_jax._posterior.estimates import Estimate
from msm_jax._posterior.fit import Fit
from msm_jax._posterior.law import Law
from msm_jax._regression.posterior.fit import RegressionFit
from msm_jax._results.comparison import Comparison
from msm_jax._results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from scipy.stats.distributions import rv_frozen


class Posterior(Result[Fit]):
    """A posterior holds draws of a density, and summarises them in the data's own units.

    Get one from `fit`, `load` or `Posterior.from_mcmc`; the constructor is not public. Results
    are float64 NumPy arrays. The methods share these arguments:

    - `x` holds points, and `q` probabilities, in an array of any shape.
    - `prob` is the probability inside a band or a region.
    - `group` is a label, on a grouped fit.
    - `covariates` is m rows, on a fit with covariates. They act as shape (m,), and broadcast
      against the first argument.

    A method raises `ValueError` if `group` or `covariates` is missing where the fit needs it, or
    is not one of the fit's, or if a probability is out of range.

    Examples:
        >>> import msm_jax as msm
        >>> post = msm.fit(msm.datasets.galaxy(), progress_bar=False)
        >>> round(float(post.pdf(20.0)), 1)
        0.2

        The examples of the methods go on from this one.
    """

    @classmethod
    def from_mcmc(cls, mcmc: Any, name: str, *, loc: Any = None, scale: Any = None) -> Self:
        """Read the draws of `msm.density(name)` from a NumPyro run, with any kernel.

        The result is the law as the model used it: after `affine`, and after an exponential or a
        sigmoid, but before any truncation, censoring or mixing. `loc` and `scale` replace the
        model's own. Each is a site's name, a number, or an array with a value for each draw.
        For a density with `dim`, it acts as `JointPosterior.from_mcmc`. `MSMGibbs` has an example.

        Raises:
            ValueError: If the run is not finished, or has no such density or sites.

        Warns:
            UserWarning: If the model's rows have different laws, to say which one this is.
        """
        fit = collect_and_say(mcmc, name, loc, scale)
        return cls(fit) if isinstance(fit, Fit) else wrap(fit)

    @property
    def groups(self) -> tuple[Any, ...] | None:
        """The group labels, or None for an ungrouped fit."""
        return self._fit.data.labels

    @property
    def bounds(self) -> tuple[float, float] | None:
        """The ends of the support, or None for the whole line. Guessed edges do not end it."""
        return None if (ends := self.preparation.support) == WHOLE_LINE else ends

    @property
    def preparation(self) -> Preparation:
        """All that the fit chose: its scaling, bounds, atoms, transform, rounding and bins."""
        return self._fit.data.preparation

    @property
    def resolution(self) -> float:
        """The unit to which all values were taken to be rounded, or 0; see the repr."""
        return self._fit.data.resolution

    def pdf(self, x: ArrayLike, *, group: Any = None, covariates: Any = None) -> np.ndarray:
        """Return the posterior mean density, shaped like `x`; at a point mass, its probability.

        Examples:
            >>> post.pdf(np.linspace(5, 40, 100)).shape
            (100,)
        """
        return np.exp(self.logpdf(x, group=group, covariates=covariates))

    def logpdf(self, x: ArrayLike, *, group: Any = None, covariates: Any = None) -> np.ndarray:
        """Return the log of `pdf`, which is finite far into the tails.

        Examples:
            >>> bool(np.isfinite(post.logpdf(1000.0)))
            True
        """
        return self._log_curve("pdf", x, group, covariates)

    def cdf(self, x: ArrayLike, *, group: Any = None, covariates: Any = None) -> np.ndarray:
        """Return the predictive P(Y <= x).

        Examples:
            >>> round(float(post.cdf(15.0)), 1)
            0.1
        """
        return np.exp(self._log_curve("cdf", x, group, covariates))

    def sf(self, x: ArrayLike, *, group: Any = None, covariates: Any = None) -> np.ndarray:
        """Return the predictive P(Y > x), which is accurate where 1 - cdf would round to 0.

        Examples:
            >>> round(float(post.sf(15.0)), 1)
            0.9
        """
        return np.exp(self.logsf(x, group=group, covariates=covariates))

    def logsf(self, x: ArrayLike, *, group: Any = None, covariates: Any = None) -> np.ndarray:
        """Return the log of `sf`.

        Examples:
            >>> bool(-np.inf < post.logsf(1000.0) < -5)
            True
        """
        return self._log_curve("sf", x, group, covariates)

    def quantile(self, q: ArrayLike, *, group: Any = None, covariates: Any = None) -> np.ndarray:
        """Return the inverse of `cdf`, shaped like `q`.

        Examples:
            >>> round(float(post.cdf(post.quantile(0.9))), 3)
            0.9
        """
        values = summaries.quantile(self._fit, place := self._fit.place(group, covariates, q), q)
        follow_up.warn_if_beyond(self._fit, place, "A quantile", values)
        return values

    def mean(self, *, group: Any = None, covariates: Any = None) -> np.ndarray:
        """Return the mean of the predictive law; with a `period`, its mean direction.

        Examples:
            >>> round(float(post.mean()))
            21
        """
        follow_up.warn_if_beyond(self._fit, place := self._fit.place(group, covariates), "The mean")
        return summaries.moment(self._fit, place, Law.mean)

    def std(self, *, group: Any = None, covariates: Any = None) -> np.ndarray:
        """Return the sd of the predictive law; with a `period`, the circular sd, sqrt(-2 log R).

        Examples:
            >>> round(float(post.std()))
            5
        """
        follow_up.warn_if_beyond(self._fit, place := self._fit.place(group, covariates), "The sd")
        return summaries.moment(self._fit, place, Law.sd)

    def atoms(self, *, group: Any = None, covariates: Any = None, prob: float = 0.95) -> Atoms:
        """Return the point masses: their `locations`, `probabilities` and credible `intervals`.

        Examples:
            >>> post.atoms()
            No point masses
        """
        return atoms.of(self._fit, self._fit.place(group, covariates), prob)

    def pdf_draws(self, x: ArrayLike, *, group: Any = None, covariates: Any = None) -> np.ndarray:
        """Return each draw's density, shape `(chains, draws, *x.shape)`.

        Examples:
            >>> post.pdf_draws([10.0, 20.0]).shape
            (4, 1000, 2)
        """
        return summaries.curve_draws(self._fit, self._fit.place(group, covariates, x), x, "pdf")

    def cdf_draws(self, x: ArrayLike, *, group: Any = None, covariates: Any = None) -> np.ndarray:
        """Return each draw's P(Y <= x), shape `(chains, draws, *x.shape)`.

        Examples:
            >>> round(float(post.cdf_draws(15.0).mean()), 1)
            0.1
        """
        return summaries.curve_draws(self._fit, self._fit.place(group, covariates, x), x, "cdf")

    def quantile_draws(
        self, q: ArrayLike, *, group: Any = None, covariates: Any = None
    ) -> np.ndarray:
        """Return each draw's quantiles, shape `(chains, draws, *q.shape)`.

        Examples:
            >>> round(float(post.quantile_draws(0.5).mean()))
            21
        """
        draws = summaries.quantile_draws(
            self._fit, place := self._fit.place(group, covariates, q), q
        )
        ends = np.quantile(draws, [0.025, 0.975], (0, 1), method="nearest")
        follow_up.warn_if_beyond(self._fit, place, "A quantile", ends)
        return draws

    def estimate(
        self,
        fn: Callable[[Any], ArrayLike],
        prob: float = 0.95,
        *,
        group: Any = None,
        covariates: Any = None,
    ) -> Estimate:
        """Return any function of the law, with its credible interval.

        Args:
            fn: Takes one draw's `functionals.Law`, and gives a number or an array. Rows of
                `covariates` come before that array's axes.

        Warns:
            UserWarning: If the answer depends on values that censoring hides. The interval is
                then widened to hold wherever they lie.
            ConvergenceWarning: If the chains disagree about it.

        Examples:
            >>> gini = post.estimate(msm.functionals.gini)
            >>> bool(0.05 < gini.lower < gini.value < gini.upper < 0.2)
            True
        """
        found, reach = estimates.of(self._fit, [self._fit.place(group, covariates)], fn, prob)
        estimates.warn(found, reach)
        return found

    def describe(
        self, *, group: Any = None, covariates: Any = None, prob: float = 0.95
    ) -> Description:
        """Return the mean, sd and five quantiles with their intervals, as a table.

        It has a row for each group, or for each row of `covariates`, and warns as `estimate` does.

        Examples:
            >>> post.describe()["50%"].value.round()
            array([21.])
        """
        fit = self._fit
        places: list[Any] = fit.indices(group)
        rows = tuple((fit.data.labels or [None])[index] for index in places)
        if covariates is not None or isinstance(fit, RegressionFit):
            values = np.asarray(fit.place(group, covariates))
            places = list(values.reshape(-1, values.shape[-1]))
            rows = tuple(range(len(places)))
        found, reach = description.of(fit, places, rows, prob)
        estimates.warn(found._table, reach, "A part of this table")
        return found

    def pit(self, *, group: Any = None, seed: int | Array = 0) -> np.ndarray:
        """Return each row's leave-one-out probability transform, (n,). A good fit's are uniform.

        A rounded or censored value, or one at a point mass, gets a random level within its own
        range. Without `group`, every row has one, in the order of the data.

        Examples:
            >>> round(float(post.pit().mean()), 1)
            0.5
        """
        generator, _ = summaries.generator_and_shape(seed, ())
        return calibration.pit(self._fit, self._fit.indices(group), generator)

    def latent_values(
        self, prob: float = 0.95, *, group: Any = None, seed: int | Array = 0
    ) -> Estimate:
        """Return each row's true value, behind its error or its censoring, with its interval.

        The fields are (n,), in the order of the data. A row that was seen exactly keeps its value.
        Each draw is one completed data set.

        Examples:
            >>> y = np.random.default_rng(0).normal(size=100)
            >>> true = msm.fit(y, errors=0.7, progress_bar=False).latent_values()
            >>> bool(true.value.std() < y.std())
            True
        """
        checks.probability(prob)
        generator, _ = summaries.generator_and_shape(seed, ())
        return latent.of(self._fit, self._fit.indices(group), prob, generator)

    def band(
        self,
        x: ArrayLike,
        prob: float = 0.95,
        *,
        group: Any = None,
        covariates: Any = None,
        of: str = "pdf",
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a pointwise equal-tailed credible band: (lower, upper), shaped like `x`.

        `of` is "pdf", "cdf", "sf" or "hazard". A fit by SVI has no band.

        Examples:
            >>> lower, upper = post.band(20.0)
            >>> bool(lower < post.pdf(20.0) < upper)
            True
        """
        if not self._fit.origin.is_calibrated:
            raise ValueError(
                "A fit by SVI has no credible band: each run keeps to one arrangement of the "
                "kernels, so its draws can be far too close together. Fit with method='gibbs'."
            )
        return summaries.band(self._fit, self._fit.place(group, covariates, x), x, prob, of)

    def region(
        self, prob: float = 0.95, *, group: Any = None, covariates: Any = None
    ) -> np.ndarray:
        """Return the shortest set that holds a new value with chance `prob`.

        It is the highest-density region of the predictive law, as (k, 2) intervals from left to
        right. `covariates` is one row.

        Examples:
            >>> round(float(np.diff(post.cdf(post.region(0.9))).sum()), 2)
            0.9
        """
        fit, index = self._fit.one_density(self._fit.place(group, covariates), "region")
        return regions.highest_density(fit, index, prob)

    def hazard(self, x: ArrayLike, *, group: Any = None, covariates: Any = None) -> np.ndarray:
        """Return the predictive hazard, `pdf` over `sf`, or infinity where none survive.

        Examples:
            >>> bool(post.hazard(23.0) > post.hazard(15.0))
            True
        """
        return np.exp(self._log_curve("hazard", x, group, covariates))

    def expectation_draws(
        self,
        fn: Callable[[np.ndarray], ArrayLike],
        *,
        group: Any = None,
        covariates: Any = None,
        tail: float | None = None,
    ) -> np.ndarray:
        """Return the mean of fn(Y) under each draw, shape (chains, draws).

        `fn` takes a 1-D NumPy array, and gives a result for each value; further axes are kept.
        The prior's rare wide kernels would swamp the mean of a function that grows quickly, so Y is
        clamped to its predictive quantiles at `tail` and 1 - `tail`, or to the range of the data if
        that is wider. The default is 0.01 / n. `estimate` clamps nothing.

        Examples:
            >>> round(float(post.expectation_draws(np.log).mean()), 1)
            3.0
        """
        place, size = self._fit.place(group, covariates), self._fit.data.weight.sum()
        summarise = partial(drawn_laws.expectation_draws, fn=fn, tail=tail, size=size)
        return self._fit.for_each(place, summarise, axis=2)

    def modes(
        self,
        *,
        group: Any = None,
        covariates: Any = None,
        prob: float = 0.95,
        min_mass: float | None = None,
        smoothing: float = 1.0,
    ) -> Modes:
        """Return the chance of each number of modes, and their places with intervals.

        Args:
            min_mass: A bump counts if this much probability lies above the higher of the valleys
                beside it, or 2.5 times as much if that valley is over 3/4 of its height. The
                default is 0.015, or 1 / n if that is more, and falls as 1 / sqrt(n) from n = 500.
            smoothing: Scales the slight blur that each draw gets first. 0 turns it off.

        Returns:
            The `probabilities` of each number, and at the likeliest number k the `locations` (k,)
            and their `intervals` (k, 2).

        Examples:
            >>> round(float(post.modes().locations[0]))
            10
        """
        fit, index = self._fit.one_density(self._fit.place(group, covariates), "modes")
        return basins.modes(fit, index, prob, min_mass, smoothing)

    def clusters(
        self, *, group: Any = None, min_mass: float | None = None, smoothing: float = 1.0
    ) -> Clusters:
        """Assign each row to a mode of the mean density, as `modes` defines one.

        Without `group`, every row is labelled, by the modes of the groups' pooled density.

        Returns:
            Each row's likeliest mode in `labels` (n,), and its `probabilities` (n, k).

        Raises:
            ValueError: If the fit has covariates.

        Examples:
            >>> post.clusters().labels.shape
            (82,)
        """
        if isinstance(self._fit, RegressionFit):
            raise ValueError(
                "Under covariates each row has a density of its own, so the rows share no modes. "
                "Use modes(covariates=one_row), or fit without covariates."
            )
        return basins.clusters(self._fit, self._fit.indices(group), min_mass, smoothing)

    def sample(
        self,
        seed: int | Array,
        shape: int | tuple[int, ...] | None = None,
        *,
        group: Any = None,
        covariates: Any = None,
    ) -> np.ndarray:
        """Make predictive draws. The seed comes first: for 1000, call `sample(0, 1000)`.

        With m rows of covariates, the result has shape `(*shape, m)`.

        Raises:
            TypeError: If an integer comes with no shape, since it may be meant for one.

        Examples:
            >>> post.sample(0, (2, 3)).shape
            (2, 3)
        """
        return summaries.sample(self._fit, self._fit.place(group, covariates), seed, shape)

    def lpml(self, *, group: Any = None) -> float:
        """Return the log pseudo-marginal likelihood, the sum of log CPO. Higher is better.

        Examples:
            >>> round(post.lpml(), -1)
            -210.0
        """
        return scores.total(self._fit, self._fit.indices(group), scores.log_cpo)

    def waic(self, *, group: Any = None) -> float:
        """Return WAIC on the scale of `lpml`. Times -2, it is on the deviance scale.

        Examples:
            >>> round(post.waic(), -1)
            -210.0
        """
        return scores.total(self._fit, self._fit.indices(group), scores.waic_terms)

    def scale_weights(self, *, group: Any = None, covariates: Any = None) -> np.ndarray:
        """Return the mean of the total weight at each scale, shape (depth + 1,).

        Examples:
            >>> round(float(post.scale_weights().sum()), 3)
            1.0
        """
        return self._fit.for_each(self._fit.place(group, covariates), summaries.scale_weights)

    def mean_scale(self, *, group: Any = None, covariates: Any = None) -> np.ndarray:
        """Return the posterior mean of the scale at which a new observation stops.

        Examples:
            >>> bool(0 < post.mean_scale() < post.prior.depth)
            True
        """
        return self._fit.for_each(self._fit.place(group, covariates), summaries.mean_scale)

    def diagnostics(self, *, group: Any = None) -> Diagnostics:
        """Return R-hat and ESS of the density at 20 quantiles, and of the log likelihood.

        Without `group`, it covers every group.

        Examples:
            >>> bool(post.diagnostics().r_hat.max() < 1.05)
            True
        """
        if group is not None:
            return diagnostics.diagnose(self._fit, self._fit.indices(group))
        if self._known_diagnostics is None:
            self._known_diagnostics = diagnostics.diagnose(self._fit, self._fit.indices(None))
        return self._known_diagnostics

    def compare(self, first: Any, second: Any) -> Comparison:
        """Show how the density of group `first` differs from that of group `second`.

        Raises:
            ValueError: If the fit has no groups, or no group of either label.

        Returns:
            A `Comparison`, which has the examples.
        """
        return Comparison(self._fit, first, second)

    def plot(
        self,
        *,
        group: Any = None,
        covariates: Any = None,
        prob: float = 0.95,
        ax: Any = None,
        of: str = "pdf",
        label: str | None = None,
        color: Any = None,
        along: Any = None,
        quantiles: ArrayLike | None = None,
    ) -> "Axes | np.ndarray":
        """Draw the "pdf", "cdf", "sf" or "hazard" with its band; a pdf gets a histogram.

        On a fit with covariates, it draws the data, quantile curves with their bands, and the
        density, along each covariate. The others are held at typical values, or at the one row in
        `covariates`. With `covariates` and no `along`, it draws a curve for each row.

        Args:
            ax: Matplotlib axes to draw on. Their limits are widened as needed.
            of: The curve to draw.
            label: The curve's name in a legend.
            color: By default, the next colour of the axes.
            along: The one covariate to draw along.
            quantiles: The levels of the curves along it, as in a centile chart; by default 0.1,
                0.5 and 0.9.

        Returns:
            The axes, or an array of them where there is one for each group or covariate.

        Examples:
            >>> ax = post.plot(of="cdf", label="galaxies")
        """
        from msm_jax._posterior import curves

        checks.probability(prob)
        checks.one_of("of", of, summaries.CURVES)
        if isinstance(self._fit, RegressionFit):
            from msm_jax._regression.posterior import slices

            self._fit.index(group)
            return slices.plot(self._fit, along, covariates, ax, of, prob, label, color, quantiles)
        if not (along is covariates is quantiles is None):
            raise ValueError(
                "This fit has no covariates, so it takes no along=, covariates= or quantiles=."
            )
        return curves.plot(self._fit, self._fit.indices(group), ax, of, prob, label, color)

    def plot_check(
        self, *, group: Any = None, along: Any = None, prob: float = 0.95, ax: Any = None
    ) -> "Axes | np.ndarray":
        """Draw how far the `pit` values are from uniform, within a band of what chance allows.

        There is a panel for each group. `along` a covariate, it draws the shares of the rows that
        lie below three fitted quantiles. A good fit stays inside the whole band with chance `prob`.

        Examples:
            >>> ax = post.plot_check()
        """
        from msm_jax._posterior import plots

        checks.probability(prob)
        indices = self._fit.indices(group)
        if along is None:
            return plots.plot_check(self._fit, indices, ax, prob)
        if not isinstance(self._fit, RegressionFit):
            raise ValueError("This fit has no covariates, so it takes no along=.")
        from msm_jax._regression.posterior import slices

        return slices.plot_check(self._fit, along, ax, prob)

    def plot_tree(
        self, *, group: Any = None, covariates: Any = None, ax: Any = None
    ) -> "Axes | np.ndarray":
        """Draw the tree, with each node's area in proportion to its mean weight.

        Examples:
            >>> ax = post.plot_tree()
        """
        from msm_jax._posterior import plots

        fit = self._fit
        if covariates is not None or isinstance(fit, RegressionFit):
            fit, _ = fit.one_density(fit.place(group, covariates), "plot_tree")
        return plots.plot_tree(fit, fit.indices(group), ax)

    def to_scipy(self, *, group: Any = None, covariates: Any = None) -> "rv_frozen":
        """Return the predictive law as a frozen SciPy distribution. `covariates` is one row.

        Examples:
            >>> round(float(post.to_scipy().median()))
            21
        """
        from msm_jax._posterior import scipy_law

        place = self._fit.place(group, covariates)
        return scipy_law.frozen(*self._fit.one_density(place, "to_scipy"))

    def to_numpyro(self, *, group: Any = None, covariates: Any = None) -> Distribution:
        """Return the predictive law as a NumPyro distribution, for `jit`, `grad` and NUTS.

        It has at most 400 kernels, and the fit's bounds as its support. `covariates` is one row.

        Warns:
            UserWarning: If its log density is off by over 0.02 within the central 99%.

        Examples:
            >>> slope = jax.grad(post.to_numpyro().log_prob)
            >>> bool(slope(18.0) > 0 > slope(25.0))
            True
        """
        from msm_jax._results import reduced_law

        place = self._fit.place(group, covariates)
        with jax.ensure_compile_time_eval():
            return reduced_law.of_one_variable(*self._fit.one_density(place, "to_numpyro"))

    def to_arviz(self, *, log_likelihood: bool = True) -> Any:
        """Return an `InferenceData` on ArviZ 0.x, or a `DataTree` on 1.x.

        Args:
            log_likelihood: Whether to include each row's log likelihood, which LOO needs.

        Examples:
            >>> "density" in post.to_arviz(log_likelihood=False).posterior
            True
        """
        from msm_jax._posterior import export

        return export.convert(self._fit, log_likelihood)

    def _log_curve(self, of: str, x: ArrayLike, group: Any, covariates: Any) -> np.ndarray:
        return summaries.log_curve(self._fit, self._fit.place(group, covariates, x), x, of)


@singledispatch
def wrap(fit: Any) -> Any:
    """Return the posterior of a fit. `joint`, which imports this file, registers its own."""
    return Posterior(fit)
