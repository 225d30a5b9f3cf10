import imageio_ffmpeg
import numpy as np
import pytest
from PIL import Image

from mgsim.pictures.isosurface import draw_isosurface
from mgsim.pictures.results import Results
from mgsim.pictures.views import Maps
from mgsim.storage import dataset
from tests.problems import DECAY, PROBLEMS
from tests.support import box, cli, run

BALL = (
    box(20, 24, 28, edges="-1, 1")
    + """
    [species.c]
    initial = "(x - 0.3)**2 + y**2 + (z + 0.2)**2"
    [time]
    end = 0
"""
)


def pictures(folder, *options):
    cli("plot", folder, *options)
    paths = sorted(folder.glob("plots/*.png"))
    assert all(np.asarray(Image.open(path).convert("L")).std() > 10 for path in paths)
    return [path.stem for path in paths]


@pytest.fixture(scope="module")
def decay(tmp_path_factory):
    run(DECAY, folder := tmp_path_factory.mktemp("decay"))
    return folder


@pytest.mark.parametrize(
    ("name", "settings", "options", "expected"),
    [
        ("closure", [], [], ["fields", "history", "series"]),
        ("surfaces", [], ["--fields", "bound", "skin"], ["series", "surfaces"]),
        ("closure beside", [], [], ["closure", "fields", "series"]),
        ("layers", [], ["--fields", "S", "--at", "z=0.1"], ["fields", "isosurface", "series"]),
        (
            "incompressible",
            ["output.spectra=velocity", 'output.fields=["velocity_x", "velocity_y", "velocity_z"]'],
            ["--arrows", "--fields", "velocity_x"],
            ["fields", "isosurface", "series", "spectra"],
        ),
    ],
)
def test_the_pictures_suit_the_run(tmp_path, name, settings, options, expected):
    problem = PROBLEMS[name]
    run(problem.text, tmp_path, f"time.step={problem.step}", *settings)
    assert pictures(tmp_path, *options) == expected


def test_slices_and_the_isosurface_are_in_their_true_places(tmp_path, monkeypatch):
    run(BALL, tmp_path)
    results = Results(tmp_path)
    surface = draw_isosurface(results, ["c"], 0, 0.25).axes[0].collections[0]
    corners = surface._faces.reshape(-1, 3) if hasattr(surface, "_faces") else surface._vec[:3].T
    assert np.linalg.norm(corners - [0.3, 0, -0.2], axis=1) == pytest.approx(0.5, abs=0.01)

    reads, read = [], dataset._LazyField._values
    spy = lambda *arguments: reads.append(values := read(*arguments)) or values  # noqa: E731
    monkeypatch.setattr(dataset._LazyField, "_values", spy)
    (view := Maps(results, ["c"], [0], {"x": 10, "y": 12, "z": 14})).show(0)
    assert {values.ndim for values in reads} == {2}
    (image,) = view.figure.axes[1].images
    x, z = np.meshgrid(results.axes["x"].centres, results.axes["z"].centres)
    assert (image.axes.get_xlabel(), image.origin, *image.get_extent()) == (
        "x",
        "lower",
        -1,
        1,
        -1,
        1,
    )
    assert image.get_array().data == pytest.approx((x - 0.3) ** 2 + 1 / 24**2 + (z + 0.2) ** 2)


@pytest.mark.parametrize("name", ["a movie.mp4", "-movie.gif"])
def test_a_movie(decay, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    cli("plot", decay, f"--movie={name}", "--size", "320x240", "--frame-rate", 5)
    details, *frames = imageio_ffmpeg.read_frames(str(tmp_path / name))
    assert (details["size"], details["fps"], len(frames)) == ((320, 240), 5, 5)
    first, *_, last = (np.frombuffer(f, np.uint8).reshape(240, 320, 3).astype(int) for f in frames)
    change = np.abs(last - first)[30:]
    assert change[:, 80:200].mean() > 20  # the wave fades,
    assert change[:, 275:].mean() < 2  # and the colour bar stays


def test_a_run_in_progress_is_drawn_and_goes_on(tmp_path):
    drawn = []

    def draw(simulation):
        if simulation.steps == 3:
            drawn.extend(pictures(tmp_path))

    assert run(DECAY, tmp_path, callback=draw)["status"] == "finished"
    assert drawn == ["fields", "series"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--fields", "C"], "Did you mean 'c'"),
        (["--time", 2], "from 0 to 1"),
        (["--level", 1], "three axes"),
        (["--arrows"], "velocity_x"),
        (["--size", "640x480"], "is for --movie"),
        (["--movie", "a.avi"], ".mp4 or .gif"),
    ],
)
def test_mistakes(decay, options, message):
    assert message in cli("plot", decay, *options, status=2)
