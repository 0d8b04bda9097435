"""A process for the readers of other libraries, which may print, hang, exit or crash.

It starts on first use, and serves later files too. Only its own messages are unpickled.
"""

import atexit
import importlib
import os
import pickle
import signal
import subprocess
import sys
import threading
import warnings
from contextlib import chdir, suppress
from pathlib import Path
from typing import Any

from .._errors import FemflowWarning, InputError, warn
from .raw import Raw, unreadable

_PATIENCE = 60.0, 2e-6  # seconds for any file, and for each of its bytes
_STARTING = 120.0  # seconds for the process to start, which a network's disk may need
_READY = b"femflow is ready to read\n"
_LARGE = 20_000_000  # bytes in a file, after which the process ends to give its memory back

# The package is stood in for by an empty one, so that the solver is not imported there.
_START = """
import sys, types
sys.path[:] = sys.argv[2:]
package = sys.modules["femflow"] = types.ModuleType("femflow")
package.__path__ = [sys.argv[1]]
from femflow._reading.helper import serve
serve()
"""


def _started() -> "subprocess.Popen[bytes]":
    """Start a process, and give it once it is ready. What it prints before that is passed over."""
    folders = [os.path.abspath(folder) for folder in (str(Path(__file__).parents[1]), *sys.path)]
    command = [sys.executable, "-c", _START, *folders]
    pipe, environment = subprocess.PIPE, os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    try:
        process = subprocess.Popen(
            command, stdin=pipe, stdout=pipe, stderr=subprocess.STDOUT, env=environment
        )
    except OSError as error:
        raise _cannot_start(str(error)) from None
    assert process.stdout
    timer, line = threading.Timer(_STARTING, process.kill), b"it printed nothing"
    timer.start()
    try:
        for line in process.stdout:
            if line.endswith(_READY):
                return process
    finally:
        timer.cancel()
    process.communicate()
    raise _cannot_start(line.decode(errors="replace").strip())


def _cannot_start(cause: str) -> InputError:
    return InputError(
        f"The file may be sound, but its format is read in a second process, and "
        f"{sys.executable!r} did not start as one ({cause:.200}). Mend that, or convert the mesh "
        "to Gmsh's .msh."
    )


class _Helper:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.process: subprocess.Popen[bytes] | None = None

    def ask(self, request: tuple[Any, ...], size: int) -> Any:
        with self.lock:
            if self.process is None or self.process.poll() is not None:
                self.stop()
                self.process = _started()
            process, answer = self.process, None
            assert process.stdin and process.stdout
            timer = threading.Timer(_PATIENCE[0] + _PATIENCE[1] * size, process.kill)
            timer.start()
            try:
                pickle.dump(request, process.stdin, 5)
                process.stdin.flush()
                answer = pickle.load(process.stdout)
            except (EOFError, OSError, pickle.UnpicklingError):
                pass
            finally:
                timer.cancel()
                if answer is None or size > _LARGE:
                    self.stop()
            return answer

    def stop(self) -> None:
        process, self.process = self.process, None
        if process is not None:
            process.kill()
            with suppress(OSError, ValueError):
                process.communicate()


_helper = _Helper()
atexit.register(_helper.stop)
if hasattr(os, "register_at_fork"):  # a forked child starts one of its own
    os.register_at_fork(after_in_child=_helper.__init__)  # type: ignore[misc]


def read(module: str, path: Path, data: bytes, name: str) -> Raw:
    """The result of ``read(path, data, name)`` in one of this package's modules."""
    answer = _helper.ask((module, path, data, name), len(data))
    result, notes = answer or (unreadable("it crashed, or did not finish", name), [])
    for note in notes:
        warn(note)
    if isinstance(result, Exception):
        raise result
    return result


def serve() -> None:
    """Answer requests until the other end closes. What libraries print goes nowhere."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.chdir(Path(__file__).parent)  # the user's working folder may be removed in the meantime
    sys.stdout.flush()
    answers, nowhere = os.fdopen(os.dup(1), "wb"), os.open(os.devnull, os.O_WRONLY)
    for stream in (1, 2):
        os.dup2(nowhere, stream)
    answers.write(_READY)
    answers.flush()
    while True:
        module, path, data, name = pickle.load(sys.stdin.buffer)
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                reader = importlib.import_module(f".{module}", __package__)
                with chdir(path.parent):  # where a library may seek the files that this one names
                    result = reader.read(path, data, name)
            except (InputError, FileNotFoundError) as error:
                result = error
            except ImportError as error:
                result = InputError(
                    f"The format {name} needs the package {error.name}. Install it."
                )
            except (Exception, SystemExit) as error:
                result = unreadable(error, name)
        notes = [str(note.message) for note in caught if note.category is FemflowWarning]
        pickle.dump((result, notes), answers, 5)
        answers.flush()
