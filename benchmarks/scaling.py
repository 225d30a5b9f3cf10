"""Scaling: measured on the cores at hand, messages counted on more ranks, and a projection.

python -m benchmarks.scaling
"""

import json
import math
import os
import statistics
import sys
import tempfile
from pathlib import Path

import tomli_w

from benchmarks import processes, report
from benchmarks.problems import PROBLEMS, cube_tables

CELLS = 128
COUNTED = {4: [(4, 1)], 16: [(16, 1), (4, 4)], 64: [(64, 1), (8, 8)]}
# The cluster of the projection.
RANKS_PER_NODE, LATENCY, NODE_BANDWIDTH = 32, 2e-6, 12.5e9
COLLECTIVES = 6  # small reductions in a step

Traffic = dict[tuple[int, int], dict[str, list[int]]]  # by process grid and method: messages, bytes
HEADING = [f"`{name}`" for name in PROBLEMS]


def seconds_per_step(name: str, shape: tuple[int, int, int], ranks: int) -> float:
    """From whole runs on slabs: the median of three.

    The first step also builds tables and touches new memory, so a run of that alone is subtracted.
    """
    tables = cube_tables(name, CELLS) | {"output": {"fields": []}}
    for axis, cells in zip("xyz", shape, strict=True):
        low, high = tables["grid"][axis]["edges"]
        edges = [low * cells / CELLS, high * cells / CELLS]
        tables["grid"][axis] = {"edges": edges, "cells": cells, "periodic": True}
    steps = {"compressible": 10, "exponential": 40}.get(name, 100)

    def seconds_for(count: int) -> float:
        tables["time"]["end"] = round(count * tables["time"]["step"], 9)
        with tempfile.TemporaryDirectory() as folder:
            source, output = Path(folder) / "input.toml", Path(folder) / "output"
            source.write_text(tomli_w.dumps(tables))
            processes.seconds_to_run(processes.mgsim_command(source, output), ranks)
            summary = json.loads((output / "summary.json").read_text())
        assert summary["steps"] == count
        return summary["timings"]["steps"]

    seconds_for(1)  # compiles the kernels
    times = [(seconds_for(1 + steps) - seconds_for(1)) / steps for _ in range(3)]
    report.progress(f"{name} {shape} on {ranks}: {times}")
    return statistics.median(times)


def measure(*, write: bool) -> dict[str, float]:
    """Returns each method's seconds per cell and step, with all cores busy."""
    counts = [2**n for n in range((os.cpu_count() or 1).bit_length())]
    runs = [((CELLS,) * 3, ranks) for ranks in counts]
    runs += [((CELLS * ranks, CELLS, CELLS), ranks) for ranks in counts[1:]]
    times = {name: [seconds_per_step(name, *run) for run in runs] for name in PROBLEMS}
    rows = []
    for n, (shape, ranks) in enumerate(runs):
        work = math.prod(shape) / CELLS**3 / ranks
        cells = (f"{1000 * t[n]:.0f} ms ({t[0] * work / t[n]:.0%})" for t in times.values())
        rows.append([" x ".join(map(str, shape)), ranks, *cells])
    report.publish("scaling", report.table(["Cells", "Ranks", *HEADING], rows), write=write)
    return {name: found[-1] / CELLS**3 for name, found in times.items()}


def count(*, write: bool) -> Traffic:
    variables = {
        "OMPI_MCA_pml": "ob1,monitoring",
        "OMPI_MCA_btl": "self,vader",
        "OMPI_MCA_pml_monitoring_enable": "1",
        "OMP_NUM_THREADS": "1",
    }
    traffic: Traffic = {}
    for ranks, grids in COUNTED.items():
        command = [sys.executable, "-m", "benchmarks.traffic", CELLS, *map(json.dumps, grids)]
        printed = processes.finish(processes.start(command, ranks, variables))
        traffic |= zip(grids, json.loads(printed.splitlines()[-1]), strict=True)
    rows = [
        [p * q, f"{p} x {q}", *(f"{n}, {size / 1e6:.2f} MB" for n, size in found.values())]
        for (p, q), found in traffic.items()
    ]
    report.publish("traffic", report.table(["Ranks", "Process grid", *HEADING], rows), write=write)
    return traffic


def sent(name: str, cells: int, grid: tuple[int, int], traffic: Traffic) -> tuple[float, float]:
    """Messages and bytes from each rank in a step, scaled from the count on 64 ranks.

    A transpose among p ranks sends p - 1 messages, and 1 - 1/p of a rank's block.
    """

    def shape(cells: int, p: int, q: int) -> tuple[float, float]:
        return p + q - 2, cells**3 / (p * q) * (2 - 1 / p - 1 / q)

    counted = COUNTED[64][grid[1] > 1]
    parts = zip(traffic[counted][name], shape(cells, *grid), shape(CELLS, *counted), strict=True)
    messages, size = (known * new / old for known, new, old in parts)
    return messages, size


def project(per_cell: dict[str, float], traffic: Traffic, *, write: bool) -> None:
    rows = []
    for cells in (512, 1024):
        for ranks in (64, 256, 1024, 4096):
            grid, row = (ranks, 1) if ranks <= cells else (math.isqrt(ranks),) * 2, []
            for name, cost in per_cell.items():
                growth = 1 if name == "adi" else math.log(cells) / math.log(CELLS)
                work = cost * growth * cells**3 / ranks
                messages, size = sent(name, cells, grid, traffic)
                waiting = LATENCY * (messages + COLLECTIVES * math.log2(ranks))
                total = work + waiting + size * RANKS_PER_NODE / NODE_BANDWIDTH
                row.append(f"{float(f'{1000 * total:.2g}'):g} ms ({work / total:.0%})")
            rows.append([f"{cells}³", f"{grid[0]} x {grid[1]}", *row])
    text = report.table(["Cells", "Process grid", *HEADING], rows)
    report.publish("projection", text, write=write)


def main() -> None:
    write = report.parser(__doc__).parse_args().write
    project(measure(write=write), count(write=write), write=write)


if __name__ == "__main__":
    main()
