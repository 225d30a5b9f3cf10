"""The input's derivatives in space, and their meaning in the grid's coordinates."""

from collections.abc import Callable, Sequence

import sympy
from sympy import Expr, Symbol, Tuple

from mgsim.expressions import nodes
from mgsim.expressions.parser import expect_arguments
from mgsim.expressions.tokens import ExpressionError

Derive = Callable[[Expr, Symbol], Expr]


def operators_on(axes: Sequence[Symbol], fields: set[Expr]) -> dict[str, Callable]:
    """For a `Scope`. A smooth function of no field is differentiated at once, and so exactly."""

    def derive(f: Expr, axis: Symbol) -> Expr:
        is_given = not (f.free_symbols & fields or f.has(nodes.Operator, nodes.Reduction))
        is_smooth = is_given and not nodes.jumps_along(f, axis)
        return f.diff(axis) if is_smooth else nodes.Diff(f, axis)

    def diff(arguments: list[Expr]) -> Expr:
        expect_arguments("diff", arguments, 2)
        if arguments[1] not in axes:
            raise ExpressionError(f"diff() needs an axis last. Use {' or '.join(map(str, axes))}")
        return derive(*arguments)

    def grad(arguments: list[Expr]) -> Expr:
        expect_arguments("grad", arguments, 1)
        return Tuple(*(derive(arguments[0], axis) for axis in axes))

    def laplacian(arguments: list[Expr]) -> Expr:
        expect_arguments("laplacian", arguments, 1)
        if any(part.has(nodes.Operator) for part in grad(arguments)):
            return nodes.Laplacian(*arguments)
        return div([grad(arguments)])

    def vectors(name: str, arguments: list[Expr], count: int) -> list[Expr]:
        expect_arguments(name, arguments, count)
        if not all(isinstance(v, Tuple) and len(v) == len(axes) for v in arguments):
            example = ", ".join(f"v_{axis}" for axis in axes)
            raise ExpressionError(
                f"{name}() takes a vector along the axes. Give grad(f) or [{example}]"
            )
        return arguments

    def div(arguments: list[Expr]) -> Expr:
        return nodes.Divergence(*vectors("div", arguments, 1)[0])

    def dot(arguments: list[Expr]) -> Expr:
        return sympy.Add(*(a * b for a, b in zip(*vectors("dot", arguments, 2), strict=True)))

    return {"diff": diff, "grad": grad, "laplacian": laplacian, "div": div, "dot": dot}


def components(operator: Expr, axes: Sequence[Symbol], derive: Derive) -> list[Expr]:
    """Of the vector inside a divergence or a Laplacian."""
    if isinstance(operator, nodes.Laplacian):
        return [derive(operator.args[0], axis) for axis in axes]
    return list(operator.args)


def along_axes(expression: Expr, axes: Sequence[Symbol], coordinates: str, derive: Derive) -> Expr:
    """With each operator written as derivatives along the axes, from the innermost out.

    div v = sum of dv_a/da + m v_r / r, where m is 1 on a cylinder and 2 on a sphere.
    """
    if not expression.has(nodes.Operator):
        return expression
    arguments = [along_axes(argument, axes, coordinates, derive) for argument in expression.args]
    if isinstance(expression, nodes.Diff):
        return derive(*arguments)
    rebuilt = expression.func(*arguments)
    if not isinstance(expression, nodes.Operator):
        return rebuilt
    vector, m = components(rebuilt, axes, derive), {"cylindrical": 1, "spherical": 2}
    spreading = m[coordinates] * vector[0] / axes[0] if coordinates in m else 0
    return sympy.Add(*map(derive, vector, axes), spreading)


def on_the_axis(expression: Expr, r: Symbol) -> Expr:
    """For r = 0, where a derivative of odd order in r vanishes as r times the next one."""
    along = nodes.label(r.name)
    odd = (slope for slope in expression.atoms(nodes.Partial) if slope.args.count(along) % 2)
    nearby = {s: r * nodes.Partial(s.args[0], *sorted([*s.args[1:], along], key=str)) for s in odd}
    return sympy.expand_mul(expression.xreplace(nearby)) if nearby else expression
