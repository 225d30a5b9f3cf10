"""Estimates the error of a mean over seeds, for runs with noise in time.

A rerun draws other noise, so only means can be compared. Those of two levels, with the standard
errors s and r from n seeds each, differ by chance by less than the margin

    t sqrt(s^2 + r^2),

where t is Student's quantile for (n - 1) (s^2 + r^2)^2 / (s^4 + r^4) degrees of freedom (Welch).
Each difference is moved by its margin to the side that makes an estimate the more cautious.
"""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.special

from mgsim.analysis.convergence import Estimate, estimate
from mgsim.case.case import Case
from mgsim.case.document import Document
from mgsim.storage.folder import Folder
from mgsim.storage.series import read_rows

SEEDS = 8
_CONFIDENCE = 0.99


class Means(NamedTuple):
    """`samples` are one quantity's final values, with the shape (levels, seeds)."""

    samples: np.ndarray

    @property
    def values(self) -> np.ndarray:
        return self.samples.mean(axis=1)

    @property
    def standard_errors(self) -> np.ndarray:
        return self.samples.std(axis=1, ddof=1) / math.sqrt(self.samples.shape[1])

    @property
    def size(self) -> float:
        return float(np.abs(self.values).max())

    @property
    def distances(self) -> np.ndarray:
        """Shape (levels, levels), as for the `margins`."""
        return np.abs(np.subtract.outer(self.values, self.values))

    @property
    def margins(self) -> np.ndarray:
        errors = self.standard_errors
        joint = np.hypot.outer(errors, errors)
        shares = np.divide(errors, joint, out=np.ones_like(joint), where=joint > 0) ** 2
        freedom = (self.samples.shape[1] - 1) / (shares**2 + (1 - shares) ** 2)
        return scipy.special.stdtrit(freedom, (1 + _CONFIDENCE) / 2) * joint

    @property
    def sure_distances(self) -> np.ndarray:
        """What chance cannot explain of each."""
        return np.maximum(self.distances - self.margins, 0)

    @property
    def keeps_growing(self) -> bool:
        """Whether each level surely adds to its size, and the last not surely less than before."""
        gains, margins = np.diff(np.abs(self.values)), np.diag(self.margins, 1)
        return bool((gains > margins).all() and gains[-2] - gains[-1] <= margins[-2:].sum())


def with_seed(case: Case, document: Document, number: int) -> Document:
    """With a later seed than the input's, and with the moments of the fields among its series."""
    document = copy.deepcopy(document)
    document["seed"] = case.seed + number
    document["output"].setdefault("series", {}).update(dict(_moments(case).values()))
    return document


def final_means(case: Case, levels: Sequence[Sequence[Folder]]) -> dict[str, Means]:
    """For each moment of a field, and each series, from the runs of each level."""
    columns = {quantity: name for quantity, (name, _) in _moments(case).items()}
    columns |= {f"series {name}": name for name in case.output.series}
    rows = [[read_rows(folder.series)[-1] for folder in level] for level in levels]
    found = {
        quantity: np.array([[float(row[name] or "nan") for row in level] for level in rows])
        for quantity, name in columns.items()
    }
    rounding = 100 * float(np.finfo(case.dtype).eps)
    for field in case.output_fields:  # either moment may be only the other's rounding error
        mean, variance = found[f"mean {field}"], found[f"variance {field}"]
        variance[variance < (rounding * mean) ** 2] = 0
        mean[mean**2 < rounding**2 * variance] = 0
    return {quantity: Means(samples) for quantity, samples in found.items()}


def estimate_mean(
    quantity: str, means: Means, spacings: Sequence[float], rounding: float, blur: float
) -> Estimate:
    """The most that the first level's error can be, if it surely settles, and else the least.

    Seeds that agree to `rounding` give the usual estimate, which ignores a distance below `blur`.
    """
    size, sure = means.size, means.sure_distances
    if not means.margins.max() > rounding:  # or it is not finite
        return estimate(quantity, means.distances, size, spacings, max(rounding, blur))
    if not sure[0].any():
        return Estimate(quantity, size, math.nan, None, False)
    worst = means.distances + means.margins
    worst[-3, -2] = sure[-3, -2]
    bound = estimate(quantity, worst, size, spacings, 0)
    return bound if bound.converges else Estimate(quantity, size, float(sure[0].max()), None, False)


def is_hidden(found: Estimate) -> bool:
    """Whether chance can explain all that refining changed."""
    return math.isnan(found.error) and math.isfinite(found.size)


def _moments(case: Case) -> dict[str, tuple[str, str]]:
    """By quantity, the name and the formula of a series."""
    found = {}
    for field in case.output_fields:
        formulas = {"mean": f"mean({field})", "variance": f"mean(({field} - mean({field}))**2)"}
        for kind, formula in formulas.items():
            name = f"{kind}_of_{field}"
            while name in case.output.series:
                name += "_"
            found[f"{kind} {field}"] = name, formula
    return found
