"""Gray-Scott by exponax. METHOD is the order of its exponential Runge-Kutta scheme."""

import common
import equinox
import exponax
import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

given = common.arguments()
stepper = exponax.stepper.reaction.GrayScott(
    3,
    given.cells * common.WIDTH,
    given.cells,
    common.END / given.steps,
    diffusivity_1=common.D_U,
    diffusivity_2=common.D_V,
    feed_rate=common.FEED,
    kill_rate=common.REMOVAL,
    order=int(given.method),
    dealiasing_fraction=2,  # keeps every mode, as the others do
)
# This stays among the modes between steps, and so saves a pair of transforms at each.
advance = equinox.filter_jit(exponax.RepeatedStepper(stepper, given.steps))
np.save(given.result, advance(common.gray_scott_start(given.cells))[1])
