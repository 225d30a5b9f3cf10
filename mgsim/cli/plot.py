"""`mgsim plot OUTPUT`: the pictures that suit a run, or a movie of it."""

import argparse
import math
from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

from mgsim.errors import InputError, suggestion
from mgsim.pictures import curves, flames
from mgsim.pictures.canvas import save
from mgsim.pictures.results import Results
from mgsim.pictures.surfaces import draw_surfaces
from mgsim.pictures.views import Maps, Profiles, View, draw_history
from mgsim.storage.folder import Folder

_MOST_FIELDS = 6


def execute(arguments: argparse.Namespace, comm: MPI.Comm) -> None:
    if (arguments.folder / "members").is_dir():
        raise InputError(f"{arguments.folder}: is a sweep. Give one of the runs in its members.")
    results = Results(arguments.folder)
    _refuse_idle_options(arguments, results)
    names = _fields(arguments, results)
    if arguments.movie:
        from mgsim.pictures.movie import FORMATS, write_movie

        if arguments.movie.suffix.lower() not in FORMATS:
            raise InputError(f"--movie: give a file name that ends in {' or '.join(FORMATS)}.")
        if not names:
            raise InputError(f"{results.path}: has no snapshot of a field yet.")
        snapshots = range(len(results.times))
        view = _view(arguments, results, names, snapshots)
        write_movie(view, snapshots, arguments.movie, arguments.size, arguments.frame_rate or 10)
        print(f"Wrote {arguments.movie}, with {len(snapshots)} frames")
        return
    folder, count = arguments.output or Folder(results.path).plots, 0
    for name, figure in _figures(arguments, results, names):
        if figure is not None:
            print(f"Wrote {save(figure, folder / f'{name}.png')}", flush=True)
            count += 1
    if not count:
        raise InputError(f"{results.path}: has no snapshot or series to draw yet.")


def _refuse_idle_options(arguments: argparse.Namespace, results: Results) -> None:
    axes, movie = len(results.axes), arguments.movie
    needs = {
        "size": (movie, "--movie"),
        "frame_rate": (movie, "--movie"),
        "time": (not movie, "a still picture"),
        "against": (not movie, "a still picture"),
        "output": (not movie, "a still picture"),
        "level": (axes == 3 and not movie, "a still picture of a run with three axes"),
        "at": (axes > 2, "a run with three axes or more"),
        "arrows": (axes > 1, "a run with two axes or more"),
    }
    for option, (applies, need) in needs.items():
        given = getattr(arguments, option)
        if not applies and given is not None and given is not False and given != []:
            raise InputError(f"--{option.replace('_', '-')}: is for {need}. Remove it.")


def _fields(arguments: argparse.Namespace, results: Results) -> list[str]:
    order = {name: number for number, name in enumerate(results.case.output_fields)}
    whole = (n for n, field in results.fields.items() if field.ndim > len(results.axes))
    stored = sorted(map(str, whole), key=lambda name: order.get(name, len(order)))
    for name in arguments.fields or ():
        if name not in stored:
            raise InputError(
                f"--fields: the snapshots have no '{name}'. {suggestion(name, stored)}"
            )
    if results.case.chemistry and results.case.output.fields is None and stored:
        stored = flames.main_fields(results)
    return list(dict.fromkeys(arguments.fields or stored[:_MOST_FIELDS]))


def _figures(
    arguments: argparse.Namespace, results: Results, names: list[str]
) -> Iterator[tuple[str, Figure | None]]:
    times, time = results.times, arguments.time
    if arguments.against is not None:
        yield "against", curves.draw_against(results, arguments.against)
    if len(times):
        slack = 1e-9 * times[-1]
        if time is not None and not times[0] - slack <= time <= times[-1] + slack:
            raise InputError(f"--time: the snapshots run from {times[0]:g} to {times[-1]:g}.")
        snapshot = len(times) - 1 if time is None else int(np.abs(times - time).argmin())
        if time is None and results.case.chemistry and results.clock == "arclength":
            snapshot = 0  # the end of a flame's S-curve is an unstable state
        fields = results.case.fields
        if bound := [
            n for n in names if n in fields and results.case.surface_species_in(fields[n])
        ]:
            yield "surfaces", draw_surfaces(results, bound, snapshot)
        if names := [name for name in names if name not in bound]:
            (view := _view(arguments, results, names, [snapshot])).show(snapshot)
            yield "fields", view.figure
        if names and len(results.axes) == 1 and len(times) > 2:
            yield "history", draw_history(results, names)
        if names and len(results.axes) == 3 and not results.case.chemistry:
            from mgsim.pictures.isosurface import draw_isosurface

            yield "isosurface", draw_isosurface(results, names, snapshot, arguments.level)
        if results.case.output.spectra:
            yield "spectra", curves.draw_spectra(results, times[snapshot])
        if results.case.chemistry:
            yield "flame", flames.draw_flame(results, snapshot)
        if results.case.cmc:
            yield "unconditional", flames.draw_means(results, snapshot, names)
            yield "closure", curves.draw_closure(results, times[snapshot])
    yield "series", curves.draw_series(results)
    yield "s_curve", curves.draw_s_curve(results)


def _view(
    arguments: argparse.Namespace, results: Results, names: list[str], snapshots: Sequence[int]
) -> View:
    if len(results.axes) == 1:
        return Profiles(results, names, snapshots)
    centre = {name: (axis.edges[0] + axis.edges[-1]) / 2 for name, axis in results.axes.items()}
    for place in arguments.at:
        name, _, text = place.partition("=")
        if name not in centre:
            raise InputError(f"--at: '{name}' is not an axis. {suggestion(name, centre)}")
        try:
            centre[name] = float(text)
        except ValueError:
            centre[name] = math.nan
        low, *_, high = results.axes[name].edges
        if not low <= centre[name] <= high:
            raise InputError(f"--at: give {name}=VALUE, with a value from {low:g} to {high:g}.")
    cells = {
        name: int(np.abs(results.axes[name].centres - x).argmin()) for name, x in centre.items()
    }
    return Maps(results, names, snapshots, cells, arrows=arguments.arrows)
