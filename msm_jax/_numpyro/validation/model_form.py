"""Learn a model's layout, and refuse one whose form the sweep cannot sample exactly.

Nothing here looks at a number, so the answer is the same under any transformation.
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters.partial_eval import dce_jaxpr
from numpyro.distributions import MaskedDistribution
from numpyro.infer.gibbs import latent_sample_sites, subsample_plate_sizes

from msm_jax._numpyro.tracing import reading, spaces, structure
from msm_jax._numpyro.tracing.model import Density, Evaluation, ModelLayout, Values, evaluate
from msm_jax._numpyro.tracing.reading import Latent, unsupported
from msm_jax._numpyro.tracing.structure import Site, Trace
from msm_jax._numpyro.tracing.wrappers import Source


def _at_zero(site: Site, source: Source | None) -> Latent:
    return Latent(jnp.zeros(reading.position_shape(site, source)))


def placeholders(function: Callable[[], None], key: Array) -> Values:
    """Return valid values for the densities' latent sites."""
    trace, *_ = reading.run(function, key, None, _at_zero)
    parts = structure.components(trace).values()
    return {name: trace[name]["value"] for part in parts for name in part.latent.values()}


def layout_of(function: Callable[[], None]) -> tuple[ModelLayout, Trace]:
    """Return the layout, and the model's trace, whose arrays are only good for their shapes."""
    found = []

    def look() -> None:
        key = jax.random.key(0)
        trace, kinds, entries = reading.run(function, key, placeholders(function, key), _at_zero)
        densities = {}
        for name, part in structure.components(trace).items():
            parts, end = {}, 0
            for site, entry in entries.items():
                if entry.realised is not None and kinds[site].density == name:
                    parts[site] = slice(end, end := end + len(entry.realised.group))
            if part.latent:
                densities[name] = Density(
                    part.latent, part.record.num_groups or 1, spaces.of(part.record), parts
                )
        shapes = {name: e.position.shape for name, e in entries.items() if e.position is not None}
        derived = any(site["type"] == "deterministic" for site in trace.values())
        size = sum(
            e.terms.size + (e.realised.lower.size if e.realised else 0) for e in entries.values()
        )
        found.append((ModelLayout(densities, kinds, shapes, size, derived), trace))

    jax.eval_shape(look)
    return found[0]


def checked_layout(function: Callable[[], None]) -> tuple[ModelLayout, Any]:
    """Return the layout, and the jaxpr that reads the model, whose constants are its data."""
    layout, trace = layout_of(function)
    _check_sites(layout, trace)
    own = {
        name: jax.ShapeDtypeStruct(trace[name]["value"].shape, jnp.result_type(float))
        for density in layout.densities.values()
        for name in density.own.values()
    }
    position = {
        name: jax.ShapeDtypeStruct(shape, jnp.result_type(float))
        for name, shape in layout.shapes.items()
    }

    def read(inputs: dict[str, Any], listening: Sequence[str] = ()) -> Evaluation:
        arguments = inputs["key"], inputs["own"], inputs["position"]
        return evaluate(function, layout, *arguments, {}, {}, dict.fromkeys(listening))

    def outputs(inputs: dict[str, Any]) -> dict[str, Any]:
        at = read(inputs)
        return {"site": at.entries, "prior": at.priors}

    inputs = {"own": own, "position": position, "key": jax.eval_shape(jax.random.key, 0)}
    program, needs = _data_flow(outputs, inputs)
    layout = _with_dependences(layout, needs)
    if not layout.indirect:
        return layout, program
    uses = jax.eval_shape(partial(read, listening=layout.indirect), inputs).indirect.uses
    heard = {name: sum(len(use.log_chances) for use in uses[name]) for name in layout.indirect}
    counted = {name: layout.densities[name]._replace(heard=size) for name, size in heard.items()}
    return dataclasses.replace(layout, densities=layout.densities | counted), program


