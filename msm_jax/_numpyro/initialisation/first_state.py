"""The first state of a chain, and the checks that come before it."""

import hashlib
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import biject_to
from numpyro.infer import init_to_value

from msm_jax._model import priors
from msm_jax._multivariate.model import joint_prior
from msm_jax._numerics import checks, variates
from msm_jax._numerics.programs import unoptimised_jit
from msm_jax._numerics.pytrees import either
from msm_jax._numerics.variates import stream
from msm_jax._numpyro.initialisation import newton
from msm_jax._numpyro.initialisation.first_tuning import first_tuning
from msm_jax._numpyro.moves.indirect import step as indirect
from msm_jax._numpyro.moves.nuts import Nuts
from msm_jax._numpyro.moves.tuning import Tuning
from msm_jax._numpyro.tracing import reading
from msm_jax._numpyro.tracing.model import Evaluation, Model, ModelLayout, Values
from msm_jax._numpyro.tracing.reading import Latent
from msm_jax._numpyro.tracing.structure import Site
from msm_jax._numpyro.tracing.wrappers import Source
from msm_jax._numpyro.validation import model_form, model_values
from msm_jax.gibbs import _sweep

_MOST_UNOPTIMISED = 5000
"""Values. With more, a start that was not optimised loses more time than it saves."""


class Start(NamedTuple):
    own: Values
    """Random values for the densities' sites."""
    at: Evaluation
    """An indirect density's realisations hold all its `observations`, for the warnings."""
    tuning: Tuning | None
    hmc_state: Any
    pulls: dict[str, Array]
    """What `model_values.pull` gives for each density."""


class Given(NamedTuple):
    """The start that the user asks for."""

    values: Values
    in_block: bool
    """NumPyro's `Gibbs` hands its blocks constrained values, and `MCMC` unconstrained ones."""
    strategy: Callable | None

    def names(self, layout: ModelLayout) -> set[str]:
        # `init_to_value` gives only the sites that it names, and any other strategy all.
        chosen = set() if self.strategy is None else set(layout.shapes)
        if getattr(self.strategy, "func", None) is init_to_value:
            chosen &= set(self.strategy.keywords["values"])  # type: ignore[union-attr]
        return chosen | (set(self.values) & set(layout.shapes))

    def value_at(self, site: Site) -> Array:
        if site["name"] not in self.values:
            assert self.strategy is not None
            strategy = self.strategy if hasattr(self.strategy, "func") else self.strategy()
            kwargs = site["kwargs"] | {"rng_key": numpyro.prng_key()}
            blank = site | {"value": None, "kwargs": kwargs}
            value = jnp.asarray(strategy(blank), float)
            shape = site["fn"].shape(site["kwargs"]["sample_shape"])
            value = reading.at_step(site, value) if value.ndim > len(shape) else value
            return jnp.broadcast_to(value, shape)
        value = jnp.asarray(reading.at_step(site, self.values[site["name"]]), float)
        return value if self.in_block else biject_to(site["fn"].support)(value)


def fingerprint(jaxpr: Any) -> str:
    """Return a name for a traced model and the data that it closes over."""
    digest = hashlib.sha256(str(jaxpr).encode())
    for x in jaxpr.consts:
        is_key = jax.dtypes.issubdtype(jax.typeof(x).dtype, jax.dtypes.prng_key)
        with jax.core.eval_context():
            digest.update(np.asarray(jax.random.key_data(x) if is_key else x).tobytes())
    return digest.hexdigest()


def check_data(function: Callable[[], None], layout: ModelLayout) -> None:
    """Refuse a model's missing values, without making a start."""

    def at_zero() -> Evaluation:
        model = Model.of(function, layout, model_form.placeholders(function, jax.random.key(0)))
        return model.read({name: jnp.zeros(shape) for name, shape in layout.shapes.items()})

    with jax.core.eval_context():
        model_values.check_data(layout, jax.device_get(unoptimised_jit(at_zero)()))


