"""Copies of the data files and the mechanism that a run has read, kept in its folder."""

import contextlib
import re
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mgsim.datafiles.files import DataError, digest
from mgsim.datafiles.mechanisms import find_mechanism
from mgsim.storage.files import drafting, writing

_LARGEST = 32 << 20  # bytes
_NAME = re.compile(r"\w+-[0-9a-f]{12}(\.\w+)?")


def copy_path(folder: Path, name: str, table: Mapping[str, Any]) -> Path:
    """For a table of a stored input. Other contents get another name."""
    return folder / "data" / f"{name}-{table.get('sha256', '')[:12]}{Path(table['file']).suffix}"


def keep_copies(folder: Path, document: Mapping[str, Any], *, drop_others: bool) -> None:
    tables = dict(document.get("data", {}))
    if chemistry := document.get("chemistry"):
        tables["mechanism"] = _as_data(chemistry, find_mechanism(chemistry["mechanism"], Path()))
    sources = {
        copy_path(folder, name, table): Path(table["file"]) for name, table in tables.items()
    }
    with writing(folder / "data"):
        needed = {path.resolve() for path in (*sources, *sources.values())}
        for path in folder.glob("data/*") if drop_others else ():
            if _NAME.fullmatch(path.name) and path.resolve() not in needed:
                path.unlink()
        for copy, source in sources.items():
            if not copy.exists() and source.stat().st_size <= _LARGEST:
                copy.parent.mkdir(exist_ok=True)
                with drafting(copy) as draft:
                    shutil.copyfile(source, draft)


def with_copies(document: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """A stored input that reads the copies, where there are any."""
    tables = {
        name: table | {"file": str(copy.absolute())} if copy.exists() else table
        for name, table in document.get("data", {}).items()
        for copy in [copy_path(folder, name, table)]
    }
    found = {**document, "data": tables} if tables else dict(document)
    if chemistry := document.get("chemistry"):
        found["chemistry"] = chemistry | {"mechanism": _mechanism_as_stored(chemistry, folder)}
    return found


def _mechanism_as_stored(table: Mapping[str, Any], folder: Path) -> str:
    """The original while it is unchanged, since it may name other files beside it."""
    copy = copy_path(folder, "mechanism", _as_data(table, Path(table["mechanism"])))
    with contextlib.suppress(DataError):
        if digest(find_mechanism(table["mechanism"], Path())) == table.get("sha256"):
            return table["mechanism"]
    return str(copy.absolute()) if copy.exists() else table["mechanism"]


def _as_data(table: Mapping[str, Any], path: Path) -> dict[str, str]:
    return {"file": str(path), "sha256": table.get("sha256", "")}
