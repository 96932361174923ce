"""The public names, with the arguments and defaults of each. `python -m tests.public_names` prints
them in the form of `public_names.json`, to which a release adds its new ones."""

import inspect
import json

import msm_jax as msm
from msm_jax import estimators

MODULES = (
    msm,
    msm.base_measures,
    msm.datasets,
    msm.functionals,
    msm.gibbs,
    msm.kernels,
    msm.mixture,
    msm.sticks,
    estimators,
)
PRIVATE_CONSTRUCTORS = (
    "Comparison",
    "Diagnostics",
    "Estimate",
    "Law",
    "JointPosterior",
    "Posterior",
    "Posteriors",
)


def arguments(function):
    """Each as its name, with any stars in front, and any ": keyword" and "=default" behind."""
    described = []
    for name, parameter in inspect.signature(function).parameters.items():
        stars = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
        text = stars + name + ": keyword" * (parameter.kind == parameter.KEYWORD_ONLY)
        if parameter.default is not parameter.empty:
            plain = isinstance(parameter.default, int | float | str | tuple | None)
            text += f"={parameter.default!r}" if plain else "=..."
        described.append(text)
    return ", ".join(described)


def members(kind):
    own = (base for base in kind.__mro__ if base.__module__.startswith("msm_jax"))
    names = {name for base in own for name in (*vars(base), *getattr(base, "__annotations__", ()))}
    # The estimators hide this option from scikit-learn.
    names -= {"transform", "get_params"} if hasattr(kind, "get_params") else set()
    return sorted(name for name in names if not name.startswith(("_", "tree_", "pytree_", "set_")))


def describe():
    """By dotted path, the arguments of a callable, or None for anything else."""
    found = {}
    for module in MODULES:
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            opaque = name in (*PRIVATE_CONSTRUCTORS, "ConvergenceWarning")
            found[path] = arguments(value) if callable(value) and not opaque else None
            for member in members(value) if inspect.isclass(value) else ():
                part = getattr(value, member, None)
                found[f"{path}.{member}"] = arguments(part) if inspect.isroutine(part) else None
    return found


if __name__ == "__main__":
    print(json.dumps(describe(), indent=0))
