"""The commands and their options. It imports nothing slow, so that help comes at once."""

import argparse
from pathlib import Path
from typing import NoReturn

import mgsim
from mgsim.errors import InputError


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def parse_arguments(words: list[str]) -> argparse.Namespace:
    """`command` names the module that carries the command out."""
    parser = _Parser(prog="mgsim", description=mgsim.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"mgsim {mgsim.__version__}")
    _add_input(parser)
    _add_run_options(parser)
    parser.set_defaults(command="run")
    return parser.parse_args(words)


def _add_input(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, help="the TOML file that describes the problem")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        dest="settings",
        metavar="KEY=VALUE",
        help="override one input value, as in --set parameters.B=30; repeatable",
    )


def _add_run_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--output", type=Path, metavar="DIR", help="the output folder")
    parser.add_argument(
        "--restart",
        action="store_true",
        help="continue from the newest sound checkpoint, or start afresh if there is none",
    )
    parser.add_argument(
        "--restart-from", type=Path, metavar="FILE", help="continue from this checkpoint"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier run")
    parser.add_argument(
        "--wall-time", metavar="HH:MM:SS", help="write a checkpoint and stop within this time"
    )
