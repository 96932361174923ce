"""Find the units in which a model uses a density: an affine map, and then any transforms."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import handlers
from numpyro.distributions import Distribution
from numpyro.distributions.transforms import AffineTransform, ComposeTransform, Transform

from msm_jax._numpyro.tracing import structure
from msm_jax._numpyro.tracing.structure import Component, Site
from msm_jax._numpyro.tracing.uses import Listener
from msm_jax._numpyro.tracing.wrappers import peel
from msm_jax.gibbs._observations import ABSENT


class Units(NamedTuple):
    """One draw's map loc + scale x value, for each group or variable; (G,) or (d,)."""

    loc: Array
    scale: Array
    loc_by_row: Array
    """Whether the rows differ in it, so that it is their average."""
    scale_by_row: Array
    outer: tuple[Array, Array]
    """The loc and scale that follow the first transform that is not affine. NaN if by row."""


class Usage(NamedTuple):
    """What is the same for all the draws."""

    sites: list[str]
    transforms: tuple[type, ...]
    """Those that are not affine, from the inside out."""
    uniform: bool
    """Whether all the sites share them."""
    in_factors: bool
    """Whether the model only asks for probabilities, which shows no transform."""


class _Rows(NamedTuple):
    site: str
    loc: Array
    scale: Array
    group: Any
    transforms: list[Transform]


def read(
    model: Callable[[], None], values: dict[str, Array], name: str
) -> tuple[Component, Units, Usage]:
    """Run the model at one draw. The units are those of the law that `density` returned."""

    def listen(site: Site) -> None:
        if (mark := structure.mark_of(site)) and mark[1] == "stop":
            mark[0].listener = Listener(mark[0])

    trace = structure.trace_at(handlers.substitute(model, substitute_fn=listen), values, (), {})
    record = (part := structure.components(trace)[name]).record
    rows = [
        _rows_of(site["name"], law, transforms)
        for site in trace.values()
        if site["type"] == "sample"
        for law, transforms in _laws_in(site["fn"], record.listener, [])
    ]
    sites = list(dict.fromkeys(x.site for x in rows))
    # A model may use the law in factors alone, or not at all.
    uses = (use.realised for use in record.listener.uses)
    rows = rows or [_Rows("", use.loc, use.scale, use.group, []) for use in uses]
    size = record.dim or record.num_groups or 1
    own = [jnp.broadcast_to(jnp.asarray(x, float), size) for x in record.centring]
    rows = rows or [_Rows("", own[0], own[1], jnp.arange(size), [])]
    kinds = [tuple(type(x) for x in each.transforms if not _is_affine(x)) for each in rows]
    rows = [x for x, kind in zip(rows, kinds, strict=True) if kind == kinds[0]]
    if record.dim:
        rows = [x._replace(group=jnp.arange(size)) for x in rows]
    loc, scale, loc_by_row, scale_by_row = _averaged(rows, size)
    units = Units(
        loc - scale * own[0] / own[1], scale / own[1], loc_by_row, scale_by_row, _outer(rows)
    )
    return (
        part,
        units,
        Usage(sites, kinds[0], len(set(kinds)) == 1, not sites and bool(record.listener.uses)),
    )


def _is_affine(transform: Transform) -> bool:
    return isinstance(transform, AffineTransform)


def _parts(transform: Transform) -> list[Transform]:
    if isinstance(transform, ComposeTransform):
        return [x for part in transform.parts for x in _parts(part)]
    return [transform]


def _laws_in(
    fn: Distribution, listener: Listener, outer: list[Transform]
) -> Iterator[tuple[Any, list[Transform]]]:
    """Yield the density's laws anywhere in `fn`, each with its transforms, innermost first."""
    core, layers = peel(fn)
    own = [x for layer in reversed(layers) if isinstance(layer, Transform) for x in _parts(layer)]
    if getattr(core, "_listener", None) is listener:
        yield core._flattened(), own + outer
        return
    for inner in jax.tree.leaves(core, lambda x: x is not core and isinstance(x, Distribution)):
        if isinstance(inner, Distribution):
            yield from _laws_in(inner, listener, own + outer)


def _rows_of(site: str, law: Any, transforms: list[Transform]) -> _Rows:
    loc, scale = law.loc, law.scale
    while transforms and _is_affine(first := transforms[0]):
        loc, scale, transforms = first.loc + first.scale * loc, first.scale * scale, transforms[1:]
    group = getattr(law, "_group", None)
    return _Rows(site, loc, scale, ABSENT if group is None else group, transforms)


def _averaged(rows: list[_Rows], size: int) -> tuple[Array, ...]:
    """Return each group's mean loc and scale, and for each whether some group's rows differ."""
    each = [jnp.broadcast_arrays(x.loc, x.scale, x.group) for x in rows]
    loc, scale, group = (
        jnp.concatenate([x.ravel() for x in part]) for part in zip(*each, strict=True)
    )
    known = jnp.isfinite(loc + scale)
    member = known & (group == jnp.arange(size)[:, None])
    member = jnp.where(member.any(1, keepdims=True), member, known)
    tables = [jnp.broadcast_to(x.astype(float), member.shape) for x in (loc, scale)]
    ranges = [
        x.max(1, where=member, initial=-jnp.inf) - x.min(1, where=member, initial=jnp.inf)
        for x in tables
    ]
    loc, scale = (x.mean(1, where=member) for x in tables)
    return loc, scale, *((x > 1e-4 * jnp.abs(scale)).any() for x in ranges)


def _outer(rows: list[_Rows]) -> tuple[Array, Array]:
    ends = []
    for each in rows:
        zero_and_one = [jnp.zeros(()), jnp.ones(())]
        for transform in filter(_is_affine, each.transforms):
            zero_and_one = [transform(x) for x in zero_and_one]
        ends.append(jnp.stack([x.ravel() for x in jnp.broadcast_arrays(*zero_and_one)]))
    both = jnp.concatenate(ends, 1)
    zero, one = jnp.where((both == both[:, :1]).all(), both[:, 0], jnp.nan)
    return zero, one - zero
