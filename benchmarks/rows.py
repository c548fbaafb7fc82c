"""The rows of the main table: each is one draw, written for jaxrv and for every peer."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax import random as jr
from scipy import stats
from scipy.stats.sampling import DiscreteAliasUrn, DiscreteGuideTable, NumericalInversePolynomial

import jaxrv as rv
from benchmarks.everyday import Function, with_split

SIZE = 2**20


@dataclass(frozen=True)
class Row:
    """One draw in each library. Every function takes `(state or generator, *parameters, size)`.

    Attributes:
        name: The row's name in the table.
        parameters: What the functions are given. JAX traces them, unless `is_eager`.
        ours: The draw in jaxrv.
        jax: The draw in `jax.random`, if it has one.
        numpy: The draw in NumPy or SciPy, if either has one.
        mkl: The draw in `mkl_random`, if it has one.
        size: The number of draws in a call, by which the time is divided.
        state: Makes jaxrv's state, if that is not a key.
        keys: The number of keys, if the functions take a batch of them.
        is_eager: Whether the functions are called without `jit`.
        has_x64: Whether x64 is on, so that JAX draws 64-bit values.
        jax_sampler: The function of `jax.random` that `jax` calls. If it has an approximate
            method, that is timed too.
    """

    name: str
    parameters: tuple[Any, ...]
    ours: Function
    jax: Function | None
    numpy: Function | None
    mkl: Function | None = None
    size: int = SIZE
    state: Callable[[], Any] | None = None
    keys: int | None = None
    is_eager: bool = False
    has_x64: bool = False
    jax_sampler: Function | None = None


def _named(
    name: str, sampler: str, parameters: tuple[Any, ...], numpy: Function, mkl: str = ""
) -> Row:
    """The row of a sampler that has the same name in jaxrv and in `jax.random`."""
    theirs = getattr(jr, sampler)
    return Row(
        name,
        parameters,
        getattr(rv, sampler),
        lambda key, *args, **method: theirs(key, *args[:-1], (args[-1],), **method),
        numpy,
        mkl=lambda generator, *args: getattr(generator, mkl or sampler)(*args),
        jax_sampler=theirs,
    )


def _in_float32(name: str) -> Function:
    return lambda generator, *args: getattr(generator, name)(*args, dtype=np.float32)


def _in_default_dtype(name: str) -> Function:
    return lambda generator, *args: getattr(generator, name)(*args)


def _samplers(data: np.random.Generator) -> list[Row]:
    shapes = data.lognormal(size=SIZE).astype(np.float32)
    rates = np.exp(data.uniform(math.log(0.1), math.log(1e4), SIZE)).astype(np.float32)
    trials = np.exp(data.uniform(0, math.log(1e4), SIZE)).astype(np.int32)
    probabilities = data.random(SIZE, np.float32)
    gamma = _in_float32("standard_gamma")
    poisson, binomial = _in_default_dtype("poisson"), _in_default_dtype("binomial")
    exponential, normal = "standard_exponential", "standard_normal"
    return [
        _named("uniform", "uniform", (), _in_float32("random"), mkl="random_sample"),
        _named("exponential", "exponential", (), _in_float32(exponential), mkl=exponential),
        Row(
            "randint(0, 1000)",
            (0, 1000),
            rv.randint,
            lambda key, low, high, size: jr.randint(key, (size,), low, high),
            lambda generator, *args: generator.integers(*args, dtype=np.int32),
            mkl=_in_default_dtype("randint"),
        ),
        _named("normal", "normal", (), _in_float32(normal), mkl=normal),
        _named("gamma(2.5)", "gamma", (2.5,), gamma, mkl="standard_gamma"),
        _named("gamma(0.3)", "gamma", (0.3,), gamma, mkl="standard_gamma"),
        _named("beta(4, 3)", "beta", (4.0, 3.0), _in_default_dtype("beta")),
        _named("t(5)", "t", (5.0,), _in_default_dtype("standard_t"), mkl="standard_t"),
        _named("gamma, a shape each", "gamma", (shapes,), gamma, mkl="standard_gamma"),
        _named("poisson(4)", "poisson", (4.0,), poisson),
        _named("poisson(100)", "poisson", (100.0,), poisson),
        _named("binomial(20, 0.3)", "binomial", (20, 0.3), binomial),
        _named("binomial(1000, 0.3)", "binomial", (1000, 0.3), binomial),
        _named("poisson, a rate each", "poisson", (rates,), poisson),
        _named("binomial, n and p each", "binomial", (trials, probabilities), binomial),
        Row(
            "truncated normal, [2, inf)",
            (2.0, np.inf),
            rv.truncated_normal,
            lambda key, lower, upper, size: jr.truncated_normal(key, lower, upper, (size,)),
            lambda generator, lower, upper, size: stats.truncnorm.rvs(
                lower, upper, size=size, random_state=generator
            ),
        ),
        Row(
            "uniform, default LCG",
            (),
            rv.uniform,
            lambda key, size: jr.uniform(key, (size,)),
            _in_float32("random"),
            mkl=_in_default_dtype("random_sample"),
            state=lambda: rv.lcg(0),
        ),
        Row(
            "gradient of gamma, a shape each",
            (shapes,),
            lambda key, a, size: (key, jax.grad(lambda a: rv.gamma(key, a)[1].sum())(a)),
            lambda key, a, size: jax.grad(lambda a: jr.gamma(key, a).sum())(a),
            None,
        ),
    ]


def _scipy_alias_table(weights: np.ndarray) -> DiscreteAliasUrn:
    with warnings.catch_warnings(action="ignore"):  # SciPy warns about its own rounding errors.
        return DiscreteAliasUrn(weights, random_state=np.random.default_rng(0))


def categorical_row(rows: int, categories: int) -> Row:
    """One draw from each row of logits."""
    return Row(
        f"categorical, {rows:,} x {categories:,}",
        (np.random.default_rng(0).standard_normal((rows, categories), np.float32),),
        lambda key, logits, size: rv.categorical(key, logits),
        lambda key, logits, size: jr.categorical(key, logits),
        None,
        size=rows,
    )


def _tables(data: np.random.Generator) -> list[Row]:
    weights, many = data.random(1000), data.random(10**6)
    urn = _scipy_alias_table(weights)
    guide = DiscreteGuideTable(weights, random_state=np.random.default_rng(0))
    return [
        Row(
            "alias, 1,000 weights",
            (rv.alias_table(weights), weights / weights.sum()),
            lambda key, table, _, size: rv.alias(key, table, size),
            lambda key, _, p, size: jr.choice(key, len(p), (size,), p=p),
            lambda generator, table, p, size: urn.rvs(size),
        ),
        Row(
            "cutpoint, 1,000 weights",
            (rv.cutpoint_table(weights), weights / weights.sum()),
            lambda key, table, _, size: rv.cutpoint(key, table, size),
            lambda key, _, p, size: jr.choice(key, len(p), (size,), p=p),
            lambda generator, table, p, size: guide.rvs(size),
        ),
        Row(
            "choice, 1,000 weights",
            (weights / weights.sum(),),
            lambda key, p, size: rv.choice(key, len(p), size, p=p),
            lambda key, p, size: jr.choice(key, len(p), (size,), p=p),
            lambda generator, p, size: generator.choice(len(p), size, p=p),
        ),
        categorical_row(65_536, 16),
        categorical_row(8, 50_257),
        *(
            Row(
                f"permutation of {size:,}",
                (),
                rv.permutation,
                jr.permutation,
                _in_default_dtype("permutation"),
                size=size,
            )
            for size in (1000, 30_000, SIZE)
        ),
        *(
            Row(
                f"permutation of {size:,} by fisher_yates",
                (),
                partial(rv.permutation, method="fisher_yates"),
                jr.permutation,
                _in_default_dtype("permutation"),
                size=size,
            )
            for size in (1000, SIZE)
        ),
        Row(
            "build alias, 10^6 weights",
            (many,),
            lambda key, weights, size: rv.alias_table(weights),
            None,
            lambda generator, weights, size: _scipy_alias_table(weights),
            size=len(many),
        ),
    ]


def _normal_methods() -> list[Row]:
    normal = _named("normal", "normal", (), _in_float32("standard_normal"))
    return [
        replace(
            normal, name=f"normal by {method}", ours=partial(rv.normal, method=method), mkl=None
        )
        for method in ("inversion", "box_muller", "polar", "rejection", "clt")
    ]


def _inversions() -> list[Row]:
    """Inversion with one parameter for all the draws, beside SciPy's quantile function."""

    def row(name: str, sampler: str, parameter: float, mkl: Function | None = None) -> Row:
        ppf = getattr(stats, sampler).ppf
        return Row(
            f"{name} by inversion",
            (parameter,),
            partial(getattr(rv, sampler), method="inversion"),
            None,
            lambda generator, parameter, size: ppf(generator.random(size), parameter),
            mkl,
        )

    return [
        row("gamma(2.5)", "gamma", 2.5),
        row("poisson(4)", "poisson", 4.0, _in_default_dtype("poisson")),
        row("poisson(100)", "poisson", 100.0, _in_default_dtype("poisson")),
    ]


