"""Seeded problems on awkward domains, each held to plain P1 on a finer mesh.

`python -m tests.soak.answers [first count]` runs them with the defaults, and a quarter of them
again, from a coarser mesh, with `accuracy=1e-2`. Every fourth is in 3D.
"""

import sys
import warnings

import numpy as np

import femflow as ff
from tests.reference import domains, plain
from tests.reference.cases import cell_volumes, centroids


def flat(rng, size):
    return {
        "neck": lambda: domains.dumbbell(rng.uniform(0.08, 0.4), 2 * size),
        "grains": lambda: domains.grains(rng, size),
        "baffles": lambda: domains.baffles(rng, size),
        "coast": lambda: domains.coast(2.5 * size, rng.integers(1000)),
        "slit": lambda: domains.slit(4 * round(0.25 / size)),
        "graded": lambda: domains.graded(size / rng.uniform(5, 50), 1.3 * size),
    }


def solid(rng):
    gap, holes = rng.integers(1, 4), rng.integers(0, 3, 3)
    return {
        "neck": lambda: domains.carved(lambda i, j, k: (abs(i - 6.5) > 1) | ((j < gap) & (k < 3))),
        "grains": lambda: domains.carved(lambda *n: ~np.all(holes == np.array(n).T % 3, axis=1)),
        "baffles": lambda: domains.carved(
            lambda i, j, k: ~(((i == 5) & (j >= gap)) | ((i == 8) & (j < 6 - gap)))
        ),
        "coast": lambda: domains.roughened(ff.shapes.ball(1, size=0.24), 0.03, rng.integers(1000)),
        "graded": lambda: domains.carved(lambda i, j, k: i >= 0, power=rng.uniform(1.2, 1.8)),
    }


def problem(seed, size=0.04):
    """Its name, the mesh, and the arguments of `plain.solve`. The unit of length is random."""
    rng = np.random.default_rng(seed)
    shapes = solid(rng) if seed % 4 == 3 else flat(rng, size)
    shape, kind = rng.choice(list(shapes)), rng.choice(["closed", "source", "drift", "open"])
    mesh = shapes[shape]()
    length = 10.0 ** rng.integers(-3, 4)
    mesh = type(mesh)(length * (mesh.p - mesh.p.min(axis=1)[:, None]) / np.ptp(mesh.p[0]), mesh.t)
    m, density, t_end = plain.problems(mesh)[rng.integers(2)]
    m, t_end = m if m == 1 else rng.choice([1.5, 2, 3]), t_end * rng.uniform(0.3, 1.5)
    rate, way = rng.uniform(1, 3) / t_end, rng.uniform(-0.3, 0.3, len(mesh.p)) * length / t_end
    terms = {
        "source": {"source": lambda x, rho: rate * rho * (1 - rho - x[0] / length / 2)},
        "drift": {"drift": lambda x: np.multiply.outer(way, 0.5 + x[1] / length)},
        "open": {"held": (lambda x: x[0] < 0.1 * length, rng.choice([0, 0.5]))},
    }
    return (
        f"{shape} {kind} m={m}",
        mesh,
        {"m": m, "density": density, "t_end": t_end, **terms.get(kind, {})},
    )


def solve(mesh, m, density, t_end, drift=None, source=None, held=None, **options):
    terms = [kind(f) for kind, f in ((ff.Drift, drift), (ff.Source, source)) if f]
    if held:
        mesh, options["boundary"] = (
            mesh.with_boundaries({"end": held[0]}),
            {"end": ff.Value(held[1])},
        )
    with warnings.catch_warnings(action="ignore"):
        return ff.solve(
            mesh, sum(terms, ff.Diffusion(m)), density, t_end, progress=False, **options
        )


def refinements(mesh, nodes):
    """`mesh`, and at least one finer, up to the first that has so many `nodes`."""
    meshes = [mesh, mesh.refined()]
    while meshes[-1].nvertices < nodes:
        meshes.append(meshes[-1].refined())
    return meshes


