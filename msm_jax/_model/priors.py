"""The prior's hyperparameters, as a pytree."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpyro.distributions import Beta, Distribution

from msm_jax._model import families, kernels, presets, sticks, tabulated
from msm_jax._model.kernel_prior import BASES, KernelPrior
from msm_jax._model.kernels import Kernel
from msm_jax._model.mixture import Mixture
from msm_jax._numerics import checks, variates
from msm_jax._numerics.variates import Seed, stream
from msm_jax._workarounds import in_fixed_order

Hyperparameter = Any
"""A number or an array to fix it, or a scalar NumPyro distribution to learn it."""

Tree = TypeVar("Tree")

LEARNABLE = ("alpha", "delta", "beta", "concentration", "k", "lam", "decay", "spike")
NUMERIC = (*LEARNABLE, "mu0", "kappa0")
STATIC = ("depth", "kernel", "robust")
DEFAULT_DEPTH = 6


def _around(median: float, log_sd: float) -> Any:
    return dataclasses.field(default_factory=lambda: presets.around(median, log_sd))


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Prior:
    """A multiscale stick-breaking prior for a density on a standardised scale.

    At a node of scale s, with g = `concentration`:

        stop      S ~ Beta(g (1 - delta), g (alpha + delta (s + 1)))
        go right  R ~ Beta(beta, beta)
        location  G0 truncated to the node's quantile cell
        variance  decay^s W,  W ~ InvGamma(k, L),  L ~ Gamma(shape spike, mean lam)

    Give a number to fix a hyperparameter, or a NumPyro distribution to learn it. `Prior()` is
    the adaptive default and `Prior.paper()` the model of Stefanucci and Canale.

    Args:
        depth: The deepest scale. None suits it to the sample size in `fit`, and is 6 elsewhere.
        spike: Small values let a few kernels be far narrower than the rest. None sets L = lam.
        base: G0 is mu0 + sqrt(kappa0) Z, with Z "normal" or "student" (2 degrees of freedom).
            G0 defines the cells, so `mu0` and `kappa0` cannot be learned. Or it is any continuous
            NumPyro law with a cdf, in the data's own units. That sets `mu0` and `kappa0` to its
            median and robust variance. `lam` is then in units of that variance, but in `fit` of
            the data's, as always.
        kernel: "normal", "student" (4 degrees of freedom), or a `msm_jax.kernels.Kernel`.
        robust: Whether `fit` standardises by quantiles and treats rounded values as intervals.
            If False it uses the mean and sd, and takes values as exact.

    Raises:
        ValueError: If a setting is out of its range, or a hyperprior cannot be saved with a fit.

    Examples:
        >>> Prior(depth=3, alpha=2.0).sample(0).locations.shape
        (15,)
    """

    depth: int | None = None
    alpha: Hyperparameter = _around(2.5, 0.9)
    delta: Hyperparameter = 0.0
    beta: Hyperparameter = _around(0.4, 0.8)
    concentration: Hyperparameter = 0.25
    k: Hyperparameter = 1.5
    lam: Hyperparameter = _around(0.5, 1.2)
    decay: Hyperparameter = 0.7
    spike: Hyperparameter = 1.5
    mu0: Any = 0.0
    kappa0: Any = 0.5
    base: str | Distribution = "student"
    kernel: str | Kernel = "normal"
    robust: bool = True

    _table = None
    """Of a `base` that is a law."""

    def __post_init__(self) -> None:
        if self.depth is not None:
            object.__setattr__(self, "depth", checks.depth(self.depth))
        if isinstance(self.base, Distribution):
            vars(self).update(
                zip(("mu0", "kappa0", "_table"), tabulated.of(self.base), strict=True)
            )
        else:
            checks.one_of("base", self.base, BASES)
        kernels.check(self.kernel)
        if not isinstance(self.robust, bool | np.bool_):
            raise TypeError(f"robust must be True or False, but got {self.robust!r}.")
        object.__setattr__(self, "robust", bool(self.robust))
        for name in NUMERIC:
            if isinstance(value := getattr(self, name), list | tuple):
                object.__setattr__(self, name, np.asarray(value))
        for name in ("mu0", "kappa0"):
            if isinstance(getattr(self, name), Distribution):
                raise TypeError(f"{name} defines the cells and cannot be learned; give a number.")
        checks.require(self.mu0, np.isfinite, "mu0 must be finite")
        for name, hyperprior in hyperpriors(self).items():
            families.check(name, hyperprior)
        values = {name: getattr(at_placeholder_values(self), name) for name in NUMERIC}
        checks.sticks(values.pop("alpha"), values.pop("delta"))
        checks.require(values.pop("decay"), lambda x: (x > 0) & (x <= 1), "decay must be in (0, 1]")
        del values["mu0"]
        if self.spike is None:
            del values["spike"]
        checks.positive(**values)

    @classmethod
    def paper(cls, depth: int = DEFAULT_DEPTH, **overrides: Any) -> Self:
        """Return the prior with the paper's settings, all fixed. Keywords override them.

        >>> Prior.paper(depth=8, delta=0.25, alpha=1.25).k
        64.0
        """
        settings: dict[str, Any] = {
            "alpha": -0.35,
            "delta": 0.5,
            "beta": 1.0,
            "concentration": 1.0,
            "k": 64.0,
            "lam": 64.0,
            "decay": 0.5,
            "spike": None,
            "kappa0": 1.0,
            "base": "normal",
            "robust": False,
        }
        delta = overrides.get("delta", settings["delta"])
        if "alpha" not in overrides and not isinstance(delta, Distribution):
            message = "The paper's alpha of -0.35 needs delta > 0.35; pass alpha= for a smaller one"
            checks.require(delta, lambda x: (x > 0.35) | (x < 0), message)
        return cls(depth=depth, **(settings | overrides))

    @classmethod
    def joint(cls, **overrides: Any) -> Self:
        """Return the default for several variables. Keywords override its settings.

        A split halves only one axis, so kernels shrink slowly with depth, at a learned rate.

        >>> Prior.joint(depth=7).spike
        4.0
        """
        settings: dict[str, Any] = {
            "alpha": presets.around(0.6, 0.9),
            "beta": presets.sparser_sticks()["beta"],
            "concentration": 0.4,
            "k": 1.0,
            "lam": presets.around(0.4, 0.9),
            "decay": Beta(12.0, 1.0, validate_args=False),
            "spike": 4.0,
        }
        return cls(**(settings | overrides))

    def replace(self, **changes: Any) -> Self:
        """Make a copy with some settings changed.

        Examples:
            >>> Prior.paper().replace(depth=4).depth
            4
        """
        return dataclasses.replace(self, **changes)

    def sample(self, seed: int | Array) -> Mixture:
        """Draw one whole density, on the scale of G0. `vmap` it over keys for more.

        Examples:
            >>> Prior.paper(depth=3).sample(0).locations.shape
            (15,)
        """
        seed = variates.seed_from(checks.as_key(seed))
        fixed = with_values(self, sample_hyperparameters(stream(seed, "hyperparameters"), self))
        stop, right = sticks.sample(variates.key_from(stream(seed, "sticks")), stick_shapes(fixed))
        drawn = kernel_prior(fixed).sample(stream(seed, "kernels"))
        return Mixture(sticks.log_weights(stop, right), *drawn)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Prior):
            return NotImplemented
        if checks.is_traced((self, other)):
            return self is other
        names = (*NUMERIC, "base")
        same = all(families.same(getattr(self, name), getattr(other, name)) for name in names)
        return same and all(getattr(self, name) == getattr(other, name) for name in STATIC)

    def __hash__(self) -> int:
        return hash(tuple(getattr(self, name) for name in STATIC))

    def __repr__(self) -> str:
        names = (field.name for field in dataclasses.fields(self))
        settings = (f"{name}={families.describe(getattr(self, name))}" for name in names)
        return f"Prior({', '.join(settings)})"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        named = isinstance(self.base, str)
        names = (*NUMERIC, "_table", *("base",) * (not named))
        children = [(jax.tree_util.GetAttrKey(x), in_fixed_order(getattr(self, x))) for x in names]
        return children, (*(getattr(self, name) for name in STATIC), *(self.base,) * named)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], children: Any) -> Self:
        # JAX passes placeholders such as axis numbers through here, so nothing is checked.
        prior = object.__new__(cls)
        vars(prior).update(zip((*NUMERIC, "_table", "base"), children, strict=False))
        vars(prior).update(zip((*STATIC, "base"), static, strict=False))
        return prior


def hyperpriors(prior: Prior) -> dict[str, Distribution]:
    """Return the laws of the hyperparameters that are learned."""
    values = {name: getattr(prior, name) for name in LEARNABLE}
    return {name: value for name, value in values.items() if isinstance(value, Distribution)}


def sample_hyperparameters(seed: Seed, prior: Prior) -> dict[str, Float[Array, ""]]:
    laws = hyperpriors(prior)
    return {name: law.sample(variates.key_from(stream(seed, name))) for name, law in laws.items()}


def with_values(prior: Prior, values: dict[str, Any]) -> Prior:
    """Return `Prior.replace` without the checks."""
    changed = object.__new__(Prior)
    vars(changed).update(vars(prior) | values)
    return changed


def at_placeholder_values(prior: Prior) -> Prior:
    """Return the prior with each learned hyperparameter at the low end of its range.

    That is the hardest case for alpha > -delta, and serves wherever the values do not matter.
    """
    return with_values(
        prior, {name: 0.0 if name == "delta" else 1e-9 for name in hyperpriors(prior)}
    )


def batch_shape(prior: Prior) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*(families.shape(getattr(prior, name)) for name in NUMERIC))
    except ValueError as error:
        raise ValueError(f"The prior's arrays must have one common shape: {prior}") from error


def single(prior: Prior | None) -> Prior:
    """Check a `prior` argument that takes one prior."""
    if prior is None:
        return Prior()
    if not isinstance(prior, Prior):
        raise TypeError(f"prior must be an msm.Prior, such as msm.Prior.paper(), not {prior!r}.")
    if batch_shape(prior):
        raise ValueError(
            f"prior is a batch of shape {batch_shape(prior)}. Pass one, or use msm.fit_many."
        )
    return prior


def several(prior: Any) -> list[Prior]:
    """Check a `prior` argument that takes one, a list, or one that holds 1-D arrays."""
    if isinstance(prior, list | tuple):
        priors = [single(each) for each in prior]
        if len({jax.tree.structure(each) for each in priors}) != 1:
            raise ValueError(
                "prior must be a non-empty list of priors that differ only in their numbers: the "
                "same depth, kernel and kind of base, and the same families for what is learned."
            )
        return priors
    if not isinstance(prior, Prior) or not (shape := batch_shape(prior)):
        return [single(prior)]
    if len(shape) != 1 or not shape[0]:
        raise ValueError(f"prior holds arrays of shape {shape}; flatten them with .ravel().")
    columns = {name: families.unstack(getattr(prior, name), shape[0]) for name in NUMERIC}
    rows = zip(*columns.values(), strict=True)
    each = [with_values(prior, dict(zip(NUMERIC, row, strict=True))) for row in rows]
    if not families.shape(prior.base):
        return each
    laws = families.unstack(prior.base, shape[0])
    return [own.replace(base=law) for own, law in zip(each, laws, strict=True)]


def to_json(prior: Prior) -> dict[str, Any]:
    if not isinstance(prior.kernel, str):
        raise TypeError(
            f"A fit with the kernel {type(prior.kernel).__name__} cannot be saved, since a file "
            "holds no code. Use pickle, and keep the kernel's class importable."
        )
    numbers = {name: families.encode(getattr(prior, name)) for name in NUMERIC}
    settings = {"depth": prior.depth, "base": families.encode(prior.base), "robust": prior.robust}
    # A checkpoint knows its prior by a checksum of this, so the usual kernel goes unsaid.
    return numbers | settings | ({} if prior.kernel == "normal" else {"kernel": prior.kernel})


def from_json(settings: dict[str, Any]) -> Prior:
    return Prior(**{name: families.decode(value) for name, value in settings.items()})


def cast(tree: Tree, dtype: Any) -> Tree:
    """Return a prior, or values of its hyperparameters, as arrays of one precision."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)


