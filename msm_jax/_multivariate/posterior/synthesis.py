"""Draw whole rows, or the missing cells of given ones, as the table would have recorded them."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from scipy.special import ndtri, softmax

from msm_jax._data.reading import containers, frames
from msm_jax._multivariate.data.table import JointTable, Variable, title
from msm_jax._multivariate.posterior import evaluate, filtering
from msm_jax._multivariate.posterior.filtering import Normals
from msm_jax._multivariate.posterior.record import JointFit
from msm_jax._posterior.evaluate import TILE_POINTS, by_tiles

_DRAWS, _FOR_A_MEDIAN = 100, 127


def sample(fit: JointFit, generator: np.random.Generator, size: int) -> np.ndarray:
    """Return (size, d) predictive draws."""
    z, kernels = evaluate.whitened_sample(fit, generator, size)
    levels = generator.uniform(size=(2, size, fit.dim))
    return _recorded(fit.data, _state_cdfs(fit), fit.data.frame.restore(z), kernels, levels)


def _state_cdfs(fit: JointFit) -> dict[int, np.ndarray]:
    """Return the (draws x K, A) running chances of the masses, for the columns that have a rest."""
    return {
        j: np.cumsum(np.exp(evaluate.log_state_chances(fit, j)[:-1]), 0)
        .reshape(len(x.thresholds), -1)
        .T
        for j, x in enumerate(fit.data.variables)
        if x.thresholds and not x.discrete
    }


def _recorded(
    table: JointTable,
    cdfs: dict[int, np.ndarray],
    u: np.ndarray,
    kernels: np.ndarray,
    levels: np.ndarray,
) -> np.ndarray:
    """Return the values of (..., d) draws from these kernels, with (2, ..., d) uniform `levels`."""
    rows = np.empty(u.shape)
    for j, variable in enumerate(table.variables):
        if variable.discrete:
            rows[..., j] = variable.decode(u[..., j])
            continue
        state = np.zeros(kernels.shape, int)
        if j in cdfs:
            state = (levels[0, ..., j, None] > cdfs[j][kernels]).sum(-1)
        y = variable.decode(u[..., j], state)
        y = np.where(
            state < len(variable.thresholds), y, variable.preparation.leaked(y, levels[1, ..., j])
        )
        rows[..., j] = table.as_recorded(j, y)
    return rows


def as_frame(table: JointTable, rows: np.ndarray) -> Any:
    """Return (m, d) rows in the kind of frame that the table came in, or else as they are."""
    labelled = any(x.categories for x in table.variables)
    if table.library not in frames.LIBRARIES and not labelled:
        return rows
    columns = {x.name: x.as_given(y) for x, y in zip(table.variables, rows.T, strict=True)}
    if not table.library:
        return np.stack([x.astype(object) for x in columns.values()], 1)
    return frames.make(table.library, columns, [x.column_type for x in table.variables])


def impute(fit: JointFit, given: Any, generator: np.random.Generator | None) -> Any:
    """Return the user's table with its gaps filled by one draw or, with no generator, medians."""
    x, variables = fit.data.match(given), fit.data.variables
    if x.ndim != 2:
        raise ValueError(f"impute takes a table of shape (rows, {fit.dim}), but got {x.shape}.")
    gaps, filled = np.isnan(x), x.copy()
    if len(rows := np.flatnonzero(gaps.any(1))):
        drawn = _completions(
            fit, x[rows], generator or np.random.default_rng(0), 1 if generator else _FOR_A_MEDIAN
        )
        filled[rows] = np.where(gaps[rows], drawn, x[rows])
    if not containers.is_table(given):
        return as_frame(replace(fit.data, library=""), filled)
    columns = containers.table("table", given, fit.dim).columns
    names = fit.data.names if fit.data.named or isinstance(given, dict) else list(columns)
    changed = {}
    for name, variable, y, own in zip(names, variables, filled.T, gaps.T, strict=True):
        if own.any():
            if columns[name].unit not in ("", variable.unit):
                raise ValueError(
                    f"{title(name)} must be in {variable.unit}, as in the fit, to be filled."
                )
            plain = variable.categories is None and np.any(y % 1)
            changed[name] = y if plain else variable.as_given(y)
    return frames.with_columns(given, changed)


