"""A flamelet by SciPy and Cantera alone, on given nodes, with N = N0 exp(-2 erfinv(2 eta - 1)^2).

Cantera finds each node's temperature, rates and derivatives. SciPy's BDF marches, and its sparse LU
serves Newton's method. Run by itself, it finds the methane flame at N0 = 10 and its extinction.
"""

import sys

import cantera
import numpy as np
from scipy import integrate, optimize, sparse, special
from scipy.sparse.linalg import splu

AIR = "O2:0.21, N2:0.79"


class Flamelet:
    """A stream is a temperature and a composition in moles. States are flat, node after node."""

    def __init__(self, gas, pressure, oxidiser, fuel, nodes):
        self.gas, self.pressure, ends = gas, pressure, []
        for temperature, moles in (oxidiser, fuel):
            gas.TPX = temperature, pressure, moles
            ends.append([*gas.Y, gas.h])
        line = np.outer(1 - nodes, ends[0]) + np.outer(nodes, ends[1])
        self.mixed, self.enthalpies = line[1:-1, :-1].ravel(), line[1:-1, -1]
        gaps, shape = np.diff(nodes), np.exp(-2 * special.erfinv(2 * nodes[1:-1] - 1) ** 2)
        below, above = 2 * shape / (gaps[:-1] + gaps[1:]) / [gaps[:-1], gaps[1:]]
        second = sparse.diags([below[1:], -below - above, above[:-1]], [-1, 0, 1])
        self.mixing = sparse.kron(second, sparse.identity(gas.n_species), "csr")

    def visit(self, state):
        """Puts the gas into each node's state in turn."""
        for fractions, enthalpy in zip(
            state.reshape(len(self.enthalpies), -1), self.enthalpies, strict=True
        ):
            self.gas.set_unnormalized_mass_fractions(fractions)
            self.gas.HP = enthalpy, self.pressure
            self.gas.HP = enthalpy, self.pressure  # its own tolerance is too loose for Newton
            yield self.gas

    def temperatures(self, state):
        return np.array([gas.T for gas in self.visit(state)])

    def rates(self, state, scale):
        masses = self.gas.molecular_weights
        sources = [gas.net_production_rates * masses / gas.density for gas in self.visit(state)]
        return np.ravel(sources) + scale * (self.mixing @ (state - self.mixed))

    def jacobian(self, state, scale):
        blocks, masses = [], self.gas.molecular_weights
        for gas in self.visit(state):
            slopes, molar = gas.net_production_rates_ddCi, masses / gas.density
            expanding = gas.net_production_rates - slopes @ gas.concentrations
            warming = gas.net_production_rates_ddT + expanding / gas.T
            block = slopes / molar + np.outer(expanding, gas.mean_molecular_weight / masses)
            block -= np.outer(warming, gas.partial_molar_enthalpies / masses / gas.cp_mass)
            blocks.append(molar[:, None] * block)
        places = np.arange(len(blocks) + 1)
        return (sparse.bsr_matrix((blocks, places[:-1], places)) + scale * self.mixing).tocsc()

    def equilibrium(self):
        return np.ravel([gas.equilibrate("HP") or gas.Y for gas in self.visit(self.mixed)])

    def march(self, state, scale, end, **options):
        return integrate.solve_ivp(
            lambda _, y: self.rates(y, scale),
            (0, end),
            state,
            "BDF",
            jac=lambda _, y: self.jacobian(y, scale),
            **options,
        )

    def ignition_time(self, scale, rise, tolerance=1e-6):
        unburnt = self.temperatures(self.mixed)

        def has_lit(_, state):
            return (self.temperatures(state) - unburnt).max() - rise

        has_lit.terminal = True
        options = {"rtol": tolerance, "atol": 1e-9 * tolerance, "events": has_lit, "t_eval": []}
        return self.march(self.mixed, scale, 1.0, **options).t_events[0][0]

    def steady(self, scale):
        """That to which equilibrium leads."""
        near = self.march(self.equilibrium(), scale, 3 / scale, rtol=1e-3, atol=1e-8).y[:, -1]
        return self.newton(near, scale)[0]

    def newton(self, state, scale, weights=None):
        """With `weights`, their sum over the state is held, and the scale is free."""
        factors, last = None, np.inf
        for _ in range(50):
            factors = factors or splu(self.jacobian(state, scale), "NATURAL")
            update, growth = -factors.solve(self.rates(state, scale)), 0.0
            if weights is not None:
                response = -factors.solve(scale * (self.mixing @ (state - self.mixed)))
                growth = -(weights @ update) / (weights @ response)
                update += growth * response
            state, scale = state + update, scale * np.exp(growth)
            if (size := np.abs(update).max() + abs(growth) / 100) < 1e-9:
                return state, scale
            factors, last = factors if size < last / 4 else None, size
        raise RuntimeError("Newton's method has not converged")

    def extinction(self, state, scale, product="H2O", share=0.015):
        """The largest scale, and its state. The product's total is lowered a `share` at a time."""
        weights = np.tile(np.array(self.gas.species_names) == product, len(self.enthalpies)) * 1.0
        path = [(state, scale), self.newton(state, 1.1 * scale)]

        def solve(total):
            (a, first), (b, second) = sorted(path, key=lambda p: abs(weights @ p[0] - total))[:2]
            reach = (total - weights @ a) / (weights @ (b - a))
            guess = a + reach * (b - a), first * (second / first) ** reach
            path.append(self.newton(*guess, weights))
            return -path[-1][1]

        while path[-1][1] > path[-2][1]:
            last, before = (weights @ path[n][0] for n in (-1, -2))
            solve(last - min(share * last, 2 * (before - last)))
        bounds = [weights @ path[n][0] for n in (-1, -3)]
        optimize.minimize_scalar(solve, bounds=bounds, options={"xatol": 1e-5 * bounds[0]})
        return max(path, key=lambda point: point[1])


if __name__ == "__main__":
    methane = cantera.Solution("gri30.yaml", transport_model=None)
    flamelet = Flamelet(methane, 101325, (300, AIR), (300, "CH4:1"), np.load(sys.argv[1]))
    print(flamelet.extinction(flamelet.steady(10), 10)[1])
