"""The `[data.NAME]` tables, and warnings about how an input uses them."""

from collections.abc import Iterator

import numpy as np
import sympy
from sympy import Expr

from mgsim.case.data import beyond_range
from mgsim.case.grid import Grid
from mgsim.case.names import Names
from mgsim.case.values import FilePath, Table
from mgsim.datafiles.files import digest
from mgsim.datafiles.sheets import TIME_HEADINGS
from mgsim.expressions import nodes
from mgsim.expressions.evaluate import evaluate
from mgsim.expressions.tabulated import Raster


class DataFile(Table):
    """`Names` reads the file. `sha256` is what it held when the input was stored."""

    file: FilePath
    column: str | None = None
    dataset: str | None = None
    sha256: str | None = None


def data_warnings(
    tables: dict[str, DataFile], names: Names, grid: Grid, end: float
) -> Iterator[str]:
    for name, table in tables.items():
        if name not in names.used:
            yield f"data.{name}: has no effect: nothing uses it. Remove it."
        if table.sha256 not in (None, digest(table.file)):
            yield f"data.{name}: {table.file} has changed since this input was stored."
    for name, field in names.data.fields.items():
        is_uneven = not all(axis.uniform for axis in grid.axes.values())
        if is_uneven and isinstance(field, Raster) and field.pixels.values.shape == grid.shape:
            yield (
                f"data.{name}: has a value for each cell, but is stretched evenly over cells that "
                "differ in width. Check that its values are evenly spaced."
            )
    axes = {sympy.Symbol(name): axis.centres for name, axis in grid.axes.items()}
    lines = {x: np.append(c[:: 1 + len(c) // 16], c[-1]) for x, c in axes.items()}
    lines[nodes.TIME] = np.linspace(0, end, 101)
    sample = dict(zip(lines, np.ix_(*lines.values()), strict=True))
    found: dict[type, str | None] = {}
    for node, argument in names.data.lookups:
        is_time = [heading in TIME_HEADINGS for heading in node.headings]
        if argument.has(nodes.TIME) and any(is_time) and not is_time[0]:
            found[node] = (
                f"data.{node.title}: its argument is the first column, '{node.headings[0]}', and "
                "not the file's time. If time is meant, move that column to the front."
            )
        elif argument.free_symbols <= sample.keys() and not _is_special(argument):
            values = np.asarray(evaluate(argument, sample))
            span = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
            found[node] = found.get(node) or beyond_range(node, *span, slack=1e-9)
    yield from filter(None, found.values())


def lookups_by_the_solution(names: Names) -> list[Expr]:
    """The calls whose arguments only a run can tell."""
    given = {nodes.TIME, *map(sympy.Symbol, names.axes)}
    return [
        node(argument)
        for node, argument in names.data.lookups
        if argument.free_symbols - given and not argument.has(nodes.Noise, nodes.Operator)
    ]


def _is_special(argument: Expr) -> bool:
    return argument.has(nodes.Noise, nodes.Operator, nodes.Reduction)
