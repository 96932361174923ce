"""A predictive law as a frozen SciPy distribution."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.stats import rv_continuous

from msm_jax._posterior.evaluate import DensityDraws
from msm_jax._posterior.fit import Fit
from msm_jax._posterior.predictive import Predictive


def frozen(fit: Fit, index: int) -> Any:
    """This is the standardised law, frozen at the data's centre and scale."""
    density = DensityDraws(fit, index)
    # SciPy integrates one point at a time, so the interpolant pays from the first.
    law, (low, high) = Predictive(density, interpolate=True), density.bounds
    return _Standardised(law, a=low, b=high, name="msm")(*fit.data.scaling)


class _Standardised(rv_continuous):
    """This fills in the methods that SciPy leaves to a subclass."""

    def __init__(self, law: Predictive, **options: Any) -> None:
        self._law = law
        super().__init__(**options)

    def _updated_ctor_param(self) -> dict[str, Any]:
        """Freezing makes a new instance from these."""
        return super()._updated_ctor_param() | {"law": self._law}

    def expect(self, *args: Any, **options: Any) -> Any:
        """SciPy's own tolerance is finer than that of the interpolant, and would only warn."""
        return super().expect(*args, **{"epsabs": 1e-6, "epsrel": 1e-4, "limit": 500} | options)

    def _logpdf(self, z: Any) -> np.ndarray:
        return _shaped(self._law.logpdf, z)

    def _logcdf(self, z: Any) -> np.ndarray:
        return _shaped(self._law.logcdf, z)

    def _logsf(self, z: Any) -> np.ndarray:
        return _shaped(self._law.logsf, z)

    def _pdf(self, z: Any) -> np.ndarray:
        return np.exp(self._logpdf(z))

    def _cdf(self, z: Any) -> np.ndarray:
        return np.exp(self._logcdf(z))

    def _sf(self, z: Any) -> np.ndarray:
        return np.exp(self._logsf(z))

    def _ppf(self, q: Any) -> np.ndarray:
        return _shaped(self._law.quantiles, q)

    def _rvs(self, size: Any = (), random_state: Any = None) -> np.ndarray:
        generator = np.random.default_rng(np.frombuffer(random_state.bytes(16), np.uint32))
        return self._law.sample(generator, int(np.prod(size))).reshape(size)

    def _munp(self, order: int) -> float:
        z, masses = self._law.quadrature()
        return float(masses @ z**order)


def _shaped(function: Callable[[np.ndarray], np.ndarray], points: Any) -> np.ndarray:
    return function(np.array(points, float).ravel()).reshape(np.shape(points))
