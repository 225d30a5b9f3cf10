"""The measurements to which an input is fitted."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mgsim.case.case import Case
from mgsim.datafiles.files import DataError
from mgsim.datafiles.sheets import TIME_HEADINGS, Sheet, without_unit
from mgsim.errors import InputError, suggestion


class Measured(NamedTuple):
    """One series. `places` says at which of the observations' `points` each value was taken."""

    name: str
    heading: str
    places: np.ndarray
    values: np.ndarray
    deviations: np.ndarray | None


class Observations:
    """`key` is None for a transient, whose `points` are times. Otherwise they are its values."""

    def __init__(self, path: Path, case: Case) -> None:
        self.path = path
        try:
            self._read(Sheet(path, [*TIME_HEADINGS, *case.output.series]), case)
        except DataError as error:
            raise InputError(f"{error}{'' if str(error)[-1] in '.?' else '.'}") from None
        self.values = np.concatenate([each.values for each in self.series])
        ends = np.cumsum([len(each.values) for each in self.series])
        #: Where each series lies in `values`.
        self.parts = [slice(a, b) for a, b in zip([0, *ends], ends, strict=False)]

    def select(self, table: np.ndarray) -> np.ndarray:
        """What corresponds to `values`, from a table of shape (points, series)."""
        return np.concatenate([table[each.places, n] for n, each in enumerate(self.series)])

    def _read(self, sheet: Sheet, case: Case) -> None:
        names = list(case.output.series)
        columns = {name: number for name in names if (number := sheet.find(name))}
        if not columns:
            raise DataError(
                f"{self.path}: no column after the first is headed by a series of the input. Its "
                f"series are: {', '.join(names) or 'none'}. The headings are: "
                f"{', '.join(sheet.headings) or 'none'}"
            )
        self.heading, self.key = sheet.headings[0], self._key_of(sheet.headings[0], case)
        spreads = {name: sheet.find(f"{name}_sd") for name in columns}
        self.warnings = list(self._unused(sheet, names, {0, *columns.values(), *spreads.values()}))
        found = {name: sheet.pairs(number) for name, number in columns.items()}
        self.points = np.unique(np.concatenate([points for _, points, _ in found.values()]))
        self.series = []
        for name, (lines, points, values) in found.items():
            if not len(values):
                raise DataError(f"{self.path}: the column {name} is empty. Fill it, or remove it")
            end = case.time.end
            for place in () if self.key else np.flatnonzero((points < 0) | (points > end)):
                raise sheet.error(
                    lines[place],
                    f"t = {points[place]:g} is outside the run, which goes from 0 to time.end = "
                    f"{end:g}. Check the units, or change one of them",
                )
            deviations = _deviations(sheet, spreads[name], lines)
            heading, places = sheet.headings[columns[name]], self.points.searchsorted(points)
            self.series.append(Measured(name, heading, places, values, deviations))

    def _key_of(self, heading: str, case: Case) -> str | None:
        name, parameters = without_unit(heading), case.document.get("parameters", {})
        if name in parameters:
            return f"parameters.{name}"
        if name not in TIME_HEADINGS and "." not in name:
            raise DataError(
                f"{self.path}: the first column is headed '{heading}'. Head it t for a transient, "
                "or with a key such as parameters.S0 for the final values of several runs"
            )
        return None if name in TIME_HEADINGS else name

    def _unused(self, sheet: Sheet, names: list[str], used: set[int | None]) -> Iterator[str]:
        choices = [f"{name}{end}" for end in ("", "_sd") for name in names]
        for number, heading in enumerate(sheet.headings):
            if heading and number not in used:
                hint = suggestion(without_unit(heading), choices)
                yield f"{self.path}: the column '{heading}' is not used. {hint}"


def _deviations(sheet: Sheet, column: int | None, lines: np.ndarray) -> np.ndarray | None:
    if column is None:
        return None
    found = sheet.column(column)[sheet.lines.searchsorted(lines)]
    for line in lines[~(found > 0)]:
        raise sheet.error(line, f"{sheet.headings[column]} is not above 0. Give each value one")
    return found
