"""`mgsim sweep input.toml --vary KEY=VALUES`: one run for each value, and a table of them all."""

import argparse
from collections import Counter

from mpi4py import MPI

from mgsim.analysis.sweep import Row, Sweep
from mgsim.analysis.variation import parse_variation
from mgsim.case.document import read_document
from mgsim.cli.run import run_options, within_the_job
from mgsim.errors import RunError
from mgsim.parallel.collective import on_first_rank
from mgsim.storage.lock import waiting_for
from mgsim.storage.tables import write_table


def execute(arguments: argparse.Namespace, comm: MPI.Comm) -> None:
    options = within_the_job(run_options(arguments), comm)
    variations = list(map(parse_variation, arguments.vary))
    document = on_first_rank(comm, lambda: read_document(arguments.input))
    sweep = Sweep(
        arguments.input,
        document,
        arguments.settings,
        variations,
        options,
        is_steady=arguments.steady,
    )
    failures = sweep.solve(comm, arguments.ranks_each, arguments.share)
    on_first_rank(comm, lambda: _report(sweep, failures))
    if failures:
        raise RunError(f"{len(failures)} run(s) failed. The table gives the causes.")


def _report(sweep: Sweep, failures: dict[int, Row]) -> None:
    from mgsim.pictures.sweeps import draw_sweep

    with waiting_for(sweep.path):  # the jobs of an array all write these
        rows = sweep.rows(failures)
        write_table(table := sweep.path / "sweep.csv", rows)
        figures = draw_sweep(sweep, rows)
    counts = Counter(row["run.status"] for row in rows)
    print(f"Runs: {', '.join(f'{count} {status}' for status, count in counts.items())}.")
    if counts.keys() & {"stopped", "waiting"}:
        print("The same command with --restart does the rest.")
    print(f"Results are in {', '.join(map(str, [table, *figures]))}", flush=True)
