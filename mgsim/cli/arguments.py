"""The commands and their options. It imports nothing slow, so that help comes at once."""

import argparse
import re
from collections.abc import Callable
from pathlib import Path
from typing import Literal, NamedTuple, NoReturn

import mgsim
from mgsim.errors import InputError, suggestion

Parser = argparse.ArgumentParser


class Command(NamedTuple):
    """`ranks` says who carries it out: all ranks, the first alone, or each process without MPI."""

    summary: str
    options: Callable[[Parser], None]
    ranks: Literal["all", "first", "no MPI"]


class _Parser(Parser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def parse_arguments(words: list[str]) -> argparse.Namespace:
    """`command` names the module that carries the command out, and `team` its `Command.ranks`."""
    name, *rest = words or [""]
    if name in COMMANDS:
        command = COMMANDS[name]
        parser = _Parser(prog=f"mgsim {name}", description=command.summary, allow_abbrev=False)
        command.options(parser)
        parser.set_defaults(command=name, team=command.ranks)
        return parser.parse_args(rest)
    if re.fullmatch("[A-Za-z]+", name) and not Path(name).is_file():
        hint = f"{suggestion(name, COMMANDS)} To run an input, give its path alone."
        raise InputError(f"'{name}' is neither a file nor a command. {hint}")

    listed = "".join(f"\n  {name:11}{command.summary}" for name, command in COMMANDS.items())
    parser = _Parser(
        prog="mgsim",
        description=mgsim.__doc__,
        epilog=f"other commands, each with its own --help:{listed}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"mgsim {mgsim.__version__}")
    _run(parser)
    parser.set_defaults(command="run", team="all")
    return parser.parse_args(words)


def _count(text: str) -> int:
    if not (text.isdecimal() and 0 < int(text) <= 10**7):
        raise argparse.ArgumentTypeError(f"'{text}' is not a count from 1 to 10000000")
    return int(text)


def _input(parser: Parser) -> None:
    parser.add_argument("input", type=Path, help="the TOML file that describes the problem")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        dest="settings",
        metavar="KEY=VALUE",
        help="override one input value, as in --set parameters.B=30; repeatable",
    )


def _run(parser: Parser) -> None:
    _input(parser)
    _folder(parser)
    parser.add_argument(
        "--restart-from", type=Path, metavar="FILE", help="continue from this checkpoint"
    )


def _folder(parser: Parser) -> None:
    parser.add_argument("--output", type=Path, metavar="DIR", help="the output folder")
    parser.add_argument(
        "--restart",
        action="store_true",
        help="continue from the newest sound checkpoint, or start afresh if there is none",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier run")
    parser.add_argument(
        "--wall-time",
        metavar="HH:MM:SS",
        help="write a checkpoint and stop within this time; default: SLURM's limit",
    )


def _check(parser: Parser) -> None:
    _run(parser)
    parser.add_argument("--ranks", type=_count, default=1, metavar="N", help="those of the run")


def _example(parser: Parser) -> None:
    parser.add_argument("name", nargs="?", help="the one to copy into this folder")


def _plot(parser: Parser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="OUTPUT", help="the folder of a run, which may still be going")
    add("--fields", nargs="+", metavar="NAME", help="those to draw; default: the first six")
    add("--against", metavar="SERIES", help="draw the other series against this one")
    add("--time", type=float, help="draw the snapshot nearest to this; default: the last")
    add("--at", nargs="+", default=[], metavar="AXIS=VALUE", help="where slices cut the grid")
    add("--level", type=float, help="of the isosurface")
    add("--arrows", action="store_true", help="draw the flow on maps")
    add("--output", type=Path, metavar="DIR", help="for the pictures; default: OUTPUT/plots")
    add("--movie", type=Path, metavar="FILE", help="write all snapshots to this .mp4 or .gif")
    add("--size", type=_pixels, metavar="WIDTHxHEIGHT", help="of the movie, in pixels")
    add("--frame-rate", type=_count, metavar="N", help="of the movie; default: 10 a second")


def _pixels(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d{3,4})x(\d{3,4})", text)
    if match is None or int(match[1]) % 2 or int(match[2]) % 2:
        raise argparse.ArgumentTypeError("give two even numbers from 100 to 9998, as in 1280x720")
    return int(match[1]), int(match[2])


def _stability(parser: Parser) -> None:
    _input(parser)
    add = parser.add_argument
    add("--threshold", metavar="PARAMETER", help="find where this makes a state unstable")
    add(
        "--between",
        nargs=2,
        type=float,
        metavar=("LOW", "HIGH"),
        help="the range to search; default: a tenth of its value to ten times it",
    )
    add("--output", type=Path, metavar="DIR", help="the folder for the figure")


def _converge(parser: Parser) -> None:
    _input(parser)
    _folder(parser)
    add = parser.add_argument
    add("--only", choices=["steps", "grid"], help="refine just one of the two")
    add("--levels", type=_count, default=3, metavar="N", help="runs for each, with the first")


def _sweep(parser: Parser) -> None:
    _input(parser)
    _folder(parser)
    add = parser.add_argument
    add(
        "--vary",
        action="append",
        required=True,
        metavar="KEY=VALUES",
        help="a list 1,2,5 or a range FIRST:LAST:COUNT or FIRST:LAST:COUNT:log; repeatable",
    )
    add("--steady", action="store_true", help="solve for each steady state, with no run in time")
    _ranks_each(parser)
    add("--share", type=_share, default=slice(None), metavar="I/N", help="do the Ith of N shares")


def _ranks_each(parser: Parser) -> None:
    text = "for one run; default: as few as can be"
    parser.add_argument("--ranks-each", type=_count, metavar="N", help=text)


def _fit(parser: Parser) -> None:
    _input(parser)
    _folder(parser)
    add = parser.add_argument
    add("--data", type=Path, required=True, metavar="FILE", help="the measurements, as CSV")
    add(
        "--free",
        action="extend",
        nargs="+",
        required=True,
        metavar="KEY",
        help="a key to fit, such as parameters.k, or with bounds parameters.k=LOW:HIGH",
    )
    _ranks_each(parser)


def _source(parser: Parser) -> None:
    _input(parser)
    _folder(parser)
    text = "start from this run's end, or from this snapshot; default: run the input first"
    parser.add_argument("--from", type=Path, dest="source", metavar="FOLDER", help=text)


def _steady(parser: Parser) -> None:
    _source(parser)
    text = "how many eigenvalues and modes to find; default: 6"
    parser.add_argument("--modes", type=int, default=6, metavar="N", help=text)


def _branch(parser: Parser) -> None:
    _source(parser)
    add = parser.add_argument
    text = "the key, and the range in which to follow it"
    add("--vary", action="append", required=True, metavar="KEY=FIRST:LAST", help=text)
    text = "leave by the branch that crosses at the Nth branch point; -N for its other side"
    add("--switch", type=int, default=0, metavar="N", help=text)
    add("--points", type=_count, default=1000, metavar="N", help="at most; default: 1000")


def _share(text: str) -> slice:
    match = re.fullmatch(r"(\d+)/(\d+)", text)
    if match is None or not 1 <= int(match[1]) <= int(match[2]):
        raise argparse.ArgumentTypeError("give I/N, with I from 1 to N")
    return slice(int(match[1]) - 1, None, int(match[2]))


COMMANDS = {
    "example": Command("list the example inputs, or copy one out", _example, "no MPI"),
    "check": Command("find an input's mistakes, and say what its run needs", _check, "first"),
    "plot": Command("draw a run's results, or make a movie of them", _plot, "first"),
    "stability": Command("find the uniform steady states and their stability", _stability, "first"),
    "steady": Command("find a steady pattern, and whether it is stable", _steady, "all"),
    "branch": Command("follow a steady pattern as a key changes", _branch, "all"),
    "converge": Command("estimate a run's error, from finer steps and grids", _converge, "all"),
    "sweep": Command("run an input for many values, and tabulate the results", _sweep, "all"),
    "fit": Command("fit some of an input's values to measurements", _fit, "all"),
    "doctor": Command("test the installation", lambda parser: None, "no MPI"),
}
