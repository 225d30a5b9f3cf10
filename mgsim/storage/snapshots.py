"""Snapshots of the fields, one HDF5 file each."""

import dataclasses
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mgsim.errors import InputError
from mgsim.parallel.domain import Domain
from mgsim.parallel.pencils import Block, Layout
from mgsim.storage import hdf5
from mgsim.storage.files import check_version


class Field(NamedTuple):
    """A field to be written. It is computed only then, so that one at a time is in memory.

    One that `is_mean` is a closure's mean over eta, and lacks that axis.
    """

    values: Callable[[], np.ndarray]
    attributes: Mapping[str, Any]
    is_mean: bool = False


class Snapshot(NamedTuple):
    """What an index needs to know of a file."""

    path: Path
    time: float
    item_bytes: dict[str, int]  # for each field
    means: frozenset[str] = frozenset()  # those of the fields that lack the last axis


def snapshot_path(folder: Path, number: int) -> Path:
    return folder / f"{number:06d}.h5"


def ascii_path(name: str) -> str:
    """VTK crashes on any other path, so a Greek field has a second link."""
    return name if name.isascii() else f"ascii-names/{name.encode().hex()}"


def find_snapshots(folder: Path) -> list[Path]:
    """Oldest first."""
    found = (path for path in folder.glob("*.h5") if re.fullmatch(r"\d{6,}", path.stem))
    return sorted(found, key=lambda path: int(path.stem))


def write_snapshot(
    domain: Domain,
    path: Path,
    fields: Mapping[str, Field],
    profiles: Mapping[str, np.ndarray],
    dtype: np.dtype,
    time: float,
    step: int,
) -> Snapshot:
    """`profiles` are small whole arrays, by their paths in the file. Collective."""

    def lay_out(file: Any) -> None:
        file.attrs.update(time=time, step=step)
        for name, axis in domain.grid.axes.items():
            file.create_dataset(name, data=axis.centres).make_scale(name)
            file[name].attrs.update(edges=axis.edges, periodic=int(axis.periodic))
        for name, values in profiles.items():
            file[name] = values
        for name, field in fields.items():
            dataset = hdf5.reserve(file, name, layouts[field.is_mean].global_shape, dtype)
            dataset.attrs.update(
                {**field.attributes, **({"mean_over": "eta"} if field.is_mean else {})}
            )
            if ascii_path(name) != name:
                file[ascii_path(name)] = dataset
            for dimension, axis_name in zip(dataset.dims, domain.grid.axes, strict=False):
                dimension.attach_scale(file[axis_name])

    layouts = domain.layout, Layout(*(part[:-1] for part in dataclasses.astuple(domain.layout)))
    blocks = ((n, Block(field.values(), layouts[field.is_mean])) for n, field in fields.items())
    hdf5.write_file(domain.comm, path, lay_out, blocks)
    means = frozenset(name for name, field in fields.items() if field.is_mean)
    return Snapshot(path, time, dict.fromkeys(fields, dtype.itemsize), means)


def describe_snapshot(path: Path) -> Snapshot:
    try:
        with hdf5.open_to_read(path) as file:
            check_version(path, int(file.attrs["format_version"]))
            fields = {name: data for name, data in file.items() if "DIMENSION_LIST" in data.attrs}
            item_bytes = {name: data.dtype.itemsize for name, data in fields.items()}
            means = frozenset(name for name, data in fields.items() if "mean_over" in data.attrs)
            return Snapshot(path, float(file.attrs["time"]), item_bytes, means)
    except (OSError, KeyError) as error:
        raise InputError(f"{path}: cannot be read: {error}. Move it out of the folder.") from None
