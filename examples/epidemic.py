"""A tau-leaping SIR epidemic: `scan` over time, under `vmap` over runs, beside `jax.random`.

In each leap, infections and recoveries are binomial, and cases caught abroad are Poisson.
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxrv as rv

PEOPLE, LEAPS, TAU = 1_000_000, 400, 0.5  # The leap is in days, and the rates are by the day.
CONTACT, RECOVERY, ABROAD = 0.4, 0.2, 2.0


def their_binomial(key: jax.Array, n: jax.Array, p: jax.Array) -> tuple[jax.Array, jax.Array]:
    key, own = jax.random.split(key)
    return key, jax.random.binomial(own, n, p).astype(n.dtype)


def their_poisson(key: jax.Array, rate: jax.Array) -> tuple[jax.Array, jax.Array]:
    key, own = jax.random.split(key)
    return key, jax.random.poisson(own, rate)


def attack_rate(binomial: Callable, poisson: Callable, state: jax.Array) -> jax.Array:
    """The share of people who are ever infected, in one run."""

    def leap(carry: Any, _: None) -> tuple[Any, None]:
        state, susceptible, infectious = carry
        force = CONTACT * infectious / PEOPLE
        state, infected = binomial(state, susceptible, -jnp.expm1(-force * TAU))
        state, recovered = binomial(state, infectious, RECOVERY * TAU)
        state, abroad = poisson(state, ABROAD * TAU * susceptible / PEOPLE)
        infected = jnp.minimum(infected + abroad, susceptible)
        return (state, susceptible - infected, infectious + infected - recovered), None

    (_, susceptible, _), _ = lax.scan(leap, (state, jnp.array(PEOPLE), jnp.array(0)), length=LEAPS)
    return 1 - susceptible / PEOPLE


def main(runs: int = 4096) -> dict[str, np.ndarray]:
    libraries = {"jaxrv": (rv.binomial, rv.poisson), "jax.random": (their_binomial, their_poisson)}
    keys, results = rv.split(jax.random.key(0), runs), {}
    for name, samplers in libraries.items():
        simulate = jax.jit(jax.vmap(jax.tree_util.Partial(attack_rate, *samplers)))
        simulate(keys).block_until_ready()  # The first call compiles.
        start = time.perf_counter()
        results[name] = rates = np.asarray(simulate(keys))
        seconds = time.perf_counter() - start
        print(f"{name:<12}{seconds:6.2f} s   attack rate {rates.mean():.4f} +- {rates.std():.4f}")
    return results


if __name__ == "__main__":
    main()
