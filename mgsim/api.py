"""The Python interface. `mgsim` offers these names, and every other module is private."""

import copy
import dataclasses
import math
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import numpy.typing as npt
from mpi4py import MPI

from mgsim.case.document import as_setting, plain, read_document
from mgsim.case.reading import build_case
from mgsim.errors import InputError, RunError, suggestion
from mgsim.parallel.process_grid import process_grid
from mgsim.registry import choose_method
from mgsim.run import simulation as engine
from mgsim.run.job import Options, run_case
from mgsim.run.progress import Log
from mgsim.run.resources import require_memory
from mgsim.stepping.times import exact_time, reached

if TYPE_CHECKING:
    import xarray

PathLike = str | os.PathLike[str]


class Case:
    """A checked problem, from a TOML file or from its tables as a dictionary.

    `overrides` are by dotted key, as in `{"parameters.B": 30}`.
    """

    def __init__(
        self, source: PathLike | Mapping[str, Any], overrides: Mapping[str, Any] | None = None
    ) -> None:
        settings = [as_setting(key, value) for key, value in (overrides or {}).items()]
        if isinstance(source, Mapping):
            self._case = build_case(plain(source, "input"), settings)
        else:
            path = Path(source)
            document = read_document(path)
            self._case = build_case(document, settings, origin=str(path), folder=path.parent)
        choose_method(self._case)

    @property
    def tables(self) -> dict[str, Any]:
        """A copy of the input, with its model and overrides resolved."""
        return copy.deepcopy(self._case.document)

    def __repr__(self) -> str:
        return f"<mgsim.Case {self._case.origin}: {' x '.join(map(str, self._case.grid.shape))}>"


class Simulation:
    """A case at t = 0, to be stepped by hand. It writes no files.

    Every rank of `comm` makes the same calls, and holds one block of each field.
    """

    def __init__(self, case: Case, *, comm: MPI.Comm | None = None) -> None:
        inner, comm = _inner(case), MPI.COMM_WORLD if comm is None else comm
        ranks, self._log = process_grid(inner, comm.size), Log(speaks=comm.rank == 0)
        if math.prod(ranks) < comm.size:
            message = f"can use {math.prod(ranks)} of the {comm.size} ranks. Give a smaller comm"
            raise inner.refusal("grid", message)
        self._log.warn([*inner.warnings, *require_memory(inner, ranks, comm)])
        self._open: engine.Simulation | None = engine.Simulation(inner, comm, ranks)
        self._is_borrowed = False
        try:
            self._engine.start()
            self._engine.check_rates()
        except BaseException:
            self.close()
            raise
        self._log.warn(self._engine.stepper.warnings)

    @property
    def time(self) -> float:
        return float(self._engine.time)

    @property
    def steps(self) -> int:
        return self._engine.steps

    @property
    def done(self) -> bool:
        """Whether it has reached `time.end` or `time.stop`, or is steady."""
        end = exact_time(self._engine.case.time.end)
        return bool(self._engine.status) or reached(self._engine.time, end)

    @property
    def coordinates(self) -> dict[str, np.ndarray]:
        """This block's positions along each axis, shaped to broadcast against its fields."""
        return {str(axis): x.copy() for axis, x in self._engine.domain.coordinates.items()}

    @property
    def slices(self) -> tuple[slice, ...]:
        """Where this block lies in the whole grid."""
        return self._engine.domain.layout.slices

    def field(self, name: str) -> np.ndarray:
        """A copy of this rank's block of any field that `output.fields` may name."""
        fields = self._engine.case.fields
        if name not in fields:
            raise InputError(f"'{name}' is not a field. {suggestion(name, fields)}")
        return np.array(self._engine.field(name))

    def set_fields(self, fields: Mapping[str, npt.ArrayLike]) -> None:
        """Replace this rank's block of species, deviations or components of the velocity."""
        self._engine.replace_fields(fields)

    def series(self) -> dict[str, float]:
        """The present value of each entry of `[output.series]`."""
        return self._engine.measure().series(self._engine.case.output.series)

    def step(self) -> None:
        """Take one step, which does not pass `time.end`."""
        if self.done:
            raise RunError(f"The simulation is done, at t = {self.time:g}. Give a later time.end.")
        self._step(self._engine.case.time.end)

    def advance(self, until: float | None = None) -> None:
        """Step onto a time, by default `time.end`, or until the simulation is `done`."""
        end = self._engine.case.time.end
        until = end if until is None else float(until)
        if not self.time * (1 - 1e-12) <= until <= end * (1 + 1e-12):
            raise InputError(f"until: is {until:g}. Give a time from {self.time:g} to {end:g}.")
        while not (self.done or reached(self._engine.time, exact_time(until))):
            self._step(min(until, end))

    def close(self) -> None:
        """Free its communicators and solvers, as the end of a `with` block does."""
        if self._open is not None and not self._is_borrowed:
            self._open.close()
        self._open = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def _engine(self) -> engine.Simulation:
        if self._open is None:
            raise RunError("This simulation is closed. Read what you need before it ends.")
        return self._open

    def _step(self, target: float) -> None:
        if self._is_borrowed:
            raise RunError("A callback cannot take steps. Use a Simulation of your own for that.")
        self._engine.step(exact_time(target))
        self._log.warn(self._engine.stepper.warnings)

    @classmethod
    def _borrow(cls, running: engine.Simulation) -> Self:
        self = cls.__new__(cls)
        self._open, self._is_borrowed = running, True
        return self