class StartProgram:
    """The compiled start of the model `bind(*arguments)`."""

    def __init__(self, bind: Callable[..., Callable], layout: ModelLayout, nuts: Nuts) -> None:
        self.bind, self.layout, self.nuts = bind, layout, nuts
        self._optimised, self._quick = jax.jit(self._start), unoptimised_jit(self._start)

    def __call__(self, *inputs: Any) -> Start:
        # Only the outermost `jit` takes compiler options, and there any new array is a tracer.
        inside = checks.is_traced(jnp.zeros(()) + 1)
        large = self.layout.size > _MOST_UNOPTIMISED
        return (self._optimised if inside or large else self._quick)(*inputs)

    def _start(
        self, arguments: tuple, key: Array, position: Values, frozen: dict[str, Array]
    ) -> Start:
        layout, function = self.layout, self.bind(*arguments)
        guess_key, newton_key, sweep_key, nuts_key = jax.random.split(key, 4)
        blank = model_form.placeholders(function, guess_key)
        model = Model.of(function, layout, blank)
        tuning, hmc_state, pulls = None, None, {}
        if position:
            guessed = newton.guess(function, guess_key, blank)
            position = {n: jnp.where(frozen[n], position[n], x) for n, x in guessed.items()}
            position, curvature = newton.fit_stand_ins(
                variates.seed_from(newton_key), model, position, frozen
            )
            # Traced data cannot be refused, so let bad ones show in every draw.
            sound = jnp.isfinite(newton.potential_at(model, position))
            poisoned = jax.tree.map(lambda x: jnp.where(sound, x, jnp.nan), position)
            tuning, directions = first_tuning(model, position, curvature)
            hmc_state = self.nuts.first_state(nuts_key, poisoned)
            for name in layout.interwoven:
                own = directions.get(name, {})
                pulls[name] = model_values.pull(model, model.read(position), name, tuning, own)
        at, own = model.read(position), {}
        for number, (name, density) in enumerate(layout.densities.items()):
            prior, parts = at.priors[name], at.realisations[name].parts(density.num_groups)
            state = _sweep.start(
                stream(variates.seed_from(sweep_key), "density", number), parts, prior
            )
            own |= density.site_values(state, prior)
        seen = {name: indirect.observations(model, name, position) for name in layout.indirect}
        at = at._replace(realisations=at.realisations | seen, indirect=None)
        return Start(own, at, tuning, hmc_state, pulls)


class Starter:
    """The starts of all the chains of one model and data set."""

    def __init__(self, program: StartProgram, arguments: tuple = ()) -> None:
        self.function, self.layout = program.bind(*arguments), program.layout
        self._start = partial(program, arguments)
        self._tuning: Tuning | None = None

    def inspect(self, given: Given) -> None:
        """Refuse or warn by a start of its own, so that the chains' keys play no part.

        That start also decides for all the chains which densities have no ridge to move along. In a
        block of `Gibbs` it cannot, since each chain's model holds other values of the other sites.
        """
        found = jax.device_get(self.free(jax.random.key(0)))
        finite = all(np.isfinite(e.terms).all() for e in found.at.entries.values())
        if finite and found.tuning is not None and not given.in_block:
            ridges = found.tuning.ridges
            real = {n: x for n, x in ridges.items() if any(map(np.any, x.support.values()))}
            if len(real) < len(ridges):
                self._tuning = jax.device_put(found.tuning._replace(ridges=real))
        model_values.check_data(self.layout, found.at)
        if not given.names(self.layout):
            model_values.check_finite(found.at)
        model_values.warn_of_records(self.layout, found.at)
        # Beside other blocks of `Gibbs`, the values come from a draw of their sites' priors.
        if finite and not given.in_block:
            model_values.warn_of_units(self.layout, found.at, found.tuning, found.pulls)

    def free(self, key: Array) -> Start:
        """Make a start in which no site is given."""
        zeros = {
            name: np.zeros(x, jnp.result_type(float)) for name, x in self.layout.shapes.items()
        }
        return self._start(key, zeros, dict.fromkeys(zeros, np.False_))

    def __call__(self, key: Array, given: Given) -> Start:
        found = self._around(key, given)
        return found if self._tuning is None else found._replace(tuning=self._tuning)

    def _around(self, key: Array, given: Given) -> Start:
        # The sites that the user gives stay put, and the others are fitted around them.
        free = self.free(key)
        free = free._replace(own=free.own | self._given_own(free, given))
        if not (names := given.names(self.layout)):
            return free

        def choose(site: Site, _: Source | None) -> Latent:
            if site["name"] in names:
                return Latent(value=given.value_at(site))
            return Latent(reading.at_step(site, free.at.position[site["name"]]))

        position = Evaluation(reading.run(self.function, key, free.own, choose)[2], {}, {}).position
        for name, x in position.items():
            if x.shape != self.layout.shapes[name]:
                raise ValueError(f"The start given for {name!r} does not have the site's shape.")
        held = self._start(key, position, {name: np.bool_(name in names) for name in position})
        # The user's start may be far out, where the curvature says little.
        found = jnp.isfinite(free.at.terms().sum())
        held = held._replace(own=free.own, tuning=either(found, free.tuning, held.tuning))
        if not checks.is_traced(held):
            at = jax.device_get(held.at)
            model_values.check_finite(at)
            if not given.in_block:
                model_values.warn_of_units(self.layout, at, held.tuning, {})
        return held

    def _given_own(self, free: Start, given: Given) -> Values:
        values = {}
        for name, density in self.layout.densities.items():
            laws = priors.hyperpriors(free.at.priors[name])
            laws["pooling"] = joint_prior.pooling_prior()
            for role, site in density.own.items():
                if site in given.values:
                    value = jnp.asarray(given.values[site], float)
                    raw = role in laws and not given.in_block
                    values[site] = biject_to(laws[role].support)(value) if raw else value
        return values
