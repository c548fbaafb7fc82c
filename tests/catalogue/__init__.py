"""One row a sampler and method. The contract, the fits and the pins all read this table."""

import pytest

from tests.catalogue import closed_forms, counts, gammas, normals

# One size under the switch to rows and pending-only retries, and an odd one over it.
SMALL, LARGE = 40, 9001

CASES = [*closed_forms.CASES, *normals.CASES, *gammas.CASES, *counts.CASES]

every_case = pytest.mark.parametrize("case", CASES, ids=str)
# The rules that a sampler keeps whatever its method need only its first row.
SAMPLERS = list({case.name: case for case in reversed(CASES)}.values())[::-1]
every_sampler = pytest.mark.parametrize("case", SAMPLERS, ids=str)
