"""The state at t = 0."""

import contextlib
import functools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from sympy import Expr, S

from mgsim.case.case import Case
from mgsim.case.chemistry import ArrayFile
from mgsim.diagnostics.failures import require_finite
from mgsim.expressions import nodes
from mgsim.fft.basis import ODD
from mgsim.geometry.faces import Geometry
from mgsim.methods.method import Mirrors
from mgsim.model.model import model_of
from mgsim.parallel.collective import together
from mgsim.parallel.domain import Domain
from mgsim.parallel.noise import standard_normal
from mgsim.registry import choose_method
from mgsim.storage.arrays import ArrayError, StoredField, open_field

_END_ATTRIBUTES = ("mirrors", "end_value")


def initial_deviation(
    case: Case, domain: Domain, name: str, background: Expr | None = None
) -> np.ndarray:
    """A species' initial value on this rank's block, less a background: by default its own.

    Collective.
    """
    species, key = case.species[name], case.initial_key_of(name)
    if case.chemistry:
        return _of_a_flame(case, domain, name)
    background = species.background if background is None else background
    given = species.background if species.initial is None else species.initial
    place: dict[Expr, np.ndarray] = {}
    if species.boundary:
        areas, place = Geometry(case).surface(name, domain.layout.cells)
    if isinstance(given, ArrayFile):
        shift = float(background - species.background)
        values = _initial(case, domain, key, name, given, species.background, shift)
    else:
        values = evaluate_with_noise(_minus(given, background), case, domain, name, place)
    for region_name, region in case.region.items():
        own = S.Zero if region.excludes(name) else region.initial.get(name)
        if own is not None:
            inside = domain.evaluate(case.by_region({region_name: 1}, 0), {}, np.dtype(bool))
            stream = f"{region_name}/{name}"
            own = evaluate_with_noise(_minus(own, background), case, domain, stream, place)
            require_finite(
                np.where(inside, own, 0), case, domain, f"region.{region_name}.initial.{name}"
            )
            np.copyto(values, own, where=inside)
    if species.boundary:
        values[areas == 0] = 0
    require_finite(values, case, domain, key)
    return values


def _of_a_flame(case: Case, domain: Domain, name: str) -> np.ndarray:
    """The ends of eta are the two streams, whatever a file holds there."""
    from mgsim.cmc.flames.streams import burnt_share, streams_of

    assert case.chemistry is not None
    start, streams, key = case.chemistry.start, streams_of(case), case.initial_key_of(name)
    row = case.chemistry.mechanism.number_of(name)
    if isinstance(start, ArrayFile):
        values = _initial(case, domain, key, name, start, S.Zero)
        values[..., [0, -1]] = streams.mixed[row, [0, -1]]
        require_finite(values, case, domain, key)
        return values
    share = burnt_share(case, key, domain.evaluate(start, {}, case.dtype), domain)
    return streams.mixed[row] + share * (streams.burning[row] if share.any() else 0)


def initial_velocity(case: Case, domain: Domain) -> dict[Expr, np.ndarray]:
    """The components that are unknowns and that the input gives. Collective."""
    assert case.flow is not None
    velocity = {}
    for number, given in enumerate(case.flow.velocity or [S.Zero] * len(case.velocity)):
        if case.flow.type != "prescribed":
            symbol, key = case.velocity[number], f"flow.velocity[{number}]"
            velocity[symbol] = _initial(case, domain, key, symbol.name, given, S.Zero)
            require_finite(velocity[symbol], case, domain, key)
    return velocity


def _initial(
    case: Case,
    domain: Domain,
    key: str,
    name: str,
    given: Expr | ArrayFile,
    background: Expr,
    shift: float = 0.0,
) -> np.ndarray:
    if not isinstance(given, ArrayFile):
        return evaluate_with_noise(_minus(given, background), case, domain, name)
    with together(domain.comm):
        values = stored_values(case, domain, key, name, given, background) - shift
    with np.errstate(over="ignore"):
        return values.astype(case.dtype, copy=False)


