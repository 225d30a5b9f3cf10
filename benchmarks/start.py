"""The time from the command to the end of the first step of the 3D soliton, with its first output.

python -m benchmarks.start
"""

import statistics
import tempfile
import time
from pathlib import Path

from benchmarks import processes, report

SOURCE = report.ROOT / "input" / "soliton_3d.toml"


def seconds_to_first_step(ranks: int, cache: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        series, began = Path(folder) / "series.csv", time.perf_counter()
        command = processes.mgsim_command(
            SOURCE, Path(folder), f"output.series_every={2**-10}", f"time.end={2**-10}"
        )
        process = processes.start(command, ranks, {"MGSIM_CACHE": cache})
        while process.poll() is None and not (
            series.exists() and series.read_text().count("\n") > 2
        ):
            time.sleep(0.005)
        seconds = time.perf_counter() - began
        processes.finish(process)
    return seconds


def main() -> None:
    arguments = report.parser(__doc__).parse_args()
    rows = []
    for ranks in (1, 2):
        with tempfile.TemporaryDirectory() as cache:
            cold, *warm = (seconds_to_first_step(ranks, cache) for _ in range(8))
        rows.append([ranks, f"{cold:.1f} s", f"{statistics.median(warm):.2f} s"])
    text = report.table(["Ranks", "Kernels not yet compiled", "Kernels in the cache"], rows)
    report.publish("start", text, write=arguments.write)


if __name__ == "__main__":
    main()
