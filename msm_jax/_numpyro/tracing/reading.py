"""Run a model once, and take from it the arrays that the moves need.

Each site is read where it is met, since that is the only way into the body of a `scan` or `cond`.
What was read travels out in place of the site's distribution, and NumPyro stacks it over the steps.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions import Delta, Distribution, Independent, biject_to, constraints

from msm_jax._model.coordinates import Free
from msm_jax._numpyro import private
from msm_jax._numpyro.distributions.sites import DensityRecord
from msm_jax._numpyro.tracing import structure
from msm_jax._numpyro.tracing.realisations import Realisations
from msm_jax._numpyro.tracing.spaces import SampleSpace
from msm_jax._numpyro.tracing.structure import Site, Trace
from msm_jax._numpyro.tracing.uses import Listener
from msm_jax._numpyro.tracing.wrappers import Mask, Source, peel, source_of
from msm_jax.gibbs._observations import ABSENT


class Latent(NamedTuple):
    """Where to put a latent site. Give one of the two, and the other is worked out."""

    position: Any = None
    """Unconstrained; or for a site drawn from a density, the draws before any transform."""
    value: Any = None


Chooser = Callable[[Site, Source | None], Latent]


class Entry(NamedTuple):
    """What was read at one site. Terms and realisations are flat."""

    terms: Array
    """Its part of the log joint, but for the likelihood of its draws from a density."""
    realised: Realisations | None = None
    position: Array | None = None
    value: Array | None = None
    log_det: Array | None = None
    """Of the passage from `position` to `value`, for a site that no density gave."""


class Kind(NamedTuple):
    """What is known of a site without its arrays."""

    name: str
    density: str | None
    support: str
    """Of an ordinary latent site: "real", "bounded" element by element, or else "joint"."""
    space: SampleSpace | None = None
    """The density's."""


class _Carrier(Distribution):
    arg_constraints: ClassVar[dict[str, Any]] = {}
    pytree_data_fields = ("entry", "step")
    pytree_aux_fields = ("kind",)

    def __init__(self, like: Distribution, kind: Kind, entry: Entry, step: Any) -> None:
        self.kind, self.entry, self.step = kind, entry, step
        super().__init__(like.batch_shape, like.event_shape)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> NoReturn:
        _refuse_outer_handler(self.kind.name)


def unsupported(cause: str, remedy: str = "use NUTS or SVI") -> NoReturn:
    raise ValueError(f"{cause}. MSMGibbs cannot sample that exactly; {remedy}.")


def _refuse_outer_handler(name: str) -> NoReturn:
    unsupported(
        f"A handler outside a scan or cond changes the site {name!r}, which is inside it",
        "move the handler into the body",
    )


def position_shape(site: Site, source: Source | None) -> tuple[int, ...]:
    """Return the shape of a site's position; inside a scan, at one step."""
    shape = site["fn"].shape(site["kwargs"]["sample_shape"])
    if source is not None:
        return source.draw_shape(shape)
    return biject_to(site["fn"].support).inverse_shape(shape)


def at_step(site: Site, stacked: Any) -> Any:
    """Return this step's part of an array that covers all the steps of a scan."""
    step = private.scan_step(site)
    return stacked if step is None else jnp.asarray(stacked)[step]


def run(
    model: Callable,
    key: Array,
    own: dict[str, Array] | None,
    choose: Chooser,
    nudges: dict[str, Array | None] | None = None,
) -> tuple[Trace, dict[str, Kind], dict[str, Entry]]:
    """Return the trace, and the kind and entry of each sample site that is not in `own`.

    `own` holds the values of the densities' latent sites. If it is None, they get any valid ones.
    Each density that `nudges` names gets a `Listener`.
    """
    names: dict[DensityRecord, str] = {}
    unknown: set[DensityRecord] = set()
    seen: dict[str, Any] = {}

    def visit(site: Site) -> Any:
        if site["type"] != "sample":
            return None
        name, in_scan, source = site["name"], private.scan_step(site) is not None, None
        if mark := structure.mark_of(site):
            if in_scan or seen.setdefault(name, mark) != mark:
                unsupported(
                    f"msm.density makes the site {name!r} twice, or inside a scan or cond",
                    "call it once for each name, before any scan or cond",
                )
            record, role = mark
            if role == "stop":
                names[record] = structure.density_name(site)
                if nudges is not None and names[record] in nudges:
                    record.listener = Listener(record, nudges[names[record]])
            if not site["is_observed"] and (own is None or name in own):
                unknown.add(record)
                return _any_value(site, role) if own is None else own[name]
        elif site["scale"] is None:
            source = source_of(site["fn"], {n: r for r, n in names.items() if r in unknown})
            density = source and source.density
            if not in_scan and seen.setdefault(name, density) != density:
                unsupported(
                    f"The site {name!r} is drawn from different laws in the branches of a cond"
                )
        if site["is_observed"]:
            return source and _read(site, source, choose)
        return None if site["fn"].support.is_discrete else _read(site, source, choose)

    visited = handlers.substitute(handlers.seed(model, key), substitute_fn=visit)
    trace = handlers.trace(visited).get_trace()
    kinds, entries = {}, {}
    for name, site in trace.items():
        if site["type"] != "sample":
            continue
        core, masks = peel(site["fn"])
        if isinstance(core, _Carrier):
            if core.entry.position is not None and core.kind.name != name:
                _refuse_outer_handler(core.kind.name)
            kinds[name], entries[name] = core.kind, _unpacked(core, masks, site["scale"])
        elif structure.mark_of(site) is None or site["is_observed"]:
            terms = _log_probs(site["fn"], site["value"])
            kinds[name] = Kind(name, None, "joint")
            entries[name] = Entry(_scaled(terms, site["scale"], site["fn"]).ravel())
    return trace, kinds, entries