def _completions(
    fit: JointFit, x: np.ndarray, generator: np.random.Generator, count: int
) -> np.ndarray:
    """Return the `_typical` of so many draws of each of the (m, d) rows, given what it holds."""
    # Another seed takes other draws, so that several fillings differ as much as the posterior says.
    chosen = generator.permutation(fit.shape[1])[: -(-_DRAWS // fit.shape[0])]
    fit = replace(fit, draws=jax.tree.map(lambda x: x[:, chosen], fit.draws))
    data, each, cdfs = fit.data, evaluate.RowFilter(fit), _state_cdfs(fit)
    width, entropy = (
        np.broadcast_to([v.preparation.rounding.unit for v in data.variables], x.shape),
        generator.integers(2**32),
    )
    kernels = jax.tree.map(lambda a: a.reshape(*a.shape[:-2], -1), each.kernels)
    flat = (each.nodes + fit.draws.log_weights.shape[-1] * np.arange(fit.size)[:, None]).ravel()

    def draw(rows: np.ndarray) -> np.ndarray:
        own, size = np.random.default_rng([entropy, rows[0]]), len(rows)
        rows = np.resize(rows, TILE_POINTS)
        # The levels are stratified in each cell, which steadies a median.
        ranks = np.broadcast_to(np.arange(count)[:, None, None], (4, count, len(rows), fit.dim))
        levels = (own.permuted(ranks, axis=1) + own.uniform(size=ranks.shape)) / count
        below = np.cumsum(
            softmax(each(x[rows], width[rows]).reshape(-1, len(rows)).clip(-1e300), 0), 0
        )
        picked = np.stack(list(map(np.searchsorted, below[:-1].T, levels[0, ..., 0].T)), 1)
        ends, noise = data.latent_cells(x[rows]), each.noise(x[rows], width[rows])
        u = _draw_gaps(kernels, picked, ends, noise, ndtri(levels[1]))
        drawn = _recorded(
            data, cdfs, data.frame.centre + data.frame.scales * u, flat[picked], levels[2:]
        )
        return np.array([_typical(v, drawn[..., j]) for j, v in enumerate(data.variables)])[
            :, :size
        ]

    return by_tiles(draw, np.arange(len(x))).T


def _draw_gaps(
    kernels: Normals, picked: np.ndarray, ends: np.ndarray, noise: np.ndarray, normals: np.ndarray
) -> np.ndarray:
    """Return (C, m, d) draws from the (C, m) `picked` kernels, given each row's (2, m, d) ends."""
    # Each row has its values first, then its levels, and its gaps last.
    order = np.argsort((ends[0] < ends[1]) * 1 + np.isinf(ends).all(0), 1, kind="stable").T[:, None]
    rows = np.arange(picked.shape[1])
    law = Normals(kernels.mean[order, picked], kernels.covariance[order[:, None], order, picked])
    with jax.enable_x64(True):
        drawn = filtering.draw_gaps(
            law, ends[:, rows, order], noise[rows, order], np.moveaxis(normals, -1, 0)
        )
    return np.moveaxis(np.take_along_axis(np.asarray(drawn), np.argsort(order, 0), 0), 0, -1)


def _typical(variable: Variable, draws: np.ndarray) -> np.ndarray:
    """Return the median of (C, m) draws, or the commonest of categories that have no order."""
    if variable.categories is None or variable.column_type.kind == "ordered":
        return np.sort(draws, 0)[len(draws) // 2]
    codes = np.array(variable.preparation.atoms)
    return codes[(draws[..., None] == codes).sum(0).argmax(-1)]
