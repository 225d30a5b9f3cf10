"""The functions and fields that `[data]` adds to the expressions."""

import dataclasses
import functools
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from sympy import Expr

from mgsim.case.data import Extent, is_field, load_curve, load_field
from mgsim.case.document import Document
from mgsim.datafiles.files import DataError
from mgsim.expressions.parser import FUNCTIONS, Scope, expect_arguments
from mgsim.expressions.tokens import AlreadyReportedError


class DataNames:
    """It adds its faults to the `problems`, and the names that they spoil to those `broken`."""

    def __init__(
        self, tables: Document, folder: Path, problems: list[tuple[str, str]], broken: set[str]
    ) -> None:
        self.tables, self._folder, self._problems, self._broken = tables, folder, problems, broken
        self._curves: dict[str, Callable] = {}
        self.fields: dict[str, Expr] = {}
        #: Each function that is called, with its argument.
        self.lookups: list[tuple[Any, Expr]] = []

    def added_to(self, scope: Scope, *, has_position: bool) -> Scope:
        if not self.tables:
            return scope
        excluded = dict.fromkeys(self.tables, "it is a field, which varies in space")
        excluded |= {n: f"it is a function. Write {n}(t), say" for n in self._curves}
        return dataclasses.replace(
            scope,
            names={**scope.names, **self.fields} if has_position else scope.names,
            functions={**self._curves, **scope.functions},
            excluded={**scope.excluded, **excluded},
        )

    def load_curves(self, taken: Collection[str]) -> None:
        """First, since a parameter may call one."""
        for name, table in self.tables.items():
            if _is_field(table):
                continue
            if name in (*FUNCTIONS, *taken):
                message = f"{name}() is part of the expression language. Choose another name"
                self._problems.append((f"data.{name}", message))
            else:
                node = self._load(name, load_curve)
                self._curves[name] = functools.partial(self._look_up, name, node)

    def load_fields(self, extents: Callable[[], list[Extent]]) -> None:
        """Once the parameters give the grid's `extents`."""
        for name, table in self.tables.items():
            if name in self._broken or not _is_field(table):
                continue
            try:
                axes = extents()
            except (ValueError, LookupError, TypeError):  # the schema reports the grid
                self._broken.add(name)
                continue
            if not axes:
                self._problems.append((f"data.{name}", "is a field, and needs a [grid]. Add one"))
                self._broken.add(name)
            elif (field := self._load(name, load_field, axes)) is not None:
                self.fields[name] = field

    def _load(self, name: str, load: Callable, *more: Any) -> Any:
        """None if it fails. The schema reports a table that is malformed."""
        table = self.tables[name]
        is_text = isinstance(table, dict) and all(isinstance(v, str) for v in table.values())
        try:
            if is_text and (file := table.get("file", "")).strip() and "\0" not in file:
                return load(name, self._folder / Path(file).expanduser(), table, *more)
        except DataError as error:
            self._problems.append((f"data.{name}", str(error)))
        self._broken.add(name)
        return None

    def _look_up(self, name: str, node: Any, arguments: list[Expr]) -> Expr:
        if node is None:
            raise AlreadyReportedError
        expect_arguments(name, arguments, 1)
        self.lookups.append((node, arguments[0]))
        return node(arguments[0])


def _is_field(table: Any) -> bool:
    return isinstance(table, dict) and is_field(str(table.get("file")))
