"""Each tuned piece against a plain statement of the same mathematics."""

import math

import numpy as np
import pytest
import scipy.linalg

from mgsim.spectral.combination import Combination
from mgsim.spectral.phi import phi_functions
from tests.support import box, started

MATRICES = {
    "zero": np.zeros((2, 2)),
    "tiny": 1e-12 * np.array([[1.0, 2], [3, 4]]),
    "singular": np.array([[-3.0, 3], [3, -3]]),
    "defective": np.array([[-2.0, 1], [0, -2]]),
    "oscillating": np.array([[0.0, 20], [-20, 0]]),
    "stiff": np.array([[-1e4, 240], [-29, -0.3]]),
}


@pytest.mark.parametrize("name", MATRICES)
def test_phi_functions_equal_blocks_of_a_larger_exponential(name):
    matrix, directions = MATRICES[name], np.array([[1.0, 0.5], [-1, 2]])
    for fraction, found in zip([0.5, 1], phi_functions(matrix[..., None], directions), strict=True):
        augmented = np.eye(8, k=2)
        augmented[:2, :2] = fraction * matrix
        blocks = np.split(scipy.linalg.expm(augmented)[:2], 4, axis=1)
        assert found.exponential[..., 0] == pytest.approx(blocks[0], abs=1e-12)
        expected = np.array(blocks[1:]) @ directions
        assert found.applied[..., 0] == pytest.approx(expected, rel=1e-11, abs=1e-13)


def test_phi_functions_keep_a_slow_mode_beside_a_very_fast_one():
    _, whole = phi_functions(np.diag([-1e12, -1.0])[..., None], np.eye(2))
    assert whole.exponential[1, 1, 0] == pytest.approx(math.exp(-1), rel=1e-13)


def test_combination():
    random = np.random.default_rng(0)
    pattern = np.array([[1, 0, 1], [0, 1, 1]], dtype=bool)
    matrices, rows = random.normal(size=(4, 2, 3)) * pattern, random.integers(4, size=9)
    operands = random.normal(size=(3, 9)) + 1j * random.normal(size=(3, 9))
    weights, outputs = [2, -0.5], np.zeros((2, 9), complex)
    table = np.ascontiguousarray(matrices[:, pattern])
    combine = Combination(pattern, [(0, 1), (2,), (2,)], outputs.dtype, weighted=2)
    sizes = combine(table, rows.astype(np.uint32), weights, list(operands), list(outputs))
    columns = [operands[0] + operands[1], 2 * operands[2], -0.5 * operands[2]]
    expected = np.einsum("kij,jk->ik", matrices[rows], columns)
    assert outputs == pytest.approx(expected)
    assert sizes == pytest.approx((abs(expected.real) + abs(expected.imag)).sum(axis=1))


@pytest.mark.parametrize(
    "shape", [(9,), (6, 1), (300, 250), (5, 4, 3), (41, 70, 66), (45, 30, 32), (64, 25, 27)]
)
def test_transform(shape):
    values = np.random.default_rng(1).normal(size=shape)
    with started(box(*shape) + "[species.u]\n[time]\nend = 1") as simulation:
        transform = simulation.stepper.transform
        transform.forward(values, spectrum := transform.zeros())
        assert np.abs(spectrum - np.fft.rfftn(values, norm="forward")).max() < 1e-15
        assert np.abs(transform.backward(spectrum) - values).max() < 1e-14
