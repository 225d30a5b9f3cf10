"""The cost of steps and checkpoints, each as a ratio of things that are timed in turn.

    mpirun -n 2 python -m benchmarks.targets [PART ...] [--only PROBLEM] [--set KEY=VALUE]

A pair is FFTW's measured real-to-complex and complex-to-real transform of the whole grid on one
core. Each figure is the median of the ratios.
"""

import os

os.environ.setdefault("OMP_NUM_THREADS", "1")

import contextlib
import functools
import tempfile
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from pathlib import Path

from mpi4py import MPI
from mpi4py_fft import fftw

from benchmarks import report
from benchmarks.problems import PROBLEMS, cube
from benchmarks.timing import ALONE, WORLD, Timer, ratio, timer
from mgsim.parallel.process_grid import process_grid
from mgsim.run.simulation import Simulation
from mgsim.storage.checkpoints import write_checkpoint


@functools.cache
def pair(cells: int) -> Timer:
    if WORLD.rank:
        return timer(print, ALONE)
    values = fftw.aligned((cells,) * 3, dtype=float)
    options = {"axes": (0, 1, 2), "flags": (fftw.FFTW_MEASURE,)}
    forward = fftw.rfftn(values, **options)
    backward = fftw.irfftn(forward.output_array, s=values.shape, output_array=values, **options)
    fftw.forget_wisdom()  # or mgsim would profit from these measurements
    values[...] = 0
    return timer(lambda: (forward(), backward()), ALONE)


@contextlib.contextmanager
def started(name: str, cells: int, comm: MPI.Comm, settings: Sequence[str]) -> Iterator[Simulation]:
    case = cube(name, cells, *settings)
    with contextlib.closing(Simulation(case, comm, process_grid(case, comm.size))) as run:
        run.start()
        yield run


def piece_of_work(run: Simulation) -> Callable[[], object]:
    """A step, or with flow one right-hand side."""
    stepper = run.stepper
    run.step(Fraction(1))
    if not run.case.flow:
        return functools.partial(stepper.step, 0.0, run.case.time.step)
    rates = [stepper.transform.zeros() for _ in stepper.scheme.state]
    return functools.partial(stepper.system.remainder, 0.0, stepper.scheme.state, rates)


@contextlib.contextmanager
def stepping(name: str, cells: int, comm: MPI.Comm, *settings: str) -> Iterator[Timer]:
    if comm is ALONE and WORLD.rank:
        yield timer(print, ALONE)
        return
    with started(name, cells, comm, settings) as run:
        yield timer(piece_of_work(run), comm)


def pairs(cells: int, name: str, *settings: str) -> float:
    with stepping(name, cells, ALONE, *settings) as step:
        return ratio(step, pair(cells))


def speed_up(cells: int, name: str, *settings: str) -> float:
    with (
        stepping(name, cells, ALONE, *settings) as one,
        stepping(name, cells, WORLD, *settings) as all_ranks,
    ):
        return ratio(one, all_ranks)


def ceiling(name: str, *settings: str) -> float:
    """What the machine allows: each rank has a run of its own, and they never communicate."""
    with started(name, 128, ALONE, settings) as run:
        work = piece_of_work(run)
        return WORLD.size * ratio(timer(work, ALONE), timer(work, WORLD))


def gain_of_single(name: str, *settings: str) -> float:
    with (
        stepping(name, 128, ALONE, *settings) as double,
        stepping(name, 128, ALONE, *settings, 'solver.precision="single"') as single,
    ):
        return ratio(double, single)


def checkpoint(name: str, *settings: str) -> float:
    with started(name, 256, WORLD, settings) as run, tempfile.TemporaryDirectory() as scratch:
        folder, state = Path(WORLD.bcast(scratch)), run.stepper.state()
        record = run.record() | {"input": ""}

        def plain() -> None:
            with (folder / f"plain{WORLD.rank}").open("wb") as file:
                file.writelines(block.array.data for block in state.values())
                file.flush()
                os.fsync(file.fileno())

        def then_remove(write: Callable[[], None]) -> Timer:
            def timed() -> float:
                seconds = timer(write, WORLD)()
                for path in folder.iterdir() if WORLD.rank == 0 else ():
                    path.unlink()
                return seconds

            return timed

        own = functools.partial(write_checkpoint, WORLD, folder / "own.h5", state, record)
        return ratio(then_remove(own), then_remove(plain))


PARTS = {
    "pairs": ("Pairs at 128³, one rank", functools.partial(pairs, 128)),
    "growth": ("Pairs at 288³, one rank", functools.partial(pairs, 288)),
    "single": ("Speed in single precision, over double, at 128³", gain_of_single),
    "ranks": (f"Speed on {WORLD.size} ranks, over one, at 128³", functools.partial(speed_up, 128)),
    "ranks-large": ("The same at 256³", functools.partial(speed_up, 256)),
    "ceiling": (f"The same for {WORLD.size} separate runs at 128³, as a control", ceiling),
    "checkpoint": ("Time of a checkpoint at 256³, over a plain synced write", checkpoint),
}


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    parser.add_argument("--only", action="append", choices=PROBLEMS)
    parser.add_argument("--set", action="append", default=[])
    arguments = parser.parse_args()

    names, rows = arguments.only or list(PROBLEMS), []
    for label, measure in map(PARTS.__getitem__, arguments.parts):
        rows.append([label, *(f"{measure(name, *arguments.set):.2f}" for name in names)])
    if WORLD.rank == 0:
        text = report.table(["", *(f"`{name}`" for name in names)], rows)
        report.publish("steps", text, write=arguments.write)


if __name__ == "__main__":
    main()
