"""`mgsim doctor`: uses each compiled library once, and says how to mend those that fail.

It imports nothing that may be broken until it is ready to report on it.
"""

import argparse
import importlib
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from mgsim.cli.launch import check_launcher, launched_size, launcher_rank

_SETUP = "Run `make setup` in mgsim's folder."
_PATIENCE = 120  # seconds for the test under mpirun


class LimitedError(Exception):
    """Runs will work, with some loss."""


class _Test(NamedTuple):
    name: str
    modules: tuple[str, ...]
    exercise: Callable[[Any], str]  # given the communicator, returns the versions
    remedy: str
    is_optional: bool = False


def execute(arguments: argparse.Namespace) -> int:
    """Started alone, it repeats itself on two ranks. Returns the exit status."""
    environment = dict(os.environ)  # before MPI marks this process as one of a job
    try:
        from mpi4py import MPI

        check_launcher(MPI.COMM_WORLD.size, MPI.get_vendor()[0])
    except Exception as error:
        if launcher_rank() == 0:
            _say("FAILED", "MPI", f"{error}", f"Load the MPI that mpi4py was built with. {_SETUP}")
        return 2
    comm = MPI.COMM_WORLD
    if comm.rank == 0:
        print(f"Python {sys.version.split()[0]}, on {comm.size} rank{'s' * (comm.size > 1)}")
    passed = [_passes(test, comm) for test in _TESTS]
    if launched_size() is None and all(passed):
        passed.append(_passes_under_mpirun(environment))
    return 0 if all(passed) else 2


def _passes(test: _Test, comm: Any) -> bool:
    """Ranks first agree that all could import, or those that could would wait for the others."""
    status, finding = "ok", ""
    for action in (
        lambda: [*map(importlib.import_module, test.modules)],
        lambda: test.exercise(comm),
    ):
        failure = None
        try:
            finding = str(action())
        except Exception as error:
            is_limited = test.is_optional or isinstance(error, LimitedError)
            failure = "limited" if is_limited else "FAILED", str(error) or type(error).__name__
        if failures := [(r, f) for r, f in enumerate(comm.allgather(failure)) if f]:
            rank, (status, finding) = failures[0]
            finding += f" (on rank {rank})" * (len(failures) < comm.size)
            break
    if comm.rank == 0:
        _say(status, test.name, finding, "" if status == "ok" else test.remedy)
    return status != "FAILED"


