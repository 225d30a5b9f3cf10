"""An output folder as xarray datasets. No file is held open, so the run may still be going."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray
from xarray.backends import BackendArray
from xarray.core import indexing

from mgsim.errors import InputError, suggestion
from mgsim.storage import hdf5
from mgsim.storage.folder import Folder
from mgsim.storage.series import read_rows
from mgsim.storage.snapshots import Snapshot, describe_snapshot, find_snapshots

_GROUPS = {"spectra": ("shell-spectra", "wavenumber"), "closure": ("closure-profiles", "eta")}


def open_dataset(path: Path, part: str) -> xarray.Dataset:
    """What only some of the times have, after a restart with other settings, is NaN at the rest."""
    parts, folder = ["fields", "series", *_GROUPS], Folder(path)
    if part not in parts:
        raise InputError(f"'{part}' is not a part of the output. {suggestion(part, parts)}")
    if not (folder.holds_a_run() or find_snapshots(folder.fields)):
        raise InputError(f"{path}: holds no run. Give the folder that has its summary.json.")
    if part == "series":
        dataset = _series(folder.series)
    else:
        snapshots = list(map(describe_snapshot, find_snapshots(folder.fields)))
        dataset = _fields(snapshots) if part == "fields" else _profiles(snapshots, *_GROUPS[part])
    dataset.attrs["status"] = folder.read_summary().get("status", "unknown")
    return dataset


class _LazyField(BackendArray):
    def __init__(self, name: str, snapshots: list[Snapshot], shape: tuple[int, ...]) -> None:
        self._name, self._snapshots = name, snapshots
        self._identities = {snapshot.path: _identity(snapshot.path) for snapshot in snapshots}
        self.shape = (len(snapshots), *shape)
        self.dtype = np.dtype(f"f{max(s.item_bytes.get(name, 0) for s in snapshots)}")

    def __getitem__(self, key: Any) -> np.ndarray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple) -> np.ndarray:
        result = np.broadcast_to(self.dtype.type(np.nan), self.shape)[key].copy()
        one_time = not isinstance(key[0], slice)
        chosen = [self._snapshots[key[0]]] if one_time else self._snapshots[key[0]]
        result = np.asarray(result)
        for number, snapshot in enumerate(chosen):
            if self._name in snapshot.item_bytes and result.size:
                result[... if one_time else number] = self._values(snapshot, key[1:])
        return result

    def _values(self, snapshot: Snapshot, key: tuple) -> np.ndarray:
        try:
            with hdf5.open_to_read(snapshot.path) as file:
                if _identity(snapshot.path) == self._identities[snapshot.path]:
                    return file[self._name][key]
        except (OSError, KeyError):
            pass
        raise InputError(
            f"{snapshot.path}: has changed since the folder was opened. Open it again."
        )


def _identity(path: Path) -> tuple[int, int]:
    """Another run's snapshot may have the same name and time."""
    status = path.stat()
    return status.st_ino, status.st_mtime_ns


def _fields(snapshots: list[Snapshot]) -> xarray.Dataset:
    coordinates: dict[str, Any] = {"t": [snapshot.time for snapshot in snapshots]}
    variables = {}
    for name in dict.fromkeys(name for snapshot in snapshots for name in snapshot.item_bytes):
        last = next(snapshot for snapshot in reversed(snapshots) if name in snapshot.item_bytes)
        with hdf5.open_to_read(last.path) as file:
            axes = {dimension[0].name[1:]: dimension[0][()] for dimension in file[name].dims}
            data = indexing.LazilyIndexedArray(_LazyField(name, snapshots, file[name].shape))
        coordinates |= axes
        variables[name] = xarray.Variable(["t", *axes], data)
    return xarray.Dataset(variables, coordinates)


def _series(path: Path) -> xarray.Dataset:
    rows = read_rows(path)
    columns = {
        name: ("t", np.array([float(row[name] or "nan") for row in rows]))
        for name in (rows[0] if rows else ["t"])
    }
    return xarray.Dataset(columns)


def _profiles(snapshots: list[Snapshot], group: str, axis: str) -> xarray.Dataset:
    """A profile in a subgroup, such as modelled/P, is named modelled_P."""
    found = []
    for snapshot in snapshots:
        with hdf5.open_to_read(snapshot.path) as file:
            if group in file:
                paths: list[str] = []
                file[group].visit(paths.append)
                items = {path.replace("/", "_"): file[group][path] for path in paths}
                arrays = {
                    n: (axis, item[()]) for n, item in items.items() if hasattr(item, "dtype")
                }
                found.append(xarray.Dataset(arrays).expand_dims(t=[snapshot.time]))
    return xarray.concat(found, "t", join="outer", data_vars="all") if found else xarray.Dataset()
