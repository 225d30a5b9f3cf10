"""The steady current of input/perforated_membrane.toml, by finite volumes in (r, z).

Lengths are in micrometres. The cells shrink towards the rim of the hole, where the gradients are
singular, which restores the second order. Richardson's extrapolation joins two grids.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

BULK, V_MAX, K_M = 1e-4, 1e-2, 0.1


def current(n):
    even = np.linspace(0, 1, n + 1)
    graded = even**3
    rims = np.r_[0.1 - 0.1 * graded[::-1], 0.1 + 0.9 * graded[1:]]
    levels = np.r_[2 * even[:-1], 4 - 2 * graded[::-1], 4 + 10 * graded[1:]]
    r, z = np.meshgrid((rims[1:] + rims[:-1]) / 2, (levels[1:] + levels[:-1]) / 2, indexing="ij")
    dr, dz = np.meshgrid(np.diff(rims), np.diff(levels), indexing="ij")
    index, ring = np.arange(r.size).reshape(r.shape), 2 * r * dr  # areas are over pi
    has_enzyme = (z > 2) & ((z < 4) | (r < 0.1))

    def diffusion(d):
        """The matrix of -div(D grad), and the conductances to the bottom and the top."""
        with np.errstate(divide="ignore"):
            across, along = dr / (2 * d), dz / (2 * d)
        radial = 2 * rims[1:-1, None] * dz[1:] / (across[1:] + across[:-1])
        axial = ring[:, 1:] / (along[:, 1:] + along[:, :-1])
        pairs = np.append(index[:-1], index[:, :-1]), np.append(index[1:], index[:, 1:])
        links = sparse.coo_matrix((np.append(radial, axial), pairs), (r.size, r.size))
        links = links + links.T
        matrix = sparse.diags(links @ np.ones(r.size) + (d == 0).ravel()) - links
        return matrix, *((ring / along * (z == end)).ravel() for end in (z.min(), z.max()))

    matrix, _, top = diffusion(300.0 * has_enzyme)
    substrate, capacity = np.zeros(r.size), (V_MAX * has_enzyme * ring * dz).ravel()
    for _ in range(4):  # S is at most K_M / 1000, so each pass gains three digits
        uptake = capacity / (K_M + substrate)
        substrate = spsolve((matrix + sparse.diags(top + uptake)).tocsc(), top * BULK)
    matrix, bottom, top = diffusion(300.0 * has_enzyme + (z < 2))
    product = spsolve((matrix + sparse.diags(bottom + top)).tocsc(), uptake * substrate)
    return 2 * 96485 * 1e-6 * bottom @ product


if __name__ == "__main__":
    print("current", (4 * current(96) - current(48)) / 3)
