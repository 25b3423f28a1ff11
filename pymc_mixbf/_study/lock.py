"""Whether another study is running in a folder. The lock is on the folder, and leaves no file."""

import os
import sys
from contextlib import suppress
from pathlib import Path

if sys.platform != "win32":
    import fcntl

_descriptors: set[int] = set()


class FolderLock:
    """A study that is `alone` keeps others waiting until it calls `share`.

    Where folders cannot be locked, as on Windows and some network disks, each seems to be alone.
    """

    def __init__(self, path: Path) -> None:
        self.alone, self._descriptor = True, -1
        if sys.platform == "win32":
            return
        with suppress(OSError):
            self._descriptor = os.open(path, os.O_RDONLY)
            _descriptors.add(self._descriptor)
            try:
                fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                self.alone = False
                self.share()

    def share(self) -> None:
        if self._descriptor in _descriptors:
            with suppress(OSError):
                fcntl.flock(self._descriptor, fcntl.LOCK_SH)

    def close(self) -> None:
        if self._descriptor in _descriptors:
            _descriptors.remove(self._descriptor)
            os.close(self._descriptor)


def _close_inherited() -> None:
    """A forked worker may outlive the study, and would keep its lock."""
    while _descriptors:
        os.close(_descriptors.pop())


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_close_inherited)
