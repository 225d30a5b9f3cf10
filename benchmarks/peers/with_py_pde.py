"""Gray-Scott by py-pde, with a compiled right-hand side. METHOD is SOLVER/BACKEND."""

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
options = {"solver": solver, "backend": backend, "tracker": None}
if solver != "adams-bashforth":
    options["adaptive"] = False
np.save(
    given.result, equations.solve(start, common.END, common.END / given.steps, **options)[1].data
)
