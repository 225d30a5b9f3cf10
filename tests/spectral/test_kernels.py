"""Each tuned piece against a plain statement of the same mathematics."""

import dataclasses
import math

import numpy as np
import pytest
import scipy.fft
import scipy.linalg

from mgsim.fft import fft_kernels, vector_lines
from mgsim.fft.basis import EVEN, ODD, Basis
from mgsim.fft.kept import KeptLines
from mgsim.fft.small import SmallTransform
from mgsim.fft.transform import Transform
from mgsim.kernels.butterfly import butterfly
from mgsim.methods.spectral.combination import Combination, Modes, Part, Product
from mgsim.methods.spectral.phi import phi_functions
from mgsim.methods.spectral.scheme import matrix_products
from tests.support import advance, box, case_of, solve, species, started

MATRICES = {
    "zero": np.zeros((2, 2)),
    "tiny": 1e-12 * np.array([[1.0, 2], [3, 4]]),
    "singular": np.array([[-3.0, 3], [3, -3]]),
    "defective": np.array([[-2.0, 1], [0, -2]]),
    "oscillating": np.array([[0.0, 20], [-20, 0]]),
    "stiff": np.array([[-1e4, 240], [-29, -0.3]]),
}


def blocks_of_exponential(matrix, directions, highest):
    size = len(matrix)
    augmented = np.eye(size * (highest + 1), k=size)
    augmented[:size, :size] = matrix
    blocks = np.split(scipy.linalg.expm(augmented)[:size], highest + 1, axis=1)
    return blocks[0], np.array(blocks[1:]) @ directions


@pytest.mark.parametrize("highest", [3, 5])
@pytest.mark.parametrize("name", MATRICES)
def test_phi_functions_equal_blocks_of_a_larger_exponential(name, highest):
    matrix, directions = MATRICES[name], np.array([[1.0, 0.5], [-1, 2]])
    both = phi_functions(matrix[..., None], directions, highest)
    for fraction, found in zip([0.5, 1], both, strict=True):
        exponential, applied = blocks_of_exponential(fraction * matrix, directions, highest)
        assert found.exponential[..., 0] == pytest.approx(exponential, abs=1e-12)
        assert found.applied[..., 0] == pytest.approx(applied, rel=1e-11, abs=1e-13)


@pytest.mark.parametrize(("size", "directions"), [(1, 1), (3, 0), (3, 2), (5, 4)])
def test_phi_functions_of_a_batch_are_those_of_each_matrix(size, directions):
    """Runs of similar size are both longer and shorter than the kernel's vectors."""
    random = np.random.default_rng(size)
    norms = np.concatenate([np.linspace(0, 40, 101), 10 ** random.uniform(-3, 3, 30)])
    matrices = (random.uniform(-1, 1, (size, size, 1)) - size * np.eye(size)[..., None]) * norms
    columns = random.normal(size=(size, directions))
    for fraction, found in zip([0.5, 1], phi_functions(matrices, columns), strict=True):
        for k in range(len(norms)):
            exponential, applied = blocks_of_exponential(fraction * matrices[..., k], columns, 3)
            assert found.exponential[..., k] == pytest.approx(exponential, abs=1e-12)
            assert found.applied[..., k] == pytest.approx(applied, rel=1e-11, abs=1e-13)


def test_phi_functions_keep_a_slow_mode_beside_a_very_fast_one():
    _, whole = phi_functions(np.diag([-1e12, -1.0])[..., None], np.eye(2))
    assert whole.exponential[1, 1, 0] == pytest.approx(math.exp(-1), rel=1e-13)


