"""What the readers share."""

import functools
import hashlib
from pathlib import Path


class DataError(ValueError):
    """A file that cannot be read as meant. The message has the place, the cause and a remedy."""


def digest(path: Path) -> str:
    """A file's SHA-256."""
    try:
        facts = path.stat()
        if not path.is_file():
            raise DataError(f"{path} is not a file. Check the path")
        return _digest(path.absolute(), facts.st_ctime_ns, facts.st_size)
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror}. Check the path") from None


@functools.lru_cache(maxsize=4096)
def _digest(path: Path, _changed: int, _size: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
