"""Fields and species: bad input, other forms of them, and their results."""

import csv
import math
import pickle
from functools import partial

import numpy as np
import pytest
import pyvista
from scipy.integrate import solve_ivp

import femflow as ff
from tests.reference.cases import l1_error, r2
from tests.reference.domains import dumbbell, lattice_mesh
from tests.support import keeps_promises, solve, unit_mesh

HEAT, SQUARE, LINE = ff.Diffusion(), lattice_mesh(2, 8), lattice_mesh(1, 100)
BOTH, X = {"a": 1, "b": 1}, np.linspace(0, 1, 21)[None]
MOTIONS = pytest.mark.parametrize("motion", ["lagrangian", "fixed"])


def run(terms=None, density=BOTH, **options):
    return ff.solve(SQUARE, terms or {"a": HEAT, "b": HEAT}, density, 0.1, **options)


def feeling(**field):
    return HEAT + ff.Chemotaxis(ff.Field("c", **field))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: run(density={"a": 1, "B": 1}), r"\['a', 'b'\], but density names \['a', 'B'\]"),
        (lambda: run(density=1), "density names"),
        (lambda: run(HEAT), "density names"),
        (lambda: run({"a": HEAT, "b": 3}), r"energy\['b'\] is 3"),
        (lambda: run(density={"a": 1, "b": lambda x: x[0] - 1}), "species 'b', density is -"),
        (lambda: run({"a": feeling(), "b": feeling(decay=1)}), "Two different fields.*'c'"),
        (lambda: run({"c": feeling()}, {"c": 1}), "'c' names a species and a field"),
        (lambda: run(feeling(boundary={"top": 0}), 1), "Unknown boundary name 'top'"),
        (lambda: run(feeling(boundary={"left": "wall"}), 1), "value of 'c' is 'wall'"),
        (lambda: feeling(diffusivity=0), "diffusivity of 'c' is 0.*greater than 0"),
        (lambda: run(feeling(diffusivity=lambda x: x[0] - 1), 1), "diffusivity of 'c' is -"),
        (lambda: run(feeling(diffusivity={"clay": 1}), 1), "Unknown subdomain 'clay'"),
        (lambda: run(feeling(source=lambda c: 1 - c), 1), "depends on the field 'c'"),
        (lambda: run(feeling(boundary=ff.Value(lambda c: -c)), 1), "parameter 'c'"),
        (lambda: run(feeling(decay=1e-16), 1), "decay of 'c' is 1e-16.*Give 0"),
        (lambda: feeling(decay=-1), "decay of 'c' is -1"),
        (lambda: run(feeling(), 1, boundary="free"), "field 'c' needs a domain"),
        (lambda: run(motion="lagrangian"), "fixed mesh, because there are several species"),
        (lambda: run(boundary=ff.Value({"c": 1})), "Unknown species in a boundary condition 'c'"),
        (lambda: run(mobility={"a": 1, "c": 1}), "Unknown species in mobility 'c'"),
        (lambda: run({"a": ff.Source(lambda a, c: a), "b": HEAT}), "'c'.*x, t, rho, a, b"),
        (lambda: ff.Charge("phi", 1), "Give a ff.Field"),
        (lambda: run().final["c"], "Unknown species 'c'"),
        (lambda: run().final.field_at("c", [0, 0]), "Unknown field 'c'"),
        *((partial(ff.Field, name), "already use") for name in ("x", "t", "rho", "velocity")),
        *((partial(run, {n: HEAT}, {n: 1}), "name is") for n in ("density", "", 3, "a\0")),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ff.InputError, match=words):
        call()


FIELDS = {  # for a density of 1
    "values": (
        {"boundary": {"left": -1, "right": lambda x: 2 * x[0]}},
        lambda x: x * (7 - x) / 2 - 1,
    ),
    "flux": ({"boundary": {"left": 0, "right": ff.Flux(2)}}, lambda x: 3 * x - x * x / 2),
    "decay": (
        {"decay": 4, "boundary": {"left": 0}},
        lambda x: (1 - np.cosh(2 - 2 * x) / np.cosh(2)) / 4,
    ),
    "floating": (
        {"source": lambda x: np.cos(np.pi * x[0])},
        lambda x: np.cos(np.pi * x) / np.pi**2,
    ),
    "varying": (
        {"diffusivity": lambda x: 1 + x[0], "boundary": {"left": 0}},
        lambda x: 2 * np.log1p(x) - x,
    ),
    "timed": ({"decay": 1, "source": lambda t: 10 * t}, lambda x: 2 + 0 * x),
}


@MOTIONS
@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("name", FIELDS)
def test_a_field_is_solved(name, dim, motion):
    (arguments, exact), mesh = FIELDS[name], lattice_mesh(dim, [50, 16, 8][dim - 1])
    terms = HEAT + ff.Chemotaxis(ff.Field("c", **arguments), chi=0)
    final = ff.solve(mesh, terms, 1, 0.1, motion=motion).final
    assert final.field_at("c", mesh.p) == pytest.approx(exact(mesh.p[0]), abs=0.03 / 4 ** (3 - dim))


