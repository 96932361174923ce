"""The Gibbs sweep as a NumPyro MCMC kernel."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.infer import NUTS
from numpyro.infer.gibbs import GIBBS_SITES_KWARG, conditioned
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from msm_jax._numerics import checks, variates
from msm_jax._numerics.variates import stream
from msm_jax._numpyro import private
from msm_jax._numpyro.initialisation.first_state import (
    Given,
    Starter,
    StartProgram,
    check_data,
    fingerprint,
)
from msm_jax._numpyro.moves import interweaving
from msm_jax._numpyro.moves.indirect.step import Pace
from msm_jax._numpyro.moves.nuts import Nuts
from msm_jax._numpyro.tracing import structure
from msm_jax._numpyro.tracing.model import Model
from msm_jax._numpyro.validation import model_form
from msm_jax._workarounds import drop_finished_loops


class MSMGibbsState(NamedTuple):
    """Any of these, or a field of `hmc_state` by a dotted name, can be in `extra_fields`."""

    z: dict[str, Array]
    """The constrained value of every latent site."""
    hmc_state: Any
    """The state of NUTS, or None if the model has no latent site but its densities'."""
    i: Array
    rng_key: Array
    tuning: Any = None
    """What the start and the warm-up have learned for our own moves."""
    paces: Any = None
    """The same, for each density that the model uses indirectly."""

    def _of_nuts(self, name: str, otherwise: Any) -> Array:
        return (
            jnp.full(self.i.shape, otherwise)
            if self.hmc_state is None
            else getattr(self.hmc_state, name)
        )

    @property
    def diverging(self) -> Array:
        return self._of_nuts("diverging", False)

    @property
    def num_steps(self) -> Array:
        return self._of_nuts("num_steps", 0)

    @property
    def accept_prob(self) -> Array:
        return self._of_nuts("accept_prob", 1.0)

    @property
    def potential_energy(self) -> Array:
        """The potential of NUTS, or NaN if it has nothing to move."""
        return self._of_nuts("potential_energy", jnp.nan)


