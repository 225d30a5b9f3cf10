"""Shortens a graph for some outputs. On a large grid its cost is that of writing its arrays.

A gather leaves out points that nothing reads, as around a probe. A difference or a mean of two
gathers becomes one gather, and a mere multiple of an array is left to those that read it. A row of
a new gather has two terms at most, so a uniform state still has no slope at all.
"""

import copy
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import sympy
from scipy.sparse import csr_matrix, diags
from sympy import Expr

from mgsim.expressions import nodes
from mgsim.methods.finite_volume.general.graph import Graph, Node

Pair = tuple[Expr, Expr, int]  # two gathers, and the sign with which the second is added


def folded(graph: Graph, outputs: Sequence[Expr]) -> Graph:
    """The outputs keep their symbols. The given graph stays as it is."""
    result = copy.copy(graph)
    result.nodes = dict(graph.nodes)
    _prune(result, outputs)
    _merge_pairs(result, outputs)
    _pass_on_multiples(result, outputs)
    return result


def _prune(graph: Graph, outputs: Sequence[Expr]) -> None:
    """Empties the rows of a gather that are not read, if they are most."""
    is_read = {s: np.full(node.space.size, s in outputs) for s, node in graph.nodes.items()}
    for node in reversed(graph.needed_for(outputs)):
        own = is_read[node.outputs[0]]
        if not isinstance(matrices := node.action, list):
            for symbol in node.inputs:  # a routine may not bear the values that are left out
                is_read[symbol] |= own if isinstance(node.action, Expr) else True
            continue
        if 2 * np.count_nonzero(own) < len(own):
            matrices = [csr_matrix(diags(own.astype(float)) @ matrix) for matrix in matrices]
            graph.nodes[node.outputs[0]] = node._replace(action=matrices)
        for symbol, matrix in zip(node.inputs, matrices, strict=True):
            is_read[symbol][matrix.indices] = True


def _pass_on_multiples(graph: Graph, outputs: Sequence[Expr]) -> None:
    multiples: dict[Expr, tuple[Expr, Expr]] = {}
    for node in graph.needed_for(outputs):
        if isinstance(node.action, list):
            parts = [multiples.get(symbol, (1, symbol)) for symbol in node.inputs]
            pairs = zip(node.action, parts, strict=True)
            matrices = [m if factor == 1 else m * float(factor) for m, (factor, _) in pairs]
            node = node._replace(inputs=[symbol for _, symbol in parts], action=matrices)
        elif isinstance(node.action, Expr):
            plain = {s: sympy.Mul(*multiples[s]) for s in node.inputs if s in multiples}
            node = _with_formula(graph, node, formula := node.action.xreplace(plain))
            factor, rest = formula.as_coeff_Mul()
            rest = rest.args[0] if isinstance(rest, nodes.Bracket) else rest
            more, rest = rest.as_coeff_Mul()
            if rest in node.inputs:
                multiples[node.outputs[0]] = factor * more, rest
        graph.nodes |= dict.fromkeys(node.outputs, node)


def _merge_pairs(graph: Graph, outputs: Sequence[Expr]) -> None:
    """Those that are read in no other way."""
    needed = graph.needed_for(outputs)
    gathers = {node.outputs[0] for node in needed if isinstance(node.action, list)} - {*outputs}
    sums: dict[Pair, dict[Expr, Expr]] = defaultdict(dict)  # with the factor of the first
    uses: dict[Expr, set[Pair | None]] = defaultdict(set)

    def visit(part: Expr) -> None:
        terms = [term.as_coeff_Mul() for term in part.args] if part.is_Add else []
        if len(terms) == 2 and all(symbol in gathers for _, symbol in terms):
            (a, first), (b, second) = sorted(terms, key=lambda term: str(term[1]))
            if abs(a) == abs(b):
                sums[pair := (first, second, int(b / a))][part] = a
                uses[first].add(pair)
                uses[second].add(pair)
                return
        if part.is_Symbol:
            uses[part].add(None)
        for argument in part.args:
            visit(argument)

    for node in needed:
        for part in [node.action] if isinstance(node.action, Expr) else node.inputs:
            visit(part)
    found: dict[Expr, Expr] = {}
    for (first, second, sign), own in sums.items():
        is_alone = len(uses[first] | uses[second]) == 1
        if is_alone and (merged := _sum(graph.nodes[first], graph.nodes[second], sign)):
            graph.nodes[first] = merged
            found |= {part: factor * first for part, factor in own.items()}
    for node in needed:
        if isinstance(node.action, Expr):
            graph.nodes[node.outputs[0]] = _with_formula(graph, node, node.action.xreplace(found))


def _with_formula(graph: Graph, node: Node, formula: Expr) -> Node:
    read = sorted(formula.free_symbols & graph.nodes.keys(), key=str)
    return node._replace(inputs=read, action=formula)


def _sum(first: Node, second: Node, sign: int) -> Node | None:
    """It takes over the first one's symbol. None unless each of the two only picks values."""
    matrices: dict[Expr, csr_matrix] = {}
    for node, factor in ((first, 1), (second, sign)):
        assert isinstance(node.action, list)
        counts = sum(np.diff(matrix.indptr) for matrix in node.action)
        if np.max(counts) > 1 or any((matrix.data != 1).any() for matrix in node.action):
            return None
        for symbol, matrix in zip(node.inputs, node.action, strict=True):
            matrices[symbol] = matrices.get(symbol, 0) + factor * matrix
    level = max(first.level, second.level)
    return first._replace(inputs=list(matrices), action=list(matrices.values()), level=level)
