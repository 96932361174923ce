"""The NumPyro laws that a saved fit can keep without pickle, as hyperpriors or base measures."""

from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from msm_jax._numerics import checks

_PARAMETERS = {
    "Beta": ("concentration1", "concentration0"),
    "Cauchy": ("loc", "scale"),
    "Chi2": ("df",),
    "Exponential": ("rate",),
    "Gamma": ("concentration", "rate"),
    "Gumbel": ("loc", "scale"),
    "HalfCauchy": ("scale",),
    "HalfNormal": ("scale",),
    "InverseGamma": ("concentration", "rate"),
    "Laplace": ("loc", "scale"),
    "LeftTruncatedDistribution": ("base_dist", "low"),
    "Logistic": ("loc", "scale"),
    "LogNormal": ("loc", "scale"),
    "LogUniform": ("low", "high"),
    "Normal": ("loc", "scale"),
    "Pareto": ("scale", "alpha"),
    "RightTruncatedDistribution": ("base_dist", "high"),
    "StudentT": ("df", "loc", "scale"),
    "TwoSidedTruncatedDistribution": ("base_dist", "low", "high"),
    "Uniform": ("low", "high"),
    "Weibull": ("scale", "concentration"),
}


def _parameters(law: dist.Distribution) -> dict[str, Any]:
    return {name: getattr(law, name) for name in _PARAMETERS[type(law).__name__]}


def _foreign(law: dist.Distribution) -> str | None:
    """Return the name of any part of a law that cannot be saved."""
    family = type(law).__name__
    if family not in _PARAMETERS or type(law) is not getattr(dist, family):
        return family
    return _foreign(law.base_dist) if "Truncated" in family else None


def check(name: str, law: dist.Distribution) -> None:
    if family := _foreign(law):
        raise TypeError(
            f"{name} cannot have a {family} hyperprior. Use one of NumPyro's "
            f"{', '.join(_PARAMETERS)}."
        )
    unit = name in ("delta", "decay")
    message = f"The hyperprior of {name} must have its support in (0, {1 if unit else 'inf'})"
    checks.require(getattr(law.support, "lower_bound", -np.inf), lambda x: x >= 0, message)
    if unit:
        checks.require(getattr(law.support, "upper_bound", np.inf), lambda x: x <= 1, message)


def shape(value: Any) -> tuple[int, ...]:
    """Return the shape of a batch of hyperparameters. A law's inner arrays may have others."""
    return value.batch_shape if isinstance(value, dist.Distribution) else np.shape(value)


def unstack(value: Any, size: int) -> list[Any]:
    """Return one hyperparameter for each member of a batch."""
    if value is None or not shape(value):
        return [decode(encode(value))] * size
    if not isinstance(value, dist.Distribution):
        return np.broadcast_to(value, size).astype(float).tolist()
    if family := _foreign(value):
        raise TypeError(f"A batch of {family} laws cannot be split. Pass a list of priors.")
    columns = (unstack(part, size) for part in _parameters(value).values())
    return [type(value)(*row, validate_args=False) for row in zip(*columns, strict=True)]


def describe(value: Any) -> str:
    if isinstance(value, dist.Distribution):
        if _foreign(value):
            return f"{type(value).__name__}(...)"
        return f"{type(value).__name__}({', '.join(map(describe, _parameters(value).values()))})"
    if isinstance(value, str):
        return repr(value)
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def same(first: Any, second: Any) -> bool:
    if not (isinstance(first, dist.Distribution) or isinstance(second, dist.Distribution)):
        return np.array_equal(first, second)
    if type(first) is type(second) and _foreign(first):
        ours, theirs = map(jax.tree.leaves, (first, second))
        return len(ours) == len(theirs) and all(map(np.array_equal, ours, theirs))
    return type(first) is type(second) and all(
        map(same, _parameters(first).values(), _parameters(second).values())
    )


def encode(value: Any) -> Any:
    """Return a hyperparameter or a base measure as JSON."""
    if isinstance(value, str):
        return value
    if isinstance(value, dist.Distribution):
        if family := _foreign(value):
            raise TypeError(
                f"A fit whose base is a {family} cannot be saved, since a file holds no code. Use "
                f"pickle, or one of NumPyro's {', '.join(_PARAMETERS)}."
            )
        parameters = {name: encode(part) for name, part in _parameters(value).items()}
        return {"family": type(value).__name__, "parameters": parameters}
    return None if value is None else float(value)


def decode(entry: Any) -> Any:
    if not isinstance(entry, dict):
        return entry
    values = [decode(entry["parameters"][name]) for name in _PARAMETERS[entry["family"]]]
    return getattr(dist, entry["family"])(*values, validate_args=False)
