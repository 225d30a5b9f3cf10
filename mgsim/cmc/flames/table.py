"""A flamelet table: the states of an S-curve, averaged over beta densities."""

from collections.abc import Mapping

import numpy as np
from sympy import Expr

from mgsim.cmc.density import beta_weights, is_per_volume, physical_mean, proper_moments
from mgsim.cmc.flames.solution import Flame
from mgsim.expressions import nodes
from mgsim.expressions.evaluate import evaluate
from mgsim.parallel.pencils import Block, Layout
from mgsim.stepping.abilities import Variable

_MOST_STATES = 128
_LEAST_GAP = 0.05  # in ln(scale), between states that are kept on the same branch
_SCALED_VARIANCES = np.linspace(0, 1, 11) ** 2
_UNITS = {"temperature": "K", "mixing_temperature": "K", "gas_density": "kg/m^3"}
_UNITS |= {"heat_release": "W/m^3", "dissipation": "1/s"}
_AXES = "scale", "mean", "scaled_variance"


class Flamelets:
    """It keeps the states for one line of eta. In the flame's `memory`, each has a row with its
    scale, its branch, and whether it is a fold. A fold ends one branch and begins the next.
    """

    def __init__(self, flame: Flame) -> None:
        self._flame, self._states = flame, np.zeros((_MOST_STATES, *flame.values.shape))

    def add(self, *, is_fold: bool) -> None:
        """The flame's present state. It replaces the last if that is close to the one before."""
        flame = self._flame
        rows = flame.memory.setdefault("flamelets", [])
        if len(rows) > 1 and not rows[-1][2] and self._gap(len(rows) - 1) < _LEAST_GAP:
            rows.pop()
        if len(rows) == _MOST_STATES:
            spare = (n for n in range(1, len(rows) - 1) if not rows[n][2])
            del rows[dropped := min(spare, key=lambda n: self._gap(n) + self._gap(n + 1))]
            self._states[dropped:-1] = self._states[dropped + 1 :].copy()
        self._states[len(rows)] = flame.values
        rows.append([flame.scale, sum(row[2] for row in rows), is_fold])

    def state(self) -> Mapping[str, Block]:
        shape = self._states.shape
        return {"flamelets": Block(self._states, Layout(shape, (0, 0, 0), shape))}

    def table(self) -> dict[str, Variable]:
        case, given = self._flame.case, self._flame.closure.table
        assert given is not None and case.chemistry is not None
        rows = [
            (number, scale, branch + turn)
            for number, (scale, branch, is_fold) in enumerate(self._flame.memory["flamelets"])
            for turn in range(1 + is_fold)
        ]
        numbers, scales, branches = map(np.array, zip(*rows, strict=True))
        eta = self._flame.closure.eta.centres
        means = np.array(given.mean or np.append(eta[: -1 : -(-len(eta) // 128)], 1))
        shares = np.array(given.scaled_variance or _SCALED_VARIANCES)
        variances = np.outer(means * (1 - means), shares)
        inside, _ = proper_moments(means[:, None], 0)
        weights = beta_weights(eta, *proper_moments(inside, inside * (1 - inside) * shares))
        values = self._conditional_values(self._states[numbers], scales)

        def mean_of(field: Expr) -> np.ndarray:
            conditional = evaluate(field, values) + np.zeros((len(scales), len(eta)))
            return np.tensordot(conditional, weights, ([1], [2]))

        names = case.output_fields
        fields = {name: case.fields[name] for name in ("dissipation", *names)}
        fields |= {f"rate_{n}": nodes.label(n) for n in names if n in case.species}
        table: dict[str, Variable] = {
            "scale": (_AXES[:1], scales, {}),
            "mean": (_AXES[1:2], means, {}),
            "scaled_variance": (_AXES[2:], shares, {}),
            "branch": (_AXES[:1], branches, {}),
            "variance": (_AXES[1:], variances, {}),
        }
        for name, field in fields.items():
            units = "1/s" if name.startswith("rate_") else "1" if name in case.species else None
            facts = {"coordinates": "branch variance", "units": _UNITS.get(name, units)}
            facts["average"] = "Reynolds" if is_per_volume(field) else "Favre"
            table[name] = (
                _AXES,
                physical_mean(field, mean_of),
                {k: v for k, v in facts.items() if v},
            )
        return table

    def _conditional_values(self, states: np.ndarray, scales: np.ndarray) -> dict[Expr, np.ndarray]:
        """Each symbol's, of the shape (states, nodes). A species' label stands for its rate."""
        flame, shape = self._flame, (len(states), states.shape[-1])
        gas, fractions = flame.equations.gas, np.hstack(list(states))
        enthalpy, rates = np.tile(flame.equations.enthalpy, len(states)), np.zeros_like(fractions)
        temperature = gas.temperature(fractions, enthalpy)
        gas.add_sources(fractions, enthalpy, rates)
        flat = {
            **dict(zip(flame.fields, fractions, strict=True)),
            **dict(zip(map(nodes.label, flame.case.species), rates, strict=True)),
            nodes.TEMPERATURE: temperature,
            nodes.GAS_DENSITY: gas.density(fractions, temperature),
            nodes.HEAT_RELEASE: gas.heat_release(fractions, temperature),
        }
        shape_of_n = flame.given_field(nodes.DISSIPATION, 0.0) / flame.scale
        return {symbol: values.reshape(shape) for symbol, values in flat.items()} | {
            nodes.MIXING_TEMPERATURE: flame.mixing_temperature,
            nodes.DISSIPATION: np.outer(scales, shape_of_n),
            nodes.SCALE: scales[:, None],
            nodes.ETA: flame.closure.eta.centres,
        }

    def _gap(self, number: int) -> float:
        """From the state before: in ln(scale), or in mass fractions if they show more."""
        (before, *_), (after, *_) = self._flame.memory["flamelets"][number - 1 : number + 1]
        change = np.abs(self._states[number] - self._states[number - 1]).max()
        return max(abs(np.log(after / before)), 20 * change)
