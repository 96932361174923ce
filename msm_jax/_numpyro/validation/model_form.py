"""Learn a model's layout, and refuse one whose form the sweep cannot sample exactly.

Nothing here looks at a number, so the answer is the same under any transformation.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters.partial_eval import dce_jaxpr
from numpyro.distributions import Distribution, MaskedDistribution, Unit
from numpyro.infer.gibbs import latent_sample_sites, subsample_plate_sizes

from msm_jax._numpyro.distributions.joint_mixture import JointMixture
from msm_jax._numpyro.distributions.mixture import MultiscaleMixture
from msm_jax._numpyro.distributions.recorded import Recorded
from msm_jax._numpyro.tracing import reading, spaces, structure
from msm_jax._numpyro.tracing.model import Density, ModelLayout, Values, evaluate
from msm_jax._numpyro.tracing.reading import Latent, unsupported
from msm_jax._numpyro.tracing.structure import Site, Trace
from msm_jax._numpyro.tracing.wrappers import Source, peel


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

    def outputs(inputs: dict[str, Any]) -> dict[str, Any]:
        owned = {name: inputs["own"][name] for name in own}
        result = evaluate(function, layout, inputs["key"], owned, inputs["position"], {}, {})
        return {"site": result.entries, "prior": result.priors}

    inputs = {"own": own, "position": position, "key": jax.eval_shape(jax.random.key, 0)}
    program, needs = _data_flow(outputs, inputs)
    owner = {site: name for name, d in layout.densities.items() for site in d.own.values()}

    def foreign(kind: str, names: Any) -> str | None:
        """Return the density that these outputs depend on, or "" for the random key."""
        used = needs(kind, names)
        densities = [owner[name] for name, flag in used["own"].items() if flag]
        return densities[0] if densities else "" if used["key"] else None

    for kind, names in (("prior", layout.densities), ("site", layout.kinds)):
        for name in names if foreign(kind, names) is not None else ():
            if (density := foreign(kind, [name])) is not None:
                _refuse_dependence(kind, name, density, trace)
    tied = (name for name in layout.densities if any(needs("prior", [name])["position"].values()))
    return dataclasses.replace(layout, tied=frozenset(tied)), program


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
                unsupported(f"The site {site_name!r}, drawn from the density {name!r}, is scaled")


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


def _refuse_dependence(kind: str, name: str, density: str, trace: Trace) -> None:
    what = f"The prior of the density {name!r}" if kind == "prior" else f"The site {name!r}"
    if not density:
        unsupported(
            f"{what} depends on random numbers that belong to no visible site, from a sample "
            "statement under block or from prng_key",
            "expose that site, or give it a value",
        )
    how = "through a summary of it, such as its mean or cdf"
    remedy = "use NUTS or SVI"
    if kind == "site":
        how, remedy = _misuse(trace[name]["fn"]) or (how, remedy)
    unsupported(f"{what} uses the density {density!r} {how}", remedy)


def _misuse(fn: Distribution) -> tuple[str, str] | None:
    core, layers = peel(fn)
    censored = "for censored values draw from law.intervals(), and otherwise use NUTS or SVI"
    if isinstance(core, Unit):
        return "in a factor", censored
    if "Censored" in type(core).__name__:
        return f"inside {type(core).__name__}", censored
    if isinstance(core, Recorded) and layers:
        remedy = "transform the ends and pass them to intervals(), or use NUTS or SVI"
        return "through a transform of rounded or censored values", remedy
    if isinstance(core, MultiscaleMixture | JointMixture | Recorded):
        return (
            "through a law whose arrays were changed or copied",
            "build the law with affine and select alone, let the body of a scan or cond close "
            "over it, or use NUTS or SVI",
        )
    if any(map(_is_mixture, jax.tree.leaves(core, _is_mixture))):
        return f"inside {type(core).__name__}", "use NUTS or SVI"
    return None


def _is_mixture(node: Any) -> bool:
    return isinstance(node, MultiscaleMixture | JointMixture)
