"""mgsim installed by pip alone, outside the checkout. It compiles mpi4py-fft, so needs headers."""

import subprocess
import sys

import pytest

from tests.support import ROOT, clean_environment, summary


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_example_runs_from_a_clean_environment(tmp_path, source):
    path = f"{tmp_path}/environment/bin:{clean_environment()['PATH']}"
    root = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    environment = clean_environment(PYTHONPATH=None, PATH=path, **root)

    def call(*words):
        options = {"capture_output": True, "text": True, "timeout": 1800}
        result = subprocess.run(words, cwd=tmp_path, env=environment, **options)
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    call(sys.executable, "-m", "venv", "environment")
    requirement = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        call("git", "clone", ROOT, "clone")
        call("pip", "wheel", "--no-deps", "--wheel-dir", "wheels", "./clone")
        (requirement,) = tmp_path.glob("wheels/*.whl")
    call("pip", "install", "--no-compile", requirement)
    assert call("python", "-c", "import mgsim; print(mgsim.__file__)").startswith(str(tmp_path))
    call("mgsim", "example", "soliton_3d")
    call("mpirun", "-n", "2", "python", "-m", "mgsim", "soliton_3d.toml")
    call("mgsim", "plot", "output/soliton_3d")
    found = summary(tmp_path / "output/soliton_3d")
    assert (found["ranks"], found["series"]["core_X"]) == (2, pytest.approx(-14.630, rel=1e-3))
