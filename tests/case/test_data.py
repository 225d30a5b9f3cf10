"""Measured series as functions, and arrays and images as fields."""

import h5py
import numpy as np
import pytest
import sympy
from PIL import Image

from mgsim.errors import InputError
from mgsim.expressions.evaluate import evaluate
from mgsim.expressions.intervals import enclose
from mgsim.expressions.nodes import TIME
from mgsim.expressions.tabulated import Pixels, curve, raster
from mgsim.kernels.program import compile_terms
from mgsim.pictures.results import Results
from tests.support import box, case_of, final_series, run, solve, species, started

END = "[time]\nend = 1\n"
MEAN = "output.series.c=mean(c)"


def tabulated(path, knots, values):
    np.savetxt(path, np.column_stack([knots, values]), delimiter=",", header="s,value")
    return f"data.f.file={path}"


@pytest.mark.parametrize("is_small", [False, True])
def test_kernels_give_the_values_and_the_slopes(is_small):
    random, c = np.random.default_rng(0), sympy.Symbol("c")
    knots, values = np.sort(random.lognormal(0, 2, 500)), random.normal(size=500)
    f, points = curve("f", knots, values), np.append(knots, [-1, 1e9, np.nan, *(1.01 * knots)])
    terms, options = [f(c) + f(TIME), f(c).diff(c)], {"coordinates": {}, "is_small": is_small}
    found = np.zeros((2, len(points)))
    compile_terms([c], terms, dtype=np.dtype(float), **options)([points, *found], [0.7])
    exact = np.interp(points, knots, values)
    slopes = (np.interp(points * (1 + 1e-8), knots, values) - exact) / (1e-8 * points)
    assert found[0] == pytest.approx(exact + np.interp(0.7, knots, values), nan_ok=True)
    assert found[1] == pytest.approx(slopes, rel=1e-3, nan_ok=True)
    assert evaluate(f(c), {c: points}) == pytest.approx(exact, nan_ok=True)


def test_bounds_hold_every_value():
    random, x = np.random.default_rng(1), sympy.Symbol("x")
    f = curve("f", np.sort(random.uniform(size=77)), random.normal(size=77))
    expressions = [f(x), f(x).diff(x)]
    for is_smooth, periodic in np.ndindex(2, 2):
        pixels = Pixels(random.normal(size=(13, 5)), [bool(periodic)] * 2, is_smooth=is_smooth)
        expressions.append(raster("g", pixels, has_slopes=False)(x, x**2))
    low = random.uniform(-0.1, 1, 300)
    high = low + random.uniform(size=300) ** 6
    for expression in expressions:
        least, most = enclose(expression, {x: (low, high)}).value
        values = evaluate(expression, {x: np.linspace(low, high, 200)})
        assert (least <= values + 1e-12).all() and (values <= most + 1e-12).all()


@pytest.mark.parametrize(("rows", "method"), [(5, "exponential"), (20_001, "adi")])
def test_a_short_pulse_is_not_stepped_over(rows, method, tmp_path):
    t = np.linspace(0, 1, rows) if rows > 5 else np.array([0, 0.6999, 0.7, 0.7001, 1])
    values = np.sin(9 * t) * (rows > 5) + 1e3 * np.exp(-(((t - 0.7) / 2e-3) ** 2)) * (rows > 5)
    values[2] += 1e4 * (rows == 5)
    table = tabulated(tmp_path / "f.csv", t, values)
    text = box(4) + species("c", diffusivity=1, source="f(t)") + END
    exact = np.sum((values[1:] + values[:-1]) / 2 * np.diff(t))
    found = final_series(text, table, MEAN, f"solver.method={method}")["c"]
    assert found == pytest.approx(exact, rel=3e-4)


@pytest.mark.parametrize("method", ["exponential", "adi"])
def test_a_rate_law_from_a_table(method, tmp_path):
    """c falls as 3 exp(-t) to 2, and then at the rate 2."""
    table = tabulated(tmp_path / "f.csv", [9, 2, 1], [9, 2, 2])
    text = box(4) + species("c", diffusivity=1, initial="f(3)", rate="-f(c)") + END
    found = final_series(text, table, MEAN, f"solver.method={method}", "time.tolerance=1e-6")
    assert found["c"] == pytest.approx(2 - 2 * (1 - np.log(1.5)), rel=1e-4)