def test_a_diffusivity_by_subdomain(tmp_path):
    mesh = LINE.with_subdomains({"glass": lambda x: x[0] > 0.5})

    def terms(value):
        field = ff.Field("c", {"glass": value}, boundary={"left": 0, "right": 1})
        return HEAT + ff.Chemotaxis(field, production=0)

    solve(mesh, terms(3), 1, 0.1, output=tmp_path / "run.pvd")
    with pytest.raises(ff.InputError, match="not the stored run's|the run had"):
        ff.resume(tmp_path / "run.pvd", terms(4), 5)
    final = ff.resume(tmp_path / "run.pvd", terms(3), 5).final
    assert final.field_at("c", 0.5) == pytest.approx(0.75)
    assert final.density_at(0.5) / final.density_at(0.0) == pytest.approx(np.exp(0.75), rel=1e-4)


def test_a_signal_goes_round_an_obstacle():
    """Two rooms with no door: cells in one feel nothing of the crowd in the other."""
    mesh = lattice_mesh(2, 20).restrict(lambda x: abs(x[0] - 0.5) > 0.05)
    final = solve(mesh, feeling(), lambda x: 1 + 9.0 * (x[0] > 0.5), 1.0).final
    assert final.density_at([[0.1, 0.4, 0.6], [0.5] * 3]) == pytest.approx([1, 1, 10], rel=1e-3)


