"""The manual's commands and snippets run, and its tables name all that the code offers."""

import argparse
import re
import shlex
import subprocess
import sys
import typing

import pydantic
import pytest

import mgsim
from mgsim.case.case import Case
from mgsim.cli import arguments
from tests.commands import arguments_of, carry_out
from tests.support import ROOT, case_of, clean_environment, summary

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```|^    ((?:[^\n]*\\\n)*[^\n]+)", re.MULTILINE | re.DOTALL)
# These change the machine, or need a network or a cluster. The longer tests and setup run them.
ELSEWHERE = ("apt-get ", "module load ", "pip install ", ".venv/bin/pip install ")


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text()


def follow(path, *, shortens=True):
    """Do all that a page shows, in the working folder. Returns what mgsim printed.

    If it `shortens`, it ends before a calibration curve is fitted. The long tests go on.
    """
    printed, names, modules = "", {}, []
    for language, code, line in BLOCK.findall(path.read_text()):
        if language == "toml":
            with open(re.match(r"# (\S+\.toml)\n", code)[1], "w") as file:  # noqa: PTH123
                file.write(code)
        elif language == "python":
            exec(code, names)
        elif language == "mermaid":
            continue
        elif words := arguments_of(line):
            if shortens and "calibration.csv" in words:
                break
            is_short = shortens and (
                path.stem not in ("tutorial", "steady") or words[0] == "converge"
            )
            printed += carry_out(words, shorten=is_short)
        elif line.startswith("make "):
            subprocess.run([*shlex.split(line, comments=True), "--dry-run"], cwd=ROOT, check=True)
        elif module := re.search(r"python -m ((?:benchmarks|references)\.\w+)", line):
            modules.append(module[1])
        elif line.startswith("sbatch "):
            script, *words = shlex.split(line[line.index("jobs/") :])
            assert (ROOT / script).exists()
            parsed = arguments.parse_arguments(["sweep"] * ("array" in script) + words)
            assert (ROOT / parsed.input).exists()
        else:
            assert not line.isascii() or line.startswith(ELSEWHERE), f"not run: {line}"
    if modules:
        command = sys.executable, "-c", f"import {', '.join(modules)}"
        subprocess.run(command, cwd=ROOT, check=True, env=clean_environment())
    return printed


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.stem)
def test_a_page(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "input").symlink_to(ROOT / "input")
    # tests/parallel runs the real one, whose mpirun would crawl beside other tests.
    monkeypatch.setattr("mgsim.cli.doctor._passes_under_mpirun", lambda _: True)
    printed = follow(path)
    if path.stem == "tutorial":
        assert "Turing instability for d > 8.567" in printed
        assert "NOT resolved" not in printed
    if path.stem == "steady":  # the unstable soliton has grown into the stable one
        assert summary(tmp_path / "output/soliton_fold")["series"]["core_X"] < -14
        (fold,) = summary(tmp_path / "output/soliton_fold_branch")["events"]
        assert fold["type"] == "fold"
        assert [fold["value"], fold["series"]["core_X"]] == pytest.approx(
            [26.9752, -11.903], rel=1e-4
        )
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", path.read_text()):
        linked = path.parent / target if target else path
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


def tables_in(annotation):
    if isinstance(annotation, type) and issubclass(annotation, pydantic.BaseModel):
        yield annotation
    for part in typing.get_args(annotation):
        yield from tables_in(part)


def keys_of(table):
    for name, field in table.model_fields.items():
        yield field.alias or name
        for inner in tables_in(field.annotation):
            yield from keys_of(inner)


@pytest.mark.parametrize(
    "name", [n for n, f in Case.model_fields.items() if any(tables_in(f.annotation))]
)
def test_the_reference_has_every_key_and_no_other(name):
    sections = re.split(r"^## ", page("input"), flags=re.MULTILINE)
    (text,) = (
        [page("closure")] if name == "cmc" else [s for s in sections if s.startswith(f"`[{name}")]
    )
    keys = {
        key for table in tables_in(Case.model_fields[name].annotation) for key in keys_of(table)
    }
    shown = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", text))))
    if name == "cmc":  # which has the keys of an axis, as the grid does
        shown |= {"edges", "cells", "grading", "periodic"}
    if name == "chemistry":  # whose start is a plain path
        shown |= {"file", "dataset"}
    assert keys <= shown
    for rows in re.findall(r"^\| Key.*\n.*\n((?:\|.*\n)+)", text, re.MULTILINE):
        first_cells = " ".join(row.split("|")[1] for row in rows.splitlines())
        assert set(re.findall(r"`(\w+)`", first_cells)) <= keys


def test_the_stated_defaults():
    case = case_of("[grid]\nx = {edges = [0, 1], cells = 4}\n[species.c]\n[time]\nend = 1")
    rows = re.findall(r"^\| `(\w+)` \|.*Default (\d[\de.-]*) \|", page("input"), re.MULTILINE)
    found = {**vars(case.time), **vars(case.solver), **vars(case.checkpoint)}
    checked = [float(value) == found[key] for key, value in rows if key in found]
    assert checked == [True] * 3


def test_every_option_and_every_public_member_is_described():
    for command in arguments.COMMANDS.values():
        command.options(parser := argparse.ArgumentParser(add_help=False))
        for option in re.findall(r"--[\w-]+", parser.format_usage()):
            assert option in page("commands") + page("running")
    members = [*mgsim.__all__, *dir(mgsim.Simulation), *dir(mgsim.Case)]
    assert not [name for name in members if name[0] != "_" and name not in page("python")]
