"""The checkpoints of a branch. Both functions are collective."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import tomli_w

from mgsim.analysis.steady.output import Output
from mgsim.parallel.domain import Domain
from mgsim.parallel.pencils import Block
from mgsim.storage import checkpoints

Arrays = Mapping[str, np.ndarray]  # each of shape (rows, *block)


def save(output: Output, domain: Domain, arrays: Arrays, record: dict[str, Any]) -> None:
    """The `record` must hold the `time`, and as `step` the count of points."""
    folder, case = output.folder, output.case
    with output.timings.phase("checkpoints"):
        path = checkpoints.checkpoint_path(folder.checkpoints, record["step"])
        whole = record | {"input": tomli_w.dumps(case.document)}
        checkpoints.write_checkpoint(output.comm, path, _blocks(domain, arrays), whole)
        output.once(lambda: folder.rotate_checkpoints(case.checkpoint.keep))
    output.checkpoint_written()


def load(output: Output, names: list[str]) -> tuple[Arrays, dict[str, Any]] | None:
    """From the newest checkpoint that is sound, if there is one."""
    case, comm = output.case, output.comm
    paths = output.once(lambda: checkpoints.find_checkpoints(output.folder.checkpoints))
    domain = Domain(case.grid, comm, output.ranks)
    arrays = {name: np.zeros((len(case.unknowns), *domain.shape)) for name in names}
    blocks = _blocks(domain, arrays)
    domain.close()
    for path in reversed(paths):
        try:
            checkpoints.read_state(
                comm, path, record := checkpoints.read_record(comm, path), blocks
            )
        except checkpoints.DamagedCheckpointError as error:
            output.log.say(f"Warning: {error} The branch goes on from an earlier point.")
            continue
        output.log.say(f"Continuing from {path}.")
        return arrays, record
    return None


def _blocks(domain: Domain, arrays: Arrays) -> dict[str, Block]:
    return {
        f"{name}_{row}": Block(values, domain.layout)
        for name, array in arrays.items()
        for row, values in enumerate(array)
    }
