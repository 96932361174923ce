"""Marginals and conditionals. Those of a mixture of normals are such mixtures, draw by draw."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from scipy.special import log_softmax, logsumexp

from msm_jax._data.reading import containers
from msm_jax._data.scaling import Scaling
from msm_jax._model.mixture import Mixture
from msm_jax._multivariate.data.table import JointTable, Variable
from msm_jax._multivariate.data.whitening import Frame
from msm_jax._multivariate.posterior import evaluate, filtering
from msm_jax._multivariate.posterior.filtering import Normals
from msm_jax._multivariate.posterior.record import JointFit
from msm_jax._posterior.fit import Fit
from msm_jax._posterior.record import Draws


def positions(table: JointTable, columns: Any) -> list[int]:
    """Find one column, or a list of distinct ones."""
    is_name = isinstance(columns, tuple) and columns in table.names
    several = isinstance(columns, list | tuple | range) or np.ndim(columns) == 1
    found = [table.position(x) for x in (columns if several and not is_name else [columns])]
    if not found or len(set(found)) < len(found):
        raise ValueError(f"Name at least one column, and none twice, but got {columns!r}.")
    return found


def marginal(fit: JointFit, columns: list[int]) -> Fit | JointFit:
    frame, linear = fit.data.frame.select(columns)
    return _as_fit(fit, evaluate.mapped(fit.mixtures(), linear), fit.data.select(columns, frame))


def conditional(fit: JointFit, columns: list[int], given: Any) -> Fit | JointFit:
    """Condition on some columns. Those neither wanted nor given are integrated out."""
    given = _given(fit.data, given, columns)
    levels = {j: y for j, y in given.items() if fit.data.variables[j].discrete}
    others = {j: y for j, y in given.items() if j not in levels}
    found = _given_values(fit, [*levels, *columns], others)
    if not levels:
        return found
    assert isinstance(found, JointFit)
    return _given_levels(found, list(levels.values()))


def _given_levels(fit: JointFit, levels: list[np.ndarray]) -> Fit | JointFit:
    """Condition on the first columns, which are discrete."""
    count, log_weights = len(levels), fit.mixtures().log_weights
    row = np.append(levels, np.full(fit.dim - count, np.nan))
    kernels = Normals.of(fit, *np.indices(log_weights.shape))
    logs, rest = filtering.given_cells(kernels, fit.data.latent_cells(row[None])[:, 0, :count])
    columns = list(range(count, fit.dim))
    frame = fit.data.frame.select(columns)[0]
    inverse = np.linalg.inv(frame.axes)
    covariances = inverse @ np.moveaxis(rest.covariance, (0, 1), (-2, -1)) @ inverse.T
    factors: Any = np.moveaxis(np.tril(np.linalg.inv(np.linalg.cholesky(covariances))), 1, -1)
    locations = np.einsum("ij,jsk->sik", inverse, rest.mean)
    mixtures = Mixture(np.maximum(log_softmax(log_weights + logs, -1), -1e30), locations, factors)
    return _as_fit(fit, mixtures, fit.data.select(columns, frame).emptied())


def _given_values(
    fit: JointFit, columns: list[int], given: dict[int, np.ndarray]
) -> Fit | JointFit:
    fit, variables = _given_states(fit, given), fit.data.variables
    held = [j for j, y in given.items() if variables[j].state(y) == len(variables[j].thresholds)]
    if not held:
        return marginal(replace(fit, data=fit.data.emptied()) if given else fit, columns)
    (frame, linear), count = fit.data.frame.select(held + columns), len(held)
    values = np.array([variables[j].encode(given[j]) for j in held])
    # A rounded value stands for its cell, which is taken as a normal blur of the same variance.
    widths = [_cell(variables[j], given[j]) for j in held]
    blur = frame.directions[:count] * np.array(widths)[:, None] / np.sqrt(12)
    joint = evaluate.mapped(fit.mixtures(), linear, blur.T @ blur)
    # The frame and the factors are triangular, so their leading blocks are those of the given.
    z = np.linalg.solve(
        frame.axes[:count, :count], (values - frame.centre[:count]) / frame.scales[:count]
    )
    errors = np.einsum(
        "sijk,sjk->sik", joint.variances[:, :, :count], z[:, None] - joint.locations[:, :count]
    )
    peaks = np.log(np.einsum("siik->sik", joint.variances[:, :count, :count]), dtype=float).sum(1)
    log_weights = log_softmax(joint.log_weights + peaks - (errors[:, :count] ** 2).sum(1) / 2, -1)
    factors: Any = joint.variances[:, count:, count:]
    pulls = np.linalg.solve(
        np.moveaxis(factors, -1, 1), errors[:, count:].swapaxes(1, 2)[..., None]
    )
    locations = joint.locations[:, count:] - pulls[..., 0].swapaxes(1, 2)

    centre = frame.restore(np.pad(z, (0, len(columns))))[count:]
    own = Frame(centre, frame.scales[count:], frame.axes[count:, count:])
    table = fit.data.select(columns, own).emptied()
    return _as_fit(fit, Mixture(np.maximum(log_weights, -1e30), locations, factors), table)


def _cell(variable: Variable, y: np.ndarray) -> float:
    return variable.preparation.rounding.unit * float(np.exp(variable.log_slope(y)))


def _given_states(fit: JointFit, given: dict[int, np.ndarray]) -> JointFit:
    """Return the fit given which point mass, if any, each of these values is at."""
    variables = fit.data.variables
    logs = sum(evaluate.log_state_chances(fit, j)[variables[j].state(y)] for j, y in given.items())
    log_weights = log_softmax(fit.mixtures().log_weights + logs, -1).astype(
        fit.draws.locations.dtype
    )
    return replace(fit, draws=fit.draws._replace(log_weights=fit.by_chain(log_weights)[:, :, None]))


def _given(table: JointTable, given: Any, wanted: list[int]) -> dict[int, np.ndarray]:
    """Return the checked values, by their columns' positions."""
    if not isinstance(given, Mapping) and containers.index_of(given) is None:
        raise TypeError(f"given must map columns to numbers, as in {{'age': 40}}, not {given!r}.")
    held: dict[int, np.ndarray] = {}
    for name, value in given.items():
        position = table.position(name)
        variable = table.variables[position]
        number = variable.read(value, f"given[{name!r}]")
        if position in wanted or position in held:
            raise ValueError(f"Column {name!r} is both given and wanted, or is given twice.")
        low, high = variable.preparation.support
        offset = variable.encode(number) - table.frame.centre[position]
        near = np.abs(offset) / table.frame.scales[position] < 1e12
        if number.size != 1 or not (near and np.isfinite(number) and low <= number <= high):
            raise ValueError(
                f"given[{name!r}] must be one finite number within reach of the data, but got "
                f"{value!r}. For several values, call conditional once for each."
            )
        if variable.discrete and variable.state(number) == len(variable.thresholds):
            raise ValueError(
                f"given[{name!r}] must be one of that column's values, but got {value!r}."
            )
        held[position] = number.reshape(())
    return held


