"""The problems by exponax. METHOD is the order of its exponential Runge-Kutta scheme."""

import common
import equinox
import exponax
import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


class Flame(exponax.stepper.KuramotoSivashinsky):
    """Its own fourth derivative is the sum of those along the axes, not laplacian(laplacian)."""

    def _build_linear_operator(self, derivative_operator):
        laplacian = (derivative_operator**2).sum(axis=0, keepdims=True)
        return -laplacian - laplacian**2


given = common.arguments()
options = {"order": int(given.method), "dealiasing_fraction": 2}  # every mode, as the others keep
if given.problem == "flame":
    grid = 2, common.FLAME_WIDTH, given.cells, common.FLAME_END / given.steps
    stepper = Flame(*grid, **options)
    start = common.flame_start(given.cells)[None]
else:
    stepper = exponax.stepper.reaction.GrayScott(
        3,
        given.cells * common.WIDTH,
        given.cells,
        common.END / given.steps,
        diffusivity_1=common.D_U,
        diffusivity_2=common.D_V,
        feed_rate=common.FEED,
        kill_rate=common.REMOVAL,
        **options,
    )
    start = common.gray_scott_start(given.cells)
# This stays among the modes between steps, and so saves a pair of transforms at each.
advance = equinox.filter_jit(exponax.RepeatedStepper(stepper, given.steps))
np.save(given.result, advance(start)[-1])
