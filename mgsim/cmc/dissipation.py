"""Models of the conditional dissipation N(eta, t), and the variance that follows from them."""

import functools
import itertools
from collections.abc import Callable, Mapping
from fractions import Fraction

import numpy as np
from sympy import Expr

from mgsim.case.case import Case
from mgsim.case.closure import Member
from mgsim.cmc.density import beta_weights, girimaji_shape, mapping_shape, proper_moments
from mgsim.cmc.history import History
from mgsim.expressions.evaluate import evaluate
from mgsim.expressions.nodes import ETA, TIME
from mgsim.stepping.events import TimedTerm, TimeEvents
from mgsim.storage.arrays import ArrayError
from mgsim.storage.tables import read_dissipation

Profile = Callable[[np.ndarray], np.ndarray]  # N at some values of eta, along the last axis


class DissipationModel:
    """N before any tails. A study has a row for each group; any other closure has one row."""

    def __init__(self, case: Case) -> None:
        assert case.cmc is not None
        self._given = given = case.cmc.dissipation
        self._density, self._nodes = case.cmc.density, case.cmc.eta.centres
        study, end = case.cmc.study, case.time.end
        strains = (study and study.strain) or [None]
        self.groups = list(
            itertools.product(strains, (study and study.thickness) or [given.thickness])
        )
        self._start = np.array([thickness for _, thickness in self.groups]) ** 2
        self._strains = (
            np.array([strain for strain, _ in self.groups]) if strains != [None] else None
        )
        self._shape = mapping_shape(self._nodes)
        self.kinks: list[float] = []
        if given.file is not None:
            try:
                self._table, self.kinks = read_dissipation(given.file, self._nodes, end)
            except ArrayError as error:
                raise case.refusal("cmc.dissipation.file", str(error)) from None
        terms = [TimedTerm(e, {ETA: self._nodes}) for e in given.expressions]
        self._case, events = case, TimeEvents(terms, self.kinks)
        history = functools.partial(History, end=end, events=events, first=self._time_scale())
        self._square = history(self._thickening, self._start)
        self._is_steady = case.cmc.scheme == "steady"
        #: Whether N is the same at all times.
        self.is_constant = not any(e.has(TIME) for e in case.cmc.expressions) and (
            self._is_steady
            or given.model in ("expression", "uniform")
            or (case.density_varies and given.model in ("amplitude-mapping", "girimaji"))
        )
        if self._density is not None and not case.density_varies:
            self._centre, self._spread = float(self._density.mean), float(self._density.variance)
            start = np.full(len(self.groups), self._spread)
            self._variance = history(lambda t, v: -2 * self.mean(t, v), start)

    def profile(
        self, time: float, positions: Mapping[Expr, np.ndarray], variance: np.ndarray | None = None
    ) -> Profile:
        given = self._given
        if given.model == "expression":
            values = {**positions, TIME: time}
            return lambda eta: evaluate(given.expression, values | {ETA: eta}) + np.zeros_like(eta)
        if given.model == "table":
            return lambda eta: self._table(time, eta)
        if "counterflow" in given.model:
            peak = self.peak(time)
            return lambda eta: peak[:, None] * mapping_shape(eta)
        mean = evaluate(given.mean, {**positions, TIME: time})
        if given.model == "uniform":
            return lambda eta: mean + np.zeros_like(eta)
        if self._case.density_varies:
            shape = self._local_shape(*self.moments(time, positions))
            return lambda eta: mean * shape(eta)
        variance = self.variance(time) if variance is None else variance
        if given.model == "girimaji":
            centre, spread = self._centre, float(variance[0])
            return lambda eta: mean * girimaji_shape(eta, centre, spread)
        peak = mean / self._mean_shape(variance)
        return lambda eta: peak[:, None] * mapping_shape(eta)

    def variance(self, time: float) -> np.ndarray:
        """From d(variance)/dt = -2 <N>. Once it reaches zero, the density stays a spike."""
        return np.maximum(self._variance(0 if self._is_steady else time), 0)

    def moments(self, time: float, positions: Mapping[Expr, np.ndarray]) -> tuple[np.ndarray, ...]:
        """The density's mean and variance, shaped to broadcast against the positions."""
        if not self._case.density_varies:
            return np.array([self._centre]), self.variance(time)[:1]
        assert self._density is not None
        mean, variance = (evaluate(e, {**positions, TIME: time}) for e in self._density.expressions)
        return tuple(np.broadcast_arrays(*map(np.atleast_1d, proper_moments(mean, variance))))

    def _local_shape(self, means: np.ndarray, variances: np.ndarray) -> Profile:
        """N / <N> in each cell of space. The moments' last axis is that of eta, with length 1."""
        if self._given.model == "amplitude-mapping":
            peak = 1 / (beta_weights(self._nodes, means, variances) @ self._shape)
            return lambda eta: peak * mapping_shape(eta)
        pairs, places = np.unique([means.ravel(), variances.ravel()], axis=1, return_inverse=True)

        def shape(eta: np.ndarray) -> np.ndarray:
            found = np.array([girimaji_shape(eta, *pair) for pair in pairs.T])
            return found[places].reshape(*means.shape[:-1], -1)

        return shape

    def weights(self, variance: np.ndarray) -> np.ndarray:
        if len(variance) == 1:
            return beta_weights(self._nodes, self._centre, variance)
        return self._splines[0](np.sqrt(np.maximum(variance, 0)))

    def _mean_shape(self, variance: np.ndarray) -> np.ndarray:
        if len(variance) == 1:
            return self.weights(variance) @ self._shape
        return self._splines[1](np.sqrt(np.maximum(variance, 0)))

    @functools.cached_property
    def _splines(self) -> tuple[Profile, Profile]:
        """The weights and the mean shape, by the standard deviation. Many groups would otherwise
        spend their time on beta functions.
        """
        from scipy.interpolate import CubicSpline  # slow to import

        deviations = np.linspace(0, np.sqrt(self._spread) + 1e-9, 65)
        weights = beta_weights(self._nodes, self._centre, deviations**2)
        return CubicSpline(deviations, weights), CubicSpline(deviations, weights @ self._shape)

    def mean(self, time: float, variance: np.ndarray) -> np.ndarray:
        """<N>."""
        if self._given.tails is None and "mean" in self._given.model_fields_set:
            return np.full(len(variance), evaluate(self._given.mean, {TIME: time}))
        if self._given.tails is None and "counterflow" in self._given.model:
            return self.peak(time) * self._mean_shape(variance)
        values = with_tails(self._case, self.profile(time, {}, variance), self._nodes)
        return (self.weights(variance) * values).sum(axis=-1)

    def _time_scale(self) -> Fraction:
        """A power of 2. The units are the user's, so an expression of t may have any scale."""
        assert self._case.cmc is not None
        if any(expression.has(TIME) for expression in self._given.expressions):
            return Fraction(1, 2**40)
        return Fraction(1, 2 ** int(np.log2(max(1, np.abs(self._strain(0)).max()))))

    def _strain(self, time: float) -> np.ndarray:
        return (
            evaluate(self._given.strain, {TIME: time}) if self._strains is None else self._strains
        )

    def _thickening(self, time: float, square: np.ndarray) -> np.ndarray:
        return 4 * self._given.diffusivity - 2 * self._strain(time) * square

    def peak(self, time: float) -> np.ndarray:
        """N0 = D / (pi thickness^2). A steady counterflow has thickness^2 = 2 D / strain."""
        diffusivity = self._given.diffusivity
        if self._is_steady:
            return np.full(1, self._strain(0) / (2 * np.pi))
        if self._given.model == "counterflow":
            return diffusivity / (np.pi * self._square(time))
        square = self._start * np.exp(-2 * self._strain(time) * time) + 4 * diffusivity * time
        return diffusivity / (np.pi * square)


