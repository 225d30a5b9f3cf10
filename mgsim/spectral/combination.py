"""The kernel that forms a stage of an exponential method, in one pass over the modes."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mgsim.symbolic.cache import compile_source


class Part(NamedTuple):
    """Of an operand: arrays[array] weights[weight]. None stands for a factor of 1."""

    array: int
    weight: int | None = None


class Product(NamedTuple):
    """Of an output: operand table[rows[k], entry] weights[weight], for mode k."""

    operand: tuple[Part, ...]
    entry: int | None = None
    weight: int | None = None


class Combination:
    """Each output is a sum of products, and each operand in them a sum of parts.

    The first `stored` outputs are written. Of the rest only the sizes are wanted.
    """

    def __init__(self, outputs: Sequence[Sequence[Product]], stored: int, dtype: np.dtype) -> None:
        self._real = np.finfo(dtype).dtype
        self._shape = len(outputs), dtype.itemsize // self._real.itemsize
        self._read = sorted(
            {p.array for output in outputs for each in output for p in each.operand}
        )
        arrays = [*(f"array{n}" for n in self._read), *(f"output{i}" for i in range(stored))]
        header = f"def kernel(table, rows, weights, sizes, {', '.join(arrays)}):"
        real = self._real.name
        types = [f"{real}[:, ::1]", "uint32[::1]", *[f"{real}[::1]"] * (2 + len(arrays))]
        source = "\n    ".join([header, *_body(outputs, stored, self._shape[1])]) + "\n"
        self._kernel = compile_source(source, "kernel", f"void({', '.join(types)})")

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
        self._kernel(
            table, rows.reshape(-1), np.array(weights, self._real), sizes.reshape(-1), *flat
        )
        return sizes.sum(axis=1, dtype=np.float64)


def _body(outputs: Sequence[Sequence[Product]], stored: int, parts: int) -> list[str]:
    """A mode's real and imaginary parts travel as one vector."""
    weights: set[int] = set()

    def scaled(weight: int | None, text: str) -> str:
        if weight is None:
            return text
        weights.add(weight)
        return f"weight{weight} * {text}"

    loop = ["row = rows[mode]"]
    operands = list(dict.fromkeys(product.operand for output in outputs for product in output))
    for n in sorted({part.array for operand in operands for part in operand}):
        loop += [f"a{n} = load(array{n}, {parts} * mode, {parts})"]
    for n, operand in enumerate(operands):
        loop += [f"v{n} = " + " + ".join(scaled(weight, f"a{a}") for a, weight in operand)]
    for i, output in enumerate(outputs):
        factors = defaultdict(list)
        for operand, entry, weight in output:
            factor = "1.0" if entry is None else f"table[row, {entry}]"
            factors[operands.index(operand)].append(scaled(weight, factor))
        products = (f"({' + '.join(terms)}) * v{n}" for n, terms in factors.items())
        loop += [f"sum{i} = {' + '.join(products) or '0.0 * v0'}"]
        loop += [f"size{i} = size{i} + magnitude(sum{i})"]
    loop += [f"store(output{i}, {parts} * mode, sum{i})" for i in range(stored)]
    return [
        *(f"weight{j} = weights[{j}]" for j in sorted(weights)),
        *(f"size{i} = load(sizes, {parts * i}, {parts})" for i in range(len(outputs))),
        "for mode in range(rows.size):",
        *(f"    {line}" for line in loop),
        *(f"store(sizes, {parts * i}, size{i})" for i in range(len(outputs))),
    ]
