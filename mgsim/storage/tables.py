"""Small tables: results that a method hands over, and N(eta, t) that a user supplies."""

import csv
import io
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from mgsim.datafiles.files import DataError
from mgsim.datafiles.sheets import Sheet
from mgsim.expressions.spreadsheets import is_formula
from mgsim.storage import hdf5
from mgsim.storage.arrays import ArrayError
from mgsim.storage.files import write_text
from mgsim.storage.snapshots import find_snapshots


def write_table(path: Path, rows: Sequence[Mapping[str, object]]) -> None:
    """Columns keep their names, but text that a spreadsheet would run gets a leading apostrophe."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]) if rows else [], lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: _as_cell(value) for name, value in row.items()} for row in rows)
    write_text(path, text.getvalue())


def write_dataset(
    path: Path,
    variables: Mapping[str, tuple[tuple[str, ...], np.ndarray, Mapping[str, Any]]],
    attributes: Mapping[str, Any],
) -> None:
    """Arrays with their axes and attributes, as xarray reads them. An axis is one of them too."""

    def lay_out(file: Any) -> None:
        file.attrs.update(attributes)
        for name, (axes, values, own) in variables.items():
            file.create_dataset(name, data=values).attrs.update(own)
            if axes == (name,):
                file[name].make_scale(name)
        for name, (axes, _, _) in variables.items():
            for dimension, axis in zip(file[name].dims, axes, strict=True):
                if axis != name:
                    dimension.attach_scale(file[axis])

    hdf5.write_file(MPI.COMM_SELF, path, lay_out, [])


def _as_cell(value: object) -> object:
    if not isinstance(value, str):
        return value
    text = value.replace("\r", "\n")  # which is quoted, and so cannot begin another row
    return f"'{text}" if is_formula(text) else text


def read_dissipation(
    path: Path, nodes: np.ndarray, end: float
) -> tuple[Callable[[float, np.ndarray], np.ndarray], list[float]]:
    """N(t, eta), linear between the entries of a CSV file or an output folder; and their times."""
    try:
        times, etas, values = _from_snapshots(path) if path.is_dir() else _from_csv(path)
    except DataError as error:
        raise ArrayError(str(error)) from None
    except (OSError, KeyError, ValueError, IndexError) as error:
        raise ArrayError(
            f"{path} cannot be read: {error}. Give the folder of a simulation with [cmc], or a CSV "
            "file with the columns t, eta and N, and a row for every pair of t and eta"
        ) from None
    covers_time = len(times) == 1 or (times[0] <= 0 and end <= times[-1])
    if not (covers_time and etas[0] <= nodes[0] and nodes[-1] <= etas[-1] and (values >= 0).all()):
        raise ArrayError(
            f"{path} must give N >= 0 for all of this run, but has t from {times[0]:g} to "
            f"{times[-1]:g} and eta from {etas[0]:g} to {etas[-1]:g}. Extend or correct it"
        )

    def interpolate(time: float, eta: np.ndarray) -> np.ndarray:
        place = float(np.interp(time, times, np.arange(len(times))))
        earlier, later = values[int(place)], values[min(int(place) + 1, len(times) - 1)]
        return np.interp(eta, etas, earlier + place % 1 * (later - earlier))

    return interpolate, times.tolist()


def _from_csv(path: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    sheet, columns = Sheet(path, names := ("t", "eta", "N")), []
    for name in names:
        if (number := sheet.find(name)) is None:
            raise ValueError(f"no column is headed {name}")
        columns.append(sheet.column(number))
    for line in sheet.lines[np.isnan(columns).any(axis=0)]:
        raise ValueError(f"line {line} has an empty cell")
    table = np.array(sorted(np.transpose(columns).tolist()))
    times, etas = np.unique(table[:, 0]), np.unique(table[:, 1])
    if not np.array_equal(table[:, 1], np.tile(etas, len(times))):
        raise ValueError("a row is missing or repeated")
    return times, etas, table[:, 2].reshape(len(times), -1)


def _from_snapshots(folder: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows = []
    for path in find_snapshots(folder / "fields"):
        with hdf5.open_to_read(path) as file:
            group = file["closure-profiles"]
            rows.append((file.attrs["time"], group["eta"][()], group["dissipation"][()]))
    times, etas, values = map(np.array, zip(*rows, strict=True))
    return times, etas[0], values
