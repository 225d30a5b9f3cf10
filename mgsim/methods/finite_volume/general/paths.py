"""The mean of a flux along the straight path between the values at the two ends of a link.

For a diffusivity of the species itself that is Kirchhoff's transform, which keeps a front where the
diffusivity vanishes, and is continuous where it jumps.
"""

import functools
import itertools
from collections.abc import Callable, Sequence

import sympy
from sympy import Expr, S

from mgsim.expressions import nodes
from mgsim.geometry.quadrature import GAUSS
from mgsim.methods.finite_volume.general.calculus import Calculus
from mgsim.methods.finite_volume.general.graph import Graph
from mgsim.methods.finite_volume.general.mesh import Links
from mgsim.model.equations import derivative
from mgsim.model.terms import hiding_slopes


def path_mean(
    graph: Graph,
    flux: Expr,
    u: Expr,
    links: Links,
    calculus: Calculus,
    ends: dict[Expr, list[Expr]],
) -> Expr:
    """Between the `ends` of some unknowns. Each piece of it has Gauss's rule, or its midpoint
    if the flux is linear in u.
    """
    stage, (plain, shown) = functools.partial(graph.staged, links), hiding_slopes(flux)
    tests = (t for t in plain.atoms(nodes.Less, nodes.LessOrEqual) if not t.has(*shown))
    pieces = _pieces(stage, [t for t in tests if t.free_symbols & ends.keys()], ends)
    is_linear = len(pieces) == 1 and not derivative(plain, u).has(u)
    points, total = [S.Half] if is_linear else list(map(nodes.exact, GAUSS)), S.Zero
    for (start, stop, outcomes), point in itertools.product(pieces, points):
        at, weight = start + (stop - start) * point, (stop - start) / len(points)
        values = {v: stage(between(pair, at)) for v, pair in ends.items()}
        part = weight * calculus.on_links(plain.xreplace(outcomes).xreplace(shown), links, values)
        total += nodes.Where(nodes.Less(start, stop), part, 0) if outcomes else part
    return total


def _pieces(
    stage: Callable[[Expr], Expr], tests: list[Expr], ends: dict[Expr, list[Expr]]
) -> list[tuple[Expr, Expr, dict[Expr, Expr]]]:
    """The path, cut where a test changes: each piece's start, its stop, and the tests on it."""
    pieces = []
    at_ends = [{u: pair[n] for u, pair in ends.items()} for n in (0, 1)]
    excesses = {
        test: [(test.args[1] - test.args[0]).xreplace(values) for values in at_ends]
        for test in sorted(tests, key=sympy.default_sort_key)
    }
    cuts: list[Expr] = []
    for new in dict.fromkeys(stage(_crossing(*pair)) for pair in excesses.values()):
        for place, old in enumerate(cuts):  # an insertion sort, on each link
            cuts[place], new = stage(nodes.Minimum(old, new)), stage(nodes.Maximum(old, new))
        cuts.append(new)
    for start, stop in itertools.pairwise([S.Zero, *cuts, S.One]):
        middles = {t: between(pair, (start + stop) / 2) for t, pair in excesses.items()}
        pieces.append((start, stop, {t: stage(t.func(0, e)) for t, e in middles.items()}))
    return pieces


def between(ends: Sequence[Expr], fraction: Expr) -> Expr:
    lower, upper = ends
    return nodes.Bracket(lower + fraction * nodes.Bracket(upper - lower))


def _crossing(lower: Expr, upper: Expr) -> Expr:
    """The fraction of the way at which a straight line between two values passes zero, or 0."""
    passes = nodes.Less(nodes.Minimum(lower, upper), 0) * nodes.Less(0, nodes.Maximum(lower, upper))
    return nodes.Where(passes, lower / (lower - upper), 0)
