"""The form of a kernel that Python calls, which has subnormal numbers flushed to zero.

Arithmetic on those, as in the far tail of a front, is fifty times slower on x86. The switch is
written into a copy of the kernel, since for a wrapper Numba would optimise all its code twice.
"""

import ast

_ENTER = ast.parse("_mode = swap_mode(-1, 0x8040)").body
_LEAVE = ast.parse("swap_mode(0, _mode)\nreturn _result").body


def entry_to(definition: ast.FunctionDef) -> str:
    """The source of `enter_NAME`. It alters the definition."""
    definition.name = f"enter_{definition.name}"
    ending = [] if isinstance(definition.body[-1], ast.Return) else [ast.Return(None)]
    definition.body = [*_ENTER, *definition.body, *ending]
    return f"\n{ast.unparse(ast.fix_missing_locations(_Returns().generic_visit(definition)))}\n"


class _Returns(ast.NodeTransformer):
    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.FunctionDef:
        return node

    def visit_Return(self, node: ast.Return) -> list[ast.stmt]:
        result = ast.Name("_result", ast.Store())
        return [ast.Assign([result], node.value or ast.Constant(None)), *_LEAVE]
