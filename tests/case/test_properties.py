"""Seeded random expressions, inputs and grids."""

import copy
import functools
import math
import random
import tomllib

import numpy as np
import pytest
import sympy
from scipy import special

from mgsim.case.reading import build_case, read_case
from mgsim.errors import InputError
from mgsim.expressions.evaluate import evaluate
from mgsim.expressions.parser import Scope, parse
from mgsim.parallel.process_grid import automatic_grid
from mgsim.registry import choose_method
from tests.support import ROOT, box, case_of

FORMS = [
    *("{} + {}", "{} - {}", "{} * {}", "-{}", "({})**2", "({}) / (1 + abs({}))", "2**-tanh({})"),
    *("sin({})", "atan({})", "erf({})", "max({}, {})", "min({}, {})", "exp(-abs({}))"),
    *(
        "sqrt(1 + ({})**2)",
        "log(2 + cos({}))",
        "where({} < 0.123, {}, x)",
        "atan2({}, 2 + sin({}))",
    ),
]
NUMPY = vars(np) | {"atan": np.arctan, "atan2": np.arctan2, "erf": special.erf}
NUMPY |= {"max": np.maximum, "min": np.minimum}
ODD_VALUES = [
    *(0, -1, 1e-320, 1e308, math.inf, math.nan, 2**70, True, "", " ", "x", "t", "-t", "1/0", "c"),
    *("noise()", "mean(x)", "9**9**9", "x_min", "a.h5", "\0", "->", [], [[]], [0], [1, "x"], {}),
    *({"a": 1}, [{"a": 1}], {"file": 1}, {"model": "table"}),
]
INPUTS = [path.read_text() for path in sorted(ROOT.glob("input/*.toml"))]


def test_expressions_agree_with_numpy():
    generator, symbols = random.Random(0), {name: sympy.Symbol(name) for name in "xy"}
    values = dict(zip("xy", np.random.default_rng(0).normal(size=(2, 20)), strict=True))

    def build(depth):
        if depth == 0:
            return generator.choice(["x", "y", "x", "2", "0.3", "15e-1"])
        return generator.choice(FORMS).format(build(depth - 1), build(generator.randrange(depth)))

    for _ in range(300):
        text = build(4)
        found = evaluate(parse(text, Scope(symbols)), {symbols[n]: v for n, v in values.items()})
        assert np.allclose(found, eval(text, NUMPY | values), rtol=1e-11, atol=1e-13), text


def places(tables):
    for key, value in tables.items() if isinstance(tables, dict) else enumerate(tables):
        yield tables, key
        if isinstance(value, dict | list):
            yield from places(value)


@functools.cache
def resolved(text):
    return case_of(text).document


@pytest.mark.parametrize("seed", range(2))
def test_any_tables_give_a_case_or_a_message(seed, count=300):
    generator, valid = random.Random(seed), 0
    for _ in range(count):
        tables = copy.deepcopy(resolved(generator.choice(INPUTS)))
        holder, key = generator.choice(list(places(tables)))
        other, its_key = generator.choice(list(places(tomllib.loads(generator.choice(INPUTS)))))
        change = generator.randrange(5)
        if change == 0:
            del holder[key]
        else:
            holder[key] = other[its_key] if change == 1 else generator.choice(ODD_VALUES)
        try:
            choose_method(build_case(tables))
            valid += 1
        except InputError as error:
            assert str(error).startswith("input: ")
    assert 0 < valid < count / 2


def test_any_bytes_give_a_case_or_a_message(tmp_path):
    generator, path, refused = random.Random(0), tmp_path / "input.toml", 0
    for _ in range(200):
        content = bytearray(generator.choice(INPUTS).encode())
        for _ in range(3):
            start, byte = (
                generator.randrange(len(content)),
                generator.choice(b'"[]{}=.,\n\0\xff(*e-'),
            )
            content[start : start + generator.choice([0, 1, 20])] = [byte]
        path.write_bytes(content)
        try:
            read_case(path)
        except InputError as error:
            refused += str(error).startswith(str(path))
    assert refused > 150


@pytest.mark.parametrize(
    ("addition", "message"),
    [
        ("#" * 2**20, "1 MiB"),
        ("".join(f"[species.c{n}]\n" for n in range(101)), "100"),
        (f'[species.a]\nrate = "{"a+" * 10**4}a"', "20,?000"),
        (f'[species.a]\nrate = "{"-" * 5000}a"', "nested"),
        ('[species.a]\nrate = "9**9**9"', "not a finite"),
        (f"[species.a]\nrate = {'[' * 5000}", "not valid TOML"),
    ],
    ids=range(6),
)
def test_the_stated_limits(tmp_path, addition, message):
    (path := tmp_path / "input.toml").write_text(f"{box(4)}[time]\nend = 1\n{addition}")
    with pytest.raises(InputError, match=message):
        read_case(path)


def test_no_process_grid_has_a_much_smaller_block():
    generator = random.Random(0)
    for _ in range(150):
        cells = [generator.randint(1, 40) for _ in range(generator.choice([2, 3]))]
        grid = case_of(box(*cells) + "[species.c]\n[time]\nend = 1").grid
        ranks, limits = generator.choice([2, 7, 12, 64, 97, 1000]), grid.most_ranks
        chosen = automatic_grid(grid, ranks)
        modes = [*cells[:-1], cells[-1] // 2 + 1]
        assert all(1 <= p <= min(cells[a], modes[a + 1]) for a, p in enumerate(chosen))
        splits = (np.add(index, 1) for index in np.ndindex(*limits))
        blocks = [math.prod(-(-np.array(cells[:-1]) // s)) for s in splits if s.prod() <= ranks]
        assert math.prod(chosen) <= ranks
        assert math.prod(-(-np.array(cells[:-1]) // chosen)) <= 1.25 * min(blocks)


@pytest.mark.parametrize(("cells", "ranks"), [(128, 96), (512, 480)])
def test_ranks_that_slabs_would_idle_get_pencils(cells, ranks):
    p, q = automatic_grid(case_of(box(*[cells] * 3) + "[species.c]\n[time]\nend = 1").grid, ranks)
    for a, b in [(cells, cells), (cells, cells // 2 + 1)]:  # on the grid, and in a spectrum
        assert a * b / ranks / (-(-a // p) * -(-b // q)) >= 0.9
