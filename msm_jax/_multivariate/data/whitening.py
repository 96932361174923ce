"""The affine map between a table's units and the scale on which the prior is fixed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

_MOST_ROWS = 4096
_MOST_ROUNDS = 200
_TOLERANCE = 0.01

THINNEST = 1e-11
"""A direction with less spread than this, in units of the columns' own, holds only rounding."""


class Frame(NamedTuple):
    """A row is centre + scales * (axes z). The units stay out of `axes`, whose rows are near 1."""

    centre: np.ndarray
    scales: np.ndarray
    axes: np.ndarray

    @classmethod
    def identity(cls, dim: int) -> "Frame":
        return cls(np.zeros(dim), np.ones(dim), np.eye(dim))

    @property
    def directions(self) -> np.ndarray:
        """Row j is what a unit of column j adds to z."""
        return np.linalg.inv(self.axes).T / self.scales[:, None]

    @property
    def log_volume(self) -> float:
        return float(np.log(self.scales).sum() + np.linalg.slogdet(self.axes)[1])

    def whiten(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            return (x - self.centre) / self.scales @ np.linalg.inv(self.axes).T

    def restore(self, z: np.ndarray) -> np.ndarray:
        return self.centre + self.scales * (z @ self.axes.T)

    def select(self, columns: Sequence[int] | np.ndarray) -> tuple["Frame", np.ndarray]:
        """Return some columns' frame, with lower triangular axes, and the map from z to it."""
        columns = np.asarray(columns)
        basis, triangle = np.linalg.qr(self.axes[columns].T)
        signs = np.sign(np.diag(triangle))
        frame = Frame(self.centre[columns], self.scales[columns], triangle.T * signs)
        return frame, (basis * signs).T

    def open_directions(self, missing: np.ndarray) -> np.ndarray:
        """Return orthonormal bases (m, d, g) of what rows with (m, d) gaps leave open in z.

        A row with fewer than g gaps has columns of zeros at the end.
        """
        counts = missing.sum(1)
        first = np.argsort(~missing, axis=1, kind="stable")[:, : counts.max(initial=1)]
        bases = np.linalg.qr(np.linalg.inv(self.axes).T[first].swapaxes(1, 2))[0]
        return bases * (np.arange(first.shape[1]) < counts[:, None, None])

    def guess(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return z with its gaps at their means under N(0, I), and the `open_directions`."""
        missing = np.isnan(x)
        z, rows = self.whiten(np.where(missing, self.centre, x)), missing.any(1)
        bases = self.open_directions(missing[rows])
        z[rows] -= np.einsum("nig,ng->ni", bases, np.einsum("nig,ni->ng", bases, z[rows]))
        return z, bases


def estimate(values: np.ndarray, start: Frame, robust: bool) -> Frame:
    """Find the principal axes, longest first, in a way that gaps and far rows do not spoil.

    It is EM for a normal law from the columns' own scales in `start`, with less weight on rows
    that lie far out. Each round works in the last one's frame, to keep thin directions' digits.
    """
    if len(values) > _MOST_ROWS:
        values = values[np.random.default_rng(0).permutation(len(values))[:_MOST_ROWS]]
    frame, dim = start, values.shape[1]
    reach = chdtri(dim, 1e-3) if robust else np.inf
    for _ in range(_MOST_ROUNDS):
        z, bases = frame.guess(values)
        weights = np.minimum(reach / np.maximum((z**2).sum(1), 1e-9), 1) ** 2
        mean = np.average(z, 0, weights)
        spread = bases.swapaxes(1, 2) * np.sqrt(weights[np.isnan(values).any(1), None, None])
        rows = np.concatenate([(z - mean) * np.sqrt(weights[:, None]), spread.reshape(-1, dim)])
        root = np.transpose(np.linalg.qr(rows / np.sqrt(weights.sum()), mode="r"))
        turn, lengths, _ = np.linalg.svd(frame.axes @ root)
        turn *= np.sign(turn[np.abs(turn).argmax(0), np.arange(dim)])
        frame = Frame(frame.restore(mean), frame.scales, turn * np.maximum(lengths, THINNEST / 10))
        if lengths[-1] < THINNEST or np.abs(root @ root.T - np.eye(dim)).max() < _TOLERANCE:
            break
    return frame


def widened(frame: Frame, widths: np.ndarray) -> Frame:
    """Add the variance of rounding, so that no cell is far longer than the data."""
    both = np.concatenate([frame.axes, np.diag(widths / frame.scales / np.sqrt(12))], 1)
    turn, lengths, _ = np.linalg.svd(both)
    return frame._replace(axes=turn * lengths)
