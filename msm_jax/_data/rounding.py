"""Infer how values were rounded, from their ties.

With the kernels' variances learned, exact ties reward a kernel without limit for collapsing onto
them. An interval's probability is at most 1, so tied values are given intervals.
"""

import numpy as np

from msm_jax._data.scaling import quantiles

_MANY_TIED_VALUES = 5
_MANY_TIED_SHARE = 0.2
_LEAST_HEAP = 3


def infer_resolution(values: np.ndarray, counts: np.ndarray) -> float:
    """The rounding unit of sorted distinct values, or 0 if their ties do not suggest one."""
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
    unit = typical if widespread and step < typical / 4 else step
    return float(f"{unit:.6g}")


def _lattice_step(gaps: np.ndarray) -> float:
    """The largest step, down to a twelfth of the least gap, of which the gaps are multiples."""
    least = gaps.min()
    # Long gaps would multiply the error in the step, so the shortest ones decide.
    short = np.sort(gaps[gaps < 2000 * least])[:200]
    for parts in range(1, 13):
        multiples = short / least * parts
        if np.all(np.abs(multiples - np.round(multiples)) < 1e-3 + 2e-5 * multiples):
            return float(short.sum() / np.round(multiples).sum())
    return 0.0


def heap_widths(counts: np.ndarray, unit: float, scale: float) -> np.ndarray:
    """Interval widths for point masses among sorted distinct values; 0 for the other values.

    A point mass has several times the count of its neighbours, and more than chance would give
    under rounding to `unit`. The larger it is, the surer we are that it is real, and the narrower
    its interval.
    """
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(counts, 5, constant_values=1), 11)
    candidates = np.flatnonzero(counts >= _LEAST_HEAP * (2 if unit else 1))
    # The third largest count of a window ignores the value itself, and one more heap nearby.
    usual = np.sort(windows[candidates])[:, -3]
    heaps = candidates[counts[candidates] >= _LEAST_HEAP * usual]
    widths = np.zeros(len(counts))
    widths[heaps] = scale * np.clip(0.2 / counts[heaps], 0.002, 0.05)
    return widths
