"""Incompressible and prescribed flow, and the output that goes with flow."""

import h5py
import numpy as np
import pytest

from mgsim.errors import InputError
from tests.support import (
    advance,
    box,
    centres,
    final_series,
    orders,
    run,
    shipped,
    snapshot,
    solve,
    started,
)

PLANE = box(24, 20, edges='0, "2 * pi"')
ENERGY = '[output.series]\nenergy = "mean(velocity_x**2 + velocity_y**2) / 2"\n'
RANDOM = (
    PLANE
    + ENERGY
    + """
    divergence = "max(abs(divergence))"
    [flow]
    type = "incompressible"
    random = { spectrum = "where(wavenumber < 4.5, wavenumber**2, 0)", energy = 0.6 }
"""
)


def test_taylor_green():
    found = final_series(shipped("taylor_green"), "parameters.cells=48", "time.end=2")
    assert found["energy"] == pytest.approx(0.1239168, rel=1e-5)


def test_a_decaying_vortex_carried_by_a_stream_with_a_dye():
    """The dye is the stream function, so the vortex leaves it alone."""
    text = (
        PLANE
        + """
        [flow]
        type = "incompressible"
        viscosity = 0.1
        velocity = ["2 + sin(x) * cos(y)", "-cos(x) * sin(y)"]
        [species.c]
        diffusivity = 0.1
        initial = "sin(x) * sin(y)"
        source = "sin(x - 2 * t) * sin(y) * exp(-0.2 * t)"
        [time]
        end = 1
    """
    )
    x, y = centres(text)
    vortex = [2 * np.sin(x - 2) * np.sin(y), np.sin(x - 2) * np.cos(y), -np.cos(x - 2) * np.sin(y)]
    exact = np.exp(-0.2) * np.array(vortex) + [[[0]], [[2]], [[0]]]
    errors = [np.abs(solve(text, f"time.step=1/{n}") - exact).max() for n in (20, 40)]
    assert orders(errors) == pytest.approx(4, abs=0.1)
    assert errors[1] < 1e-6


def test_a_random_start_has_its_spectrum_and_no_divergence(tmp_path):
    summary = run(RANDOM, tmp_path, "time.end=0", "output.spectra=velocity")
    assert summary["series"] == pytest.approx({"energy": 0.6, "divergence": 0}, abs=1e-13)
    with h5py.File(tmp_path / "fields/000000.h5") as file:
        assert file["shell-spectra/wavenumber"][:3] == pytest.approx([0, 1, 2])
        assert file["shell-spectra/velocity"][:7] == pytest.approx(
            np.array([0, 1, 4, 9, 16, 0, 0]) / 50
        )
    assert np.abs(solve(RANDOM, "time.end=0", "seed=1") - solve(RANDOM, "time.end=0")).max() > 0.5
    files = [str(tmp_path / "fields/000000.h5")] * 2
    again = solve(PLANE, "flow.type=incompressible", f"flow.velocity={files}", "time.end=0")
    assert again[1] == pytest.approx(snapshot(tmp_path)["velocity_y"])


def test_without_viscosity_the_energy_grows_by_the_power_of_the_forcing():
    settings = [
        "flow.forcing={ power = 0.25, wavenumber = 2 }",
        "time.end=1",
        "time.tolerance=1e-7",
    ]
    assert final_series(RANDOM, *settings) == pytest.approx(
        {"energy": 0.85, "divergence": 0}, abs=1e-7
    )


def test_a_start_with_divergence_is_projected_with_a_warning():
    with started(
        PLANE, "flow.type=incompressible", "flow.velocity=['sin(x) + sin(y)', 0]", "time.end=1"
    ) as simulation:
        assert advance(simulation, 0)[0] == pytest.approx(
            np.sin(centres(PLANE, "species.c={}", "time.end=1")[1])
        )
        assert "changed it by 70.7%" in simulation.stepper.warnings[0]


@pytest.mark.parametrize("method", ["exponential", "split"])
def test_a_prescribed_flow_carries_and_compresses_the_full_concentration(method):
    """With u = cos(t) sin(x), tan(x / 2) grows as exp(sin t) along a path, and c sin(x) is constant."""
    text = (
        box(96, edges='0, "2 * pi"')
        + """
        [species.c]
        background = 3
        [flow]
        type = "prescribed"
        velocity = "cos(t) * sin(x)"
        [time]
        end = 1
        tolerance = 1e-7
    """
    )
    exact = 3 / (np.cosh(np.sin(1)) + np.sinh(np.sin(1)) * np.cos(centres(text)[0]))
    assert solve(text, f"solver.method={method}")[0] + 3 == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize("kind", ["prescribed", "compressible"])
