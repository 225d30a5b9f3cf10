"""Files that appear whole or not at all."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from mgsim.errors import InputError, RunError

FORMAT_VERSION = 1
DRAFT_SUFFIX = ".part"


def draft_of(path: Path) -> Path:
    return path.with_name(path.name + DRAFT_SUFFIX)


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report a failure to write as a message. HDF5 raises RuntimeError for some."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        number = getattr(error, "errno", None)
        cause = os.strerror(number) if number else str(error)
        raise RunError(
            f"{path}: cannot be written: {cause}. Check the free space, quota and permissions "
            "there. Earlier files are whole, and --restart continues from the last checkpoint."
        ) from None


def sync(path: Path) -> None:
    """Wait until a file, or a folder's list of names, is on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError:
        if not path.is_dir():  # some file systems cannot sync a folder
            raise
    finally:
        os.close(descriptor)


def publish(path: Path) -> None:
    """Put the finished draft of a file in its place."""
    sync(draft_of(path))
    draft_of(path).replace(path)
    sync(path.parent)


def write_text(path: Path, text: str) -> None:
    with writing(path):
        try:
            draft_of(path).write_text(text, encoding="utf-8", newline="")
            publish(path)
        finally:
            draft_of(path).unlink(missing_ok=True)


def check_version(path: Path, version: int) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: has format version {version}, and this mgsim reads up to {FORMAT_VERSION}. "
            "Upgrade mgsim."
        )
