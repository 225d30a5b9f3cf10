"""Finds the command that was asked for, and carries it out."""

import importlib

from mgsim.cli.arguments import parse_arguments
from mgsim.cli.launch import report, run_under_mpi
from mgsim.errors import InputError
from mgsim.run.signals import catch_signals


def run_command(words: list[str], started: float) -> int:
    """Returns the exit status."""
    try:
        arguments = parse_arguments(words)
    except InputError as error:
        return report(error)
    arguments.started = started
    if arguments.command == "run":
        catch_signals()
    module = f"mgsim.cli.{arguments.command}"
    return run_under_mpi(lambda comm: importlib.import_module(module).execute(arguments, comm))