def depth_of(prior: Prior) -> int:
    return DEFAULT_DEPTH if prior.depth is None else prior.depth


def stick_shapes(fixed: Prior) -> sticks.StickShapes:
    return sticks.shapes(
        fixed.alpha, fixed.delta, fixed.beta, depth_of(fixed), concentration=fixed.concentration
    )


def kernel_prior(fixed: Prior) -> KernelPrior:
    values = (
        fixed.mu0,
        fixed.kappa0,
        fixed.k,
        fixed.lam * _lam_unit(fixed),
        fixed.decay,
        fixed.spike,
    )
    return KernelPrior.of(depth_of(fixed), fixed._table or fixed.base, *values)


def _lam_unit(prior: Prior) -> Any:
    return 1 if isinstance(prior.base, str) else prior.kappa0


def on_the_scale(prior: Prior, standardise: Callable[[np.ndarray], np.ndarray]) -> Prior:
    """Return the prior for standardised values, with a base that is a law carried over to them."""
    if prior._table is None:
        return prior
    found = tabulated.mapped(prior.mu0, prior.kappa0, prior._table, standardise)
    # Without the law itself, all such priors share a compiled program.
    changes = dict(zip(("mu0", "kappa0", "_table"), found, strict=True))
    return with_values(prior, changes | {"base": "tabulated"})


def without_kernel(prior: Prior) -> Prior:
    """Return the prior for a compiled sweep, which gets its kernels with its parts."""
    return with_values(prior, {"kernel": "normal"})


def require_plain(prior: Prior, use: str, *, any_base: bool = False) -> None:
    """Refuse the kernels and the base measures that a use of the prior does not cover."""
    if prior.kernel != "normal":
        raise ValueError(
            f"{use} needs normal kernels. Other kernels are for a plain or grouped fit."
        )
    if prior._table is not None and not any_base:
        raise ValueError(
            f"{use} needs base='normal' or 'student'. A law is the base of one column."
        )


def centre_and_spread(prior: Prior) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Return roughly where a prior expects its values, and their sd."""
    learned = isinstance(prior.lam, Distribution) or isinstance(prior.k, Distribution)
    within = prior.kappa0 if learned else prior.lam * _lam_unit(prior) / prior.k / 2
    return prior.mu0, (prior.kappa0 + within) ** 0.5
