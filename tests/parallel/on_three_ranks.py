"""Scripts as users would write them, for `test_scripts.py` to run under one mpirun."""

import contextlib
import math
import random
import resource
import sys
import tomllib
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from mpi4py import MPI

import mgsim
from mgsim.cli.launch import run_under_mpi
from mgsim.parallel import shared
from mgsim.parallel.pencils import Pencils
from mgsim.parallel.process_grid import process_grid
from mgsim.run.simulation import Simulation
from mgsim.storage import hdf5
from tests.problems import DECAY, PROBLEMS, SPLIT
from tests.support import advance, assert_same_run, box, case_of, cli, snapshot, table

WORLD, TABLES = MPI.COMM_WORLD, tomllib.loads(DECAY)


def transposes_put_every_element_in_its_place(_):
    generator = random.Random(0)
    for _ in range(30):
        ranks = generator.choice([(3,), (3, 1), (1, 3)])
        shape = tuple(generator.randint(3, 11) for _ in range(len(ranks) + 1))
        whole = np.arange(math.prod(shape)).reshape(shape).astype(generator.choice("fdFD"))
        pencils = Pencils(WORLD, ranks)
        blocks = [whole[pencils.layout(shape, axis).slices].copy() for axis in range(len(shape))]
        for block in blocks:
            assert sorted(WORLD.allreduce(block.real.ravel().tolist())) == list(range(whole.size))
        for axis in range(len(ranks)):
            if transpose := pencils.transpose(shape, whole.dtype, axis):
                transpose.down(blocks[axis + 1], lower := np.empty_like(blocks[axis]))
                transpose.up(blocks[axis], upper := np.empty_like(blocks[axis + 1]))
                assert np.array_equal(lower, blocks[axis])
                assert np.array_equal(upper, blocks[axis + 1])
        pencils.close()


def shared_memory_gives_the_bits_that_transposes_do(_):
    def solved(text):
        case = case_of(text, "time.end=0.002", "time.step=0.001")
        with contextlib.closing(Simulation(case, WORLD, process_grid(case, 3))) as simulation:
            simulation.start()
            return advance(simulation)

    def refuse_on_one_rank(*address, original=shared._attach):
        return None if WORLD.rank == 1 else original(*address)

    cubic = '[species.c]\ndiffusivity = 0.1\nrate = "-c**3"\ninitial = "noise()"\n'
    grids = [box(64, 17, 64), box(7, 5, 3, periodic=False), box(5, 4)]  # by each kind of transform
    texts = [grid + cubic + method for grid in grids for method in ("", SPLIT)]
    for text in [*texts, PROBLEMS["compressible"].text]:
        with mock.patch("mgsim.parallel.pencils.FEWEST_SHARED", 0):
            with mock.patch.object(shared, "_attach", refuse_on_one_rank):
                expected = solved(text)
            with mock.patch("mgsim.parallel.pencils.Transpose.down", side_effect=AssertionError):
                assert np.array_equal(solved(text), expected)


def two_teams_solve_different_cases(folder):
    rate, team = 1 + WORLD.rank // 2, WORLD.Split(WORLD.rank // 2)
    case = mgsim.Case(TABLES, {"parameters.a": rate})
    summary = mgsim.solve(case, folder / str(rate), comm=team, quiet=True)
    assert summary["series"]["level"] == pytest.approx(np.exp(-rate))
    whole = np.random.default_rng(0).uniform(size=(9, 7))
    with mgsim.Simulation(case, comm=team) as simulation:
        simulation.set_fields({"c": whole[simulation.slices]})
        with pytest.raises(mgsim.InputError, match="finite"):
            simulation.set_fields({"c": np.nan if team.rank == team.size - 1 else 0})
        simulation.advance()
        assert simulation.series()["level"] == pytest.approx(whole.mean() * np.exp(-rate))


def the_disk_fills_up_during_a_write(folder):
    changes = {"grid.x.cells": 64, "grid.y.cells": 64, "checkpoint.every_steps": 1}
    case, limits = mgsim.Case(TABLES, changes), resource.getrlimit(resource.RLIMIT_FSIZE)

    def write(comm, path, *rest, original=hdf5._fill_together):
        if path.name.startswith("000000000003"):  # a quota strikes after the file is laid out
            resource.setrlimit(resource.RLIMIT_FSIZE, (20000, limits[1]))
        original(comm, path, *rest)

    failure = pytest.raises(mgsim.RunError, match="cannot be written")
    with mock.patch.object(hdf5, "_fill_together", write), failure:
        mgsim.solve(case, folder / "cut", quiet=True)
    resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    for name in ("cut", "whole"):
        mgsim.solve(case, folder / name, restart=True, quiet=True)
    assert_same_run(folder / "cut", folder / "whole")


def a_snapshot_is_resampled(folder):
    mgsim.solve(mgsim.Case(TABLES), folder, quiet=True)
    changes = {"species.c.initial": folder / "fields/000000.h5", "grid.x.cells": 14}
    tables = {name: tables for name, tables in TABLES.items() if name != "parameters"}
    with mgsim.Simulation(mgsim.Case(tables, changes | {"species.c.rate": 0})) as simulation:
        error = simulation.field("c") - 1 - np.sin(2 * np.pi * simulation.coordinates["x"])
    assert np.abs(error).max() < 1e-13 < np.ptp(snapshot(folder)["c"])


def sweeps_and_a_study_of_convergence(folder):
    source = [folder.parent / "my input.toml", "--overwrite", "--output", folder]
    for groups in ([], ["--ranks-each", 2]):
        cli("sweep", *source, "--vary", "parameters.a=1,-1e6,2,3", *groups, status=1)
        levels = [float(row["level"] or 0) for row in table(folder / "sweep.csv")]
        assert levels == pytest.approx([np.exp(-1), 0, np.exp(-2), np.exp(-3)])
        WORLD.Barrier()
    cli("converge", *source, "--set", "solver.method=adi", "--only", "grid")
    orders = {row["quantity"]: row["order"] for row in table(folder / "convergence.csv")}
    assert float(orders["field c"]) == pytest.approx(2, abs=0.2)


SCRIPTS = [
    transposes_put_every_element_in_its_place,
    shared_memory_gives_the_bits_that_transposes_do,
    two_teams_solve_different_cases,
    the_disk_fills_up_during_a_write,
    a_snapshot_is_resampled,
    sweeps_and_a_study_of_convergence,
]


def run_scripts(world):
    assert (world.size, hdf5.is_parallel()) == (3, True)
    for script in SCRIPTS:
        script(Path(sys.argv[1]) / script.__name__)


if __name__ == "__main__":
    sys.exit(run_under_mpi(run_scripts))
