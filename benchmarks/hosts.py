"""How to start ranks on the test hosts of `scripts/hosts.sh`."""

import json
import os
import sys
from collections.abc import Sequence

from benchmarks import processes
from benchmarks.report import ROOT

NETWORK = {
    "OMPI_MCA_plm_rsh_agent": "/run/enter",
    "OMPI_MCA_plm_rsh_no_tree_spawn": "1",
    "OMPI_MCA_btl": "self,vader,tcp",
    "OMPI_MCA_btl_tcp_if_include": "10.77.0.0/24",
    "OMPI_MCA_oob_tcp_if_include": "10.77.0.0/24",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMP_NUM_THREADS": "1",
}
COUNTING = {"OMPI_MCA_pml": "ob1,monitoring", "OMPI_MCA_pml_monitoring_enable": "1"}


def placed(ranks: Sequence[int]) -> list[str]:
    """The options of mpirun for so many ranks on each host."""
    return ["--host", ",".join(f"host{n + 1}:{count}" for n, count in enumerate(ranks))]


def printed_by(module: str, ranks: Sequence[int], *words: object, **variables: str) -> list[str]:
    """The lines that a benchmark prints on the hosts. It makes those, unless they are there."""
    command = [*placed(ranks), sys.executable, "-m", f"benchmarks.{module}", *words]
    within = [] if "MGSIM_TEST_HOSTS" in os.environ else ["bash", ROOT / "scripts/hosts.sh"]
    job = processes.start(command, sum(ranks), NETWORK | variables, within)
    return processes.finish(job).splitlines()


def traffic(cells: int, ranks: Sequence[int], grid: Sequence[int], *names: str) -> dict[str, list]:
    """By method, as in `benchmarks.traffic`."""
    lines = printed_by("traffic", ranks, cells, list(grid), *names, **COUNTING)
    return json.loads(next(line for line in lines if line.startswith("{")))
