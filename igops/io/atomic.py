"""Write a file completely or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from igops.errors import InputError

PathLike = str | os.PathLike[str]


def check_outputs(outputs: Iterable[PathLike | None], inputs: Iterable[PathLike | None]) -> None:
    """Refuse outputs that cannot be written, or that would replace an input or each other under any spelling.

    Every command calls this once, before any work, with all the files that it reads and writes.
    """
    read, written = {_identity(path) for path in inputs if path is not None}, dict[object, PathLike]()
    for path in (path for path in outputs if path is not None):
        check_output(path)
        if (file := _identity(path)) in read:
            raise InputError(f"The output {path} is also an input. Choose another name for the output.")
        if file in written:
            raise InputError(f"The outputs {written[file]} and {path} name the same file. Give each its own.")
        written[file] = path


def same_file(one: PathLike | None, other: PathLike | None) -> bool:
    """Say whether two paths name one file, which need not exist."""
    return one is not None and other is not None and _identity(one) == _identity(other)


def _identity(path: PathLike) -> object:
    """Return what all names of a file share: its device and inode, or its folder's and its name if it is new."""
    target = Path(os.path.realpath(path))
    try:
        found = target.stat()
    except OSError:
        return target if target == target.parent else (_identity(target.parent), os.path.normcase(target.name))
    return found.st_dev, found.st_ino


def check_output(path: PathLike, *, size: int = 0) -> None:
    """Refuse an output that cannot be written, or whose ``size`` in bytes does not fit on the disk."""
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file to write.")
    if target.exists() and not target.is_file():
        raise InputError(f"{path} is not a regular file. Give the name of a file to write.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {path}: the folder {target.parent} does not exist. Create it first.")
    if not os.access(target.parent, os.W_OK) or (target.exists() and not os.access(target, os.W_OK)):
        raise InputError(f"Cannot write {path}: it is read-only. Choose another place.")
    if size > (free := shutil.disk_usage(target.parent).free):
        raise InputError(
            f"Cannot write {path}: it needs {size / 1e6:,.1f} MB and the disk has {free / 1e6:,.1f} MB of "
            "space left. Free some, or write to another disk."
        )


@contextmanager
def atomic_write(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path to write to, which replaces ``path`` when the block ends without an error.

    After a failure, Ctrl-C or a full disk, an earlier file at ``path`` is as it was and the temporary
    file is gone. The temporary path has the same suffix, for writers that choose a format by it.
    """
    check_output(path)
    # Through a symbolic link, replace the file that it points to and keep the link.
    target = Path(os.path.realpath(path))
    partial = target.with_name(f".igops-{secrets.token_hex(6)}{Path(path).suffix}")
    try:
        partial.touch(exist_ok=False)
        yield partial
        with open(partial, "rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    except OSError as error:
        if error.errno and error.filename in (None, str(partial), partial):
            raise OSError(error.errno, os.strerror(error.errno), os.fspath(path)) from error
        raise
    finally:
        partial.unlink(missing_ok=True)
