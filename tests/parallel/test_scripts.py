from tests.problems import DECAY
from tests.support import finish, launch, written


def test_scripts_on_three_ranks(tmp_path):
    written(tmp_path, DECAY)
    result = finish(launch("-m", "tests.parallel.on_three_ranks", tmp_path, ranks=3))
    assert result.returncode == 0, result.stdout + result.stderr
    assert (tmp_path / "sweeps_and_a_study_of_convergence/convergence.csv").exists()
