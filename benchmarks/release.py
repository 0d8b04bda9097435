"""Against an earlier femflow, which is taken from git's history and run in a process of its own."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

import femflow as ff
from benchmarks.accuracy import ladder, time_to
from benchmarks.timing import report, timed
from tests.reference.cases import hump, r2

COMMIT = "39f2261"
BLOW_UP = 0.1044


def to_blow_up(n):
    energy = ff.Diffusion() + ff.Interaction(ff.kernels.Log() / (2 * np.pi))
    mesh = ff.shapes.disc(4, size=lambda x: 5 / n * (0.2 + 0.6 * np.sqrt(r2(x))))
    solution, time = timed(
        lambda: ff.solve(mesh, energy, lambda x: 20 * np.exp(-r2(x)), 0.25, boundary="free")
    )
    return abs(solution.final.t / BLOW_UP - 1), time


def measure():
    """Seconds, for whichever femflow is imported."""
    times = {"Keller–Segel to blow-up, within 3%": time_to(ladder(to_blow_up, 0.03, 8), 0.03)[0]}
    for name, mesh, boundary in [
        ("free disc", ff.shapes.disc(1, size=0.5), "free"),
        ("walled square", ff.shapes.rectangle((0, 0), (1, 1), size=0.25), "wall"),
        ("interval", ff.shapes.interval(-1, 1, 10), "free"),
    ]:

        def run(mesh=mesh, boundary=boundary):
            return ff.solve(mesh, ff.Diffusion(2), hump, 0.01, boundary=boundary)

        run()
        times[f"The smallest run, {name}"] = timed(run)[1]
    return times


def main():
    root = Path(__file__).parents[1]
    archive = subprocess.run(["git", "archive", COMMIT, "femflow"], cwd=root, capture_output=True)
    if archive.returncode:
        return print(f"| Commit {COMMIT} is not in this copy | |")
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        code = "from benchmarks.release import *; print(json.dumps(measure()))"
        env = os.environ | {"PYTHONPATH": str(root)}
        old = json.loads(subprocess.check_output([sys.executable, "-c", code], cwd=folder, env=env))
    for name, time in measure().items():
        report(f"{name} ({time:.2g} s): {COMMIT} over today", old[name] / time)
