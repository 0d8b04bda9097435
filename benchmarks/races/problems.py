"""Each race's problem, stated for both solvers. Formulas take `lib`, which is NumPy or NGSolve."""

import math
from functools import partial

import ngsolve as ng
import numpy as np
from netgen import occ
from ngsolve import ds, dx, grad

import femflow as ff
from benchmarks import rival
from benchmarks.races import ngsolve_tools as tools
from benchmarks.races.ladder import Race, scattered
from tests.reference import plain
from tests.reference.cases import cell_volumes, r2, ring


def square(size):
    return ff.shapes.rectangle((0, 0), (1, 1), size=size)


def same(make):
    return lambda size, order: tools.copied(make(size))


def heat_holes():
    """A 3 × 2 plate with six round holes, to t = 0.05."""
    holes = [(0.5 + i, 0.55 + 0.9 * j) for i in range(3) for j in range(2)]

    def start(x, lib=np):
        return 1 + lib.cos(3 * x[0] + 1) * lib.sin(2 * x[1] + x[0])

    def our_mesh(size):
        rings = [ring(max(12, math.ceil(np.pi / 2 / size)), 0.25, hole) for hole in holes]
        return ff.shapes.polygon([(0, 0), (3, 0), (3, 2), (0, 2)], rings, size=size)

    def their_mesh(size, order):
        face = occ.Rectangle(3, 2).Face()
        for hole in holes:
            face -= tools.disc(0.25, hole)
        return tools.curved(face, size, order)

    def clear(x):
        return np.min([r2(x - np.c_[[*hole]]) for hole in holes], axis=0) > 0.26**2

    ours = partial(ff.solve, energy=ff.Diffusion(), density=start, t_end=0.05)
    theirs = partial(tools.heat, start=start((ng.x, ng.y), ng), t_end=0.05)
    points = scattered((0, 0), (3, 2), clear)
    return Race(1e-5, points, 0.3, our_mesh, ours, their_mesh, theirs, 8, (0.06, 400))


def heat_3d():
    """One mode of the unit cube, to t = 0.01."""

    def mode(x, lib=np, t=0.0):
        wave = lib.cos(2 * np.pi * x[0]) * lib.cos(2 * np.pi * x[1]) * lib.cos(np.pi * x[2])
        return 1 + 0.8 * math.exp(-9 * np.pi**2 * t) * wave

    return Race(
        error=1e-4,
        points=scattered((0, 0, 0), (1, 1, 1)),
        size=0.25,
        our_mesh=lambda size: ff.shapes.box((0, 0, 0), (1, 1, 1), size=size),
        ours=partial(ff.solve, energy=ff.Diffusion(), density=mode, t_end=0.01),
        their_mesh=lambda size, order: ng.Mesh(occ.unit_cube.GenerateMesh(maxh=size)),
        theirs=partial(tools.heat, start=mode((ng.x, ng.y, ng.z), ng), t_end=0.01),
        steps=4,
        exact=partial(mode, t=0.01),
        ways=({"degree": 2},),
    )


def keller_segel():
    """99% of the critical mass, in a unit disc whose cells are five times finer at its centre."""

    def start(x):
        return 7.92 * (1 + x[0] / 2)

    def graded(size, x):
        return size * (0.2 + 0.8 * np.sqrt(r2(x)))

    def their_mesh(size, order):
        x = scattered((-1, -1), (1, 1), count=4000)
        return tools.curved(tools.disc(1), size, order, zip(*x, graded(size, x)))

    def theirs(mesh, order, steps):
        space = ng.H1(mesh, order=order)
        (u, v), rho, signal = space.TnT(), ng.GridFunction(space), ng.GridFunction(space)
        inner = ~space.GetDofs(mesh.Boundaries(".*"))
        field = tools.helmholtz(space, 1, free=inner) @ tools.mass_matrix(space)
        pull = (u * grad(signal) * grad(v)).Compile() * dx(bonus_intorder=order - 1)
        drift, load = ng.BilinearForm(pull, nonassemble=True), rho.vec.CreateVector()

        def explicit():
            signal.vec.data = field * rho.vec
            drift.Apply(rho.vec, load)
            return [load]

        rho.Set(start([ng.x]))
        return tools.semi_implicit([rho], [1], explicit, 1, steps)

    def our_mesh(size):
        return ff.shapes.disc(1, size=partial(graded, size))

    terms = ff.Diffusion() + ff.Chemotaxis(ff.Field("c", decay=1.0, boundary=0.0))
    ours = partial(ff.solve, energy=terms, density=start, t_end=1)
    points = scattered((-1, -1), (1, 1), lambda x: r2(x) < 0.98, 60_000)
    return Race(1e-3, points, 0.7, our_mesh, ours, their_mesh, theirs, 200, (0.15, 3000))


