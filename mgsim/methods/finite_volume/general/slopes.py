"""The sparse Jacobian of a graph's outputs, by the chain rule.

Each number that depends on the inputs has a *row*, of its derivatives by them. That is the sum,
over the numbers that it reads, of a slope times their rows. The patterns never change, so the whole
is a list of products of one slope and one entry. A copy of a number shares that one's row.
"""

import functools
import itertools
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import hstack
from sympy import Dummy, Expr

from mgsim.expressions.nodes import TIME, Step
from mgsim.methods.finite_volume.general.formulas import Action, Workspace, formulas_by_space
from mgsim.methods.finite_volume.general.graph import Graph, Node, Routine
from mgsim.methods.finite_volume.general.sparse import kernels
from mgsim.model.kinetics import sparse_jacobian


class _Rows:
    """For each number in w, where its row `starts` among all entries, and the `counts` of those.
    Each of the `size` entries has one of the `columns`. The inputs come first, with one each.
    """

    def __init__(self, numbers: int, inputs: int) -> None:
        self.starts, self.counts = np.zeros((2, numbers), np.intp)
        self.starts[:inputs], self.counts[:inputs] = np.arange(inputs), 1
        self.columns, self._inputs, self.size = np.arange(inputs, dtype=np.int32), inputs, inputs

    def entries(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of some numbers' rows: to which of the numbers each belongs, and its place."""
        counts = self.counts[numbers]
        owners = np.repeat(np.arange(len(numbers)), counts)
        shifts = self.starts[numbers] - (np.cumsum(counts) - counts)
        return owners, np.arange(len(owners)) + shifts[owners]

    def add(self, numbers: np.ndarray, read: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Rows for some numbers, each of which stands beside every number that it reads, and the
        place of that slope. Returns their terms, as for the kernel `chain`.
        """
        owners, sources = self.entries(read)
        keys = numbers[owners].astype(np.int64) * self._inputs + self.columns[sources]
        # Asking for the indices chooses a sort that is quick for long pieces that are in order.
        keys, _, targets = np.unique(keys, return_index=True, return_inverse=True)
        firsts = np.flatnonzero(np.diff(rows := keys // self._inputs, prepend=-1))
        owned, counts = rows[firsts], np.diff(firsts, append=len(keys))
        first, self.size = self.size, self.size + len(keys)
        self.starts[owned], self.counts[owned] = first + firsts, counts
        if self.size > len(self.columns):
            self.columns = np.resize(self.columns, 2 * self.size)
        self.columns[first : self.size] = keys % self._inputs
        terms = first + targets, slopes[owners], sources
        return np.stack(terms, axis=1, dtype=np.uint32, casting="unsafe")


class _Chain(NamedTuple):
    actions: list[Action]  # they bring the slopes and then the entries up to date
    entries: np.ndarray
    places: np.ndarray  # of the outputs' own among them
    pattern: tuple[np.ndarray, np.ndarray]


class Slopes:
    """By some of the graph's `inputs`. `work` holds every array that the outputs need."""

    def __init__(
        self, graph: Graph, outputs: Sequence[Expr], work: Workspace, inputs: Sequence[Expr]
    ) -> None:
        self._inputs, self._outputs, self._work = graph.inputs, outputs, work
        self._nodes: list[Node] = []  # those that depend on the inputs
        self._varying = varying = set(inputs)
        #: For each formula, its derivatives by the arrays that it reads and that vary.
        self._partials: dict[Expr, dict[Expr, Expr]] = {}
        for node in graph.needed_for(outputs):
            if read := [symbol for symbol in node.inputs if symbol in varying]:
                self._nodes.append(node)
                varying.update(node.outputs)
                if isinstance(node.action, Expr):
                    entries = sparse_jacobian([node.action], read).items()
                    self._partials[node.outputs[0]] = {read[j]: s for (_, j), s in entries}

    @functools.cached_property
    def is_linear(self) -> bool:
        """In the inputs."""
        actions = [node.action for node in self._nodes]
        steps = (step for a in actions if isinstance(a, Expr) for step in a.atoms(Step))
        parts = itertools.chain(steps, *(own.values() for own in self._partials.values()))
        has_routine = any(isinstance(action, Routine) for action in actions)
        return not (has_routine or any(part.free_symbols & self._varying for part in parts))

    @functools.cached_property
    def are_constant(self) -> bool:
        return self.are_free_of(self._work.parts)

    def are_free_of(self, arrays: Collection[Expr]) -> bool:
        """And of the time."""
        partials = (slope for own in self._partials.values() for slope in own.values())
        return self.is_linear and not any(s.has(TIME, *arrays) for s in partials)

    @property
    def pattern(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the entries, row by row. Both count arrays end to end."""
        return self._chain.pattern

    def values(self) -> np.ndarray:
        """The entries of `pattern`. An infinite slope, which would freeze Newton's method, counts
        as 0.
        """
        chain = self._chain
        for action in chain.actions:
            action()
        return chain.entries.take(chain.places)

    @functools.cached_property
    def _slopes(self) -> Workspace:
        """Those of each number by the numbers that it reads, by node. A gather has its weights, and
        any other node an array of the shape (outputs, arrays read, points).
        """
        sizes = {
            node.outputs[0]: sum(matrix.nnz for matrix in node.action)
            if isinstance(node.action, list)
            else len(node.outputs) * len(self._read_by(node)) * node.space.size
            for node in self._nodes
        }
        return Workspace(sizes)

    def _read_by(self, node: Node) -> list[Expr]:
        return [*self._partials.get(node.outputs[0], node.inputs)]

    def _updates(self) -> list[Action]:
        """They bring `_slopes` up to date. One that is a number is set here, once."""
        work, updates = self._work, []
        for space, own in formulas_by_space(self._nodes).items():
            formulas, results = {}, []
            for symbol in (node.outputs[0] for node in own):
                rows = self._slopes[symbol].reshape(-1, space.size)
                for row, slope in zip(rows, self._partials[symbol].values(), strict=True):
                    if slope.is_Number:
                        row[:] = float(slope)
                    else:
                        formulas[Dummy()] = slope
                        results.append(row)
            if formulas:
                updates.append(work.kernel(space, [formulas], results))
        for node in self._nodes:
            if isinstance(node.action, Routine):
                shape = len(node.outputs), len(node.inputs), node.space.size
                arrays = [work[symbol] for symbol in node.inputs]
                found = self._slopes[node.outputs[0]].reshape(shape)
                updates.append(functools.partial(node.action.differentiate, arrays, found))
        return updates

    @functools.cached_property
    def _chain(self) -> _Chain:
        parts = self._work.parts
        inputs, terms = parts[self._inputs[-1]].stop, [np.zeros((0, 3), np.uint32)]
        rows = _Rows(len(self._work.vector), inputs)
        for node in self._nodes:
            points, read, slopes = self._edges(node)
            numbers = parts[node.outputs[0]].start + points
            is_copy = np.zeros(len(points), bool)
            if isinstance(node.action, list):
                is_copy = (np.bincount(points)[points] == 1) & (self._slopes.vector[slopes] == 1)
            for array in (rows.starts, rows.counts):
                array[numbers[is_copy]] = array[read[is_copy]]
            if not is_copy.all():
                terms.append(rows.add(numbers[~is_copy], read[~is_copy], slopes[~is_copy]))
        arrays = np.concatenate(terms), self._slopes.vector, (entries := np.ones(rows.size))
        run = functools.partial(kernels()["chain"], *arrays, inputs)
        owners, places = rows.entries(np.r_[*(parts[symbol] for symbol in self._outputs)])
        pattern = owners, rows.columns[places].astype(np.intp)
        return _Chain([*self._updates(), run], entries, places, pattern)

    def _edges(self, node: Node) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each of its slopes: which of the node's numbers it belongs to, the number in w by
        which it is taken, and its place in `_slopes`.
        """
        parts = [self._work.parts[symbol] for symbol in self._read_by(node)]
        own = self._slopes.parts[node.outputs[0]]
        places = np.arange(own.start, own.stop)
        if isinstance(node.action, list):
            matrix = hstack(node.action, "coo")
            self._slopes.vector[own] = matrix.data
            return matrix.row, np.r_[*parts][matrix.col], places
        shape = len(node.outputs), len(parts), node.space.size
        points = np.arange(shape[0] * shape[2]).reshape(shape[0], 1, -1)
        read = np.array([np.r_[part] for part in parts], np.intp).reshape(shape[1:])
        return np.broadcast_to(points, shape).ravel(), np.broadcast_to(read, shape).ravel(), places
