"""Turns the formulas of a graph into kernels, one for all of those on a space."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from sympy import Expr

from mgsim.expressions.nodes import TIME, symbols_in
from mgsim.kernels.program import Program
from mgsim.kernels.statements import Kernel
from mgsim.kernels.tape import tape_as_written
from mgsim.methods.finite_volume.general.graph import Node, Space

Action = Callable[[], object]

_SMALL = 40_000  # points on which a fused kernel would not repay its compilation


class Workspace:
    """Arrays that lie end to end in one vector w, and the time for which they are computed."""

    def __init__(self, sizes: Mapping[Expr, int]) -> None:
        ends = [0, *itertools.accumulate(sizes.values())]
        self.parts = dict(zip(sizes, map(slice, ends, ends[1:]), strict=True))
        self.vector, self.time = np.zeros(ends[-1]), 0.0

    def __getitem__(self, symbol: Expr) -> np.ndarray:
        return self.vector[self.parts[symbol]]

    def span(self, first: Expr, last: Expr) -> np.ndarray:
        return self.vector[self.parts[first].start : self.parts[last].stop]

    def kernel(
        self,
        space: Space,
        levels: Sequence[Mapping[Expr, Expr]],
        results: Sequence[np.ndarray],
        *,
        runs_once: bool = False,
    ) -> Action:
        """It writes each formula to one of the `results`. The formulas of a level may read those
        of earlier ones, by the symbols that are their keys.
        """
        formulas = {symbol: formula for level in levels for symbol, formula in level.items()}
        read = frozenset().union(*map(symbols_in, formulas.values())) - formulas.keys()
        fields, scalars = sorted(read & self.parts.keys(), key=str), [TIME] * (TIME in read)
        if runs_once or space.size <= _SMALL:
            kernel = tape_as_written(fields, formulas, scalars, space.given)
        else:
            kernel = _compiled(fields, levels, scalars, space)
        run = kernel.bind([*map(self.__getitem__, fields), *results])
        return (lambda: run(self.time)) if scalars else run


def _compiled(
    fields: list[Expr], levels: Sequence[Mapping[Expr, Expr]], scalars: list[Expr], space: Space
) -> Kernel:
    program = Program(np.dtype(np.float64), space.given)
    values = {field: program.load() for field in fields} | {s: program.scalar() for s in scalars}
    for level in levels:
        found = program.let([formula.xreplace(values) for formula in level.values()])
        values |= dict(zip(level, found, strict=True))
    program.store([values[symbol] for level in levels for symbol in level])
    return program.compile()


def formulas_by_space(found: Sequence[Node]) -> dict[Space, list[Node]]:
    groups = defaultdict(list)
    for node in found:
        if isinstance(node.action, Expr):
            groups[node.space].append(node)
    return groups
