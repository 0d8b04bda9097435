"""The totals in the history come from their own rates, so the mass balance can fail."""

import numpy as np
import pytest

import femflow as ff
from femflow._fixed import fluxes
from femflow._moving.flowmap import FlowMap
from tests.support import imbalance, unit_mesh

ENDS = {"left": ff.Value(lambda t: 1 + t), "right": ff.Flux(lambda rho: -2 * rho)}
TERMS = ff.Diffusion() + ff.Source(lambda rho: 3 * rho)


def open_run(**options):
    return ff.solve(unit_mesh(2, 0.15), TERMS, 1.0, 0.2, boundary=ENDS, **options)


@pytest.mark.parametrize("scheme", ["euler", "bdf2", "crank-nicolson", "explicit"])
def test_each_scheme_balances_its_mass(scheme):
    assert imbalance(open_run(scheme=scheme, dt=2e-3)) < 1e-12


def test_the_totals_are_the_integrals_of_their_rates():
    """ρ = e^(3t) (2 + x) has the mass 2.5 e^(3t), and a source that is 3ρ / 2 brings half of it."""
    terms = ff.Diffusion() + ff.Source(lambda rho: 1.5 * rho)
    terms += ff.Potential(lambda x: -np.log(2 + x[0]))
    terms += ff.Drift(lambda x: -1.5 * (2 * x + x**2 / 2) / (2 + x))
    ends = {"right": ff.Flux(lambda t: 3.75 * np.exp(3 * t))}
    history = ff.solve(unit_mesh(1, 0.01), terms, lambda x: 2 + x[0], 0.3, boundary=ends).history
    for total in ("produced", "inflow"):
        assert history[total][-1] == pytest.approx(1.25 * np.expm1(0.9), rel=1e-3)


def test_a_leak_between_nodes_shows_on_the_fixed_mesh(monkeypatch):
    into_nodes = fluxes.into_nodes

    def leaky(ends, conductance, drift, nodes, nu, in_mu):
        rates = into_nodes(ends, conductance, drift, nodes, nu, in_mu)
        return rates - 1e-6 * nodes[:, fluxes.RHO] / len(rates)

    assert imbalance(open_run()) < 1e-12
    monkeypatch.setattr(fluxes, "into_nodes", leaky)
    assert imbalance(open_run()) > 1e-8


def test_a_leak_from_cells_shows_on_the_moving_mesh(monkeypatch):
    def run():
        return ff.solve(unit_mesh(1, 0.05), TERMS, lambda x: 1 + x[0], 0.2, motion="lagrangian")

    grown = FlowMap.grown
    assert imbalance(run()) < 1e-12
    monkeypatch.setattr(FlowMap, "grown", lambda flow, factors, _: grown(flow, factors**0.999999))
    assert imbalance(run()) > 1e-8
