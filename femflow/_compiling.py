"""What goes on while numba compiles a kernel: the user is told, and garbage is left uncollected."""

import gc
import multiprocessing
from contextlib import suppress
from typing import Any

from numba.core import event

from ._compiled import THREAD_LIMIT
from ._progress import is_watched, write_line

NOTICE = "femflow is compiling the code that this run needs. This happens only once."


class _Compilations(event.Listener):
    """A listener to numba's compilations, which acts on femflow's alone.

    numba reports a compilation only if its cache has missed. It compiles one function at a time,
    with those that it calls nested inside.

    Compiling makes millions of small objects, and each few thousand would set Python's collector
    off. Pausing it for the length of one kernel saves a sixth of the time.
    """

    def __init__(self) -> None:
        self.has_told = False
        self._outermost: Any = None
        self._was_collecting = False

    def on_start(self, compilation: Any) -> None:
        module = getattr(compilation.data.get("dispatcher"), "__module__", None) or ""
        if self._outermost is None and module.startswith(f"{__package__}."):
            self._tell()
            self._outermost, self._was_collecting = compilation.data, gc.isenabled()
            gc.disable()

    def on_end(self, compilation: Any) -> None:
        if compilation.data is self._outermost:
            self._outermost = None
            if self._was_collecting:
                gc.enable()

    def _tell(self) -> None:
        """Give the notice once, if someone is watching and this is not one of many workers."""
        is_worker = THREAD_LIMIT.get() is not None or multiprocessing.parent_process() is not None
        with suppress(OSError, ValueError):  # a closed stream must not end the run
            if not (self.has_told or is_worker) and is_watched():
                self.has_told = True
                write_line(NOTICE)


def listen() -> None:
    """Have numba report its compilations from now on."""
    event.register("numba:compile", _Compilations())
