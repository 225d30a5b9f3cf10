"""Transforms along one axis by the kernels of `fft_kernels`, for the common lengths."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from mgsim.fft.basis import Basis
from mgsim.fft.lines import Call, LibraryLines, Lines
from mgsim.fft.mirror_tables import mirror_tables
from mgsim.kernels.butterfly import root_of_unity
from mgsim.kernels.cache import Compiled, compile_module, finished, vector_bytes
from mgsim.parallel.domain import Domain
from mgsim.parallel.tiles import TILE_BYTES, aligned, as_lines

FEWEST_CELLS = 1 << 16  # on a smaller grid, the gain would not repay the compilation
LARGEST_RADIX = 16


class Planner:
    """Chooses each axis's transform. `library` is `solver.fft`, and `warnings` the list for any."""

    def __init__(self, domain: Domain, library: str, warnings: list[str]) -> None:
        self.domain, self._is_tuned, self._warnings = domain, library == "tuned", warnings

    def lines(
        self, bases: Sequence[Basis], dtypes: Sequence[np.dtype], *, filters: bool = False
    ) -> Callable[[], list[Lines]]:
        """For each axis and its values' type: to transform, or if it `filters`, only for that.

        The compiling starts now. Call the result as late as may be, since it waits for that.
        """
        kinds = list(zip(bases, dtypes, strict=True))
        found = [self._fastest(axis, *kind, filters=filters) for axis, kind in enumerate(kinds)]

        def kernels() -> list[Compiled]:
            tuned = [(a, each) for a, each in enumerate(found) if isinstance(each, VectorLines)]
            uses = (each.kernels(is_last=a == len(found) - 1, filters=filters) for a, each in tuned)
            return [kernel for use in uses for kernel in use]

        def finish() -> list[Lines]:
            try:
                list(map(finished, kernels()))
            except Exception as error:  # they reach into the compiler, which may have changed
                self._give_up(error)
                return [LibraryLines(*kind) for kind in kinds]
            return found

        with contextlib.suppress(Exception):  # `finish` meets it again
            kernels()
        return functools.cache(finish)

    def _fastest(self, axis: int, basis: Basis, dtype: np.dtype, *, filters: bool) -> Lines:
        shape = self.domain.grid.shape
        # FFTW's cosines and sines are its slowest, so there the gain repays it sooner.
        fewest = FEWEST_CELLS // 2 + 1 if basis.ends else FEWEST_CELLS
        many_lines = math.prod(shape) >= max(fewest, 16 * shape[axis])
        suits = (axis == len(shape) - 1 or not basis.halved) and not (filters and basis.ends)
        if self._is_tuned and suits and many_lines and radices(shape[axis]):
            return (MirroredLines if basis.ends else VectorLines)(basis, dtype)
        return LibraryLines(basis, dtype)

    def _give_up(self, error: Exception) -> None:
        if self._is_tuned:
            cause = f"{type(error).__name__}: {error}".splitlines()[0][:200]
            self._warnings.append(
                f"the tuned transforms cannot be built ({cause}), so FFTW's are used. They are as "
                'accurate, but slower. Set solver.fft = "fftw" to skip this.'
            )
        self._is_tuned = False


def radices(size: int) -> tuple[int, ...] | None:
    """The four passes: as few as suit the registers, and those above 1 as equal as possible."""
    divisors = [radix for radix in range(1, LARGEST_RADIX + 1) if size % radix == 0]
    typical = 16 if vector_bytes() == 64 else 7  # AVX-512 has 32 registers, and AVX has 16
    for passes in sorted((2, 3, 4), key=lambda passes: size > typical**passes):
        choices = itertools.combinations_with_replacement(divisors, passes)
        if found := [choice for choice in choices if math.prod(choice) == size]:
            *others, last = min(found, key=sum)
            return (*others, *[1] * (4 - passes), last)
    return None


