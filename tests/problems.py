"""Problems that tests share. PROBLEMS has a small, lopsided one for each method."""

from typing import NamedTuple

from tests.support import box, species


class Problem(NamedTuple):
    text: str
    step: float
    end: float
    dimensions: int = 3
    every_split: bool = True
    tolerance: float = 1e-4
    most_ranks: int = 6
    agreement: float = 1e-12


def timed(text, step, end, fields, **options):
    text += f"\n[time]\nend = {end}\n[output]\nevery = {end / 2}\nseries_every = {end / 2}\n"
    text += f"fields = {fields}\n"
    return Problem(text, step, end, **options)


PHI = ["phi_G", "phi_X", "phi_Y", "X"]
MODEL_G = (
    'model = "model-g"\nseed = 3'
    + box(17, 19, 23, edges="-4, 4")
    + """
    [species.X]
    initial = "X0 + noise() / 100"
    source = "-exp(-(x - 1)**2 - y**2 - 2 * z**2) * (1 + sin(9 * t))"
    [output.series]
    probe = "at(phi_X, 0.7, 0, -4)"
    total = "integral(x**2 * phi_Y)"
    spread = "max(phi_G) - min(phi_G) + mean(abs(phi_X - mean(phi_X)))"
"""
)

LAYERS = """
    [grid]
    x = { edges = [0, 0.4, 1], cells = [8, 9], grading = [1, 2] }
    y = { edges = [0, 1], cells = 14, periodic = true }
    z = { edges = [0, 0.5, 1], cells = [4, 5] }
    [species]
    S = { diffusivity = { x = 1, y = 0.5, z = 2 }, initial = "1 + tanh(noise()) / 9" }
    P = { diffusivity = 0.3 }
    [region]
    enzyme = { where = "x < 0.4", diffusivity = { S = 0.01 }, initial = { P = "0.1 + y" } }
    block = { where = "x > 0.4 and z < 0.5 and y > 3 / 7", solid = true }
    [reaction]
    enzyme = { equation = "S -> P", vmax = 3, km = 0.2, regions = "enzyme" }
    [boundary]
    electrode = { side = "x_min", where = "z > 0.5", value = { P = 0 } }
    top = { side = ["x_max", "z_max"], where = "y < 5 / 7", value = { S = "1 + x" } }
    [output.series]
    current = "outflow(P, electrode) / area(electrode)"
    probes = "at(S, 0.4, 3 / 7, 0.5) + at(S, 1, 0, 1) + at(P, 0.29, 0.99, 0.1)"
    level = "mean(P) + min(S)"
"""
# Across y = 4 / 7, which is where two ranks may meet.
CATALYST = """
    [boundary.mesh]
    side = "y = 4 / 7"
    flux = { S = "-S**2 * (1 + t)", P = "S**2" }
"""
GRAY_SCOTT = (
    'model = "gray-scott"'
    + box(17, 19, 23, edges="0, 0.2")
    + """
    [species.v]
    initial = "0.25 + noise() / 20"
    [solver]
    method = "adi"
"""
)

COMPRESSIBLE = """
    [flow]
    type = "compressible"
    density = "30 + phi_G + 3 * phi_X"
    viscosity = 0.2
    velocity = ["sin(pi * y / 4)", "noise() / 50", "cos(pi * (x + z) / 4)"]
"""
DYE = (
    box(12, 13, 16, edges='0, "2 * pi"')
    + """
    [species.c]
    diffusivity = 0.01
    initial = "sin(x + y) + cos(z)"
    rate = "-c**3"
    [output.series]
    enstrophy = "mean(vorticity**2) + at(diff(c, y), 1, 2, 3)"
"""
)
STIRRED = """
    [flow]
    type = "incompressible"
    viscosity = 0.05
    random = { spectrum = "wavenumber**2", energy = 1 }
    forcing = { power = 0.3, wavenumber = 2 }
"""
PRESCRIBED = '[flow]\ntype = "prescribed"\nvelocity = ["sin(y + t)", "cos(z)", "sin(x + z)"]\n'
SPLIT = '[solver]\nmethod = "split"\n'
DIRECT = '[solver]\nlinear = "direct"\n'
CORNER = (
    box(13, 11, periodic=False)
    + """
    [species]
    c = { diffusivity = 1, initial = "x * y" }
    p = { diffusivity = 0.5 }
    [reaction.use]
    equation = "c -> p"
    rate = "20 * (c > 0)"
    [boundary.surface]
    side = "x_max"
    flux = { c = "1e12 * (y - c)" }
    [output.series]
    uptake = "outflow(c, surface)"
"""
)
DIFFERENCES = '[solver]\nmethod = "differences"\n'
MOVING = ["c", "velocity_x", "velocity_z", "vorticity_y"]

