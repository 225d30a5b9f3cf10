"""The problems by Dedalus, about their backgrounds. METHOD is the name of a time stepper.

The soliton needs its linear reactions implicit. Gray-Scott's errors are smaller with them explicit.
"""

import common
import dedalus.public as d3
import numpy as np

given = common.arguments()
coordinates = d3.CartesianCoordinates(*"xy" if given.problem == "spinodal" else "xyz")
distributor = d3.Distributor(coordinates, dtype=np.float64)


def box(low, length):
    options = {"size": given.cells, "bounds": (low, low + length)}
    bases = tuple(d3.RealFourier(axis, **options) for axis in coordinates.coords)
    return bases, distributor.local_grids(*bases)


def solve(problem, end):
    solver = problem.build_solver(getattr(d3, given.method))
    for _ in range(given.steps):
        solver.step(end / given.steps)


def soliton():
    bases, (x, y, z) = box(-10, 20)  # with a node at the centre, where the core is read
    G, X, Y, sink = (distributor.Field(name=name, bases=bases) for name in ("G", "X", "Y", "sink"))
    sink["g"] = np.exp(-(x**2 + y**2 + z**2) / 2)
    t, X0, Y0 = distributor.Field(name="t"), 14 / 0.9, 29 * 0.9 / 14
    linear, rest = 2 * X0 * Y0 * X + X0**2 * Y, X * (X * (Y0 + Y) + 2 * X0 * Y)
    problem = d3.IVP([G, X, Y], time=t, namespace={"exp": np.exp, **locals()})
    problem.add_equation("dt(G) - lap(G) + G - 0.1*X = 0")
    problem.add_equation("dt(X) - lap(X) - G + 30*X - linear = rest - sink*exp(-(t - 10)**2/18)")
    problem.add_equation("dt(Y) - 12*lap(Y) - 29*X + linear = -rest")
    solve(problem, 30)
    return X(x=0, y=0, z=0).evaluate().allgather_data("g")


def gray_scott():
    bases, grids = box(common.centres(given.cells)[0], given.cells * common.WIDTH)
    u, v = (distributor.Field(name=name, bases=bases) for name in "uv")
    u["g"], v["g"] = -common.seed(*grids) / 2, common.seed(*grids) / 4
    rest = (1 + u) * v * v
    problem = d3.IVP([u, v], namespace={**vars(common), **locals()})
    problem.add_equation("dt(u) - D_U*lap(u) = -rest - FEED*u")
    problem.add_equation("dt(v) - D_V*lap(v) = rest - (FEED + REMOVAL)*v")
    solve(problem, common.END)
    return v.allgather_data("g")


def spinodal():
    """Dedalus has no cosines, so the closed box is mirrored into a periodic one. The implicit
    part has the middle of the range of diffusivities, which allows the longest steps.
    """
    options = {"size": 2 * given.cells, "bounds": (0.5 - given.cells, 0.5 + given.cells)}
    bases = tuple(d3.RealFourier(axis, **options) for axis in coordinates.coords)
    c = distributor.Field(name="c", bases=bases)
    mirrored = (np.abs(grid) for grid in distributor.local_grids(*bases))
    c["g"] = common.alloy_start(*mirrored) - 0.5
    problem = d3.IVP([c], namespace=locals())
    problem.add_equation("dt(c) - 2*lap(c) + 10*lap(lap(c)) = lap(100*c**3 - 6*c)")
    solver, found, step = problem.build_solver(getattr(d3, given.method)), [], 100 / given.steps
    for time in common.ALLOY_TIMES:
        while solver.sim_time < time - step / 2:
            solver.step(step)
        found.append(0.5 + c.allgather_data("g")[given.cells :, given.cells :])
    return np.array(found)


result = {"soliton": soliton, "gray-scott": gray_scott, "spinodal": spinodal}[given.problem]()
if distributor.comm.rank == 0:
    np.save(given.result, result)