class MSMGibbs(private.Resumable, MCMCKernel):
    """A kernel that makes Gibbs sweeps of a model's densities, and NUTS steps of its other sites.

    Each step sweeps every density several times, with moves of its latent draws and along the
    ridges of any intercept or scale, and then takes one NUTS transition. If the model uses a
    density other than by drawing from it, each sweep is a proposal that the whole model tests.

    Args:
        model: A NumPyro model.
        **nuts_options: Passed to `numpyro.infer.NUTS`, such as `target_accept_prob`. Without
            an `init_strategy`, the sites start where their values suit the densities' priors.

    Examples:
        >>> import msm_jax as msm, numpyro
        >>> def model(y):
        ...     numpyro.sample("y", msm.density("law").affine(20.0, 5.0), obs=y)
        >>> kernel = msm.MSMGibbs(model)
        >>> mcmc = numpyro.infer.MCMC(kernel, num_warmup=100, num_samples=200, progress_bar=False)
        >>> mcmc.run(jax.random.key(0), msm.datasets.galaxy())
        >>> post = msm.Posterior.from_mcmc(mcmc, "law")
        >>> round(float(post.quantile(0.5)))
        21
        >>> msm.print_summary(mcmc)  # doctest: +ELLIPSIS, +NORMALIZE_WHITESPACE
        mean sd median 5% 95% ess r_hat
        law q5 ...
    """

    sample_field = "z"
    default_fields = ("z", "diverging")

    def __init__(self, model: Callable, **nuts_options: Any) -> None:
        NUTS(model, **nuts_options)  # It refuses bad options.
        self._model = model
        self._nuts = Nuts(nuts_options, 0)
        self._has_deterministic = False
        self._jits_arguments = False
        self._starters: dict[str, Starter] = {}
        self._programs: dict[str, StartProgram] = {}

    @property
    def model(self) -> Callable:
        return self._model

    def _bound(self, args: tuple, kwargs: dict | None) -> Callable[[], None]:
        return partial(conditioned(self._model), *args, **kwargs or {})

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: dict[str, Array] | None = None,
        model_args: tuple = (),
        model_kwargs: dict | None = None,
    ) -> MSMGibbsState:
        drop_finished_loops()
        self._nuts = self._nuts._replace(num_warmup=num_warmup)
        given = Given(
            dict(init_params or {}),
            GIBBS_SITES_KWARG in (model_kwargs or {}),
            self._nuts.options.get("init_strategy"),
        )
        starter = self._starter(model_args, model_kwargs, given)
        self._initialised = True
        if is_prng_key(rng_key):
            return self._start(rng_key, starter, given)
        # In turn, so that the start is not compiled a second time for a batch.
        states = [
            self._start(
                key, starter, given._replace(values={n: x[i] for n, x in given.values.items()})
            )
            for i, key in enumerate(rng_key)
        ]
        return jax.tree.map(lambda *parts: jnp.stack(parts), *states)

    def _starter(self, args: tuple, kwargs: dict | None, given: Given) -> Starter:
        """Check the model and its data, once for all the chains of a run."""
        function = self._bound(args, kwargs)
        # The chain method may be tracing the keys, but the data are still there to be looked at.
        with jax.core.eval_context():
            layout, jaxpr = model_form.checked_layout(function)
        own = {name for density in layout.densities.values() for name in density.own.values()}
        if unknown := sorted(set(given.values) - own - set(layout.shapes)):
            raise ValueError(f"init_params names {unknown}, which are not latent sites.")
        self._has_deterministic = layout.has_deterministic
        program, arguments = StartProgram(lambda: function, layout, self._nuts), tuple[Any, ...]()
        if checks.is_traced(jaxpr.consts):
            return Starter(program)
        if self._jits_arguments:
            name, arguments = repr((layout, self._nuts)), (args, kwargs)
            program = self._programs.get(name) or StartProgram(self._bound, layout, self._nuts)
            self._programs = {name: program}
        with jax.core.eval_context():
            if (name := fingerprint(jaxpr)) not in self._starters:
                starter = Starter(program, arguments)
                starter.inspect(given)
                self._starters = {name: starter}
        return self._starters[name]

    def _start(self, key: Array, starter: Starter, given: Given) -> MSMGibbsState:
        key, start_key = jax.random.split(key)
        start = starter(start_key, given)
        z = start.own | start.at.values
        paces = dict.fromkeys(starter.layout.indirect, Pace.first())
        return MSMGibbsState(z, start.hmc_state, jnp.int32(0), key, start.tuning, paces)

    def sample(
        self, state: MSMGibbsState, model_args: tuple, model_kwargs: dict | None
    ) -> MSMGibbsState:
        # Under `jit_model_args` all the arguments are traced, and so later starts can be too.
        own = {name: x for name, x in (model_kwargs or {}).items() if name != GIBBS_SITES_KWARG}
        leaves = jax.tree.leaves((model_args, own))
        self._jits_arguments = bool(leaves) and all(map(checks.is_traced, leaves))
        step = partial(self._step, self._bound(model_args, model_kwargs))
        return (step if is_prng_key(state.rng_key) else jax.vmap(step))(state)

    def _step(self, function: Callable[[], None], state: MSMGibbsState) -> MSMGibbsState:
        # Resuming replaces `rng_key` alone, so every draw of a step must come from it.
        key, step_key = jax.random.split(state.rng_key)
        seed = variates.seed_from(step_key)
        layout, jaxpr = model_form.checked_layout(function)
        # A resumed run has no start, and may have new data.
        if not checks.is_traced(jaxpr.consts) and fingerprint(jaxpr) not in self._starters:
            check_data(function, layout)
        own = {name: x for name, x in state.z.items() if name not in layout.shapes}
        position = {} if state.hmc_state is None else state.hmc_state.z
        clock = interweaving.Clock(state.i, self._nuts.num_warmup)
        model = Model.of(function, layout, own)
        model = interweaving.sweep_apart(stream(seed, "apart"), model, position, clock)
        position, tested = interweaving.step_apart(
            stream(seed, "tested"), model, position, state.paces, clock
        )
        model, count = model.at(tested.own), state.i + 1
        if state.hmc_state is None:
            return state._replace(z=model.own, i=count, rng_key=key, paces=tested.paces)
        chain = interweaving.interweave(
            stream(seed, "interwoven"), model, position, state.tuning, tested, clock
        )
        model = model.at(chain.tested.own)
        hmc_state, at = self._nuts.transition(
            stream(seed, "NUTS"),
            state.hmc_state._replace(z=chain.position),
            model,
            chain.tuning,
            chain.allocations,
            chain.log_weights,
        )
        z = model.own | at.values
        for name, swept in chain.states.items():
            z |= layout.densities[name].site_values(swept, at.priors[name])
        return MSMGibbsState(z, hmc_state, count, key, chain.tuning, chain.tested.paces)

    def postprocess_fn(self, model_args: tuple, model_kwargs: dict | None) -> Callable:
        def add_deterministic(z: dict[str, Array]) -> dict[str, Array]:
            if not self._has_deterministic:
                return z
            trace = structure.trace_at(self._bound(model_args, model_kwargs), z, (), {})
            return z | {
                name: site["value"]
                for name, site in trace.items()
                if site["type"] == "deterministic"
            }

        return add_deterministic

    def get_constrain_fn(self, model_args: tuple, model_kwargs: dict | None) -> Callable:
        return dict

    def get_diagnostics_str(self, state: MSMGibbsState) -> str:
        if state.hmc_state is None:
            return ""
        return NUTS(self._model).get_diagnostics_str(state.hmc_state)

    def refresh(
        self, state: MSMGibbsState, model_args: tuple, model_kwargs: dict | None
    ) -> MSMGibbsState:
        """Change nothing, since every step starts from the model as it then stands."""
        return state

    def wrap_model(self, wrapper: Callable) -> Self:
        kernel = copy.copy(self)
        kernel._model, kernel._programs = wrapper(self._model), {}
        return kernel

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_starters": {}, "_programs": {}}
