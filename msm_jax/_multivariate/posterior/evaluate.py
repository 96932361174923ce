"""Evaluate every draw of a joint density, at new points or at the fitted rows."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import ndtr

from msm_jax._model.mixture import Mixture
from msm_jax._multivariate.data.table import Variable
from msm_jax._multivariate.data.whitening import Frame
from msm_jax._multivariate.model import matrices, normal_kernels
from msm_jax._multivariate.posterior import filtering
from msm_jax._multivariate.posterior.filtering import Normals
from msm_jax._multivariate.posterior.record import JointFit
from msm_jax._numerics.categorical import column_peaks
from msm_jax._numerics.programs import Program
from msm_jax._numerics.special import LOG_SQRT_2PI
from msm_jax._posterior.evaluate import TILE_POINTS, Reducer, by_tiles, log_mean
from msm_jax._posterior.scores import NO_ROWS
from msm_jax._workarounds import materialise

_FINEST_CLASS = 0.05
"""Of a column's scale. Cells that a map has made finer than this share one width."""

_LEAST_LOG_WEIGHT = np.log(1e-5)


def _precision(mixtures: Mixture) -> Any:
    # Only a fit that needed float64 has it, and then it is needed here too.
    return jax.enable_x64(mixtures.locations.dtype == np.float64)


@Program
def _tile(mixtures: Mixture, z: Array) -> Array:
    def one(mixture: Mixture) -> Array:
        logs = materialise(
            mixture.log_weights[:, None] + normal_kernels.log_densities(*mixture[1:], z)
        )
        peak = column_peaks(logs)
        return peak + jnp.log(jnp.exp(logs - peak).sum(0))

    return lax.map(one, mixtures)


@Program
def _mapped(mixtures: Mixture, linear: Array, noise: Array) -> Mixture:
    def one(mixture: Mixture) -> Mixture:
        roots = matrices.product(linear[..., None], matrices.invert(mixture.variances))
        factors = matrices.whitener(matrices.gram(matrices.transpose(roots)) + noise[..., None])
        locations = matrices.apply(linear[..., None], mixture.locations)
        return Mixture(mixture.log_weights, locations, factors)

    return lax.map(one, mixtures)


def mapped(mixtures: Mixture, linear: np.ndarray, noise: np.ndarray | None = None) -> Mixture:
    """Return the laws of `linear` (m, d) z + e, for e normal with covariance `noise`."""
    noise = np.zeros((len(linear),) * 2) if noise is None else noise
    with _precision(mixtures):
        maps = (x.astype(mixtures.locations.dtype) for x in (linear, noise))
        return jax.device_get(_mapped(mixtures, *maps))


def log_densities(
    mixtures: Mixture, z: np.ndarray, reduce: Reducer = lambda x: x, offset: Any = 0.0
) -> np.ndarray:
    """Reduce `offset` plus the logs (draws, points) at (points, d) whitened values."""
    with _precision(mixtures):
        placed, offsets = jax.device_put(mixtures), np.pad(np.broadcast_to(offset, len(z)), (0, 1))

    def evaluate(rows: np.ndarray) -> np.ndarray:
        tile = np.zeros((z.shape[1], TILE_POINTS), mixtures.locations.dtype)
        with np.errstate(over="ignore"), _precision(mixtures):
            tile[:, : len(rows)] = z[rows.astype(int)].T if len(z) else 0
            logs = np.asarray(_tile(placed, tile), np.float64)[:, : len(rows)]
        # Points so far out that their squares overflow have no density to speak of.
        return reduce(np.where(np.isnan(logs), -np.inf, logs) + offsets[rows.astype(int)])

    return by_tiles(evaluate, np.arange(len(z)))


def as_recorded(
    mixtures: Mixture, frame: Frame, x: np.ndarray, widths: np.ndarray
) -> tuple[Mixture, np.ndarray, float]:
    """Prepare `log_densities` for rows x that share their gaps and their cells' (d,) widths.

    Missing columns are integrated out. The mean over a cell is taken as a normal blur of the same
    variance. Gaps become spare standard normals at 0, so that all patterns share one program.
    """
    seen, dim = np.flatnonzero(~np.isnan(x[0])), x.shape[1]
    if len(seen) == dim and not widths.any():
        return mixtures, frame.whiten(x), -frame.log_volume
    (own, linear), spare = frame.select(seen), dim - len(seen)
    blur, noise = own.directions * widths[seen, None] / np.sqrt(12), np.eye(dim)
    noise[: len(seen), : len(seen)] = blur.T @ blur
    z = np.pad(own.whiten(x[:, seen]), [(0, 0), (0, spare)])
    changed = mapped(mixtures, np.pad(linear, [(0, spare), (0, 0)]), noise)
    return changed, z, spare * LOG_SQRT_2PI - own.log_volume


