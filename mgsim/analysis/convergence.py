"""Estimates a run's error from reruns with shorter steps, and from reruns on finer grids.

With results u_0, u_1, ... at spacings h_0 > h_1 > ..., the order p is that for which u = U + C h^p
fits the last three. The error of u_0 is then

    |u_0 - u_n| + |u_n - u_(n-1)| / ((h_(n-1) / h_n)^p - 1)
"""

import contextlib
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize
from mpi4py import MPI
from sympy import Expr

from mgsim.case.case import Case
from mgsim.case.chemistry import ArrayFile
from mgsim.expressions.nodes import Less, LessOrEqual, Noise
from mgsim.geometry.faces import Geometry
from mgsim.model.model import model_of
from mgsim.parallel.collective import together
from mgsim.parallel.domain import Domain
from mgsim.parallel.edges import edge_inside_a_cell
from mgsim.run.initial import stored_values
from mgsim.storage.folder import Folder
from mgsim.storage.series import read_rows
from mgsim.storage.snapshots import find_snapshots

_LOWEST_ORDER = 0.5
_NEGLIGIBLE = 1e-8  # a relative error that is not worth a warning


class Estimate(NamedTuple):
    """`error` is that of the first run. Without an `order`, it is its distance from the last."""

    quantity: str
    size: float
    error: float
    order: float | None
    converges: bool

    @property
    def relative(self) -> float:
        return self.error / self.size if self.size else self.error

    @property
    def is_in_doubt(self) -> bool:
        return not self.converges and not self.relative < _NEGLIGIBLE


def verdict(
    estimates: Mapping[str, Sequence[Estimate]], doubts: Sequence[str], omitted: str, warnings: int
) -> list[str]:
    """A study's last lines. They end on the worst news, and give no figure that is in doubt.

    `estimates` are by what was refined. What is `omitted` was not. `doubts` are further reasons
    to give no figure.
    """
    rows = [(e, refined) for refined, found in estimates.items() for e in found]
    rows.sort(key=lambda row: np.nan_to_num(row[0].relative, nan=np.inf))
    unsettled = [f"{e.quantity} (from the {refined})" for e, refined in rows if e.is_in_doubt][::-1]
    doubts = list(doubts)
    if unsettled:
        others = f" and {len(unsettled) - 1} more row(s) have" if unsettled[1:] else " has"
        doubts.append(f"{unsettled[0]}{others} not settled")
    if not (rows or doubts):
        doubts.append("nothing was compared")
    warned = f"the runs gave {warnings} warning(s), of faults that refining may not show"
    if doubts:
        return [f"The error is not known: {'; '.join(doubts + [warned] * bool(warnings))}."]

    lines: dict[str, str] = {}
    for e, refined in reversed(rows):
        kind, _, name = e.quantity.partition(" ")
        place = f"in {name}, from the {refined}"
        lines.setdefault(
            kind, f"The largest relative error of a {kind} is {e.relative:.2g}, {place}."
        )
    return [
        *reversed(lines.values()),
        *[f"The error of the {omitted} was not examined, and may be larger."] * bool(omitted),
        *[f"The error may be larger: {warned}."] * bool(warnings),
    ]


def observed_order(spacings: Sequence[float], earlier: float, later: float) -> float | None:
    """The p for which (h_0^p - h_1^p) / (h_1^p - h_2^p) is the ratio of two differences."""
    coarse, middle, fine = spacings
    if not (coarse > middle > fine and earlier > 0 and later > 0):
        return None

    def misfit(p: float) -> float:
        ratio = math.expm1(p * math.log(coarse / middle)) / -math.expm1(p * math.log(fine / middle))
        return math.log(ratio * later / earlier)

    return scipy.optimize.brentq(misfit, 0.01, 60) if misfit(0.01) < 0 < misfit(60) else None


def estimate(
    quantity: str, distances: np.ndarray, size: float, spacings: Sequence[float], noise: float
) -> Estimate:
    """`distances[i, j]` is between runs i and j. One below `noise` says nothing of the order."""
    error, last = float(distances[0, -1]), float(distances[-2, -1])
    if not np.isfinite(distances).all():
        return Estimate(quantity, size, math.nan, None, False)
    if last <= noise or len(spacings) < 3:
        return Estimate(quantity, size, error, None, True)
    order = observed_order(spacings[-3:], distances[-3, -2], last)
    if order is None or order < _LOWEST_ORDER:
        return Estimate(quantity, size, float(distances[0].max()), order, False)
    rest = last / ((spacings[-2] / spacings[-1]) ** order - 1)
    return Estimate(quantity, size, error + rest, order, True)


