"""Every check, and choosing among them by name."""

import difflib
import re
from collections.abc import Sequence

from jaxrv.selfcheck.accuracy import accuracy_checks
from jaxrv.selfcheck.check import Check
from jaxrv.selfcheck.engines import engine_checks
from jaxrv.selfcheck.families import family_checks
from jaxrv.selfcheck.joint import joint_checks
from jaxrv.selfcheck.narrow import narrow_checks
from jaxrv.selfcheck.tables import table_checks


def all_checks() -> list[Check]:
    """The engines come first, because a fault in them explains any that follow."""
    groups = engine_checks, family_checks, narrow_checks, table_checks, joint_checks
    return [check for group in (*groups, accuracy_checks) for check in group()]


def is_selected(name: str, words: Sequence[str]) -> bool:
    """Whether the name has one of the words. Only whole words count, or `t` would match most."""
    return not words or any(
        re.search(rf"(?<![a-z]){re.escape(word.lower())}(?![a-z])", name) for word in words
    )


def describe_unknown(words: Sequence[str], names: Sequence[str]) -> str:
    """An error message for the first word that selects nothing, or "" if each selects something."""
    for word in words:
        if not any(is_selected(name, [word]) for name in names):
            close = difflib.get_close_matches(word.lower(), " ".join(names).split(), n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            return f"no check has the word {word!r} in its name.{hint} --list shows the names."
    return ""
