"""The memory that a steady state or a branch will need, worked out before any of it is taken."""

import math

from mpi4py import MPI

from mgsim.case.case import Case
from mgsim.model.model import model_of
from mgsim.parallel.shared import ranks_on_this_node
from mgsim.registry import choose_method, without_splitting
from mgsim.run.resources import FEW_CELLS, LIBRARIES, judge_memory, largest_block

# States that the solvers hold: Newton's and a Krylov basis, more for each mode, and a branch's.
_TO_SOLVE, _FOR_A_MODE, _TO_FOLLOW = 30, 3, 38


def steady_memory(case: Case, ranks: tuple[int, ...], count: int, modes: int | None) -> float:
    """The peak in bytes on `count` ranks, of which one may be the first. A branch has None for its
    `modes`. It holds the equations for two values of its key, or on a small grid for a few.
    """
    model, method = model_of(case), without_splitting(choose_method(case).method)
    instances, states = 1, _TO_SOLVE + _FOR_A_MODE * (modes or 0)
    if modes is None:
        instances, states = 2 + (math.prod(case.grid.shape) <= FEW_CELLS), _TO_FOLLOW
    jacobian, factors = method.jacobian_bytes(model)
    cell = 8 * (instances * method.arrays(model) + states * len(model.held))
    cell += jacobian * (1 + instances) / 2
    return count * (LIBRARIES + cell * float(math.prod(largest_block(case, ranks)))) + factors


def require_steady_memory(
    case: Case, ranks: tuple[int, ...], comm: MPI.Comm, modes: int | None
) -> list[str]:
    """Refuse work that cannot fit, and return a warning if it may not. Collective."""
    needed = steady_memory(case, ranks, ranks_on_this_node(comm), modes)
    has_factors = choose_method(case).method.jacobian_bytes(model_of(case))[1] > 0
    remedies = ["more nodes", "fewer cells", *["fewer --modes"] * bool(modes)]
    remedies += ['solver.linear = "iterative"'] * (has_factors and len(case.grid.shape) > 1)
    remedy = f"Use {', '.join(remedies[:-1])} or {remedies[-1]}"
    return judge_memory(case, needed, comm, "branch" if modes is None else "steady state", remedy)