def compare(
    case: Case, folders: Sequence[Folder], comm: MPI.Comm, ranks: tuple[int, ...]
) -> dict[str, tuple[np.ndarray, float]]:
    """For each field and series: the distances between runs in the maximum norm, and its size.

    Fields are compared at the end, on the case's grid. Collective.
    """
    found = {}
    with contextlib.closing(Domain(case.grid, comm, ranks)) as domain:
        kinks, counts = _kinks(case, domain), _is_clear_of_curves(case, domain)
        for name in (n for n in case.output_fields if not case.surface_species_in(case.fields[n])):
            with together(comm):
                values = [_last_values(case, domain, folder, name, kinks) for folder in folders]
            distances, size = _distances([counts * each for each in values])
            found[f"field {name}"] = (
                np.max(comm.allgather(distances), 0),
                comm.allreduce(size, MPI.MAX),
            )

    tables = [{row["t"]: row for row in read_rows(folder.series)} for folder in folders]
    if case.time.stop is not None:  # the series that it tests agree at the end by construction
        found["series stop_time"] = _distances([np.array(float([*table][-1])) for table in tables])
    for name in case.output.series:
        shared = [t for t in tables[0] if all(table.get(t, {}).get(name) for table in tables)]
        histories = [np.array([float(table[t][name]) for t in shared]) for table in tables]
        ends = [np.array(float(next(reversed(table.values()))[name])) for table in tables]
        found[f"series {name}"] = _distances(ends)
        if len(shared) > 2 and (case.output.series_every or case.output.every):
            # The start is left out, since a flux may be singular there.
            found[f"series {name}, all times"] = _distances([history[1:] for history in histories])
    return found


def misplaced_jump(case: Case, comm: MPI.Comm, ranks: tuple[int, ...]) -> str | None:
    """The place of a jump in the input that lies inside a cell, if there is one. Collective.

    Finer grids may all move it to the same face, and so agree on a wrong answer.
    """
    given = [
        *model_of(case).rates.values(),
        *case.noises.values(),
        *(species.initial for species in case.species.values()),
    ]
    followed = {boundary.region for boundary in case.boundary.values()}
    for name, region in case.region.items():
        given += [*region.initial.values(), *[region.where] * (name not in followed)]
    given += (case.flow and case.flow.velocity) or ()
    tests = {t for e in given if isinstance(e, Expr) for t in e.atoms(Less, LessOrEqual)}
    with contextlib.closing(Domain(case.grid, comm, ranks)) as domain:
        found = [
            f"{symbol} = {edge:.6g}"
            for test in tests
            if test.free_symbols <= domain.coordinates.keys() and not test.has(Noise)
            for axis, symbol in enumerate(domain.coordinates)
            if symbol.name != "eta" and (edge := edge_inside_a_cell(domain, test, axis)) is not None
        ]
    return min(comm.allreduce(found), default=None)


def _kinks(case: Case, domain: Domain) -> list[np.ndarray]:
    """For each axis, the faces on which a region ends or a boundary lies. Collective."""
    straight = (name for name in case.region if name not in Geometry(case).solids)
    regions = case.by_region({name: n for n, name in enumerate(straight, start=1)}, 0)
    own, found = domain.evaluate(regions, {}, case.dtype), []
    ones = [np.ones(size) for size in case.grid.shape]
    for number, (symbol, (name, axis)) in enumerate(
        zip(domain.coordinates, case.grid.axes.items(), strict=True)
    ):
        following = {symbol: domain.layout.along(number, np.roll(axis.centres, -1))}
        differs = 1.0 * (domain.evaluate(regions, following, case.dtype) != own)
        is_kink = domain.line_through(ones, differs, number)[:-1] > 0
        for side in (side for boundary in case.boundary.values() for side in boundary.side):
            if side.axis == name and 0 < side.face(axis) < axis.size:
                is_kink[side.face(axis) - 1] = True
        found.append(axis.faces[1:-1][is_kink])
    return found


def _is_clear_of_curves(case: Case, domain: Domain) -> np.ndarray:
    """Whether no cell round each is in a solid with a boundary, whose zeros would be resampled."""
    geometry, found = Geometry(case), np.ones((), bool)
    lines = [axis.centres_and_ends for axis in geometry.axes]
    for offsets in itertools.product(range(3), repeat=len(lines)) if geometry.solids else ():
        parts = zip(lines, domain.layout.cells, offsets, strict=True)
        found = found & (geometry.solid_at([line[i + n] for line, i, n in parts]) == 0)
    return found


def _last_values(
    case: Case, domain: Domain, folder: Folder, name: str, kinks: list[np.ndarray]
) -> np.ndarray:
    source = ArrayFile.model_construct(file=find_snapshots(folder.fields)[-1], dataset=name)
    species = name if name in case.species else name.removeprefix("phi_")
    background = case.species[species].background if species in case.species else 0
    values = stored_values(case, domain, "output.fields", species, source, background, kinks)
    return values + (float(background) if name in case.species else 0)


def _distances(values: Sequence[np.ndarray]) -> tuple[np.ndarray, float]:
    distances = np.array([[np.abs(a - b).max() for b in values] for a in values])
    return distances, float(max(np.abs(a).max() for a in values))
