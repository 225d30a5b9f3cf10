"""The program: `mgsim ...` and `python -m mgsim ...`."""

import os
import sys
import time

_THREAD_COUNTS = ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA")


def main() -> None:
    started = time.monotonic()
    # The ranks already fill the cores. Libraries read these once, when they are first imported.
    for library in _THREAD_COUNTS:
        os.environ.setdefault(f"{library}_NUM_THREADS", os.environ.get("OMP_NUM_THREADS", "1"))

    from mgsim.cli.main import run_command

    sys.exit(run_command(sys.argv[1:], started))


if __name__ == "__main__":
    main()