def log_state_chances(fit: JointFit, column: int) -> np.ndarray:
    """Return each kernel's log chance of a column's masses, then its rest; (A + 1, draws, K).

    Within a kernel, the states of columns that are not discrete are independent of all else.
    """
    variable, (frame, linear) = fit.data.variables[column], fit.data.frame.select([column])
    if not variable.thresholds:
        return np.zeros((1, 1, 1))
    _, means, factors = mapped(fit.mixtures(), linear)
    ends = (variable.cells[..., None, None] - frame.centre) / (frame.scales * frame.axes[0])
    low, high = (ends - np.asarray(means[:, 0], float)) * np.asarray(factors[:, 0, 0], float)
    chances = np.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low))
    return np.log(np.maximum(chances, 1e-30))


def _alike(*keys: np.ndarray) -> list[np.ndarray]:
    """Return the sets of rows that are equal in all these (m, ...) arrays."""
    which = np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(which, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(which[order])) + 1)


class RowFilter:
    """The likelihood of rows under each kernel that matters. Those have (draws, K) `nodes`."""

    def __init__(self, fit: JointFit) -> None:
        self._data, log_weights = fit.data, fit.mixtures().log_weights
        # Few sizes share few programs.
        size = -(-(log_weights > _LEAST_LOG_WEIGHT).sum(1).max() // 8) * 8
        draws, self.nodes = np.arange(fit.size)[:, None], np.argsort(-log_weights, 1)[:, :size]
        self._log_weights = log_weights[draws, self.nodes]
        self._order = np.argsort(fit.data.discrete, kind="stable")
        self.kernels = Normals.of(fit, draws, self.nodes)
        with jax.enable_x64(True):
            self._placed = jax.device_put(self.kernels.ordered(self._order))
        self._chances = {
            j: log_state_chances(fit, j)[:, draws, self.nodes].transpose(1, 2, 0)
            for j, x in enumerate(fit.data.variables)
            if x.thresholds and not x.discrete
        }

    def noise(self, x: np.ndarray, width: np.ndarray) -> np.ndarray:
        """Return the (m, d) variances that stand for cells of these widths."""
        return (self._data.encoded_widths(x, width) / self._data.frame.scales) ** 2 / 12

    def __call__(self, x: np.ndarray, width: np.ndarray) -> np.ndarray:
        """Return log(weight x likelihood) of up to a tile of rows, in u; (draws, K, m)."""
        data, padded = self._data, np.resize(np.arange(len(x)), TILE_POINTS)
        ends, noise = data.latent_cells(x[padded]), self.noise(x, width)[padded]
        given = ends[..., self._order].mT, noise.T[self._order]
        with jax.enable_x64(True):
            logs = filtering.log_likelihoods(
                self._placed, *given, continuous=int((~data.discrete).sum())
            )
        logs = np.asarray(logs)[..., : len(x)] + self._log_weights[..., None]
        for j, chances in self._chances.items():
            logs += np.where(np.isnan(x[:, j]), 0, chances[..., data.variables[j].state(x[:, j])])
        units = (ends[0] == ends[1])[: len(x)] @ np.log(data.frame.scales)
        return np.where(np.isnan(logs), -np.inf, logs - units)


def _with_levels(fit: JointFit, x: np.ndarray, width: np.ndarray, reduce: Reducer) -> np.ndarray:
    each, offsets = RowFilter(fit), fit.data.by_column(_log_factor, x).sum(1)

    def evaluate(rows: np.ndarray) -> np.ndarray:
        logs = each(x[rows], width[rows]).swapaxes(0, 1)
        return reduce(log_mean(logs) + np.log(len(logs)) + offsets[rows])

    return by_tiles(evaluate, np.arange(len(x)))


def of_rows(fit: JointFit, x: np.ndarray, width: np.ndarray, reduce: Reducer) -> np.ndarray:
    """Return the reduced log likelihood (draws, rows) of (m, d) values, in cells of these widths.

    A value at a point mass or past a guessed edge has its own chance, and is otherwise a gap.
    """
    if fit.data.discrete.any():
        return _with_levels(fit, x, width, reduce)
    data, mixtures, result = fit.data, fit.mixtures(), None
    continuous, states = (data.by_column(f, x) for f in (Variable.is_continuous, Variable.state))
    u = np.where(continuous, data.by_column(Variable.encode, x), np.nan)
    width, known = data.encoded_widths(x, width), ~np.isnan(x)
    offsets = data.by_column(_log_factor, x).sum(1)
    chances = [log_state_chances(fit, j) for j in range(fit.dim)]
    with np.errstate(divide="ignore"):
        floor = np.where(width > 0, _FINEST_CLASS * data.frame.scales, 0)
        classes = np.round(np.log2(np.maximum(width, floor)) / 2)
    for rows in _alike(continuous, classes):
        changed, z, offset = as_recorded(mixtures, data.frame, u[rows], np.median(width[rows], 0))
        for own in _alike(states[rows], known[rows]):
            first = rows[own[0]]
            logs = sum(chances[j][states[first, j]] for j in np.flatnonzero(known[first]))
            weighted = (changed.log_weights + logs).astype(changed.log_weights.dtype)
            part = log_densities(
                changed._replace(log_weights=weighted), z[own], reduce, offset + offsets[rows[own]]
            )
            result = np.empty((*part.shape[:-1], len(x))) if result is None else result
            result[..., rows[own]] = part
    assert result is not None
    return result


def _log_factor(variable: Variable, y: np.ndarray) -> np.ndarray:
    """Return what turns the density of u into that of y, or the density past a bound."""
    chosen, rest = variable.preparation, variable.state(y) == len(variable.thresholds)
    inside = variable.log_slope(y) + chosen.log_inside
    logs = np.where(variable.is_continuous(y), inside, chosen.log_leak_density(y))
    return np.where(np.isnan(y), 0, np.where(rest, logs, variable.discrete * chosen.log_inside))


def require_rows(fit: JointFit) -> None:
    if not len(fit.data.values):
        raise ValueError(NO_ROWS)


def by_row(fit: JointFit, reduce: Reducer = lambda x: x) -> np.ndarray:
    """Reduce the log likelihood (draws, rows) of what each fitted row records."""
    require_rows(fit)
    return of_rows(fit, fit.data.middles, fit.data.width, reduce)


def by_given_row(fit: JointFit, reduce: Reducer = lambda x: x) -> np.ndarray:
    """Return `by_row` for the rows as the user gave them, before any weights."""
    given = fit.data.given
    return (
        by_row(fit, reduce) if given is None else of_rows(fit, given, np.zeros_like(given), reduce)
    )


def at_points(fit: JointFit, points: Any, reduce: Reducer = lambda x: x) -> np.ndarray:
    """Return the reduced log densities at points (..., d). A point that holds NaN gives NaN."""
    x = fit.data.match(points)
    rows = x.reshape(-1, fit.dim) if x.size else np.zeros((1, fit.dim))
    result = of_rows(fit, np.where(np.isnan(rows), 0, rows), np.zeros_like(rows), reduce)
    result = result[..., : x.size // fit.dim].reshape(result.shape[:-1] + x.shape[:-1])
    return np.where(np.isnan(x).any(-1), np.nan, result)


def whitened_sample(
    fit: JointFit, generator: np.random.Generator, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return (size, d) draws from the mixture itself, and the flat index of each one's kernel."""
    log_weights, locations, factors = fit.mixtures()
    weights = np.exp(log_weights, dtype=np.float64)
    chosen = generator.choice(weights.size, size, p=weights.ravel() / weights.sum())
    z = generator.normal(size=(size, fit.dim))
    for rows in np.array_split(np.arange(size), 1 + size // 2**14):
        draw, node = np.divmod(chosen[rows], weights.shape[1])
        offsets = np.linalg.solve(factors[draw, :, :, node], z[rows, :, None])[..., 0]
        z[rows] = locations[draw, :, node] + offsets
    return z, chosen
