"""PETSc, which few runs need, and the options that an input gives it."""

import contextlib
import ctypes
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from mpi4py import MPI

from mgsim.errors import InputError

try:
    import petsc4py

    # Its handler would turn a request to stop into a crash. It starts alone on each rank, since
    # ranks that idle never load it.
    petsc4py.init(["mgsim", "-no_signal_handler"], comm=MPI.COMM_SELF)
    from petsc4py import PETSc
except ImportError as error:
    raise InputError(
        "[cmc] needs petsc4py, as do steady states, and general transport on a large grid. "
        f"It cannot be loaded: {error}. "
        'Run `make setup`, or `pip install ".[cmc]"` in the project\'s folder.'
    ) from None

_NUMBERS = itertools.count()


class Objects:
    """Owns PETSc objects, which are freed only when they are told to be.

    `options` are the input's, and `refusal` makes the error for a message about them.
    """

    def __init__(self, options: Mapping[str, object], refusal: Callable[[str], InputError]) -> None:
        self.refusal = refusal
        self._chosen = {name.lstrip("-"): value for name, value in options.items()}
        self._owned: list[Any] = []
        self._prefixes: list[str] = []
        self.has_options = bool(self._chosen)
        self.options_have_failed = False  # at a linear solve that the default ones could do

    def own(self, thing: Any) -> Any:
        self._owned.append(thing)
        return thing

    def configure(
        self, solver: Any, defaults: Mapping[str, object], *, alone: bool = False
    ) -> None:
        """Set a solver up from some defaults: `alone`, or with the input's options over them."""
        options = PETSc.Options(prefix := f"mgsim{next(_NUMBERS)}_")
        solver.setOptionsPrefix(prefix)
        self._prefixes += [] if alone else [prefix]
        for name, value in {**defaults, **({} if alone else self._chosen)}.items():
            options[name] = None if value is True else value
            self._owned.append(_Option(options, name))
        with self.blaming_the_options():
            solver.setFromOptions()

    @contextlib.contextmanager
    def blaming_the_options(self) -> Iterator[None]:
        try:
            yield
        except PETSc.Error as error:
            if not self._chosen:
                raise
            cause = str(error).strip().splitlines()[-1].partition("] ")[2] or error
            raise self.refusal(f"PETSc refuses these options: {cause}") from None

    def unused_options(self) -> list[str]:
        """Those of the input that no solver has asked for. Some ask only when they first solve."""
        # petsc4py 3.18 does not wrap this call.
        was_used, answer = ctypes.CDLL(PETSc.__file__).PetscOptionsUsed, ctypes.c_int()

        def is_used(key: str) -> bool:
            was_used(None, key.encode(), ctypes.byref(answer))
            return bool(answer.value)

        unused = (n for n in self._chosen if not any(is_used(p + n) for p in self._prefixes))
        return list(unused) if self._prefixes else []

    def close(self) -> None:
        while self._owned:
            self._owned.pop().destroy()


class _Option:
    def __init__(self, options: Any, name: str) -> None:
        self._options, self._name = options, name

    def destroy(self) -> None:
        self._options.delValue(self._name)
