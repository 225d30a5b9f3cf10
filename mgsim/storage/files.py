"""Files that appear whole or not at all."""

import contextlib
import ctypes
import errno
import os
import re
import secrets
from collections.abc import Iterator
from pathlib import Path

from mgsim.errors import InputError, RunError

FORMAT_VERSION = 1
# What a file system answers to a call that it does not offer.
_NOT_OFFERED = (errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EBADF)


def unique_draft(path: Path) -> Path:
    """A draft whose base name no other run has, in any folder.

    Open MPI names a semaphore after a file's base name, and all the users of a node share those.
    """
    return path.with_name(f"{path.name}.{secrets.token_hex(4)}.part")


def find_drafts(folder: Path, name_pattern: str) -> list[Path]:
    """The drafts of files whose names match, with the lock files that Open MPI puts beside them."""
    pattern = re.compile(rf"({name_pattern})(\.[0-9a-f]{{8}})?\.part([-.\d]*\.lock(test\.\d+)?)?")
    return [path for path in folder.glob("*.part*") if pattern.fullmatch(path.name)]


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report a failure to write as a message. HDF5 and MPI raise RuntimeError for some."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        number = getattr(error, "errno", None)
        cause = os.strerror(number) if number else str(error)
        raise RunError(
            f"{path}: cannot be written: {cause}. Check the free space, quota and permissions "
            "there. Earlier files are whole, and --restart continues from the last checkpoint."
        ) from None


def allocate(descriptor: int, size: int) -> None:
    """Take the disk blocks for a file's first `size` bytes, so that a full disk is found early.

    Where the file system cannot do that, look at its free space, which leaves out any quota.
    """
    while (number := _fallocate(descriptor, size)) == errno.EINTR:
        pass
    if number in _NOT_OFFERED:
        disk = os.fstatvfs(descriptor)
        free = (disk.f_bfree if os.geteuid() == 0 else disk.f_bavail) * disk.f_frsize
        is_full = disk.f_blocks and free < size - os.fstat(descriptor).st_blocks * 512
        number = errno.ENOSPC if is_full else 0
    if number:
        raise OSError(number, os.strerror(number))


def _fallocate(descriptor: int, size: int) -> int:
    """Linux's own call. Returns the error number, or 0.

    Where that is not offered, `os.posix_fallocate` writes to every block in turn, which would
    take one rank hours on a cluster.
    """
    library = ctypes.CDLL(None, use_errno=True)
    call = getattr(library, "fallocate64", None) or getattr(library, "fallocate", None)
    if call is None:
        return errno.ENOSYS
    return ctypes.get_errno() if call(descriptor, 0, ctypes.c_int64(0), ctypes.c_int64(size)) else 0


def sync(path: Path) -> None:
    """Wait until a file, or a folder's list of names, is on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if not (path.is_dir() and error.errno in _NOT_OFFERED):
            raise
    finally:
        os.close(descriptor)


def publish(draft: Path, path: Path) -> None:
    """Put the finished draft of a file in its place."""
    sync(draft)
    draft.replace(path)
    sync(path.parent)


def discard(draft: Path) -> None:
    """Remove a draft if it is there, without hiding the failure that left it."""
    with contextlib.suppress(OSError):
        draft.unlink()


@contextlib.contextmanager
def drafting(path: Path) -> Iterator[Path]:
    """A draft for one process to write. It replaces `path` if the block ends without an error."""
    draft = path.with_name(f"{path.name}.part")
    with writing(path):
        try:
            yield draft
            publish(draft, path)
        except BaseException:
            discard(draft)
            raise


def write_text(path: Path, text: str) -> None:
    with drafting(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="")


def append_text(path: Path, text: str) -> None:
    """Add all of the text or none of it. Part of a number would be read as another number."""
    content = text.encode()
    with writing(path), path.open("ab", buffering=0) as file:
        size = file.tell()
        try:
            while content:
                content = content[file.write(content) :]
            file.close()  # a network's file system may report a full disk only now
        except OSError:
            with contextlib.suppress(OSError):
                os.truncate(path, size)
            raise


def overwrite_text(path: Path, text: str) -> None:
    """Replace a short file within the disk blocks that it has, for when there is no room for more.

    The text must mean the same with spaces after it. The file is padded first, so that a lack of
    room leaves the old text whole.
    """
    content = text.encode()
    with writing(path):
        append_text(path, " " * (len(content) - path.stat().st_size))
        with path.open("r+b") as file:
            file.write(content.ljust(path.stat().st_size))
        sync(path)


def check_version(path: Path, version: int) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: has format version {version}, and this mgsim reads up to {FORMAT_VERSION}. "
            "Upgrade mgsim."
        )
