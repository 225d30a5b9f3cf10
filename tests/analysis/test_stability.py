import re

import numpy as np
import pytest

from tests.support import box, cli, shipped, written


@pytest.fixture
def stability(tmp_path):
    def report(text, *options, status=0):
        path = written(tmp_path, text)
        return cli("stability", path, "--output", tmp_path, *options, status=status)

    return report


def numbers(pattern, text):
    match = re.search(pattern.replace("#", r"(-?[\d.]+(?:e-?\d+)?)"), text)
    assert match, text
    return list(map(float, match.groups()))


def test_model_g(stability, tmp_path):
    text = stability(shipped("soliton_1d"), "--threshold", "B", "--between", 20, 40)
    assert "\n  stable\n" in text
    fastest = numbers("largest growth rate #, at k = #", text)
    assert fastest == pytest.approx([-0.195, 1.995], abs=5e-4)
    assert numbers("Turing instability for B > #", text) == pytest.approx([30.044], abs=5e-4)
    assert ": resolved" in text
    assert (tmp_path / "stability.png").stat().st_size > 5000
    coarse = ["--set", "grid.x.cells=64", "--set", "parameters.B=31"]
    assert re.search(
        "(?s)unstable: Turing.*NOT resolved", stability(shipped("soliton_1d"), *coarse)
    )


def test_the_brusselator_has_its_textbook_thresholds(stability):
    a, d_x, d_y = 2.5, 2, 19
    text = 'model = "brusselator"' + box(64, edges="0, 20") + "[time]\nend = 1\n"
    text += f"[parameters]\nA = {a}\nB = 2\nD_X = {d_x}\nD_Y = {d_y}\n"
    found = stability(text, "--threshold", "B")
    turing = [(1 + a * np.sqrt(d_x / d_y)) ** 2, np.sqrt(a / np.sqrt(d_x * d_y))]
    assert numbers("Turing instability for B > #, setting in at k = #", found) == pytest.approx(
        turing, rel=1e-5
    )
    hopf = [1 + a**2, 2 * np.pi / a]
    assert numbers("Hopf instability for B > #, .* period #", found) == pytest.approx(
        hopf, rel=1e-5
    )


@pytest.mark.long
def test_all_three_states_of_gray_scott_and_their_fold(stability):
    feed, removal = 0.04, 0.058
    text = (
        'model = "gray-scott"'
        + box(64)
        + f"[time]\nend = 1\n[parameters]\nF = {feed}\nk = {removal}"
    )
    found = stability(text, "--threshold", "k", "--between", 0.05, 0.07)
    root = np.sqrt(1 - 4 * (feed + removal) ** 2 / feed)
    states = sorted(map(float, re.findall(r"State \d: u = ([\d.]+)", found)))
    assert states == pytest.approx([(1 - root) / 2, (1 + root) / 2, 1])
    assert numbers("ceases to exist.* k > #", found) == pytest.approx(
        [np.sqrt(feed) / 2 - feed], rel=1e-5
    )


def test_mistakes(stability):
    assert "Did you mean 'B'" in stability(shipped("soliton_1d"), "--threshold", "b", status=2)
    assert "--between" in stability(shipped("soliton_1d"), "--threshold", "Z", status=2)
    stability(shipped("cmc_counterflow"), status=2)


def line(*species, parameters=""):
    return (
        box(64, edges="0, 100")
        + f"[time]\nend = 1\n[parameters]\n{parameters}\n[species]\n"
        + "\n".join(species)
    )


def test_states_far_from_a_start_that_is_only_noise(stability):
    found = stability(line('u = { rate = "u - u**3", initial = "noise() / 1e9" }'))
    assert sorted(map(float, re.findall(r"State \d: u = (\S+)", found))) == [-1, 0, 1]


@pytest.mark.long
def test_a_large_species_does_not_hide_a_small_ones_fold(stability):
    text = line('u = { rate = "a + u - u**3" }', 'w = { rate = "100 - w" }', parameters="a = 0.1")
    for between in [(0.05, 1), (0.5, 1)]:
        found = stability(text, "--threshold", "a", "--between", *between)
        folds = list(map(float, re.findall(r"ceases to exist.* a > (\S+)", found)))
        assert folds == pytest.approx([2 / 27**0.5] * 2, rel=1e-6)
        assert "instability for" not in found


@pytest.mark.long
def test_a_state_is_followed_through_zero(stability):
    text = line('u = { rate = "u * (r - u)", initial = 1 }', parameters="r = 1")
    found = stability(text, "--threshold", "r", "--between", -1.1, 2)
    assert "ceases" not in found
    assert numbers("uniform instability for r < #", found) == pytest.approx([0], abs=1e-7)


@pytest.mark.long
def test_equal_diffusivities_give_no_turing_instability(stability):
    text = 'model = "brusselator"' + line(parameters="A = 1\nB = 5\nD_X = 1\nD_Y = 1")
    assert "Turing" not in stability(text, "--threshold", "B")


@pytest.mark.long
def test_a_family_of_states_is_listed_once(stability):
    found = stability(
        line('S = { rate = "-2 * S * I", initial = 1 }', 'I = { rate = "2 * S * I - I" }')
    )
    assert (found.count("State"), "one of a family" in found) == (1, True)


def test_a_fast_reaction_does_not_hide_slow_ones(stability):
    text = line(
        'X = { diffusivity = 1, rate = "(2 - (B + 1) * X + X**2 * Y) / 1000", initial = 2 }',
        'Y = { diffusivity = 8, rate = "(B * X - X**2 * Y) / 1000", initial = 1.5 }',
        'H = { diffusivity = 1, rate = "1e6 * (X - H)", initial = 2 }',
        parameters="B = 3",
    )
    found = stability(text, "--threshold", "B", "--between", 2, 6)
    assert "unstable: Turing" in found
    assert "so stiff" in found
    thresholds = numbers("(?s)Turing instability for B > #.*Hopf instability for B > #", found)
    assert thresholds == pytest.approx([(1 + 2 / 8**0.5) ** 2, 5], rel=2e-5)


def test_an_oblique_wave_that_grows_alone(stability):
    species = """[time]\nend = 1\n[species]
    u = { diffusivity = 0.05, rate = "u - v - w" }
    v = { diffusivity = { x = 10, y = 0.05 }, rate = "3 * u - 2 * v" }
    w = { diffusivity = { x = 0.05, y = 30 }, rate = "3 * u - 2 * w" }
    """
    found = stability(box(64, 64, edges="0, 30") + species)
    assert "  stable along x" in found
    assert "  stable along y" in found
    p, q = np.meshgrid(*[np.linspace(0, 4, 201)] * 2)
    decays = [0.05 * (p**2 + q**2), 10 * p**2 + 0.05 * q**2, 0.05 * p**2 + 30 * q**2]
    matrices = [[1, -1, -1], [3, -2, 0], [3, 0, -2]] - np.stack(decays, -1)[..., None] * np.eye(3)
    growth = np.linalg.eigvals(matrices).real.max(axis=-1)
    x, y, rate, k = numbers(r"unstable along \(# x, # y\): Turing\s+.* rate #, at k = #", found)
    assert rate == pytest.approx(growth.max(), rel=1e-4)
    assert [k * x, k * y] == pytest.approx([a.flat[growth.argmax()] for a in (p, q)], abs=0.02)


def test_a_sum_is_conserved_however_its_terms_are_written(stability):
    found = stability(
        line(
            'a = { rate = "b - a / (0.5 + a)", initial = 1 }',
            'b = { rate = "2 * a / (1 + 2 * a) - b" }',
        )
    )
    assert "State 1: a = 0.5, b = 0.5" in found