def spots():
    """Schnakenberg's reaction with Hundsdorfer and Verwer's data. The error is the activator's."""
    fed, rate = (0.1305, 0.7695), 100
    rest = fed[1] / sum(fed) ** 2

    def seed(x, lib=np):
        return sum(fed) + 1e-3 * lib.exp(-100 * ((x[0] - 1 / 3) ** 2 + (x[1] - 0.5) ** 2))

    def made(a, b):
        return rate * (fed[0] - a + a * a * b)

    def spent(a, b):
        return rate * (fed[1] - a * a * b)

    def theirs(mesh, order, steps):
        space = ng.H1(mesh, order=order)
        (u, v), a, b = space.TnT(), ng.GridFunction(space), ng.GridFunction(space)
        a.Set(seed((ng.x, ng.y), ng), dual=True)
        b.Set(rest)
        forms = [
            ng.BilinearForm((f(u, b) * v).Compile() * dx, nonassemble=True) for f in (made, spent)
        ]
        loads = [a.vec.CreateVector() for _ in forms]

        def explicit():
            for form, load in zip(forms, loads):
                form.Apply(a.vec, load)
            return loads

        return tools.semi_implicit([a, b], [0.05, 1], explicit, 1, steps)

    terms = {"a": ff.Diffusion(nu=0.05) + ff.Source(made), "b": ff.Diffusion() + ff.Source(spent)}
    ours = partial(ff.solve, energy=terms, density={"a": seed, "b": rest}, t_end=1)
    race = Race(1e-2, scattered((0, 0), (1, 1)), 0.1, square, ours, same(square), theirs, 1000)
    race.finest, race.read = (0.06, 5000), lambda final, x: final["a"].density_at(x)
    return race


def plume():
    """Pulses enter a 3 × 1 Poiseuille channel at a Péclet number of 1,000, to t = 4."""

    def profile(y, lib=np):
        return lib.exp(-(((y - 0.5) / 0.15) ** 2))

    def theirs(mesh, order, steps):
        """By Crank and Nicolson's method."""
        space, dt = ng.H1(mesh, order=order, dirichlet="left"), 4 / steps
        (u, v), rho, inlet = space.TnT(), ng.GridFunction(space), ng.GridFunction(space)
        form = 1e-3 * grad(u) * grad(v) + 4 * ng.y * (1 - ng.y) * grad(u)[0] * v
        new, old = (
            ng.BilinearForm((u * v + half * form) * dx).Assemble().mat for half in (dt / 2, -dt / 2)
        )
        inlet.Set(profile(ng.y, ng), definedon=mesh.Boundaries("left"))
        inverse, lift = new.Inverse(space.FreeDofs(), "umfpack"), (new * inlet.vec).Evaluate()
        load = rho.vec.CreateVector()
        for pulse in np.sin(np.pi * dt * np.arange(1, steps + 1)) ** 2:
            load.data = old * rho.vec - float(pulse) * lift
            rho.vec.data = inverse * load + float(pulse) * inlet.vec
        return rho

    def channel(size):
        return ff.shapes.rectangle((0, 0), (3, 1), size=size)

    terms = ff.Diffusion(nu=1e-3) + ff.Drift(lambda x: (4 * x[1] * (1 - x[1]), 0 * x[0]))
    ends = {
        "left": ff.Value(lambda x, t: profile(x[1]) * np.sin(np.pi * t) ** 2),
        "right": "outflow",
    }
    ours = partial(ff.solve, energy=terms, density=0.0, t_end=4, boundary=ends)
    points = scattered((0, 0), (3, 1))
    return Race(1e-2, points, 0.2, channel, ours, same(channel), theirs, 200, (0.06, 1600))


def pore():
    """Steady ions in half of a charged pore, with a Debye length of 0.01. The error is φ's."""
    epsilon, charge = 2e-4, -0.047
    outline = [(-2, 0), (2, 0), (2, 1), (1, 1), (1, 0.25), (-1, 0.25), (-1, 1), (-2, 1)]

    def gap(x):
        return np.hypot(np.maximum(np.abs(x[0]) - 1, 0), x[1] - 0.25)

    def graded(size):
        mesh = ff.shapes.polygon(
            outline, size=lambda x: np.minimum(size * (0.01 + gap(x) / 4), 0.4)
        )
        names = {"left": lambda x: x[0] < -1.999, "right": lambda x: x[0] > 1.999}
        return type(mesh)(mesh.p, mesh.t).with_boundaries(names | {"wall": lambda x: gap(x) < 1e-9})

    def theirs(mesh, order, steps):
        space = ng.FESpace(3 * [ng.H1(mesh, order=order, dirichlet="left|right")])
        (p, n, phi), (q, r, psi) = space.TnT()
        inside = (grad(p) + p * grad(phi)) * grad(q) + (grad(n) - n * grad(phi)) * grad(r)
        inside += epsilon * grad(phi) * grad(psi) - (p - n) * psi
        unknown = ng.GridFunction(space)
        for part, start in zip(unknown.components, (1, 1, 0.5 - ng.x / 4)):
            part.Set(start)
        form = ng.BilinearForm(inside.Compile() * dx - charge * psi * ds("wall"))
        return tools.newton(form, unknown).components[2]

    phi = ff.Field("phi", epsilon, boundary={"left": 1.0, "right": 0.0, "wall": ff.Flux(charge)})
    ions = {name: ff.Diffusion() + ff.Charge(phi, z) for name, z in (("p", 1), ("n", -1))}
    baths = dict.fromkeys(("left", "right"), ff.Value(1))
    ours = partial(ff.solve, energy=ions, density={"p": 1, "n": 1}, t_end=math.inf, boundary=baths)
    race = Race(1e-3, scattered((-1, 0), (1, 0.25)), 5.0, graded, ours, same(graded), theirs, 0)
    race.finest, race.read = (1.0, 0), lambda final, x: final.field_at("phi", x)
    return race


