"""What `[chemistry]` takes, what it refuses, and what a run keeps of it."""

import shutil
import sys

import cantera
import pytest

from mgsim.case.names import Names
from mgsim.datafiles.mechanisms import find_mechanism
from mgsim.errors import InputError
from tests.support import ROOT, case_of, cli, finish, launch, run, shipped, written

TEXT = shipped("hydrogen_ignition")
TABLE = "cmc.scheme=steady", "cmc.continuation=[1, 2]", "cmc.table=true"
GRID = "grid.x={ edges = [0, 1], cells = 2 }"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["chemistry.mechanism=gri3.yaml"], "neither in .* Did you mean 'gri30.yaml'"),
        (["chemistry.mechanism=chem.inp"], "Chemkin file. Convert it with: .*ck2yaml"),
        (["chemistry.mechanism=broken.yaml"], "Cantera cannot read .*broken.yaml"),
        (["chemistry.mechanism=nDodecane_Reitz.yaml"], 'no ideal gas.*phase = "nDodecane_IG"'),
        (["chemistry.mechanism=diamond.yaml"], "has no reactions"),
        (["chemistry.fuel.moles={ CH4 = 1 }"], "chemistry.fuel: 'CH4' is not a species of h2o2"),
        (["chemistry.fuel.moles={ H2 = 0 }"], "needs an amount above 0"),
        (["chemistry.fuel.masses.H2=1"], "either moles or masses"),
        (["chemistry.fuel.temperature=25"], "in kelvin"),
        (["chemistry.start=equilibrum"], "Did you mean 'equilibrium'"),
        (["chemistry.start=2"], "not between 0 .mixed. and 1"),
        (["chemistry.fuel.moles=N2", "cmc.dissipation=eta_st"], "one stream that is lean"),
        (["species.F.rate=1"], "species: .chemistry. brings the species"),
        (["output.series.a=max(CH4)"], "CH4"),
        (["parameters.temperature=1"], "already means"),
        (["cmc.scheme=crank-nicolson"], "not stiff"),
        (["cmc.petsc.ksp_type=cg"], "solvers of its own"),
        (["cmc.eta.edges=[0, 0.5]"], "from 0 to 1"),
        (["cmc.table=true"], "needs .chemistry. and cmc.continuation"),
        ([*TABLE, "definitions.branch=OH", "output.fields=branch"], "has its own 'branch'"),
        ([*TABLE, "definitions.w=OH / max(OH)", "output.fields=w"], "cannot hold.*Remove 'w'"),
        ([GRID, "boundary.a={ side = 'x_min', value = { H2 = 1 } }"], "species together"),
    ],
)
def test_a_fault_is_named_before_anything_is_written(tmp_path, monkeypatch, settings, message):
    monkeypatch.chdir(tmp_path)
    written(tmp_path, "! A mechanism\nELEMENTS\nH O\nEND\nSPECIES\nH2 O2\nEND\n", "chem.inp")
    written(tmp_path, "phases:\n- name: [gas\n", "broken.yaml")
    with pytest.raises(InputError, match=message):
        run(TEXT, tmp_path / "out", *settings)
    assert not (tmp_path / "out").exists()


def test_streams_may_be_written_in_many_ways():
    gas = cantera.Solution("gri30.yaml")
    gas.set_equivalence_ratio(1, "CH4:1, CH2(S):0.25", "O2:0.21, N2:0.79")
    expected = gas.mixture_fraction("CH4:1, CH2(S):0.25", "O2:0.21, N2:0.79")
    gas.X = "CH4:1, CH2(S):0.25"
    masses = f"masses={{ ch4 = {gas['CH4'].Y[0]}, CH2_S = {gas['CH2(S)'].Y[0]} }}"
    for fuel in ['moles={ CH4 = "4 * N0", "CH2(S)" = "N0" }', "moles=CH4:4,CH2(S): 1", masses]:
        case = case_of(TEXT, "chemistry.mechanism=gri30.yaml", f"chemistry.fuel.{fuel}")
        assert case.chemistry.fuel.mass_fractions == pytest.approx(gas.Y)
        assert float(Names(case.document).parameters["eta_st"]) == pytest.approx(expected)


def test_a_run_keeps_its_mechanism_and_notices_a_change(tmp_path):
    own = shutil.copy(find_mechanism("h2o2.yaml", tmp_path), tmp_path / "mine.yaml")
    source = written(tmp_path, TEXT.replace("h2o2.yaml", "mine.yaml"))
    words = source, "--output", tmp_path / "out", "--set", "cmc.eta.cells=6", "--restart", "--set"
    cli(*words, "time.end=1e-7")
    (copy,) = (tmp_path / "out/data").iterdir()
    assert copy.read_bytes() == own.read_bytes()
    own.write_text(own.read_text().replace("3.87e+04", "4.87e+04"))
    assert "Changed: the contents of chemistry.mechanism" in cli(*words, "time.end=2e-7")
    own.unlink()
    assert "flame.png" in cli("plot", tmp_path / "out", "--fields", "OH")


def test_warnings_of_a_coarse_flame_and_of_data_that_run_out(tmp_path):
    hot = "chemistry.oxidiser={ moles = 'O2', temperature = 3900 }", "chemistry.pressure=1e7"
    coarse = "cmc.eta={ cells = 6, grading = 1 }", "chemistry.start=equilibrium", "time.end=1e-9"
    found = " ".join(run(TEXT, tmp_path, *hot, *coarse, "time.stop=t > 1")["warnings"])
    assert "cmc.eta: is too coarse" in found
    assert "has its heat capacity only from 200 to 3500 K" in found


def test_only_a_flame_imports_cantera(tmp_path, monkeypatch):
    script = "import sys; sys.modules['cantera'] = None; from mgsim.__main__ import main; main()"
    words = ROOT / "input/cmc_counterflow.toml", "--output", tmp_path, "--set", "time.end=0"
    assert finish(launch("-c", script, *words)).returncode == 0
    monkeypatch.setitem(sys.modules, "cantera", None)
    with pytest.raises(InputError, match=r"needs Cantera.*make setup"):
        case_of(TEXT)
