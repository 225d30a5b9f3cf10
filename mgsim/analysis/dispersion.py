"""How small waves on a uniform steady state c grow: as exp(s t + i k x), with s an eigenvalue of

    L(k) = J - diag(D) k^2

Other transport adds further powers of k. A compressible fluid at rest adds the divergence q of its
velocity as one more unknown:

    d(phi)/dt = L phi - c q,      dq/dt = c_s^2 k^2 (d ln rho / dc) . phi - (4 / 3) nu k^2 q
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.signal
from sympy import S

from mgsim.analysis.uniform import UniformEquations
from mgsim.expressions.nodes import Partial
from mgsim.model.equations import derivative
from mgsim.model.linearisation import eliminated
from mgsim.model.terms import partial

# A growth rate counts as 0 below these parts of the slowest reaction and of the largest eigenvalue.
_NEGLIGIBLE, _ROUNDING = 1e-11, 2e-14
_POINTS = 120  # in each decade of k^2


class Mode(NamedTuple):
    wavenumber: float
    growth: float
    frequency: float


class Dispersion:
    """For waves in one direction, along which the transport is the sum of `powers`[p] k^p.

    `cosines` are the direction's with the axes that it has a part in. By default it is any axis.
    """

    def __init__(
        self,
        equations: UniformEquations,
        state: np.ndarray,
        powers: dict[int, np.ndarray],
        cosines: dict[str, float] | None = None,
    ) -> None:
        case, jacobian = equations.case, equations.jacobian(state, of_waves=True)
        if not np.isfinite(jacobian).all():
            raise case.refusal("species", "a rate has no finite slope at a steady state")
        self.state = state
        self._uniform, self._fields = equations.uniform_matrix(state), equations.model.constraints
        self._waving = list(equations.waving)
        # With a mean or a field, the longest wave in the box is not like a uniform change.
        shares = [
            (case.grid.axes[n], c)
            for n, c in (cosines or dict.fromkeys(case.grid.axes, 1.0)).items()
        ]
        lowest = min((1 + a.periodic) * np.pi / (a.length * cosine) for a, cosine in shares)
        self.longest = lowest if self._fields or equations.model.reductions else 0.0
        self._constant, self._powers = jacobian, powers
        if (sound := _sound(equations, state)) is not None:
            self._constant, self._powers = np.pad(jacobian, (0, 1)), {2: np.pad(powers[2], (0, 1))}
            self._constant[:-1, -1], self._powers[2][-1] = sound
            self._waving.append(len(state))
        jacobian = self._reduced(self._constant)[: len(equations.waving), : len(equations.waving)]
        rates = np.abs(np.linalg.eigvals(jacobian))
        if self.longest and self._uniform.size:
            rates = np.append(rates, np.abs(np.linalg.eigvals(self._uniform)))
        self._rate = rates.max() or np.abs(jacobian).max() or 1.0
        self._slowest = rates[rates > _ROUNDING * self._rate].min(initial=self._rate)
        self.is_stiff = bool(self._rate > 1e7 * self._slowest)
        self.resolution = _NEGLIGIBLE * self._slowest + _ROUNDING * self._rate
        self.moves = any(matrix.any() for matrix in self._powers.values())

    def eigenvalues(self, wavenumbers: np.ndarray) -> np.ndarray:
        """Shape (wavenumbers, unknowns), with the fastest growth first."""
        values = np.linalg.eigvals(self._matrices(wavenumbers))
        return np.take_along_axis(values, np.argsort(-values.real, axis=-1), axis=-1)

    @functools.cached_property
    def wavenumbers(self) -> np.ndarray:
        """From far below to far above those at which any two terms compete."""
        sizes = [
            (power, size)
            for power, matrix in self._powers.items()
            for size in np.abs(np.diag(matrix) if np.diag(matrix).any() else matrix).flat
            if size
        ] or [(2, 1.0)]
        squares = [(a / b) ** (2 / (q - p)) for p, a in sizes for q, b in sizes if q > p]
        low = 1e-7 * min(squares + [(self._slowest / size) ** (2 / p) for p, size in sizes])
        high = 1e4 * max(squares + [(self._rate / size) ** (2 / p) for p, size in sizes])
        return np.sqrt(np.geomspace(low, high, round(_POINTS * np.log10(high / low))))

    @functools.cached_property
    def uniform(self) -> Mode:
        """The fastest at k = 0, among the changes that keep the conserved sums."""
        values = np.linalg.eigvals(self._uniform) if self._uniform.size else np.zeros(1)
        return self._mode(0.0, values[values.real.argmax()])

    @functools.cached_property
    def fastest(self) -> Mode:
        """Its wavenumber is infinite if ever shorter waves grow ever faster."""
        k = (self._peak(self._growth) if self.moves else 0.0) or self.longest
        value = self.eigenvalues(np.array([min(k, self.wavenumbers[-1])]))[0, 0]
        best = self._mode(k, value)
        return best if best.growth > self.uniform.growth + self.resolution else self.uniform

    @functools.cached_property
    def pattern(self) -> Mode | None:
        """The wave of finite length that grows fastest or decays slowest, if one stands out."""
        if self.has_turing_band and not self.fastest.wavenumber:
            return self.turing_mode
        humps = self._humps(self._growth)
        k = max(humps, key=lambda wavenumber: humps[wavenumber], default=None)
        return None if k is None else self._mode(k, self.eigenvalues(np.array([k]))[0, 0])

    @functools.cached_property
    def turing_mode(self) -> Mode:
        """Where det(-L) is least. Below zero, an odd number of real eigenvalues are positive."""
        k = min(self._peak(self._negativity) or self.wavenumbers[0], self.wavenumbers[-1])
        values = self.eigenvalues(np.array([k]))[0]
        return self._mode(float(k), values.real[values.imag == 0].max(initial=-np.inf))

    @functools.cached_property
    def has_real_band(self) -> bool:
        """Whether diffusion drives a real eigenvalue through zero."""
        if any(map(np.iscomplexobj, self._powers.values())):
            return False  # its waves travel
        k, growth, _ = self.turing_mode
        is_negative = self._negativity(np.array([k]))[0] > 0
        return bool(
            is_negative
            and growth > self.resolution * bool(self.longest)
            and np.linalg.det(-self._uniform) > 0
        )

    @functools.cached_property
    def has_turing_band(self) -> bool:
        """An unstable node has a real band merely because diffusion damps its modes one by one."""
        is_node = self.uniform.growth > 0 and not self.uniform.frequency
        return self.has_real_band and (not is_node or bool(self._humps(self._growth)))

    @property
    def kinds(self) -> list[str]:
        """The ways in which the state is unstable."""
        kinds = ["Hopf" if self.uniform.frequency else "uniform"] * (self.uniform.growth > 0)
        kinds += ["Turing"] * self.has_turing_band
        if self.fastest.growth > 0 and self.fastest.wavenumber and not kinds:
            kinds.append("wave" if self.fastest.frequency else "Turing")
        return kinds

    def _matrices(self, wavenumbers: np.ndarray) -> np.ndarray:
        parts = (np.multiply.outer(wavenumbers**p, matrix) for p, matrix in self._powers.items())
        return self._reduced(sum(parts, self._constant + np.zeros((len(wavenumbers), 1, 1))))

    def _reduced(self, matrices: np.ndarray) -> np.ndarray:
        """Without the fields, which follow at once, and the variables, which feel no wave."""
        return eliminated(matrices, self._fields)[..., self._waving, :][..., self._waving]

    def _transport_rates(self, wavenumbers: Any) -> Any:
        """The size of each unknown's own transport, shape (*wavenumbers, unknowns)."""
        pairs = self._powers.items()
        own = sum(
            np.multiply.outer(wavenumbers**p, np.abs(np.diag(m))[self._waving]) for p, m in pairs
        )
        if not self._fields:
            return own
        whole = np.diagonal(self._matrices(np.atleast_1d(wavenumbers)), axis1=1, axis2=2)
        return own + np.abs(whole).reshape(np.shape(own))

    def _growth(self, wavenumbers: np.ndarray) -> np.ndarray:
        values = self.eigenvalues(wavenumbers)[:, 0].real
        return np.where(np.abs(values) > self._noise(wavenumbers), values, 0)

    def _noise(self, wavenumbers: Any) -> Any:
        return self.resolution + _ROUNDING * self._transport_rates(wavenumbers).max(axis=-1)

    def _negativity(self, wavenumbers: np.ndarray) -> np.ndarray:
        """-det(-L), scaled to be of order 1 at most."""
        signs, logarithms = np.linalg.slogdet(-self._matrices(wavenumbers))
        sizes = self._rate + self._transport_rates(wavenumbers)
        return -signs.real * np.exp(logarithms - np.log(sizes).sum(axis=1))

    def _mode(self, wavenumber: float, value: complex) -> Mode:
        noise = self._noise(min(wavenumber, self.wavenumbers[-1]))
        growth, frequency = (
            part if abs(part) > noise else 0.0 for part in (value.real, value.imag)
        )
        return Mode(wavenumber, float(growth), abs(float(frequency)))

    def _peak(self, function: Callable[[np.ndarray], np.ndarray]) -> float:
        """Where a function of k is largest: 0 or infinity if that is at an end of the range."""
        first, last = function(self.wavenumbers[[0, -1]])
        found = {0.0: first, np.inf: last, **self._humps(function)}
        return max(found, key=lambda wavenumber: found[wavenumber])

    def _humps(self, function: Callable[[np.ndarray], np.ndarray]) -> dict[float, float]:
        """The highest local maxima, refined, since a band that has only just opened is narrow."""
        k, values, found = self.wavenumbers, function(self.wavenumbers), {}
        noise = self._noise(k) if function == self._growth else 0
        peaks, _ = scipy.signal.find_peaks(values, prominence=1e-9 * np.abs(values) + noise)
        peaks = peaks[values[peaks] != 0]
        for i in peaks[np.argsort(-values[peaks])][:4]:
            result = scipy.optimize.minimize_scalar(
                lambda x: -function(np.array([x]))[0],
                bounds=(k[i - 1], k[i + 1]),
                method="bounded",
                options={"xatol": 1e-9 * k[i]},
            )
            found[float(result.x)] = -result.fun
        return found


def _sound(equations: UniformEquations, state: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The column of q in the species' equations, and its own row over k^2, if the fluid has one.

    They are the model's, linearised for a wave along the first axis, since a fluid is isotropic.
    """
    model, count = equations.model, len(state)
    if len(model.held) == count or len(model.equations) > len(model.held):
        return None  # the velocity is given, or a pressure keeps its divergence at zero
    momentum, x = model.held[count], model.axes[0]
    column = [-derivative(e.flux[0], momentum.unknown.symbol) for e in model.species]
    row = [-derivative(momentum.source, partial(e.unknown.symbol, x)) for e in model.species]
    row.append(derivative(momentum.flux[0], partial(momentum.unknown.symbol, x)))
    at_rest = {e.unknown.symbol: S.Zero for e in model.held[count:]}
    at_rest |= dict.fromkeys(set().union(*(entry.atoms(Partial) for entry in row)), S.Zero)
    entries = [model.in_concentrations(entry.xreplace(at_rest)) for entry in (*column, *row)]
    if not all(entry.free_symbols <= set(equations.symbols) for entry in entries):
        raise model.case.refusal("flow.density", "varies with position or time. Make it uniform")
    values = equations.values(entries, state)
    return values[:count], values[count:]
