"""Fits, against closed forms and linear regression."""

import json
import tomllib

import numpy as np
import pytest

import mgsim
import mgsim.cli.fit  # before its figure is patched out
from mgsim.analysis.fitting.differences import Differences
from mgsim.analysis.fitting.trials import Trials
from mgsim.kernels.cache import compile_source
from tests.support import box, cli, species, written

LINE = (
    box(2)
    + species("c", initial="a", rate="b * gain")
    + "[parameters]\na = 1\nb = 1\ngain = 1\n[time]\nend = 4\nstep = 1\n[output.series]\nc = 'mean(c)'"
)
TIMES, VALUES = np.array([4, 1, 2, 2, 3.0]), np.array([-1.1, 2.1, 0.9, 1.05, 0.1])


@pytest.fixture(autouse=True)
def _no_figure(monkeypatch):
    """The shipped input draws one."""
    monkeypatch.setattr("mgsim.pictures.fits.draw_fit", lambda *_: None)


def fitted(folder, text, columns, free, **options):
    data = np.column_stack(list(columns.values()))
    np.savetxt(folder / "data.csv", data, delimiter=",", header=",".join(columns))
    case = mgsim.Case(tomllib.loads(text))
    return mgsim.fit(case, folder / "data.csv", free, folder / "fit", quiet=True, **options)


def test_three_keys_of_very_different_sizes_from_ten_times_off(tmp_path):
    text = box(2) + species("A", initial="a", rate="-k * A") + species("B", rate="k * A - m * B")
    text += "[parameters]\na = 2e-9\nk = 1\nm = 300\n[time]\nend = 0.2\n"
    text += "[output.series]\nleft = 'mean(A)'\nmade = '1e6 * mean(B)'"
    t, (a, k, m) = np.array([1, 2, 3]) / 16, (truth := (2e-10, 10, 30))
    made = 1e6 * a * k / (m - k) * (np.exp(-k * t) - np.exp(-m * t))
    columns = {"t": t, "left": a * np.exp(-k * t), "made": made}
    found = fitted(tmp_path, text, columns, [f"parameters.{name}" for name in "akm"])
    assert list(found["values"].values()) == pytest.approx(truth, rel=1e-3, abs=0)
    assert (found["status"], found["warnings"]) == ("finished", [])
    stored = tomllib.loads((tmp_path / "fit/input.toml").read_text())
    assert stored["parameters"]["k"] == found["values"]["parameters.k"]


def test_a_line_has_the_errors_of_regression_and_resumes(tmp_path, monkeypatch):
    free, columns = {"parameters.a": None, "parameters.b": (-9, 9)}, {"t": TIMES, "c": VALUES}
    solve, kernels = Trials._solve, []

    def counted(*arguments):
        found = solve(*arguments)
        kernels.append(compile_source.cache_info().misses)
        if len(kernels) == 4:
            (tmp_path / "fit/STOP").touch()
        return found

    monkeypatch.setattr(Trials, "_solve", counted)
    assert fitted(tmp_path, LINE, columns, free)["status"] == "stopped"
    with (tmp_path / "fit/runs.jsonl").open("a") as file:
        file.write('{"settings": ["parame')
    with pytest.raises(mgsim.InputError, match="holds an earlier fit"):
        fitted(tmp_path, LINE, columns, free)
    with pytest.raises(mgsim.InputError, match="another input"):
        fitted(tmp_path, LINE.replace("gain = 1", "gain = 2"), columns, free, restart=True)
    found = fitted(tmp_path, LINE, columns, free, restart=True)
    assert len(kernels) == found["runs"]
    assert len(set(kernels)) == 1
    assert found.items() <= json.loads((tmp_path / "fit/fit.json").read_text()).items()

    (b, a), covariance = np.polyfit(TIMES, VALUES, 1, cov=True)
    errors = np.sqrt(np.diag(covariance))
    assert list(found["values"].values()) == pytest.approx([a, b], rel=1e-3)
    assert list(found["errors"].values()) == pytest.approx(errors[::-1], rel=1e-3)
    correlation = found["correlations"]["parameters.a"]["parameters.b"]
    assert correlation == pytest.approx(covariance[0, 1] / errors.prod(), rel=1e-4)


def test_a_jump_nearby_is_not_taken_for_the_jacobians_error():
    def predict(points):
        return [np.array([10 + x[0] if x[0] < 0.03 else 0.0]) for x in points]

    differences = Differences(predict, ["k"], np.array([[-9.0], [9.0]]), np.ones(1), 1e-4)
    slope = differences.accurate(x := np.zeros(1))
    assert differences.accurate(x, stretch=2) < -10
    assert [slope.item(), differences.error(x, slope).item()] == pytest.approx([1, 0], abs=1e-9)


def test_keys_that_the_data_cannot_tell_apart(tmp_path):
    columns = {"t": TIMES, "c": 1 + 1.2 * TIMES, "c_sd": 0 * TIMES + 0.1}
    found = fitted(tmp_path, LINE, columns, ["parameters.b", "parameters.gain"])
    assert np.prod(list(found["values"].values())) == pytest.approx(1.2, rel=1e-3)
    assert list(found["errors"].values()) == [None, None]
    assert "cannot tell parameters.b and parameters.gain apart" in found["warnings"][0]


def test_a_bound_holds_and_a_poor_fit_is_named(tmp_path):
    columns = {"t": [4], "c": [9], "c_sd": [0.01]}
    found = fitted(tmp_path, LINE, columns, {"parameters.b": (None, 1.1)})
    assert found["values"]["parameters.b"] == pytest.approx(1.1)
    assert found["chi_square"] == pytest.approx(360**2)
    assert "at its bound" in found["warnings"][0]
    assert "360 times its standard deviations" in found["warnings"][1]


@pytest.mark.parametrize(
    ("data", "free", "message"),
    [
        ("t,c\n1,2\n2,3", "b", "Did you mean 'parameters.b'"),
        ("t,c\n1,2\n2,3", "time.end", "cannot be fitted"),
        ("t,c\n1,2\n2,3", "species.c.rate=3", "KEY=LOW:HIGH"),
        ("t,c\n1,2\n2,3", "parameters.b=2:3", "starts at 1"),
        ("t,c\n1,2\n2000,3", "parameters.b", "line 3: t = 2000 is outside the run"),
        ("t,C\n1,2\n2,3", "parameters.b", "Its series are: c"),
        ("T,c\n1,2\n2,3", "parameters.b", "first column is headed 'T'"),
        ("b,c\n1,2\n2,3", "parameters.b", "cannot be free"),
        ("parameters.q,c\n1,2\n2,3", "parameters.b", "nothing uses it"),
        ("t,c,c_sd\n1,2,1\n2,3,0", "parameters.b", "line 3: c_sd is not above 0"),
        ("t,c\n1,2", "parameters.b", "too few"),
    ],
)
def test_mistakes(data, free, message, tmp_path):
    files = written(tmp_path, LINE), "--data", written(tmp_path, data, "data.csv")
    assert message in cli("fit", *files, "--free", free, "--output", tmp_path / "fit", status=2)
    assert not (tmp_path / "fit").exists()