@pytest.mark.parametrize("motion", ["auto", "lagrangian", "fixed"])
@pytest.mark.parametrize("dim", [1, 2])
def test_counter_ions_between_plates(dim, motion):
    """Gouy's ρ = 2k² / cos²(k (x − ½)), for a diffusivity of 1, has the mass 4k tan(k / 2)."""
    k, mesh = 2.0, lattice_mesh(dim, 60 // dim**2 + 10)
    terms = HEAT + ff.Charge(ff.Field("phi", boundary={"left": 0, "right": 0}), 1)
    final = solve(mesh, terms, 4 * k * np.tan(k / 2), 1.0, motion=motion).final
    assert l1_error(final, mesh.p, 2 * k**2 / np.cos(k * (mesh.p[0] - 0.5)) ** 2) < 1e-2


@pytest.mark.filterwarnings("ignore:The moving mesh is wrong")
@pytest.mark.parametrize("m", [1, 2])
def test_both_meshes_agree_on_cells_that_gather(m):
    terms = ff.Diffusion(m, 0.3) + ff.Chemotaxis(ff.Field("c", 0.5, 1.0), chi=1.5)
    start, mesh = (lambda x: 0.5 + np.exp(-4 * r2(x - 0.4))), dumbbell(0.5, 0.06)
    fixed = solve(mesh, terms, start, 1.0, motion="fixed").final.density_at(mesh.p)
    for motion, most in (("auto", 1e-2), ("lagrangian", 2e-2)):  # the corners hold a mesh back
        assert l1_error(solve(mesh, terms, start, 1.0, motion=motion).final, mesh.p, fixed) < most


def test_two_fields_and_a_source_that_names_one():
    """With a uniform density, c = 2ρ and d = ρ / 2, so the growth is logistic."""
    c, d = ff.Field("c", decay=0.5), ff.Field("d", decay=2, source=lambda u: u)
    terms = HEAT + ff.Chemotaxis(c, 0.1) + ff.Chemotaxis(d, -1, production=0)
    terms += ff.Source(lambda u, c, d: u * (1 - c / 4 - d))
    final = solve(SQUARE, {"u": terms}, {"u": 0.1}, 3, closed=False).final
    assert final["u"].density == pytest.approx(1 / (1 + 9 * np.exp(-3)), rel=2e-3)
    assert final.field_at("d", [0.5, 0.5]) == pytest.approx(final.mass / 2)


def test_robertson_s_stiff_reactions():
    """Rates from 0.04 to 3e7, and an intermediate that stays under 4e-5."""
    rates = {
        "a": lambda a, b, c: -0.04 * a + 1e4 * b * c,
        "b": lambda a, b, c: 0.04 * a - 1e4 * b * c - 3e7 * b**2,
        "c": lambda a, b, c: 3e7 * b**2,
    }
    exact = solve_ivp(
        lambda t, y: [f(*y) for f in rates.values()],
        (0, 400),
        [1, 0, 0],
        "Radau",
        rtol=1e-8,
        atol=1e-12,
    ).y[:, -1]
    terms = {name: HEAT + ff.Source(rate) for name, rate in rates.items()}
    solution = solve(SQUARE, terms, {"a": 1, "b": 0, "c": 0}, 400, closed=False)
    assert [solution.final[name].mass for name in "abc"] == pytest.approx(exact, rel=5e-3)
    assert np.ptp(solution.history["mass"]) < 1e-10 and len(solution.history["t"]) < 1000


@pytest.mark.parametrize(
    "scheme", ["bdf2", "crank-nicolson", "explicit", pytest.param("euler", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("k", [10, 1e5])
def test_a_reaction_that_runs_dry_keeps_its_sums(k, scheme):
    """2a + b → c, between compact blobs."""
    terms = {
        "a": ff.Diffusion(2) + ff.Source(lambda a, b: -2 * k * a * b),
        "b": HEAT + ff.Source(lambda a, b: -k * a * b),
        "c": ff.Source(lambda a, b: k * a * b),
    }
    start = {"a": lambda x: np.maximum(1 - 3 * x[0], 0), "b": lambda x: 1.0 * (x[0] > 0.7), "c": 0}
    history = ff.solve(lattice_mesh(1, 40), terms, start, 1.0, scheme=scheme, tol=1e-4).history
    assert np.ptp(history["mass[a]"] + 2 * history["mass[c]"]) < 1e-10
    assert np.ptp(history["mass[b]"] + history["mass[c]"]) < 1e-10
    assert history["mass[c]"][-1] > 0.4 * history["mass[a]"][0]


def test_boundaries_and_mobilities_by_species():
    boundary = {"left": ff.Value({"a": 1, "b": 2}), "right": ff.Flux({"a": lambda b: b})}
    options = {"boundary": boundary, "mobility": {"a": 4}, "status": "steady", "closed": False}
    final = solve(LINE, {"a": HEAT, "b": HEAT}, {"a": 0, "b": 0}, math.inf, **options).final
    assert final["a"].density_at(X) == pytest.approx(1 + X[0] / 2)
    assert final["b"].density_at(X) == pytest.approx(2)
    assert (final["a"].flux("left"), final.flux("right")) == pytest.approx((-2, 2))


def test_one_named_species_is_the_plain_run():
    def start(x):
        return 1 + x[0]

    plain = solve(SQUARE, HEAT + ff.Source(lambda rho: rho), start, 0.1, closed=False)
    named = solve(SQUARE, {"u": HEAT + ff.Source(lambda u, t: u)}, {"u": start}, 0.1, closed=False)
    assert named.history["moving"].all() and named.final.species == ("u",)
    assert named.final["u"].density == pytest.approx(plain.final.density, rel=1e-3)
    assert (named.history["mass[u]"] == named.history["mass"]).all()


NAMES = ['Na⁺ <&"> ', "../=$\\frac,'\n"]


@pytest.mark.parametrize("names", [NAMES, NAMES[:1]], ids=["fixed", "moving"])
def test_results_carry_every_name_as_text(names, tmp_path):
    field, path = ff.Field("φ</a>$x^$", 0.5, boundary={"left": 1, "right": 0}), tmp_path / "run.pvd"
    terms = {name: HEAT + ff.Charge(field, z) for name, z in zip(names, (1, -1))}
    start = partial(run, terms, dict.fromkeys(names, 1), save_at=5)
    whole = keeps_promises(start())
    start(output=path, callback=lambda state: state.t > 0.04)
    with pytest.raises(ff.InputError, match="list of species"):
        ff.resume(path, HEAT, 0.1)
    ff.resume(path, dict(reversed(terms.items())), 0.1)
    stored = pickle.loads(pickle.dumps(ff.load(path)))
    assert stored.final.species == tuple(names) and list(stored.history) == list(whole.history)
    assert stored.history["moving"].all() == (len(names) == 1)
    frame = pyvista.read(tmp_path / "run_frames" / "frame-000005.vtu")
    for name in names:
        assert frame.cell_data[name] == pytest.approx(whole.final[name].density, rel=1e-9)
        assert stored.final[name].velocity == pytest.approx(whole.final[name].velocity, abs=1e-8)
    values = whole.final.field_at(field.name, frame.points.T[:2])
    assert frame.point_data[field.name] == pytest.approx(values, abs=1e-9)
    with (tmp_path / "run_frames" / "history.csv").open(encoding="utf-8", newline="") as file:
        assert next(csv.reader(file)) == list(whole.history)
    assert len(stored.final.plot(tmp_path / "a.png").axes) == len(names) + 1
    stored.final.plot(tmp_path / "b.png", field=field.name)
    stored.plot(tmp_path / "c.png")
    stored.animate(tmp_path / "d.gif")
    assert {file.name for file in tmp_path.iterdir()} == {
        *["a.png", "b.png", "c.png", "d.gif", "run.pvd", "run_frames"]
    }


@pytest.mark.parametrize("dim", [1, 3])
def test_pictures_of_a_field(dim, tmp_path):
    solution = ff.solve(unit_mesh(dim, 0.25), feeling(decay=1), lambda x: 1 + x[0], 0.01)
    assert len(solution.final.plot(tmp_path / "a.png").axes) == 2
