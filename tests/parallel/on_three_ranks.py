"""Scripts as users would write them, for `test_scripts.py` to run under one mpirun."""

import contextlib
import errno
import io
import math
import os
import random
import re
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
from mgsim.parallel.nodes import Nodes
from mgsim.parallel.pencils import Block, Layout, Pencils
from mgsim.parallel.process_grid import process_grid
from mgsim.run.simulation import Simulation
from mgsim.storage import hdf5, segments
from tests.problems import DECAY, PROBLEMS, SPLIT
from tests.support import advance, assert_same_run, box, case_of, cli, snapshot, species, table

WORLD, TABLES = MPI.COMM_WORLD, tomllib.loads(DECAY)


def on_nodes(*names):
    """As if each rank lay on the node with its name. Long tests have real ones."""

    def divide(nodes, comm, original=Nodes.__init__):
        split = mock.Mock(side_effect=lambda _: comm.Split(names[WORLD.rank]))
        original(nodes, mock.Mock(wraps=comm, rank=comm.rank, Split_type=split))
        nodes.comm = comm

    return mock.patch.object(Nodes, "__init__", divide)


def adi_gives_one_ranks_values_on_any_nodes(_):
    """Blocks go down to one plane, and the last case is so stiff that all planes feel each other."""

    def solved(case, comm, ranks):
        with contextlib.closing(Simulation(case, comm, ranks)) as simulation:
            simulation.start()
            return advance(simulation), simulation.domain.layout.slices

    wave = species("c", diffusivity=1, initial="cos(2 * pi * x) * (2 + sin(2 * pi * y))")
    settings = "solver.method=adi", "solver.linear=iterative", "time.step=1e-3", "time.end=2e-3"
    for cells, periodic in [(4, True), (7, False), (40, True)]:
        case = case_of(box(cells, 5, 3, periodic=periodic) + wave, *settings)
        whole, _ = solved(case, MPI.COMM_SELF, (1, 1))
        for names in [(0, 0, 0), (0, 0, 1), (0, 1, 1), (0, 1, 0)]:
            with on_nodes(*names), mock.patch.object(Pencils, "transpose", return_value=None):
                found, slices = solved(case, WORLD, (3, 1))
            assert found[0] == pytest.approx(whole[0][slices], abs=1e-13)


def transposes_put_every_element_in_its_place(folder):
    _transposes_at_random(folder)
    for names in [(0, 0, 0), (0, 0, 1), (0, 1, 1)]:
        with on_nodes(*names), mock.patch("mgsim.parallel.pencils.FEWEST_SHARED", 0):
            _transposes_at_random(folder)


def _transposes_at_random(_):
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
                transpose.up(blocks[axis], own := transpose.zeros())
                transpose.down(own, lower := np.empty_like(blocks[axis]))
                assert np.array_equal(lower, blocks[axis])
        pencils.close()


def shared_memory_gives_the_bits_that_transposes_do(_):
    def solved(text):
        case = case_of(text, "time.end=0.002", "time.step=0.001")
        with contextlib.closing(Simulation(case, WORLD, process_grid(case, 3))) as simulation:
            simulation.start()
            return advance(simulation)

    def refuse_on_one_rank(*address, original=shared._attach):
        return None if WORLD.rank == 1 else original(*address)

    def no_transposes(*_):
        return mock.Mock(down=mock.Mock(side_effect=AssertionError))

    cubic = '[species.c]\ndiffusivity = 0.1\nrate = "-c**3"\ninitial = "noise()"\n'
    grids = [box(64, 17, 64), box(7, 5, 3, periodic=False), box(5, 4)]  # by each kind of transform
    texts = [grid + cubic + method for grid in grids for method in ("", SPLIT)]
    for text in [*texts, PROBLEMS["compressible"].text]:
        with mock.patch("mgsim.parallel.pencils.FEWEST_SHARED", 0):
            with mock.patch.object(shared, "_attach", refuse_on_one_rank):
                expected = solved(text)
            with mock.patch("mgsim.parallel.pencils.Pencils.transpose", side_effect=no_transposes):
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


