"""Keep two runs from writing one study's file."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from svymix.errors import InputError

_held: set[Path] = set()  # by this process; the system's lock does not keep out other threads


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Keep other runs off the file. The system lifts the lock when a process dies."""
    busy = InputError(f"Another study is writing {path}. Wait for it, or choose another file.")
    marker = path.with_name(f".{path.name}.lock")
    if path in _held:
        raise busy
    with ExitStack() as stack:
        _held.add(path)
        stack.callback(_held.discard, path)
        if not _try_to_lock(stack.enter_context(marker.open("ab")), marker):
            raise busy
        try:
            yield
        finally:
            with suppress(OSError):  # Windows cannot remove an open file
                marker.unlink()


def _try_to_lock(file: BinaryIO, marker: Path) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # The last holder may have removed the marker since we opened it.
        return os.path.samestat(os.fstat(file.fileno()), marker.stat())
    except (BlockingIOError, PermissionError, FileNotFoundError):
        return False
