"""Chooses how many ranks go along each axis."""

import math
from collections.abc import Iterator

from mgsim.case.case import Case
from mgsim.case.grid import ClosureGrid, Grid


def automatic_grid(grid: Grid, ranks: int) -> tuple[int, ...]:
    """Slabs while there are planes enough, since they need half the transposes; then pencils.

    A closure has no transposes, so it takes the smallest blocks.

    The product is below `ranks` if the grid cannot give all of them work.
    """
    shape, limits = grid.shape, grid.most_ranks
    if len(limits) < 2:
        return tuple(min(ranks, limit) for limit in limits)
    if ranks <= limits[0] and not isinstance(grid, ClosureGrid):
        return (ranks, 1)

    def cost(split: tuple[int, ...]) -> tuple[int, ...]:
        largest = math.prod(math.ceil(n / p) for n, p in zip(shape, split, strict=False))
        return -math.prod(split), largest, sum(split), -split[0]

    return min(_splits(ranks, limits), key=cost)


def _splits(ranks: int, limits: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    """Those whose last axis takes all the ranks that it can."""
    most, others = min(ranks, limits[0]), limits[1:]
    for count in range(1, most + 1) if others else [most]:
        yield from (
            (count, *rest) for rest in (_splits(ranks // count, others) if others else [()])
        )


def process_grid(case: Case, ranks: int) -> tuple[int, ...]:
    """The input's process grid, checked, or else the automatic one."""
    chosen = case.solver.process_grid
    if chosen is None:
        return automatic_grid(case.grid, ranks)
    limits = case.grid.most_ranks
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