class VectorLines(Lines):
    def __init__(self, basis: Basis, dtype: np.dtype) -> None:
        size, passes = basis.axis.size, radices(basis.axis.size)
        assert passes is not None
        self._real = real = np.finfo(dtype).dtype
        self._constants = dict(zip(["FIRST", "SECOND", "THIRD", "LAST"], passes, strict=True))
        self._constants["LANES"] = lanes = vector_bytes() // real.itemsize
        self._batch = 2 * lanes

        order = np.arange(size).reshape(passes[::-1]).T.ravel()
        roots = np.array([root_of_unity(-power, size) for power in range(size)]).view(float)
        batches = max(3, TILE_BYTES // (size * self._batch * real.itemsize))
        # Each batch has room for a real row's modes.
        shared = roots.astype(real), aligned((batches, size + 2, self._batch), real)
        self._forward, self._backward = (order, *shared), (-order % size, *shared)
        self._slopes, self._no_slopes = -basis.slopes.astype(real), np.zeros(0, real)
        self._unpacking = _unpacking(basis, real)

    def kernels(self, *, is_last: bool, filters: bool) -> list[Compiled]:
        """Those that an axis will need."""
        if filters:
            return [*self._filters.values()]
        return [*self._row_kernels.values()] if is_last else [self._column_kernel]

    def bind_forward(
        self,
        values: np.ndarray,
        modes: np.ndarray,
        axis: int,
        scale: float = 1.0,
        *,
        derivative: bool = False,
        add: bool = False,
    ) -> Call:
        if axis < values.ndim - 1:
            arrays = self._columns(values, axis), self._columns(modes, axis), self._slopes
            return functools.partial(self._column_kernel, *arrays, +derivative, add, *self._forward)
        rows, slopes = self._rows(values), self._slopes if derivative else self._no_slopes
        options = slopes, self._real.type(scale / 2), self._is_batched(rows), add, *self._forward
        kernel = self._row_kernels["forward_rows"]
        return functools.partial(kernel, rows, self._rows(modes), *options)

    def bind_backward(
        self, modes: np.ndarray, values: np.ndarray, axis: int, *, derivative: bool = False
    ) -> Call:
        if axis < values.ndim - 1:
            arrays = self._columns(modes, axis), self._columns(values, axis), self._slopes
            rest = -derivative, False, *self._backward
            return functools.partial(self._column_kernel, *arrays, *rest)
        rows, kernel = self._rows(values), self._row_kernels["backward_rows"]
        options = *self._unpacking[derivative], self._is_batched(rows), *self._backward
        return functools.partial(kernel, self._rows(modes), rows, *options)

    def filter(self, values: np.ndarray, axis: int, factors: np.ndarray) -> None:
        if axis < values.ndim - 1:
            self._filters["filter_columns"](self._columns(values, axis), factors, *self._forward)
        else:
            self._filters["filter_rows"](self._rows(values), factors, *self._forward)

    def _is_batched(self, rows: np.ndarray) -> bool:
        return self.any_order and len(rows) % self._batch == 0

    def _rows(self, array: np.ndarray) -> np.ndarray:
        return array.reshape(-1, array.shape[-1]).view(self._real)

    def _columns(self, array: np.ndarray, axis: int) -> np.ndarray:
        return (array if array.ndim == 3 and axis == 1 else as_lines(array, axis)).view(self._real)

    @functools.cached_property
    def _column_kernel(self) -> Compiled:
        return self._compile(columns="{columns}, {columns}, {vector}, intp, boolean")["columns"]

    @functools.cached_property
    def _row_kernels(self) -> dict[str, Compiled]:
        return self._compile(
            forward_rows="{rows}, {rows}, {vector}, {number}, boolean, boolean",
            backward_rows="{rows}, {rows}, intp[:, ::1], {rows}, boolean",
        )

    @functools.cached_property
    def _filters(self) -> dict[str, Compiled]:
        return self._compile(filter_columns="{columns}, {vector}", filter_rows="{rows}, {vector}")

    def _compile(self, **arguments: str) -> dict[str, Compiled]:
        number = self._real.name
        kinds = {"vector": "[::1]", "rows": "[:, ::1]", "columns": "[:, :, :]", "number": ""}
        kinds = {name: number + shape for name, shape in kinds.items()}
        signatures = tuple(
            (name, f"void({own}, intp[::1], {{vector}}, {number}[:, :, ::1])".format(**kinds))
            for name, own in arguments.items()
        )
        path = Path(__file__).with_name("fft_kernels.py")
        return compile_module(path, signatures, **self._constants)


class MirroredLines(VectorLines):
    """Cosines or sines. They take no `derivative`, and do not `add` or `filter`."""

    def __init__(self, basis: Basis, dtype: np.dtype) -> None:
        super().__init__(basis, dtype)
        self._tables = functools.cache(functools.partial(mirror_tables, basis))

    def bind_forward(
        self, values: np.ndarray, modes: np.ndarray, axis: int, scale: float = 1.0, **options: bool
    ) -> Call:
        assert not any(options.values())
        return self._bind(values, modes, axis, *self._tables(scale, is_forward=True))

    def bind_backward(
        self, modes: np.ndarray, values: np.ndarray, axis: int, **options: bool
    ) -> Call:
        assert not any(options.values())
        return self._bind(modes, values, axis, *self._tables(1.0, is_forward=False))

    def kernels(self, *, is_last: bool, filters: bool) -> list[Compiled]:
        return [*self._kernels.values()]

    def _bind(
        self,
        source: np.ndarray,
        target: np.ndarray,
        axis: int,
        places: np.ndarray,
        weights: np.ndarray,
    ) -> Call:
        tables = places, weights.astype(self._real, copy=False), *self._forward
        if axis < source.ndim - 1:
            arrays = self._columns(source, axis), self._columns(target, axis)
            return functools.partial(self._kernels["mirrored_columns"], *arrays, *tables)
        arrays = self._rows(source), self._rows(target)
        return functools.partial(self._kernels["mirrored_rows"], *arrays, *tables)

    @functools.cached_property
    def _kernels(self) -> dict[str, Compiled]:
        tables = "intp[:, :, ::1], {number}[:, :, ::1]"
        return self._compile(
            mirrored_columns="{columns}, {columns}, " + tables,
            mirrored_rows="{rows}, {rows}, " + tables,
        )


def _unpacking(basis: Basis, real: np.dtype) -> list[tuple[np.ndarray, np.ndarray]]:
    """The `parts` and `weights` of `backward_rows`, for the values and for their derivative.

    Z_k = R + i s I, with R and I the real and imaginary parts of mode |k|, and s the sign of k.
    """
    size = basis.axis.size
    k = np.arange(size)
    mode, signs = np.minimum(k, size - k), np.sign(size - 2 * k) * (k > 0)
    parts, slopes = np.array([2 * mode, 2 * mode + 1]), basis.slopes[mode]
    return [
        (parts, np.array([np.ones(size), -signs], real)),
        (parts[::-1].copy(), np.array([-slopes, -signs * slopes], real)),
    ]