SPATIAL = (
    'model = "one-step"'
    + box(7, 3, periodic=False)
    + """
    [species]
    F.initial = "eta"
    O.initial = "1 - eta"
    [cmc]
    eta = { edges = [0, 1], cells = 9, grading = 2 }
    dissipation = "(1 + x + y * t) * eta * (1 - eta)"
    velocity = ["1 + y", "-x"]
    turbulent_diffusivity = "0.3 + x * t"
    [boundary.inlet]
    side = "x_min"
    value = { P = "eta * (1 - eta)" }
    [output.series]
    probe = "at(P, 0.4, 0.5, 0.3) + mean(dissipation)"
"""
)
FLAME = """
    model = "one-step"
    [species]
    F.initial = "eta"
    O.initial = "1 - eta"
    [output.series]
    product = "unconditional(P) + at(P, 0.33) + variance"
    [cmc]
    eta = { edges = [0, 1], cells = 100 }
    dissipation = { model = "counterflow", diffusivity = 1, strain = "2 + t", thickness = 1 }
    density = { mean = 0.4, variance = 0.2 }
"""
BESIDE = (
    'model = "one-step"'
    + box(33, 30, edges='0, "2 * pi"')
    + """
    [parameters]
    D = 0.2
    [species]
    F.initial = "(1 + sin(y)) / 2"
    O.initial = "(1 - sin(y)) / 2"
    [flow]
    type = "prescribed"
    velocity = ["sin(y)", "cos(x)"]
    [cmc]
    eta = { edges = [0, 1], cells = 8 }
    mixture_fraction = "(F - O + 1) / 2"
    dissipation = { model = "simulation" }
    [output.series]
    modelled = "unconditional(P)"
"""
)
# Hydrogen burns beside an inlet, in a density that varies. The flow is upwinded along x only.
MECHANISM = (
    box(5, 4, edges="0, 0.01", periodic=False)
    + """
    [chemistry]
    mechanism = "h2o2.yaml"
    pressure = 101325
    fuel = { moles = { H2 = 1, N2 = 1 }, temperature = 300 }
    oxidiser = { moles = { O2 = 0.21, N2 = 0.79 }, temperature = 900 }
    [cmc]
    eta = { edges = [0, 1], cells = 9 }
    density = { mean = "0.2 + 50 * y", variance = "0.01 + 5 * x" }
    dissipation = { model = "amplitude-mapping", mean = "20 + 900 * x" }
    velocity = ["30 + 9 * eta", "-90 * x"]
    turbulent_diffusivity = 0.01
    [boundary.inlet]
    side = "x_min"
    state = "0.8 + 20 * y"
    [output.series]
    probe = "at(unconditional(temperature), 0.004, 0.005, 0) + max(heat_release) / 1e7"
"""
)
CLOSURE = {"fields": ["P", "F"], "dimensions": 2, "most_ranks": 3, "agreement": 1e-8}

