"""The loops of a gas's chemistry. Points lie along the last axis, unless it says otherwise.

Each direction of a reaction is a product of some rows of `factors`. `slots`, of the shape
(reactions, 2, width), has their numbers, padded with -1. Two negative factors give 0, as in
Cantera, since their product would drive both further down.
"""

import math

import numpy as np

from mgsim.kernels.simd import assume_separate, inlined, jit, widen


@inlined
def _times(product: float, factor: float) -> float:
    return 0.0 if (product < 0) & (factor < 0) else product * factor


@jit
def _multiply(factors: np.ndarray, slots: np.ndarray, skipped: int, product: np.ndarray) -> None:
    widen()
    assume_separate()
    for p in range(len(product)):
        product[p] = 1.0
    for s in range(len(slots)):
        if slots[s] >= 0 and s != skipped:
            factor = factors[slots[s]]
            for p in range(len(product)):
                product[p] = _times(product[p], factor[p])


def imbalances(
    factors: np.ndarray,
    reversals: np.ndarray,
    slots: np.ndarray,
    work: np.ndarray,
    result: np.ndarray,
) -> None:
    """Each reaction's forward product, less its reversal times the backward one."""
    widen()
    assume_separate()
    for r in range(len(slots)):
        _multiply(factors, slots[r, 0], -1, result[r])
        _multiply(factors, slots[r, 1], -1, work)
        for p in range(len(work)):
            result[r, p] -= reversals[r, p] * work[p]


def partials(
    factors: np.ndarray,
    constants: np.ndarray,
    reversals: np.ndarray,
    slots: np.ndarray,
    slopes: np.ndarray,
    result: np.ndarray,
) -> None:
    """A row for each slot in use: the derivative of the constant times the imbalance by that
    factor, times the factor's own slope.
    """
    widen()
    assume_separate()
    row = 0
    for r in range(len(slots)):
        for side in range(2):
            for s in range(slots.shape[2]):
                own = slots[r, side, s]
                if own >= 0:
                    others = result[row]
                    _multiply(factors, slots[r, side], s, others)
                    for p in range(len(others)):
                        weight = constants[r, p] * (-reversals[r, p] if side else 1.0)
                        is_cut = (others[p] < 0) & (factors[own, p] < 0)
                        others[p] = 0.0 if is_cut else weight * others[p] * slopes[own, p]
                    row += 1


def assemble(
    entries: np.ndarray,
    places: np.ndarray,
    columns: np.ndarray,
    rows: np.ndarray,
    blocks: np.ndarray,
) -> None:
    """blocks[p, j K + i] = the sum over two values of n of columns[p, n, j] rows[p, n, i], for K
    species, plus the `entries` at their `places`.
    """
    widen()
    assume_separate()
    count = columns.shape[2]
    for p in range(len(blocks)):
        block, first, second = blocks[p], rows[p, 0], rows[p, 1]
        for j in range(count):
            line, a, b = block[j * count :], columns[p, 0, j], columns[p, 1, j]
            for i in range(count):
                line[i] = a * first[i] + b * second[i]
        for e in range(len(places)):
            block[places[e]] += entries[e, p]


def temperatures(
    table: np.ndarray,
    bounds: np.ndarray,
    moles: np.ndarray,
    heats: np.ndarray,
    a: np.ndarray,
    result: np.ndarray,
) -> None:
    """As `Kinetics.temperature`. `table` (intervals, species, 9) has NASA's coefficients between
    successive `bounds`, and `a` is for those of the mixture.
    """
    for p in range(len(result)):
        t, low, high, change = 1200.0, 0.0, 0.0, 0.0
        for _ in range(16):
            if not low < t <= high:
                interval = 0
                while t > bounds[interval + 1]:
                    interval += 1
                low, high = bounds[interval], bounds[interval + 1]
                for n in range(8):
                    a[n] = 0.0
                for k in range(len(moles)):
                    for n in range(8):
                        a[n] += moles[k, p] * table[interval, k, n]
            capacity = a[2] + t * (a[3] + t * (a[4] + t * (a[5] + t * a[6])))
            heat = t * (a[2] + t * (a[3] / 2 + t * (a[4] / 3 + t * (a[5] / 4 + t * a[6] / 5))))
            if a[0] != 0 or a[1] != 0:
                capacity += (a[0] / t + a[1]) / t
                heat += a[1] * math.log(t) - a[0] / t
            change = (heats[p] - a[7] - heat) / capacity
            if not abs(change) < np.inf:
                break
            t = min(t + max(-t / 1.2, min(change, t / 2)), 20_000.0)
            if abs(change) < 1e-4:
                break
        result[p] = t if abs(change) < 0.01 * t else np.nan
