"""Seeded random problems that exercise remeshing: `python -m tests.soak.promises [first count]`.

Each is a polygon with holes, one to four blobs, m from 1 to 4, and perhaps drift or attraction.
"""

import sys
import time

import numpy as np
import shapely

import femflow as ff
from tests.reference.cases import cap, cell_volumes, centroids


def star(rng, centre, radius, corners, roughness):
    angle = 2 * np.pi * (np.arange(corners) + rng.uniform(-0.3, 0.3, corners)) / corners
    r = radius * rng.uniform(1 - roughness, 1, corners)
    return centre + np.column_stack([r * np.cos(angle), r * np.sin(angle)])


def problem(seed):
    """The domain as a shapely polygon, and the arguments of `solve`."""
    rng = np.random.default_rng(seed)
    domain = shapely.Polygon(star(rng, np.zeros(2), 1.3, rng.integers(4, 10), 0.5))

    def inner_point(margin):
        points = rng.uniform(-1.3, 1.3, (2000, 2))
        return points[shapely.contains_xy(domain.buffer(-margin), *points.T)][:1]

    for _ in range(rng.integers(0, 4)):
        radius = rng.uniform(0.1, 0.25)
        for centre in inner_point(radius + 0.1):
            domain -= shapely.Polygon(star(rng, centre, radius, rng.integers(3, 7), 0.3))
    holes = [ring.coords for ring in domain.interiors]
    mesh = ff.shapes.polygon(domain.exterior.coords, holes, size=rng.uniform(0.07, 0.11))
    blobs = [
        (rng.uniform(0.5, 1.5), cap(*inner_point(0.05)[0], rng.uniform(0.15, 0.4)))
        for _ in range(rng.integers(1, 5))
    ]
    m = rng.choice([1.0, rng.uniform(1, 4)], p=[0.15, 0.85])
    energy, extra, slope = ff.Diffusion(m), rng.integers(3), rng.uniform(-1, 1, 2)
    if extra == 1:
        energy += ff.Potential(lambda x: slope @ x)
    elif extra == 2:
        energy += ff.Interaction(-rng.uniform(1, 4) * ff.kernels.Gaussian(rng.uniform(0.4, 0.8)))

    def density(x):
        return sum(height * blob(x) for height, blob in blobs)

    return domain, (mesh, energy, density, rng.uniform(0.1, 0.3) * m)


def faults(domain, solution):
    """The promises that a run broke."""
    history, room = solution.history, domain.buffer(1e-8)
    rises = np.diff(history["energy"]) > 1e-12 * np.abs(history["energy"]).max()
    checks = {
        "mass": np.ptp(history["mass"]) <= 1e-12 * history["mass"][0],
        "energy": not (rises & ~history["remeshed"][1:]).any(),
        "remeshing": np.diff(history["energy"]).max() <= 0.01 * np.ptp(history["energy"]),
        "positivity": history["min_jacobian"].min() > 0
        and all(s.density.min() >= 0 and cell_volumes(s.mesh).min() > 0 for s in solution.states),
        "containment": all(
            shapely.contains_xy(room, *np.hstack([s.mesh.p, centroids(s.mesh)])).all()
            for s in solution.states
        ),
    }
    return [name for name, kept in checks.items() if not kept]


def run(seed, motion="auto"):
    """The error that stopped the run, if any, the promises that it broke, and a summary."""
    domain, arguments = problem(seed)
    start, error = time.process_time(), None
    try:
        solution = ff.solve(*arguments, save_at=12, progress=False, motion=motion)
    except ff.SolverError as failure:
        solution, error = failure.solution, str(failure)
    return error, faults(domain, solution), f"{time.process_time() - start:.1f} s, {solution}"


def main(first=0, count=200, motion="auto"):
    seeds = range(first, first + count)
    results = ff.sweep(run, [{"seed": seed, "motion": motion} for seed in seeds])
    for seed, result in zip(seeds, results):
        print(seed, repr(result))
    good = [result for result in results if isinstance(result, tuple)]
    finished, broken = sum(not r[0] for r in good), sum(bool(r[1]) for r in good)
    print(
        f"{finished} of {count} finished, {len(good) - finished} raised SolverError, "
        f"{count - len(good)} raised something else, {broken} broke a promise"
    )
    return finished, count - len(good) + broken


if __name__ == "__main__":
    main(*map(int, sys.argv[1:3]), *sys.argv[3:])
