"""Fast reactions, energies with a barrier, and many species."""

import math

import numpy as np
import pytest

import femflow as ff
from femflow._functions import Function
from tests.support import solve, unit_mesh

SITES, INLET = 3.1622e22, 3.1622e18  # of a metal that hydrogen enters, per cubic metre


def capture(gas, held):
    return 1e15 * gas * (0.1 - held / SITES) - 1e13 * np.exp(-10) * held


TRAPS = {
    "gas": ff.Diffusion() + ff.Source(lambda gas, held: -capture(gas, held)),
    "held": ff.Source(capture),
}
EMPTY = {"gas": 0.0, "held": 0.0}


@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
@pytest.mark.parametrize(
    ("dim", "options"), [(1, {}), (1, {"dt": 5.0}), (1, {"tol": 1e-2}), (2, {"dt": 10.0})]
)
def test_a_fast_exchange_keeps_the_mass(dim, options):
    """The filled zone holds √(2 D inlet traps t), as in Stefan's problem."""
    mesh, boundary = unit_mesh(dim, 1 / 30 if dim == 1 else 0.1), {"left": ff.Value({"gas": INLET})}
    solution = solve(mesh, TRAPS, EMPTY, 300, closed=False, boundary=boundary, **options)
    assert np.abs(solution.history["produced"]).max() < 1e-9 * solution.final.mass
    assert solution.final.mass == pytest.approx(np.sqrt(2 * INLET * 0.1 * SITES * 300), rel=0.03)


@pytest.mark.parametrize("rate", [1.0, 1e9])
@pytest.mark.parametrize("options", [{"dt": 0.5}, {"tol": 0.05}])
@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
def test_binding_keeps_each_part_through_an_open_boundary(rate, options):
    """a + b ⇌ c, where only a comes in, so b + c stays as it was."""

    def bound(a, b, c):
        return rate * (a * b - 0.01 * c)

    def freed(a, b, c):
        return -bound(a, b, c)

    terms = {"a": ff.Diffusion() + ff.Source(freed), "b": ff.Source(freed), "c": ff.Source(bound)}
    options = {**options, "closed": False, "boundary": {"left": ff.Value({"a": 1.0})}}
    history = solve(unit_mesh(1, 0.05), terms, {"a": 0, "b": 3.0, "c": 0}, 2, **options).history
    assert history["mass[b]"] + history["mass[c]"] == pytest.approx(3, rel=1e-9)
    assert history["mass[a]"] + history["mass[c]"] == pytest.approx(history["inflow"], abs=1e-9)


@pytest.mark.slow
def test_a_front_of_filling_traps_takes_few_steps_for_each_cell():
    """Once the gas has broken through, the flux is D inlet / L."""
    ends = {
        "left": ff.Value({"gas": lambda t: INLET * np.tanh(3 * t)}),
        "right": ff.Value({"gas": 0}),
    }
    solution = solve(unit_mesh(1, 1 / 400), TRAPS, EMPTY, 1000, closed=False, boundary=ends)
    assert solution.stats["steps"] < 2000
    assert solution.final["gas"].flux("right") == pytest.approx(-INLET, rel=1e-3)


@pytest.mark.parametrize("options", [{"tracers": [0.3]}, {"degree": 2, "tracers": [0.3]}, {}])
def test_the_trapezoidal_rule_comes_to_rest(options):
    terms = ff.Diffusion(2) + ff.Source(lambda rho: rho * (1 - rho))
    options = {**options, "scheme": "crank-nicolson", "status": "steady", "closed": False}
    solution = solve(unit_mesh(1, 0.02), terms, lambda x: 0.2 + (x[0] > 0.5), math.inf, **options)
    assert solution.final.density == pytest.approx(1, rel=1e-5) and solution.stats["steps"] < 1000


@pytest.mark.parametrize(
    ("slope", "full", "motion"), [(20, 1.0, "auto"), (20, 1.0, "fixed"), (80, 6e28, "fixed")]
)
def test_crowding_fills_up_to_its_barrier(slope, full, motion):
    """The steady state is Fermi's."""

    def mixing(rho):
        return rho * np.log(rho / full) + (full - rho) * np.log1p(-rho / full)

    terms = ff.InternalEnergy(mixing) + ff.Potential(lambda x: slope * x[0])
    final = solve(unit_mesh(1, 0.01), terms, full / 2, 2, motion=motion).final
    x = np.linspace(0, 1, 21)
    assert final.density.max() < 1.0001 * full
    assert final.density_at(x) / full == pytest.approx(
        1 / (1 + np.exp(slope * (x - 0.5))), abs=0.01
    )


def test_the_pressure_of_a_pole_is_right_up_to_it():
    """U = ρ² / (1 − ρ) is finite beyond its pole too, and has p = ρ² / (1 − ρ)²."""
    law, rho = ff.InternalEnergy(lambda rho: rho**2 / (1 - rho)), 1 - np.geomspace(1e-7, 0.9, 30)
    assert law.pressure(rho) == pytest.approx((rho / (1 - rho)) ** 2, rel=1e-4)
    assert law.stiffness(rho) == pytest.approx(2 * rho**2 / (1 - rho) ** 3, rel=1e-2)


def test_a_gap_in_an_energy_is_no_barrier():
    law = ff.InternalEnergy(lambda rho: rho**3 * (rho - 1) / (rho - 1))
    assert law.pressure(np.array([2.0, 30.0])) == pytest.approx([16, 54000])


def test_a_noisy_energy_is_no_barrier():
    """log(1 − ρ) has few digits where ρ is faint, and Flory and Huggins' pressure is then ρ / N."""
    law = ff.InternalEnergy(lambda rho: rho * np.log(rho) / 10 + (1 - rho) * np.log(1 - rho))
    rho = np.geomspace(1e-8, 1e-5, 200)
    assert law.pressure(rho) == pytest.approx(rho / 10, rel=2e-3)


def test_the_work_grows_as_the_couplings_do(monkeypatch):
    """The calls of users' functions are counted, in a ring of species that each feed the next."""
    calls, result = [], Function.result
    monkeypatch.setattr(Function, "result", lambda *a, **k: calls.append(1) or result(*a, **k))

    def count(n):
        names = [f"s{k}" for k in range(n)]
        rates = [eval(f"lambda {a}, {b}: {b} - {a}") for a, b in zip(names, np.roll(names, 1))]
        terms = {name: ff.Diffusion(nu=0.1) + ff.Source(rate) for name, rate in zip(names, rates)}
        calls.clear()
        ff.solve(unit_mesh(1, 0.1), terms, dict.fromkeys(names, 1.0) | {"s0": 2.0}, 0.02, dt=0.01)
        return len(calls)

    assert count(40) < 12 * count(5)
