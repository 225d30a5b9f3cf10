"""`mgsim stability input.toml`: the uniform steady states, and the small waves on them."""

import argparse
import functools
import math
from collections.abc import Iterator

import numpy as np
from mpi4py import MPI

from mgsim.analysis.directions import directions
from mgsim.analysis.dispersion import Dispersion, Mode
from mgsim.analysis.thresholds import Threshold, find_thresholds
from mgsim.analysis.uniform import UniformEquations
from mgsim.case.case import Case
from mgsim.case.document import read_document
from mgsim.case.names import Names
from mgsim.case.reading import build_case
from mgsim.errors import InputError, suggestion
from mgsim.expressions.nodes import Outflow, Probe
from mgsim.pictures.stability import draw_dispersion
from mgsim.registry import choose_method
from mgsim.run.job import Options, output_directory

_MOST_STATES = 9


def execute(arguments: argparse.Namespace, comm: MPI.Comm) -> None:
    path, document = arguments.input, read_document(arguments.input)

    def build(*settings: str) -> Case:
        settings = (*arguments.settings, *settings)
        return build_case(document, settings, origin=str(path), folder=path.parent)

    equations = UniformEquations(case := build())
    search = _search(arguments, case)
    for note in _notes(equations):
        print(f"Note: {note}")
    if not (states := equations.steady_states()):
        print("No uniform steady state was found.")
        return

    states, curves = _distinct(equations, states), {}
    for number, state in enumerate(states, start=1):
        values = ", ".join(f"{n} = {c:.8g}" for n, c in zip(case.species, state, strict=True))
        print(f"State {number}: {values}{' (has a negative value)' * bool(state.min() < 0)}")
        waves = directions(equations, state)
        if equations.is_degenerate(state):
            print("  its Jacobian is singular, so it may be one of many")
        if (first := waves[0].wave).is_stiff:
            print(f"  it is so stiff that growth rates below {first.resolution:.0e} count as 0")
        for label, cosines, wave in waves:
            along = f" along {label}" * (len(waves) > 1)
            curves[f"state {number}{along}"] = wave
            verdict = f"unstable{along}: {' and '.join(wave.kinds)}" if wave.kinds else ""
            verdict = verdict or f"{'stable' if wave.uniform.growth else 'marginal'}{along}"
            print(f"  {verdict}", *_findings(case, wave, cosines), sep="\n  ", flush=True)
        if search:
            name, value, low, high = search
            family = functools.cache(
                lambda v, name=name: UniformEquations(build(f"parameters.{name}={v!r}"))
            )
            found = find_thresholds(family, value, state, low, high)
            print(f"  thresholds for {name} from {low:g} to {high:g}:{'' if found else ' none'}")
            for threshold in found:
                print(f"    {_threshold(name, threshold)}", flush=True)
    figure = output_directory(case, Options(arguments.output)) / "stability.png"
    draw_dispersion(figure, curves)
    print(f"The dispersion relation is drawn in {figure}")


def _distinct(equations: UniformEquations, states: list[np.ndarray]) -> list[np.ndarray]:
    degenerate = [number for number, state in enumerate(states) if equations.is_degenerate(state)]
    if len(degenerate) > _MOST_STATES:
        states = [state for number, state in enumerate(states) if number not in degenerate[1:]]
        print(f"Note: state {degenerate[0] + 1} is one of a family, whose others may differ.")
    if len(states) > _MOST_STATES:
        print(f"Note: of {len(states)} states, the {_MOST_STATES} nearest to the initial follow.")
    return states[:_MOST_STATES]


def _search(arguments: argparse.Namespace, case: Case) -> tuple[str, float, float, float] | None:
    """The parameter to vary, its value, and its range."""
    if arguments.threshold is None:
        if arguments.between:
            raise InputError("--between is the range of a parameter. Name it with --threshold.")
        return None
    name, known = arguments.threshold.removeprefix("parameters."), Names(case.document).parameters
    if name not in known:
        raise InputError(f"--threshold: '{name}' is not a parameter. {suggestion(name, known)}")
    value = float(known[name])
    low, high = sorted(arguments.between or [value / 10, value * 10])
    if not (low < high and math.isfinite(high - low)):
        raise InputError(f"--threshold: {name} is {value:g}. Give a range with --between LOW HIGH.")
    return name, value, low, high


def _notes(equations: UniformEquations) -> Iterator[str]:
    case = equations.case
    if equations.left_out:
        yield f"the source of {', '.join(equations.left_out)} varies, and is left out."
    entries = equations.transport.entries if equations.transport else []
    is_closed = [not axis.periodic for axis in case.grid.axes.values()]
    meets_a_wall = any(np.any(np.array(entry.orders)[is_closed] % 2) for entry in entries)
    if meets_a_wall or any(b.given or case.reactions_on(n) for n, b in case.boundary.items()):
        yield "the boundaries are left out: this is for a medium without ends."
    if case.noises:
        yield "the noise is left out."
    if case.flow is not None:
        yield "the fluid is taken to be at rest."
    if count := len(equations.conserved) - len(equations.floating):
        yield f"the reactions keep {count} sum(s) of species, which stay at their initial means."
        readings = equations.model.reductions.values()
        if any(isinstance(reading, Probe | Outflow) for reading in readings):
            yield "a probe or an outflow may shift those sums while the state is not yet uniform."
        if equations.mean_is_sampled:
            yield "on so large a grid, those means come from a sample of cells and are rough."


def _mode(mode: Mode) -> str:
    k = mode.wavenumber
    text = f"k = {k:.6g} (wavelength {2 * math.pi / k:.6g})" if 0 < k < math.inf else f"k = {k:g}"
    return text + (
        f", with the period {2 * math.pi / mode.frequency:.6g}" if mode.frequency else ""
    )


def _findings(case: Case, wave: Dispersion, cosines: dict[str, float]) -> Iterator[str]:
    fastest, pattern = wave.fastest, wave.pattern
    if fastest[:2] == (0, 0) and wave.uniform.growth:
        yield "the longest waves hardly decay, since they carry sound or a conserved sum"
    else:
        yield f"largest growth rate {fastest.growth:.6g}, at {_mode(fastest)}"
    for mode in (pattern, wave.uniform):
        if mode is not None and mode != fastest:
            yield f"growth rate {mode.growth:.6g} at {_mode(mode)}"
    if math.isinf(fastest.wavenumber) and fastest.growth > 0:
        yield "ever shorter waves grow faster, so no grid resolves the pattern"
    elif pattern is not None:
        needed = choose_method(case).method.cells_per_wavelength
        for name, cosine in cosines.items():
            axis, length = case.grid.axes[name], 2 * math.pi / (cosine * pattern.wavenumber)
            cells = length / np.diff(axis.faces).max()
            verdict = "resolved" if cells >= needed else f"NOT resolved, which takes {needed}"
            box = f"the box holds {axis.length / length:.3g} of them"
            yield f"grid.{name}: {cells:.3g} cells to the wavelength {length:.4g}: {verdict}; {box}"


def _threshold(name: str, threshold: Threshold) -> str:
    side = f"{name} {'>' if threshold.is_above else '<'} {threshold.value:.7g}"
    if threshold.mode is None:
        return f"the state ceases to exist, or the input to be valid, for {side}"
    along = f", along {threshold.direction}" * bool(threshold.direction)
    return f"{threshold.kind} instability for {side}, setting in at {_mode(threshold.mode)}{along}"