def test_derived_fields_and_derivatives(kind, tmp_path):
    text = (
        box(8, 10, 12, edges='0, "2 * pi"')
        + f"""
        [species.c]
        initial = "2 + sin(x) * cos(2 * z)"
        [flow]
        type = "{kind}"
        velocity = ["sin(y)", "sin(z + y)", "cos(x)"]
        {'density = "3 * c"' * (kind == "compressible")}
        [output]
        fields = ["vorticity_x", "vorticity_y", "vorticity_z", "vorticity", "divergence"]
        [output.series]
        gradient = "mean(diff(c, x)**2 + diff(c, z)**2)"
        chain = "at(diff(diff(x * c**2, x), z), 1, 2, 3)"
    """
    )
    series = run(text, tmp_path, "time.end=0")["series"]
    c, c_x, c_z, c_xz = (
        2 + np.sin(1) * np.cos(6),
        np.cos(1) * np.cos(6),
        -2 * np.sin(1) * np.sin(6),
        -2 * np.cos(1) * np.sin(6),
    )
    assert series == pytest.approx(
        {"gradient": 1.25, "chain": 2 * (c * c_z + c_x * c_z + c * c_xz)}
    )
    (x, y, z), fields = centres(text, "time.end=0"), snapshot(tmp_path)
    curl = [-np.cos(z + y), np.sin(x), -np.cos(y)]
    for name, exact in zip("xyz", curl, strict=True):
        assert np.abs(fields[f"vorticity_{name}"] - exact).max() < 1e-13
    assert np.abs(fields["vorticity"] - np.linalg.norm(curl, axis=0)).max() < 1e-13
    assert np.abs(fields["divergence"] - np.cos(z + y)).max() < 1e-13


@pytest.mark.parametrize("method", ["exponential", "split"])
@pytest.mark.parametrize(("cells", "count"), [(16, 1), (128, 0)])
def test_an_unresolved_front_warns_without_flow_too_but_fading_noise_does_not(method, cells, count):
    text = box(cells) + '[species.u]\ndiffusivity = 1e-3\nrate = "u - u**3"\n[time]\nend = 8'
    start = "species.u.initial=sin(2 * pi * x) / 50" + " + noise() / 500" * (not count)
    with started(text, start, f"solver.method={method}") as simulation:
        advance(simulation)
        assert len(simulation.stepper.warnings) == count


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("grid.x.periodic=false", "grid.x: flow needs periodic"),
        ("solver.method=adi", "solver.method: adi takes only a flow that is prescribed"),
        ("flow.velocity=[1]", "flow.velocity: has 1 component"),
        ("flow.velocity=['log(x - 1)', 0]", r"flow.velocity\[0\]: is not finite"),
        ("flow.sound_speed=2", "flow: incompressible flow has no use for sound_speed"),
        (
            "flow.random.spectrum=1 - wavenumber",
            "flow.random.spectrum: must be finite, not negative",
        ),
        ("flow.forcing={ power = 1, wavenumber = 0.5 }", "flow.forcing: .*at rest"),
        ("species.c.rate=velocity_x", "species.c.rate: 'velocity_x' cannot be used here"),
    ],
)
def test_refusal(setting, message):
    with pytest.raises(InputError, match=message):
        solve(RANDOM, "time.end=1", setting)


@pytest.mark.long
def test_long_stirring_keeps_its_power():
    """In a steady state all of it is dissipated. Rounding has a hundred growth times to spoil that."""
    settings = ["grid.x.cells=14", "grid.y.cells=15", "flow.viscosity=1", "solver.precision=single"]
    settings += ["flow.forcing={ power = 2, wavenumber = 1.5 }", "flow.velocity=['sin(y + 1)', 0]"]
    found = final_series(RANDOM, *settings, "output.series.loss=mean(vorticity**2)", "time.end=100")
    assert found["loss"] == pytest.approx(2, rel=0.01)


def test_a_largest_wavenumber_half_way_between_two_shells():
    settings = ["grid.x={ edges = [0, 5], cells = 12 }", "grid.y={ edges = [0, 4], cells = 4 }"]
    assert final_series(RANDOM, *settings, "time.end=0")["energy"] == pytest.approx(0.6)


@pytest.mark.parametrize(
    ("velocity", "count"),
    [('["x", "-y"]', 2), ('["x * sin(t)", 0]', 1), ('["-y", "x"]', 0), ('["sin(pi * x)", 1]', 0)],
)
def test_a_prescribed_flow_that_jumps_across_the_ends_is_named(velocity, count):
    text = 'flow.type = "prescribed"\nspecies.c.diffusivity = 1\ntime.end = 1'
    with started(text + box(8, 9, edges="-1, 1"), f"flow.velocity={velocity}") as simulation:
        assert sum("between the ends" in line for line in simulation.stepper.warnings) == count


@pytest.mark.parametrize("velocity", ['["sin(y)", 0]', '["sin(y)", -1]', "[1, 0]"])
def test_a_prescribed_component_may_be_constant(velocity):
    """A wave along x is carried by u, in a shear flow too. With v = -1, it is a wave along y."""
    along_y = "-1" in velocity
    text = 'flow.type = "prescribed"\ntime = { end = 0.5, tolerance = 1e-8 }\n'
    text += f'species.c = {{ diffusivity = 0, initial = "sin({"y" if along_y else "x"})" }}'
    text, setting = text + box(8, 32, edges='0, "2 * pi"'), f"flow.velocity={velocity}"
    x, y = centres(text)
    phase = y + 0.5 if along_y else x - 0.5 * (np.sin(y) if "sin" in velocity else 1)
    assert np.abs(solve(text, setting)[0] - np.sin(phase)).max() < 1e-6


@pytest.mark.parametrize("method", ["exponential", "split"])
def test_a_prescribed_flow_may_be_at_rest(method):
    text = 'flow.type = "prescribed"\ntime.end = 1\nspecies.c = { diffusivity = 1, initial = "sin(x)" }'
    text += box(8, 6, edges='0, "2 * pi"')
    expected = np.sin(centres(text)[0]) / np.e
    assert np.abs(solve(text, f"solver.method={method}")[0] - expected).max() < 1e-12
