"""Published values that take minutes."""

import numpy as np
import pytest

from tests.support import final_series, run, series, shipped


@pytest.mark.parametrize(("method", "tolerance"), [("exponential", 1e-3), ("adi", 1e-2)])
def test_the_period_of_barkleys_spiral(method, tolerance, tmp_path):
    """From the data of Sandstede and Scheel's spiral-wave codes."""
    settings = ["time.step=0.005"] * (method == "adi")
    run(
        shipped("spiral_wave"),
        tmp_path,
        f"solver.method={method}",
        "time.end=45",
        "output.series_every=0.01",
        *settings,
    )
    t, u = (series(tmp_path)[name] for name in ("t", "probe"))
    rises = np.flatnonzero((u[:-1] < 0.5) & (u[1:] >= 0.5))
    times = t[rises] + (0.5 - u[rises]) / (u[rises + 1] - u[rises]) * 0.01
    assert np.diff(times)[-4:].mean() == pytest.approx(3.41822, rel=tolerance)


def test_finite_volumes_converge_on_the_energy_of_the_spinodal_benchmark():
    settings = "solver.method=adi", "time.end=20"
    coarse, fine = (
        final_series(shipped("spinodal"), *settings, f"grid.x.cells={n}", f"grid.y.cells={n}")[
            "energy"
        ]
        for n in (140, 200)
    )
    assert fine + (fine - coarse) / ((200 / 140) ** 2 - 1) == pytest.approx(209.43, rel=3e-3)
