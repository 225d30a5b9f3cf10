"""The inputs of the reruns by which convergence is judged."""

import copy
from pathlib import Path

from mgsim.case.case import Case
from mgsim.case.document import Document
from mgsim.methods.method import Trait
from mgsim.model.model import model_of
from mgsim.registry import METHODS, choose_method
from mgsim.stepping.times import exact_time

INDEPENDENT_TOLERANCE = 1e-5


def as_given(case: Case) -> Document:
    """Snapshots between the first and the last are left out, unless the steps would change."""
    document = copy.deepcopy(case.document)
    output = document.setdefault("output", {})
    every, series_every = case.output.every, case.output.series_every
    if every and exact_time(every) % exact_time(series_every or every) == 0:
        output.setdefault("series_every", output.pop("every"))
    output["fields"] = list(dict.fromkeys([*case.output_fields, *map(str, case.unknowns)]))
    output.pop("spectra", None)
    return document


def shorter_steps(case: Case, level: int, mean_step: float) -> Document:
    """Output times may have cut the input's step, so it is the one really taken that is halved."""
    document = as_given(case)
    if case.time.step is not None:
        document["time"]["step"] = min(case.time.step, mean_step) / 2**level
        return document
    document["time"]["tolerance"] = case.time.tolerance / 10**level
    # No tolerance shortens a step that has passed over an event unawares.
    limits = [
        case.time.end,
        4 * mean_step,
        case.time.max_step,
        case.output.series_every or case.output.every,
    ]
    document["time"]["max_step"] = min(filter(None, limits)) / 2**level
    return document


def independent_steps(case: Case) -> Document:
    """Adaptive steps, with no splitting. Fixed ones may all agree on a solution that is wrong."""
    document = as_given(case)
    del document["time"]["step"]
    document["time"]["tolerance"] = INDEPENDENT_TOLERANCE
    if (method := choose_method(case).method).has(Trait.SPLITTING):
        model, solver = model_of(case), document["solver"]
        whole = next(m for m in METHODS if not (m.has(Trait.SPLITTING) or any(m.obstacles(model))))
        for key in set(method.settings(model)) - set(whole.settings(model)):
            solver.pop(key, None)
        solver["method"] = whole.name
    if case.cmc is not None:
        document["cmc"].pop("scheme", None)
    return document


def is_high_order(case: Case) -> bool:
    return choose_method(case).method.has(Trait.HIGH_ORDER)


def grid_factor(case: Case, level: int) -> float:
    """Errors of high order fall so fast that a little more shows them. Doubling keeps all faces.

    Noise in time makes the fields rough, and then no method is of high order.
    """
    return 1 + level / 4 if is_high_order(case) and not case.noises else 2**level


def finer_grid(case: Case, level: int, start: Path) -> Document:
    """Noise differs from grid to grid, so a noisy case starts from the snapshot `start`."""
    document = as_given(case)
    for name, axis in case.grid.axes.items():
        table = document["cmc" if name == "eta" else "grid"][name]
        if is_high_order(case):
            extra = max(level, round(axis.size * (grid_factor(case, level) - 1) / 2))
            table |= {"edges": [axis.edges[0], axis.edges[-1]], "cells": axis.size + 2 * extra}
            table.pop("grading", None)
        else:
            table["cells"] = [count * 2**level for count in axis.cells]
    if depends_on_the_grid(case):
        for name in document.get("species", {}):
            document["species"][name]["initial"] = str(start.absolute())
        for name in case.field:
            document["field"][name]["initial"] = str(start.absolute())
        for region in document.get("region", {}).values():
            region.pop("initial", None)
        if case.flow is not None and case.flow.type != "prescribed":
            document["flow"]["velocity"] = [str(start.absolute())] * len(case.velocity)
            document["flow"].pop("random", None)
    return document


def depends_on_the_grid(case: Case) -> bool:
    """Whether the initial state exists only on the input's own grid."""
    return case.is_random or bool(case.array_files)
