"""The memory and the disk that a case will need, worked out before any of it is taken."""

import contextlib
import math
import os
from pathlib import Path

import numpy as np
from mpi4py import MPI

from mgsim.case.case import Case
from mgsim.methods.method import Method
from mgsim.model.model import model_of
from mgsim.parallel.collective import together
from mgsim.parallel.domain import Domain
from mgsim.parallel.shared import ranks_on_this_node
from mgsim.registry import choose_method

LIBRARIES = 250e6  # bytes that each rank needs for Python and its libraries
FEW_CELLS = 1 << 15  # work on so few may take less time than collecting its garbage
_SURELY_NEEDED = 0.6  # the share of an estimate that no run has stayed below


def largest_block(case: Case, ranks: tuple[int, ...]) -> list[int]:
    padded = (*ranks, *[1] * len(case.grid.shape))
    return [-(-size // parts) for size, parts in zip(case.grid.shape, padded, strict=False)]


def memory_per_rank(case: Case, ranks: tuple[int, ...], method: Method | None = None) -> float:
    """The peak in bytes on the rank with the largest block, by default with the input's method."""
    model, method = model_of(case), method or choose_method(case).method
    block = case.dtype.itemsize * float(math.prod(largest_block(case, ranks)))
    saved = 0 if case.time.stop is None else len(case.unknowns)  # to take the last step again
    return LIBRARIES + (method.arrays(model) + saved) * block + method.shared_bytes(model)


def memory_of_ranks(
    case: Case, ranks: tuple[int, ...], count: int, method: Method | None = None
) -> float:
    """The same for several ranks together, of which one may be the first."""
    method = method or choose_method(case).method
    return count * memory_per_rank(case, ranks, method) + method.first_rank_bytes(model_of(case))


def has_memory_for(case: Case, method: Method, domain: Domain) -> bool:
    """Whether a run could change to another method. Collective."""
    needed = memory_of_ranks(case, domain.pencils.ranks, ranks_on_this_node(domain.comm), method)
    return domain.comm.allreduce(_SURELY_NEEDED * needed <= node_memory(), MPI.LAND)


def snapshot_count(case: Case) -> int:
    every = case.output.every
    return 2 if every is None else math.ceil(min(case.time.end / every, 1e18) - 1e-9) + 1


def disk_space(case: Case) -> dict[str, float]:
    """Bytes, by kind of file. One more checkpoint exists while the newest is being written."""
    cells = float(math.prod(case.grid.shape))
    saved = choose_method(case).method.checkpoint_arrays(model_of(case))
    field = cells * case.dtype.itemsize
    points = 3 * np.dtype(np.float32).itemsize * cells * bool(case.output_fields)
    return {
        "snapshots": snapshot_count(case) * len(case.output_fields) * field + points,
        "checkpoints": (case.checkpoint.keep + 1) * saved * field,
    }


def node_memory() -> float:
    """The machine's memory, or the limit that a container or a scheduler puts on this process."""
    limits = [float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))]
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            for folder in (Path(group), *Path(group).parents):
                with contextlib.suppress(OSError, ValueError):
                    path = Path(f"/sys/fs/cgroup/{controllers}{folder}/{name}")
                    limits.append(float(path.read_text()))
    return min(limits)


def require_memory(case: Case, ranks: tuple[int, ...], comm: MPI.Comm) -> list[str]:
    """Refuse a run that cannot fit, and return a warning if it may not. Collective."""
    needed = memory_of_ranks(case, ranks, ranks_on_this_node(comm))
    remedy = 'Use more nodes, fewer cells, or solver.precision = "single"'
    return judge_memory(case, needed, comm, "run", remedy)


def judge_memory(case: Case, needed: float, comm: MPI.Comm, work: str, remedy: str) -> list[str]:
    """As `require_memory`, for any `work` that needs so many bytes on this node."""
    available = node_memory()
    shortage = f"needs about {size(needed)} of memory on a node that has {size(available)}"
    with together(comm):
        if _SURELY_NEEDED * needed > available:
            raise case.refusal("grid", f"{shortage}. {remedy}")
    return [f"this {work} {shortage}."] if needed > available else []


def size(count: float) -> str:
    """A number of bytes, for people."""
    for unit in ("B", "kB", "MB", "GB", "TB", "PB"):
        if count < 999.5 or unit == "PB":
            break
        count /= 1000
    return f"{count:.3g} {unit}"
