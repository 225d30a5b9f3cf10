"""The parts of setup.sh that need Python. Each public function is a command."""

import importlib
import re
import subprocess
import sys
import sysconfig
import tomllib
from importlib import metadata
from pathlib import Path

# The libraries that are tied to MPI, with their names in Debian's metadata.
COMPILED = {
    "h5py": "h5py*mpi",
    "mpi4py": "mpi4py",
    "mpi4py-fft": "mpi4py_fft",
    "petsc4py": "petsc4py",
    "slepc4py": "slepc4py",
}
EXTRAS = ("cmc", "flames", "steady", "test")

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
        folder = _versioned_folder(name) if name in ("petsc4py", "slepc4py") else DEBIAN_MODULES
        version = _debian_version(folder, debian_name)
        limits.append(f"{name}=={version}")
        (links / module).unlink(missing_ok=True)
        (links / module).symlink_to(folder / module)
        if (site / module).exists():
            subprocess.run([sys.executable, "-m", "pip", "uninstall", "--yes", name], check=True)
        _declare(site / f"{module}-{version}.dist-info", name, version)
    Path(constraints).write_text("\n".join(limits) + "\n", encoding="utf-8")


def _name(requirement: str) -> str:
    return re.split(r"[^\w.-]", requirement)[0].lower().replace("_", "-")


def _debian_version(folder: Path, name: str) -> str:
    return metadata.Distribution.at(max(folder.glob(f"{name}-*-info"))).version


def _versioned_folder(name: str) -> Path:
    """Debian keeps petsc4py and slepc4py off the path, in a folder per version and architecture."""

    def query(*arguments: str) -> str:
        return subprocess.check_output(["dpkg-query", *arguments], text=True)

    depends = query("-W", "-f", "${Depends}", package := f"python3-{name}-real")
    packages = re.findall(rf"{package}[\d.]+", depends)
    files = map(Path, query("-L", package, *packages).splitlines())
    return next(file.parents[1] for file in files if file.match(f"{name}/__init__.py"))


def _declare(info: Path, name: str, version: str) -> None:
    """Tell pip that a library is installed. With no RECORD file, pip will not replace it."""
    info.mkdir(exist_ok=True)
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n")
    (info / "INSTALLER").write_text("debian\n")


if __name__ == "__main__":
    commands = {command.__name__: command for command in (requirements, builder, link)}
    commands[sys.argv[1]](*sys.argv[2:])
