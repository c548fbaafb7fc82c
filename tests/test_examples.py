"""The examples run, and show what they say they show."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest

EXAMPLES = Path(__file__).parent.parent / "examples"


def main_of(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"]


@pytest.mark.thorough
def test_the_tour_agrees_with_theory(tmp_path, capsys):
    main_of("tour")(tmp_path / "tour.png")
    lines = [line for line in capsys.readouterr().out.splitlines() if "clt" not in line]
    pairs = re.findall(r"([\d.]+) +\(theory ([\d.]+)\)", "\n".join(lines))
    assert len(pairs) > 20
    np.testing.assert_allclose(*np.array(pairs, float).T, rtol=0.04, atol=2e-4)
    assert (tmp_path / "tour.png").stat().st_size > 0


@pytest.mark.thorough
def test_sobol_points_price_the_option_better(tmp_path):
    errors = main_of("greeks")(tmp_path / "greeks.png")
    for name, plain in errors["plain"].items():
        assert plain[-1] < plain[0] / 8  # 256 times the paths should give 16.
        assert errors["Sobol"][name][-1] < plain[-1] / 2
    assert (tmp_path / "greeks.png").stat().st_size > 0