# Its terms are odd along a wall's axis and a periodic one, and one derivative is inside another.
LAWS = """
    [grid]
    x = { edges = [0, 9], cells = 11 }
    y = { edges = [0, 8], cells = 13, periodic = true }
    z = { edges = [0, 7], cells = 9 }
    [definitions]
    potential = "c**3 - c - laplacian(c)"
    [species.c]
    rate = "div((1 + n / 4) * grad(potential)) - diff(c, y)"
    background = 0.2
    initial = "0.2 + noise() / 100 + cos(pi * x / 9) * sin(pi * y / 4) / 4"
    [species.n]
    diffusivity = "1 + c**2"
    background = 1
    rate = "-div(n * grad(c))"
    initial = "1 + cos(pi * z / 7) / 2"
    [output.series]
    slope = "at(diff(c, x), 1, 2, 3) + mean(dot(grad(c), grad(n)))"
"""
# Boundaries of each kind, a solid, a plane inside, drift, a field, a variable and a probe.
CHANNEL = """
    [grid]
    x = { edges = [0, 1, 2], cells = [5, 6], grading = [1, 2] }
    y = { edges = [0, 1], cells = 8, periodic = true }
    z = { edges = [0, 1], cells = 4, periodic = true }
    [species]
    a = { diffusivity = "(1 + a) / 50", rate = "div(a * grad(V)) / 9", initial = "1 + sin(2 * pi * y) / 2" }
    b = { diffusivity = 0.1, rate = "a * g - b * mean(a)" }
    [field.V]
    equation = "div((1 + b) * grad(V)) = mean(a) - a"
    [variable.g]
    rate = "outflow(a, outlet) - g"
    [region.block]
    where = "x < 0.4 and y < 0.25 and z < 0.5"
    solid = true
    [flow]
    type = "prescribed"
    velocity = ["z * (z > 0.5)", 0, 0]
    [boundary]
    inlet = { side = "x_min", value = { a = "1 + g + at(b, 1, 0.5, 0.5)" } }
    outlet = { side = "x_max", open = ["a", "b"] }
    mesh = { side = "x = 1", where = "y > 0.5", flux = { a = "-a**2", b = "a**2" } }
    [output.series]
    readings = "g + at(V, 2, 0.5, 1) + at(diff(a, y), 0.9, 0.4, 0.2) + mean(laplacian(b)**2)"
"""
# A field's flux carries a species through layers, and past a screen where two ranks may meet.
AQUIFER = """
    grid = { x = { edges = [0, 1], cells = 10 }, y = { edges = [0, 1], cells = 9 } }
    definitions.q = "-(1 + 9 * (x > 0.3) * (y < 2 / 3)) * (grad(p) + [0, c]) / (1 + c)"
    species.c = { diffusivity = "(1 + dot(q, q)) / 99", rate = "-div(c * q)", initial = "x * y" }
    field.p.equation = "div(q) = 0"
    [boundary]
    beds = { side = ["y_min", "y_max"], wall = "p" }
    land = { side = "x_min", value.c = 1, flux.p = "1 + y - p / 9" }
    screen = { side = "x = 0.5", flux.c = "-c" }
    sea = { side = "x_max", open = "c", value.p = 0 }
    [output.series]
    leaving = "outflow(c, sea) + outflow(p, land)"
"""
RESERVOIR = (
    box(11, 9, 8, edges="0, 4", periodic=False)
    + """
    [species.c]
    diffusivity = 0.1
    rate = "div(c * grad(V)) + g - at(c, 1, 2, 3)"
    initial = "1 + cos(pi * x / 4) * cos(pi * y / 2) / 2"
    [field.V]
    equation = "laplacian(V) = mean(c**2) - c**2"
    [variable.g]
    rate = "integral(c) / 64 - g"
    [output.series]
    g = "g"
"""
)
NOISY = box(11, 9, 8, edges="0, 9") + species(
    "c", diffusivity=1, rate="-c**3", noise="1 + sin(c) / 9"
)
NOISY += '[output.series]\nvariance = "mean(c**2)"\n'
# A film that takes up A, a grain to which it binds, and an electrode that makes it again.
COATED = """
    grid.x = { edges = [0, 1], cells = 11, periodic = true }
    grid.y = { edges = [0, 0.3, 1], cells = [4, 9], grading = [2, 1] }
    grid.z = { edges = [0, 0.5], cells = 5 }
    species.A = { diffusivity = 1, initial = "1 + y" }
    species.B = { diffusivity = 0.5 }
    species.bound = { boundary = "rim", initial = "z", rate = "-bound * mean(A)" }
    species.skin = { boundary = "plane", diffusivity = 0.3, initial = "2 + sin(2 * pi * x)" }
    region.film = { where = "y < 0.3", partition = { A = 3 }, diffusivity = { A = 0.2 } }
    region.grain = { where = "(x - 0.37)**2 + (y - 0.7)**2 + z**2 < 0.06", solid = true }
    boundary = { rim.region = "grain", floor.side = "y_min", plane.side = "y = 0.3" }
    reaction.binding = { equation = "2 A <-> bound", rate_constant = [3, 1] }
    reaction.release = { equation = "skin <-> B", rate_constant = [2, 1] }
    reaction.transfer = { equation = "B <-> A", boundary = "floor", equilibrium_constant = "1 + t" }
    [output.series]
    held = "integral(bound * A) + max(skin) + at(skin, 0.3, 0.3, 0.1)"
    uptake = "outflow(A, rim) / area(rim) + outflow(B, floor)"
"""

