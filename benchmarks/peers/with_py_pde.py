"""The problems by py-pde, with a compiled right-hand side. METHOD is SOLVER/BACKEND."""

import common
import numpy as np
import pde

FEED, LOSS, D_U, D_V = common.FEED, common.FEED + common.REMOVAL, common.D_U, common.D_V
given = common.arguments()
solver, backend = given.method.split("/")
if backend == "jax":  # which would compute in single precision
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    pde.config["backend.jax.dtype_downcasting"] = False
options = {"solver": solver, "backend": backend, "tracker": None}
if solver != "adams-bashforth":
    options["adaptive"] = False


def gray_scott():
    equations = pde.PDE(
        {
            "u": f"{D_U} * laplace(u) - u * v**2 + {FEED} * (1 - u)",
            "v": f"{D_V} * laplace(v) + u * v**2 - {LOSS} * v",
        }
    )
    half = given.cells * common.WIDTH / 2
    grid = pde.CartesianGrid([[-half, half]] * 3, given.cells, periodic=True)
    start = pde.FieldCollection(
        [pde.ScalarField(grid, c) for c in common.gray_scott_start(given.cells)]
    )
    return equations.solve(start, common.END, common.END / given.steps, **options)[1].data


def spinodal():
    law = "5 * laplace(10 * (c - 0.3) * (0.7 - c) * (1 - 2 * c) - 2 * laplace(c))"
    cells = round(given.cells * (given.steps / 36500) ** 0.25)  # as many as stability allows
    grid, kept = pde.CartesianGrid([[0, 200]] * 2, cells), pde.MemoryStorage()
    start = pde.ScalarField(grid, common.alloy_start(*np.ix_(*grid.axes_coords)))
    tracker = kept.tracker(list(common.ALLOY_TIMES))
    pde.PDE({"c": law}).solve(start, 100, 100 / given.steps, **options | {"tracker": tracker})
    return np.array(kept.data)


np.save(given.result, {"gray-scott": gray_scott, "spinodal": spinodal}[given.problem]())