def _any_value(site: Site, role: str) -> Array:
    zeros = jnp.zeros(site["fn"].shape())
    return zeros if role in Free._fields else biject_to(site["fn"].support)(zeros)


def _log_probs(fn: Distribution, value: Any) -> Array:
    """Return terms as finely split as they come, so that each can be traced to one latent value."""
    while type(fn) is Independent:
        fn = fn.base_dist
    return jnp.asarray(fn.log_prob(value), float)


def _scaled(terms: Array, scale: Any, fn: Distribution) -> Array:
    if scale is None:
        return terms
    split = 0
    while type(fn) is Independent:
        split, fn = split + fn.reinterpreted_batch_ndims, fn.base_dist
    return terms * jnp.asarray(scale)[(..., *[None] * split)]


def _read(site: Site, source: Source | None, choose: Chooser) -> Array | None:
    """Put the site's entry in place of its law, and return a latent site's value."""
    fn, support = site["fn"], "joint"
    if source is None:
        entry, support = _ordinary(site, choose(site, None)), _support_kind(fn.support)
    elif site["is_observed"]:
        realised, log_jacobians = source.realisations_of(site["value"], fn.shape())
        entry = Entry(log_jacobians, realised)  # type: ignore[arg-type]
    else:
        entry = _drawn(site, source, choose(site, source))
    value = site["value"] if entry.value is None else entry.value
    shape = jnp.broadcast_shapes(jnp.shape(value), fn.shape())
    batch = shape[: len(shape) - fn.event_dim]

    def by_batch(x: Array) -> Array:
        return x.reshape(*batch, math.prod(x.shape[len(batch) :]))

    terms = jnp.concatenate([jnp.zeros((*batch, 0)), *map(by_batch, entry.terms)], -1)
    realised, log_det = jax.tree.map(by_batch, (entry.realised, entry.log_det))
    kind = Kind(site["name"], source and source.density, support, source and source.space)
    entry = entry._replace(terms=terms, realised=realised, log_det=log_det)
    site["fn"] = _Carrier(fn, kind, entry, private.scan_step(site))
    return entry.value


def _ordinary(site: Site, latent: Latent) -> Entry:
    fn = site["fn"]
    if isinstance(peel(fn)[0], Delta):
        unsupported(f"The latent site {site['name']!r} is a Delta", "use numpyro.deterministic")
    transform = biject_to(fn.support)
    if latent.value is None:
        position, value = latent.position, transform(latent.position)
        terms = _log_probs(fn, value)
    else:
        position, value = transform.inv(latent.value), latent.value
        terms = jnp.where(jnp.all(fn.support(value)), _log_probs(fn, value), -jnp.inf)
    log_det = transform.log_abs_det_jacobian(position, value)
    # As under NUTS, `handlers.mask` hides the Jacobian too, and the `mask` method does not.
    if (keep := numpyro.get_mask()) is not None:
        split = fn.event_dim - transform.codomain.event_dim
        log_det = jnp.where(jnp.asarray(keep)[(..., *[None] * split)], log_det, 0)
    return Entry([terms], None, position, value, log_det)  # type: ignore[arg-type]


def _drawn(site: Site, source: Source, latent: Latent) -> Entry:
    position, shape = latent.position, site["fn"].shape()
    if position is None:
        given = source.realisations_of(latent.value, shape)[0]
        position = given.loc + given.scale * given.points()
    value, valid = source.value_of(position)
    realised = source.realisations_of(value, shape)[0]._replace(lower=position, upper=None)
    batch = value.shape[: value.ndim - source.event_dim]
    terms = [jnp.full(batch, jnp.where(valid, 0.0, -jnp.inf))] if source.transforms else []
    return Entry(terms, realised, position, value)  # type: ignore[arg-type]


def _support_kind(support: constraints.Constraint) -> str:
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return "joint" if support.event_dim else "real" if support is constraints.real else "bounded"


def _unpacked(carrier: _Carrier, masks: list[Any], scale: Any) -> Entry:
    """Apply what handlers outside a scan or cond added, and put the steps in order."""
    entry = carrier.entry
    for mask in masks:
        assert isinstance(mask, Mask)
        keep = jnp.asarray(mask.keep, bool)[..., None]
        terms, log_det = jax.tree.map(
            lambda x, keep=keep: jnp.where(keep, x, 0), (entry.terms, entry.log_det)
        )
        realised = entry.realised and entry.realised._replace(
            group=jnp.where(keep, entry.realised.group, ABSENT)
        )
        entry = entry._replace(terms=terms, realised=realised, log_det=log_det)
    if scale is not None:
        entry = entry._replace(terms=entry.terms * jnp.asarray(scale)[..., None])
    if carrier.step is not None and entry.position is not None:
        # A reversed scan reads its first value last.
        entry = jax.tree.map(lambda x: x[carrier.step], entry)
    flat = jax.tree.map(jnp.ravel, (entry.terms, entry.realised, entry.log_det))
    realised = None if carrier.kind.space is None else carrier.kind.space.realised(flat[1])
    return entry._replace(terms=flat[0], realised=realised, log_det=flat[2])
