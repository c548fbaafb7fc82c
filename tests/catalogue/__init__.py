"""One row a sampler and method. The contract, the fits and the pins all read this table."""

import pytest

from tests.catalogue import closed_forms, counts, gammas, normals, others

# One size under the switch to rows and pending-only retries, and an odd one over it.
SMALL, LARGE = 40, 9001

CASES = [*closed_forms.CASES, *normals.CASES, *gammas.CASES, *counts.CASES, *others.CASES]

every_case = pytest.mark.parametrize("case", CASES, ids=str)
# The rules that a sampler keeps whatever its method need only its first row.
SAMPLERS = list({case.name: case for case in reversed(CASES)}.values())[::-1]
every_sampler = pytest.mark.parametrize("case", SAMPLERS, ids=str)

# Between them these use every shared mechanism. Checks that need a compilation of their own
# run on these rows in `make test`, and on the rest in `make test-slow`.
_CORE = {
    *("uniform-inversion", "normal-inversion", "weibull-inversion", "gamma-marsaglia_tsang"),
    *("dirichlet-gamma_ratio", "truncated_normal-hybrid", "hyperexponential-composition"),
    *("randint-inversion", "poisson-hybrid", "binomial-geometric_gaps", "multinomial-splitting"),
}


def slow_unless(is_quick, *values):
    name = "-".join(map(str, values))
    return pytest.param(*values, id=name, marks=() if is_quick else pytest.mark.slow)


def in_depth(cases):
    return pytest.mark.parametrize("case", [slow_unless(str(c) in _CORE, c) for c in cases])