def stored_values(
    case: Case,
    domain: Domain,
    key: str,
    name: str,
    source: ArrayFile,
    background: Expr | float,
    kinks: list[np.ndarray] | None = None,
) -> np.ndarray:
    """A field from a file, less its background, on this rank's block."""
    with _stored(case, key, name, source) as field:
        # A deviation counts from the background that it was stored with, if it says which.
        origin = float(background) if field.name == nodes.deviation(name).name else 0.0
        shift = float(origin if field.background is None else field.background) - float(background)
        if field.lies_on(case.grid):
            return np.array(field.data[domain.layout.slices], dtype=np.float64) + shift
        if name in case.surface_species:
            raise ArrayError(f"{name} lives on a boundary, so its file must have this same grid")
        from mgsim.run.resampling import resample

        # A series in sines or cosines would ring, unless the field was made with the same ends.
        own, stored = field_attributes(case, name), field.data.attrs
        has_same_ends = all(
            np.array_equal(own.get(k, ()), stored.get(k, ())) for k in _END_ATTRIBUTES
        )
        ends = _mirrors(case, name)
        ends = ends and [pair if has_same_ends else None for pair in ends]
        presence = case.presence(name) if name in case.species and kinks is None else S.One
        return resample(field, shift, domain, ends, kinks, presence)


def field_attributes(case: Case, name: str) -> dict[str, Any]:
    """What a snapshot must say of a field, for a later run to start from it."""
    species = name if name in case.species else name.removeprefix("phi_")
    background = float(case.species[species].background) if species in case.species else 0.0
    found: dict[str, Any] = {"background": background} if species != name else {}
    if any(ends := _mirrors(case, species) or []):
        mirrors = [mirror for pair in ends for mirror in pair or (0, 0)]
        found |= {"mirrors": mirrors, "end_value": background if ODD in mirrors else 0.0}
    return found


def resampling_warnings(case: Case) -> list[str]:
    """Refuses a file that cannot give its initial value, but reads none of the values."""
    warnings = []
    for (table, name, part), source in case.array_files.items():
        key, field_name = case.initial_key_of(name), name
        if table == "flow":
            key, field_name = f"flow.velocity[{part}]", case.velocity[int(part)].name
        with _stored(case, key, field_name, source) as field:
            if not field.lies_on(case.grid):
                shape = " x ".join(map(str, field.data.shape))
                text = f"{case.origin}: {key}: is resampled from a grid of {shape} cells."
                pairs = zip(field.axes, case.grid.axes.values(), strict=True)
                if any(
                    new.centres[0] < old.low or new.centres[-1] > old.high for old, new in pairs
                ):
                    text += " Cells beyond that grid start at the background."
                warnings.append(text)
    return list(dict.fromkeys(warnings))


@contextlib.contextmanager
def _stored(case: Case, key: str, name: str, source: ArrayFile) -> Iterator[StoredField]:
    try:
        with open_field(source, [nodes.deviation(name).name, name], case.grid) as field:
            yield field
    except ArrayError as error:
        raise case.refusal(key, str(error)) from None


def _mirrors(case: Case, name: str) -> Mirrors | None:
    return choose_method(case).method.mirrors(model_of(case), name)


def evaluate_with_noise(
    expression: Expr, case: Case, domain: Domain, stream: str, place: Mapping[Expr, np.ndarray] = {}
) -> np.ndarray:
    """Each `noise()` draws from a stream of its own, named after the field and its position.

    A `place` stands for the cells' centres.
    """

    def draw(call: Expr, chunk: slice) -> np.ndarray:
        number, owner = (*call.args, stream)[:2]
        return standard_normal(case.seed, f"{owner}/{number}", domain.layout.indices(chunk))

    noises = {call: functools.partial(draw, call) for call in expression.atoms(nodes.Noise)}
    return domain.evaluate(expression, {**noises, **place}, case.dtype)


def _minus(expression: Expr, background: Expr) -> Expr:
    """Subtract in each branch and before any rounding, so that X0 + 1e-14 keeps its digits."""
    if isinstance(expression, nodes.Where):
        test, *branches = expression.args
        return nodes.Where(test, *(_minus(branch, background) for branch in branches))
    return expression - background
