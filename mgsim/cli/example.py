"""`mgsim example [NAME]`: lists the inputs that come with mgsim, or copies one out."""

import argparse
import itertools
import re
from importlib import resources
from pathlib import Path

from mgsim.cli.launch import launcher_rank
from mgsim.errors import InputError, suggestion


def execute(arguments: argparse.Namespace) -> None:
    if launcher_rank() > 0:
        return
    folder = resources.files("mgsim") / "examples"
    texts = {
        entry.name.removesuffix(".toml"): entry.read_text(encoding="utf-8")
        for entry in sorted(folder.iterdir(), key=lambda entry: entry.name)
        if entry.name.endswith(".toml")
    }
    if arguments.name is None:
        for name, text in texts.items():
            print(f"{name:{max(map(len, texts)) + 2}}{_first_sentence(text)}")
        print("\nCopy one to this folder with: mgsim example NAME")
        return

    name = arguments.name.removesuffix(".toml")
    if name not in texts:
        raise InputError(f"There is no example '{name}'. {suggestion(name, texts)}")
    text = texts[name].replace(" input/", " ")
    _write(Path(f"{name}.toml"), text)
    if (data := folder / f"{name}.csv").is_file():
        _write(Path(data.name), data.read_text(encoding="utf-8"))
    print("", *_opening(text), sep="\n")


def _write(path: Path, text: str) -> None:
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written: {error.strerror}. Use another folder."
        ) from None
    print(f"Wrote {path}.")


def _opening(text: str) -> list[str]:
    comments = itertools.takewhile(lambda line: line.startswith("#"), text.splitlines())
    return [line[2:] for line in comments]


def _first_sentence(text: str) -> str:
    return re.split(r"[.:?] ", " ".join(_opening(text)))[0]
