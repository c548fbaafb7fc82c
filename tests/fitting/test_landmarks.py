"""Reading from a function's constants where it may hide mass."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.stats import norm

from jaxrv.fitting.landmarks import choose, landmarks

pytestmark = pytest.mark.usefixtures("strict_ranks")

AT = 6000.0
TABLE = np.float32([1, AT, 3])
FORMS = {
    "literal": lambda x, c: norm.pdf(x, AT, 0.01),
    "traced": lambda x, c: norm.pdf(x, c),
    "array": lambda x, c: norm.pdf(x[None], TABLE, np.ones(3)).sum(),
    "negated": lambda x, c: norm.pdf(x + -c),
    "computed": lambda x, c: norm.pdf(x, jnp.exp(jnp.log(c) / 2) ** 2),
    "scaled": lambda x, c: norm.pdf(x / 1000, 6.0),
    "logarithm": lambda x, c: norm.pdf(jnp.log(x / 2), np.log(AT / 2)),
    "ratio": lambda x, c: norm.pdf(jnp.log(2 * x / (2 * AT))),
    "square": lambda x, c: norm.pdf(x**2, AT**2),
    "window": lambda x, c: jnp.abs(x - 5000) < 1000,
    "jit": lambda x, c: jax.jit(lambda x: norm.pdf(x / 2, c / 2))(x),
    "checkpoint": lambda x, c: jax.checkpoint(lambda x: norm.pdf(x / 2, c / 2))(x),
    "cond": lambda x, c: lax.cond(x > 0, lambda x: norm.pdf(x / 2, c / 2), jnp.abs, x),
    "scan": lambda x, c: lax.scan(lambda s, loc: (s + norm.pdf(x, loc), None), 0.0, TABLE)[0],
    "while": lambda x, c: lax.while_loop(lambda s: s < 1, lambda s: s + (x - AT) ** 2, 0.0),
}


@pytest.mark.parametrize("name", FORMS)
def test_a_position_is_found_however_it_is_written(name):
    @jax.jit
    def places(c):
        arrays = landmarks(lambda x: FORMS[name](x, c), np.float32(0))
        return choose([x.ravel() for x in arrays], 1024, jnp.float32)

    assert np.isclose(places(AT), AT, rtol=2e-6).any()


def test_a_long_array_keeps_its_extremes_and_crowds_out_no_short_one():
    data = np.zeros(10_000, np.float32)
    data[[1234, 4321]] = -5, 9
    found = np.asarray(choose([data, np.float32([7])], 16, jnp.asarray))
    assert len(found) == 16
    assert set(found) == {-5, 0, 7, 9}