def _passes_under_mpirun(environment: dict[str, str]) -> bool:
    places = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    launcher = shutil.which("mpirun", path=places) or shutil.which("mpiexec", path=places)
    if launcher is None:
        _say(
            "limited",
            "mpirun",
            "there is none",
            "Load MPI's module, or try: srun -n 2 mgsim doctor",
        )
        return True
    permissions = ("OMPI_ALLOW_RUN_AS_ROOT", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM")
    environment |= dict.fromkeys([*permissions, "OMPI_MCA_rmaps_base_oversubscribe"], "1")
    environment |= {"PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe"}
    print(f"Under {launcher}:", flush=True)
    command = [launcher, "-n", "2", sys.executable, "-m", "mgsim", "doctor"]
    with subprocess.Popen(command, env=environment, stdin=subprocess.DEVNULL) as process:
        try:
            finding = (
                f"it ended with status {status}" if (status := process.wait(_PATIENCE)) else ""
            )
        except subprocess.TimeoutExpired:
            process.terminate()
            finding = f"it had not ended after {_PATIENCE} s"
    if finding:
        remedy = "If a login node forbids it, run mpirun -n 2 python -m mgsim doctor in a job."
        _say("FAILED", "mpirun", finding, remedy)
    return not finding


def _say(status: str, name: str, finding: str, remedy: str) -> None:
    print(f"  {status:8}{name:8}{finding}" + f"\n{'':18}{remedy}" * bool(remedy), flush=True)


def _require(condition: object, failure: str) -> None:
    if not condition:
        raise RuntimeError(failure)


def _mpi(comm: Any) -> str:
    import mpi4py
    from mpi4py import MPI

    _require(comm.alltoall([comm.rank] * comm.size) == list(range(comm.size)), "messages were lost")
    vendor, version = MPI.get_vendor()
    return f"{vendor} {'.'.join(map(str, version))}, mpi4py {mpi4py.__version__}"


def _numba(_: Any) -> str:
    import numba
    import numpy as np

    from mgsim.kernels.cache import compile_source

    source = "def double(a):\n    store(a, 0, 2.0 * load(a, 0, 8))\n"
    compile_source(source, "double", "void(float64[::1])")(values := np.ones(8))
    _require((values == 2).all(), "a compiled kernel gave a wrong result")
    return f"{numba.__version__}, NumPy {np.__version__}"


def _fftw(comm: Any) -> str:
    import mpi4py_fft
    import numpy as np

    values = np.random.default_rng(0).normal(size=(2 * comm.size + 1, 2 * comm.size + 1, 6))
    expected, errors = np.fft.rfftn(values, norm="forward"), []
    for precision in (np.float64, np.float32):
        transform = mpi4py_fft.PFFT(comm, values.shape, dtype=precision, grid=(-1,))
        modes = transform.forward(values[transform.local_slice(False)].astype(precision))
        errors.append(np.abs(modes - expected[transform.local_slice(True)]).max())
        transform.destroy()
    _require(max(errors) < 1e-5, "the parallel transform is wrong")
    return f"mpi4py-fft {mpi4py_fft.__version__}, in double and single precision"


def _hdf5(comm: Any) -> str:
    """In the working folder, since it is the file system there that output will meet."""
    import numpy as np

    from mgsim.parallel.collective import on_first_rank
    from mgsim.parallel.pencils import Block, Layout
    from mgsim.storage import hdf5

    place = "." if os.access(".", os.W_OK) else None
    folder = Path(on_first_rank(comm, lambda: tempfile.mkdtemp(prefix="mgsim-doctor-", dir=place)))
    block = Block(np.array([comm.rank + 1.0]), Layout((comm.size,), (comm.rank,), (1,)))

    def lay_out(file: Any) -> None:
        hdf5.reserve(file, "ranks", (comm.size,), block.array.dtype)

    try:
        used_mpi_io = hdf5.write_file(comm, folder / "test.h5", lay_out, [("ranks", block)])
        with hdf5.open_to_read(folder / "test.h5") as file:
            written = list(file["ranks"])
    finally:
        comm.Barrier()
        shutil.rmtree(folder, ignore_errors=True)
    _require(written == list(range(1, comm.size + 1)), "a file lost what was written to it")
    versions = f"{hdf5.h5py.version.hdf5_version}, h5py {hdf5.h5py.__version__}"
    if comm.size > 1 and not hdf5.is_parallel():
        raise LimitedError(f"{versions} is a serial build, so ranks will write in turn")
    if comm.size > 1 and not used_mpi_io:
        raise LimitedError("MPI-IO cannot open a file here, so ranks will write in turn")
    return versions + ", parallel" * (comm.size > 1)


def _petsc(comm: Any) -> str:
    from mgsim.solvers.petsc.library import PETSc

    _require(PETSc.ScalarType().dtype == "float64", "it is not built for real double precision")
    vector = PETSc.Vec().createMPI((1, comm.size), comm=comm)
    vector.set(1)
    total = vector.sum()
    vector.destroy()
    _require(total == comm.size, "its parallel sum is wrong")
    return ".".join(map(str, PETSc.Sys.getVersion()))


def _slepc(comm: Any) -> str:
    import numpy as np

    from mgsim.solvers.petsc.slepc import SLEPc, largest_eigenvalues

    diagonal = 1 / (1 + np.arange(comm.rank, 20 * comm.size, comm.size))
    with largest_eigenvalues(
        comm, diagonal.__mul__, np.ones(20), count=1, vectors=10, restarts=20, tolerance=1e-9
    ) as search:
        _require(search.pairs and abs(search.pairs[0][0] - 1) < 1e-6, "an eigenvalue is wrong")
    return ".".join(map(str, SLEPc.Sys.getVersion()))


def _cantera(_: Any) -> str:
    from mgsim.datafiles.mechanisms import cantera, find_mechanism, read_mechanism

    gas = read_mechanism(find_mechanism("h2o2.yaml", Path(os.devnull))).gas
    gas.TPX = 300, 101325, "H2:2, O2:1, N2:3.76"
    gas.equilibrate("HP")
    _require(abs(gas.T - 2390) < 20, "hydrogen burns in air at a wrong temperature")
    return str(cantera().__version__)


_TESTS = (
    _Test("MPI", (), _mpi, "Ask the site's staff which options its network needs."),
    _Test("Numba", ("numba", "scipy", "sympy"), _numba, f"NumPy may be too new for it. {_SETUP}"),
    _Test("FFTW", ("mpi4py_fft",), _fftw, f"Load FFTW's module, with single precision. {_SETUP}"),
    _Test(
        "HDF5",
        ("mgsim.storage.hdf5",),
        _hdf5,
        f"Use a folder that all nodes share, and a parallel HDF5 built for this MPI. {_SETUP}",
    ),
    _Test(
        "PETSc",
        ("mgsim.solvers.petsc.library",),
        _petsc,
        "Only [cmc], steady states, and general transport on a large grid need it.",
        True,
    ),
    _Test("SLEPc", ("mgsim.solvers.petsc.slepc",), _slepc, "Only steady states need it.", True),
    _Test("Cantera", ("cantera",), _cantera, f"Only [chemistry] needs it. {_SETUP}", True),
)
