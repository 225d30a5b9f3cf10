"""Ways to run mgsim, in this process and under mpirun, and to read what it wrote."""

import contextlib
import csv
import gc
import io
import json
import os
import signal
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import h5py
import numpy as np
from mpi4py import MPI

from mgsim.case.reading import build_case
from mgsim.cli.main import run_command
from mgsim.parallel.process_grid import process_grid
from mgsim.run.job import Options, run_case
from mgsim.run.signals import STOP_SIGNALS
from mgsim.run.simulation import Simulation
from mgsim.stepping.times import exact_time

ROOT = Path(__file__).parents[1]
LIMIT = 240  # seconds for any one process


def shipped(name):
    return (ROOT / "input" / f"{name}.toml").read_text()


def box(*cells, edges="0, 1", periodic=True):
    ends = f"periodic = {str(periodic).lower()}"
    axes = (
        f"{a} = {{ edges = [{edges}], cells = {n}, {ends} }}"
        for a, n in zip("xyz", cells, strict=False)
    )
    return "\n".join(["\n[grid]", *axes, ""])


def species(name, table="species", **keys):
    return f"[{table}.{name}]\n" + "".join(f'{key} = "{value}"\n' for key, value in keys.items())


def case_of(text, *settings):
    return build_case(tomllib.loads(text), settings)


@contextlib.contextmanager
def started(text, *settings):
    case = case_of(text, *settings)
    with contextlib.closing(Simulation(case, MPI.COMM_WORLD, process_grid(case, 1))) as simulation:
        simulation.start()
        yield simulation


def advance(simulation, end=None):
    """Returns the unknowns, stacked."""
    end = exact_time(simulation.case.time.end if end is None else end)
    while simulation.time < end and not simulation.status:
        simulation.step(end)
    return np.array([simulation.stepper.declared_field(u) for u in simulation.case.unknowns])


def solve(text, *settings):
    with started(text, *settings) as simulation:
        return advance(simulation)


def final_series(text, *settings):
    with started(text, *settings) as simulation:
        advance(simulation)
        return simulation.measure().series(simulation.case.output.series)


def centres(text, *settings):
    axes = case_of(text, *settings).grid.axes.values()
    return np.meshgrid(*(axis.centres for axis in axes), indexing="ij")


def orders(errors):
    """Measured between successive halvings."""
    return -np.diff(np.log2(errors))


def run(text, folder, *settings, **options):
    return run_case(
        case_of(text, *settings), MPI.COMM_WORLD, Options(folder, quiet=True, **options)
    )


def cli(*words, status=0):
    """Carry out a command line in this process, and return all that it printed."""
    handlers = {number: signal.getsignal(number) for number in STOP_SIGNALS}
    printed = io.StringIO()
    try:
        with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
            found = run_command(list(map(str, words)), time.monotonic())
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    assert found == status, printed.getvalue()
    assert "Traceback" not in printed.getvalue()
    return printed.getvalue()


def written(folder, text, name="my input.toml"):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def clean_environment(**changes):
    """MPI marks this process as one of a job, which a new job must not inherit."""
    clean = {k: v for k, v in os.environ.items() if not k.startswith(("PMIX_", "OMPI_", "ORTE_"))}
    clean |= {"OMPI_MCA_mpi_yield_when_idle": "1", "PYTHONPATH": str(ROOT)}
    clean |= {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1"}  # MPICH's way to yield a shared core
    clean |= {"MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "10"}
    clean |= {"OMPI_MCA_odls_base_sigkill_timeout": "0", "OMPI_MCA_pml": "ob1"}
    clean |= {"OMPI_MCA_btl": "self,vader", "OMPI_MCA_oob_tcp_if_include": "lo"} | changes
    return {name: value for name, value in clean.items() if value is not None}


def launch(*arguments, ranks=None, environment=None, placement=(), **options):
    """Start Python with some arguments: if `ranks` is given, under mpirun with its `placement`."""
    launcher = ["bash", str(ROOT / "scripts/launch.sh"), *placement] if ranks else []
    return subprocess.Popen(
        [*launcher, sys.executable, *map(str, arguments)],
        env=clean_environment(RANKS=str(ranks), **environment or {}),
        text=True,
        **{"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        | options,
    )


def ranks_under(process):
    """The process ids of an mpirun's ranks. MPICH starts them through a proxy."""

    def children(pid):
        return list(map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split()))

    found = children(process.pid)
    return children(*found) if MPI.get_vendor()[0] == "MPICH" else found


def finish(process):
    try:
        output, errors = process.communicate(timeout=LIMIT)
    finally:
        process.terminate()
    return subprocess.CompletedProcess(process.args, process.returncode, output, errors)


def mgsim(*arguments, status=0, **options):
    result = finish(launch("-m", "mgsim", *arguments, **options))
    assert result.returncode == status, result.stdout + result.stderr
    return result


def wait_for(condition, process):
    deadline = time.monotonic() + LIMIT
    while not condition():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.01)


def run_in_parallel(jobs, folder, **options):
    """Run jobs one after another in a single mpirun, since starting ranks is the slow part.

    A job is a dictionary of `text`, `ranks`, `output`, and perhaps `settings` and `restart`.
    For one of those commands, `steady` or `branch` has the further arguments of its function.
    """
    (folder / "jobs.json").write_text(json.dumps(jobs, default=str))
    ranks = max(job["ranks"] for job in jobs)
    result = finish(launch(ROOT / "tests/driver.py", folder / "jobs.json", ranks=ranks, **options))
    assert result.returncode == 0, result.stdout + result.stderr
    return result


def snapshot(folder, index=-1):
    with h5py.File(sorted(folder.glob("fields/*.h5"))[index]) as file:
        return {name: data[()] for name, data in file.items() if "DIMENSION_LIST" in data.attrs}


def snapshot_times(folder):
    times = []
    for path in sorted(folder.glob("fields/*.h5")):
        with h5py.File(path) as file:
            times.append(float(file.attrs["time"]))
    return times


def table(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def series(folder):
    rows = table(folder / "series.csv")
    return {name: np.array([float(row[name] or "nan") for row in rows]) for name in rows[0]}


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def difference(first, second):
    """The largest relative difference between two dictionaries of arrays."""
    assert first.keys() == second.keys()
    return max(np.abs(first[k] - second[k]).max() / (np.abs(first[k]).max() or 1) for k in first)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_same_run(first, second):
    """Bit for bit, with each output time once."""
    assert snapshot_times(first) == snapshot_times(second)
    for index in range(len(snapshot_times(first))):
        assert difference(snapshot(first, index), snapshot(second, index)) == 0
    assert (first / "series.csv").read_text() == (second / "series.csv").read_text()
    assert not [*first.rglob("*.part"), *second.rglob("*.part")]


def resident():
    """This process's memory, in bytes."""
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
