"""Values between the points of a spectral grid.

Trigonometric interpolation I cannot see the modes just past the grid's highest, k. Collocation
leaves the values on the grid far more accurate than that, so the interpolant is the weakest link.
Those modes are driven by the reaction and damped at the rate D k^2, so along each axis the error e
of the interpolant at a point obeys

    de/dt = -M e + d,    M = diag(D k^2) - R'(I u),    d = R(I u) - I R(u).

Where diffusion dominates M, e follows d closely, and e = M^-1 (1 - exp(-M t)) d is added. This is a
defect correction. It vanishes on grid points and for linear equations, and as fast as the spectrum
does on a finer grid.
"""

from collections.abc import Sequence

import numpy as np

from mgsim.expressions.evaluate import evaluate
from mgsim.expressions.nodes import TIME
from mgsim.fft.basis import Basis
from mgsim.model.kinetics import Kinetics
from mgsim.parallel.domain import Domain


class DefectCorrection:
    def __init__(self, domain: Domain, kinetics: Kinetics, diffusivities: np.ndarray) -> None:
        self._domain = domain
        self._kinetics = kinetics
        self._diffusivities = diffusivities
        self._rates = kinetics.rates
        self._slopes = kinetics.jacobian

    def __call__(
        self,
        bases: Sequence[Basis],
        lines: Sequence[np.ndarray],
        point: Sequence[float],
        time: float,
    ) -> np.ndarray:
        """The corrected value of each species at a point, from its `lines` through that."""
        domain, deviations = self._domain, self._kinetics.deviations
        weights = [basis.interpolation_weights(x) for basis, x in zip(bases, point, strict=True)]
        values = lines[0] @ weights[0]
        here = {TIME: time} | dict(
            zip([*domain.coordinates, *deviations], [*point, *values], strict=True)
        )
        slopes = np.zeros((len(values), len(values)))
        for place, slope in self._slopes.items():
            slopes[place] = evaluate(slope, here)
        for axis, (name, basis) in enumerate(zip(domain.coordinates, bases, strict=True)):
            along = (
                here | {name: basis.axis.centres} | dict(zip(deviations, lines[axis], strict=True))
            )
            defects = np.array(
                [
                    evaluate(r, here) - np.sum(evaluate(r, along) * weights[axis])
                    for r in self._rates
                ]
            )
            highest = np.pi * basis.axis.size / basis.axis.length
            values = values + _response(
                self._diffusivities[:, axis] * highest**2, slopes, defects, time
            )
        return values


def _response(
    damping: np.ndarray, slopes: np.ndarray, defects: np.ndarray, time: float
) -> np.ndarray:
    """M^-1 (1 - exp(-M t)) d, with the slowest rate in the exponent; 0 unless diffusion rules."""
    matrix = np.diag(damping) - slopes
    if np.isfinite(matrix).all() and np.isfinite(defects).all():
        slowest = np.linalg.eigvals(matrix).real.min()
        if slowest > damping.min() / 2:
            return -np.expm1(-slowest * time) * np.linalg.solve(matrix, defects)
    return np.zeros_like(defects)
