"""A lock that allows one writer at a time. The system holds it, so it ends with its process."""

import errno
import os
import sys
from pathlib import Path

from .._errors import warn

# These errors mean that another run has the lock. Any other means that the disk has no locks.
_HELD = (errno.EACCES, errno.EAGAIN, errno.EDEADLK)
_OPEN: set[int] = set()


def acquire(path: Path) -> int | None:
    """Lock the file and give a handle for ``release``, or give None if another run has the lock."""
    handle = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(handle, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in _HELD:
            os.close(handle)
            return None
        warn(
            f"The file system at {path.parent} has no locks ({error.strerror}), so a second run "
            "with this output would not be refused. Give each run its own output."
        )
    _OPEN.add(handle)
    return handle


def release(handle: int | None) -> None:
    if handle is not None and handle in _OPEN:
        _OPEN.discard(handle)
        os.close(handle)


def _release_all() -> None:
    for handle in list(_OPEN):
        release(handle)


if hasattr(os, "register_at_fork"):  # a forked child would keep its parent's locks alive
    os.register_at_fork(after_in_child=_release_all)
