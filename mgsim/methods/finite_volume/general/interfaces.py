"""A flux whose coefficients jump with position, on the inner links that cross the jump.

Each half cell has its own law, F = L - D s for a slope s. The two carry the same flux, and their
slopes add up to the link's. For widths w that gives

    F = theta F0 + (1 - theta) F1,        theta = w0 D1 / (w0 D1 + w1 D0),

where F0 and F1 are the two laws at the link's slope. Where a drift outweighs diffusion, the law
upwind holds. So w0 D1 gains w0 w1 / 4 times the speeds up the axis, and w1 D0 those down it.
"""

from collections.abc import Sequence

import sympy
from sympy import Expr, S, Symbol

from mgsim.expressions import nodes
from mgsim.methods.finite_volume.general.mesh import Links
from mgsim.model.equations import derivative
from mgsim.model.terms import SLOPES, hiding_slopes


class Interface:
    """Of some links along the axis `x`."""

    def __init__(self, links: Links, x: Symbol, unknowns: Sequence[Expr]) -> None:
        self._links, self._x, self._unknowns = links, x, unknowns

    def jumps(self, expression: Expr) -> list[Expr]:
        if self._links.side is not None or not nodes.jumps_along(expression, self._x):
            return []
        plain, hidden = hiding_slopes(expression)
        steps = plain.atoms(nodes.Step)
        return [s for s in steps if s.has(self._x) and not s.has(*self._unknowns, *hidden)]

    def sides(self, expression: Expr) -> list[Expr]:
        """As the lower cell has it, and as the upper. A branch may be undefined beyond its test,
        so where a cell takes another branch than the face, it takes that at its centre.
        """
        (plain, shown), steps, x, found = (
            hiding_slopes(expression),
            self.jumps(expression),
            self._x,
            [],
        )
        choices = [c for c in plain.atoms(nodes.Where) if c.args[0].has(*steps)] if steps else []
        for centre in self._links.centres:
            own = {step: step.xreplace({x: centre}) for step in steps}
            change = sympy.Add(*(nodes.Absolute(step - own[step]) for step in steps))
            place = {x: nodes.Where(nodes.Equal(change, 0), x, centre)}
            own |= {choice: choice.xreplace(own | place) for choice in choices}
            found.append(plain.xreplace(own).xreplace(shown))
        return found

    def conductivity(self, flux: Expr) -> Expr:
        """The factors that jump, of the first slope along the links that has any."""
        label = nodes.label(self._x.name)
        for leaf in sorted(nodes.outermost(flux, *SLOPES), key=sympy.default_sort_key):
            factors = sympy.Mul.make_args(derivative(flux, leaf)) if label in leaf.args[1:] else ()
            if jumping := list(filter(self.jumps, factors)):
                return sympy.Mul(*jumping)
        return S.One

    def share(self, diffusivity: Expr, velocity: Expr = S.Zero) -> Expr:
        """theta."""
        (w0, w1), (d0, d1) = self._links.widths, map(nodes.Absolute, self.sides(diffusivity))
        speeds = self.sides(velocity) if velocity != 0 else []
        up, down = (sum(nodes.Maximum(way * v, 0) for v in speeds) * w0 * w1 / 4 for way in (1, -1))
        total = w0 * d1 + w1 * d0 + up + down
        return nodes.Where(nodes.Equal(total, 0), w0 / (w0 + w1), (w0 * d1 + up) / total)

    def in_series(self, diffusivity: Expr) -> Expr:
        """The harmonic mean, if it jumps."""
        if not self.jumps(diffusivity):
            return diffusivity
        (w0, w1), (d0, d1) = self._links.widths, self.sides(diffusivity)
        total = w0 * d1 + w1 * d0
        return nodes.Where(nodes.Equal(total, 0), 0, (w0 + w1) * d0 * d1 / total)

    def blend(self, expression: Expr, share: Expr) -> Expr:
        lower, upper = self.sides(expression)
        return share * lower + nodes.Bracket(1 - share) * upper
