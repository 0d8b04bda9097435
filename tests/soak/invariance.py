"""Each answer again in other frames: `python -m tests.soak.invariance [first count]`.

A random problem from `frames` is solved in the unit frame, then in other units, and then in three
more frames that must not change its answer. The answers are mapped back and compared.
"""

import itertools
import math
import sys
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

import femflow as ff
from tests.soak.frames import Frame, draw, probes, stated

# The largest relative differences: after a resume, on the same discretisation, and on another.
EXACT, SAME, CLOSE = 1e-7, 0.01, 0.06
MOST_STEPS = 3000  # after which a run counts as crawling
MAP_ORIGIN = np.array([512345.6, 5412345.7, 310.0])  # as a survey's coordinates have it


class Answer(NamedTuple):
    """A run's end in the unit frame. What a problem does not have is None."""

    status: str
    steps: int
    moved: bool
    density: np.ndarray
    mass: float
    tracers: np.ndarray | None
    front: np.ndarray | None
    flux: float | None


def solved(statement, resume_after):
    """Solve it, perhaps with a stop on the way."""
    *arguments, options, _ = statement
    count, last = itertools.count(1), resume_after or MOST_STEPS
    if not resume_after:
        return ff.solve(*arguments, **options, callback=lambda _: next(count) >= last)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "run.pvd"
        ff.solve(*arguments, **options, output=path, callback=lambda _: next(count) >= last)
        functions = {name: options[name] for name in ("boundary", "mobility") if name in options}
        ff.resume(path, statement.terms, statement.t_end, **functions)
        return ff.load(path)


def answer(problem, frame):
    """Solve a problem in a frame, and map its end back."""
    statement = stated(problem, frame)
    with warnings.catch_warnings(action="ignore", category=ff.FemflowWarning):
        solution = solved(statement, frame.resume_after)
        final, unit_mass = solution.final, frame.density * statement.volume
        first = final["u"] if final.species else final
        is_open = problem.has("value", "series", "robin")
        front = first.front() if problem.has("front") else np.empty(0)
        return Answer(
            solution.status,
            solution.stats["steps"],
            bool(solution.history["moving"].all()),
            final.density_at(frame.there(probes(problem))) / frame.density,
            final.mass / unit_mass,
            frame.back(first.tracers) if problem.has("tracers") else None,
            frame.back(front) if front.size else None,
            final.flux("inlet") * frame.time / unit_mass if is_open else None,
        )


def frames_for(problem, base):
    """Give each frame that suits a problem, by its name, with the difference that it may make."""
    rng, dim = np.random.default_rng([problem.seed, 1]), problem.dim
    length, time, density = 10.0 ** rng.choice([-6, 0, 6], 3)
    saves = 37 if problem.t_end < math.inf else [0.003, 0.01, 0.5]
    frames = {
        "units": (Frame(length, time, density if length != 1 or time != 1 else 1e6), SAME),
        "renumbered": (Frame(renumber=True), SAME),
        "saved often": (Frame(options={"save_at": saves}), SAME),
    }
    if problem.space != "symmetry":
        frames["far"] = Frame(length=100.0, shift=MAP_ORIGIN[:dim]), SAME
        frames["mirrored"] = Frame(turn=np.diag([-1.0, 1, 1][:dim])), SAME
        needs_axes = problem.space == "periodic" and problem.has("gaussian", "exponential", "pair")
        if dim > 1 and not needs_axes:
            axis = rng.normal(size=3) if dim == 3 else [0, 0, rng.uniform(0, 6)]
            frames["turned"] = Frame(turn=Rotation.from_rotvec(axis).as_matrix()[:dim, :dim]), SAME
    if "accuracy" not in problem.options:
        frames["resumed"] = Frame(resume_after=max(1, base.steps // 2)), EXACT
    if problem.space not in ("free", "lagrangian") and not problem.has("pair"):
        frames["split"] = Frame(split=True), CLOSE if base.moved else SAME
    if problem.space in ("flat", "periodic"):
        frames["degree"] = Frame(options={"degree": 1 + (problem.options["degree"] == 1)}), CLOSE
    if base.moved and problem.space != "free":
        frames["fixed"] = Frame(options={"motion": "fixed"}), CLOSE
    return frames


def differences(problem, one, other):
    """Give the relative difference in each part of two answers. A front's counts a tenth."""
    gaps = {
        "density": np.abs(one.density - other.density).sum() / max(one.density.sum(), 1e-6),
        "mass": abs(one.mass - other.mass) / max(one.mass, 1e-6),
    }
    if one.tracers is not None:
        apart = one.tracers - other.tracers
        apart -= np.round(apart) * (problem.space == "periodic")
        gaps["tracers"] = np.linalg.norm(apart, axis=0).mean()
    if one.flux is not None:
        gaps["flux"] = abs(one.flux - other.flux) / max(abs(one.flux), 1)
    if one.front is not None and other.front is not None:
        pairs = (one.front.T, other.front.T), (other.front.T, one.front.T)
        gaps["front"] = max(cKDTree(a).query(b)[0].mean() for a, b in pairs) / 10
    return gaps


def run(seed, names=None):
    """Give the faults of one problem: in the frames with these `names`, or else in four."""
    problem, name = draw(seed), "the unit frame"
    try:
        base, faults = answer(problem, Frame()), []
        if base.status == "stopped":
            return [f"it crawls: {problem}"]
        frames = frames_for(problem, base)
        others = np.random.default_rng(seed).permutation(sorted(set(frames) - {"units"})).tolist()
        for name in [name for name in names or ["units", *others[:3]] if name in frames]:
            frame, allowed = frames[name]
            other = answer(problem, frame)
            part, gap = max(differences(problem, base, other).items(), key=lambda item: item[1])
            if other.status != base.status or not gap <= allowed:
                faults.append(f"{name}: {other.status}, with {part} {gap:.2g} apart: {problem}")
    except ff.SolverError as error:
        return [f"{name}: {error}: {problem}"]
    return faults


def main(first=0, count=100):
    """Give the number of problems whose answers hold in every frame."""
    seeds, held = range(first, first + count), 0
    for faults in ff.sweep(run, [{"seed": seed} for seed in seeds]):
        held += not faults
        print(*faults, sep="\n", end="\n" * bool(faults))
    print(f"{held} of {count} hold")
    return held


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
