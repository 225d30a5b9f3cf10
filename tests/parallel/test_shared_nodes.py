"""How mgsim starts MPI, and what it asks of a node that other users share."""

import sys

import pytest
from mpi4py import MPI

from tests.full_disk import on_a_small_disk
from tests.problems import DECAY
from tests.support import ROOT, finish, launch, snapshot_times, written

LEVEL = "from mpi4py import MPI; print(MPI.Query_thread())"
PROGRAM = f"import mgsim.__main__, sys; sys.exit = print; mgsim.__main__.main(); {LEVEL}"


@pytest.mark.parametrize(
    ("script", "variable", "level"),
    [
        (PROGRAM, None, MPI.THREAD_SERIALIZED),
        (f"import mgsim; {LEVEL}", None, MPI.THREAD_SERIALIZED),
        (f"import mgsim; {LEVEL}", "multiple", MPI.THREAD_MULTIPLE),
        (f"import mpi4py; mpi4py.rc.thread_level = 'multiple'; import mgsim; {LEVEL}", None, MPI.THREAD_MULTIPLE),
        (f"import mgsim, mpi4py; mpi4py.rc.thread_level = 'funneled'; {LEVEL}", None, MPI.THREAD_FUNNELED),
    ],
)  # fmt: skip
def test_the_thread_level_is_lowered_unless_the_user_chose_one(tmp_path, script, variable, level):
    environment = {"MPI4PY_RC_THREAD_LEVEL": variable, "OMPI_MCA_ess_singleton_isolated": "1"}
    result = finish(
        launch("-c", script, "check", written(tmp_path, DECAY), environment=environment)
    )
    assert result.returncode == 0, result.stderr
    assert int(result.stdout.split()[-1]) == level


def test_another_users_semaphore_is_no_obstacle_and_no_lock_file_is_made(tmp_path):
    """In a /dev/shm of the test's own, a folder stands for a semaphore that cannot be opened."""
    script = """
        mount -t tmpfs tmpfs /dev/shm
        for name in points 000000 000002 000000000008; do mkdir /dev/shm/sem.OMPIO_$name.h5.part; done
        RANKS=2 exec bash "$@"
    """
    launcher = [ROOT / "scripts/launch.sh", sys.executable, "-m", "mgsim", written(tmp_path, DECAY)]
    verbose = {"OMPI_MCA_io": "ompio", "OMPI_MCA_sharedfp_base_verbose": "100"}
    command = ["sh", "-ec", script, "sh", *launcher, "--output", tmp_path / "run"]
    result = on_a_small_disk(tmp_path / "disk", *command, **verbose)
    assert result.returncode == 0, result.stderr
    assert snapshot_times(tmp_path / "run") == [0, 0.25, 0.5, 0.75, 1]
    assert "write in turn" not in result.stderr
    if MPI.get_vendor()[0] == "Open MPI":
        assert "component sm" in result.stderr  # it is indeed saying what it does
    assert ".locktest." not in result.stderr
