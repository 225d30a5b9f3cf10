"""Runs the part of a graph that some outputs need, and differentiates it by the chain rule.

All its arrays lie end to end in one vector w, with the graph's inputs first. The gathers of a level
are one sparse product, and its formulas on a space one kernel. With E the derivatives of each array
by those that it reads, and the identity for the inputs, the Jacobian is the outputs' rows of E^n,
where n is the number of levels.
"""

import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from scipy.sparse import csr_matrix, identity, vstack
from sympy import Expr

from mgsim.expressions.nodes import TIME, Step
from mgsim.kernels.cache import Compiled, compile_module
from mgsim.kernels.program import compile_terms
from mgsim.methods.finite_volume.general.graph import Graph, Node, Routine, Space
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
        self._nodes = sorted(needed, key=lambda n: (n.level, not isinstance(n.action, list)))
        symbols = [*graph.inputs, *(symbol for node in self._nodes for symbol in node.outputs)]
        ends = np.cumsum([0, *(graph.nodes[symbol].space.size for symbol in symbols)]).tolist()
        self._parts = dict(zip(symbols, map(slice, ends, ends[1:]), strict=True))
        self._work = np.zeros(ends[-1])
        self.inputs = self._work[: ends[len(graph.inputs)]]
        #: The graph's inputs on which the outputs depend.
        self.reads = {*outputs, *(s for node in needed for s in node.inputs)} & {*graph.inputs}
        self._actions: list[Action] = []
        for _, level in itertools.groupby(self._nodes, lambda node: node.level):
            self._actions += self._bind(list(level))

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
        starts, columns = self._patterns[-1]
        return np.repeat(np.arange(len(starts) - 1), np.diff(starts)), columns.astype(np.intp)

    def jacobian(self, time: float) -> np.ndarray:
        """After a call, the entries of `pattern`. An infinite slope, which would freeze Newton's
        method, counts as 0.
        """
        (edges, updates), values = self._edges, np.ones(len(self._patterns[0][1]))
        for update in updates:
            update(time)
        edges.data[~np.isfinite(edges.data)] = 0
        row, right = np.zeros(len(self._work)), (edges.indptr, edges.indices, edges.data)
        for before, after in itertools.pairwise(self._patterns):
            _product()(*before, values, *right, *after, values := np.empty(len(after[1])), row)
        return values

    def _bind(self, level: list[Node]) -> list[Action]:
        actions: list[Action] = []
        if gathers := [node for node in level if isinstance(node.action, list)]:
            matrix, work = vstack(list(map(self._matrix, gathers)), "csr"), self._work
            target = self._span(gathers[0].outputs[0], gathers[-1].outputs[0])
            actions.append(lambda _: np.copyto(target, matrix @ work))
        for space, own in _formulas_by_space(level).items():
            pairs = [(node.action, self[node.outputs[0]]) for node in own]
            actions.append(self._kernel(space, pairs))
        for node in level:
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

    def _kernel(self, space: Space, pairs: list[tuple[Expr, np.ndarray]]) -> Action:
        """It writes each expression to its array."""
        expressions = [expression for expression, _ in pairs]
        read = sorted(
            set().union(*(e.free_symbols for e in expressions)) & self._parts.keys(), key=str
        )
        options = {"coordinates": space.given, "is_small": space.size <= _SMALL}
        kernel = compile_terms(read, expressions, dtype=self._work.dtype, **options)  # type: ignore[arg-type]
        return kernel.bind([*(self[symbol] for symbol in read), *(array for _, array in pairs)])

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
            pairs: list[tuple[Expr, np.ndarray]] = []
            for node in own:
                slopes = list(self._slopes[node.outputs[0]].values())
                copies.append((entries(node), found := np.zeros((len(slopes), space.size))))
                pairs += zip(slopes, found, strict=True)
            updates += [self._kernel(space, pairs)] if pairs else []
        routines = [(n, n.action) for n in self._differentiated if isinstance(n.action, Routine)]

        def collect(_: float) -> None:
            for target, found in copies:
                target[...] = found
            for node, routine in routines:
                entries(node)[...] = routine.slopes([self[symbol] for symbol in node.inputs])

        return edges, [*updates, collect]

    @functools.cached_property
    def _patterns(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Of the outputs' rows of E^0, E^1 and so on: where each row starts, and its columns."""
        edges, parts = self._edges[0].copy(), (self._parts[symbol] for symbol in self.outputs)
        rows = np.concatenate([np.arange(part.start, part.stop) for part in parts])
        edges.data[:], found = 1, identity(len(self._work), format="csr")[rows]
        patterns = [(found.indptr.astype(np.int32), found.indices.astype(np.int32))]
        for _ in range(max(self._graph.nodes[symbol].level for symbol in self.outputs)):
            found = found @ edges
            patterns.append((found.indptr.astype(np.int32), found.indices.astype(np.int32)))
        return patterns


@functools.cache
def _product() -> Compiled:
    signature = "product", f"void({'int32[::1], int32[::1], float64[::1], ' * 3}float64[::1])"
    return compile_module(Path(__file__).with_name("product_kernel.py"), (signature,))["product"]


def _formulas_by_space(found: Sequence[Node]) -> dict[Space, list[Node]]:
    groups = defaultdict(list)
    for node in found:
        if isinstance(node.action, Expr):
            groups[node.space].append(node)
    return groups
