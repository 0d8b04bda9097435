"""The runs that people wait for: large ones in 3D, and the first one.

``make bench ONLY=large`` runs every part. To run some of them, or only some of the races:

    python -m benchmarks.large races threads --only steady binding
    python -m benchmarks.large growth --size 0.2

Each measurement has a fresh process, with the set-up timed and the compiling not. Netgen's meshes
take minutes to make, and are kept in ``out/``.
"""

import argparse
import math
import multiprocessing
import os
import re
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import skfem

import femflow as ff
from benchmarks import drilled_block
from benchmarks.drilled_block import RACES, Array, load_mesh
from benchmarks.timing import peak_gigabytes, report, timed

ROOT = Path(__file__).parents[1]
SIZE = 0.055  # the size of the block's cells, of which there are then 314,000
COARSE = 0.4  # a size for runs that only compile
SETTLED = 1e-3  # the plain script's steps are doubled until that changes its answer by less
AGREED = 5e-3  # the largest relative L¹ gap between the two answers, in a race that counts
LIBRARIES = "OMP", "NUMBA", "RAYON", "MKL", "OPENBLAS"


class Cost(NamedTuple):
    """The CPU and the clock's seconds of a run on so many ``cells``, and the process's memory."""

    cells: int
    seconds: float
    by_the_clock: float
    gigabytes: float


def _environment(threads: int) -> dict[str, str]:
    return {f"{library}_NUM_THREADS": str(threads) for library in LIBRARIES}


def _apart(function: Callable[..., Any], *arguments: Any, threads: int = 1) -> Any:
    """Give the result of a call that is made in a fresh process, with so many ``threads``."""
    context = multiprocessing.get_context("spawn")
    with (
        mock.patch.dict(os.environ, _environment(threads)),
        ProcessPoolExecutor(1, context) as pool,
    ):
        return pool.submit(function, *arguments).result()


def _block(size: float) -> Path:
    """Give the file of the block's mesh with cells of this ``size``, and make it if need be."""
    path = ROOT / "out" / f"block-{size:.4g}.npz"
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        _apart(drilled_block.save_mesh, size, path)
    return path


def _halved(size: float) -> Path:
    """Give the file of the block's mesh with each edge halved, and make it if need be."""
    path = _block(size).with_suffix(".halved.npz")
    if not path.exists():
        mesh = skfem.MeshTet(*np.load(_block(size)).values()).refined()
        np.savez(path, points=mesh.p, cells=mesh.t)
    return path


def _femflow(name: str, path: Path, coarse: Path) -> tuple[Cost, Array]:
    """Give the cost of femflow's default run of a race, and each species' cell means.

    The ``coarse`` mesh is solved first. A large mesh takes other solvers, so their kernels are
    compiled, or read from the disk, by a run on it that stops after its first step.
    """
    arguments = RACES[name]().arguments | {"progress": False}
    ff.solve(load_mesh(coarse), **arguments)
    mesh = load_mesh(path)
    ff.solve(mesh, **arguments, callback=lambda _: True)
    start = time.perf_counter()
    solution, seconds = timed(lambda: ff.solve(mesh, **arguments), 0)
    cost = Cost(mesh.nelements, seconds, time.perf_counter() - start, peak_gigabytes())
    final = solution.final
    parts = [final[species] for species in final.species] or [final]
    return cost, np.array([part.density for part in parts])


def _plain(name: str, path: Path) -> tuple[float, Array]:
    """Give the plain script's seconds with the fewest steps that serve, and its cell means."""
    race = RACES[name]()
    mesh, steps = load_mesh(path), race.first_steps
    drilled_block.matrices(mesh)  # a process's first use of memory is slow, and is not timed
    u, seconds = timed(lambda: race.plain(mesh, steps), 0)
    while steps:
        steps *= 2
        finer, longer = timed(lambda steps=steps: race.plain(mesh, steps), 0)
        if np.abs(u - finer).sum() <= SETTLED * np.abs(finer).sum():
            break
        u, seconds = finer, longer
    return seconds, u[:, mesh.t].mean(axis=1)


def races(names: Sequence[str] = tuple(RACES), size: float = SIZE) -> None:
    """Report femflow's time over the plain script's. It is infinite if their answers differ."""
    for name in names:
        cost, ours = _apart(_femflow, name, _block(size), _block(COARSE))
        seconds, theirs = _apart(_plain, name, _block(size))
        gap = np.abs(ours - theirs).sum() / theirs.sum()
        report(
            f"{name}, {cost.cells:,} cells, answers {gap:.1e} apart: femflow "
            f"({cost.seconds:.2g} s) over the plain script ({seconds:.2g} s)",
            cost.seconds / seconds if gap < AGREED else math.inf,
        )