@pytest.mark.parametrize("longest", [400, 0], ids=["compiled", "from tables"])
@pytest.mark.parametrize(
    ("modes", "kind"), [(9, complex), (9, float), (4096, float), (4096, complex)]
)
def test_combination(longest, modes, kind, monkeypatch):
    monkeypatch.setattr("mgsim.methods.spectral.combination._LONGEST_COMPILED", longest)
    random = np.random.default_rng(0)
    pattern = np.array([[1, 0, 1], [0, 1, 1]], dtype=bool)
    matrices, rows = random.normal(size=(4, 2, 3)) * pattern, random.integers(4, size=modes)
    operands = random.normal(size=(3, modes * np.dtype(kind).itemsize // 8)).view(kind)
    weights, outputs = [2, -0.5], np.ones((2, modes), kind)
    table = np.ascontiguousarray(matrices[:, pattern])
    columns = [((Part(0), Part(1, 1)), None), ((Part(2),), 0), ((Part(2),), 1)]
    products = [*matrix_products(pattern, columns), [Product((Part(1),))]]
    if drops := kind is complex:
        matrices[-1] = table[-1] = operands[1, rows == 3] = 0
    combine = Combination(products, 2, Modes(modes, outputs.dtype, drops=drops))
    sizes = combine(table, rows.astype(np.uint32), weights, list(operands), list(outputs))
    columns = [operands[0] - 0.5 * operands[1], 2 * operands[2], -0.5 * operands[2]]
    expected = np.array([*np.einsum("kij,jk->ik", matrices[rows], columns), operands[1]])
    assert outputs == pytest.approx(expected[:2])
    assert sizes == pytest.approx((abs(expected.real) + abs(expected.imag)).sum(axis=1))


@pytest.mark.parametrize("shape", [(9,), (6, 1), (300, 34), (5, 4, 3), (41, 34, 38), (64, 17, 64)])
def test_transform(shape):
    values = np.random.default_rng(1).normal(size=shape)
    with started(box(*shape) + "[species.u]\n[time]\nend = 1") as simulation:
        transform = simulation.stepper.transform
        transform.forward(values, spectrum := transform.zeros())
        assert np.abs(spectrum - np.fft.rfftn(values, norm="forward")).max() < 1e-15
        assert np.abs(transform.backward(spectrum) - values).max() < 1e-14


@pytest.mark.parametrize("shape", [(9,), (12, 10), (7, 6, 9), (64, 17, 64)])
def test_a_dealiased_product_and_its_derivatives(shape):
    """The second call finds the first one's modes in its work space."""
    with started(box(*shape) + "[species.u]\n[time]\nend = 1") as simulation:
        transform = simulation.stepper.transform
        bases, kept = transform.bases, KeptLines(transform.bases, transform.layout.slices, 2 / 3)
        mask = math.prod(np.ix_(*(1 * basis.is_kept(2 / 3) for basis in bases)))
        given = mask * np.fft.rfftn(np.random.default_rng(1).normal(size=shape), norm="forward")
        square = np.fft.rfftn(np.fft.irfftn(given, shape, range(len(shape)), "forward") ** 2)
        expected = 1j * sum(np.ix_(*(b.slopes for b in bases))) * mask * square / math.prod(shape)

        def squares(_, inputs, outputs):
            for output in outputs:
                np.square(inputs[0], out=output)

        for _ in range(2):
            found, axes = transform.zeros(), ([None], range(len(shape)))
            transform.apply(squares, [given], [found] * len(shape), axes, kept=kept)
            assert np.abs(mask * found - expected).max() < 1e-13


@pytest.mark.parametrize("ends", [None, (EVEN, EVEN), (ODD, ODD), (EVEN, ODD), (ODD, EVEN)])
@pytest.mark.parametrize("shape", [(6, 5, 4), (5, 4, 7)])
def test_lines_from_spectra_are_those_from_values(shape, ends):
    values, point = np.random.default_rng(5).normal(size=shape), (0.11, 0.52, 0.83)
    with started(box(*shape) + "[species.u]\n[time]\nend = 1") as simulation:
        stepper = simulation.stepper
        bases = [
            dataclasses.replace(b, ends=ends) if a == 1 else b for a, b in enumerate(stepper.bases)
        ]
        transform = Transform(stepper.planner, bases, values.dtype)
        transform.forward(values, spectrum := transform.zeros())
        weights = list(map(Basis.interpolation_weights, bases, point))
        for axis, (line,) in enumerate(transform.lines_through([spectrum], point)):
            assert line == pytest.approx(stepper.domain.line_through(weights, values, axis))


@pytest.mark.parametrize("ends", [(EVEN, EVEN), (ODD, ODD), (EVEN, ODD), (ODD, EVEN)])
@pytest.mark.parametrize("closed", [(), (0,), (1,), (2,), (1, 2), (0, 1, 2)], ids=str)
def test_small_transforms_are_those_of_scipy(closed, ends):
    values = np.random.default_rng(6).normal(size=(2, 6, 5, 7))
    axes = case_of(box(6, 5, 7) + "[species.u]\n[time]\nend = 1").grid.axes.values()
    halved = max({0, 1, 2} - set(closed), default=None)
    bases = [Basis(x, ends if a in closed else None, a == halved) for a, x in enumerate(axes)]
    mirrored, expected = scipy.fft.dct if ends[0] == EVEN else scipy.fft.dst, values
    for axis in closed:
        expected = mirrored(expected, 2 if ends[0] == ends[1] else 4, axis=axis + 1, norm="forward")
    if periodic := [a + 1 for a in range(3) if a not in closed]:
        expected = np.fft.rfftn(expected, axes=periodic, norm="forward")
    transform = SmallTransform(bases)
    assert transform.forward(values) == pytest.approx(expected, abs=1e-14)
    assert transform.backward(expected) == pytest.approx(values, abs=1e-13)


@pytest.mark.parametrize("cells", [5, 81])
@pytest.mark.parametrize("is_rolled", [False, True])
@pytest.mark.parametrize("ends", [(EVEN, EVEN), (ODD, ODD), (EVEN, ODD), (ODD, EVEN)])
def test_small_transforms_are_sums_of_waves(ends, is_rolled, cells):
    (axis,) = case_of(box(cells) + "[species.u]\n[time]\nend = 1").grid.axes.values()
    basis = Basis(axis, ends, is_rolled=is_rolled)
    modes = np.random.default_rng(cells).normal(size=(2, cells))
    values = modes @ np.transpose([basis.waves_at(x) for x in axis.centres])
    transform, held = SmallTransform([basis]), np.roll(modes, is_rolled, axis=1)
    assert transform.backward(held) == pytest.approx(values, abs=1e-12)
    assert transform.forward(values) == pytest.approx(held, abs=1e-12)


@pytest.mark.parametrize("size", range(1, vector_lines.LARGEST_RADIX + 1))
def test_butterfly(size):
    values = np.random.default_rng(size).normal(size=2 * size).view(complex)
    assert butterfly(values) == pytest.approx(np.fft.fft(values), abs=1e-14)


@pytest.mark.long
def test_vector_lines_in_four_passes(monkeypatch):
    monkeypatch.setattr(vector_lines, "LARGEST_RADIX", 5)
    assert vector_lines.radices(120) == (2, 3, 4, 5)
    check_vector_lines(120, np.float64)


def check_vector_lines(size, real):
    """37 lines fill whole batches and leave some over."""
    with started(box(size) + "[species.u]\n[time]\nend = 1") as simulation:
        basis = simulation.stepper.transform.bases[0]
    whole, kind = dataclasses.replace(basis, halved=False), np.promote_types(real, np.complex64)
    rows, columns = (vector_lines.VectorLines(b, np.dtype(real)) for b in (basis, whole))
    values = np.random.default_rng(2).normal(size=(2, size, 74)).astype(real)

    def check(found, expected):
        assert np.abs(found - expected).max() < 20 * np.finfo(real).eps * np.abs(expected).max()

    for derivative in (False, True):
        gain = 1j * whole.slopes[:, None] if derivative else 1
        lines, result = values.view(kind), values.view(kind).copy()
        columns.bind_forward(lines, result, 1, derivative=derivative, add=True)()
        check(result, lines + gain * np.fft.fft(lines, axis=1))
        columns.bind_backward(lines, result, 1, derivative=derivative)()
        check(result, size * np.fft.ifft(gain * lines, axis=1))

        gain = 1j * basis.slopes if derivative else 1
        lines = values[0, :, :37].T.copy()
        exact = np.fft.rfft(lines)
        modes = np.array(exact, kind, order="C")
        rows.bind_backward(modes, result := np.empty_like(lines), 1, derivative=derivative)()
        check(result, size * np.fft.irfft(gain * exact, size))
        rows.bind_forward(lines, modes, 1, 0.25, derivative=derivative, add=True)()
        check(modes, exact + 0.25 * gain * exact)

    factors = np.cos(whole.wavenumbers).astype(real)
    wide = np.random.default_rng(3).normal(size=(2, size, fft_kernels.WIDE + 101)).astype(real)
    for array in (values, wide):
        expected = size * np.fft.ifft(factors[:, None] * np.fft.fft(array, axis=1), axis=1).real
        rows.filter(lines := array[0].T.copy(), 1, factors)
        columns.filter(array, 1, factors)
        check(lines.T, expected[0])
        check(array, expected)


@pytest.mark.parametrize(("size", "real"), [(15, np.float64), (40, np.float32)])
@pytest.mark.parametrize("ends", [(EVEN, EVEN), (ODD, ODD), (EVEN, ODD), (ODD, EVEN)])
def test_mirrored_lines(ends, size, real):
    axis = case_of(box(size, periodic=False) + "[species.u]\n[time]\nend = 1").grid.axes["x"]
    lines = vector_lines.MirroredLines(Basis(axis, ends), np.dtype(real))
    plain = scipy.fft.dct if ends[0] == EVEN else scipy.fft.dst
    forward, backward = (2, 3) if ends[0] == ends[1] else (4, 4)
    for shape in [(2, size, 37), (37, size)]:
        given = np.random.default_rng(4).normal(size=shape).astype(real)
        found, slack = np.empty_like(given), 400 * float(np.finfo(real).eps)
        lines.bind_forward(given, found, 1, 0.25)()
        assert found == pytest.approx(0.25 * plain(given, forward, axis=1), abs=slack)
        lines.bind_backward(given, found, 1)()
        assert found == pytest.approx(plain(given, backward, axis=1), abs=slack)


def test_phi_functions_of_uncoupled_groups():
    random = np.random.default_rng(0)
    groups = random.integers(6, size=11)
    matrices = random.normal(size=(11, 11, 3)) * (groups[:, None] == groups)[..., None]
    directions = random.normal(size=(11, 4)) * (random.random((11, 4)) < 0.4)
    _, (exponential, applied) = phi_functions(matrices, directions)
    for k, matrix in enumerate(np.moveaxis(matrices, -1, 0)):
        assert exponential[..., k] == pytest.approx(scipy.linalg.expm(matrix), rel=1e-11)
        assert matrix @ applied[0, ..., k] == pytest.approx(
            (exponential[..., k] - np.eye(11)) @ directions
        )


@pytest.mark.parametrize("method", ["exponential", "split"])
def test_fftw_agrees_with_the_tuned_transforms_and_stands_in_for_them(method, monkeypatch):
    text = box(64, 16, 64) + species("c", diffusivity=0.01, rate="-c**3", initial="noise()")
    settings = f"solver.method={method}", "time.step=0.001", "time.end=0.002"
    tuned, library = (solve(text, *settings, f"solver.fft={fft}") for fft in ("tuned", "fftw"))
    assert 0 < np.abs(tuned - library).max() < 1e-13
    monkeypatch.setattr(vector_lines, "compile_module", lambda *_, **__: 1 / 0)
    with started(text, *settings) as simulation:
        assert np.array_equal(advance(simulation), library)
        (warning,) = simulation.stepper.warnings
        assert "so FFTW's are used" in warning
