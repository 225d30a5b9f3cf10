"""A new run from a snapshot on another grid."""

import numpy as np
import pytest

from tests.support import box, centres, cli, orders, run, solve, written

REST = '[time]\nend = 0\n[species.c]\nbackground = 2\ninitial = "{}"\n'


def carried_over(folder, before, after, initial, *settings):
    run(before + REST.format(initial), folder, "output.fields=phi_c")
    return solve(after + REST.format(folder / "fields/000000.h5"), *settings)[0] + 2


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("cells", [(13, 20), (7, 9)])
def test_a_spectral_grid_loses_nothing(tmp_path, periodic, cells):
    before, after = box(8, 11, periodic=periodic), box(*cells, periodic=periodic)
    found = carried_over(tmp_path, before, after, "cos(2 * pi * x) * cos(4 * pi * y)")
    x, y = centres(after + REST.format(0))
    assert found == pytest.approx(np.cos(2 * np.pi * x) * np.cos(4 * np.pi * y), abs=1e-12)


def test_finite_volumes_are_second_order_and_make_no_new_extremes(tmp_path):
    after = box(50, periodic=False).replace("cells", "grading = 4, cells")
    (x,), errors = centres(after + REST.format(0)), []
    for cells in (16, 32, 64):
        found = carried_over(
            tmp_path / str(cells), box(cells, periodic=False), after, "cos(pi * x)"
        )
        errors.append(np.abs(found - np.cos(np.pi * x)).mean())
    assert orders(errors) == pytest.approx(2, abs=0.3)
    step = carried_over(tmp_path / "step", box(16, periodic=False), after, "x > 0.5")
    assert (step.min(), step.max()) == pytest.approx((0, 1))


def test_a_larger_box_is_filled_with_the_background_and_the_log_says_so(tmp_path):
    after = box(16, edges="0, 2")
    assert carried_over(tmp_path / "old", box(8), after, "5") == pytest.approx([5] * 8 + [2] * 8)
    path = written(tmp_path, after + REST.format("old/fields/000000.h5"))
    assert "Warning" in cli(path, "--output", tmp_path / "new")


def test_neither_a_solid_nor_a_new_boundary_value_leaks_in(tmp_path):
    before, after = box(8, periodic=False), box(32, periodic=False)
    solid = '[region.wall]\nwhere = "x > 0.5"\nsolid = true\n'
    assert carried_over(tmp_path / "a", before + solid, after + solid, 1) == pytest.approx(
        [1] * 16 + [0] * 16
    )
    held = ['boundary.ends={side = ["x_min", "x_max"], value = {c = 2}}', "species.c.diffusivity=1"]
    assert carried_over(tmp_path / "b", before, after, 1, *held) == pytest.approx(1)
