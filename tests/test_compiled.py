"""Threads change no answer, and compiled code is never stale."""

import gc
import io
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numba
import numpy as np
import pytest
import skfem
from numba.core import event

import femflow as ff
from femflow import _compiled, _compiling
from femflow._progress import progress_bar
from tests.reference.cases import centroids, hump
from tests.support import ROOT


@pytest.mark.slow
def test_two_threads_give_the_answer_of_one(monkeypatch):
    """The sums, the factorisation, a transfer, the recovery and the stages are all split."""
    mesh, users = ff.shapes.disc(1, size=0.04), set()

    class Counted(ThreadPoolExecutor):
        def submit(self, work, *arguments):
            users.add(work.__name__)
            return super().submit(work, *arguments)

    def run(threads):
        monkeypatch.setenv("OMP_NUM_THREADS", str(threads))
        energy = ff.Diffusion(2) + ff.Interaction(ff.kernels.Log())
        blob = ff.solve(mesh, energy, lambda x: hump(1.1 * x), 2e-4, dt=1e-4).final
        box = ff.shapes.box((0, 0, 0), (1, 1, 1), size=0.07)
        solid = ff.solve(box, ff.Diffusion(), lambda x: 1 + x[0], 1e-3, dt=1e-3, motion="fixed")
        explicit = [
            ff.solve(large, ff.Diffusion(2), lambda x: 1 + x[0] ** 2, 1e-4, motion=motion).final
            for motion in ("lagrangian", "fixed")
        ]
        parts = [blob.density_at(centroids(mesh)), *(s.density for s in (solid.final, *explicit))]
        return np.concatenate(parts)

    large = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, 230)] * 2)
    monkeypatch.setattr(_compiled, "_pool", cache(Counted))
    alone = run(1)
    assert not users
    assert run(2) == pytest.approx(alone, abs=1e-9)
    assert {"_correct", "_intersect", "_add_pressure", "take_stage"} <= users


class Package:
    """A kernel calls another, which adds a constant from a file that has no kernel."""

    HEAD = "from ._compiled import kernel\n"

    def __init__(self, folder):
        self.folder = folder / "package"
        self.folder.mkdir()
        for name in ("_compiled.py", "_cache.py"):
            shutil.copy(ROOT / "femflow" / name, self.folder)
        self.write("outer", self.HEAD + "from .inner import f\n@kernel\ndef g(): return f()")
        self.returns(1)
        self.write("plain", "MORE = 0")

    def write(self, name, text):
        (self.folder / f"{name}.py").write_text(text)

    def returns(self, value):
        self.write(
            "inner",
            f"{self.HEAD}from . import plain\n@kernel\ndef f(): return {value} + plain.MORE",
        )

    def run(self, before=""):
        """Its result, and whether that came from the cache."""
        script = "from package.outer import g; print(g(), sum(g.stats.cache_hits.values()))"
        done = subprocess.run(
            [sys.executable, "-B", "-c", f"{before}\n{script}"],
            cwd=self.folder.parent,
            env={name: own for name, own in os.environ.items() if name != "NUMBA_CACHE_DIR"},
            capture_output=True,
            text=True,
        )
        self.said = done.stderr
        assert done.returncode == 0, self.said
        return list(map(int, done.stdout.split()))


FULL_DISK = """
import numba.core.caching
def fail(*_): raise OSError(28, "No space left on device")
numba.core.caching.IndexDataCacheFile._save_data = fail
"""


def test_the_cache_is_never_stale_and_never_ends_a_run(tmp_path):
    package = Package(tmp_path)
    assert [package.run(), package.run(), package.said] == [[1, 0], [1, 1], ""]
    package.write("plain", "MORE = 10")
    assert package.run() == [11, 0]
    package.write("plain", "MORE = 0")
    package.returns(2)
    assert package.run(FULL_DISK) == [2, 0] and package.said.count("NUMBA_CACHE_DIR") == 1
    assert package.run() == [2, 0]  # though the new index points to the old code
    for index in package.folder.rglob("*.nbi"):
        index.write_bytes(index.read_bytes()[:20])
    assert [package.run(), package.run()] == [[2, 0], [2, 1]]


def test_nowhere_to_write_is_explained(tmp_path):
    (package := Package(tmp_path)).folder.joinpath("__pycache__").touch()
    nowhere = f"import os; os.environ['XDG_CACHE_HOME'] = {str(package.folder / 'plain.py')!r}"
    assert package.run(nowhere) == [1, 0] and "NUMBA_CACHE_DIR" in package.said


@pytest.mark.slow
def test_numba_s_own_cache_serves_if_its_private_names_go(tmp_path):
    renamed = "import numba.core.caching as c; del c.IndexDataCacheFile.flush"
    package = Package(tmp_path)
    assert [package.run(renamed), package.run(renamed), package.said] == [[1, 0], [1, 1], ""]


class Terminal(io.StringIO):
    def isatty(self):
        return True


def compile_afresh(module="femflow.new"):
    """Compile two kernels of a ``module``, and say whether garbage was collected meanwhile."""
    collecting = []

    class Spy(event.Listener):
        def on_start(self, _):
            collecting.append(gc.isenabled())

        def on_end(self, _):
            pass

    with (
        event.install_listener("numba:compile", _compiling._Compilations()),
        event.install_listener("numba:compile", Spy()),
    ):
        for function in (lambda: 1, lambda: 2):
            function.__module__ = module
            numba.njit(function)()
    assert gc.isenabled()
    return any(collecting)


@pytest.fixture
def unheard(monkeypatch):
    """Take away the listener that importing femflow has set."""
    monkeypatch.setitem(event._registered, "numba:compile", [])


def test_a_terminal_is_told_once_of_compiling_above_the_bar(unheard, monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    with progress_bar(None, total=1, bar_format="the bar"):
        assert not compile_afresh()
    lines = [line.rpartition("\r")[2] for line in terminal.getvalue().split("\n")]
    assert lines == [_compiling.NOTICE, "the bar", ""]


@pytest.mark.parametrize("case", ["a file", "a worker", "the user's kernel"])
def test_nothing_else_is_told_of_compiling(case, unheard, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := io.StringIO() if case == "a file" else Terminal())
    token = _compiled.THREAD_LIMIT.set(1 if case == "a worker" else None)
    try:
        is_users = case == "the user's kernel"
        assert compile_afresh("users" if is_users else "femflow.new") == is_users
    finally:
        _compiled.THREAD_LIMIT.reset(token)
    assert not stream.getvalue()


def test_a_thread_s_work_outlasts_the_main_thread():
    script = """
import threading
from femflow._compiled import in_lanes
def late():
    threading.main_thread().join()
    print(sum(in_lanes(lambda some: some.stop - some.start, 100, 10)))
threading.Thread(target=late).start()
"""
    environment = os.environ | {"OMP_NUM_THREADS": "2"}
    assert (
        subprocess.check_output([sys.executable, "-c", script], env=environment).strip() == b"100"
    )
