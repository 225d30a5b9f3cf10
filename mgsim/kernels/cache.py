"""Compiles source text with Numba, and keeps the machine code on disk between runs.

Each kernel has one signature and a folder of its own, named by a hash of all that its code depends
on. One process builds the folder under a lock, and a checksum of the result is written last. So
ranks and jobs can start cold together, and a damaged entry is built again.

A process that finds the lock taken goes on with its set-up, and waits only when it first calls that
kernel. Meanwhile it builds the next one, so ranks share the compiling without a plan or a message.
"""

import ast
import contextlib
import fcntl
import functools
import hashlib
import inspect
import os
import re
import shutil
import sys
import tempfile
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from mgsim.activity import doing
from mgsim.errors import InputError
from mgsim.kernels.entry import entry_to

Compiled = Callable[..., Any]

UNTESTED_NUMBA = (0, 69)  # pyproject.toml's upper bound
# The settings that change Numba's machine code. They come from NUMBA_ variables, or from a file.
_CODE_SETTINGS = (
    *("CPU_NAME", "CPU_FEATURES", "ENABLE_AVX", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE"),
    *("BOUNDSCHECK", "DEBUGINFO_DEFAULT", "EXTEND_VARIABLE_LIFETIMES", "DEBUG_NRT", "USING_SVML"),
)

_HEADER = """from __future__ import annotations
import math
import numba
import numpy as np
from mgsim.kernels.simd import *
"""
# For when another function of the module calls it. It is compiled only then.
_AS_A_HELPER = "\n{name} = numba.njit(**OPTIONS | HELPER | allocating(ALLOCATES))({name})\n"
_FOOTER = """
def build(cache):
    compiler = lambda form: numba.njit(form, **OPTIONS | allocating(ALLOCATES), cache=cache)
    return {name: compiler(form)(globals()["enter_" + name]) for name, form in SIGNATURES}
"""
Signatures = tuple[tuple[str, str], ...]  # a function's name, and its one Numba signature


@functools.cache
def compile_module(path: Path, signatures: Signatures, **constants: int) -> dict[str, Compiled]:
    """Compile functions of a file that uses only `np`, `math`, `simd` and `bundles`."""
    source = path.read_text(encoding="utf-8")
    for name, value in constants.items():
        source = re.sub(rf"(?m)^{name} = .*$", f"{name} = {value}", source)
    return _compile(source, signatures)


@functools.cache
def compile_source(
    source: str, name: str, signature: str, helpers: tuple[Compiled, ...] = ()
) -> Compiled:
    """Compile the function `name` in `source`."""
    parts = [*(f"@jit\n{inspect.getsource(helper)}" for helper in helpers), source]
    return _compile("\n".join(parts), ((name, signature),))[name]


@functools.cache
def vector_bytes() -> int:
    """The width of this processor's vector registers."""
    features = _processor()[1].split(",")
    return 64 if "+avx512f" in features else 32 if "+avx" in features else 16


class Pending:
    """A kernel that another process is building."""

    def __init__(self, finish: Callable[[], dict[str, Compiled]], name: str) -> None:
        self._finish, self._name = finish, name

    def __call__(self, *arguments: Any) -> Any:
        return self._finish()[self._name](*arguments)


def finished(kernel: Compiled) -> Compiled:
    """Wait for one that is pending, and raise any error that building it does."""
    return kernel._finish()[kernel._name] if isinstance(kernel, Pending) else kernel


class _BusyError(Exception):
    pass


def _compile(source: str, signatures: Signatures) -> dict[str, Compiled]:
    try:
        return _build(source, signatures, waits=False)
    except _BusyError:
        finish = functools.cache(functools.partial(_build, source, signatures, waits=True))
        return {name: Pending(finish, name) for name, _ in signatures}


def _build(source: str, signatures: Signatures, *, waits: bool) -> dict[str, Compiled]:
    text = functools.partial(_module_text, source, signatures)
    with _explaining_failure(), doing("compiling kernels, which later runs will reuse"):
        origin = f"{_toolchain()}{source}{signatures}"
        key = "mgsim_kernel_" + hashlib.sha256(origin.encode()).hexdigest()[:32]
        for root in _cache_roots():
            with contextlib.suppress(OSError), _beside_the_source():
                return _from_cache(root / key, text, waits=waits)
        return _load(key, text(), None)


def _module_text(source: str, signatures: Signatures) -> str:
    definitions = ast.parse(source).body
    source += f"\nALLOCATES = {'np.empty' in source}\n"
    for name, _ in signatures:
        (definition,) = (d for d in definitions if getattr(d, "name", None) == name)
        assert isinstance(definition, ast.FunctionDef)
        source += _AS_A_HELPER.format(name=name) + entry_to(definition)
    return f"{_HEADER}\n{source}\nSIGNATURES = {signatures!r}\n{_FOOTER}"


@contextlib.contextmanager
def _explaining_failure() -> Iterator[None]:
    """Kernels are written with parts of Numba and llvmlite that a later version may change."""
    import llvmlite
    import numba

    if _setting("DISABLE_JIT"):
        raise InputError(
            "NUMBA_DISABLE_JIT is set, but mgsim's kernels must be compiled. Unset it."
        )
    try:
        yield
    except _BusyError:
        raise
    except Exception as error:
        version = tuple(map(int, re.findall(r"\d+", numba.__version__)[:2]))
        if version < UNTESTED_NUMBA and not isinstance(error, ImportError | AttributeError):
            raise
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        raise InputError(
            f"Numba {numba.__version__} with llvmlite {llvmlite.__version__} cannot compile "
            f"mgsim's kernels ({cause}). Install a version that mgsim was tested with: "
            f"pip install 'numba<{'.'.join(map(str, UNTESTED_NUMBA))}'"
        ) from error


@contextlib.contextmanager
def _beside_the_source() -> Iterator[None]:
    """Keep Numba's files under the lock and the checksum, wherever the user has it keep others."""
    import numba

    numba.config.reload_config()  # or a compilation would do so, and undo this
    given = {name: _setting(name) for name in ("CACHE_DIR", "CACHE_LOCATOR_CLASSES")}
    vars(numba.config).update(dict.fromkeys(given, ""))
    try:
        yield
    finally:
        vars(numba.config).update(given)


def _setting(name: str) -> Any:
    import numba

    return getattr(numba.config, name, None)


def _from_cache(folder: Path, write: Callable[[], str], *, waits: bool) -> dict[str, Compiled]:
    if not _is_sound(folder):
        with _lock(folder.with_suffix(".lock"), waits=waits):
            if not _is_sound(folder):
                shutil.rmtree(folder, ignore_errors=True)
                # Built under another name, in case the file system does not honour the lock.
                with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
                    draft = Path(scratch) / folder.name
                    draft.mkdir()
                    (draft / "kernel.py").write_text(text := write(), encoding="utf-8")
                    kernel = _load(folder.name, text, draft)
                    (draft / "checksum").write_bytes(_checksum(draft))
                    with contextlib.suppress(OSError):
                        draft.rename(folder)
                return kernel
    # Numba takes a folder that it cannot write to for none, and would turn to one of its own.
    tempfile.TemporaryFile(dir=folder / "__pycache__").close()
    text = (folder / "kernel.py").read_text(encoding="utf-8")
    with contextlib.suppress(Exception), _without_the_compiler():
        return _load(folder.name, text, folder)
    return _load(folder.name, text, folder)


@contextlib.contextmanager
def _without_the_compiler() -> Iterator[None]:
    """Before it reads its cache, Numba imports all that it can compile, which takes half a second.

    Machine code needs only the runtime. This reaches into Numba, so a caller must expect failure.
    """
    from numba.core.registry import cpu_target
    from numba.core.runtime import rtsys

    context = cpu_target.target_context
    rtsys.initialize(context)
    vars(context)["refresh"] = lambda: None
    try:
        yield
    finally:
        del context.refresh


def _load(key: str, text: str, folder: Path | None) -> dict[str, Compiled]:
    module = sys.modules[key] = types.ModuleType(key)
    module.__file__ = str(folder / "kernel.py") if folder else f"<{key}>"
    exec(compile(text, module.__file__, "exec"), module.__dict__)  # generated, never users' text
    return module.build(folder is not None)


def _checksum(folder: Path) -> bytes:
    digest = hashlib.sha256()
    for path in [folder / "kernel.py", *sorted(folder.glob("__pycache__/*.nb[ic]"))]:
        digest.update(path.read_bytes())
    # Numba compiles again, unguarded, if the source's time changes, as when a cache is copied.
    digest.update(str((folder / "kernel.py").stat().st_mtime_ns).encode())
    return digest.hexdigest().encode()


def _is_sound(folder: Path) -> bool:
    try:
        return (folder / "checksum").read_bytes() == _checksum(folder)
    except OSError:
        return False


@contextlib.contextmanager
def _lock(path: Path, *, waits: bool) -> Iterator[None]:
    with path.open("a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | (0 if waits else fcntl.LOCK_NB))
        except BlockingIOError:
            raise _BusyError from None
        except OSError:  # some cluster file systems have no locks
            pass
        yield


def _cache_roots() -> Iterator[Path]:
    """The places to try, best first. The cache holds code, so it must be the user's own."""
    caches = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    preferred = Path(os.environ.get("MGSIM_CACHE") or Path(caches) / "mgsim")
    for root in [preferred, Path(tempfile.gettempdir()) / f"mgsim-cache-{os.getuid()}"]:
        with contextlib.suppress(OSError):
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            if root.stat().st_uid == os.getuid():
                yield root


@functools.cache
def _processor() -> tuple[str, str]:
    import llvmlite.binding as llvm

    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list the features of every processor
        return llvm.get_host_cpu_name(), ""


@functools.cache
def _toolchain() -> str:
    import llvmlite
    import numba

    names = (
        "simd",
        "bundles",
        "butterfly",
        "entry",
        "cache",
    )  # what a kernel imports, or is written by
    sources = [Path(__file__).with_name(f"{name}.py") for name in names]
    versions = sys.version, numba.__version__, llvmlite.__version__
    settings = [repr(_setting(name)) for name in _CODE_SETTINGS]
    return repr([versions, _processor(), settings, *map(Path.read_bytes, sources)])