def solve(
    case: Case,
    output: PathLike | None = None,
    *,
    comm: MPI.Comm | None = None,
    restart: bool = False,
    overwrite: bool = False,
    callback: Callable[[Simulation], object] | None = None,
    quiet: bool = False,
) -> dict[str, Any]:
    """Run a case as the command line does, and return the contents of `summary.json`.

    `callback` is called at t = 0 and after each step, before anything is written, and may read and
    set fields. If it returns True on any rank, the run stops with a checkpoint.
    """
    options = _options(output, restart=restart, overwrite=overwrite, quiet=quiet)
    raised: list[Exception] = []

    def call(running: engine.Simulation) -> bool:
        answer, failure = None, ""
        with Simulation._borrow(running) as borrowed:
            try:
                answer = callback and callback(borrowed)
            except Exception as error:
                raised.append(error)
                failure = f"The callback raised {error!r} on rank {running.comm.rank}."
        if running.comm.allreduce(bool(failure), MPI.LOR):
            raise RunError(next(filter(None, running.comm.allgather(failure))))
        return running.comm.allreduce(isinstance(answer, bool | np.bool_) and bool(answer), MPI.LOR)

    options = dataclasses.replace(options, callback=callback and call)
    try:
        return run_case(_inner(case), MPI.COMM_WORLD if comm is None else comm, options)
    except RunError:
        if not raised:
            raise
    raise raised[0]


def fit(
    case: Case,
    data: PathLike,
    free: Iterable[str] | Mapping[str, tuple[float | None, float | None] | None],
    output: PathLike | None = None,
    *,
    comm: MPI.Comm | None = None,
    restart: bool = False,
    overwrite: bool = False,
    quiet: bool = False,
) -> dict[str, Any]:
    """Fit some keys to a CSV file, as `mgsim fit` does, and return the contents of `fit.json`.

    `free` lists dotted keys, or maps each to its lower and upper bound. None is no bound.
    """
    from mgsim.analysis.fitting.fit import Fit
    from mgsim.analysis.fitting.keys import parse_free
    from mgsim.pictures.fits import draw_fit

    options = _options(output, restart=restart, overwrite=overwrite, quiet=quiet)
    if isinstance(free, Mapping):
        limits = {key: (None, None) if pair is None else pair for key, pair in free.items()}
    else:
        limits = parse_free([free] if isinstance(free, str) else list(free))
    comm = MPI.COMM_WORLD if comm is None else comm
    return Fit(_inner(case), Path(data), limits, comm, options).solve(draw_fit)


def steady(
    case: Case,
    output: PathLike | None = None,
    *,
    start: PathLike | None = None,
    modes: int = 6,
    comm: MPI.Comm | None = None,
    restart: bool = False,
    overwrite: bool = False,
    quiet: bool = False,
) -> dict[str, Any]:
    """Find a steady state as `mgsim steady` does, and return the contents of `summary.json`.

    `start` is a run's folder or a snapshot. Without it, the case is first run to its end.
    """
    from mgsim.analysis.steady.state import solve_steady

    options = _options(output, restart=restart, overwrite=overwrite, quiet=quiet)
    comm, source = MPI.COMM_WORLD if comm is None else comm, None if start is None else Path(start)
    return solve_steady(_inner(case), comm, options, source, modes)


def branch(
    case: Case,
    key: str,
    first: float,
    last: float,
    output: PathLike | None = None,
    *,
    start: PathLike | None = None,
    switch: int = 0,
    points: int = 1000,
    comm: MPI.Comm | None = None,
    restart: bool = False,
    overwrite: bool = False,
    quiet: bool = False,
) -> dict[str, Any]:
    """Follow a steady state as `mgsim branch` does, and return the contents of `summary.json`."""
    from mgsim.analysis.steady.branch import follow_branch
    from mgsim.analysis.steady.request import Request
    from mgsim.pictures.branches import draw_branch

    options = _options(output, restart=restart, overwrite=overwrite, quiet=quiet)
    comm, source = MPI.COMM_WORLD if comm is None else comm, None if start is None else Path(start)
    request = Request(_inner(case), key, float(first), float(last), source, switch, points)
    return follow_branch(request, comm, options, draw_branch)


def open_output(
    folder: PathLike, part: Literal["fields", "series", "spectra", "closure"] = "fields"
) -> "xarray.Dataset":
    """One part of a run's output, over the time `t`. Fields are read only when they are used."""
    from mgsim.storage.dataset import open_dataset

    return open_dataset(Path(folder), part)


def _options(output: PathLike | None, *, restart: bool, overwrite: bool, quiet: bool) -> Options:
    if restart and overwrite:
        raise InputError("restart and overwrite ask for different things. Keep one.")
    folder = None if output is None else Path(output)
    return Options(folder, restart, overwrite=overwrite, quiet=quiet)


def _inner(case: Case) -> Any:
    if not isinstance(case, Case):
        raise TypeError(f"a mgsim.Case is needed, not {type(case).__name__}: use mgsim.Case(...)")
    return case._case
