"""The hand-written primitives of the sweep beside their library versions, on one core."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from benchmarks.harness import best_time, isolated, print_table
from msm_jax._numerics import variates
from msm_jax._numerics.categorical import draw_columns
from msm_jax._numerics.multinomial import multinomial

CALLS = 200


def microseconds(draw: Callable[[Array], Array]) -> float:
    keys = jax.random.split(jax.random.key(0), CALLS)
    return 1e6 * best_time(jax.jit(lambda keys: jax.lax.map(draw, keys)), keys) / CALLS


def by_cumsum(table: Array, u: Array) -> Array:
    cumulative = jnp.cumsum(jnp.exp(table - table.max(0)), 0)
    return jnp.sum(cumulative < u * cumulative[-1], 0)


def measure() -> list[tuple[str, float, float, float]]:
    shapes, table = jnp.linspace(0.2, 60, 380), jax.random.normal(jax.random.key(1), (127, 64))
    seed = jax.random.key_data

    def allocate(method: Callable) -> Callable:
        def draw(key: Array) -> Array:
            u = variates.uniform(seed(key), (64,), jnp.float32)
            return method(table * u, u)

        return draw

    counts, chances = jnp.full(64, 3000), jnp.exp(table - jnp.arange(127)[:, None] / 3)
    cases = {
        "64 counts over 127 nodes": (
            lambda key: jax.random.multinomial(key, counts, (chances / chances.sum(0)).T),
            lambda key: multinomial(seed(key), counts, chances, jnp.arange(127)),
        ),
        "5000 uniforms": (
            lambda key: jax.random.uniform(key, (5000,)),
            lambda key: variates.uniform(seed(key), (5000,), jnp.float32),
        ),
        "380 log gammas": (
            lambda key: jax.random.loggamma(key, shapes),
            lambda key: variates.log_gamma(seed(key), shapes),
        ),
        "64 draws from 127 nodes": (allocate(by_cumsum), allocate(draw_columns)),
    }
    times = {name: [microseconds(draw) for draw in pair] for name, pair in cases.items()}
    return [(name, library, ours, library / ours) for name, (library, ours) in times.items()]


if __name__ == "__main__":
    print_table(("Primitive", "JAX, µs", "Ours, µs", "Ratio"), isolated(measure))