def _in_float64() -> list[Row]:
    rows = [
        _named("normal", "normal", (), _in_default_dtype("standard_normal"), "standard_normal"),
        _named(
            "gamma(2.5)", "gamma", (2.5,), _in_default_dtype("standard_gamma"), "standard_gamma"
        ),
        _named("poisson(4)", "poisson", (4.0,), _in_default_dtype("poisson")),
        _named("poisson(100)", "poisson", (100.0,), _in_default_dtype("poisson")),
    ]
    return [replace(row, name=f"{row.name} with x64", has_x64=True) for row in rows]


def _any_density() -> list[Row]:
    """Fitted quantiles. The main density is a generalised inverse Gaussian, with no closed CDF."""

    def fit(a: Any) -> Any:
        return rv.fit_quantile(lambda x: (a - 1) * jnp.log(x) - x - 1 / x, (0, np.inf))

    def set_up(a: float) -> NumericalInversePolynomial:
        density = SimpleNamespace(pdf=lambda x: x ** (a - 1) * math.exp(-x - 1 / x) if x > 0 else 0)
        return NumericalInversePolynomial(
            density,
            center=a,
            domain=(0, np.inf),
            random_state=np.random.default_rng(0),
        )

    def fit_normal(key: jax.Array, loc: Any, size: int) -> Any:
        return rv.fit_quantile(lambda x: -((x - loc) ** 2) / 2)

    def set_up_normal(generator: Any, loc: float, size: int) -> NumericalInversePolynomial:
        density = SimpleNamespace(pdf=lambda x: math.exp(-((x - loc) ** 2) / 2))
        return NumericalInversePolynomial(density, random_state=generator)

    theirs = set_up(2.5)
    return [
        Row(
            "a fitted quantile",
            (fit(2.5),),
            rv.inversion,
            None,
            lambda _, q, size: theirs.rvs(size),
        ),
        Row(
            "refit a quantile",
            (2.5,),
            lambda key, a, size: fit(a),
            None,
            lambda _, a, size: set_up(a),
            size=1,
        ),
        Row(
            "refit a normal quantile",
            (0.5,),
            fit_normal,
            None,
            set_up_normal,
            size=1,
        ),
    ]


