"""Random mixtures of terms, boundaries, schemes and motions, against manufactured solutions."""

import numpy as np
import pytest

import femflow as ff
from tests.reference.cases import cell_volumes, centroids, l1_error
from tests.reference.domains import lattice_mesh
from tests.reference.manufactured import Manufactured
from tests.support import order, solve, unit_mesh

T = 0.3


def wave(x):
    return np.cos(np.pi * x).prod(axis=0)


def exact(x, t):
    return 1.5 + t + 0.7 * np.cos(3 * t) * wave(x)


def draw(seed):
    """No flux crosses the walls. Between open ends, something does."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    dim, ends = pick(1, 2, 2, 3), pick("walls", "walls", "values", "fluxes", "mixed")
    through, tensor = 0.0 if ends == "walls" else 0.8, np.diag([2, 0.5, 1][:dim])
    along = np.eye(dim)[:, :1]
    mobility, given = pick(
        (None, None),
        (lambda x, rho: 0.4, 0.4),
        (lambda x, rho: tensor, tensor),
        (lambda x, rho: 1 + x[0], lambda x: 1 + x[0]),
        (lambda x, rho: 1 - rho / 4, lambda rho: 1 - rho / 4),
    )
    case = Manufactured(
        lambda x, t: exact(x, t) + through * x[0] / 2,
        pick(0.7, 1, 1, 2, 3),
        pick(0.05, 0.3),
        pick(None, lambda x, t: 0.1 * wave(x), lambda x, t: t * wave(x)),
        pick(None, lambda x, t: (0.5 + t) * np.sin(np.pi * x) / 2 + through * along),
        mobility,
    )
    value, left, right = ff.Value(case.exact), *map(case.inflow, (-along[:, 0], along[:, 0]))
    options = {
        "boundary": {
            "walls": {},
            "values": {"left": value, "right": value},
            "fluxes": {"left": left, "right": right},
            "mixed": {"left": value, "right": right},
        }[ends],
        "mobility": given,
        "scheme": pick("bdf2", "bdf2", "euler", "crank-nicolson", "explicit"),
        "motion": pick("auto", "fixed", "lagrangian"),
    }
    return dim, case, case.terms(relative=pick(True, False)), options


def error(case, terms, mesh, **options):
    final = solve(mesh, terms, lambda x: case.exact(x, 0), T, closed=False, **options).final
    points = centroids(final.mesh)
    return l1_error(final, points, case.exact(points, T))


@pytest.mark.parametrize(
    "seed", [pytest.param(k, marks=[] if 36 < k < 52 else pytest.mark.slow) for k in range(200)]
)
def test_each_works_or_is_refused_with_the_reason(seed):
    dim, case, terms, options = draw(seed)
    mesh = lattice_mesh(dim, cells := [40, 14, 5][dim - 1])
    if options["boundary"] and options["motion"] == "lagrangian":
        with pytest.raises(ff.InputError, match="needs a fixed mesh, because mass crosses"):
            error(case, terms, mesh, **options)
    elif (coarse := error(case, terms, mesh, **options)) > [1e-3, 5e-3, 3e-2][dim - 1]:
        fine = error(case, terms, lattice_mesh(dim, 2 * cells), **options)
        assert fine < coarse / 2.5 and coarse < 0.1


@pytest.mark.parametrize(
    "seed", [pytest.param(k, marks=[] if 3 < k < 12 else pytest.mark.slow) for k in range(100)]
)
def test_each_works_at_a_higher_degree(seed):
    dim, case, terms, options = draw(seed)
    options |= {"motion": "auto", "degree": 2 if dim == 3 else 2 + seed % 2}
    first_order, cells = options["scheme"] in ("euler", "explicit"), [12, 6, 3][dim - 1]

    def run(finer):
        steps = {"dt": T / 60 / finer**2} if first_order else {}
        return error(case, terms, lattice_mesh(dim, finer * cells), **options | steps)

    if (coarse := run(1)) > max([2e-4, 1.5e-3, 1e-2][dim - 1], 3e-3 * first_order):
        assert run(2) < coarse / 3.5 and coarse < 0.02


def draw_with_a_space(seed):
    """A drawn case, with storage, a symmetry, joined sides or a surface tension where they fit."""
    dim, case, _, options = draw(seed)
    storage, symmetry, periodic, tension = np.random.default_rng([seed, 1]).random(4) < 0.5
    walled, more = not options["boundary"], []
    options |= {"motion": "auto", "degree": 1 + (seed % 3 == 0 and not symmetry)}
    if storage:
        case.storage = options["storage"] = lambda x: 2 + wave(x)
    if symmetry and dim < 3:
        case.power = 1 + (dim == 1 and seed % 2)
        options["symmetry"] = ["axial", "spherical"][case.power - 1]
    elif periodic and walled and dim < 3 and not callable(options["mobility"]):
        options["boundary"] = "periodic"
    if tension and walled and not case.power:  # −γ Δρ
        case.rest = lambda x, t: 0.01 * dim * np.pi**2 * 0.7 * np.cos(3 * t) * wave(x)
        more = [ff.SurfaceTension(0.01)]
    return dim, case, sum(more, case.terms(relative=seed % 2)), options


@pytest.mark.parametrize(
    "seed", [pytest.param(k, marks=[] if 7 < k < 24 else pytest.mark.slow) for k in range(120)]
)
def test_each_works_in_each_space(seed):
    dim, case, terms, options = draw_with_a_space(seed)
    if options["scheme"] == "explicit" and case.rest:  # its steps would go as h⁴
        options["scheme"] = "auto"

    def run(cells):
        mesh = lattice_mesh(dim, cells)
        if options["boundary"] == "periodic":
            mesh = unit_mesh(dim, 0.5 / cells).scaled([2] * dim)
        elif case.power:
            mesh = mesh.translated(np.eye(dim)[0])
        return error(case, terms, mesh, **options)

    cells = [40, 14, 5][dim - 1] // options["degree"]
    if (coarse := run(cells)) > [1e-3, 5e-3, 3e-2][dim - 1]:
        assert run(2 * cells) < coarse / 2.5 and coarse < 0.1


@pytest.mark.parametrize("motion", ["lagrangian", "fixed"])
def test_second_order_in_time(motion):
    case = Manufactured(exact, 2, 0.1, lambda x, t: t * wave(x), lambda x, t: t * np.sin(np.pi * x))
    mesh, terms = lattice_mesh(1, 1000), case.terms(relative=True)
    errors = [error(case, terms, mesh, dt=T / n, motion=motion) for n in (10, 20, 40)]
    assert order(errors) > 1.8 and errors[-1] < 1e-3


def test_the_totals_are_the_integrals_of_the_source_and_the_flux():
    case = Manufactured(lambda x, t: exact(x, t) + x[0] ** 2, 2, 0.3)
    mesh, boundary = (
        lattice_mesh(2, 24),
        {"left": ff.Value(case.exact), "right": case.inflow((1, 0))},
    )
    solution = solve(
        mesh, case.terms(), lambda x: case.exact(x, 0), T, boundary=boundary, closed=False
    )
    times, side = T * (np.arange(50) + 0.5) / 50, np.array([np.ones(99), np.arange(0.5, 99) / 99])
    produced = T * np.mean(
        [abs(cell_volumes(mesh)) @ case.source(centroids(mesh), t) for t in times]
    )
    inflow = -T * np.mean([case.flux(side, t)[0] for t in times])
    assert solution.history["produced"][-1] == pytest.approx(produced, rel=0.01)
    assert solution.history["inflow"][-1] == pytest.approx(inflow, rel=0.01)
    assert solution.final.flux("right") == pytest.approx(-case.flux(side, T)[0].mean(), rel=0.01)
