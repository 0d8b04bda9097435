"""Threads change no answer, and compiled code is never stale."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest
import skfem
from support import ROOT

import femflow as ff
from demos.cases import centroids, hump
from femflow import _compiled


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
    assert {"_correct", "_intersect", "_add_pressure", "_stage"} <= users


def test_a_kernel_is_compiled_again_when_one_that_it_calls_changes(tmp_path):
    package = tmp_path / "package"
    package.mkdir()
    shutil.copy(ROOT / "femflow" / "_compiled.py", package)
    head = "from ._compiled import kernel\n"
    (package / "outer.py").write_text(f"{head}from .inner import f\n@kernel\ndef g(): return f()\n")
    script = "from package.outer import g; print(g(), sum(g.stats.cache_hits.values()))"

    def printed(value):
        (package / "inner.py").write_text(f"{head}@kernel\ndef f(): return {value}\n")
        environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
        output = subprocess.check_output(
            [sys.executable, "-c", script], cwd=tmp_path, env=environment
        )
        return list(map(int, output.split()))

    assert [printed(1), printed(1), printed(2)] == [[1, 0], [1, 1], [2, 0]]
