"""The output folder: what it holds, what protects it, and restarts from it."""

import shutil
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
from mpi4py import MPI

from mgsim.case.reading import read_case
from mgsim.errors import InputError
from mgsim.run.job import Options, run_case
from mgsim.storage.folder import Folder
from tests.support import (
    assert_same_run,
    box,
    contents,
    difference,
    run,
    series,
    snapshot,
    snapshot_times,
    solve,
)

TEXT = (
    'model = "brusselator"'
    + box(6, 5, edges="0, 4")
    + """
    [species.X]
    initial = "A + noise() / 3"
    [time]
    end = 1
    [output]
    every = 0.25
    [output.series]
    level = "mean(X)"
    [checkpoint]
    every_steps = 4
    keep = 3
"""
)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    run(TEXT, folder := tmp_path_factory.mktemp("whole"))
    return folder


@pytest.fixture
def copy(whole, tmp_path):
    return shutil.copytree(whole, tmp_path / "copy")


def checkpoints(folder):
    return sorted(folder.glob("checkpoints/*.h5"))


def test_layout(whole):
    assert len(checkpoints(whole)) == 3
    with h5py.File(whole / "fields/000002.h5") as file:
        assert (file.attrs["time"], file.attrs["format_version"]) == (0.5, 1)
        assert file["X"].dims[1][0][()] == pytest.approx([0.4, 1.2, 2, 2.8, 3.6])
    index = ElementTree.parse(whole / "fields.xdmf")
    assert [float(time.get("Value")) for time in index.iter("Time")] == snapshot_times(whole)
    for item in index.iter("DataItem"):
        name, dataset = item.text.split(":")
        with h5py.File(whole / name) as file:
            assert file[dataset].shape == (6, 5)
    assert series(whole)["level"][-1] == pytest.approx(snapshot(whole)["X"].mean())


def test_the_stored_input_repeats_the_run(whole, tmp_path):
    run_case(read_case(whole / "input.toml"), MPI.COMM_WORLD, Options(tmp_path))
    assert_same_run(whole, tmp_path)


def test_an_earlier_run_is_replaced_only_on_request_and_other_files_stay(copy):
    (copy / "fields/notes.h5").write_text("mine")
    before = contents(copy)
    with pytest.raises(InputError, match=r"--restart.*--overwrite"):
        run(TEXT, copy)
    with pytest.raises(InputError, match="not finite"):
        run(TEXT, copy, "species.X.initial=log(-x)", overwrite=True)
    with pytest.raises(InputError, match="would be replaced"):
        run(TEXT, copy, f"species.X.initial={copy}/fields/000001.h5", overwrite=True)
    assert contents(copy) == before
    run(TEXT, copy, "time.end=0.25", overwrite=True)
    assert sorted(p.name for p in copy.glob("fields/*")) == ["000000.h5", "000001.h5", "notes.h5"]


def test_a_file_that_only_shares_a_name_is_never_replaced(tmp_path):
    (tmp_path / "input.toml").write_text(TEXT)
    with pytest.raises(InputError, match="not written by mgsim"):
        run(TEXT, tmp_path, overwrite=True)


def test_two_live_runs_cannot_share_a_folder(copy):
    (other := Folder(copy)).lock()
    with pytest.raises(InputError, match="another run"):
        run(TEXT, copy, restart=True)
    other.unlock()


def test_a_restart_rewinds_output_that_ran_past_the_checkpoint(whole, copy):
    run(TEXT, copy, restart_from=checkpoints(copy)[0])
    assert_same_run(whole, copy)
    run(TEXT, copy, restart=True)
    assert_same_run(whole, copy)


def test_a_restart_into_another_folder(whole, tmp_path):
    run(TEXT, tmp_path, restart_from=checkpoints(whole)[0])
    assert difference(snapshot(whole), snapshot(tmp_path)) == 0
    assert 0 < snapshot_times(tmp_path)[0] == series(tmp_path)["t"][0]


def flip_a_bit(path):
    with h5py.File(path) as file:
        offset = next(iter(file["state"].values())).id.get_offset()
    content = bytearray(path.read_bytes())
    content[offset + 17] ^= 1
    path.write_bytes(content)


def truncate(path):
    path.write_bytes(path.read_bytes()[:-100])


