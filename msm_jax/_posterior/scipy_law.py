"""A predictive law as a frozen SciPy distribution."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy.optimize.elementwise import find_root
from scipy.special import expit
from scipy.stats import rv_continuous

from msm_jax._posterior.fit import Fit
from msm_jax._posterior.law import Law
from msm_jax._posterior.predictive import Predictive

_CUTS = np.concatenate([np.linspace(0, 1, 65), expit(np.arange(-24, 25))])


def frozen(fit: Fit, index: int) -> Any:
    # SciPy integrates one point at a time, so the interpolant pays from the first.
    law, (low, high) = fit.predictive(index, interpolate=True), fit.data.preparation.support
    # SciPy takes the cdf at the lower end to be 0, which a mass there would belie.
    low = np.nextafter(low, -np.inf) if low in fit.data.preparation.atoms else low
    return _Fitted(law, a=low, b=high, name="msm")()


class _Fitted(rv_continuous):
    """The methods that SciPy leaves to a subclass."""

    def __init__(self, law: Law[Predictive], **options: Any) -> None:
        self._law = law
        super().__init__(**options)

    def _updated_ctor_param(self) -> dict[str, Any]:
        # Freezing makes a new instance from these.
        return super()._updated_ctor_param() | {"law": self._law}

    def expect(
        self,
        func: Callable | None = None,
        args: Any = (),
        loc: float = 0,
        scale: float = 1,
        lb: float | None = None,
        ub: float | None = None,
        conditional: bool = False,
        **options: Any,
    ) -> float:
        """Integrate over the quantiles, since a quadrature of the density would miss the masses."""
        low, high = -np.inf if lb is None else lb, np.inf if ub is None else ub
        ends = self.cdf([np.nextafter(low, -np.inf), high])
        jumps = self.cdf(np.nextafter(*np.meshgrid(self._law.preparation.atoms, [-np.inf, np.inf])))
        cuts = np.unique(np.clip(np.append(_CUTS, jumps), *ends))
        nodes, weights = legendre.leggauss(8)
        halves = np.diff(cuts)[:, None] / 2
        y = self.ppf((cuts[:-1, None] + halves * (1 + nodes)).ravel())
        total = (halves * weights).ravel() @ (y if func is None else list(map(func, y)))
        return float(total / np.ptp(ends) if conditional else total)

    def _logpdf(self, y: Any) -> np.ndarray:
        return _shaped(self._law.logpdf, y)

    def _logcdf(self, y: Any) -> np.ndarray:
        return _shaped(self._law.logcdf, y)

    def _logsf(self, y: Any) -> np.ndarray:
        return _shaped(self._law.logsf, y)

    def _pdf(self, y: Any) -> np.ndarray:
        return np.exp(self._logpdf(y))

    def _cdf(self, y: Any) -> np.ndarray:
        return np.exp(self._logcdf(y))

    def _sf(self, y: Any) -> np.ndarray:
        return np.exp(self._logsf(y))

    def _ppf(self, q: Any) -> np.ndarray:
        return _shaped(self._law.quantiles, q)

    def _isf(self, q: Any) -> np.ndarray:
        # Far out, 1 - q would lose the digits of q.

        def excess(position: np.ndarray, q: np.ndarray) -> np.ndarray:
            return np.maximum(self._logsf(np.sinh(position)), -1e4) - np.log(q)

        q = np.asarray(q, float)
        y, remote = self._ppf(1 - q), q < 1e-8
        if remote.any():
            y[remote] = np.sinh(find_root(excess, (-700.0, 700.0), args=(q[remote],)).x)
        return np.minimum(y, self.b)

    def _rvs(self, size: Any = (), random_state: Any = None) -> np.ndarray:
        generator = np.random.default_rng(np.frombuffer(random_state.bytes(16), np.uint32))
        return self._law.sample(generator, int(np.prod(size))).reshape(size)

    def _stats(self) -> tuple[float, float, float, float]:
        # SciPy's moments are those on a line, even of one turn of a circle.
        on_line = replace(self._law, preparation=replace(self._law.preparation, period=0.0))
        mean, sd = on_line.mean().item(), on_line.sd().item()
        skewness = self._law.expect(lambda y: ((y - mean) / sd) ** 3).item()
        return mean, sd**2, skewness, self._law.expect(lambda y: ((y - mean) / sd) ** 4).item() - 3

    def _munp(self, order: int) -> float:
        return self._law.expect(lambda y: y**order).item()


def _shaped(function: Callable[[np.ndarray], np.ndarray], points: Any) -> np.ndarray:
    return function(np.array(points, float).ravel()).reshape(np.shape(points))
