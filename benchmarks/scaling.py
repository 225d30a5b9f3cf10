"""Scaling: measured on the cores at hand, messages counted between test hosts, and a projection.

python -m benchmarks.scaling
"""

import json
import math
import os
import statistics
import tempfile
from pathlib import Path

import tomli_w

from benchmarks import hosts, processes, report
from benchmarks.problems import PROBLEMS, cube_tables

CELLS = 128
# The ranks on each test host, and their process grid. The last two are the projection's basis.
COUNTED = [([4, 4], (8, 1)), ([8, 8], (16, 1)), ([4, 4, 4], (12, 1)), ([4, 4, 4], (6, 2))]
# The cluster of the projection.
RANKS_PER_NODE, LATENCY, NODE_BANDWIDTH = 32, 2e-6, 12.5e9
COLLECTIVES = 6  # small reductions in a step

Traffic = list[dict[str, list[int]]]  # for each of COUNTED, by method: messages, bytes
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
    traffic = [hosts.traffic(CELLS, ranks, grid) for ranks, grid in COUNTED]
    rows = [
        [f"{len(ranks)} x {ranks[0]}", f"{p} x {q}"]
        + [f"{messages}, {size / 1e6:.1f} MB" for messages, size in found.values()]
        for (ranks, (p, q)), found in zip(COUNTED, traffic, strict=True)
    ]
    heading = ["Hosts x ranks", "Process grid", *HEADING]
    report.publish("traffic", report.table(heading, rows), write=write)
    return traffic


def compare_transposes(*, write: bool) -> None:
    lines = hosts.printed_by("transposes", [1, 1], CELLS, LINK="10gbit")
    report.publish("link", "\n".join(line for line in lines if line.startswith("|")), write=write)


def sent(name: str, cells: int, grid: tuple[int, int], traffic: Traffic) -> tuple[float, float]:
    """Messages from a rank and bytes from a node in a step, scaled from the count on three hosts.

    A transpose among n nodes takes n - 1 messages, and 1 - 1/n of a node's part. ADI sends planes.
    The second axis of pencils is taken to lie within a node.
    """
    messages, size = traffic[-1 if grid[1] > 1 else -2][name]
    nodes = math.prod(grid) / RANKS_PER_NODE
    if name == "adi":
        return messages, size / 3 * (cells / CELLS) ** 2
    share = (1 - 1 / nodes) / nodes / (1 - 1 / 3)
    return messages * (nodes - 1) / 2, size * share * (cells / CELLS) ** 3


def project(per_cell: dict[str, float], traffic: Traffic, *, write: bool) -> None:
    rows = []
    for cells in (512, 1024):
        for ranks in (64, 256, 1024, 4096):
            grid, row = (
                (ranks, 1) if ranks <= cells else (ranks // RANKS_PER_NODE, RANKS_PER_NODE),
                [],
            )
            for name, cost in per_cell.items():
                growth = 1 if name == "adi" else math.log(cells) / math.log(CELLS)
                work = cost * growth * cells**3 / ranks
                messages, size = sent(name, cells, grid, traffic)
                waiting = LATENCY * (messages + COLLECTIVES * math.log2(ranks))
                total = work + waiting + size / NODE_BANDWIDTH
                row.append(f"{float(f'{1000 * total:.2g}'):g} ms ({work / total:.0%})")
            rows.append([f"{cells}³", f"{grid[0]} x {grid[1]}", *row])
    text = report.table(["Cells", "Process grid", *HEADING], rows)
    report.publish("projection", text, write=write)


def main() -> None:
    write = report.parser(__doc__).parse_args().write
    compare_transposes(write=write)
    project(measure(write=write), count(write=write), write=write)


if __name__ == "__main__":
    main()