@pytest.mark.parametrize("damage", [flip_a_bit, truncate, lambda path: path.write_bytes(b"")])
def test_a_damaged_checkpoint_is_passed_over(whole, copy, damage):
    damage(checkpoints(copy)[-1])
    run(TEXT, copy, restart=True)
    assert_same_run(whole, copy)
    for path in checkpoints(copy):
        damage(path)
    before = contents(copy)
    with pytest.raises(InputError, match="No sound checkpoint"):
        run(TEXT, copy, restart=True)
    assert contents(copy) == before


@pytest.mark.parametrize(
    ("setting", "key"),
    [
        ("grid.x.cells=8", "grid"),
        ("grid.x.edges=[0, 5]", "grid"),
        ("species.Z.initial=1", "species"),
        ("solver.method=split", "solver.method"),
        ("solver.precision=single", "solver.precision"),
        ("time.end=0.5", "time.end"),
    ],
)
def test_a_restart_refuses_what_the_checkpoint_cannot_serve(copy, setting, key):
    before = contents(copy)
    with pytest.raises(InputError, match=f"input: {key}: "):
        run(TEXT, copy, setting, restart=True)
    assert contents(copy) == before


def test_a_newer_format_is_refused_by_name(copy):
    with h5py.File(checkpoints(copy)[-1], "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(InputError, match="format version 99"):
        run(TEXT, copy, restart=True)


def test_a_new_background_leaves_the_concentrations_alone(whole, tmp_path):
    run(TEXT, tmp_path, "parameters.A=2", restart_from=checkpoints(whole)[-1])
    assert difference(snapshot(whole), snapshot(tmp_path)) < 1e-14


def test_a_later_end_and_other_output_settings_just_work(copy):
    run(TEXT, copy, "time.end=2", "output.every=0.5", "output.series.top=max(Y)", restart=True)
    assert snapshot_times(copy) == [0, 0.25, 0.5, 0.75, 1, 1.5, 2]
    table = series(copy)
    assert np.array_equal(np.isnan(table["top"]), table["t"] < 1)


def test_a_column_never_mixes_two_definitions(whole, copy):
    first = checkpoints(copy)[-1]
    for _ in range(2):  # as when a job is killed before its next checkpoint
        settings = ["time.end=1.25", "checkpoint.keep=99", "output.series.level=2 * mean(X)"]
        run(TEXT, copy, *settings, restart_from=first)
    table, old = series(copy), series(whole)["level"]
    assert list(table) == ["t", "level", "level_until_1"]
    assert np.array_equal(table["level_until_1"][: len(old)], old)
    assert np.array_equal(np.isnan(table["level"]), table["t"] < 1)
    assert table["level"][len(old) - 1] == pytest.approx(2 * old[-1])


def test_the_summary_remembers_a_change_of_the_equations(copy):
    for _ in range(2):
        (warning,) = run(TEXT, copy, "parameters.A=2", restart=True)["warnings"]
        assert warning == "Changed: parameters.A, from 3 to 2, at t = 1."


def test_a_restart_keeps_a_finished_run_that_has_no_checkpoint(copy):
    shutil.rmtree(copy / "checkpoints")
    before = contents(copy)
    with pytest.raises(InputError, match="checkpoints are gone"):
        run(TEXT, copy, restart=True)
    assert contents(copy) == before


def test_initial_values_from_files(whole, tmp_path):
    np.save(tmp_path / "start.npy", values := np.arange(30).reshape(6, 5))
    files = [
        f"species.X.initial={tmp_path}/start.npy",
        f"species.Y.initial={whole}/fields/000004.h5",
    ]
    x, y = solve(TEXT, *files, "time.end=0")
    assert x + 3 == pytest.approx(values, abs=1e-13)
    assert y + 2 == pytest.approx(snapshot(whole)["Y"])
    with pytest.raises(InputError, match=r"shape \(6, 5\)"):
        solve(TEXT, files[0], "grid.y.cells=6")


@pytest.mark.parametrize("name", ["fields/000001.h5", "series.csv"])
def test_a_restart_that_cannot_read_the_output_changes_nothing(copy, name):
    (copy / name).write_text("t\nnonsense\n")
    before = contents(copy)
    with pytest.raises(InputError, match="cannot be read"):
        run(TEXT, copy, restart_from=checkpoints(copy)[0])
    assert contents(copy) == before