def tail_factors(eta: np.ndarray, tails: str | None, low: float, high: float) -> np.ndarray:
    """N becomes inside N(eta) + below N(low) + above N(high). Shape (3, nodes)."""
    if tails is None:
        return np.array([np.ones_like(eta), *np.zeros((2, len(eta)))])
    below, above = eta < low - 1e-12, eta > high + 1e-12
    ramps = {
        "zero": (0, 0),
        "constant": (1, 1),
        "linear": (eta / (low or 1), (1 - eta) / (1 - high or 1)),
    }
    return np.array(
        [~below & ~above, below * ramps[tails][0], above * ramps[tails][1]], dtype=float
    )


def with_tails(case: Case, profile: Profile, eta: np.ndarray) -> np.ndarray:
    assert case.cmc is not None
    given = case.cmc.dissipation
    if given.between is None:
        return profile(eta)
    inside, below, above = tail_factors(eta, given.tails, *given.between)
    low, high = (profile(np.array([end])) for end in given.between)
    return np.where(inside, profile(eta), below * low + above * high)


class Members:
    """N for some members of a study. Each is a fixed shape times a function of time."""

    def __init__(self, model: DissipationModel, members: list[Member], eta: np.ndarray) -> None:
        self._model = model
        self._groups = np.array([member.group for member in members])
        self._uniform = np.array([member.is_uniform for member in members])
        shapes = []
        for _, is_uniform, tails, b in members:
            shape = np.ones_like if is_uniform else mapping_shape
            inside, below, above = tail_factors(eta, tails, b, 1 - b)
            shapes.append(inside * shape(eta) + (below + above) * shape(np.array(b, dtype=float)))
        self._shapes = np.array(shapes)

    def __call__(self, time: float) -> np.ndarray:
        peaks = self._model.peak(time)
        means = self._model.mean(time, self._model.variance(time))
        return (
            np.where(self._uniform, means[self._groups], peaks[self._groups])[:, None]
            * self._shapes
        )