def segments_cover_an_array_once_and_in_order(_):
    generator = random.Random(0)
    for _ in range(60):
        ranks = generator.choice([(3,), (3, 1), (1, 3)])
        shape = tuple(generator.randint(3, 9) for _ in range(len(ranks) + 1))
        whole = np.arange(math.prod(shape)).reshape(shape).astype(generator.choice("fdFD"))
        with contextlib.closing(Pencils(WORLD, ranks)) as pencils:
            layout = pencils.layout(shape, generator.randrange(len(shape)))
        names = ("LONG_LOCAL_RUN", "LONGEST_LINE", "ROUND_BYTES")
        with mock.patch.multiple(segments, **{n: generator.choice([1, 100, 10**6]) for n in names}):
            own = list(segments.segments(WORLD, Block(whole[layout.slices], layout)))
        for start, values in own:
            assert np.array_equal(values, whole.ravel()[start : start + len(values)])
        covered = WORLD.allreduce([int(value.real) for s in own for value in s.values])
        assert sorted(covered) == list(range(whole.size))
    layout = Layout((6, 5, 6), (0, 0, 2 * WORLD.rank), (6, 5, 2))  # 30 runs become one
    assert len(list(segments.segments(WORLD, Block(np.zeros(layout.shape), layout)))) == 1


@contextlib.contextmanager
def mpi_io(write=MPI.File.Write_at, opening=lambda name, mode: None):
    """The real MPI-IO, with `write` in place of its own, and `opening` called before each open."""

    class File(MPI.File):
        Write_at = write

        @classmethod
        def Open(cls, comm, name, mode, original=MPI.File.Open):
            opening(name, mode)
            (file := cls(original(comm, name, mode))).name = name
            return file

    with mock.patch.object(MPI, "File", File):
        yield


def a_failed_write_ends_the_run_at_that_file(folder):
    """Each fault strikes one rank, for one file, so no later failure can stand in for it."""
    changes = {"grid.x.cells": 64, "grid.y.cells": 64, "checkpoint.every_steps": 1}
    case = mgsim.Case(TABLES, changes | {"checkpoint.keep": 1})
    write_at, fsync, limits = MPI.File.Write_at, os.fsync, resource.getrlimit(resource.RLIMIT_FSIZE)
    mgsim.solve(case, folder / "whole", quiet=True)

    def lose(file, place, content, status):
        status.Set_elements(MPI.BYTE, len(content))

    def lose_the_end(file, place, content, status):
        write_at(file, place, content[:-8])
        lose(file, place, content, status)

    def stray(file, place, content, status):
        write_at(file, 0, bytes(8))
        write_at(file, place, content, status)

    def stop_short(file, place, content, status):
        write_at(file, place, content[:-8], status)

    def refuse(*_):
        raise MPI.Exception(MPI.ERR_IO)

    def exceed_a_quota(*arguments):
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
        write_at(*arguments)

    def fail_to_sync(*arguments):
        write_at(*arguments)
        os.fsync = mock.Mock(side_effect=OSError(errno.EIO, "lost"))

    faults = [
        (lose, "checkpoints/000000000003.h5", r"state/\w+ was not read back as it was written"),
        (lose, "points.h5", "x was not read back"),
        (lose_the_end, "fields/000002.h5", "c was not read back"),
        (stray, "fields/000002.h5", "its metadata was not read back"),
        (stop_short, "checkpoints/000000000003.h5", r"MPI-IO wrote \d+ of \d+ bytes"),
        (refuse, "fields/000002.h5", "MPI-IO failed"),
        (exceed_a_quota, "checkpoints/000000000003.h5", "File too large"),
        (fail_to_sync, "checkpoints/000000000003.h5", "Input/output error"),
    ]
    for number, (fault, name, cause) in enumerate(faults):
        cut = folder / str(number)

        def write(file, *arguments, fault=fault, target=str(cut / name), rank=(number + 1) % 3):
            is_struck = WORLD.rank == rank and file.name.startswith(target)
            (fault if is_struck else write_at)(file, *arguments)

        message = f"{name}: cannot be written: {cause}"
        with mpi_io(write), pytest.raises(mgsim.RunError, match=message):
            mgsim.solve(case, cut, quiet=True)
        os.fsync = fsync
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert not [*cut.glob(f"{name}*")]
        kept = [int(path.stem) for path in cut.glob("checkpoints/*")]
        assert kept == {"checkpoints": [2], "fields": [3], "points.h5": []}[Path(name).parts[0]]
        WORLD.Barrier()
        mgsim.solve(case, cut, restart=True, quiet=True)
        assert_same_run(cut, folder / "whole")


