"""Runs the part of a graph that some outputs need, and differentiates it by the chain rule.

All its arrays lie end to end in one vector w, with the graph's inputs first. It runs in *stages*:
the gathers of one are a single sparse product, and its formulas on a space a single kernel. With E
the derivatives of each array by those that it reads, those by the inputs are J = E J, row by row.
"""

import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse import csr_matrix, identity, vstack
from sympy import Expr

from mgsim.expressions.nodes import TIME, Step
from mgsim.kernels.program import Program
from mgsim.methods.finite_volume.general.graph import Graph, Node, Routine, Space
from mgsim.methods.finite_volume.general.sparse import Diagonals, kernels
from mgsim.model.kinetics import sparse_jacobian

Action = Callable[[float], object]  # of the time

_SMALL = 40_000  # points on which a fused kernel would not repay its compilation


class Plan:
    """Set `inputs`, call it with the time, and read the outputs by their symbols.

    What lies `beside` them is computed too, but has no rows in the Jacobian.
    """

    def __init__(self, graph: Graph, outputs: Sequence[Expr], beside: Sequence[Expr] = ()) -> None:
        self._graph, self.outputs = graph, list(outputs)
        needed = graph.needed_for([*outputs, *beside])
        stage = _stages(needed)
        self._nodes = sorted(needed, key=stage)
        symbols = [*graph.inputs, *(symbol for node in self._nodes for symbol in node.outputs)]
        ends = np.cumsum([0, *(graph.nodes[symbol].space.size for symbol in symbols)]).tolist()
        self._parts = dict(zip(symbols, map(slice, ends, ends[1:]), strict=True))
        self._work = np.zeros(ends[-1])
        self.inputs = self._work[: ends[len(graph.inputs)]]
        #: The graph's inputs on which the outputs depend.
        self.reads = {*outputs, *(s for node in needed for s in node.inputs)} & {*graph.inputs}
        self._actions: list[Action] = []
        for _, together in itertools.groupby(self._nodes, stage):
            self._actions += self._bind(list(together))

    def __getitem__(self, symbol: Expr) -> np.ndarray:
        return self._work[self._parts[symbol]]

    def __call__(self, time: float) -> None:
        for action in self._actions:
            action(time)

    @functools.cached_property
    def is_linear(self) -> bool:
        """In the inputs."""
        varying = set(self._graph.inputs)
        for node in self._differentiated:
            if varying.intersection(node.inputs):
                if isinstance(node.action, Routine):
                    return False
                if isinstance(node.action, Expr):
                    slopes = (
                        s for read, s in self._slopes[node.outputs[0]].items() if read in varying
                    )
                    if any(e.free_symbols & varying for e in (*slopes, *node.action.atoms(Step))):
                        return False
                varying.update(node.outputs)
        return True

    @functools.cached_property
    def has_constant_jacobian(self) -> bool:
        slopes = (slope for own in self._slopes.values() for slope in own.values())
        return self.is_linear and not any(s.has(TIME, *self._parts) for s in slopes)

    @property
    def pattern(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the entries, row by row. Both count arrays end to end."""
        chained, parts = self._chained, [self._parts[symbol] for symbol in self.outputs]
        counts = np.concatenate([np.diff(chained.indptr[p.start : p.stop + 1]) for p in parts])
        columns = self._of_outputs(chained.indices).astype(np.intp)
        return np.repeat(np.arange(len(counts)), counts), columns

    def jacobian(self, time: float) -> np.ndarray:
        """After a call, the entries of `pattern`. An infinite slope, which would freeze Newton's
        method, counts as 0.
        """
        (edges, updates), row = self._edges, np.zeros(len(self.inputs))
        for update in updates:
            update(time)
        by_rows = (part for m in (edges, self._chained) for part in (m.indptr, m.indices, m.data))
        kernels()["chain"](len(row), *by_rows, row)
        return self._of_outputs(self._chained.data)

    def _of_outputs(self, entries: np.ndarray) -> np.ndarray:
        starts, parts = self._chained.indptr, map(self._parts.__getitem__, self.outputs)
        return np.concatenate([entries[starts[part.start] : starts[part.stop]] for part in parts])

    def _bind(self, stage: list[Node]) -> list[Action]:
        actions: list[Action] = []
        if isinstance(stage[0].action, list):
            matrix, work = vstack(list(map(self._matrix, stage)), "coo"), self._work
            multiply = Diagonals(matrix.row, matrix.col).with_values(matrix.data)
            target = self._span(stage[0].outputs[0], stage[-1].outputs[0])
            return [lambda _: multiply(work, target)]
        for space, own in _formulas_by_space(stage).items():
            program, arrays, values = _program(space)
            for _, group in itertools.groupby(own, lambda node: node.level):
                level = list(group)
                found = program.let(
                    self._loaded([n.action for n in level], program, arrays, values)
                )
                values |= {node.outputs[0]: v for node, v in zip(level, found, strict=True)}
            program.store([values[node.outputs[0]] for node in own])
            actions.append(_bound(program, space, arrays + [self[n.outputs[0]] for n in own]))
        for node in stage:
            if isinstance(node.action, Routine):
                outputs = self._span(node.outputs[0], node.outputs[-1]).reshape(-1, node.space.size)
                inputs = [self[symbol] for symbol in node.inputs]
                actions.append(functools.partial(node.action.evaluate, inputs, outputs))
        return actions

    def _span(self, first: Expr, last: Expr) -> np.ndarray:
        return self._work[self._parts[first].start : self._parts[last].stop]

    def _matrix(self, node: Node) -> csr_matrix:
        """A gather's weights, with a column for each number in w."""
        assert isinstance(node.action, list)
        shape = node.space.size, len(self._work)
        pairs = zip(node.action, node.inputs, strict=True)
        parts = [
            csr_matrix((m.data, m.indices + self._parts[s].start, m.indptr), shape)
            for m, s in pairs
        ]
        return sum(parts[1:], parts[0])

    def _loaded(
        self, formulas: list, program: Program, arrays: list[np.ndarray], values: dict[Expr, Expr]
    ) -> list[Expr]:
        """In a program's variables. What it has yet to load joins its `arrays` and `values`."""
        read = set().union(*(formula.free_symbols for formula in formulas)) - values.keys()
        for symbol in sorted(read & self._parts.keys(), key=str):
            values[symbol] = program.load()
            arrays.append(self[symbol])
        return [formula.xreplace(values) for formula in formulas]

    @functools.cached_property
    def _differentiated(self) -> list[Node]:
        return self._graph.needed_for(self.outputs)

    @functools.cached_property
    def _slopes(self) -> dict[Expr, dict[Expr, Expr]]:
        """For each formula, its derivatives by the arrays that it reads."""
        found = {}
        for node in self._differentiated:
            if isinstance(node.action, Expr):
                entries = sparse_jacobian([node.action], node.inputs).items()
                found[node.outputs[0]] = {node.inputs[j]: slope for (_, j), slope in entries}
        return found

    @functools.cached_property
    def _edges(self) -> tuple[csr_matrix, list[Action]]:
        """E, and what brings its entries up to date."""
        size, count = len(self._work), len(self.inputs)
        blocks = [
            csr_matrix((np.ones(count), np.arange(count), np.arange(count + 1)), (count, size))
        ]
        for node in self._nodes:
            if isinstance(node.action, list):
                blocks.append(self._matrix(node))
                continue
            read = (
                node.inputs
                if isinstance(node.action, Routine)
                else self._slopes.get(node.outputs[0], ())
            )
            starts = np.array([self._parts[symbol].start for symbol in read], np.intp)
            columns = np.tile(
                np.add.outer(np.arange(node.space.size), starts), (len(node.outputs), 1)
            )
            pointers = len(starts) * np.arange(len(columns) + 1)
            blocks.append(
                csr_matrix((np.ones(columns.size), columns.ravel(), pointers), (len(columns), size))
            )
        edges = vstack(blocks, "csr")

        def entries(node: Node) -> np.ndarray:
            """Shape (outputs, inputs, points)."""
            first, last = self._parts[node.outputs[0]].start, self._parts[node.outputs[-1]].stop
            own = edges.data[edges.indptr[first] : edges.indptr[last]]
            return own.reshape(len(node.outputs), node.space.size, -1).swapaxes(1, 2)

        updates: list[Action] = []
        copies: list[tuple[np.ndarray, np.ndarray]] = []
        for space, own in _formulas_by_space(self._differentiated).items():
            slopes = [list(self._slopes[node.outputs[0]].values()) for node in own]
            results = [np.zeros((len(each), space.size)) for each in slopes]
            copies += zip(map(entries, own), results, strict=True)
            if any(slopes):
                program, arrays, values = _program(space)
                program.store(self._loaded([*itertools.chain(*slopes)], program, arrays, values))
                updates.append(_bound(program, space, [*arrays, *itertools.chain(*results)]))
        routines = [(n, n.action) for n in self._differentiated if isinstance(n.action, Routine)]

        def collect(_: float) -> None:
            for target, found in copies:
                target[...] = found
            for node, routine in routines:
                entries(node)[...] = routine.slopes([self[symbol] for symbol in node.inputs])

        return edges, [*updates, collect]

    @functools.cached_property
    def _chained(self) -> csr_matrix:
        """J, with a row for each number in w and a column for each in the inputs."""
        edges, count = self._edges[0], len(self.inputs)
        found = identity(count, format="csr")
        for _, group in itertools.groupby(self._nodes, lambda node: node.level):
            *_, last = group
            own = edges[found.shape[0] : self._parts[last.outputs[-1]].stop]
            parts = np.ones(own.nnz), own.indices, own.indptr
            found = vstack(
                [found, csr_matrix(parts, (own.shape[0], found.shape[0])) @ found], "csr"
            )
        return found


def _stages(needed: Sequence[Node]) -> Callable[[Node], int]:
    """Gathers, formulas and routines take turns. A formula may read others of its own stage."""
    found: dict[Expr, int] = {}
    for node in needed:
        kind = 0 if isinstance(node.action, list) else 1 if isinstance(node.action, Expr) else 2
        after = max((found.get(symbol, -1) for symbol in node.inputs), default=-1) + (kind != 1)
        found |= dict.fromkeys(node.outputs, after + (kind - after) % 3)
    return lambda node: found[node.outputs[0]]


def _program(space: Space) -> tuple[Program, list[np.ndarray], dict[Expr, Expr]]:
    """A new one, with the arguments for `Plan._loaded`."""
    program = Program(np.dtype(np.float64), space.given)
    return program, [], {TIME: program.scalar()}


def _bound(program: Program, space: Space, arrays: list[np.ndarray]) -> Action:
    return program.compile(is_small=space.size <= _SMALL).bind(arrays)


def _formulas_by_space(found: Sequence[Node]) -> dict[Space, list[Node]]:
    groups = defaultdict(list)
    for node in found:
        if isinstance(node.action, Expr):
            groups[node.space].append(node)
    return groups
