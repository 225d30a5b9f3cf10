"""Turns the formulas of a graph into kernels, one for all of those on a space."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from sympy import Expr

from mgsim.expressions.nodes import TIME
from mgsim.kernels.program import Program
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
        program, arrays = Program(np.dtype(np.float64), space.given), []
        reads = [set().union(*(f.free_symbols for f in level.values())) for level in levels]
        is_timed = any(TIME in read for read in reads)
        values = {TIME: program.scalar()} if is_timed else {}
        for level, read in zip(levels, reads, strict=True):
            for symbol in sorted((read - values.keys()) & self.parts.keys(), key=str):
                values[symbol] = program.load()
                arrays.append(self[symbol])
            found = program.let([formula.xreplace(values) for formula in level.values()])
            values |= dict(zip(level, found, strict=True))
        program.store([values[symbol] for level in levels for symbol in level])
        kernel = program.compile(is_small=runs_once or space.size <= _SMALL)
        run = kernel.bind([*arrays, *results])
        return (lambda: run(self.time)) if is_timed else run


def formulas_by_space(found: Sequence[Node]) -> dict[Space, list[Node]]:
    groups = defaultdict(list)
    for node in found:
        if isinstance(node.action, Expr):
            groups[node.space].append(node)
    return groups