def _with_dependences(layout: ModelLayout, needs: Callable) -> ModelLayout:
    """Return the layout with its tied and indirect densities. Refuse what no move covers."""

    def densities_behind(kind: str, names: Any) -> list[str]:
        used = needs(kind, names)["own"]
        return [n for n, x in layout.densities.items() if any(map(used.get, x.own.values()))]

    for kind, names in (("prior", layout.densities), ("site", layout.kinds)):
        for name in names if needs(kind, names)["key"] else ():
            if needs(kind, [name])["key"]:
                unsupported(
                    f"The {'site' if kind == 'site' else 'prior of'} {name!r} depends on random "
                    "numbers that belong to no visible site, from a sample statement under block "
                    "or from prng_key",
                    "expose that site, or give it a value",
                )
    indirect, tied, densities = densities_behind("site", layout.kinds), set(), {}
    for name, density in layout.densities.items():
        for other in densities_behind("prior", [name]):
            unsupported(f"The prior of the density {name!r} depends on the density {other!r}")
        if any(needs("prior", [name])["position"].values()):
            tied.add(name)
        if name not in indirect:
            continue
        if name in tied or density.space.event:
            unsupported(
                f"The model centres the density {name!r}, or does more than draw from it, and "
                + ("its prior depends on a site" if name in tied else "it has dim=")
            )
        drawn = [site for site in density.parts if site in layout.shapes]
        informed = (
            site
            for site in (layout.kinds if drawn else ())
            if site not in layout.shapes
            and any(map(needs("site", [site])["position"].get, drawn))
            and layout.kinds[site].density != name
            and name not in densities_behind("site", [site])
        )
        densities[name] = density._replace(informed=tuple(informed))
    densities = layout.densities | densities
    return dataclasses.replace(
        layout, densities=densities, tied=frozenset(tied), indirect=tuple(indirect)
    )


def _check_sites(layout: ModelLayout, trace: Trace) -> None:
    found = structure.components(trace)
    if not found:
        raise ValueError(
            "The model never calls msm.density, or a handler such as block or reparam hides or "
            "replaces its sites. Remove that handler, or use NUTS."
        )
    known = set(layout.shapes).union(*(part.latent.values() for part in found.values()))
    if discrete := [name for name in latent_sample_sites(trace) if name not in known]:
        raise ValueError(
            f"NUTS cannot move the discrete sites {discrete}. Give them a DiscreteGibbs block "
            "in numpyro.infer.Gibbs, beside MSMGibbs."
        )
    for plate in subsample_plate_sizes(trace):
        unsupported(
            f"The plate {plate!r} subsamples its data", "drop subsample_size, or use NUTS or SVI"
        )
    for name, density in layout.densities.items():
        if found[name].defining - set(density.own):
            unsupported(
                f"A handler has held fixed, hidden or replaced some sites of the density {name!r}"
            )
        for site in (trace[site] for site in density.own.values()):
            if site["scale"] is not None or isinstance(site["fn"], MaskedDistribution):
                remedy = "call msm.density outside the handler, or use NUTS or SVI"
                unsupported(f"The prior of the density {name!r} is scaled or masked", remedy)
        for site_name in density.parts:
            if trace[site_name]["scale"] is not None:
                cause = f"A handler outside a scan or cond scales the site {site_name!r} inside it"
                unsupported(cause, "move the handler into the body")


def _data_flow(function: Callable, inputs: Any) -> tuple[Any, Callable]:
    """Return a function's program, and a way to ask which inputs some outputs depend on."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(inputs)
    # Printing a density is harmless, but would count as using it.
    equations = [equation for equation in program.jaxpr.eqns if equation.outvars]
    jaxpr = program.jaxpr.replace(eqns=equations)
    keys = [(path[0].key, path[1].key) for path, _ in jax.tree.leaves_with_path(shapes)]

    def needs(kind: str, names: Any) -> Any:
        _, used = dce_jaxpr(jaxpr, [key[0] == kind and key[1] in names for key in keys])
        return jax.tree.unflatten(jax.tree.structure(inputs), used)

    return program, needs
