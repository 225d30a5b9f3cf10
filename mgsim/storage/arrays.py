"""Fields that the user supplies in NumPy or HDF5 files, opened but not yet read."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mgsim.case.chemistry import ArrayFile
from mgsim.case.grid import Grid
from mgsim.storage import hdf5
from mgsim.storage.files import check_version


class ArrayError(ValueError):
    """A file that cannot give the field. The message says why, and what to do."""


class StoredAxis(NamedTuple):
    name: str
    centres: np.ndarray
    low: float
    high: float
    periodic: bool


class StoredField(NamedTuple):
    """`data` is read by slicing. Only a snapshot's fields have `axes`."""

    data: Any
    name: str = ""
    background: float | None = None
    axes: tuple[StoredAxis, ...] = ()

    def lies_on(self, grid: Grid) -> bool:
        return self.data.shape == grid.shape and all(
            np.allclose(old.centres, new.centres, rtol=0, atol=1e-9 * new.length)
            for old, new in zip(self.axes, grid.axes.values(), strict=False)
        )


@contextlib.contextmanager
def open_field(source: ArrayFile, names: list[str], grid: Grid) -> Iterator[StoredField]:
    """A field that lies on the grid, or can be resampled to it.

    Unless the source names a dataset, the first of `names` that an HDF5 file has is taken.
    """
    with _opened(source, names) as field:
        data, stored = field.data, [axis.name for axis in field.axes]
        if data.dtype.kind not in "fiub":
            raise ArrayError(f"{source.file} holds {data.dtype} values. Give real numbers")
        if stored and stored != list(grid.axes):
            raise ArrayError(
                f"{source.file} has the axes {', '.join(stored)}, but the grid's are "
                f"{', '.join(grid.axes)}. Give a snapshot with the same axes"
            )
        if not stored and data.shape != grid.shape:
            raise ArrayError(
                f"{source.file} has the shape {data.shape}, but the grid's is {grid.shape}. "
                f"Give one value for each cell, in the order {', '.join(grid.axes)}"
            )
        for old, new in zip(field.axes, grid.axes.values(), strict=False):
            if not ((new.centres >= old.low) & (new.centres <= old.high)).any():
                raise ArrayError(
                    f"{source.file} spans {old.name} = {old.low:g} to {old.high:g}, where the grid "
                    f"has no cell. Correct the edges of grid.{old.name}"
                )
        yield field


@contextlib.contextmanager
def _opened(source: ArrayFile, names: list[str]) -> Iterator[StoredField]:
    path = source.file
    if not path.is_file():
        raise ArrayError(f"there is no file {path}. A path is relative to the input file")
    try:
        if path.suffix.lower() == ".npy":
            if source.dataset is not None:
                raise ArrayError("a .npy file holds one array. Remove dataset")
            yield StoredField(np.load(path, mmap_mode="r", allow_pickle=False))
            return
        with hdf5.open_to_read(path) as file:
            is_snapshot = {"format_version", "time", "step"} <= set(file.attrs)
            if is_snapshot:
                check_version(path, int(file.attrs["format_version"]))
            wanted = names if source.dataset is None else [source.dataset]
            name = next((name for name in wanted if hasattr(file.get(name), "dtype")), None)
            if name is None:
                raise ArrayError(
                    f"{path} has no dataset {' or '.join(wanted)}. "
                    f"Set dataset to one of: {', '.join(file)}"
                )
            data = file[name]
            axes = _axes(data) if is_snapshot and "DIMENSION_LIST" in data.attrs else ()
            yield StoredField(data, name, data.attrs.get("background"), axes)
    except ArrayError:
        raise
    except (OSError, ValueError, EOFError, KeyError, RuntimeError) as error:
        raise ArrayError(f"{path} cannot be read: {error}. Give a .npy or HDF5 file") from None


def _axes(data: Any) -> tuple[StoredAxis, ...]:
    def axis(scale: Any) -> StoredAxis:
        edges, periodic = scale.attrs["edges"], bool(scale.attrs["periodic"])
        return StoredAxis(scale.name[1:], scale[()], edges[0], edges[-1], periodic)

    return tuple(axis(dimension[0]) for dimension in data.dims)
