"""Puts a checkpoint's state into a simulation whose input may have changed since."""

import functools
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mgsim.case.case import Case, refusal
from mgsim.case.chemistry import ArrayFile
from mgsim.case.document import Document, flatten
from mgsim.case.grid import Grid
from mgsim.case.names import Problem
from mgsim.case.reading import build_case
from mgsim.errors import InputError
from mgsim.expressions import nodes
from mgsim.methods.method import Trait
from mgsim.model.model import model_of
from mgsim.registry import METHODS, can_run, choose_method, method_named
from mgsim.run.initial import initial_deviation
from mgsim.run.progress import Log
from mgsim.run.simulation import Simulation
from mgsim.stepping.abilities import History, checkpoint_history
from mgsim.stepping.times import exact_time, reached
from mgsim.storage.checkpoints import DamagedCheckpointError, Record, read_record, read_state
from mgsim.storage.copies import with_copies

_NEW_RUN = (
    "Restore it, or start a new run from a snapshot, which is resampled to any grid, as in "
    'species.NAME.initial = "output/fields/000005.h5"'
)
_FILES = ("data.", "chemistry.")  # the tables that may have a checksum
_NOT_PHYSICS = ("output.", "checkpoint.", "time.end", "solver.process_grid")


def resume_newest(simulation: Simulation, paths: list[Path], log: Log) -> Record:
    """Resume from the last of some checkpoints that is sound."""
    damage = []
    for path in reversed(paths):
        try:
            return resume(simulation, path, log)
        except DamagedCheckpointError as error:
            damage.append(str(error))
            if path != paths[0]:
                log.say(f"Warning: {error} Trying the one before it.")
    raise InputError(
        f"{damage[-1]}\nNo sound checkpoint is left, and nothing was deleted. Restore one from a "
        "backup, start a new run from a snapshot, or start again with --overwrite."
    )


def resume(simulation: Simulation, path: Path, log: Log) -> Record:
    """Collective. Returns the checkpoint's record."""
    record = read_record(simulation.comm, path)
    require_compatible(simulation.case, record, path)
    simulation.prepare_for(record)
    stepper, case = simulation.stepper, simulation.stepper.case
    changed, history = list(changes(case, record)), checkpoint_history(stepper)
    is_new_physics = any(is_physics for _, is_physics in changed)
    if is_new_physics or history.keys() - record["arrays"].keys():
        history = {}
    read_state(simulation.comm, path, record, {**stepper.state(), **history})
    earlier_model = functools.cache(
        lambda: model_of(build_case(with_copies(_input(record), path.parent.parent)))
    )
    simulation.resume(record, earlier_model if is_new_physics else None)
    if not history and isinstance(stepper, History):
        stepper.forget()
    log.say(f"Continuing from {path}, at t = {record['time']:g}.")

    for line, is_physics in changed:
        simulation.status = None if is_physics else simulation.status
        log.say(line)
        log.warned.append(f"{line}, at t = {record['time']:g}.")

    # New parameters may move the background. The concentrations must stay where they are.
    for name, species in case.species.items():
        symbol = nodes.deviation(name)
        if shift := record["backgrounds"][name] - float(species.background):
            stepper.set_fields({symbol: stepper.field(symbol) + shift})
        simulation.empty_absent_cells(name)  # a region may have moved
        is_stored = isinstance(species.initial, ArrayFile) and not case.chemistry
        if is_new_physics and stepper.model.is_free != 1 and not is_stored:
            is_free = simulation.domain.evaluate(stepper.model.is_free, {}, np.dtype(bool))
            given = initial_deviation(case, simulation.domain, name)
            stepper.set_fields({symbol: np.where(is_free, stepper.field(symbol), given)})
    simulation.heed_the_input()
    if is_new_physics:
        simulation.settle()
        simulation.test_for_the_end("at the restart")
    earlier, present = (
        d.get("output", {}).get("series", {}) for d in (_input(record), case.document)
    )
    for by_series in (record["tracks"], record.setdefault("extremes", {}).get("series", {})):
        for name in list(by_series):
            if earlier.get(name) != present.get(name):
                del by_series[name]
    return record


def require_compatible(case: Case, record: Record, path: Path) -> None:
    if problems := list(_obstacles(case, record)):
        raise refusal(case.origin, [(key, f"{path} {message}") for key, message in problems])


def physics(document: Document) -> dict[str, Any]:
    """The settings on which the solution depends, by their dotted keys."""
    return {key: value for key, value in flatten(document) if not key.startswith(_NOT_PHYSICS)}


def changes(case: Case, record: Record) -> Iterator[tuple[str, bool]]:
    """A line for each change since a checkpoint that matters, and whether it is to the physics."""
    for key, *values in _differences(_input(record), case.document):
        is_physics = not key.startswith(_NOT_PHYSICS)
        if is_physics or (key.startswith("output.series.") and None not in values):
            if key.endswith(".sha256") and key.startswith(_FILES) and None not in values:
                file = "mechanism" if key.startswith("chemistry") else "file"
                yield f"Changed: the contents of {key.removesuffix('sha256')}{file}", True
                continue
            old, new = ("unset" if value is None else value for value in values)
            yield f"Changed: {key}, from {old} to {new}{_note(case, key)}", is_physics


