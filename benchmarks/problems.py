"""The problems that the benchmarks time, on a cube of any size."""

from typing import Any

from mgsim.case.case import Case
from mgsim.case.reading import build_case

MODEL_G = {
    "model": "model-g",
    "species": {
        "X": {
            "initial": "X0 + noise() / 1000",
            "source": "-exp(-(x**2 + y**2 + z**2) / 2) * exp(-(t - 10)**2 / 18)",
        }
    },
}
GRAY_SCOTT = {
    "model": "gray-scott",
    "species": {
        "u": {"initial": "where(max(abs(x), abs(y), abs(z)) <= 0.2, 1/2 + noise() / 100, 1)"},
        "v": {"initial": "where(max(abs(x), abs(y), abs(z)) <= 0.2, 1/4 + noise() / 100, 0)"},
    },
}
FLUID = {
    "type": "compressible",
    "density": "100 + 2 * phi_G + phi_X + 1.5 * phi_Y",
    "viscosity": 0.4,
}
PROBLEMS = {  # the tables, half the cube's side, and the step
    "split": (MODEL_G | {"solver": {"method": "split"}}, 10, 0.001),
    "exponential": (MODEL_G, 10, 0.05),
    "compressible": (MODEL_G | {"flow": FLUID}, 10, 0.02),
    "adi": (GRAY_SCOTT | {"solver": {"method": "adi"}}, 1, 0.25),
}


def cube_tables(name: str, cells: int) -> dict[str, Any]:
    tables, half_side, step = PROBLEMS[name]
    axis = {"edges": [-half_side, half_side], "cells": cells, "periodic": True}
    return tables | {"grid": dict.fromkeys("xyz", axis), "time": {"end": 1e6, "step": step}}


def cube(name: str, cells: int, *settings: str) -> Case:
    return build_case(cube_tables(name, cells), settings)
