"""Prepare the columns of a table, and give their point masses places on the mixture's line.

A mass has a *territory* below all of its column's other values. Its rows are fitted as noise about
the middle of that, so they get kernels of their own, whose mass there is their chance of it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from msm_jax._data.dataset import Dataset
from msm_jax._data.options import Options, is_auto
from msm_jax._data.preparing import choosing, evidence

NOISE = 0.6
"""Of the column's scale: about as wide as other kernels, whose shape all share."""

_TERRITORY, _CLEARANCE = 8 * NOISE, 1.6
_LEAST_IN_CELLS = 0.1
"""Of the rows. A cell already holds a lesser heap, and each mass may double the kernels."""

_MOST_ROWS = 4096


def with_laws(
    columns: Sequence[Dataset], options: Sequence[Options], titles: Sequence[str], robust: bool
) -> list[Dataset]:
    """Return the columns as `fit` would prepare each, but for guesses that bend a relation.

    A guess is dropped if the table is more nearly normal without it, as when its columns are parts
    of a whole. One that keeps the rest of a column from crossing a point mass always stays.
    """
    pairs = []
    for data, own, title in zip(columns, options, titles, strict=True):
        guessed = choosing.with_law(data, own, robust, title)
        if is_auto(own.atoms) and (kept := _large_atoms(guessed)) != guessed.preparation.atoms:
            guessed = choosing.with_law(data, replace(own, atoms=kept), robust, title)
        ends_at_atom = np.isin(guessed.preparation.edges, guessed.preparation.atoms).any()
        fixed = ends_at_atom or not guessed.informative.any()
        plain = guessed if fixed else choosing.without_guesses(guessed, own, robust)
        pairs.append([choosing.with_open_edges(x, robust) for x in (guessed, plain)])
    return [pair[choice] for pair, choice in zip(pairs, _most_normal(pairs), strict=True)]


def _large_atoms(data: Dataset) -> tuple[float, ...]:
    """Return the masses that are common, or that have no tied values beside them."""
    values, counts = tally = data.distinct(data.count > 0)
    at = np.searchsorted(values, data.preparation.atoms)
    beside = np.maximum(*np.pad(counts, 1)[[at, at + 2]])
    few = len(at) == len(values)
    kept = (
        few
        | (counts[at] >= _LEAST_IN_CELLS * tally.size)
        | (10 * beside <= counts[at])
        | (beside < 2)
    )
    return tuple(values[at[kept]].tolist())


def _most_normal(pairs: list[list[Dataset]]) -> np.ndarray:
    """Return which of each pair gives the best normal likelihood, by changing one at a time."""
    size, dim = len(pairs[0][0].count), len(pairs)
    generator = np.random.default_rng(0)
    rows = generator.permutation(size)[:_MOST_ROWS]
    z, slopes = np.empty((dim, 2, len(rows))), np.empty((dim, 2))
    for j, pair in enumerate(pairs):
        known, noise = pair[0].informative[rows], generator.normal(size=len(rows))
        for k, data in enumerate(pair):
            chosen = data.preparation
            y = chosen.transform.interior(data.lower[rows][known])
            z[j, k] = noise
            z[j, k, known] = chosen.standardise(y)
            cost = evidence.num_parameters(chosen.transform) * np.log(len(rows)) / 2
            slopes[j, k] = chosen.log_slope(y).sum() - cost

    def score(choice: np.ndarray) -> float:
        own = z[np.arange(dim), choice]
        lengths = np.linalg.svd(own - own.mean(1, keepdims=True), compute_uv=False)
        return slopes[np.arange(dim), choice].sum() - len(rows) * np.log(lengths + 1e-300).sum()

    best = max((np.full(dim, k) for k in (0, 1)), key=score)
    for j in [*range(dim)] * 2:
        options = (np.where(np.arange(dim) == j, k, best) for k in (0, 1))
        best = max(options, key=score)
    return best


def thresholds(data: Dataset) -> tuple[float, ...]:
    """Return the upper end of each mass's territory, in transformed units."""
    chosen, (values, _) = data.preparation, data.representatives()
    centre, scale = chosen.scaling
    steps = _TERRITORY * scale * (np.arange(len(chosen.atoms)) + 1 - len(chosen.atoms))
    if len(values):
        top = chosen.transform.forward(chosen.transform.interior(values.min())) - _CLEARANCE * scale
    else:
        top = centre - steps.mean() + _TERRITORY * scale / 2
    return tuple((top + steps).tolist())


def codes(ends: tuple[float, ...], scale: float) -> np.ndarray:
    """Return the middle of each territory."""
    return np.array(ends) - _TERRITORY * scale / 2