def _note(case: Case, key: str) -> str:
    starts = ("flow.random.", *(["flow.velocity"] if case.flow_type != "prescribed" else []))
    if ".initial" in key and case.is_closure:
        return " (on a restart, only the ends of eta follow an expression)"
    starts += ("chemistry.start",)
    return " (no effect on a restart)" if ".initial" in key or key.startswith(starts) else ""


def _input(record: Record) -> Document:
    return tomllib.loads(record["input"])


def _obstacles(case: Case, record: Record) -> Iterator[Problem]:
    earlier = _input(record)
    if list(record["backgrounds"]) != list(case.species):
        yield "species", f"has the species {', '.join(record['backgrounds'])}. {_NEW_RUN}"
    elif not _same_grid(case.grid, record["faces"], earlier.get("grid", {})):
        shape = " x ".join(str(len(faces) - 1) for faces in record["faces"].values())
        yield "grid", f"has another grid, of {shape} cells. {_NEW_RUN}"
    elif _solved_flow(earlier) != _solved_flow(case.document):
        yield "flow.type", f"has another type of flow. {_NEW_RUN}"
    elif _closure_kind(earlier) != _closure_kind(case.document):
        yield "cmc", f"has another kind of closure, or another eta, study or table. {_NEW_RUN}"
    elif (
        case.cmc
        and (case.cmc.study or case.cmc.continuation)
        and (keys := _changed_equations(case, earlier))
    ):
        message = (
            "and a study or a branch holds for one set of equations. Restore it, or use --overwrite"
        )
        yield keys[0], f"has another value, {message}"
    elif (
        case.cmc
        and not case.is_closure
        and any(
            float(species.background) != record["backgrounds"][name]
            for name, species in case.species.items()
        )
    ):
        yield "species", f"has other backgrounds, from which its closure counts. {_NEW_RUN}"
    elif not _can_continue(case, record["method"]):
        yield "solver.method", f"is of the {record['method']} method. {_NEW_RUN}"
    elif earlier.get("solver", {}).get("precision", "double") != case.solver.precision:
        yield "solver.precision", f"has another precision. {_NEW_RUN}"
    is_over = reached(exact_time(record["time"]), exact_time(case.time.end))
    if case.field and is_over and (keys := _changed_equations(case, earlier)):
        yield keys[0], "has another value, and its output at this time is written. Use --overwrite"
    if not reached(exact_time(case.time.end), exact_time(record["time"])):
        yield "time.end", f"is already at t = {record['time']:g}. Give an end at or after that"


def _can_continue(case: Case, name: str) -> bool:
    """Another method may have taken over from the default, and one may be asked to take over."""
    chosen, earlier = choose_method(case).method, method_named(name)
    if earlier is None or earlier is chosen:
        return earlier is chosen
    if any(earlier.obstacles(model_of(case))):  # it must be built, to read its own checkpoint
        return False
    if case.solver.method is None:
        is_in_turn = earlier.has(Trait.TAKES_OVER) or earlier is METHODS[0]
        return is_in_turn and chosen.has(Trait.HIGH_ORDER) and can_run(earlier, model_of(case))
    return chosen.has(Trait.TAKES_OVER) and earlier.has(Trait.HIGH_ORDER)


def _changed_equations(case: Case, earlier: Document) -> list[str]:
    """The keys that have changed, other than those that say how, or how far, to solve."""
    free = (*_NOT_PHYSICS, "time.", "cmc.petsc", "cmc.continuation", "cmc.table")
    return [key for key, _, _ in _differences(earlier, case.document) if not key.startswith(free)]


def _differences(earlier: Document, present: Document) -> Iterator[tuple[str, Any, Any]]:
    """Each dotted key whose values differ, with both. None stands for a key that is not set."""
    old, new = dict(flatten(earlier)), dict(flatten(present))
    return ((k, old.get(k), new.get(k)) for k in old | new if old.get(k) != new.get(k))


def _solved_flow(document: dict) -> str | None:
    kind = document.get("flow", {}).get("type")
    return None if kind == "prescribed" else kind


def _closure_kind(document: dict) -> list:
    closure = document.get("cmc", {})
    beside = closure.get("eta") if "mixture_fraction" in closure else None
    kinds = "continuation" in closure, "chemistry" in document, closure.get("table", False) is False
    return [beside, *kinds, closure.get("study")]


def _same_grid(grid: Grid, faces: dict[str, list[float]], table: dict) -> bool:
    if list(faces) != list(grid.axes) or table.get("coordinates", "cartesian") != grid.coordinates:
        return False
    return all(
        len(faces[name]) == len(axis.faces)
        and np.allclose(faces[name], axis.faces, rtol=0, atol=1e-12 * axis.length)
        and table.get(name, {}).get("periodic", False) == axis.periodic
        for name, axis in grid.axes.items()
    )
