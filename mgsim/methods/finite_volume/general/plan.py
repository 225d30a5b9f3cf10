"""Runs the part of a graph that some outputs need.

It runs in *stages*: the gathers of one are a single sparse product, and its formulas on a space a
single kernel. What depends on neither the inputs nor the time is computed only once.
"""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
from sympy import Expr

from mgsim.methods.finite_volume.general.folding import folded
from mgsim.methods.finite_volume.general.formulas import Action, Workspace, formulas_by_space
from mgsim.methods.finite_volume.general.graph import Graph, Node, Routine
from mgsim.methods.finite_volume.general.slopes import Slopes
from mgsim.methods.finite_volume.general.sparse import Diagonals, kernels


class Plan:
    """Set `inputs`, call it with the time, and read the outputs by their symbols, without changing
    them. What lies `beside` them is computed too, but has no rows in the Jacobian.
    """

    def __init__(self, graph: Graph, outputs: Sequence[Expr], beside: Sequence[Expr] = ()) -> None:
        self._graph = graph = folded(graph, [*outputs, *beside])
        self.outputs = list(outputs)
        needed = graph.needed_for([*outputs, *beside])
        self.has_time = any(node.has_time for node in needed)
        fixed, changing = map(_stages, _fixed_and_changing(needed, graph.inputs))
        made = (symbol for stage in fixed + changing for node in stage for symbol in node.outputs)
        self._work = Workspace({s: graph.nodes[s].space.size for s in (*graph.inputs, *made)})
        self.inputs = self._work.span(graph.inputs[0], graph.inputs[-1])
        #: The graph's inputs on which the outputs depend.
        self.reads = {*outputs, *(s for node in needed for s in node.inputs)} & {*graph.inputs}
        for action in (a for stage in fixed for a in self._bind(stage, runs_once=True)):
            action()
        self._actions = [action for stage in changing for action in self._bind(stage)]

    def __getitem__(self, symbol: Expr) -> np.ndarray:
        return self._work[symbol]

    def __call__(self, time: float) -> None:
        self._work.time = time
        for action in self._actions:
            action()

    @functools.cached_property
    def slopes(self) -> Slopes:
        """Of the outputs by the inputs, at the last call."""
        return Slopes(self._graph, self.outputs, self._work, self._graph.inputs)

    @property
    def pattern(self) -> tuple[np.ndarray, np.ndarray]:
        return self.slopes.pattern

    def has_fixed_slopes(self, inputs: Sequence[Expr]) -> bool:
        """Whether the outputs are linear in some inputs, with coefficients that never change."""
        changing = _fixed_and_changing(self._graph.needed_for(self.outputs), self._graph.inputs)[1]
        varying = [*self._graph.inputs, *(symbol for node in changing for symbol in node.outputs)]
        return Slopes(self._graph, self.outputs, self._work, inputs).are_free_of(varying)

    def _bind(self, stage: list[Node], *, runs_once: bool = False) -> list[Action]:
        if isinstance(stage[0].action, list):
            return [self._gather(stage)]
        if isinstance(stage[0].action, Routine):
            return list(map(self._routine, stage))
        work, actions = self._work, []
        for space, own in formulas_by_space(stage).items():
            groups = itertools.groupby(own, lambda node: node.level)
            levels = [{node.outputs[0]: node.action for node in group} for _, group in groups]
            results = [work[node.outputs[0]] for node in own]
            actions.append(work.kernel(space, levels, results, runs_once=runs_once))
        return actions

    def _gather(self, stage: list[Node]) -> Action:
        work, entries = self._work, []
        for node in stage:
            assert isinstance(node.action, list)
            first = work.parts[node.outputs[0]].start - work.parts[stage[0].outputs[0]].start
            for matrix, symbol in zip(node.action, node.inputs, strict=True):
                own = matrix.tocoo()
                entries.append((own.row + first, own.col + work.parts[symbol].start, own.data))
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        target = work.span(stage[0].outputs[0], stage[-1].outputs[0])
        packed = Diagonals(rows, columns).with_values(values)
        return functools.partial(kernels()["multiply"], *packed, work.vector, target)

    def _routine(self, node: Node) -> Action:
        assert isinstance(node.action, Routine)
        work = self._work
        outputs = work.span(node.outputs[0], node.outputs[-1]).reshape(-1, node.space.size)
        return node.action.bind([work[s] for s in node.inputs], outputs, lambda: work.time)


def _fixed_and_changing(
    needed: Sequence[Node], inputs: Sequence[Expr]
) -> tuple[list[Node], list[Node]]:
    fixed, changing, changes = [], [], set(inputs)
    for node in needed:
        if node.has_time or changes.intersection(node.inputs):
            changing.append(node)
            changes.update(node.outputs)
        else:
            fixed.append(node)
    return fixed, changing


def _stages(needed: Sequence[Node]) -> list[list[Node]]:
    """Gathers, formulas and routines take turns. A formula may read others of its own stage."""
    found: dict[Expr, int] = {}
    for node in needed:
        kind = 0 if isinstance(node.action, list) else 1 if isinstance(node.action, Expr) else 2
        after = max((found.get(symbol, -1) for symbol in node.inputs), default=-1) + (kind != 1)
        found |= dict.fromkeys(node.outputs, after + (kind - after) % 3)

    def stage(node: Node) -> int:
        return found[node.outputs[0]]

    return [list(group) for _, group in itertools.groupby(sorted(needed, key=stage), stage)]
