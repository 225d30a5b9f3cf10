"""The kernel that forms a stage of an exponential method, in one pass over the modes."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from mgsim.symbolic.cache import compile_source


class Combination:
    """output[i](k) = sum over j of M_ij(k) operand[j](k), for a sparse real M.

    `pattern`, of shape (outputs, columns), marks the entries of M. Row `rows[k]` of the table lists
    them for mode k, in C order. `columns[j]` names the arrays whose sum is operand j. The last
    `weighted` columns are scaled by numbers given at each call. Without `store`, only the sizes of
    the outputs are wanted.
    """

    def __init__(
        self,
        pattern: np.ndarray,
        columns: Sequence[tuple[int, ...]],
        dtype: np.dtype,
        *,
        weighted: int = 0,
        store: bool = True,
    ) -> None:
        self.pattern = pattern
        self._real = np.finfo(dtype).dtype
        self._parts = dtype.itemsize // self._real.itemsize
        arrays = [f"operand{n}" for n in range(1 + max(map(max, columns)))]
        arrays += [f"output{i}" for i in range(len(pattern)) if store]
        lines = _body(pattern, columns, self._parts, weighted, store)
        header = f"def kernel(table, rows, weights, sizes, {', '.join(arrays)}):"
        real = self._real.name
        types = [f"{real}[:, ::1]", "uint32[::1]", *[f"{real}[::1]"] * (2 + len(arrays))]
        source = "\n    ".join([header, *lines]) + "\n"
        self._kernel = compile_source(source, "kernel", f"void({', '.join(types)})")

    def __call__(
        self,
        table: np.ndarray,
        rows: np.ndarray,
        weights: Sequence[float],
        operands: Sequence[np.ndarray],
        outputs: Sequence[np.ndarray] = (),
    ) -> np.ndarray:
        """Returns the size of each output: the sum of |real part| + |imaginary part|."""
        sizes = np.zeros((len(self.pattern), self._parts), self._real)
        flat = [array.reshape(-1).view(self._real) for array in (*operands, *outputs)]
        self._kernel(
            table, rows.reshape(-1), np.array(weights, self._real), sizes.reshape(-1), *flat
        )
        return sizes.sum(axis=1, dtype=np.float64)


def _body(
    pattern: np.ndarray, columns: Sequence[tuple[int, ...]], parts: int, weighted: int, store: bool
) -> list[str]:
    """A mode's real and imaginary parts travel as one vector."""
    outputs, plain = range(len(pattern)), len(columns) - weighted
    operands = list(dict.fromkeys(columns))
    factors: list[dict[int, list[str]]] = [defaultdict(list) for _ in outputs]
    for entry, (i, j) in enumerate(np.argwhere(pattern)):
        weight = f" * weight{j - plain}" if j >= plain else ""
        factors[i][operands.index(columns[j])].append(f"table[row, {entry}]{weight}")

    loop = ["row = rows[mode]"]
    for n, arrays in enumerate(operands):
        loop += [
            f"v{n} = " + " + ".join(f"load(operand{a}, {parts} * mode, {parts})" for a in arrays)
        ]
    for i in outputs:
        products = (f"({' + '.join(terms)}) * v{n}" for n, terms in factors[i].items())
        loop += [f"sum{i} = {' + '.join(products) or '0.0 * v0'}"]
        loop += [f"size{i} = size{i} + magnitude(sum{i})"]
    loop += [f"store(output{i}, {parts} * mode, sum{i})" for i in outputs if store]
    return [
        *(f"weight{j} = weights[{j}]" for j in range(weighted)),
        *(f"size{i} = load(sizes, {parts * i}, {parts})" for i in outputs),
        "for mode in range(rows.size):",
        *(f"    {line}" for line in loop),
        *(f"store(sizes, {parts * i}, size{i})" for i in outputs),
    ]
