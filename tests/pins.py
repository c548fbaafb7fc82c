"""The first draws of every named method, for each row of its grid. They must never change.

`python -m tests.pins` records those of new catalogue rows, and leaves the rest alone.
"""

import json
from pathlib import Path

import jax
import numpy as np

import jaxrv as rv
from tests.catalogue import CASES

PATH = Path(__file__).with_name("pins.json")
SETTINGS = ["key", "lcg", "key-x64"]
SIZE, PINNED = 200_000, 6


def draw(case, setting):
    with jax.enable_x64(setting.endswith("x64")):
        return case.draw_grid(rv.lcg(0) if setting == "lcg" else jax.random.key(0), SIZE)


def assert_pinned(case, setting, samples):
    """Equal up to rounding, which differs a little between processors. Add grid rows last."""
    expected = np.array(json.loads(PATH.read_text())[f"{case} {setting}"])
    tolerance = 1e-4 if case.kind == "real" else 1e-7
    np.testing.assert_allclose(samples[: len(expected), :PINNED], expected, rtol=tolerance)


def record():
    pins = json.loads(PATH.read_text()) if PATH.exists() else {}
    for case in CASES:
        for setting in SETTINGS:
            if f"{case} {setting}" not in pins:
                first = draw(case, setting)[1][:, :PINNED].tolist()
                short = [
                    [x if isinstance(x, int) else float(f"{x:.7g}") for x in row] for row in first
                ]
                pins[f"{case} {setting}"] = short
    lines = (f"{json.dumps(name)}: {json.dumps(rows)}" for name, rows in pins.items())
    PATH.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    record()
