"""The files that `[data]` names, as nodes of expressions."""

import functools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from sympy import Expr

from mgsim.datafiles.files import DataError, digest
from mgsim.datafiles.rasters import ARRAY_SUFFIXES, read_array, read_image
from mgsim.datafiles.sheets import Sheet, without_unit
from mgsim.errors import suggestion
from mgsim.expressions.tabulated import Curve, Pixels, curve, raster


class Extent(NamedTuple):
    """Of one axis of the grid."""

    position: Expr  # from 0 at its lower end to 1 at its upper
    is_periodic: bool


def is_field(file: str) -> bool:
    return file.lower().endswith((*ARRAY_SUFFIXES, ".png"))


def load_curve(name: str, path: Path, table: Mapping[str, Any]) -> type[Curve]:
    if "dataset" in table:
        raise DataError("dataset is for an HDF5 file. For a CSV file, give column")
    return _once(_read_curve, digest(path), name, path, table.get("column"))


def load_field(name: str, path: Path, table: Mapping[str, Any], axes: list[Extent]) -> Expr:
    if "column" in table:
        raise DataError("column is for a CSV file. Remove it")
    if "dataset" in table and path.suffix.lower() in (".npy", ".png"):
        raise DataError("dataset is for an HDF5 file. Remove it")
    periodic = tuple(axis.is_periodic for axis in axes)
    node = _once(_read_field, digest(path), name, path, table.get("dataset"), periodic)
    # It does not depend on an axis along which it has one value.
    pairs = zip(axes, node.pixels.values.shape, strict=True)
    return node(*(axis.position if size > 1 else 0 for axis, size in pairs))


def beyond_range(node: type[Curve], low: float, high: float, slack: float) -> str | None:
    """A warning if arguments from `low` to `high` pass an end at which the curve is not level."""
    knots, slopes = node.numeric.knots, node.numeric.slopes
    margin = slack * (knots[-1] - knots[0])
    if not ((low < knots[0] - margin and slopes[1]) or (high > knots[-1] + margin and slopes[-2])):
        return None
    return (
        f"data.{node.title}: is used at {high if high > knots[-1] + margin else low:.6g}, but its "
        f"rows run from {knots[0]:g} to {knots[-1]:g}. Beyond them it keeps its first or last "
        "value. Check the units, or add rows."
    )


@functools.lru_cache(maxsize=32)
def _once(read: Callable, _contents: str, *arguments: Any) -> Any:
    """A sweep or a fit builds its case many times."""
    return read(*arguments)


def _read_curve(name: str, path: Path, column: str | None) -> type[Curve]:
    sheet = Sheet(path, [column or name])
    if (number := 1 if column is None else sheet.find(column)) is None:
        hint = suggestion(str(column), map(without_unit, sheet.headings[1:]))
        raise DataError(f"{path} has no column '{column}'. {hint}")
    if column is None and (own := sheet.find(name) or 0) > 1:
        raise DataError(f"{path} has {name} in column {own + 1}, not the second. Give column")
    if number == 0:
        raise DataError(f"'{column}' is the first column, which is the argument. Name another")
    lines, knots, values = sheet.pairs(number)
    if len(knots) < 2:
        raise DataError(f"{path} has fewer than two values in column {number + 1}. Add rows")
    direction = 1 if knots[-1] >= knots[0] else -1
    for place in np.flatnonzero(direction * np.diff(knots) <= 0):
        raise sheet.error(
            lines[place + 1],
            f"{knots[place + 1]:.12g} follows {knots[place]:.12g}, but the first column must "
            "only rise or only fall. Sort the rows, and give a jump two different times",
        )
    with np.errstate(all="ignore"):
        node = curve(name, knots[::direction].copy(), values[::direction].copy())
        if not np.isfinite([*node.numeric.slopes, len(knots) / np.ptp(knots), np.ptp(knots)]).all():
            raise DataError(f"{path} has slopes too steep for floating point. Rescale it")
    node.headings = list(map(without_unit, sheet.headings))
    return node


def _read_field(name: str, path: Path, dataset: str | None, periodic: tuple[bool, ...]) -> Any:
    if is_image := path.suffix.lower() == ".png":
        values = read_image(path)
        if len(periodic) == 1 and values.shape[1] > 1:
            raise DataError(
                f"{path} has {values.shape[1]} rows, but the grid one axis. Keep one row"
            )
        values = values.reshape((*values.shape, 1)[: len(periodic)])
    elif (values := read_array(path, dataset, name)).ndim != len(periodic):
        raise DataError(
            f"{path} has the shape {values.shape}, but the grid has {len(periodic)} axes. Give it "
            "a dimension for each, of length 1 where it does not vary"
        )
    is_smooth = values.dtype.kind == "f" and not is_image
    return raster(name, Pixels(values, periodic, is_smooth=is_smooth), has_slopes=is_smooth)
