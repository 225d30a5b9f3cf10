"""The spectral equations F = L(k) u + B N(u) + sources, as the solvers of steady states need them.

No matrix of the grid's size is formed. The product N' v is the system's `tangent`, or a central
difference. The preconditioner is shift - L(k) - K, where K is B N' with each of its
coefficients replaced by its mean over the domain. So

    P^-1 (shift M - J) v - v = P^-1 ((shift - the preconditioner's own + K) v - B N' v)

is one sum for each mode. Where N is pointwise, N' is stored on the grid instead, which halves the
transforms of a product. A field has been eliminated from L and N, so its row is left at zero.
"""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from mgsim.fft.transform import Transform
from mgsim.fft.whole import WholeTransform
from mgsim.methods.spectral.combination import Combination, Modes, Part
from mgsim.methods.spectral.operator import LinearOperator
from mgsim.methods.spectral.scheme import matrix_products
from mgsim.methods.spectral.system import System
from mgsim.model.model import Model
from mgsim.solvers.steady.equations import (
    Factors,
    Frame,
    Linearised,
    Map,
    Preconditioner,
    SteadyEquations,
)

_NUDGE = 1e-5  # of each row's scale, for a central difference
_SLOPES = 1 << 22  # numbers of N' that may be stored, if they are more than two states
_SMALL = 1 << 16  # unknowns
_MOST_ENTRIES = 1 << 20  # of a K for each mode
_SAMPLE = 2048  # of the smallest matrices on a rank, whose eigenvalues are found


class SpectralSteady(SteadyEquations):
    order = 8  # along a closed axis
    eliminates_fields = True
    remedy = 'set solver.method = "adi", whose solver suits coefficients that vary widely'

    def __init__(
        self,
        model: Model,
        system: System,
        operator: LinearOperator,
        transform: Transform,
        time: float,
    ) -> None:
        super().__init__(model, transform.domain, time)
        self.system, self.transform, self.rows = system, transform, operator.rows
        self.whole = WholeTransform(transform, is_tuned=model.case.solver.fft == "tuned")
        #: The distinct L(k), with the shape (count, n, n).
        self.matrices = np.concatenate([np.moveaxis(m, -1, 0) for _, m in operator.batches()])
        self._is_kept = None if model.case.dealias is None else operator.rows < operator.count
        count, cells = (
            system.directions.shape[1] * len(system.reads),
            math.prod(self.domain.grid.shape),
        )
        self.stores_slopes = (
            system.is_pointwise
            and self._is_kept is None
            and not model.variables
            and count <= max(2 * len(model.held), _SLOPES / cells)
        )
        self.most_slopes, self.is_small = _SLOPES // cells, len(model.held) * cells <= _SMALL

    def rates(self, state: np.ndarray) -> np.ndarray:
        spectra = self.forward(state)
        self._rates(spectra, self.remainders(spectra))
        for forcing in self.system.forcings:
            signal = float(forcing.at(np.array(self.time)))
            for spectrum, weight in zip(spectra, forcing.direction, strict=True):
                if weight:
                    spectrum += weight * signal * forcing.spectrum
        return self.backward(spectra)

    def linearise(
        self, state: np.ndarray, scales: np.ndarray, frame: Frame, factors: Factors
    ) -> Linearised:
        return _Linearised(self, self.forward(state), scales, frame)

    def derivative(self, array: np.ndarray, axis: int) -> np.ndarray:
        if self.transform.bases[axis].ends:
            return super().derivative(array, axis)
        spectra, factor = self.whole.forward(array), 1j * self.slopes(axis)
        return self.whole.backward([np.multiply(each, factor, out=each) for each in spectra])

    def slopes(self, axis: int) -> np.ndarray:
        return self.transform.layout.along(axis, self.transform.bases[axis].slopes)

    def forward(self, array: np.ndarray) -> list[np.ndarray]:
        """The spectra that the system holds."""
        self.system.to_held(spectra := self.whole.forward(array))
        return spectra

    def backward(self, spectra: list[np.ndarray]) -> np.ndarray:
        """It overwrites them."""
        self.system.from_held(spectra)
        for spectrum in spectra if self._is_kept is not None else ():
            spectrum *= self._is_kept
        values = self.whole.backward(spectra)
        values[self.model.constraints] = 0
        return values

    def remainders(self, spectra: Sequence[np.ndarray]) -> list[np.ndarray]:
        """N, which reads only the spectra in `system.reads`."""
        found = [self.transform.zeros() for _ in self.system.directions.T]
        if found:
            self.system.remainder(self.time, [spectra[n] for n in self.system.reads], found)
        return found

    def combination(self, matrices: np.ndarray, rows: np.ndarray) -> "_Product":
        return _Product(matrices, rows, self.transform.dtype)

    @functools.cached_property
    def _rates(self) -> "_Product":
        directions = np.broadcast_to(
            self.system.directions, (len(self.matrices), *self.system.directions.shape)
        )
        return self.combination(np.concatenate([self.matrices, directions], axis=2), self.rows)


