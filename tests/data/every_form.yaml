description: >-
  Made-up rates, one of each form that is compiled, among species from files that Cantera ships.
  The second phase has a form that only Cantera evaluates, and the third has fractional orders.
units: {length: cm, quantity: mol, activation-energy: cal/mol}
phases:
- name: compiled
  thermo: ideal-gas
  species: &species
  - gri30.yaml/species: [H2, H, O2, OH, H2O, HO2, H2O2, CH2(S), CH2, AR]
  - airNASA9.yaml/species: [O, N2]
  kinetics: gas
  reactions: [usual]
- {name: left, thermo: ideal-gas, species: *species, kinetics: gas, reactions: [usual, rare]}
- {name: global, thermo: ideal-gas, species: *species, kinetics: gas, reactions: [one-step]}

usual:
- {equation: H + O2 <=> O + OH, rate-constant: [3e16, -0.7, 17000], duplicate: true}
- {equation: H + O2 <=> O + OH, rate-constant: [-2e14, -0.7, 17000], duplicate: true, negative-A: true}
- {equation: CH2(S) + N2 => CH2 + N2, rate-constant: [1e13, 0, 600]}
- {equation: H + O2 + H2O <=> HO2 + H2O, rate-constant: [1e19, -0.8, 0]}
- {equation: 2 O + M <=> O2 + M, type: three-body, rate-constant: [1e17, -1, 0], efficiencies: {H2O: 15, AR: 0}}
- equation: 2 OH (+M) <=> H2O2 (+M)
  type: falloff
  low-P-rate-constant: [2e18, -0.9, -1700]
  high-P-rate-constant: [7e13, -0.4, 0]
  Troe: {A: 0.7, T3: 90, T1: 1800, T2: 5000}
  efficiencies: {H2: 2, H2O: 6}
- equation: H + OH (+AR) <=> H2O (+AR)
  type: falloff
  low-P-rate-constant: [2e22, -2, 0]
  high-P-rate-constant: [1e13, 0, 0]
  Troe: {A: 0.5, T3: 0, T1: 1e30}
- equation: 2 H (+M) <=> H2 (+M)
  type: falloff
  low-P-rate-constant: [1e18, -1, 0]
  high-P-rate-constant: [1e11, 0, 0]
  SRI: {A: 0.5, B: 800, C: 1000, D: 1.2, E: 0.1}
- equation: O + H (+M) <=> OH (+M)
  type: falloff
  low-P-rate-constant: [5e17, -1, 0]
  high-P-rate-constant: [1e11, 0, 0]
- equation: HO2 + H (+M) <=> H2O + O (+M)
  type: chemically-activated
  low-P-rate-constant: [4e12, 0, 700]
  high-P-rate-constant: [1e8, 0, 700]
  Troe: {A: 0.6, T3: 100, T1: 2000}
- equation: H2 + O <=> H + OH
  type: pressure-dependent-Arrhenius
  rate-constants:
  - {P: 0.1 atm, A: 1e4, b: 2.7, Ea: 6000}
  - {P: 1 atm, A: 4e4, b: 2.7, Ea: 6300}
  - {P: 1 atm, A: -1e3, b: 2.7, Ea: 6300}
  - {P: 10 atm, A: 9e4, b: 2.6, Ea: 6900}
- equation: H2 + OH <=> H + H2O
  type: Chebyshev
  temperature-range: [290, 3000]
  pressure-range: [0.01 atm, 100 atm]
  data: [[11, 0.3, -0.05], [1.5, 0.1, 0.02], [0.2, -0.03, 0.01], [0.04, 0.01, 0]]

rare:
- {equation: HO2 + O <=> OH + O2, type: Blowers-Masel, rate-constant: {A: 2e13, b: 0, Ea0: 3000, w: 1e6}}

one-step:
- {equation: H2 + 0.5 O2 => H2O, rate-constant: [2e13, 0, 35000], orders: {H2: 0.8, O2: 0.5}}
