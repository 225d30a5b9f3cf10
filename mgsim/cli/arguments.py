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


COMMANDS = {
    "check": Command("find an input's mistakes, and say what its run needs", _check, "first"),
    "doctor": Command("test the installation", lambda parser: None, "no MPI"),
}