def growth(names: Sequence[str] = tuple(RACES), size: float = SIZE) -> None:
    """Report how femflow's time grows with eight times the cells, and the memory then."""
    for name in names:
        small, large = (
            _apart(_femflow, name, path, _block(COARSE))[0]
            for path in (_block(size), _apart(_halved, size))
        )
        what = f"{name}, {large.cells:,} cells"
        report(
            f"{what} over {small.cells:,} ({small.seconds:.2g} s)", large.seconds / small.seconds
        )
        report(f"{what}: GB", large.gigabytes)


def threads(names: Sequence[str] = tuple(RACES), size: float = SIZE) -> None:
    """Report the time on two threads over that on one, by the clock."""
    for name in names:
        times: dict[int, list[float]] = {1: [], 2: []}
        for count in (1, 2, 1, 2):  # in turns, as a machine's speed drifts
            cost = _apart(_femflow, name, _block(size), _block(COARSE), threads=count)[0]
            times[count].append(cost.by_the_clock)
        one, two = map(min, times.values())
        report(f"{name}: two threads over one ({one:.2g} s), by the clock", two / one)


def _ions(mesh: skfem.MeshTet) -> ff.Solution:
    """Take three steps of a salt between two electrodes."""
    phi = ff.Field("phi", 0.01, boundary={"left": 1.0, "right": 0.0})
    energy = {name: ff.Diffusion() + ff.Charge(phi, z) for name, z in (("p", 1), ("n", -1))}
    return ff.solve(mesh, energy, {"p": 1.0, "n": 1.0}, 3e-3, dt=1e-3, progress=False)


def _phases(mesh: skfem.MeshTet) -> ff.Solution:
    """Take three steps of Cahn and Hilliard's equation, from a rough mixture."""
    energy = ff.InternalEnergy(lambda rho: rho**2 * (1 - rho) ** 2) + ff.SurfaceTension(1e-3)
    start = 0.5 + 0.05 * np.prod(np.sin(20 * mesh.p), axis=0)
    return ff.solve(
        mesh, energy, start, 3e-3, dt=1e-3, mobility=lambda rho: 1 - rho, progress=False
    )


def _step_in_a_cube(
    run: Callable[[skfem.MeshTet], ff.Solution], across: int
) -> tuple[float, float]:
    """Give a step's seconds, with its share of the set-up, and the peak memory in GB.

    The cube has ``across`` nodes along each side. The run is made twice, as the first compiles.
    """
    mesh = ff.shapes.box((0, 0, 0), (1, 1, 1), size=1 / (across - 1))
    run(mesh)
    solution, seconds = timed(lambda: run(mesh), 0)
    return seconds / solution.stats["steps"], peak_gigabytes()


def coupled(size: float = SIZE) -> None:
    """Report a step on 59,000 nodes over one on 8,000, or on fewer for a larger ``size``."""
    few, many = (max(3, round(across * SIZE / size)) for across in (20, 39))
    for name, run in (("Ions", _ions), ("Cahn–Hilliard", _phases)):
        (small, _), (large, gigabytes) = (_apart(_step_in_a_cube, run, n) for n in (few, many))
        what = f"{name} in 3D, {many**3:,} nodes"
        report(f"{what} over {few**3:,} ({small:.2g} s): time a step", large / small)
        report(f"{what}: GB", gigabytes)


def first_run() -> None:
    """Report the CPU time of the README's example with an empty cache, over its next run's."""
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[0]

    def spent() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    def run(cache: str) -> float:
        environment = os.environ | _environment(1) | {"NUMBA_CACHE_DIR": cache, "MPLBACKEND": "Agg"}
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-c", example]
            before = spent()
            subprocess.run(command, cwd=folder, env=environment, check=True)
            return spent() - before

    with tempfile.TemporaryDirectory() as cache:
        first, second = run(cache), run(cache)
    report(f"The README's example: the first run ({first:.2g} s) over the second", first / second)


def main(words: Sequence[str] = ()) -> None:
    """Run the parts that the command line's ``words`` name, or all of them."""
    parts: dict[str, Callable[[], None]] = {
        "races": lambda: races(options.only, options.size),
        "growth": lambda: growth(options.only, options.size),
        "coupled": lambda: coupled(options.size),
        "threads": lambda: threads(options.only, options.size),
        "first-run": first_run,
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of: {' '.join(parts)}")
    parser.add_argument("--only", nargs="+", choices=RACES, default=list(RACES), help="the races")
    parser.add_argument("--size", type=float, default=SIZE, help="the size of the block's cells")
    options = parser.parse_args(words)
    if unknown := set(options.parts) - set(parts):
        parser.error(f"Unknown parts {sorted(unknown)}. Use any of: {' '.join(parts)}")
    for name in options.parts or parts:
        parts[name]()


if __name__ == "__main__":
    main(sys.argv[1:])
