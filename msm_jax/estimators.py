"""Estimators that follow scikit-learn's conventions. They need `pip install "msm-jax[sklearn]"`."""

from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from msm_jax._data.reading import containers, inputs
from msm_jax._data.reading.containers import LabelledTable
from msm_jax._fit import fit
from msm_jax._fit_joint import fit_joint
from msm_jax._model.priors import Prior

try:
    from sklearn.base import BaseEstimator, DensityMixin, RegressorMixin
    from sklearn.utils import check_random_state, get_tags
    from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data
except ImportError as error:
    raise ImportError(
        "msm_jax.estimators needs scikit-learn 1.6 or later, which comes with the extra: "
        'pip install "msm-jax[sklearn]"'
    ) from error

__all__ = ["MSMDensity", "MSMRegressor"]


class _Estimator(BaseEstimator):
    """Both estimators take these options of `msm.fit`, with `random_state` as its seed.

    scikit-learn takes anything with a `transform` attribute for a transformer, so that option is
    read through `get_params` alone.
    """

    def __init__(
        self,
        prior: Prior | None = None,
        *,
        bounds: Any = "auto",
        atoms: Any = "auto",
        transform: Any = "auto",
        resolution: Any = "auto",
        num_chains: int = 4,
        num_warmup: int | None = None,
        num_samples: int | None = None,
        thinning: int | None = None,
        min_ess: float | None = None,
        max_seconds: float | None = None,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.prior = prior
        self.bounds = bounds
        self.atoms = atoms
        self.transform = transform
        self.resolution = resolution
        self.num_chains = num_chains
        self.num_warmup = num_warmup
        self.num_samples = num_samples
        self.thinning = thinning
        self.min_ess = min_ess
        self.max_seconds = max_seconds
        self.random_state = random_state

    @property
    def transform(self) -> Any:
        raise AttributeError("This is no transformer. For the option, use get_params().")

    @transform.setter
    def transform(self, option: Any) -> None:
        self.__dict__["transform"] = option

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the options, by their names."""
        return {name: vars(self)[name] for name in self._get_param_names()}

    def _options(self) -> dict[str, Any]:
        options = self.get_params(deep=False)
        seed = _seed(options.pop("random_state"))
        return options | {"seed": seed, "progress_bar": False}

    def _rows(self, X: Any, *, reset: bool = False) -> Any:
        """Check a table. One with names, units or a mask stays as it is, for `fit` to read."""
        if not reset:
            check_is_fitted(self)
        annotated = containers.is_annotated(X) and containers.array("X", X).values.ndim == 2
        if kept := containers.is_table(X) or annotated:
            validate_data(self, X, reset=reset, skip_check_array=True)
        finite = "allow-nan" if get_tags(self).input_tags.allow_nan else True
        checks = {"ensure_min_samples": 1 + reset, "ensure_all_finite": finite}
        return X if kept else validate_data(self, X, reset=reset, **checks)

    def _covariates(self, X: Any, *, reset: bool = False) -> LabelledTable:
        """Return rows that are paired with y by position, as in every estimator."""
        return containers.by_position(containers.table("X", self._rows(X, reset=reset)))


class MSMDensity(DensityMixin, _Estimator):
    """An estimator of the density of the rows of `X`, by `msm.fit` or `msm.fit_joint`.

    The options are theirs.

    Attributes:
        posterior_: The `Posterior` of one column, or the `JointPosterior` of several.

    Examples:
        >>> from msm_jax.datasets import galaxy
        >>> density = MSMDensity(random_state=0).fit(galaxy()[:, None])
    """

    def fit(self, X: Any, y: None = None) -> Self:
        """Fit an (n, d) array or a frame, and ignore `y`.

        Raises:
            ValueError: For data that the fit refuses.
        """
        rows, options = self._rows(X, reset=True), self._options()
        self.posterior_: Any = (fit if self.n_features_in_ == 1 else fit_joint)(rows, **options)
        return self

    def score_samples(self, X: Any) -> np.ndarray:
        """Return the log predictive density of each row, shape (m,).

        Examples:
            >>> density.score_samples([[10.0], [20.0]]).shape
            (2,)
        """
        rows = self._rows(X)
        return self.posterior_.logpdf(rows).ravel()

    def score(self, X: Any, y: None = None) -> float:
        """Return the mean of `score_samples`.

        Examples:
            >>> density.score([[20.0], [23.0]]) > density.score([[5.0], [15.0]])
            True
        """
        return float(self.score_samples(X).mean())

    def sample(self, n_samples: int = 1, random_state: Any = None) -> np.ndarray:
        """Draw (n_samples, d) predictive rows, by default from the estimator's own seed.

        Examples:
            >>> density.sample(5).shape
            (5, 1)
        """
        check_is_fitted(self)
        seed = _seed(self.random_state if random_state is None else random_state)
        return self.posterior_.sample(seed, (n_samples, 1)).reshape(n_samples, self.n_features_in_)


class MSMRegressor(RegressorMixin, _Estimator):
    """An estimator of the whole density of `y` given `X`, by `msm.fit(y, covariates=X)`.

    The options are those of `msm.fit`. `score` is R^2, as for any regressor.

    Attributes:
        posterior_: The `Posterior`.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> X = rng.random((100, 1))
        >>> regressor = MSMRegressor(random_state=0).fit(X, rng.normal(np.sin(6 * X[:, 0]), 0.2))
    """

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def fit(self, X: Any, y: ArrayLike) -> Self:
        """Fit n values given an (n, p) array or a frame, which may hold categories and gaps."""
        if y is None:
            raise ValueError("MSMRegressor requires y to be passed, but the target y is None.")
        rows = self._covariates(X, reset=True)
        if type(y) is np.ndarray and y.ndim > 1:
            y = column_or_1d(y, warn=True)
        self.posterior_ = fit(y, covariates=rows, **self._options())
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Return the predictive mean at each row, shape (m,).

        Examples:
            >>> regressor.predict([[0.25], [0.75]]).round()
            array([ 1., -1.])
        """
        rows = self._covariates(X)
        return self.posterior_.mean(covariates=rows)

    def predict_quantiles(self, X: Any, quantiles: ArrayLike) -> np.ndarray:
        """Return the predictive quantiles at each row, shape `(m, *quantiles.shape)`.

        Examples:
            >>> regressor.predict_quantiles([[0.25], [0.75]], [0.1, 0.5, 0.9]).shape
            (2, 3)
        """
        rows, levels = self._covariates(X), np.asarray(quantiles)[..., None]
        return np.moveaxis(self.posterior_.quantile(levels, covariates=rows), -1, 0)

    def log_density(self, X: Any, y: ArrayLike) -> np.ndarray:
        """Return the log predictive density of each value at its own row, shape (m,).

        Examples:
            >>> near, far = regressor.log_density([[0.25], [0.75]], [1.0, 1.0])
            >>> bool(near > far)
            True
        """
        rows = self._covariates(X)
        return self.posterior_.logpdf(self._response(y), covariates=rows)

    def score(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return R^2, with `y` in the unit of the fit."""
        check_is_fitted(self)
        return super().score(X, self._response(y), sample_weight)

    def _response(self, y: ArrayLike) -> np.ndarray:
        return inputs.as_column("y", y, self.posterior_._fit.data.unit)


def _seed(random_state: Any) -> int:
    # A whole number is the seed itself, so that an estimator repeats `msm.fit`.
    if isinstance(random_state, Integral):
        return int(random_state)
    return int(check_random_state(random_state).randint(2**31))
