"""The parts of setup.sh that need Python. Each public function is a command."""

import importlib
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import tomllib
from importlib import metadata
from pathlib import Path

# The libraries that are tied to MPI, with their names in Debian's metadata.
COMPILED = {
    "h5py": "h5py*mpi",
    "mpi4py": "mpi4py",
    "mpi4py-fft": "mpi4py_fft",
    "petsc4py": "petsc4py",
}
EXTRAS = ("cmc", "test")

DEBIAN_MODULES = Path("/usr/lib/python3/dist-packages")

# Debian's h5py recognises mpirun, but not other launchers such as srun.
SELECT_PARALLEL_H5PY = (
    "import os; {'PMIX_RANK', 'PMI_RANK'}.isdisjoint(os.environ)"
    " or os.environ.setdefault('H5PY_ALWAYS_USE_MPI', '1')"
)


def requirements(selection: str) -> None:
    """Print pyproject.toml's `compiled` or `portable` requirements, or the one on a name."""
    project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
    lines = list(project["dependencies"])
    for extra in EXTRAS:
        lines += project["optional-dependencies"][extra]
    if selection == "compiled":
        chosen = [line for line in lines if _name(line) in COMPILED]
    elif selection == "portable":
        chosen = [line for line in lines if _name(line) not in COMPILED]
    else:
        chosen = [next((line for line in lines if _name(line) == selection), selection)]
    print("\n".join(chosen))


def builder() -> None:
    """Print the interpreter behind this one, if it can make environments and extensions."""
    importlib.import_module("ensurepip")
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        sys.exit("Python.h is missing")
    print(Path(sys.executable).resolve())


def link(constraints: str) -> None:
    """Make Debian's MPI libraries part of this environment, and write pip's limits.

    Only these are linked. With --system-site-packages, anything in ~/.local or /usr/local
    would come before them.
    """
    site = Path(sysconfig.get_path("purelib"))
    links = Path(sys.prefix, "debian")
    links.mkdir(exist_ok=True)
    (site / "debian.pth").write_text(f"{links}\n{SELECT_PARALLEL_H5PY}\n", encoding="utf-8")

    # Debian's modules load only with the major version of NumPy that they were built for.
    numpy = _debian_version(DEBIAN_MODULES, "numpy")
    limits = [f"numpy>={numpy},=={numpy.split('.')[0]}.*"]
    for name, debian_name in COMPILED.items():
        module = name.replace("-", "_")
        folder = _petsc4py_folder() if name == "petsc4py" else DEBIAN_MODULES
        version = _debian_version(folder, debian_name)
        limits.append(f"{name}=={version}")
        (links / module).unlink(missing_ok=True)
        (links / module).symlink_to(folder / module)
        if (site / module).exists():
            subprocess.run([sys.executable, "-m", "pip", "uninstall", "--yes", name], check=True)
        _declare(site / f"{module}-{version}.dist-info", name, version)
    Path(constraints).write_text("\n".join(limits) + "\n", encoding="utf-8")


def verify(ranks: str = "1") -> None:
    """Use each compiled library once, and print the versions."""
    import h5py
    import numba
    import numpy as np
    import scipy
    from mpi4py import MPI
    from mpi4py_fft import PFFT, newDistArray
    from petsc4py import PETSc

    comm = MPI.COMM_WORLD
    _require(comm.size == int(ranks), "mpirun and mpi4py belong to different MPI libraries")
    _require(numba.njit(lambda x: x + 1)(1) == 2, "Numba cannot compile")

    for precision in (np.float64, np.float32):
        fft = PFFT(comm, (8, 8, 8), dtype=precision)
        field = newDistArray(fft, False, val=1)
        _require(np.allclose(fft.backward(fft.forward(field)), 1), "the parallel FFT is wrong")
        fft.destroy()

    vector = PETSc.Vec().createMPI(8, comm=comm)
    vector.set(1)
    _require(vector.sum() == 8, "PETSc's parallel sum is wrong")
    vector.destroy()

    if comm.size > 1:
        _require(h5py.get_config().mpi, f"{h5py.__file__} is a serial build")
        folder = comm.bcast(tempfile.mkdtemp(dir=sys.prefix) if comm.rank == 0 else None)
        path = Path(folder, "ranks.h5")
        with h5py.File(path, "w", driver="mpio", comm=comm) as file:
            file.create_dataset("ranks", (comm.size,), "i")[comm.rank] = comm.rank + 1
        comm.Barrier()
        if comm.rank == 0:
            with h5py.File(path) as file:
                written = list(file["ranks"])
            shutil.rmtree(folder)
            _require(written == list(range(1, comm.size + 1)), "parallel HDF5 lost data")

    if comm.rank == 0:
        vendor, vendor_version = MPI.get_vendor()
        versions = {
            "Python": sys.version.split()[0],
            "NumPy": np.__version__,
            "SciPy": scipy.__version__,
            "Numba": numba.__version__,
            vendor: ".".join(map(str, vendor_version)),
            "HDF5": h5py.version.hdf5_version,
            **{name: metadata.version(name) for name in COMPILED},
        }
        for name, version in versions.items():
            print(f"  {name:<11} {version}")


def _name(requirement: str) -> str:
    return re.split(r"[^\w.-]", requirement)[0].lower().replace("_", "-")


def _debian_version(folder: Path, name: str) -> str:
    return metadata.Distribution.at(max(folder.glob(f"{name}-*-info"))).version


def _petsc4py_folder() -> Path:
    """Debian keeps petsc4py off the path, in a folder per PETSc version and architecture."""

    def query(*arguments: str) -> str:
        return subprocess.check_output(["dpkg-query", *arguments], text=True)

    depends = query("-W", "-f", "${Depends}", "python3-petsc4py-real")
    packages = re.findall(r"python3-petsc4py-real[\d.]+", depends)
    files = map(Path, query("-L", "python3-petsc4py-real", *packages).splitlines())
    return next(file.parents[1] for file in files if file.match("petsc4py/__init__.py"))


def _declare(info: Path, name: str, version: str) -> None:
    """Tell pip that a library is installed. With no RECORD file, pip will not replace it."""
    info.mkdir(exist_ok=True)
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n")
    (info / "INSTALLER").write_text("debian\n")


def _require(condition: bool, failure: str) -> None:
    if not condition:
        sys.exit(f"{failure}. To start again, remove .venv.")


if __name__ == "__main__":
    commands = {command.__name__: command for command in (requirements, builder, link, verify)}
    commands[sys.argv[1]](*sys.argv[2:])
