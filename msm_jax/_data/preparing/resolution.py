"""Infer how values were rounded, from their ties.

With the kernels' variances learned, exact ties reward a kernel without limit for collapsing onto
them. An interval's probability is at most 1, so tied values are given intervals. If they are heaped
on no even grid, they are spread instead.
"""

import numpy as np

from msm_jax._data.scaling import quantiles

_MANY_TIED_VALUES = 5
_MANY_TIED_SHARE = 0.2


def infer_resolution(values: np.ndarray, counts: np.ndarray) -> float:
    """Return the step of an even grid of sorted distinct values, or 0 if ties suggest none."""
    tied = counts > 1
    if not tied.any() or len(values) < 2:
        return 0.0
    gaps = np.diff(values)
    nearest = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
    typical = float(quantiles(nearest[tied], counts[tied] - 1, np.array([0.4]))[0])
    step = _lattice_step(gaps)
    # A common step can be an accident of printing, such as 1/60 to three decimals, so where many
    # values are tied their spacing has the last word. A few heaps alone are not rounding.
    widespread = tied.sum() >= max(_MANY_TIED_VALUES, _MANY_TIED_SHARE * len(values)) or tied.all()
    unit = typical if widespread and step < typical / 4 and _is_even(gaps, typical) else step
    # Sums and quotients that should be equal may differ in their last bits.
    return float(f"{unit:.6g}") * bool(unit > 1e-14 * np.abs(values[[0, -1]]).max())


def _is_even(gaps: np.ndarray, unit: float) -> bool:
    multiples = gaps[gaps < 3.5 * unit] / unit
    misses = np.abs(multiples - np.maximum(np.round(multiples), 1)) > 0.1 * np.maximum(multiples, 1)
    return bool(misses.mean() < 0.15)


def _lattice_step(gaps: np.ndarray) -> float:
    """Return the largest step that divides the gaps, down to a twelfth of the least."""
    least = gaps.min()
    # Long gaps would multiply the error in the step, so the shortest ones decide.
    short = np.sort(gaps[gaps < 2000 * least])[:200]
    for parts in range(1, 13):
        multiples = short / least * parts
        if np.all(np.abs(multiples - np.round(multiples)) < 1e-3 + 2e-5 * multiples):
            return float(short.sum() / np.round(multiples).sum())
    return 0.0
