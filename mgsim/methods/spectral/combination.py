"""The kernel that forms a stage of an exponential method, in one pass over the modes."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mgsim.kernels.cache import Compiled, compile_module, compile_source

_LONGEST_COMPILED = 400  # products and arrays. A kernel of so many takes about five seconds
_BLOCK = 64  # numbers
_MOST_STREAMS, _AHEAD = (
    16,
    16,
)  # arrays that a processor follows unaided, and numbers to fetch ahead
_ABREAST, _MANY_MODES = 4, 4096  # numbers in a vector, and the fewest modes that repay compiling it


class Part(NamedTuple):
    """Of an operand: arrays[array] weights[weight]. None stands for a factor of 1."""

    array: int
    weight: int | None = None


class Product(NamedTuple):
    """Of an output: operand table[rows[k], entry] weights[weight], for mode k."""

    operand: tuple[Part, ...]
    entry: int | None = None
    weight: int | None = None


class Modes(NamedTuple):
    """A table of complex factors has all their real parts, and then minus their imaginary parts.

    If it `drops` modes, their row is a table's last, and all their outputs are 0.
    """

    number: int
    dtype: np.dtype
    has_complex_factors: bool = False
    drops: bool = False


class Combination:
    """Each output is a sum of products, and each operand in them a sum of parts.

    The first `stored` outputs are written. Of the rest only the sizes are wanted.
    """

    def __init__(self, outputs: Sequence[Sequence[Product]], stored: int, modes: Modes) -> None:
        count, dtype, is_complex, _ = modes
        self._real = np.finfo(dtype).dtype
        self._read = sorted(
            {p.array for output in outputs for each in output for p in each.operand}
        )
        is_long = sum(map(len, outputs)) + len(self._read) > _LONGEST_COMPILED and not is_complex
        each = 1 + (dtype.kind == "c")
        fills_vectors = count >= _MANY_MODES and count * each % _ABREAST == 0
        numbers = _ABREAST if fills_vectors and not (is_long or is_complex) else each
        self._shape = len(outputs), numbers
        shared = outputs, self._read, stored, self._real, numbers
        self._kernel = _from_tables(*shared) if is_long else _compiled(*shared, modes)

    def __call__(
        self,
        table: np.ndarray,
        rows: np.ndarray,
        weights: Sequence[float],
        arrays: Sequence[np.ndarray],
        outputs: Sequence[np.ndarray] = (),
    ) -> np.ndarray:
        """Returns the size of each output: the sum of |real part| + |imaginary part|.

        An array may also be an output.
        """
        sizes = np.zeros(self._shape, self._real)
        used = (*(arrays[n] for n in self._read), *outputs)
        flat = [array.reshape(-1).view(self._real) for array in used]
        factors = np.array([*weights, 1], self._real)
        self._kernel(table, rows.reshape(-1), factors, sizes.reshape(-1), *flat)
        return sizes.sum(axis=1, dtype=np.float64)


def _compiled(
    outputs: Sequence[Sequence[Product]],
    read: list[int],
    stored: int,
    real: np.dtype,
    parts: int,
    modes: Modes,
) -> Compiled:
    arrays = [*(f"array{n}" for n in read), *(f"output{i}" for i in range(stored))]
    header = f"def kernel(table, rows, weights, sizes, {', '.join(arrays)}):"
    types = [f"{real}[:, ::1]", "uint32[::1]", *[f"{real}[::1]"] * (2 + len(arrays))]
    source = "\n    ".join([header, *_body(outputs, stored, parts, modes)]) + "\n"
    return compile_source(source, "kernel", f"void({', '.join(types)})")


def _from_tables(
    outputs: Sequence[Sequence[Product]], read: list[int], stored: int, real: np.dtype, parts: int
) -> Compiled:
    """With the arguments of the compiled form."""
    distinct = dict.fromkeys(product.operand for output in outputs for product in output)
    operands = {operand: number for number, operand in enumerate(distinct)}
    places = {array: number for number, array in enumerate(read)}
    sums: list[tuple] = [
        (n, places[part.array], part.weight) for each, n in operands.items() for part in each
    ]
    products: list[tuple] = [
        (i, operands[p.operand], *p[1:]) for i, own in enumerate(outputs) for p in own
    ]
    tables = [
        np.array([[-1 if n is None else n for n in row] for row in rows], np.intp)
        for rows in (sums, products)
    ]
    work = [np.zeros((len(rows), _BLOCK), real) for rows in (operands, outputs)]
    table, whole = f"{real}[:, ::1], ", "intp[:, ::1], "
    form = f"void({table}uint32[::1], {real}[::1], {table}intp[::1], {whole * 2}intp, {table * 2})"
    path = Path(__file__).with_name("combination_kernel.py")
    combine = compile_module(path, (("combine", form),))["combine"]

    def kernel(*arguments: np.ndarray) -> None:
        (table, rows, weights, sizes), arrays = arguments[:4], arguments[4:]
        addresses = np.array([array.__array_interface__["data"][0] for array in arrays], np.intp)
        combine(table, rows, weights, sizes.reshape(-1, parts), addresses, *tables, stored, *work)

    return kernel


def _body(outputs: Sequence[Sequence[Product]], stored: int, parts: int, kind: Modes) -> list[str]:
    """The `parts` numbers of a few neighbouring modes travel as one vector."""
    weights: set[int] = set()

    def scaled(weight: int | None, text: str) -> str:
        if weight is None:
            return text
        weights.add(weight)
        return f"weight{weight} * {text}"

    each, entries = 1 + (kind.dtype.kind == "c"), {p.entry for own in outputs for p in own} - {None}
    modes = parts // each
    starts = "".join(f"np.intp(rows[mode + {n // each}]) * table.shape[1], " for n in range(parts))
    reading = "gathered(table, starts, {})" if modes > 1 else "entry(table, starts[0] + {})"
    loop = [
        f"starts = {starts}",
        *(f"e{n} = {reading.format(n)}" for n in sorted(entries, key=str)),
    ]
    if kind.drops:
        zeros = f"splat(weights.dtype.type(0), {parts})"
        loop[:0] = [
            f"if {' and '.join(f'rows[mode + {m}] == len(table) - 1' for m in range(modes))}:",
            *(f"    store(output{i}, {each} * mode, {zeros})" for i in range(stored)),
            "    continue",
        ]
    for m in range(modes) if modes > 1 and entries else ():  # the rows lie far apart in the table
        later = f"np.intp(rows[min(mode + {4 * modes + m}, rows.size - 1)])"
        loop += [f"prefetch(table, {later} * table.shape[1], {len(entries)})"]
    operands = list(dict.fromkeys(product.operand for output in outputs for product in output))
    read = sorted({part.array for operand in operands for part in operand})
    for n in read:
        loop += [f"a{n} = load(array{n}, {each} * mode, {parts})"]
        if len(read) > _MOST_STREAMS and modes > 1:
            loop += [f"prefetch(array{n}, {each} * mode + {_AHEAD}, 1)"]
    for n, operand in enumerate(operands):
        loop += [f"v{n} = " + " + ".join(scaled(weight, f"a{a}") for a, weight in operand)]
    for i, output in enumerate(outputs):
        factors = defaultdict(list)
        for operand, entry, weight in output:
            factor = "1.0" if entry is None else f"e{entry}"
            factors[operands.index(operand)].append(scaled(weight, factor))
        products = [f"({' + '.join(terms)}) * v{n}" for n, terms in factors.items()]
        for operand, entry, weight in output if kind.has_complex_factors else ():
            if entry is not None:
                factor = scaled(weight, reading.format(f"table.shape[1] // 2 + {entry}"))
                products += [f"{factor} * rotated(v{operands.index(operand)})"]
        loop += [f"sum{i} = {' + '.join(products) or '0.0 * v0'}"]
        loop += [f"size{i} = size{i} + magnitude(sum{i})"]
    loop += [f"store(output{i}, {each} * mode, sum{i})" for i in range(stored)]
    return [
        *(f"weight{j} = weights[{j}]" for j in sorted(weights)),
        *(f"size{i} = load(sizes, {parts * i}, {parts})" for i in range(len(outputs))),
        f"for mode in range(0, rows.size, {modes}):",
        *(f"    {line}" for line in loop),
        *(f"store(sizes, {parts * i}, size{i})" for i in range(len(outputs))),
    ]
