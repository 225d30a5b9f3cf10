"""Block-tridiagonal systems along eta, whose off-diagonal blocks are numbers times the identity.

At the inner nodes i of a line, with x = 0 at its ends,

    (d_i - J_i) x_i - below_i x_(i-1) - above_i x_(i+1) = b_i.

Thomas's algorithm then needs only the inverse of each S_i = d_i - J_i - below_i above_(i-1) /
S_(i-1). `blocks` is flat, and holds the transpose of each node's matrix. It has LANES more numbers
at its end, since rows are read in whole vectors.
"""

import numpy as np

from mgsim.kernels.simd import inlined, jit, load, splat, store

LANES = 8


@jit
def _invert(work: np.ndarray, count: int, swaps: np.ndarray) -> float:
    """In place, by Gauss and Jordan. Returns the sign of the determinant.

    It keeps to the diagonal unless that is small, since a swap would put the rounding error of a
    major species into a trace.
    """
    sign, width = 1.0, work.shape[1]
    for p in range(count):
        best, largest = p, 10 * abs(work[p, p])
        for q in range(p + 1, count):
            if abs(work[p, q]) > largest:
                best, largest = q, abs(work[p, q])
        swaps[p] = best
        for i in range(count if best != p else 0):
            work[i, p], work[i, best] = work[i, best], work[i, p]
        inverse = 1 / work[p, p]
        if (inverse < 0) != (best != p):
            sign = -sign
        work[p, p] = 1.0
        for j in range(count):
            work[p, j] *= inverse
        for i in range(count):  # apart from the vectors, which would wait for these stores
            work[count, i] = work[i, p]
            work[i, p] = inverse if i == p else 0.0
        for i in range(count):
            if i != p and work[count, i] != 0:
                factor = splat(work[count, i], LANES)
                for j in range(0, width, LANES):
                    own = load(work, i * width + j, LANES)
                    store(work, i * width + j, own - factor * load(work, p * width + j, LANES))
    for p in range(count - 1, -1, -1):
        for j in range(count if swaps[p] != p else 0):
            work[p, j], work[swaps[p], j] = work[swaps[p], j], work[p, j]
    return sign


def factorise(
    blocks: np.ndarray,
    diagonal: np.ndarray,
    below: np.ndarray,
    above: np.ndarray,
    work: np.ndarray,
    swaps: np.ndarray,
) -> float:
    """Replace each J by the inverse of S. Returns the sign of the whole determinant.

    The coefficients have the shape (lines, nodes). `work` has a row for each species and one more,
    padded to whole vectors.
    """
    sign, count, nodes = 1.0, len(swaps), diagonal.shape[1]
    for line in range(len(diagonal)):
        for node in range(1, nodes - 1):
            block = blocks[(line * nodes + node) * count * count :]
            coupling = below[line, node] * above[line, node - 1]
            for j in range(count):
                for i in range(count):
                    earlier = coupling * work[j, i] if node > 1 else 0.0
                    work[j, i] = -block[j * count + i] - earlier
                work[j, j] += diagonal[line, node]
            sign *= _invert(work, count, swaps)
            for j in range(count):
                for i in range(count):
                    block[j * count + i] = work[j, i]
    return sign


@inlined
def _product(blocks: np.ndarray, start: int, vector: np.ndarray, count: int, first: int):  # type: ignore[no-untyped-def]
    """LANES entries of a block times a vector, from the `first`."""
    total = splat(0.0, LANES)
    for j in range(count):
        total = total + splat(vector[j], LANES) * load(blocks, start + j * count + first, LANES)
    return total


def sweep(
    blocks: np.ndarray,
    weights: np.ndarray,
    places: np.ndarray,
    halo: np.ndarray,
    right_side: np.ndarray,
    backwards: bool,
    work: np.ndarray,
    x: np.ndarray,
) -> None:
    """Solve each line in turn, with the latest values of its neighbours in space on the right side.

    `weights` and `places` are a `Stencil`'s, whose last two sides are those of eta. `x` has the
    shape (species, cells), as has `right_side` unless it is empty. `work` has a padded row for each
    node and one more.
    """
    count, cells = x.shape
    nodes, width = len(work) - 1, work.shape[1]
    below, above, spare = weights[-2], weights[-1], work[nodes]
    for number in range(cells // nodes):
        first = cells - (number + 1) * nodes if backwards else number * nodes
        for k in range(count):
            own = x[k, first : first + nodes]
            for node in range(nodes):
                own[node] = right_side[k, first + node] if len(right_side) else 0.0
            for side in range(len(weights) - 2):
                place, weight = places[side, first], weights[side, first:]
                other = x[k, place:] if place < cells else halo[k, place - cells :]
                for node in range(nodes if place != first else 0):
                    own[node] += weight[node] * other[node]
            for node in range(1, nodes - 1):
                work[node, k] = own[node]
            work[0, k] = work[nodes - 1, k] = 0.0
        for node in range(1, nodes - 1):
            start = (first + node) * count * count
            for k in range(count):
                spare[k] = work[node, k] + below[first + node] * work[node - 1, k]
            for k in range(0, count, LANES):
                store(work, node * width + k, _product(blocks, start, spare, count, k))
        for node in range(nodes - 3, 0, -1):
            start, factor = (first + node) * count * count, splat(above[first + node], LANES)
            for k in range(0, count, LANES):
                more = factor * _product(blocks, start, work[node + 1], count, k)
                store(work, node * width + k, load(work, node * width + k, LANES) + more)
        for k in range(count):
            for node in range(nodes):
                x[k, first + node] = work[node, k]
