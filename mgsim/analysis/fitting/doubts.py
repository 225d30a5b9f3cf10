"""Reasons not to trust the values or the errors that a fit has found."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import chdtrc

from mgsim.analysis.fitting.keys import FreeKey
from mgsim.analysis.fitting.observations import Observations
from mgsim.analysis.fitting.search import Optimum, persistence


def about_the_keys(keys: Sequence[FreeKey], optimum: Optimum) -> Iterator[str]:
    near, names = optimum.linearised, np.array([key.key for key in keys])
    if near.is_tied.any():
        yield (
            f"the data cannot tell {' and '.join(names[near.is_tied])} apart: a change of one can "
            "be made up for, to within the accuracy of the runs. These values are one choice of "
            "many. Fix one of them, or add other data."
        )
    is_vague = np.array([key.scale is None for key in keys]) & (near.errors > 0.5)
    for i, j in itertools.combinations(range(len(keys)), 2):
        if abs(correlation := near.correlations[i, j]) > 0.95 and min(near.errors[[i, j]]) > 0.2:
            yield (
                f"the data cannot tell {names[i]} and {names[j]} apart: their correlation is "
                f"{correlation:.4f}. Fix one of them, or add other data."
            )
    for key, x, is_idle, is_loose in zip(keys, optimum.x, near.is_idle, is_vague, strict=True):
        if any(abs(x - bound) < 1e-6 for bound in key.bounds):
            yield f"{key.key}: is at its bound, and the data would take it further."
        elif is_idle or is_loose:
            advice = "Try another start"
            if key.scale is None and x < 1:
                advice += ", or bounds on both sides of 0 if it may have the other sign"
            yield f"{key.key}: the data do not fix it near {key.value(x):.3g}. {advice}."


def about_the_residuals(
    observations: Observations, optimum: Optimum, noise: float
) -> Iterator[str]:
    differences = optimum.modelled - observations.values
    for series, part in zip(observations.series, observations.parts, strict=True):
        residuals = (differences / optimum.deviations)[part]
        count, squares = len(residuals), residuals @ residuals
        if series.deviations is not None and chdtrc(count, squares) < 1e-4:
            yield (
                f"the residuals of {series.name} are {math.sqrt(squares / count):.3g} times its "
                "standard deviations. The model does not describe it, or those are too small, and "
                "so are the errors."
            )
        is_large = np.linalg.norm(differences[part]) > 10 * noise * np.linalg.norm(series.values)
        if is_large and persistence(series, residuals) > min(max(0.3, 3 / math.sqrt(count)), 0.6):
            yield (
                f"the residuals of {series.name} follow a pattern, so the errors are too small. "
                "The model may lack something, the noise may be correlated, or another start may "
                "fit better."
            )


def about_the_steps(
    keys: Sequence[FreeKey], optimum: Optimum, refined: np.ndarray, setting: str
) -> Iterator[str]:
    """`refined` are the modelled values with shorter steps, which a `setting` gives."""
    near = optimum.linearised
    shifts = near.shift((refined - optimum.modelled) / optimum.deviations)
    for key, x, shift, error in zip(keys, optimum.x, shifts, near.errors, strict=True):
        if abs(shift) > 1e-3 and abs(shift) > error / 2:
            yield (
                f"{key.key}: would change by about {shift * key.slope(x):.2g} with shorter steps. "
                f"Fit again with --set {setting}."
            )
