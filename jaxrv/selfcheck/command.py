"""The command line: its options, the run and the exit status."""

import argparse
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from jaxrv.selfcheck.check import Check
from jaxrv.selfcheck.progress import Progress
from jaxrv.selfcheck.report import FALSE_ALARM, Results, describe_setting, markdown
from jaxrv.selfcheck.selection import all_checks, describe_unknown, is_selected
from jaxrv.selfcheck.speed import Comparison, comparisons

PASSED, FAILED, NOT_STARTED, INTERRUPTED = 0, 1, 2, 130
_SEEDS = range(2**31)


def run_and_exit() -> NoReturn:
    """The program's entry point."""
    try:
        status = main()
    except KeyboardInterrupt:
        status = INTERRUPTED
    if status == INTERRUPTED:
        # XLA may still be compiling on another thread, and would crash as Python shuts down.
        os._exit(status)
    sys.exit(status)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the self-check, and return its exit status."""
    parser = _parser()
    options = parser.parse_intermixed_args(arguments)
    every_check = all_checks()
    if error := describe_unknown(options.words, [check.name for check in every_check]):
        parser.error(error)
    checks = [check for check in every_check if is_selected(check.name, options.words)]
    if options.list:
        print("\n".join(check.name for check in checks))
        return PASSED
    timed = [] if options.no_timing else comparisons()
    timed = [comparison for comparison in timed if is_selected(comparison.sampler, options.words)]

    try:
        setting = describe_setting()
    except Exception as error:
        reason = str(error) or "check JAX_PLATFORMS, and that JAX's plugin for it is installed"
        print(f"{parser.prog}: JAX cannot use its default device: {reason}", file=sys.stderr)
        return NOT_STARTED

    results = Results(options.seed, options.words, len(checks))
    _run(checks, timed, FALSE_ALARM / len(every_check), setting, results)
    print(markdown(setting, results), flush=True)
    return INTERRUPTED if results.is_interrupted else FAILED if results.failures else PASSED


def _run(
    checks: list[Check], timed: list[Comparison], alpha: float, setting: list[str], results: Results
) -> None:
    """Fill in the results, until everything has run or Ctrl-C is pressed."""
    progress = Progress(len(checks) + len(timed))

    def record(name: str, faults: list[str]) -> None:
        results.faults[name] = faults
        for fault in faults:
            progress.note(f"FAILED {name}, {fault}")

    try:
        # Someone who expects an accelerator sees at once if JAX has fallen back to the CPU.
        progress.note("\n".join(setting))
        for check in checks:
            progress.start(f"checking {check.name}")
            record(check.name, check.run(results.seed, alpha))
        for comparison in timed:
            progress.start(f"timing {comparison.name}")
            results.timings.append(timing := comparison.run(results.seed))
            if isinstance(timing.ours, str):
                record(f"timing {timing.name}", [timing.ours])
    except KeyboardInterrupt:
        results.is_interrupted = True
        progress.note("Interrupted. The report has what finished.")
    progress.clear()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxrv-selfcheck",
        description="Check that jaxrv's samplers are exact on JAX's default device, time them "
        "beside jax.random, and print a report to paste into an issue.",
        epilog="JAX_PLATFORMS chooses the device, and JAX_ENABLE_X64=1 checks float64. The exit "
        f"status is {PASSED} if every check passes, {FAILED} if one fails, {NOT_STARTED} if none "
        f"could start, and {INTERRUPTED} after Ctrl-C.",
    )
    parser.add_argument(
        "words", nargs="*", metavar="WORD", help="run only what has one of these words in its name"
    )
    parser.add_argument("--list", action="store_true", help="print the checks' names, and stop")
    parser.add_argument("--no-timing", action="store_true", help="check, but do not time")
    parser.add_argument("--seed", type=_seed, default=0, help="the seed of the draws (default: 0)")
    return parser


def _seed(text: str) -> int:
    if not (text.isdecimal() and int(text) in _SEEDS):
        raise argparse.ArgumentTypeError(f"must be an integer from 0 to {_SEEDS[-1]}; got {text!r}")
    return int(text)
