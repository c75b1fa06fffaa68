"""Writing files whole or not at all."""

import os
import re
import shutil
import stat
import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

from rdcont.errors import DataError, OptionError

FilePath = str | os.PathLike[str]

_WRITE_BITS = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH


def write_atomically(path: FilePath, content: str | bytes) -> None:
    """Write `content` to `path`, so that a failure leaves any earlier file as it was.

    Text is written as UTF-8. A symbolic link is followed, and a file keeps its permissions.
    """
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"path must be the name of a file, not {path!r}.")
    write_together({path: content})


def write_together(contents: Mapping[FilePath, str | bytes]) -> None:
    """Write several files as `write_atomically` does, and replace none until all are written."""
    drafts = {}
    with ExitStack() as cleanup:
        for path, content in contents.items():
            check_writable(path)
            data = content.encode("utf-8") if isinstance(content, str) else content
            with _writing(path) as target:
                if (descriptor := _descriptor(target)) is not None:
                    with open(descriptor, "wb", closefd=False) as stream:
                        stream.write(data)
                elif target.exists() and not target.is_file():
                    target.write_bytes(data)  # a pipe or a device must not be replaced by a file
                else:
                    drafts[path] = cleanup.enter_context(_draft(target, data))
        for path, draft in drafts.items():
            with _writing(path) as target:
                os.replace(draft, os.path.realpath(target))


def check_writable(path: FilePath) -> None:
    """Refuse a read-only file, which a rename would replace regardless."""
    with _writing(path) as target:
        if _descriptor(target) is not None or not target.is_file():
            return
        # The system lets an administrator write to anything, so the mode is asked as well.
        if not (os.access(target, os.W_OK) and target.stat().st_mode & _WRITE_BITS):
            raise PermissionError("it is read-only")


def same_file(first: FilePath, second: FilePath) -> bool:
    """Tell whether two paths lead to one file, by any link or spelling, or will once written."""
    one, other = (os.path.realpath(os.path.expanduser(path)) for path in (first, second))
    try:
        return os.path.samefile(one, other)
    except OSError:
        return one.casefold() == other.casefold()  # as macOS and Windows would have it


@contextmanager
def _writing(path: FilePath) -> Iterator[Path]:
    target = Path(os.path.expanduser(path))
    try:
        yield target
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        if isinstance(error, FileNotFoundError):
            reason = f"the folder {str(target.parent)!r} does not exist"
        raise DataError(f"Cannot write {os.fspath(path)!r}: {reason}.") from error


def _descriptor(target: Path) -> int | None:
    """Return the open stream that a path names. The file behind it must be added to."""
    numbered = re.fullmatch(r"/(?:dev|proc/self)/fd/(\d{1,9})", str(target))
    return int(numbered[1]) if numbered else {"/dev/stdout": 1, "/dev/stderr": 2}.get(str(target))


@contextmanager
def _draft(target: Path, data: bytes) -> Iterator[Path]:
    target = Path(os.path.realpath(target))
    # Beside the target, because a rename is atomic only within one file system.
    temporary = target.with_name(f".rdcont-{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        yield temporary
    finally:
        temporary.unlink(missing_ok=True)
