"""The passes of a BDF step. `changes` has the shape (steps, species, cells), the newest first."""

import numpy as np

_BLOCK = 512  # cells whose sums stay in the nearest cache


def weigh(gaps: np.ndarray, order: int, weights: np.ndarray) -> float:
    """Returns h / tau. The past states lie `gaps` before the end of this step, in units of it.

    The first two rows of `weights` are those of the changes in P(t + h) - u(t), and in that less
    tau P'(t + h). The other three give the errors of the orders k - 1, k and k + 1, and begin with
    a weight for this step's own change. The last is zero if the past is too short for it.
    They all hold zeros at first.
    """
    found = 0.0
    for k in range(order - 1, min(order + 2, len(gaps))):
        leading = exact = value = slope = 0.0
        for j in range(k):
            leading, exact = leading + 1 / (j + 1), exact + 1 / gaps[j]
        constant = weights[3 + k - order, 0] = max(abs(1 / gaps[k] + exact - leading), 1 / gaps[k])
        for j in range(k, 0, -1):  # a change counts in every state before it
            own, rate = 1.0, 0.0  # Lagrange's weight of state j in P, and that in P' over it
            for i in range(k + 1):
                if i != j:
                    own, rate = own * gaps[i] / (gaps[i] - gaps[j]), rate + 1 / gaps[i]
            value, slope = value - own, slope - own * rate
            weights[3 + k - order, j] = -constant * value
            if k == order:
                weights[0, j - 1], weights[1, j - 1] = value, value - slope / leading
                found = leading
    return found


def predict(
    changes: np.ndarray, weights: np.ndarray, count: int, first: np.ndarray, second: np.ndarray
) -> None:
    """The sums of `count` changes, with the first two rows of the weights."""
    for s in range(len(first)):
        for start in range(0, first.shape[1], _BLOCK):
            cells = range(np.uintp(start), np.uintp(min(start + _BLOCK, first.shape[1])))
            for j in range(count):
                to_first, to_second = weights[0, j], weights[1, j]
                for c in cells:
                    first[s, c] = (first[s, c] if j else 0) + to_first * changes[j, s, c]
                    second[s, c] = (second[s, c] if j else 0) + to_second * changes[j, s, c]


def misses(
    changes: np.ndarray,
    weights: np.ndarray,
    count: int,
    old: np.ndarray,
    new: np.ndarray,
    error: np.ndarray,
    maxima: np.ndarray,
) -> None:
    """The sums of new - old and `count` changes, with the last three rows of the weights. `maxima`
    (3, species) gets the largest size of each, and `error` the middle one itself.
    """
    for s in range(len(old)):
        for start in range(0, old.shape[1], _BLOCK):
            cells = range(np.uintp(start), np.uintp(min(start + _BLOCK, old.shape[1])))
            for turn in range(3):
                row = 2 * turn % 3  # the middle one last
                weight = weights[2 + row, 0]
                for c in cells:
                    error[s, c] = weight * (new[s, c] - old[s, c])
                for j in range(count):
                    weight = weights[2 + row, j + 1]
                    for c in cells:
                        error[s, c] += weight * changes[j, s, c]
                # Bits are ordered as the sizes are, with NaN last, and vectorised.
                bits = np.float64(maxima[row, s] if start else 0.0).view(np.int64)
                for c in cells:
                    bits = max(bits, np.float64(abs(error[s, c])).view(np.int64))
                maxima[row, s] = np.int64(bits).view(np.float64)


def remember(changes: np.ndarray, old: np.ndarray, new: np.ndarray) -> None:
    """Put new - old first, and drop the oldest change."""
    for s in range(len(old)):
        for j in range(len(changes) - 1, 0, -1):
            for c in range(old.shape[1]):
                changes[j, s, c] = changes[j - 1, s, c]
        for c in range(old.shape[1]):
            changes[0, s, c] = new[s, c] - old[s, c]
