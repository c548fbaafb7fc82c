"""Error messages that are fit to publish: short, and without a path, host name or user name."""

import contextlib
import getpass
import platform
import re
from pathlib import Path

_MOST_CHARACTERS = 200
_PATH = re.compile(r"""(?<![\w)])(?:[A-Za-z]:|~|\.+)?[/\\][^\s'"`]+""")


def describe_error(error: Exception) -> str:
    """The exception's type and the first line of its message."""
    message = _PATH.sub("[path]", str(error).strip().partition("\n")[0])
    for name in _private_names():
        message = re.sub(rf"(?<!\w){re.escape(name)}(?!\w)", "[name]", message)
    if len(message) > _MOST_CHARACTERS:
        message = message[:_MOST_CHARACTERS] + "..."
    return f"raised {type(error).__name__}: {message}".removesuffix(": ")


def _private_names() -> list[str]:
    host = platform.node()
    names = [host, host.partition(".")[0]]
    with contextlib.suppress(KeyError, OSError, RuntimeError):  # A container may have no user.
        names += [getpass.getuser(), Path.home().name]
    return [name for name in names if name]
