"""Problems whose four kinds of data are arrays, each with a functional of its solution."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

import numpy as np

import femflow as ff

KINDS = "mobility", "density", "potential", "source"


def wave(x, phase=0.0):
    """A smooth function between −1 and 1 with no symmetry, of period 1 along each axis."""
    return np.mean([np.sin(2 * np.pi * row + phase + 2 * k) for k, row in enumerate(x)], axis=0)


def sloping(x):
    return np.exp(x[0]) + x[-1] ** 2


@cache
def line():
    mesh = ff.shapes.interval(0, 1, 24)
    graded = type(mesh)(mesh.p + 0.08 * np.sin(2 * np.pi * mesh.p), mesh.t, mesh.boundaries)
    return graded.with_subdomains({"near": lambda x: x[0] < 0.4})


@cache
def plate(size=0.2):
    mesh = ff.shapes.polygon([(0, 0), (1, 0), (1, 0.8), (0, 1)], size=size)
    sides = {"left": lambda x: x[0] < 1e-9, "right": lambda x: x[0] > 1 - 1e-9}
    mesh = mesh.with_boundaries(sides | {"bottom": lambda x: x[1] < 1e-9})
    return mesh.with_subdomains({"near": lambda x: x[0] < 0.4})


@dataclass(frozen=True)
class Case:
    """A run whose first species has the ``terms``, and the ``kinds`` of data as arrays.

    ``others`` has the terms of any more species. The first is then called u.
    """

    mesh: Callable
    terms: ff.Energy = ff.Diffusion(nu=0.5)
    options: dict = field(default_factory=dict)
    others: dict = field(default_factory=dict)
    kinds: tuple = KINDS
    t_end: float = 0.1
    start: Callable = lambda x: 1 + 0.5 * wave(x)
    source: Callable = lambda x: 1 + wave(x, 2)

    def data(self):
        mesh = self.mesh()
        centres = mesh.p[:, mesh.t].mean(axis=1)
        data = {
            "mobility": np.exp(0.5 * wave(centres, 3)),
            "density": self.start(mesh.p),
            "potential": 0.4 * wave(mesh.p, 1) - 0.5 * mesh.p[0],
            "source": self.source(mesh.p),
        }
        return {kind: data[kind] for kind in self.kinds}

    def direction(self, wrt):
        """A change of the data that is partly smooth and partly rough, and keeps them positive."""
        mesh, values = self.mesh(), self.data()[wrt]
        x = mesh.p[:, mesh.t].mean(axis=1) if wrt == "mobility" else mesh.p
        change = 0.3 + wave(x, 0.7) + np.random.default_rng(1).uniform(-0.3, 0.3, len(values))
        return change * values if wrt in ("mobility", "density") else change

    def solve(self, data, **options):
        terms = self.terms
        for kind, term in (("potential", ff.Potential), ("source", ff.Source)):
            terms = terms + term(data[kind]) if kind in data else terms
        density, mobility = data.get("density", self.start), data.get("mobility")
        if self.others:
            terms = {"u": terms, **self.others}
            density = {"u": density, **dict.fromkeys(self.others, sloping)}
            mobility = None if mobility is None else {"u": mobility}
        options = {"mobility": mobility, "motion": "fixed"} | self.options | options
        return ff.solve(self.mesh(), terms, density, self.t_end, **options)

    def readings(self, solution):
        """The times and the weights of each probe."""
        if self.t_end == math.inf:
            return dict.fromkeys(solution.probes, ([solution.final.t], [0.7]))
        times = self.t_end * np.array([0.13, 0.52, 1.0])
        return dict.fromkeys(solution.probes, (times, np.array([0.3, -0.2, 0.5])))

    def value(self, solution):
        readings = self.readings(solution).items()
        probed = sum(solution.probes[name](times) @ weights for name, (times, weights) in readings)
        return solution.final.integrate(sloping) + probed

    def gradient(self, solution, wrt):
        gradient = solution.gradient(wrt, final=sloping, probes=self.readings(solution))
        return gradient["u"] if self.others else gradient

    def moved(self, wrt, step, **options):
        """The functional, with the data moved by a ``step`` along the direction."""
        data = self.data()
        return self.value(
            self.solve(data | {wrt: data[wrt] + step * self.direction(wrt)}, **options)
        )


SIGNAL = ff.Field("c", diffusivity=0.3, decay=1.0)
EATEN = ff.Field("c", decay=lambda u: 1 + u, source=lambda v: v**2, boundary={"left": 1.0})
KERNEL = ff.kernels.Gaussian(0.3)
OPEN = {
    "left": ff.Value(lambda t: 1.2 + t),
    "bottom": ff.Flux(lambda rho: 1 - rho**2),
    "right": "outflow",
}
AT_SIDES = {name: ff.Probe(name) for name in OPEN} | {"in": ff.Probe("near"), "at": (0.43, 0.31)}
WIND = ff.Drift(lambda x: (3 + 0 * x[0], x[0]))
FIELD_PROBES = {"c": ff.Probe(0.37, of="c"), "sum": ff.Probe("near", of="c")}
REACTING = ff.Diffusion(nu=0.2) + ff.Source(lambda u, v: 3 * (u * u - v))

TRANSIENT = {
    "porous": Case(line, ff.Diffusion(m=2), {"probes": {"at": 0.37}}),
    "open": Case(plate, options={"boundary": OPEN, "probes": AT_SIDES}),
    "open, degree 2": Case(
        lambda: plate(0.3), options={"boundary": OPEN, "probes": AT_SIDES, "degree": 2}
    ),
    "open, degree 3": Case(
        lambda: plate(0.5), options={"boundary": OPEN, "probes": AT_SIDES, "degree": 3}
    ),
    "drift": Case(plate, ff.Diffusion(nu=0.3) + WIND, {"boundary": OPEN, "probes": AT_SIDES}),
    "field": Case(line, ff.Diffusion() + ff.Chemotaxis(SIGNAL, 2.0), {"probes": FIELD_PROBES}),
    "interaction": Case(plate, ff.Diffusion(nu=0.5) + ff.Interaction(KERNEL)),
    "species": Case(
        line,
        ff.Diffusion() + ff.Source(lambda u, v: -u * v) + ff.Potential(lambda v: 0.3 * v),
        {"probes": {"v": ff.Probe(0.6, of="v"), "both": ff.Probe("near")}},
        {"v": REACTING},
    ),
    "species and a field": Case(
        line,
        ff.Diffusion() + ff.Chemotaxis(EATEN, 1.0) + ff.Source(lambda u, c: -u * c),
        {"probes": FIELD_PROBES},
        {"v": REACTING + ff.Interaction(KERNEL, species="u")},
    ),
    "lagging": Case(line, ff.Diffusion() + ff.Interaction(KERNEL, treatment="explicit")),
    "trapezoidal": Case(
        plate,
        ff.Diffusion(nu=0.3) + WIND,
        {"boundary": OPEN, "probes": AT_SIDES, "scheme": "crank-nicolson"},
    ),
    "traffic": Case(line, ff.Diffusion(nu=0.1) + ff.Drift(lambda rho: 3 - rho)),
    "crowding": Case(
        plate,
        options={"mobility": lambda rho: 1 / (1 + rho), "boundary": OPEN, "probes": AT_SIDES},
        kinds=KINDS[1:],
    ),
    "anisotropic": Case(
        plate, options={"mobility": lambda rho: [[1 + rho, 0.2], [0.2, 1]]}, kinds=KINDS[1:]
    ),
    "p-Laplacian": Case(
        line,
        options={"mobility": lambda grad_rho: (1 + 0.1 * grad_rho[0] ** 2) ** 0.5},
        kinds=KINDS[1:],
    ),
    "tension": Case(line, ff.SurfaceTension(0.01) + ff.Diffusion(nu=0.1)),
    "a jump in time": Case(
        line,
        options={
            "boundary": {"left": ff.Flux(lambda t: (t > 0.04) * (1 + abs(t - 0.07)))},
            "probes": {"at": 0.2},
        },
    ),
    "a well runs dry": Case(
        line,
        options={"boundary": {"right": ff.Flux(-9.0)}, "probes": {"out": ff.Probe("right")}},
        source=lambda x: 1 - 90.0 * (abs(x[0] - 0.3) < 0.1),
    ),
    "a front retreats": Case(
        line,
        ff.Diffusion(m=2, nu=0.02) + ff.Potential(lambda x: 2.5 * x[0]),
        kinds=KINDS[:3],
        t_end=0.3,
        start=lambda x: 0.6 + 0.1 * wave(x),
    ),
    "periodic": Case(
        lambda: ff.shapes.rectangle((0, 0), (1, 1), size=1 / 7), options={"boundary": "periodic"}
    ),
    "periodic, degree 2": Case(line, options={"boundary": "periodic", "degree": 2}),
    "axial, with storage": Case(
        plate, options={"symmetry": "axial", "storage": sloping, "probes": {"in": ff.Probe("near")}}
    ),
    "bent, with storage": Case(
        lambda: ff.shapes.disc(0.5, size=0.25), options={"degree": 2, "storage": sloping}
    ),
    "a surface": Case(lambda: ff.shapes.sphere(0.5, size=0.25)),
    "a ball": Case(lambda: ff.shapes.ball(0.5, size=0.25), ff.Diffusion(m=1.5, nu=0.3)),
    "heat": Case(plate, options={"probes": {"at": (0.43, 0.31)}}, kinds=KINDS[:2]),
    "only pressure": Case(plate, ff.Diffusion(m=3, nu=0.2), kinds=KINDS[:2]),
}

STEADY = {
    "open": Case(
        plate,
        options={"boundary": OPEN | {"left": ff.Value(1.2)}, "probes": AT_SIDES},
        t_end=math.inf,
    ),
    "drift": Case(
        plate,
        ff.Diffusion(nu=0.3) + WIND,
        {"boundary": OPEN | {"left": ff.Value(1.2)}, "probes": AT_SIDES},
        t_end=math.inf,
    ),
    "closed": Case(
        line,
        ff.Diffusion() + ff.Chemotaxis(SIGNAL, 1.0) + ff.Interaction(KERNEL),
        {"probes": FIELD_PROBES},
        kinds=KINDS[1:3],
        t_end=math.inf,
    ),
    "a conserved sum": Case(
        line,
        ff.Diffusion() + ff.Source(lambda u, v: 2 * (v - u * u)),
        {"probes": {"v": ff.Probe(0.6, of="v")}},
        {"v": ff.Diffusion(nu=0.2) + ff.Source(lambda u, v: u * u - v)},
        kinds=KINDS[:3],
        t_end=math.inf,
    ),
    "two puddles": Case(
        line,
        ff.Diffusion(m=2, nu=0.1) + ff.Potential(lambda x: np.cos(4 * np.pi * x[0])),
        kinds=KINDS[1:3],
        t_end=math.inf,
    ),
}
