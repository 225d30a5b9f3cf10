"""Runs a tape: a list of instructions, each of which acts on a block of cells at once.

An instruction is a row (operation, target, a, b, c). Its operands are rows of the registers, which
have the shape (registers, cells in a block). `special` holds the functions that have no operation
of their own. It is written from the table of functions, and joined to this file when compiling,
as `look_up` is. For that operation, b is the address of a table.
"""

import numpy as np

from mgsim.kernels.helpers import look_up
from mgsim.kernels.simd import jit, pointer, widen

LOAD, STORE, LARGEST, ADD, SUBTRACT, MULTIPLY, DIVIDE, NEGATE, ROOT, POWER = range(10)
ABSOLUTE, LESS, WHERE, MINIMUM, MAXIMUM, LOOK_UP, FIRST_SPECIAL = range(10, 17)


def special(number: int, a: np.float64, b: np.float64) -> float:
    raise NotImplementedError


@jit
def _operate(
    code: int, out: np.ndarray, a: np.ndarray, b: np.ndarray, c: np.ndarray, n: int
) -> None:
    widen()
    if code == ADD:
        for k in range(n):
            out[k] = a[k] + b[k]
    elif code == SUBTRACT:
        for k in range(n):
            out[k] = a[k] - b[k]
    elif code == MULTIPLY:
        for k in range(n):
            out[k] = a[k] * b[k]
    elif code == DIVIDE:
        for k in range(n):
            out[k] = a[k] / b[k]
    elif code == NEGATE:
        for k in range(n):
            out[k] = -a[k]
    elif code == ROOT:
        for k in range(n):
            out[k] = np.sqrt(a[k])
    elif code == ABSOLUTE:
        for k in range(n):
            out[k] = abs(a[k])
    elif code == LESS:
        for k in range(n):
            out[k] = a[k] < b[k]
    elif code == WHERE:
        for k in range(n):
            yes, no = b[k], c[k]
            out[k] = yes if a[k] != 0 else no
    elif code == MINIMUM:
        for k in range(n):
            x, y = a[k], b[k]
            out[k] = x if (x < y) | (x != x) else y
    elif code == MAXIMUM:
        for k in range(n):
            x, y = a[k], b[k]
            out[k] = x if (x > y) | (x != x) else y
    else:
        for k in range(n):
            x, y = np.float64(a[k]), np.float64(b[k])
            out[k] = x**y if code == POWER else special(code - FIRST_SPECIAL, x, y)


def run(
    prologue: np.ndarray,
    numbers: np.ndarray,
    tape: np.ndarray,
    registers: np.ndarray,
    addresses: np.ndarray,
    cells: int,
    maxima: np.ndarray,
) -> None:
    """The prologue acts once on `numbers`, of shape (n, 1), which then fill the first n registers.

    `addresses` are those of the arrays, each of which has `cells` entries.
    """
    widen()
    for i in range(len(prologue)):
        row = prologue[i]
        if row[0] == LOOK_UP:
            numbers[row[1], 0] = look_up(maxima, row[3], numbers[row[2], 0])
        else:
            _operate(row[0], numbers[row[1]], numbers[row[2]], numbers[row[3]], numbers[row[4]], 1)
    width = min(cells, registers.shape[1])
    for i in range(len(numbers)):
        out, number = registers[i], numbers[i, 0]
        for k in range(width):
            out[k] = number
    for i in range(len(maxima)):
        maxima[i] = 0
    for start in range(0, cells, max(width, 1)):
        n = min(width, cells - start)
        for i in range(len(tape)):
            row = tape[i]
            code, out = row[0], registers[row[1]]
            if code == LOAD:
                array = pointer(addresses[row[2]] + start * registers.itemsize, registers)
                for k in range(n):
                    out[k] = array[k]
            elif code == STORE:
                array = pointer(addresses[row[2]] + start * registers.itemsize, registers)
                for k in range(n):
                    array[k] = out[k]
            elif code == LARGEST:  # of bits, as in a fused kernel, so that NaN is largest
                bits = np.float64(maxima[row[2]]).view(np.int64)
                for k in range(n):
                    bits = max(bits, np.float64(out[k]).view(np.int64))
                maxima[row[2]] = np.int64(bits).view(np.float64)
            elif code == LOOK_UP:
                for k in range(n):
                    out[k] = look_up(maxima, row[3], np.float64(registers[row[2], k]))
            else:
                _operate(code, out, registers[row[2]], registers[row[3]], registers[row[4]], n)
