"""Runs on a real, small file system, which something else fills while they write.

A moment is a count of the calls that one rank has made in `mgsim.storage`, so a seed repeats it.
"""

import collections
import contextlib
import errno
import json
import random
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
from mpi4py import MPI

import mgsim
from mgsim.cli.launch import run_under_mpi
from mgsim.parallel.collective import on_first_rank
from mgsim.storage import files, hdf5
from tests.support import ROOT, assert_same_run, box, clean_environment, finish, summary

WORLD = MPI.COMM_WORLD
LAYERS = {"ompio": "ompio", "romio": "^ompio"}  # ROMIO's name changes with its version
TEXT = (
    'model = "brusselator"'
    + box(18, 17, 20, edges="0, 4")
    + """
    [species.X]
    initial = "A + noise() / 3"
    [time]
    end = 0.04
    step = 0.01
    [output]
    every = 0.02
    [output.series]
    level = "mean(X)"
    [checkpoint]
    every_steps = 1
    keep = 1
"""
)


def on_a_small_disk(folder, *command, size="4m", ranks=None, **environment):
    """Run a command, for which alone `folder` is an empty file system. It needs no privilege.

    A hang ends in an error, at the limit that `finish` sets.
    """
    folder.mkdir(exist_ok=True)
    mount = f'mount -t tmpfs -o size={size} tmpfs "$0" && exec "$@"'
    launcher = ["bash", ROOT / "scripts/launch.sh"] if ranks else []
    command = [
        "unshare",
        "--map-root-user",
        "--mount",
        "sh",
        "-c",
        mount,
        folder,
        *launcher,
        *command,
    ]
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    # Open MPI takes the user for root there, and would try to share the real root's session folder.
    with tempfile.TemporaryDirectory() as scratch:
        environment = clean_environment(RANKS=str(ranks), TMPDIR=scratch, **environment)
        return finish(subprocess.Popen(command, env=environment, text=True, **streams))


def fill_at_seeded_moments(folder, ranks, layer, seeds):
    """Returns how many runs failed at each kind of file, and how many finished."""
    arguments = [sys.executable, "-m", "tests.full_disk", folder / "disk", folder, layer, *seeds]
    io = {"OMPI_MCA_io": LAYERS.get(layer)}
    result = on_a_small_disk(folder / "disk", *map(str, arguments), ranks=ranks, **io)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "write in turn" not in result.stderr
    return collections.Counter(json.loads(result.stdout.splitlines()[-1]))


def fill(path, spare=0):
    """Take all of the disk's free space but some bytes."""
    with path.open("ab", buffering=0) as file:
        with contextlib.suppress(OSError):
            while True:
                file.write(bytes(1 << 20))
        with contextlib.suppress(OSError):
            while True:
                file.write(bytes(512))
        file.truncate(max(0, path.stat().st_size - spare))


def solve(case, folder, actions=(), **options):
    """Do each action at its moment. Returns the error, if any, and the number of moments."""
    count, actions = 0, dict(actions)

    def tick(frame, event, _):
        nonlocal count
        if event in ("call", "c_call") and "/mgsim/storage/" in frame.f_code.co_filename:
            count += 1
            actions.get(count, lambda: None)()

    sys.setprofile(tick)
    try:
        mgsim.solve(case, folder, quiet=True, **options)
    except mgsim.RunError as error:
        return str(error), count
    finally:
        sys.setprofile(None)
    return None, count


def arrays(path):
    found = {}
    with h5py.File(path) as file:
        group = file.get("state", file)
        group.visititems(lambda name, data: found.update({name: data[()]}))
    return found


def check_what_is_left(folder, whole, error, has_room_again):
    for path in folder.rglob("*.h5"):
        found, right = arrays(path), arrays(whole / path.relative_to(folder))
        assert found.keys() == right.keys()
        for name, values in right.items():
            assert np.array_equal(found[name], values), f"{path} has a wrong {name}"
    assert not [*folder.rglob("*.part*")]
    if (folder / "series.csv").exists():
        rows, all_rows = ((f / "series.csv").read_text().splitlines(True) for f in (folder, whole))
        assert rows == all_rows[: len(rows)]
    if error:
        # MPI-IO gives no cause, and a second try finds none if there is room again by then.
        causes = "No space left on device" + "|MPI-IO (wrote|failed)" * has_room_again
        assert re.search(f"cannot be written: ({causes}).*Check the free space", error), error
    if (folder / "summary.json").exists():
        facts, expected = summary(folder), ("failed" if error else "finished", error)
        assert (facts["status"], facts.get("error")) == expected, facts
        # The run stopped at once, and kept the checkpoint before the one that it could not write.
        steps = [int(path.stem) for path in folder.glob("checkpoints/*")]
        assert max(steps, default=0) >= facts["steps"] - 1


def trial(seed, case, disk, whole, moments):
    """Returns the kind of file at which the run failed, or "finished"."""
    generator, folder, filler = random.Random(seed), disk / "run", disk / "filler"
    rank = generator.randrange(WORLD.size)
    moment = generator.randrange(moments[rank])
    spare = generator.choice([0, generator.randrange(60_000)])
    actions = {moment: lambda: fill(filler, spare)}
    if generator.random() < 0.4:  # the room comes back, so no later write gives the failure away
        actions[moment + generator.randrange(1, moments[rank] // 20)] = filler.unlink
    error, _ = solve(case, folder, actions if WORLD.rank == rank else {})
    assert WORLD.allgather(error) == [error] * WORLD.size

    def check():
        check_what_is_left(folder, whole, error, has_room_again=not filler.exists())
        filler.unlink(missing_ok=True)

    on_first_rank(WORLD, check)
    mgsim.solve(case, folder, restart=True, quiet=True)
    on_first_rank(WORLD, lambda: (assert_same_run(whole, folder), shutil.rmtree(folder)))
    return Path(error.split(": ")[0]).relative_to(folder).parts[0] if error else "finished"


def run_trials(world):
    """Even seeds split the grid into slabs, and odd ones into pencils. Of each four in a row, the
    last two have a file system that cannot reserve room, so that it runs out among the writes.
    """
    disk, scratch, layer, *seeds = sys.argv[1:]
    assert hdf5.is_parallel()
    if layer == "serial":
        hdf5.is_parallel = lambda: False
    pencils = [2, 2] if world.size == 4 else [1, world.size]
    splits, outcomes = [], []
    for grid in ([world.size, 1], pencils):
        tables, whole = tomllib.loads(TEXT), Path(scratch) / f"whole {len(splits)}"
        case = mgsim.Case(tables, {"solver.process_grid": grid})
        solve(mgsim.Case(case.tables, {"checkpoint.keep": 99}), whole)
        moments = world.allgather(solve(case, whole.with_name(f"count {len(splits)}"))[1])
        splits.append((case, Path(disk), whole, moments))
    for seed in map(int, seeds):
        unable = mock.patch.object(files, "_fallocate", return_value=errno.EOPNOTSUPP)
        with unable if seed % 4 > 1 else contextlib.nullcontext():
            outcomes.append(trial(seed, *splits[seed % 2]))
    if world.rank == 0:
        print(json.dumps(outcomes))


if __name__ == "__main__":
    sys.exit(run_under_mpi(run_trials))