def test_leaving_the_range_gets_a_warning(tmp_path):
    table = tabulated(tmp_path / "f.csv", [0, 0.5], [1, 2])
    text = box(4) + species("c", rate="f(t)") + END
    assert "is used at 1, but its rows run from 0 to 0.5" in case_of(text, table).warnings[0]
    assert not case_of(text, table, "species.c.rate=f(mod(t, 0.5))").warnings
    assert "nothing uses it" in case_of(text, table, "species.c.rate=1").warnings[0]
    (warning,) = run(text, tmp_path / "run", table, "species.c.rate=f(c)")["warnings"]
    assert "data.f: is used at" in warning
    (tmp_path / "f.csv").write_text("point,level,time (s)\n0,1,0\n1,2,0.5")
    assert "first column, 'point', and not the file's time" in case_of(text, table).warnings[0]


def test_a_changed_file_is_noticed_and_both_are_kept(tmp_path):
    table = tabulated(path := tmp_path / "f.csv", [0, 9], [1, 1])
    text, folder = box(4) + species("c", rate="f(t)") + END, tmp_path / "run"
    run(text, folder, table, MEAN)
    assert not run(text, folder, table, MEAN, "time.end=2", restart=True)["warnings"]
    tabulated(path, [0, 9], [5, 5])
    found = run(text, folder, table, MEAN, "time.end=3", restart=True)
    assert found["warnings"] == ["Changed: the contents of data.f.file, at t = 2."]
    assert found["series"]["c"] == pytest.approx(7)
    assert len(list(folder.glob("data/f-*.csv"))) == 2
    path.unlink()
    assert Results(folder).case.data


@pytest.mark.parametrize("white", [np.uint8(255), np.uint16(65535)])
def test_an_image_is_the_right_way_up(white, tmp_path):
    pixels = np.zeros((2, 3), white.dtype)
    pixels[0, 2] = white  # top right
    Image.fromarray(pixels).save(path := tmp_path / "a.png")
    text = box(6, 4, 2, edges="-1, 2") + species("c") + END
    region = "region.spot={ where = 'picture > 0.5', initial = { c = 'picture' } }"
    expected = np.zeros((6, 4, 2))
    expected[4:, 2:] = 1
    found = solve(text, f"data.picture.file={path}", region, "time.end=0")[0]
    assert found == pytest.approx(expected, abs=1e-12)


def test_an_array_is_stretched_and_has_slopes(tmp_path):
    x, y = np.ix_((np.arange(5) + 0.5) / 5, (np.arange(9) + 0.5) / 9)
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["scan/height"], file["labels"] = x * (1 + 2 * y), np.array([[0], [2]])
    text = box(3, 4, periodic=False) + species("c", initial="a + 10 * (b == 2)") + END
    tables = [f"data.a={{ file = '{path}', dataset = 'scan/height' }}"]
    tables += [f"data.b={{ file = '{path}', dataset = 'labels' }}"]
    with started(text, *tables, "output.series.s=at(diff(a, y), 0.4, 0.3)") as simulation:
        x, y = simulation.domain.coordinates.values()
        assert simulation.field("c") == pytest.approx(x * (1 + 2 * y) + 10 * (x >= 0.5))
        assert simulation.measure().series(simulation.case.output.series)["s"] == pytest.approx(0.8)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("data.f.file=none.csv", "none.csv cannot be read"),
        ("data.f.file=3", "data.f.file: must be a path"),
        ("data.f.column=valeu", "Did you mean 'value'"),
        ("data.f.file=unsorted.csv", "line 4: 1 follows 2"),
        ("data.f.dataset=a", "dataset is for an HDF5 file"),
        ("species.c.rate=f", "it is a function"),
        ("species.c.rate=f(t, c)", "takes 1 argument"),
        ("data.exp.file=f.csv", "part of the expression language"),
        ("data.c.file=f.csv", "already means a species"),
        ("data.g.file=plane.npy", "has the shape"),
        ("data.g.file=holes.npy", r"not finite, at \[1\]"),
        ("time.end=g", "varies in space"),
    ],
)
def test_mistakes(setting, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tabulated("unsorted.csv", [0, 2, 1, 3], [0] * 4)
    for name, values in {"plane": np.eye(2), "holes": [0, np.nan], "line": [0, 1]}.items():
        np.save(name, values)
    settings = tabulated("f.csv", [0, 1], [0, 1]), "data.g.file=line.npy", setting
    with pytest.raises(InputError, match=message):
        case_of(box(4) + species("c", rate="g * f(t)") + END, *settings)
