"""The beta density of the mixture fraction, and the dissipation that is consistent with it.

With mean m and variance v, P is proportional to z^(a - 1) (1 - z)^(b - 1), where a = m s,
b = (1 - m) s and s = m (1 - m) / v - 1.
"""

from collections.abc import Callable

import numpy as np
from scipy import special
from sympy import Add, Expr, S

from mgsim.expressions.nodes import (
    GAS_DENSITY,
    HEAT_RELEASE,
    Absolute,
    Maximum,
    Minimum,
    Reduction,
    Step,
    Where,
)

Moment = float | np.ndarray

EDGE = 1e-9
_NARROWEST = 1e12  # s; beyond it the density is a spike for any grid


def beta_weights(nodes: np.ndarray, means: Moment, variances: Moment) -> np.ndarray:
    """w, of shape (*moments, nodes), for which w . f is the mean of f, linear between nodes.

    It integrates P exactly over each interval, so a singular end or a spike costs no accuracy.
    """
    mean, s = np.expand_dims(means, -1), _sharpness(means, variances)[..., None]
    a, b = mean * s, (1 - mean) * s
    mass = np.diff(special.betainc(a, b, nodes))
    moment = mean * np.diff(special.betainc(a + 1, b, nodes))
    upper = np.clip((moment - nodes[:-1] * mass) / np.diff(nodes), 0, mass)
    none = np.zeros_like(mass[..., :1])
    return np.concatenate([mass - upper, none], -1) + np.concatenate([none, upper], -1)


def physical_mean(field: Expr, mean_of: Callable[[Expr], np.ndarray]) -> np.ndarray:
    """A flame's density P weights by mass. So a quantity for unit volume has as its mean that for
    unit mass, over the mean of 1 / rho.
    """
    if not is_per_volume(field):
        return mean_of(field)
    return mean_of(field / GAS_DENSITY) / mean_of(1 / GAS_DENSITY)


def is_per_volume(field: Expr) -> bool:
    """As density and heat release are, and so their multiples, such as a concentration."""
    return _degree(field) == 1


def _degree(field: Expr) -> Expr:
    """The power of 1 / volume in its unit, or NaN if it has no one power."""
    if isinstance(field, Reduction | Step) or not field.has(GAS_DENSITY, HEAT_RELEASE):
        return S.Zero
    if field.is_Symbol:
        return S.One
    if field.is_Mul:
        return Add(*map(_degree, field.args))
    if field.is_Pow and field.exp.is_Number:
        return field.exp * _degree(field.base)
    parts = field.args[1:] if isinstance(field, Where) else field.args
    degrees = {_degree(part) for part in parts if part != 0}
    keeps_units = field.is_Add or isinstance(field, Where | Absolute | Minimum | Maximum)
    return degrees.pop() if degrees == {0} or (keeps_units and len(degrees) == 1) else S.NaN


def log_density(eta: np.ndarray, means: Moment, variances: Moment) -> np.ndarray:
    """ln P. It is for ratios between cells, so a spike gets a width that keeps them finite."""
    s, z = np.minimum(_sharpness(means, variances), 1e6), eta.clip(EDGE, 1 - EDGE)
    a, b = means * s, (1 - means) * s
    return (a - 1) * np.log(z) + (b - 1) * np.log1p(-z) - special.betaln(a, b)


def proper_moments(means: Moment, variances: Moment) -> tuple[np.ndarray, np.ndarray]:
    """Just inside their limits, at which the density is one spike or two."""
    mean = np.clip(means, EDGE, 1 - EDGE)
    return mean, np.clip(variances, 0, mean * (1 - mean) * (1 - EDGE))


def mapping_shape(eta: np.ndarray) -> np.ndarray:
    """G = exp(-2 erfinv(2 eta - 1)^2), of the counterflow and of the amplitude mapping closure."""
    return np.exp(-2 * special.erfinv(2 * eta - 1) ** 2)


def girimaji_shape(eta: np.ndarray, mean: float, variance: float) -> np.ndarray:
    """N / <N> for which dP/dt = -(N P)'' keeps P a beta density (Girimaji 1992):

        N / <N> = 2 integral from 0 to eta of (eta - z) (P(z) / P(eta)) (d ln P(z) / dv) dz

    Above the mean it is mirrored, so that P(z) / P(eta) neither overflows nor cancels. With
    z = eta exp(-exp(u)) the integrand is smooth and dies off both ways, which suits trapezoids.
    """
    s = min(float(_sharpness(mean, np.array(variance))), 1e6)
    inside = (eta > 0) & (eta < 1)
    point = np.where(eta <= mean, eta, 1 - eta)[inside, None]
    m = np.where(eta <= mean, mean, 1 - mean)[inside, None]
    depth = np.exp(np.arange(-24, np.log(100 + 100 / (s * min(mean, 1 - mean))), 0.2))
    gap = -point * np.expm1(-depth)
    log_z, log_rest = np.log(point) - depth, np.log1p(gap - point)
    weight = point * np.exp(-m * s * depth + ((1 - m) * s - 1) * (log_rest - np.log1p(-point)))
    score = m * (log_z - special.digamma(m * s)) + (1 - m) * (
        log_rest - special.digamma((1 - m) * s)
    )
    slope = -((s + 1) ** 2) / (mean * (1 - mean)) * (score + special.digamma(s))
    shape = np.zeros_like(eta)
    shape[inside] = 2 * 0.2 * (gap * weight * slope * depth).sum(axis=1)
    return shape


def _sharpness(mean: Moment, variances: Moment) -> np.ndarray:
    return mean * (1 - mean) / np.maximum(variances, mean * (1 - mean) / _NARROWEST) - 1