def solve_plain(mesh, fine, arguments, shorter=1):
    """Plain P1 on a refinement of `mesh`, with steps short enough for a front, or `shorter`."""
    if "held" in arguments:  # the same facets, and not those of their parts that pass the test
        test, value = arguments["held"]
        ends = mesh.facets[:, mesh.facets_satisfying(test, boundaries_only=True)]
        mark = np.isin(np.arange(mesh.nvertices), ends) * 1.0
        held = (lambda x: plain.evaluate(mesh, mark, x) > 1 - 1e-6, value)
        arguments = arguments | {"held": held}
    steps = 48 if arguments["m"] == 1 else max(48, int(fine.nvertices ** (1 / len(fine.p))))
    return plain.solve(fine, **arguments, steps=shorter * steps)


def reference(mesh, fine, arguments):
    """Points, their weights, and the density there."""
    some = np.random.default_rng(0).permutation(fine.nelements)[:8000]
    truth = solve_plain(mesh, fine, arguments)[fine.t[:, some]].mean(axis=0)
    volume = np.abs(cell_volumes(fine))[some]
    return centroids(fine)[:, some], volume / (volume @ truth), truth


def default(seed):
    """Whether it is within 2%, or 1.5 times plain P1's error, and a summary."""
    name, mesh, arguments = problem(seed)
    solution = solve(mesh, **arguments)
    fine = refinements(mesh, 0 if len(mesh.p) == 3 else 4 * mesh.nvertices)[-1]
    points, weight, truth = reference(mesh, fine, arguments)
    ours = weight @ np.abs(solution.final.density_at(points) - truth)
    theirs = weight @ np.abs(plain.evaluate(mesh, plain.solve(mesh, **arguments), points) - truth)
    good = solution.status == "finished" and ours <= max(2e-2, 1.5 * theirs)
    return good, f"{name}: {ours:.1e} against {theirs:.1e}, {solution}"


def accurate(seed):
    """Whether the error is within 1.5e-2, and the estimate within a factor of 3 of it.

    The error is known only to within the reference's own, which two coarser meshes tell. The
    reference takes the grains as the polygons that they are, and `corner_angle` says so.
    """
    name, mesh, arguments = problem(seed, size=0.09)
    solution = solve(mesh, **arguments, accuracy=1e-2, corner_angle=20)
    meshes = refinements(mesh, 12_000)
    points, weight, truth = reference(mesh, meshes[-1], arguments)
    rows = [plain.evaluate(own, solve_plain(mesh, own, arguments), points) for own in meshes[-3:-1]]
    before, last = np.abs(np.diff([*rows, truth], axis=0)) @ weight
    doubt = last / (np.clip(before / last, 2, 4) - 1)
    if arguments["m"] == 1:  # all three have had the same steps, so their error in time is unseen
        finer = plain.evaluate(meshes[-2], solve_plain(mesh, meshes[-2], arguments, 4), points)
        truth = truth + finer - rows[-1]
        doubt += weight @ np.abs(finer - rows[-1]) / (4**2 - 1)
    error = weight @ np.abs(solution.final.density_at(points) - truth)
    good = error <= 1.5e-2 and (error - doubt) / 3 <= solution.error <= 3 * (error + doubt)
    return good, f"{name}: {error:.1e} ± {doubt:.1e}, {solution}"


def main(first=0, count=200):
    """How many of each set are good. No reference in 3D is fine enough for the second."""
    seeds, counts = range(first, first + count), []
    for check, some in (
        (default, seeds),
        (accurate, [s for s in seeds if s % 4 < 3][: count // 4]),
    ):
        results = ff.sweep(check, [{"seed": seed} for seed in some])
        for seed, result in zip(some, results):
            print(seed, repr(result), flush=True)
        counts.append(sum(isinstance(result, tuple) and bool(result[0]) for result in results))
        print(f"{check.__name__}: {counts[-1]} of {len(some)} are good", flush=True)
    return counts


if __name__ == "__main__":
    main(*map(int, sys.argv[1:3]))
