"""Whole runs through scikit-fem's assembly of the weak forms, and a drag of the user's own."""

import numpy as np
import pytest
import skfem
from skfem.helpers import ddot, div, dot, grad, sym_grad

import femflow as ff
from femflow._moving import assembly, forms, stages
from tests.reference.cases import cap, heat_mode, hump, r2
from tests.support import solve, unit_mesh

WELL = ff.Potential(lambda x: r2(x - 0.3) + 0.2 * np.sin(3 * x[0]))
MIXED = ff.InternalEnergy(lambda rho: rho**2 + rho**3 / 2)


@pytest.mark.parametrize(
    ("dim", "terms", "options"),
    [
        (1, ff.Diffusion(2) + WELL, {}),
        (1, MIXED + ff.Source(lambda rho: rho), {"closed": False, "boundary": "free"}),
        (2, ff.Diffusion() + WELL, {}),
        (
            2,
            ff.Diffusion(3),
            {"scheme": "euler", "dt": 0.005, "regularizer": ff.Laplacian(0.01, "map")},
        ),
        (2, MIXED + WELL, {"mobility": [[1, 0.3], [0.3, 0.5]]}),
        (3, ff.Diffusion(2) + WELL, {}),
        (3, ff.Diffusion(2) + WELL, {"dt": 0.005}),
    ],
)
def test_the_forms_give_the_compiled_answer(dim, terms, options, monkeypatch):
    arguments = unit_mesh(dim, [0.03, 0.12, 0.3][dim - 1]), terms, heat_mode(0), 0.02
    short = solve(*arguments, motion="lagrangian", **options)
    for name in ("pressure_force", "pressure_hessian", "particle_force", "particle_hessian"):
        monkeypatch.setattr(assembly, f"add_{name}", None)
    monkeypatch.setattr(stages, "_add_pressure", None)
    monkeypatch.setattr(stages, "_all_stages", None)
    weak = solve(*arguments, assembly="forms", **options)
    assert weak.final.mesh.p == pytest.approx(short.final.mesh.p, abs=1e-8)
    assert weak.final.density == pytest.approx(short.final.density, rel=1e-8)


def test_the_forms_go_through_remeshings():
    """Rounding may lead to another mesh, so after the first one they agree only to their errors."""
    arguments = unit_mesh(2, 0.12), ff.Diffusion(2), cap(0.3, 0.3, 0.25), 0.1
    short, weak = (
        solve(*arguments, motion="lagrangian", assembly=a) for a in ("compiled", "forms")
    )
    before = np.s_[: np.flatnonzero(weak.history["remeshed"])[0]]
    assert weak.history["energy"][before] == pytest.approx(short.history["energy"][before], 1e-8)
    assert weak.final.energy == pytest.approx(short.final.energy, rel=1e-2)


def test_a_changed_form_changes_the_run(monkeypatch):
    """Twice the mass matrix halves the speed."""
    arguments = unit_mesh(1, 0.05), ff.Diffusion(), heat_mode(0)
    expected = ff.solve(*arguments, 0.01, dt=0.001).final.mesh.p
    monkeypatch.setattr(forms, "mass", skfem.BilinearForm(lambda u, v, w: 2 * w.weight * u * v))
    assert ff.solve(*arguments, 0.02, dt=0.002, assembly="forms").final.mesh.p == pytest.approx(
        expected
    )


@skfem.BilinearForm
def weighted_laplacian(u, v, w):
    return 0.05 * w.rho0 * ddot(grad(u), grad(v))


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("kind", ["compiled", "forms"])
def test_a_form_that_is_the_laplacian(dim, kind):
    arguments = unit_mesh(dim, [0.03, 0.15, 0.34][dim - 1]), ff.Diffusion(2), heat_mode(0), 0.02
    own, built = (
        solve(*arguments, dt=0.005, regularizer=drag, assembly=kind).final.mesh.p
        for drag in (weighted_laplacian, ff.Laplacian(0.05, weighted=True))
    )
    assert own == pytest.approx(built, abs=1e-7)


def test_a_drag_like_the_mass_slows_the_clock():
    """With ∫ ρ₀ ẋ·φ once more, a run to 2t is the plain one to t."""
    arguments = ff.shapes.disc(1, size=0.25), ff.Diffusion(2), hump
    drag = skfem.BilinearForm(lambda u, v, w: w.rho0 * dot(u, v))
    slow = solve(*arguments, 0.04, dt=0.004, boundary="free", regularizer=drag).final
    plain = solve(*arguments, 0.02, dt=0.002, boundary="free", regularizer=None).final
    assert slow.mesh.p == pytest.approx(plain.mesh.p, abs=1e-7)


def test_a_form_is_given_again_to_resume(tmp_path):
    viscous = skfem.BilinearForm(
        lambda u, v, w: 0.01 * (ddot(sym_grad(u), sym_grad(v)) + div(u) * div(v))
    )
    arguments, path = (unit_mesh(2, 0.15), ff.Diffusion(2), heat_mode(0), 0.05), tmp_path / "a.pvd"
    whole = solve(*arguments, regularizer=viscous)
    ff.solve(*arguments, regularizer=viscous, output=path, callback=lambda s: s.t > 0.01)
    for wrong, message in ((None, "Give it again"), (weighted_laplacian, "not the run's form")):
        with pytest.raises(ff.InputError, match=message):
            ff.resume(path, ff.Diffusion(2), 0.05, regularizer=wrong)
    resumed = ff.resume(path, ff.Diffusion(2), 0.05, regularizer=viscous)
    assert resumed.final.mesh.p == pytest.approx(whole.final.mesh.p, abs=1e-10)


@pytest.mark.parametrize(
    ("more", "options", "message"),
    [
        (
            ff.Interaction(ff.kernels.Log()),
            {"assembly": "forms"},
            "an Interaction has no weak form",
        ),
        (
            ff.Chemotaxis(ff.Field("c", decay=1)),
            {"assembly": "forms"},
            "field 'c' has no weak form",
        ),
        (WELL, {"assembly": "forms", "motion": "fixed"}, "belong to the flow-map equation"),
        (WELL, {"assembly": "forms", "degree": 2}, 'assembly is "forms"'),
        (WELL, {"assembly": "weak"}, "compiled.*forms"),
        (
            WELL,
            {"regularizer": skfem.BilinearForm(lambda u, v, w: -1e-6 * dot(u, v))},
            "not positive",
        ),
        (WELL, {"regularizer": skfem.BilinearForm(lambda u, v, w: u[0] * v[1])}, "not symmetric"),
        (
            WELL,
            {"regularizer": skfem.BilinearForm(lambda u, v, w: w.eps * dot(u, v))},
            "failed.*eps",
        ),
        (WELL, {"regularizer": skfem.LinearForm(lambda v, w: v[0])}, "scikit-fem BilinearForm"),
    ],
)
def test_refusals(more, options, message):
    with pytest.raises(ff.InputError, match=message):
        ff.solve(unit_mesh(2, 0.3), ff.Diffusion() + more, heat_mode(0), 0.1, **options)
