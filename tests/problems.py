"""One small, lopsided problem for each method, for the tests that every method must pass."""

from typing import NamedTuple

from tests.support import box


class Problem(NamedTuple):
    text: str
    step: float
    end: float
    dimensions: int = 3
    every_split: bool = True
    agreement: float = 1e-12


def timed(text, step, end, fields, **options):
    text += f"\n[time]\nend = {end}\n[output]\nevery = {end / 2}\nseries_every = {end / 2}\n"
    text += f"fields = {fields}\n"
    return Problem(text, step, end, **options)


PHI = ["phi_G", "phi_X", "phi_Y", "X"]
MODEL_G = (
    'model = "model-g"\nseed = 3'
    + box(17, 19, 23, edges="-4, 4")
    + """
    [species.X]
    initial = "X0 + noise() / 100"
    source = "-exp(-(x - 1)**2 - y**2 - 2 * z**2) * (1 + sin(9 * t))"
    [output.series]
    probe = "at(phi_X, 0.7, 0, -4)"
    total = "integral(x**2 * phi_Y)"
    spread = "max(phi_G) - min(phi_G) + mean(abs(phi_X - mean(phi_X)))"
"""
)

PROBLEMS = {
    "exponential": timed(MODEL_G, 0.01, 0.04, PHI),
    "split": timed(MODEL_G + '[solver]\nmethod = "split"', 0.001, 0.004, PHI),
}
