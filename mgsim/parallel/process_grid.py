"""Chooses how many ranks go along each axis."""

import math
from collections.abc import Iterator

from mgsim.case.case import Case
from mgsim.case.grid import ClosureGrid, Grid

_PENCILS = 1.25  # the cost of a cell in pencils, with their second transpose, over that in slabs


def automatic_grid(grid: Grid, ranks: int) -> tuple[int, ...]:
    """The busiest rank sets the pace, so this takes the split whose largest block costs least.

    Of equal ones it takes that with the fewest messages. The product is below `ranks` if the grid
    cannot give all of them work, or if more would not make that block smaller.
    """
    limits, has_transposes = grid.most_ranks, not isinstance(grid, ClosureGrid)
    if len(limits) < 2:
        return tuple(min(ranks, limit) for limit in limits)

    def cost(split: tuple[int, ...]) -> tuple[float, ...]:
        work = 1 / balance(grid.shape, split) / math.prod(split)
        work *= _PENCILS if has_transposes and split[1] > 1 else 1
        return round(work * ranks, 9), -math.prod(split), sum(split), -split[0]

    return min(_splits(ranks, limits), key=cost)


def balance(shape: tuple[int, ...], split: tuple[int, ...]) -> float:
    """The mean block over the largest."""
    return math.prod(n / p / math.ceil(n / p) for n, p in zip(shape, split, strict=False))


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