def _calling_patterns(name: str, sampler: str, parameters: tuple[float, ...]) -> list[Row]:
    """One sampler under `vmap` over keys, in the body of a `scan`, and called eagerly."""
    ours, theirs = getattr(rv, sampler), getattr(jr, sampler)
    split_and_draw = with_split(theirs)

    def scanned(step: Function) -> Function:
        return lambda key, *args, **method: lax.scan(
            lambda key, _: step(key, *args[:-1], **method), key, length=args[-1]
        )

    def mapped(draw: Function) -> Function:
        return lambda keys, *args, **method: jax.vmap(lambda k: draw(k, *args[:-1], **method))(keys)

    def ten(draw: Function) -> Function:
        return lambda key, *args, **method: draw(key, *args[:-1], (10,), **method)

    scan = scanned(ours), scanned(split_and_draw), None
    eager = ten(ours), ten(split_and_draw), None
    vmap = mapped(lambda *args: ours(*args)[1]), mapped(theirs), None
    row = partial(Row, jax_sampler=theirs)
    return [
        row(f"vmap over 2^18 keys, {name}", parameters, *vmap, size=2**18, keys=2**18),
        row(f"scan step, {name}", parameters, *scan, size=2**13),
        row(f"eager call of 10, {name}", parameters, *eager, size=1, is_eager=True),
    ]


def all_rows() -> list[Row]:
    data = np.random.default_rng(0)
    patterns = zip(
        _calling_patterns("normal", "normal", ()),
        _calling_patterns("gamma(2.5)", "gamma", (2.5,)),
        _calling_patterns("poisson(4)", "poisson", (4.0,)),
        _calling_patterns("poisson(100)", "poisson", (100.0,)),
        strict=True,
    )
    return [
        *_samplers(data),
        *_tables(data),
        *_any_density(),
        *_normal_methods(),
        *_inversions(),
        *_in_float64(),
        *(row for group in patterns for row in group),
    ]