ADI, ITERATIVE = '[solver]\nmethod = "adi"\n', '[solver]\nlinear = "iterative"\n'
FEW = {"tolerance": 0.01, "every_split": False}
PROBLEMS = {
    "channel": timed(CHANNEL + ITERATIVE, 0.02, 0.08, ["a", "b", "V"], **FEW, agreement=1e-8),
    "aquifer": timed(
        AQUIFER + ITERATIVE, 0.02, 0.08, ["c", "p"], **FEW, dimensions=2, agreement=1e-8
    ),
    "reservoir": timed(
        RESERVOIR + '[solver]\nmethod = "exponential"', 0.02, 0.08, ["c", "V"], **FEW
    ),
    "reservoir by LU": timed(RESERVOIR + ADI + 'linear = "direct"', 0.02, 0.08, ["c", "V"], **FEW),
    "surfaces": timed(
        COATED + '[solver]\nlinear = "direct"', 0.02, 0.08, ["A", "B", "bound", "skin"], **FEW
    ),
    "noise": timed(NOISY, 0.01, 0.04, ["c"], **FEW),
    "noise in volumes": timed(NOISY + ADI, 0.01, 0.04, ["c"], **FEW),
    "transport laws": timed(
        LAWS, 0.01, 0.04, ["c", "n", "potential"], tolerance=0.01, every_split=False
    ),
    "closure": timed(FLAME, 0.05, 0.2, **CLOSURE),
    "split closure": timed(FLAME + 'scheme = "crank-nicolson"', 0.05, 0.2, **CLOSURE),
    "spatial closure": timed(SPATIAL, 0.05, 0.2, **CLOSURE | {"dimensions": 3, "most_ranks": 4}),
    "mechanism": timed(MECHANISM, 2e-6, 8e-6, ["temperature", "OH"], **FEW, agreement=1e-8),
    "closure beside": timed(BESIDE, 0.05, 0.2, **CLOSURE),
    "compressible": timed(
        MODEL_G + COMPRESSIBLE, 0.01, 0.04, [*PHI, "divergence"], tolerance=0.01, every_split=False
    ),
    "incompressible": timed(DYE + STIRRED, 0.02, 0.08, MOVING, every_split=False),
    "prescribed": timed(DYE + PRESCRIBED, 0.02, 0.08, MOVING, every_split=False),
    "split flow": timed(DYE + STIRRED + SPLIT, 0.02, 0.08, MOVING, every_split=False),
    "factorised": timed(GRAY_SCOTT, 0.25, 1, ["phi_u", "v"]),
    "layers": timed(LAYERS, 2e-4, 0.0016, ["S", "P"], tolerance=0.1),
    "surface reaction": timed(
        LAYERS + CATALYST, 0.01, 0.02, ["S", "P"], tolerance=0.5, every_split=False
    ),
    "direct": timed(
        LAYERS + CATALYST + DIRECT, 0.01, 0.02, ["S", "P"], tolerance=0.05, every_split=False
    ),
    "dead core": timed(CORNER, 0.01, 0.04, ["c", "p"], dimensions=2, tolerance=0.01),
    "differences": timed(DYE + PRESCRIBED + DIFFERENCES, 0.02, 0.08, MOVING),
    "exponential": timed(MODEL_G, 0.01, 0.04, PHI),
    "split": timed(MODEL_G + '[solver]\nmethod = "split"', 0.001, 0.004, PHI),
}

