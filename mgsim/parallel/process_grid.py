"""Chooses how many ranks go along each axis."""

import math

from mgsim.case.case import Case
from mgsim.case.grid import Grid

_FEWEST_NODES = 32  # for each rank that shares a lone eta axis


def most_ranks(grid: Grid) -> tuple[int, ...]:
    """The limit along each axis of the process grid, which has one axis fewer than the grid.

    Process axis i splits grid axis i, and after a transpose grid axis i + 1. No block may be empty,
    in a spectrum either.
    """
    if "eta" in grid.axes:  # PETSc holds a closure's rows in order, so only the first axis is split
        first = grid.shape[0] if len(grid.shape) > 1 else max(1, grid.shape[0] // _FEWEST_NODES)
        return (first, *[1] * (len(grid.shape) - 2))
    modes = [
        a.size // 2 + 1 if name == grid.halved_axis else a.size for name, a in grid.axes.items()
    ]
    return tuple(min(pair) for pair in zip(grid.shape, modes[1:], strict=False))


def automatic_grid(grid: Grid, ranks: int) -> tuple[int, ...]:
    """Slabs while there are planes enough, since they need half the transposes; then pencils.

    The product is below `ranks` if the grid cannot give all of them work.
    """
    shape, limits = grid.shape, most_ranks(grid)
    if len(limits) != 2:
        return tuple(min(ranks, limit) for limit in limits)
    if ranks <= limits[0]:
        return (ranks, 1)

    def cost(split: tuple[int, int]) -> tuple[int, ...]:
        largest = math.prod(math.ceil(n / p) for n, p in zip(shape, split, strict=False))
        return -math.prod(split), largest, sum(split), -split[0]

    return min(((p, min(ranks // p, limits[1])) for p in range(1, limits[0] + 1)), key=cost)


def process_grid(case: Case, ranks: int) -> tuple[int, ...]:
    """The input's process grid, checked, or else the automatic one."""
    chosen = case.solver.process_grid
    if chosen is None:
        return automatic_grid(case.grid, ranks)
    limits = most_ranks(case.grid)
    padded = (*chosen, *[1] * len(limits))
    grid, surplus = padded[: len(limits)], padded[len(limits) :]
    if math.prod(surplus) > 1 or any(p > limit for p, limit in zip(grid, limits, strict=True)):
        raise case.refusal(
            "solver.process_grid",
            f"this grid can be split at most {list(limits) or [1]} ways. "
            "Stay within that, or remove the key",
        )
    if math.prod(grid) != ranks:
        raise case.refusal(
            "solver.process_grid",
            f"needs {math.prod(grid)} rank(s), but the run has {ranks}. "
            "Make them agree, or remove the key",
        )
    return grid
