"""The options that `fit` and `fit_many` share, gathered at the entry point."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

from msm_jax._model.priors import Prior

COLUMNS = ("groups", "weights", "sampling_weights", "resolution", "errors")
"""The options that may hold an entry for each row."""


@dataclass(frozen=True)
class Options:
    """As the user gave them. `fit` documents each, and whatever reads one checks it."""

    seed: Any = 0
    num_chains: int = 4
    num_warmup: int | None = None
    num_samples: int | None = None
    thinning: int | None = None
    progress_bar: bool = True
    groups: Any = None
    weights: Any = None
    bounds: Any = "auto"
    atoms: Any = "auto"
    transform: Any = "auto"
    period: Any = None
    resolution: Any = "auto"
    method: str = "gibbs"
    allocation: str = "auto"
    bins: Any = "auto"
    sampling_weights: Any = None
    truncation: Any = None
    errors: Any = None
    covariates: Any = None
    min_ess: Any = None
    max_seconds: Any = None

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """Read an entry point's `locals()`. Its signature names them, for editors."""
        return cls(**{x.name: arguments[x.name] for x in fields(cls) if x.name in arguments})

    def under(self, prior: Prior) -> Self:
        """Return the options for a prior. Other kernels get no map, which undoes their tails."""
        if prior.kernel != "normal" and self.errors is not None:
            raise ValueError("errors= needs normal kernels. Leave out the prior's kernel=.")
        return (
            replace(self, transform=None)
            if prior.kernel != "normal" and is_auto(self.transform)
            else self
        )


def is_auto(option: Any) -> bool:
    return isinstance(option, str) and option == "auto"
