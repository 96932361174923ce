"""The monotone map from a column's values to the line on which its mixture lives."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

WHOLE_LINE = -np.inf, np.inf


@dataclass(frozen=True)
class Transform:
    """An increasing map u(y), in three steps. The default is the identity.

    1. Between `ends`, u is x, log x, asinh x or logit x, for x = (y - pivot) / width. A log with a
       negative width is mirrored, for a long left tail.
    2. At a distance d past an end, it goes on along its tangent by d sqrt(1 + (d / reach)^2). Far
       out y grows as the root of u, which gives the prior's Student tails a finite variance.
    3. Finite `edges` go to infinity, as under a logit, over a length `softness` of u.

    The methods take NumPy arrays, or JAX arrays with `xp=jax.numpy`.
    """

    kind: str = "linear"
    pivot: float = 0.0
    width: float = 1.0
    ends: tuple[float, float] = WHOLE_LINE
    reach: float = np.inf
    edges: tuple[float, float] = WHOLE_LINE
    softness: float = 1.0
    insets: tuple[float, float] = 0.0, 0.0
    """A value that lies on one of the `edges` is read as this far inside it."""

    def forward(self, y: Any, xp: Any = np) -> Any:
        """Return u(y)."""
        with np.errstate(all="ignore"):
            u = self._extended(y, xp)
            for side, depth in self._depths(u, xp):
                u = u + side * self.softness * xp.log(-xp.expm1(-depth))
            return u

    def inverse(self, u: Any, xp: Any = np) -> Any:
        """Return the y at which the map is u."""
        with np.errstate(all="ignore"):
            if self.edges != WHOLE_LINE:
                closed = u + sum(
                    side * self.softness * xp.logaddexp(0, side * (edge - u) / self.softness)
                    for side, edge in self._edges()
                )
                u = xp.where(xp.isinf(u), xp.clip(u, *self._extended(np.array(self.edges))), closed)
            if np.isinf(self.reach):
                return self._curve_inverse(u, xp)
            inner = xp.clip(u, *self._curve(np.array(self.ends)).tolist())
            y = self._curve_inverse(inner, xp)
            excess = xp.where(u == inner, 0, (u - inner) / self._curve_slope(y, xp))
            return y + self.reach * xp.sinh(xp.arcsinh(2 * excess / self.reach) / 2)

    def log_slope(self, y: Any, xp: Any = np) -> Any:
        """Return log u'(y)."""
        with np.errstate(all="ignore"):
            inner, _, stretch = self._overshoot(y, xp)
            logs = xp.log(self._curve_slope(inner, xp)) + xp.log(2 * stretch - 1 / stretch)
            if self.edges == WHOLE_LINE:
                return logs
            depths = self._depths(self._extended(y, xp), xp)
            return logs + xp.log1p(sum(xp.exp(-x) / -xp.expm1(-x) for _, x in depths))

    def bend(self, u: np.ndarray) -> np.ndarray:
        """Return u'' / u'^2 of the first step alone."""
        if self.kind == "asinh":
            return -np.tanh(u)
        return np.full_like(u, -math.copysign(self.kind == "log", self.width))

    def interior(self, y: Any, xp: Any = np) -> Any:
        """Return y, with any value on an edge moved in to where the map is finite."""
        for side, edge, inset in zip((1, -1), self.edges, self.insets, strict=True):
            y = xp.where(y == edge, edge + side * inset, y) if inset else y
        return y

    def __str__(self) -> str:
        offset = f"y {'+-'[self.pivot > 0]} {abs(self.pivot):.6g}" if self.pivot else "y"
        if self.kind == "log":
            return f"log({offset})" if self.width > 0 else f"-log({self.pivot:.6g} - y)"
        if self.kind == "asinh":
            return f"asinh({f'({offset})' if self.pivot else offset} / {self.width:.3g})"
        if self.kind == "logit":
            return f"logit({offset})" if self.width == 1 else f"logit(({offset}) / {self.width:g})"
        return "y"

    def _curve(self, y: Any, xp: Any = np) -> Any:
        x = (y - self.pivot) / self.width
        if self.kind == "log":
            return math.copysign(1, self.width) * xp.log(x)
        if self.kind == "logit":
            return xp.log(x) - xp.log1p(-x)
        return xp.arcsinh(x) if self.kind == "asinh" else x

    def _curve_inverse(self, u: Any, xp: Any) -> Any:
        if self.kind == "log":
            return self.pivot + self.width * xp.exp(math.copysign(1, self.width) * u)
        if self.kind == "logit":
            return self.pivot + self.width / (1 + xp.exp(-u))
        return self.pivot + self.width * (xp.sinh(u) if self.kind == "asinh" else u)

    def _curve_slope(self, y: Any, xp: Any) -> Any:
        if self.kind == "linear":
            return xp.full_like(y, 1 / self.width)
        if self.kind == "logit":
            return 1 / (y - self.pivot) + 1 / (self.pivot + self.width - y)
        return 1 / xp.hypot(y - self.pivot, self.width * (self.kind == "asinh"))

    def _overshoot(self, y: Any, xp: Any) -> tuple[Any, Any, Any]:
        """Return the nearest point between the ends, its distance d, and hypot(1, d / reach)."""
        inner = xp.clip(y, *self.ends)
        distance = xp.where(y == inner, 0, y - inner)
        return inner, distance, xp.hypot(1, distance / self.reach)

    def _extended(self, y: Any, xp: Any = np) -> Any:
        if np.isinf(self.reach):
            return self._curve(y, xp)
        inner, distance, stretch = self._overshoot(y, xp)
        beyond = xp.where(distance == 0, 0, self._curve_slope(inner, xp) * distance * stretch)
        return self._curve(inner, xp) + beyond

    def _edges(self) -> list[tuple[int, float]]:
        """Return each finite edge's inward direction, and its place before the last step."""
        places = self._extended(np.array(self.edges)).tolist()
        return [(side, u) for side, u in zip((1, -1), places, strict=True) if np.isfinite(u)]

    def _depths(self, u: Any, xp: Any) -> list[tuple[int, Any]]:
        """Return how far inside each finite edge u lies, in units of the softness."""
        return [
            (side, xp.maximum(side * (u - edge), 0) / self.softness) for side, edge in self._edges()
        ]
