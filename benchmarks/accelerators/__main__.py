"""Print what the TPU and CUDA compilers estimate for each sampler, as Markdown."""

import sys

from benchmarks.accelerators.offline import run_offline

if __name__ == "__main__":
    try:
        sys.exit(
            run_offline([sys.executable, "-m", "benchmarks.accelerators.report", *sys.argv[1:]])
        )
    except KeyboardInterrupt:
        sys.exit(130)
