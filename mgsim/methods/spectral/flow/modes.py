"""What is done to a velocity mode by mode: reflection, projection, stirring and a random start."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mgsim.case.case import Case
from mgsim.case.flow import RandomVelocity, Stirring
from mgsim.expressions.evaluate import evaluate
from mgsim.expressions.nodes import WAVENUMBER
from mgsim.fft.shells import Shells, multiplicities
from mgsim.fft.transform import Transform
from mgsim.kernels.cache import compile_module
from mgsim.parallel.noise import standard_normal

Vector = Sequence[np.ndarray]  # a spectrum for each component


class Modes:
    def __init__(self, transform: Transform, kept_fraction: float | None = None) -> None:
        real, missing = transform.real_dtype.name, 3 - len(transform.bases)
        self._real = transform.real_dtype
        self._shape = (*[1] * missing, *transform.layout.shape, 2)
        self._padding = [transform.zeros()] * missing if missing else []
        self._wavenumbers = [np.array([[0.0], [0.0], [1.0]])] * missing
        for basis, part in zip(transform.bases, transform.layout.slices, strict=True):
            table = basis.slopes, basis.wavenumbers, basis.is_kept(kept_fraction)
            self._wavenumbers.append(np.array([row[part] for row in table]))
        self._work, rows = np.zeros((2, self._shape[2])), "float64[:, ::1]"
        signature = f"void({f'{real}[:, :, :, ::1], ' * 6}{f'{rows}, ' * 3}boolean, {rows})"
        path = Path(__file__).with_name("mode_kernel.py")
        self._kernel = compile_module(path, (("align", signature),))["align"]

    def reflect(self, source: Vector, target: Vector) -> None:
        """Between Cartesian components and ones of which the last is along k. Its own inverse."""
        self._apply(source, target, True)

    def project(self, vector: Vector) -> None:
        """Remove the part along k, from the modes that dealiasing keeps."""
        self._apply(vector, vector, False)

    def _apply(self, source: Vector, target: Vector, reflect: bool) -> None:
        arrays = (*self._padding, *source, *self._padding, *target)
        views = [array.view(self._real).reshape(self._shape) for array in arrays]
        self._kernel(*views, *self._wavenumbers, reflect, self._work)


class Stirrer:
    """f = power u / (2 E) on the large scales, whose energy is E. So f . u averages `power`."""

    def __init__(self, stirring: Stirring, transform: Transform) -> None:
        magnitudes = Shells(transform).magnitudes
        self._modes = np.nonzero(
            (magnitudes > 0) & (magnitudes <= stirring.wavenumber * (1 + 1e-12))
        )
        self._weights = np.broadcast_to(multiplicities(transform), magnitudes.shape)[self._modes]
        self._power = stirring.power
        self._comm = transform.domain.comm

    def energy(self, velocity: Vector) -> float:
        """Collective."""
        squares = sum(np.abs(component[self._modes]) ** 2 for component in velocity)
        return self._comm.allreduce(float(np.sum(self._weights * squares))) / 2

    def add(self, velocity: Vector, accelerations: Vector) -> None:
        self.rate = rate = float(self._power / (2 * np.float64(self.energy(velocity))))
        for component, acceleration in zip(velocity, accelerations, strict=True):
            acceleration[self._modes] += rate * component[self._modes]


def random_velocity(
    case: Case, wanted: RandomVelocity, transform: Transform, kept: np.ndarray
) -> Vector:
    """White noise, projected, with each shell scaled to its share of the energy. Collective."""
    shells, indices = Shells(transform), transform.domain.layout.indices()
    vector = [transform.zeros() for _ in case.grid.axes]
    for axis, component in zip(case.grid.axes, vector, strict=True):
        transform.forward(standard_normal(case.seed, f"flow.random/{axis}", indices), component)
        component *= kept
    Modes(transform).project(vector)

    found = np.sum([shells.energies(component) for component in vector], axis=0)
    filled = np.flatnonzero(found[1:] > 1e-12 * found.max()) + 1
    shares = np.zeros(shells.count)
    shares[filled] = evaluate(wanted.spectrum, {WAVENUMBER: filled * shells.width})
    if not (np.isfinite(shares).all() and shares.min() >= 0 and shares.any()):
        span = f"{shells.width:g} to {shells.width * filled.max(initial=1):g}"
        raise case.refusal(
            "flow.random.spectrum",
            f"must be finite, not negative and not all zero from wavenumber {span}. Correct it",
        )
    shares[filled] *= wanted.energy / shares.sum() / found[filled]
    factors = np.sqrt(shares)[shells.numbers].astype(transform.real_dtype)
    return [component * factors for component in vector]