# Its mean is b exp(-a t), and its wave decays at the rate a + 4 pi^2 D.
DECAY = (
    box(9, 7)
    + """
    [parameters]
    a = 1
    b = 1
    [species.c]
    diffusivity = 0.01
    rate = "-a * c"
    initial = "b + sin(2 * pi * x)"
    [time]
    end = 1
    step = 0.125
    [output]
    every = 0.25
    [output.series]
    level = "mean(c)"
"""
)

# Parts of a closure whose species differ by twelve orders of magnitude.
BESIDE_A_TEMPERATURE = """
cmc = { eta = { edges = [0, 1], cells = 40 }, dissipation = 1e-6 }
species.T.initial = "300 + 1700 * eta"
output.series.R = "at(R, 0.5)"
"""
RADICAL = """
species.R = { rate = "1e-6 - 1e12 * R**2", initial = "1e-9 + 4e-8 * eta * (1 - eta)" }
"""

# By t = 50 its total is 94.29, and its front is still far from x = 190.
FISHER = """
    [grid]
    x = { edges = [0, 200], cells = 400 }
    [species.u]
    diffusivity = 1
    rate = "max(u, 0) * (1 - u)"
    initial = "exp(-x**2 / 4)"
    [time]
    end = 50
    [output.series]
    total = "integral(u)"
    far = "at(u, 190)"
"""
# Robertson's kinetics, with diffusion. At the end, `left` is 0.18321.
ROBERTSON = """
    [grid]
    x = { edges = [0, 1], cells = 64 }
    [species]
    a = { diffusivity = 1e-3, rate = "-0.04 * a + 1e4 * b * c", initial = "1 + 0.2 * cos(pi * x)" }
    b = { diffusivity = 1e-3, rate = "0.04 * a - 1e4 * b * c - 3e7 * b**2" }
    c = { diffusivity = 1e-3, rate = "3e7 * b**2" }
    [time]
    end = 4000
    [output.series]
    left = "mean(a)"
"""


# A half-order reaction. In the end c = 16 (x - 1/2)^4 beyond 1/2, and the uptake is 8.
DEAD_CORE = """
    grid.x = { edges = [0, 1], cells = 200 }
    species.c = { diffusivity = 1, rate = "-48 * sqrt(c)", initial = 1 }
    boundary.surface = { side = "x_max", value = { c = 1 } }
    time.end = 5
    output.series.uptake = "-outflow(c, surface)"
"""


def ring(count, cells):
    """s_n + s_(n+1) -> s_(n+2), all the way round."""
    text = box(cells)
    for n in range(count):
        text += f"[species.s{n}]\ndiffusivity = {1e-3 * (1 + n % 2)}\n"
        text += f'initial = "1 + 0.5 * cos(2 * pi * x + {n})"\n'
        text += f'[reaction.r{n}]\nequation = "s{n} + s{(n + 1) % count} -> s{(n + 2) % count}"\n'
        text += f"rate_constant = {1 + n % 3}\n"
    return text


# A soliton, 2 sech(x - 4 t)^2.
KDV = box(256, edges="-20, 20") + species(
    "u", rate="-6 * u * diff(u, x) - diff(laplacian(u), x)", initial="2 * sech(x)**2"
)
