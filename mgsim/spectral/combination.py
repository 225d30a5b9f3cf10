"""The kernel that forms a stage of an exponential method, in one pass over the modes."""

from collections.abc import Sequence

import numpy as np

from mgsim.symbolic.cache import compile_source


class Combination:
    """output[i](k) = sum over j of M_ij(k) weight[j] operand[j](k), for a sparse real M.

    `pattern`, of shape (outputs, operands), marks the entries of M. Row `rows[k]` of the table
    lists them for mode k, in C order. Without `store`, only the sizes of the outputs are wanted.
    """

    def __init__(self, pattern: np.ndarray, dtype: np.dtype, *, store: bool = True) -> None:
        self.pattern = pattern
        self._real = np.finfo(dtype).dtype
        arrays = pattern.shape[1] + store * pattern.shape[0]
        real = self._real.name
        types = [f"{real}[:, ::1]", "uint32[::1]", f"{real}[::1]", "float64[::1]"]
        signature = f"void({', '.join(types + [f'{real}[::1]'] * arrays)})"
        parts = dtype.itemsize // self._real.itemsize
        self._kernel = compile_source(_source(pattern, parts, store), "kernel", signature)

    def __call__(
        self,
        table: np.ndarray,
        rows: np.ndarray,
        weights: Sequence[float],
        operands: Sequence[np.ndarray],
        outputs: Sequence[np.ndarray] = (),
    ) -> np.ndarray:
        """Returns the size of each output: the sum of |real part| + |imaginary part|."""
        sizes = np.empty(len(self.pattern))
        flat = [array.reshape(-1).view(self._real) for array in (*operands, *outputs)]
        self._kernel(table, rows.reshape(-1), np.array(weights, self._real), sizes, *flat)
        return sizes


def _source(pattern: np.ndarray, parts: int, store: bool) -> str:
    outputs, operands = map(range, pattern.shape)
    arrays = [f"operand{j}" for j in operands] + [f"output{i}" for i in outputs if store]
    loop = ["row = rows[mode]"]
    loop += [f"m{i}_{j} = table[row, {n}]" for n, (i, j) in enumerate(np.argwhere(pattern))]
    for part in range(parts):
        index = f"{parts} * mode + {part}"
        loop += [f"v{j}_{part} = weight{j} * operand{j}[{index}]" for j in operands]
    for i in outputs:
        for part in range(parts):
            products = " + ".join(f"m{i}_{j} * v{j}_{part}" for j in np.flatnonzero(pattern[i]))
            loop += [f"sum{part} = {products or 0.0}"]
            loop += [f"output{i}[{parts} * mode + {part}] = sum{part}"] * store
        loop += [f"size{i} += {' + '.join(f'abs(sum{part})' for part in range(parts))}"]
    lines = [
        *(f"weight{j} = weights[{j}]" for j in operands),
        *(f"size{i} = 0.0" for i in outputs),
        "for mode in range(rows.size):",
        *(f"    {line}" for line in loop),
        *(f"sizes[{i}] = size{i}" for i in outputs),
    ]
    header = f"def kernel(table, rows, weights, sizes, {', '.join(arrays)}):"
    return "\n    ".join([header, *lines]) + "\n"
