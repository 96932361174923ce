"""See through the distributions that NumPyro wraps around a density's law."""

import math
import operator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import (
    Distribution,
    ExpandedDistribution,
    Independent,
    MaskedDistribution,
    TransformedDistribution,
)
from numpyro.distributions.transforms import AbsTransform, ComposeTransform, Transform

from msm_jax._numpyro import private
from msm_jax._numpyro.distributions.joint_mixture import JointMixture, require_rows
from msm_jax._numpyro.distributions.mixture import MultiscaleMixture
from msm_jax._numpyro.distributions.recorded import Bracketed, Recorded, require_ends
from msm_jax._numpyro.distributions.sites import DensityRecord
from msm_jax._numpyro.tracing import spaces
from msm_jax._numpyro.tracing.realisations import Realisations
from msm_jax.gibbs._observations import ABSENT


class Mask(NamedTuple):
    keep: Any
    event_dim: int


def peel(fn: Distribution) -> tuple[Distribution, list[Mask | Transform]]:
    """Return the innermost law, and the masks and transforms around it from the outside in."""
    layers: list[Mask | Transform] = []
    while True:
        if type(fn) is MaskedDistribution:
            layers.append(Mask(private.mask_of(fn), fn.event_dim))
        elif type(fn).log_prob is TransformedDistribution.log_prob:
            layers += reversed(fn.transforms)
        elif type(fn) not in (ExpandedDistribution, Independent):
            return fn, layers
        fn = fn.base_dist


def _is_bijective(layer: Any) -> bool:
    if isinstance(layer, ComposeTransform):
        return all(map(_is_bijective, layer.parts))
    inner = getattr(layer, "base_transform", None)
    return not isinstance(layer, AbsTransform) and (inner is None or _is_bijective(inner))


class Source(NamedTuple):
    """A site's value is drawn from the density's `law`, and then recorded or transformed."""

    density: str
    space: spaces.SampleSpace
    law: MultiscaleMixture | JointMixture
    recorded: Recorded | None
    layers: list[Mask | Transform]
    event_dim: int
    """The site's."""

    @property
    def transforms(self) -> list[Transform]:
        return [layer for layer in self.layers if isinstance(layer, Transform)]

    def draw_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """Return the shape of the draws behind a value of this shape."""
        for transform in self.transforms:
            shape = transform.inverse_shape(shape)
        return shape[:-1] if isinstance(self.recorded, Bracketed) else shape

    def value_of(self, draw: Array) -> tuple[Array, Array]:
        """Return the site's value, and whether every transform is defined there."""
        value, valid = draw, jnp.array(True)
        if self.recorded is not None:
            value = self.recorded.record(draw)
        for transform in reversed(self.transforms):
            valid &= jnp.all(transform.domain(value))
            value = transform(value)
        return value, valid

    def realisations_of(
        self, value: Any, shape: tuple[int, ...]
    ) -> tuple[Realisations, list[Array]]:
        """Return the draws behind a value, and the log Jacobians of the transforms.

        `shape` is that of the site's law. All the arrays begin with the site's batch axes.
        """
        if isinstance(self.recorded, Bracketed):
            require_ends(value)
        if self.space.event:
            require_rows(value, shape[-1])
        shape = jnp.broadcast_shapes(jnp.shape(value), shape)
        value = jnp.broadcast_to(jnp.asarray(value, float), shape)
        keep, log_jacobians = jnp.ones(shape, bool), []
        for layer in self.layers:
            if isinstance(layer, Mask):
                keep &= jnp.asarray(layer.keep, bool)[(..., *[None] * layer.event_dim)]
                continue
            value = jnp.where(keep, value, layer.codomain.feasible_like(value))
            keep = keep[(..., *[0] * layer.codomain.event_dim)]
            inner = layer.inv(value)
            log_jacobians.append(jnp.where(keep, -layer.log_abs_det_jacobian(inner, value), 0))
            keep = jnp.broadcast_to(keep[(..., *[None] * layer.domain.event_dim)], inner.shape)
            value = inner
        lower, upper = (value, None) if self.recorded is None else self.recorded.ends(value)
        keep = keep[..., 0] if isinstance(self.recorded, Bracketed) else keep
        loc, scale = (
            jnp.broadcast_to(x, keep.shape).astype(float) for x in (self.law.loc, self.law.scale)
        )
        group = jnp.where(keep, self._groups(), ABSENT).astype(jnp.int32)
        return Realisations(lower, upper, loc, scale, group), log_jacobians

    def _groups(self) -> Array:
        if not self.space.grouped:
            return jnp.zeros((), jnp.int32)
        if self.law._group is not None:
            return self.law._group
        # A law rebuilt from a grouped one has its groups on the last batch axis.
        rows = self.law.log_weights.shape[:-1]
        return jnp.arange(math.prod(rows)).reshape(rows)


def is_law_of(law: MultiscaleMixture | JointMixture, record: DensityRecord) -> bool:
    # Identity, not equality: any other arrays may be a function of the density.
    return record.mixture is not None and all(map(operator.is_, law._arrays(), record.mixture))


def source_of(fn: Distribution, records: dict[str, DensityRecord]) -> Source | None:
    """Find the density that `fn` draws from, if the sweep can follow the way that it does."""
    core, layers = peel(fn)
    recorded = core if isinstance(core, Recorded) else None
    law = core.law if isinstance(core, Recorded) else core
    if type(law) not in (MultiscaleMixture, JointMixture):
        return None
    if recorded is not None and any(isinstance(layer, Transform) for layer in layers):
        return None
    for name, record in records.items():
        if is_law_of(law, record):
            if not all(map(_is_bijective, layers)):
                raise ValueError(
                    f"The density {name!r} goes through AbsTransform, which is no bijection. Use "
                    "FoldedDistribution."
                )
            return Source(name, spaces.of(record), law, recorded, layers, fn.event_dim)
    return None