def steady():
    """Δρ³ = 0 in the unit square, from ρ = 1. Both run at degree 1, on one mesh."""

    def level(x, lib=np):
        return (1 + 7 * lib.sin(np.pi * x[0]) * lib.sinh(np.pi * x[1]) / math.sinh(np.pi)) ** (
            1 / 3
        )

    def theirs(mesh, order, steps):
        space = ng.H1(mesh, order=order, dirichlet=".*")
        (u, v), rho = space.TnT(), ng.GridFunction(space)
        rho.Set(level((ng.x, ng.y), ng) - 1, ng.BND)
        rho.vec.FV().NumPy()[: mesh.nv] += 1
        return tools.newton(ng.BilinearForm((3 * u * u * grad(u) * grad(v)).Compile() * dx), rho)

    walls = ff.Value(lambda x: level(x))
    ours = partial(ff.solve, energy=ff.Diffusion(3), density=1.0, t_end=math.inf, boundary=walls)
    points = scattered((0, 0), (1, 1))
    return Race(1e-4, points, 0.0034, square, ours, same(square), theirs, 0, exact=level)


def porous(m):
    """A blob spreads round the hole of an annulus. The truth is compiled P1's, on a fine mesh."""
    t_end, age = {2: 0.5, 5: 300.0}[m], 0.09 * (m - 1) / (4 * m * m)

    def start(x):
        return np.maximum(1 - r2(x + [[0.7], [0]]) / 0.09, 0) ** (1 / (m - 1))

    def annulus(size):
        return ff.shapes.annulus(0.35, 1.6, size=size)

    def exact(points):
        mesh = annulus(0.006)
        values = start(mesh.p)
        values *= np.pi * 0.09 * (m - 1) / m / (values[mesh.t] @ abs(cell_volumes(mesh))).mean()
        return plain.evaluate(
            mesh, rival.solve(mesh, m, lambda x: values, t_end, 500, 2 * m), points
        )

    def theirs(mesh, order, steps):
        """By BDF2 with the diffusivity extrapolated, on steps that each move the front as far."""
        space, shift = ng.H1(mesh, order=order), ng.Parameter(1)
        (u, v), (rho, old, ahead) = space.TnT(), (ng.GridFunction(space) for _ in range(3))
        cap = 1 - ((ng.x + 0.7) ** 2 + ng.y**2) / 0.09
        rho.Set(ng.IfPos(cap, ng.IfPos(cap, cap, 1) ** (1 / (m - 1)), 0))
        rho.vec.data *= np.pi * 0.09 * (m - 1) / m / ng.Integrate(rho, mesh)
        form = shift * u * v + m * ng.IfPos(ahead, ahead ** (m - 1), 0) * grad(u) * grad(v)
        matrix = ng.BilinearForm(form.Compile() * dx, symmetric=True).Assemble()
        mass, inverse = tools.mass_matrix(space), matrix.mat.Inverse(inverse="sparsecholesky")
        radii = np.linspace(1, (1 + t_end / age) ** (0.5 / m), steps + 1)
        lengths = np.diff(age * radii ** (2 * m))
        for dt, ratio in zip(lengths.tolist(), [0.0, *(lengths[1:] / lengths[:-1]).tolist()]):
            ahead.vec.data = (1 + ratio) * rho.vec - ratio * old.vec
            shift.Set((1 + 2 * ratio) / (1 + ratio) / dt)
            matrix.Assemble()
            inverse.Update()
            ahead.vec.data = (1 + ratio) / dt * rho.vec - ratio**2 / (1 + ratio) / dt * old.vec
            old.vec.data = rho.vec
            rho.vec.data = inverse @ mass * ahead.vec
        return rho

    return Race(
        error={2: 3e-3, 5: 1e-2}[m],
        points=scattered((-1.6, -1.6), (1.6, 1.6), lambda x: (r2(x) > 0.13) & (r2(x) < 2.5)),
        size=0.2,
        our_mesh=annulus,
        ours=partial(ff.solve, energy=ff.Diffusion(m), density=start, t_end=t_end),
        their_mesh=lambda size, k: tools.curved(tools.disc(1.6) - tools.disc(0.35), size, k),
        theirs=theirs,
        steps=lambda spacing: math.ceil(1.5 * m / spacing),
        exact=exact,
        ways=({"motion": "fixed"}, {"degree": 2}, {}),
    )
