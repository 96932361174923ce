"""Find the densities in a model's trace."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from jax import Array
from numpyro import handlers

from msm_jax._model import priors
from msm_jax._model.priors import Prior
from msm_jax._numpyro.distributions.sites import MARK, DensityRecord

Site = dict[str, Any]
Trace = dict[str, Site]


@dataclass
class Component:
    """One call of `density`, as it stands in one trace."""

    record: DensityRecord
    sites: dict[str, Site]
    """Its own sites, by role."""

    @property
    def name(self) -> str:
        return density_name(self.sites["stop"])

    @property
    def latent(self) -> dict[str, str]:
        """The unobserved sites that define the density, by role.

        Under `do`, a site stays in the trace while the density is given another value.
        """
        return {
            role: site["name"]
            for role, site in self.sites.items()
            if not site["is_observed"] and site["value"] is self.record.values[role]
        }

    @property
    def prior(self) -> Prior:
        """Its prior, with any hyperparameter that a handler sets held at that value."""
        held = set(priors.hyperpriors(self.record.prior)) - set(self.latent)
        return priors.with_values(
            self.record.prior, {role: self.record.values[role] for role in held}
        )

    @property
    def defining(self) -> set[str]:
        """The roles of the sites that are no hyperparameters of its prior."""
        return set(self.record.values) - set(priors.hyperpriors(self.record.prior))


def mark_of(site: Site) -> tuple[DensityRecord, str] | None:
    """Return the record and the role of one of a density's own sites."""
    return (site.get("infer") or {}).get(MARK)


def density_name(stop_site: Site) -> str:
    return stop_site["name"].removesuffix("_stop")


def trace_at(model: Callable, values: dict[str, Array], args: tuple, kwargs: dict) -> Trace:
    """Run the model at these latent values. The seed only serves sites that lack one."""
    return handlers.trace(handlers.substitute(handlers.seed(model, 0), values)).get_trace(
        *args, **kwargs
    )


def components(trace: Trace) -> dict[str, Component]:
    found: dict[DensityRecord, Component] = {}
    for site in trace.values():
        if mark := mark_of(site):
            record, role = mark
            found.setdefault(record, Component(record, {})).sites[role] = site
    return {c.name: c for c in found.values() if "stop" in c.sites}