class _Product:
    """Multiplies each mode by the matrix in its row of a table of shape (count, n, n + r).

    The row after the last is zero. The result takes the place of the first n spectra.
    """

    def __init__(self, matrices: np.ndarray, rows: np.ndarray, dtype: np.dtype) -> None:
        entries, is_complex = matrices.reshape(len(matrices), -1), np.iscomplexobj(matrices)
        entries = np.hstack([entries.real, -entries.imag]) if is_complex else entries
        self._table, self._rows = np.zeros((len(entries) + 1, entries.shape[1])), rows
        self._table[:-1] = entries
        self._kernel = _kernel(*matrices.shape[1:], Modes(rows.size, dtype, is_complex))

    def __call__(self, spectra: list[np.ndarray], remainders: list[np.ndarray]) -> None:
        self._kernel(self._table, self._rows, [], [*spectra, *remainders], spectra)


@functools.lru_cache(maxsize=8)
def _kernel(height: int, width: int, modes: Modes) -> Combination:
    columns = [((Part(column),), None) for column in range(width)]
    return Combination(matrix_products(np.ones((height, width), bool), columns), height, modes)


class _Linearised(Linearised):
    def __init__(
        self, equations: SpectralSteady, spectra: list[np.ndarray], scales: np.ndarray, frame: Frame
    ) -> None:
        self._equations, self._scales, self._frame = equations, scales, frame
        self.may_be_kept = equations.is_small
        self._spectra = {row: spectra[row] for row in equations.system.reads}
        self._stored: dict[int, list[np.ndarray]] = {}  # dN/du, by the row of u
        self._tangent = None
        if self._spectra and not equations.stores_slopes:
            given = list(self._spectra.values())
            self._tangent = equations.system.tangent(equations.time, given, equations.most_slopes)
        mean, largest, error = self._probe()
        self._mean, waves = mean[None], self._by_wave(mean)  # K, for all modes or for each
        if equations.stores_slopes:
            self._spectra = {}
        self._rows, self._linear = equations.rows, equations.matrices + frame.rotation
        periodic = [a for a, basis in enumerate(equations.transform.bases) if not basis.ends]
        self._closed = [a for a in np.flatnonzero(frame.velocity).tolist() if a not in periodic]
        is_kept, drifts = self._rows < len(self._linear), frame.velocity[periodic].any()
        if drifts or waves is not None:  # each mode then has a matrix of its own
            self._linear = self._linear[self._rows[is_kept]]
            self._mean = self._mean if waves is None else waves[is_kept]
            self._rows = np.full(is_kept.shape, len(self._linear), np.uint32)
            self._rows[is_kept] = np.arange(len(self._linear))
        if drifts:
            drift = 1j * sum(frame.velocity[a] * equations.slopes(a) for a in periodic)
            identity = np.diag(equations.mass.ravel())
            self._linear = (
                self._linear + np.broadcast_to(drift, is_kept.shape)[is_kept, None, None] * identity
            )

        moving, units = np.flatnonzero(equations.mass), scales.ravel()
        scaled = ((self._linear + self._mean) * units / units[:, None])[:, moving][:, :, moving]
        norms = np.nan_to_num(np.abs(scaled).sum(axis=2).max(axis=1, initial=0), nan=np.inf)
        comm = equations.domain.comm
        self.fastest_rate = comm.allreduce(float(norms.max(initial=0)), MPI.MAX) + largest
        sample = scaled[np.argsort(norms)[:_SAMPLE]]
        is_finite = np.isfinite(self.fastest_rate)
        self._rates = np.linalg.eigvals(sample).ravel() if is_finite else np.zeros(0)
        self._growth = comm.allreduce(float(self._rates.real.max(initial=-np.inf)), MPI.MAX)
        self.noise = min(error, 1e-8 * max(largest, self.fastest_rate)) + 1e-15 * self.fastest_rate

    def wedge(self) -> float:
        """The numerical range of J lies in the sum of those of L(k) + K and of B N'(x) - K."""
        equations, units = self._equations, self._scales.ravel()
        if not equations.stores_slopes or self._closed:
            return math.inf
        ratios, found = units / units[:, None], [-math.inf]
        for slab in equations.domain.slabs:
            local = slab.stop - slab.start, *equations.domain.shape[1:]
            matrices = np.zeros((*local, 1, 1)) - self._mean[0]
            for row, slopes in self._stored.items():
                matrices[..., row] += (
                    np.stack([s[slab] for s in slopes], -1) @ equations.system.directions.T
                )
            found.append(_wedge(matrices * ratios))
        own = np.array([_wedge((self._linear + self._mean) * ratios), max(found)])
        equations.domain.comm.Allreduce(MPI.IN_PLACE, own, MPI.MAX)
        return float(own.sum())

    @functools.cached_property
    def approximate_wedge(self) -> float:  # type: ignore[override]
        if not math.isfinite(self.fastest_rate):
            return math.inf
        moving, rates = np.flatnonzero(self._equations.mass), self._rates
        if len(self._linear) > _SAMPLE:
            rates = np.linalg.eigvals((self._linear + self._mean)[:, moving][:, :, moving])
        own = float((rates.real + np.abs(rates.imag)).max(initial=-np.inf))
        return self._equations.domain.comm.allreduce(own, MPI.MAX)

    def slow_rate(self, project: Map, neutral: int) -> float:
        sizes = np.abs(self._rates)
        own = np.unique(sizes[sizes > 100 * self.noise].astype(np.float32))[:8]
        found = np.unique(np.concatenate(self._equations.domain.comm.allgather(own)))[:4]
        return float(found[-1]) if len(found) else 1 / (self._equations.time or 1)

    def preconditioner(self, shift: complex, slow_rate: float) -> Preconditioner:
        """Where P might be singular, its own shift moves right of all the eigenvalues of L + K.

        With a complex shift, the real and the imaginary part of a field count as two rows.
        """
        equations, size, parts = self._equations, len(self._scales), 1 + isinstance(shift, complex)
        is_regular = parts > 1 or (shift and shift.real > self._growth + slow_rate / 100)
        own = shift.real if is_regular else max(shift.real, self._growth + slow_rate / 3)
        mass = np.diag(equations.mass.ravel())
        each, turn = np.eye(parts), np.array([[0, -shift.imag], [shift.imag, 0]])[:parts, :parts]
        matrices = own * mass + np.eye(size) - mass - self._linear - self._mean
        matrices = np.kron(each[None], matrices) + np.kron(turn, mass)
        inverses = np.linalg.inv(matrices) if np.isfinite(own) else matrices * np.nan
        blocks = (shift.real - own) * mass + self._mean, -equations.system.directions
        alone = equations.combination(inverses, self._rows)
        if not equations.stores_slopes:
            tables = (np.broadcast_to(b, (len(self._mean), *b.shape[-2:])) for b in blocks)
            right = np.concatenate([np.kron(each[None], table) for table in tables], axis=2)
            together = equations.combination(inverses @ right, self._rows)

        def apply(array: np.ndarray, *, is_defect: bool) -> np.ndarray:
            halves = [array.real, array.imag] if parts > 1 else [array]
            spectra = list(map(equations.forward, halves))
            pairs = zip(spectra, halves, strict=True) if is_defect else ()
            slopes = [s for modes, half in pairs for s in self._slopes(modes, self._size(half))]
            (together if is_defect else alone)([*itertools.chain(*spectra)], slopes)
            first, *second = map(equations.backward, spectra)
            return first + 1j * second[0] if second else first

        def defect(change: np.ndarray) -> np.ndarray:
            if equations.stores_slopes:
                result = apply(self._on_the_grid(blocks[0][0], blocks[1], change), is_defect=False)
            else:
                result = apply(change, is_defect=True)
            for axis in self._closed:
                drift = self._frame.velocity[axis] * equations.derivative(change, axis)
                result -= apply(drift, is_defect=False)
            return result

        return Preconditioner(functools.partial(apply, is_defect=False), defect)

    def _on_the_grid(
        self, matrix: np.ndarray, directions: np.ndarray, change: np.ndarray
    ) -> np.ndarray:
        """matrix v + directions N' v, from the slopes that are stored."""
        rows, terms = len(change), directions.shape[1]
        both = np.zeros((rows + terms, *change.shape[1:]), change.dtype)
        both[:rows] = change
        for row, slopes in self._stored.items():
            for total, slope in zip(both[rows:], slopes, strict=True):
                total += slope * change[row]
        return (np.hstack([matrix, directions]) @ both.reshape(len(both), -1)).reshape(change.shape)

    def _size(self, change: np.ndarray) -> float:
        """The largest share of a row's scale, among the rows that N reads."""
        shares = (
            max(change[n].max(), -change[n].min()) / self._scales[n].item() for n in self._spectra
        )
        own = float(max(shares, default=0))
        return self._equations.domain.comm.allreduce(math.inf if math.isnan(own) else own, MPI.MAX)

    def _slopes(self, change: Sequence[np.ndarray], size: float) -> list[np.ndarray]:
        """N' v, for spectra whose values have this `_size`."""
        if self._tangent:
            return self._tangent.exact([change[row] for row in self._spectra])
        step, equations = _NUDGE / (size or 1), self._equations
        if not self._spectra:
            return [equations.transform.zeros() for _ in equations.system.directions.T]
        moved, nudges = list(change), {row: step * change[row] for row in self._spectra}
        for row, spectrum in self._spectra.items():
            moved[row] = spectrum + nudges[row]
        ahead = equations.remainders(moved)
        for row, spectrum in self._spectra.items():
            np.subtract(spectrum, nudges[row], out=moved[row])
        for first, second in zip(ahead, equations.remainders(moved), strict=True):
            first -= second
            first *= 0.5 / step if step else np.nan
        return ahead

    def _by_wave(self, uniform: np.ndarray) -> np.ndarray | None:
        """K for each mode, if there is room. That of a `uniform` change misses any derivative."""
        equations, transform = self._equations, self._equations.transform
        if self._tangent is None or equations.unknowns * len(uniform) > _MOST_ENTRIES:
            return None
        ones = transform.zeros() + 1
        waves = np.zeros((*ones.shape, *uniform.shape), equations.matrices.dtype)
        for row in self._spectra:
            slopes = self._tangent.averaged([ones * (row == other) for other in self._spectra])
            column = np.stack(slopes, axis=-1) @ equations.system.directions.T
            waves[..., row] = column if np.iscomplexobj(waves) else column.real
        if not any(transform.layout.start):
            waves[(0,) * ones.ndim] = uniform
        return waves

    def _probe(self) -> tuple[np.ndarray, float, float]:
        """From the response to a uniform change of each species: K, a bound on that response, and
        one on its error, which a second difference of twice the size shows.
        """
        equations, units, directions = (
            self._equations,
            self._scales.ravel(),
            self._equations.system.directions,
        )
        comm = equations.domain.comm
        (ones,) = equations.whole.forward(np.ones((1, *equations.domain.shape)))
        species, mean = len(equations.model.species), np.zeros((len(units),) * 2)
        bounds = np.zeros((2, len(units)))
        for row in (row for row in self._spectra if row < species):
            change = [ones * (row == other) for other in range(len(units))]
            slopes = self._slopes(change, 1 / units[row])
            rougher = slopes if self._tangent else self._slopes(change, 0.5 / units[row])
            if equations.stores_slopes:
                self._stored[row] = list(equations.whole.backward(slopes))
            mean[:, row] = directions @ [np.vdot(ones, slope).real for slope in slopes]
            for bound, parts in zip(
                bounds, (slopes, map(np.subtract, slopes, rougher)), strict=True
            ):
                bound += np.abs(directions) @ [np.abs(part).sum() for part in parts] * units[row]
        mean[species:] = 0
        mean = comm.allreduce(mean) / comm.allreduce(float(np.vdot(ones, ones).real))
        largest, error = 2 * np.nan_to_num(comm.allreduce(bounds) / units, nan=np.inf).max(axis=1)
        return mean, float(largest), float(error)


def _wedge(matrices: np.ndarray) -> float:
    """A bound on Re z + |Im z| over the numerical ranges of matrices A along the last two axes: the
    largest Re A_ii + |Im A_ii| + the sum over j other than i of (|A_ij| + |A_ji|) / sqrt 2.
    """
    sizes, diagonal = np.abs(matrices), np.einsum("...ii->...i", matrices)
    sizes *= 1 - np.eye(sizes.shape[-1])
    others = (np.einsum("...ij->...i", sizes) + np.einsum("...ji->...i", sizes)) / math.sqrt(2)
    found = (diagonal.real + np.abs(diagonal.imag) + others).max(initial=-np.inf)
    return math.inf if math.isnan(found) else float(found)
