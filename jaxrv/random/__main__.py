"""`python -m jaxrv.random script.py [arguments]` runs a script with `install()` in force."""

import argparse
import builtins
import os
import runpy
import sys
from pathlib import Path
from typing import Any

import jax

from jaxrv.random import install

_CONFIG: Any = jax.config


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m jaxrv.random",
        description="Run a script in which the samplers of jax.random are jaxrv's.",
    )
    parser.add_argument("script", type=Path)
    parser.add_argument("arguments", nargs="*", default=[], help="passed on to the script")
    script = parser.parse_args(sys.argv[1:2]).script  # The rest, even --help, is the script's.
    if not script.is_file():
        parser.error(f"{script} is not a file")
    install()
    _read_environment_when_jax_is_imported()
    sys.argv = sys.argv[1:]
    if not sys.flags.safe_path:
        sys.path[0] = str(script.resolve().parent)
    runpy.run_path(str(script), run_name="__main__")


def _read_environment_when_jax_is_imported() -> None:
    """Honour a `JAX_ENABLE_X64`, or the like, that the script sets before its `import jax`.

    JAX reads those variables only when it is first imported, and this command has done that.
    """
    before, plain_import = dict(os.environ), builtins.__import__

    def watching(name: str, *arguments: Any, **keywords: Any) -> Any:
        if name.partition(".")[0] in ("jax", "jaxrv") and builtins.__import__ is watching:
            builtins.__import__ = plain_import
            for option, value in _CONFIG.values.items():
                text = os.environ.get(option.upper())
                if text is not None and text != before.get(option.upper()):
                    _CONFIG.update(option, _parse(text, type(value)))
        return plain_import(name, *arguments, **keywords)

    builtins.__import__ = watching


def _parse(text: str, kind: type) -> Any:
    if kind is bool:
        return text.lower() in ("1", "true", "t", "yes", "y", "on")
    return kind(text) if kind in (int, float) else text


if __name__ == "__main__":
    main()
