"""A computation on arrays that can give its own sparse Jacobian.

Each array has a symbol, and a value at every point of one `Space`. A *gather* takes weighted sums
of other arrays, from any space. A *formula* is a function of arrays on its own space, point by
point, and so is a *routine*, which brings its own code. Building a graph computes nothing.
"""

import abc
import hashlib
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
from scipy.sparse import csr_matrix
from sympy import Expr, S

from mgsim.expressions import nodes


class Space:
    """Some points. `given` holds their positions, and any other arrays that never change."""

    def __init__(self, size: int, positions: Mapping[Expr, np.ndarray]) -> None:
        self.size, self.given = size, dict(positions)

    def constant(self, values: npt.ArrayLike) -> Expr:
        """A symbol for formulas on this space, or a number if the values are all the same."""
        array = np.array(np.broadcast_to(values, self.size), np.float64)
        if not self.size or (array == array[0]).all():
            return nodes.exact(array[0]) if self.size else S.Zero
        known = (symbol for symbol, other in self.given.items() if np.array_equal(other, array))
        symbol = next(known, nodes.label(f"given {len(self.given):04}"))
        self.given[symbol] = array
        return symbol

    def part(self, is_kept: np.ndarray) -> "Space":
        """Some of its points."""
        given = {symbol: array[is_kept] for symbol, array in self.given.items()}
        return self if is_kept.all() else Space(int(is_kept.sum()), given)


class Routine(abc.ABC):
    has_time = True

    @abc.abstractmethod
    def bind(
        self, inputs: Sequence[np.ndarray], outputs: np.ndarray, time: Callable[[], float]
    ) -> Callable[[], object]:
        """A function that sets the `outputs`, which have the shape (outputs, points)."""

    @abc.abstractmethod
    def differentiate(self, inputs: Sequence[np.ndarray], slopes: np.ndarray) -> None:
        """At the last evaluation. `slopes` has the shape (outputs, inputs, points)."""


class Node(NamedTuple):
    """`action` is a matrix for each input, an expression, a routine, or None for an input."""

    space: Space
    inputs: list[Expr]
    outputs: list[Expr]
    action: list[csr_matrix] | Expr | Routine | None
    level: int  # above that of every input

    @property
    def has_time(self) -> bool:
        action = self.action
        if isinstance(action, Routine):
            return action.has_time
        return isinstance(action, Expr) and action.has(nodes.TIME)


class Graph:
    """`scalars` is the space of single numbers. A formula on any space may read them."""

    def __init__(self) -> None:
        self.scalars = Space(1, {nodes.label("nowhere"): np.zeros(1)})
        self.nodes: dict[Expr, Node] = {}
        self.inputs: list[Expr] = []
        self._symbols = (nodes.label(f"array {number:05}") for number in itertools.count())
        self._known: dict[tuple, Expr] = {}  # so that no array is computed twice

    def input(self, space: Space, symbol: Expr | None = None) -> Expr:
        self.inputs.append(symbol := symbol or next(self._symbols))
        self.nodes[symbol] = Node(space, [], [symbol], None, 0)
        return symbol

    def gather(self, space: Space, parts: Sequence[tuple[csr_matrix, Space, Expr]]) -> Expr:
        """The sum of each matrix times an expression on a space of its own."""
        kept = [(m, self.array(source, e)) for m, source, e in parts if m.nnz and e != 0]
        if not kept:
            return S.Zero
        if (key := (space, *((_digest(m), symbol) for m, symbol in kept))) not in self._known:
            matrices, symbols = map(list, zip(*kept, strict=True))
            (self._known[key],) = self._add(space, symbols, matrices)
        return self._known[key]

    def take(self, space: Space, places: np.ndarray, source: Space, expression: Expr) -> Expr:
        """An expression on another space, at one place there for each point. Place -1 gives 0."""
        rows = np.flatnonzero(places >= 0)
        matrix = weights(space, source, rows, places[rows], 1.0)
        node = self.nodes.get(expression)
        if node and node.space is source and isinstance(node.action, list):
            counts = np.sum([np.diff(m.indptr) for m in node.action], axis=0)
            if counts.max() <= 1:  # go straight to what that one takes
                pairs = zip(node.action, node.inputs, strict=True)
                return self.gather(space, [(matrix @ m, self.nodes[s].space, s) for m, s in pairs])
        return self.gather(space, [(matrix, source, expression)])

    def array(self, space: Space, expression: Expr) -> Expr:
        """The symbol of an array that holds an expression's values."""
        expression = S(expression)
        if (node := self.nodes.get(expression)) and node.space is space:
            return expression
        if (space, expression) not in self._known:
            if node:
                found = self.take(space, np.zeros(space.size, int), self.scalars, expression)
            else:
                read = sorted(expression.free_symbols & self.nodes.keys(), key=str)
                local = {symbol: self.array(space, symbol) for symbol in read}
                (found,) = self._add(space, [*local.values()], expression.xreplace(local))
            self._known[space, expression] = found
        return self._known[space, expression]

    def staged(self, space: Space, expression: Expr) -> Expr:
        """As `array`, so that later formulas stay short. What reads no array is left as it is."""
        is_given = S(expression).free_symbols.isdisjoint(self.nodes)
        return expression if is_given else self.array(space, expression)

    def call(
        self, space: Space, routine: Routine, inputs: Sequence[Expr], count: int
    ) -> list[Expr]:
        """The symbols of a routine's outputs."""
        return self._add(space, [self.array(space, each) for each in inputs], routine, count)

    def needed_for(self, outputs: Sequence[Expr]) -> list[Node]:
        """Each node after those that it reads, without the graph's inputs."""
        found: dict[Expr, Node] = {}
        waiting = list(outputs)
        while waiting:
            node = self.nodes[waiting.pop()]
            if node.outputs[0] not in found:
                found[node.outputs[0]] = node
                waiting += node.inputs
        ordered = sorted(found.values(), key=lambda node: (node.level, str(node.outputs[0])))
        return [node for node in ordered if node.action is not None]

    def _add(self, space: Space, inputs: list[Expr], action: object, count: int = 1) -> list[Expr]:
        level = 1 + max((self.nodes[symbol].level for symbol in inputs), default=0)
        outputs = [next(self._symbols) for _ in range(count)]
        self.nodes |= dict.fromkeys(outputs, Node(space, inputs, outputs, action, level))
        return outputs


def _digest(matrix: csr_matrix) -> bytes:
    return hashlib.sha256(b"".join([matrix.indptr, matrix.indices, matrix.data])).digest()


def weights(
    space: Space, source: Space, rows: npt.ArrayLike, columns: np.ndarray, values: npt.ArrayLike
) -> csr_matrix:
    """For a gather. A weight of zero is left out, so that it hides a value that is not finite."""
    rows, columns, values = np.broadcast_arrays(rows, columns, np.asarray(values, np.float64))
    kept = values != 0
    return csr_matrix((values[kept], (rows[kept], columns[kept])), (space.size, source.size))
