"""Seeded problems with walls that exchange mass, each held to P2 elements in scikit-fem.

`python -m tests.soak.walls [first count]` runs Robin walls, absorbing walls, stiff sinks, boundary
layers and steady states, on awkward domains and in random units. Every fourth is in 3D.
"""

import math
import sys
import warnings

import numpy as np

import femflow as ff
from tests.reference import domains, quadratic
from tests.reference.cases import cell_volumes
from tests.reference.quadratic import Linear
from tests.soak.answers import flat, solid

KINDS = "robin", "absorbing", "sink", "layer", "steady"


def problem(seed):
    """Its name, a mesh of length 1, the linear problem for u, and the m with ρ^m = u."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    dim = 3 if seed % 4 == 3 else 2
    shapes = solid(rng) if dim == 3 else flat(rng, 0.05)
    if kind in ("sink", "layer"):  # these need a mesh that is graded towards their layer
        shapes = {"graded": lambda: domains.scattered(dim, 8 * (5 - dim) - 8, seed, 3.0)}
    shape = rng.choice(list(shapes))
    mesh = shapes[shape]()
    mesh = type(mesh)((mesh.p - mesh.p.min(axis=1)[:, None]) / np.ptp(mesh.p[0]), mesh.t)
    width = 1e-12 if kind in ("sink", "layer") else 0.1
    mesh = mesh.with_boundaries({"near": lambda x: x[0] < width, "far": lambda x: x[0] > 1 - width})
    time, high = 10 ** rng.uniform(-1.5, 0), rng.uniform(0.5, 2)
    t_end, strength = rng.choice([time, math.inf]), 10 ** rng.uniform(0, 1)
    ends = dict(zip(("near", "far"), rng.permutation([rng.choice([0, 0.1]), high])))
    linear = {
        "robin": Linear(high, time, robin={"near": (strength**4 / 10, rng.choice([0, 0.3]))}),
        "absorbing": Linear(high, t_end, {"near": 0.0, "far": high}),
        "sink": Linear(0.0, t_end, {"near": high}, decay=(5 * strength) ** 2),
        "layer": Linear(high, math.inf, ends, drift=-5 * strength * np.eye(dim)[0]),
        "steady": Linear(rng.choice([0, high]), math.inf, {"near": rng.choice([0, 0.2]), "far": 1}),
    }[kind]
    m = rng.choice([1.5, 2, 3]) if kind == "steady" else 1
    return f"{shape} {kind} m={m}", mesh, linear, m


def solve(mesh, linear, m, length, time, density):
    """In these units. Gives the cells' ρ in the problem's own, the run, and its warnings."""
    scaled = type(mesh)(length * mesh.p, mesh.t).with_boundaries(mesh.boundaries)
    terms = ff.Diffusion(m, nu=length**2 / time / density ** (m - 1))
    if linear.decay:
        terms += ff.Source(lambda rho: -linear.decay / time * rho)
    if len(linear.drift):
        terms += ff.Drift(linear.drift * length / time)

    def robin(transfer, ambient):
        return ff.Flux(lambda rho: transfer * length / time * (ambient * density - rho))

    boundary = {name: ff.Value(density * g ** (1 / m)) for name, g in linear.values.items()}
    boundary |= {name: robin(*pair) for name, pair in linear.robin.items()}
    start, t_end = density * linear.start, time * linear.t_end
    with warnings.catch_warnings(record=True, action="always") as warned:
        solution = ff.solve(scaled, terms, start, t_end, boundary=boundary, progress=False)
    return solution.final.density / density, solution, warned


def run(seed):
    """Whether it is within 1%, or twice plain P1's error, and warns if that is over 10%.

    A run must also balance its mass, and reach its steady state in 40 steps.
    """
    name, mesh, linear, m = problem(seed)
    units = 10.0 ** np.random.default_rng(seed).integers(-6, 7, 3)
    ours, solution, warned = solve(mesh, linear, m, *units)
    plain, truth = (quadratic.solve(mesh, linear, degree, 1 / m) for degree in (1, 2))
    volume = np.abs(cell_volumes(mesh))
    error, allowed = (volume @ np.abs(own - truth) / (volume @ truth) for own in (ours, plain))
    history = solution.history
    balance = np.ptp(history["mass"] - history["produced"] - history["inflow"])
    turnover = max(np.abs(history[name]).max() for name in ("mass", "produced", "inflow"))
    good = error <= max(1e-2, 2 * allowed) and (error <= 0.1 or bool(warned))
    good &= balance <= 1e-10 * turnover
    good &= linear.t_end < math.inf or len(history["t"]) <= 41
    said = ", warned" if warned else ""
    return bool(good), f"{name}: {error:.1e} against {allowed:.1e}{said}, {solution}"


def main(first=0, count=200):
    """How many are good."""
    seeds = range(first, first + count)
    results = ff.sweep(run, [{"seed": seed} for seed in seeds])
    for seed, result in zip(seeds, results):
        print(seed, repr(result), flush=True)
    good = sum(isinstance(result, tuple) and result[0] for result in results)
    print(f"{good} of {count} are good")
    return good


if __name__ == "__main__":
    main(*map(int, sys.argv[1:3]))
