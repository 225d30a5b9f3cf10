"""Fields that the user supplies in NumPy or HDF5 files. Each rank reads only its own block."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from mgsim.case.chemistry import ArrayFile
from mgsim.parallel.domain import Domain
from mgsim.storage import hdf5


class ArrayError(ValueError):
    """A file that cannot give the field. The message says why, and what to do."""


def read_field(source: ArrayFile, names: list[str], domain: Domain) -> tuple[np.ndarray, str, dict]:
    """This rank's block, with the name and the attributes of the dataset that it came from.

    Unless the source names a dataset, the first of `names` that an HDF5 file has is taken.
    """
    with _opened(source, names) as (data, name, attributes):
        if data.dtype.kind not in "fiub":
            raise ArrayError(f"{source.file} holds {data.dtype} values. Give real numbers")
        if data.shape != domain.grid.shape:
            raise ArrayError(
                f"{source.file} has the shape {data.shape}, but the grid's is {domain.grid.shape}. "
                f"Give one value for each cell, in the order {', '.join(domain.grid.axes)}"
            )
        return np.array(data[domain.layout.slices], dtype=np.float64), name, attributes


@contextlib.contextmanager
def _opened(source: ArrayFile, names: list[str]) -> Iterator[tuple[Any, str, dict]]:
    path = source.file
    if not path.is_file():
        raise ArrayError(f"there is no file {path}. A path is relative to the input file")
    try:
        if path.suffix.lower() == ".npy":
            if source.dataset is not None:
                raise ArrayError("a .npy file holds one array. Remove dataset")
            yield np.load(path, mmap_mode="r", allow_pickle=False), "", {}
            return
        with hdf5.open_to_read(path) as file:
            wanted = names if source.dataset is None else [source.dataset]
            name = next((name for name in wanted if hasattr(file.get(name), "dtype")), None)
            if name is None:
                raise ArrayError(
                    f"{path} has no dataset {' or '.join(wanted)}. "
                    f"Set dataset to one of: {', '.join(file)}"
                )
            yield file[name], name, {k: v for k, v in file[name].attrs.items() if k == "background"}
    except ArrayError:
        raise
    except (OSError, ValueError, EOFError) as error:
        raise ArrayError(f"{path} cannot be read: {error}. Give a .npy or HDF5 file") from None