def _as_fit(fit: JointFit, mixtures: Mixture, table: JointTable) -> Fit | JointFit:
    dtype, hyperparameters = fit.draws.locations.dtype, fit.draws.hyperparameters
    log_weights, locations, factors = jax.tree.map(
        lambda x: fit.by_chain(x.astype(dtype)), mixtures
    )
    draws: Draws[None] = Draws(log_weights[:, :, None], locations, factors, hyperparameters)
    joint = JointFit(draws, fit.prior, table, fit.origin)
    return joint if len(table.names) > 1 else _as_one_variable(joint)


def _as_one_variable(fit: JointFit) -> Fit:
    """Return a fit of one column, in which each draw's masses are parted from its mixture."""
    frame, (_, locations, factors, hyperparameters, *_) = fit.data.frame, fit.draws
    data = fit.data.column(0, Scaling(frame.centre.item(), (frame.scales * frame.axes).item()))
    logs = fit.mixtures().log_weights + evaluate.log_state_chances(fit, 0)
    log_weights = fit.by_chain(log_softmax(logs[-1], -1).astype(locations.dtype))[:, :, None]
    draws: Draws[None] = Draws(
        log_weights, locations[:, :, 0], factors[:, :, 0, 0] ** -2, hyperparameters
    )
    if data.preparation.atoms:
        chances = np.exp(log_softmax(logsumexp(logs, -1), 0))[:-1]
        draws = draws._replace(atoms=fit.by_chain(chances.T)[:, :, None])
    if fit.data.variables[0].discrete:
        # The mixture has no weight, and may as well lie where the levels do.
        ends = data.preparation.edges
        data = data.prepared(scaling=Scaling(float(np.mean(ends)), float(np.ptp(ends))))
        draws = draws._replace(locations=0 * draws.locations, variances=1 + 0 * draws.locations)
    return Fit(draws, fit.prior, data, fit.origin)
