"""Settings of the prior that suit some kinds of data or inference better than its defaults."""

import math
from typing import Any

from numpyro.distributions import LogNormal


def around(median: float, log_sd: float) -> LogNormal:
    """Return the hyperprior of a positive setting."""
    return LogNormal(math.log(median), log_sd, validate_args=False)


def sparser_sticks() -> dict[str, Any]:
    """Return an alpha and a beta that give weight to fewer nodes than the defaults do."""
    return {"alpha": around(1.1, 0.9), "beta": around(0.25, 0.8)}


def denser_sticks() -> dict[str, Any]:
    """Return settings that give weight to several overlapping kernels."""
    return {"alpha": around(4.0, 0.5), "beta": around(1.0, 0.5), "concentration": 0.8}


def fewer_and_wider() -> dict[str, Any]:
    """Return settings for readings whose errors would hide any number of narrow kernels."""
    kernels = {"k": 3.0, "spike": 10.0, "lam": around(1.2, 0.8), "decay": 0.85}
    return kernels | sparser_sticks() | {"concentration": 0.12}


def lighter_tails() -> dict[str, Any]:
    """Return settings under which a density's mean and variance have light tails themselves."""
    return {"base": "normal", "k": 3.0, "lam": around(1.0, 1.2)}