def mpi_io_creates_each_file_and_opens_it_once(folder):
    """Striping is fixed when a file is created, and each open is costly on a cluster."""
    opened, sizes = [], []

    def note(name, mode):
        opened.append((name, Path(name).exists(), bool(mode & MPI.MODE_CREATE)))

    def write(file, *arguments, original=MPI.File.Write_at):
        sizes.append(file.Get_size() - Path(file.name).stat().st_size)
        original(file, *arguments)

    case = mgsim.Case(TABLES, {"species.d.initial": 1, "output.every": 1})
    with mpi_io(write, note):
        mgsim.solve(case, folder, quiet=True)
    paths = [*folder.rglob("*.h5")]
    assert len(opened) == len(paths) == 4
    assert {facts[1:] for facts in opened} == {(WORLD.rank > 0, WORLD.rank == 0)}
    assert set(sizes) == {0}  # the file that is laid out is still the one that MPI-IO made


def ranks_write_in_turn_where_mpi_io_cannot(folder):
    def refuse(name, mode):
        if WORLD.rank == 1:
            raise MPI.Exception(MPI.ERR_OTHER)

    case, long = mgsim.Case(TABLES), folder / ("long" * 50) / ("path" * 20)
    mgsim.solve(case, folder / "whole", quiet=True)
    with contextlib.redirect_stderr(io.StringIO()) as printed:
        mgsim.solve(case, long, quiet=True)  # Open MPI would overrun a buffer
        with mpi_io(opening=refuse):
            mgsim.solve(case, folder / "refused", quiet=True)
    if WORLD.rank == 0:
        cause = re.escape(MPI.Get_error_string(MPI.ERR_OTHER))
        assert re.search(f"longer than.*write in turn(?s:.*){cause}", printed.getvalue())
    for other in (long, folder / "refused"):
        assert_same_run(folder / "whole", other)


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


def a_fit_shares_its_runs(folder):
    """A calibration curve: the final amount is S0 exp(-k)."""
    tables = tomllib.loads(box(6, 6) + species("c", diffusivity=1, initial="S0", rate="-k * c"))
    tables |= {"parameters": {"S0": 1, "k": 1}, "time": {"end": 1}}
    case, data = mgsim.Case(tables, {"output.series.left": "mean(c)"}), folder.with_suffix(".csv")
    if WORLD.rank == 0:
        data.write_text(f"S0 (mM),left,left_sd\n2,{2 / math.e**1.2},0.01\n3,{3 / math.e**1.2},0.01")
    WORLD.Barrier()
    with mock.patch("mgsim.pictures.fits.draw_fit"):
        found = mgsim.fit(case, data, ["parameters.k"], folder, quiet=True)
    assert found["values"]["parameters.k"] == pytest.approx(1.2, rel=1e-4)
    assert found["errors"]["parameters.k"] == pytest.approx(0.01 * math.e**1.2 / 13**0.5, rel=1e-3)


def a_run_with_data_ends_at_its_stop(folder):
    """c = g t^2 / 2, and g is largest on the last rank."""
    if WORLD.rank == 0:
        folder.mkdir()
        np.save(folder / "g.npy", np.array([[1], [2], [4]]))
        (folder / "f.csv").write_text("t,f\n0,0\n9,9")
    WORLD.Barrier()
    tables = tomllib.loads(box(6, 6) + species("c", rate="g * f(t)"))
    tables["data"] = {"g": {"file": folder / "g.npy"}, "f": {"file": folder / "f.csv"}}
    tables |= {"time": {"end": 9, "stop": "max(c) > 1"}, "output": {"series": {"c": "min(c)"}}}
    found = mgsim.solve(mgsim.Case(tables), folder / "run", quiet=True)
    assert found["stop_time"] == pytest.approx(0.5**0.5, rel=1e-5)
    assert found["extremes"]["c"]["max"] == pytest.approx(0.25, rel=1e-5)


SCRIPTS = [
    transposes_put_every_element_in_its_place,
    shared_memory_gives_the_bits_that_transposes_do,
    adi_gives_one_ranks_values_on_any_nodes,
    two_teams_solve_different_cases,
    segments_cover_an_array_once_and_in_order,
    a_failed_write_ends_the_run_at_that_file,
    mpi_io_creates_each_file_and_opens_it_once,
    ranks_write_in_turn_where_mpi_io_cannot,
    a_snapshot_is_resampled,
    sweeps_and_a_study_of_convergence,
    a_fit_shares_its_runs,
    a_run_with_data_ends_at_its_stop,
]


def run_scripts(world):
    assert (world.size, hdf5.is_parallel()) == (3, True)
    for script in SCRIPTS:
        script(Path(sys.argv[1]) / script.__name__)


if __name__ == "__main__":
    sys.exit(run_under_mpi(run_scripts))
