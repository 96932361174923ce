"""The record of all that a fit chose before it sampled."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from msm_jax._data.leaks import Edge, Leak
from msm_jax._data.rounding import Rounding
from msm_jax._data.scaling import Scaling
from msm_jax._data.survey import Tilt
from msm_jax._data.transform import WHOLE_LINE, Transform
from msm_jax._model import kernels
from msm_jax._model.kernels import Kernel, Kernels
from msm_jax._numerics.checks import listing

SHOWN = 8
"""How many names or values a line of a repr lists."""

_TRACE = 1e-10
"""So small that the mixture need not make way for it."""


@dataclass(frozen=True, repr=False)
class Preparation:
    """What a fit chose for a column. Print it to read it in words.

    The column's law is point masses at `atoms`, plus a mixture for z = (transform(y) - centre) /
    scale, with y within `bounds`.

    Examples:
        >>> import msm_jax as msm
        >>> y = np.append(np.zeros(40), np.random.default_rng(0).lognormal(0, 2, 60))
        >>> chosen = msm.fit(y, progress_bar=False).preparation
        >>> chosen.atoms, chosen.bounds, str(chosen.transform)
        ((0.0,), (0.0, inf), 'log(y)')
    """

    scaling: Scaling = Scaling()
    """The `centre` and `scale` of the transformed values."""
    bounds: tuple[float, float] | None = None
    """The ends of the mixture, given or guessed."""
    atoms: tuple[float, ...] = ()
    """Where the point masses lie, from left to right."""
    transform: Transform = Transform()
    rounding: Rounding = Rounding()
    bins: int = 0
    """How many stood for the values in the likelihood; 0 if it was the data's own."""
    leaks: tuple[Leak, Leak] = Leak(), Leak()
    """What lies past each of the bounds: a little if it was guessed, and else nothing."""
    tilt: Tilt | None = None
    """The part of any sampling weights that follows the value."""
    period: float = 0.0
    """The length of the circle on which the values lie, or 0. The `bounds` are then one turn."""

    @property
    def edges(self) -> tuple[float, float]:
        """The `bounds`, infinite where there are none."""
        return self.bounds or WHOLE_LINE

    @property
    def cell_limits(self) -> tuple[float, float]:
        """Where a cell or an interval stops. On a circle it goes on round."""
        return WHOLE_LINE if self.period else self.edges

    @property
    def support(self) -> tuple[float, float]:
        """The ends of the whole law, which only bounds that were given restrict."""
        low, high = np.where([leak.mass > 0 for leak in self.leaks], WHOLE_LINE, self.edges)
        return float(low), float(high)

    @property
    def log_inside(self) -> float:
        """The log of the share that the leaks leave to the mixture."""
        return float(np.log1p(-sum(leak.mass for leak in self.leaks)))

    @property
    def beyond(self) -> tuple[Edge, Edge]:
        """Where the law's lower and upper leaks start, and those leaks.

        A tamed tail has a trace of one too. Its few widest kernels fade out somewhere, and would
        leave a far value a density that is out of all proportion to its distance.
        """
        trace = Leak(_TRACE, self.transform.reach) if np.isfinite(self.transform.reach) else Leak()
        sides = zip(self.edges, self.leaks, self.transform.ends, strict=True)
        low, high = (
            Edge(x, leak) if np.isfinite(x) else Edge(end, trace) for x, leak, end in sides
        )
        return low, high

    def log_leak_density(self, y: np.ndarray) -> np.ndarray:
        (low, below), (high, above) = self.beyond
        with np.errstate(invalid="ignore"):
            return np.maximum(below.log_density(low - y), above.log_density(y - high))

    def leaked(self, y: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Return y, or the leaks' own quantiles at these levels where they lie further out."""
        for side, (start, leak), tail in zip(
            (-1, 1), self.beyond, (levels, 1 - levels), strict=True
        ):
            if leak.mass:
                own = start + side * leak.distance(tail)
                y = np.where((tail < leak.mass) & (side * own > side * y), own, y)
        return y

    def standardise(self, y: np.ndarray) -> np.ndarray:
        """Return z(y)."""
        return self.scaling.standardise(self.transform.forward(y))

    def restore(self, z: np.ndarray) -> np.ndarray:
        """Return y(z), which is exact at a bound."""
        y = np.clip(self.transform.inverse(self.scaling.restore(z)), *self.edges)
        low, high = self.standardise(np.array(self.edges))
        return np.where(z <= low, self.edges[0], np.where(z >= high, self.edges[1], y))

    def log_slope(self, y: np.ndarray) -> np.ndarray:
        """Return log z'(y)."""
        return self.transform.log_slope(y) - np.log(self.scaling.scale)

    def standard_span(self, lower: Any, upper: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return z at both ends of spans that are cut to the bounds."""
        lower, upper = (self.standardise(np.clip(end, *self.cell_limits)) for end in (lower, upper))
        return lower, upper

    def standard_bounds(self) -> np.ndarray | None:
        """Return where the kernels are truncated, or None if they have the whole line."""
        ends = self.standardise(np.array(self.edges))
        return None if np.isinf(ends).all() else ends

    def family(self, kernel: str | Kernel = "normal") -> Kernels:
        """Return the kernels of this shape on the standardised support."""
        return kernels.choose(self.standard_bounds(), kernel, bool(self.period))

    def wrapped(self, y: np.ndarray) -> np.ndarray:
        """Return y, or on a circle the same place within the bounds."""
        if not self.period:
            return y
        with np.errstate(invalid="ignore"):
            turned = self.edges[0] + (y - self.edges[0]) % self.period
        return np.where(np.isinf(y) | ((y >= self.edges[0]) & (y < self.edges[1])), y, turned)

    def spread(self, y: np.ndarray, least_sd: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the values that the likelihood sees in place of heaped ones."""
        assert self.rounding.spread is not None
        u = self.rounding.spread.place(self.transform.forward(self.transform.interior(y)), least_sd)
        return np.clip(self.transform.inverse(u), *self.edges)

    def facts(self) -> dict[str, str]:
        """Return the choices in words, without those that change nothing."""
        ends = [
            f"{word} {edge:g}" + " (guessed)" * (leak.mass > 0)
            for word, edge, leak in zip(("from", "up to"), self.edges, self.leaks, strict=True)
            if np.isfinite(edge)
        ]
        facts = {
            "atoms": listing(self.atoms, "{:g}".format, SHOWN),
            "bounds": " ".join(ends) + ", on a circle" * bool(self.period),
            "transform": str(self.transform) * (self.transform.kind != "linear"),
            "rounding": str(self.rounding),
            "bins": f"{self.bins:,} adaptive bins; bins=None fits every value" * bool(self.bins),
        }
        return {name: text for name, text in facts.items() if text}

    def in_a_line(self) -> str:
        """Return the atoms, bounds and transform in a few words, or nothing if there are none."""
        facts, words = self.facts(), {"atoms": "atoms at ", "bounds": "", "transform": "fitted as "}
        return "; ".join(words[name] + facts[name] for name in words if name in facts)

    def __repr__(self) -> str:
        facts = {"scaling": "centre {:.6g}, scale {:.6g}".format(*self.scaling)}
        facts |= dict.fromkeys(("bounds", "atoms", "transform", "rounding", "bins"), "none")
        rows = (f"  {name:<12}{text}" for name, text in (facts | self.facts()).items())
        return "\n".join(["Preparation", *rows])


class Preparations(dict[Any, Preparation]):
    """The preparation of each column of a table, by its name."""

    def __repr__(self) -> str:
        return "\n".join(repr(x).replace("\n", f" of {name}\n", 1) for name, x in self.items())
