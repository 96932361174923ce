"""The two methods that Stefanucci and Canale (2021) compare their model with.

`dpm.fit` and `sapt.fit` take the same arguments, and both return `MixtureDraws`.
"""

from benchmarks.competitors import dpm, sapt
from benchmarks.competitors.draws import MixtureDraws

__all__ = ["MixtureDraws", "dpm", "sapt"]
