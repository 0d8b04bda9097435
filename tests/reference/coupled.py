"""A manufactured solution with a nonlinear pressure, a drift, a field, a mobility and any boundary.

The sources are found from the chosen density and field by differences of sixth order, so nothing
here shares femflow's elements.
"""

import numpy as np

import femflow as ff

_STEP, _STENCIL = 0.01, {1: 3 / 4, 2: -3 / 20, 3: 1 / 60}
CHI, DECAY = 0.5, 2.0


def derivative(f):
    """Of a function of one number, at 0."""
    return sum(weight * (f(k * _STEP) - f(-k * _STEP)) for k, weight in _STENCIL.items()) / _STEP


def gradient(f, x):
    return np.array([derivative(lambda s, e=e: f(x + s * e[:, None])) for e in np.eye(len(x))])


def divergence(f, x):
    units = enumerate(np.eye(len(x)))
    return sum(derivative(lambda s, i=i, e=e: f(x + s * e[:, None])[i]) for i, e in units)


def density(x, t):
    return 2 + np.sin(1.5 * x[0] + t) * np.cos(x[-1] + 0.5 * x[len(x) // 2] - 0.3)


def field(x, t):
    return np.cos(x[0] - 0.7 * x[-1] + 0.2) * (1 + t)


def drift(x):
    return np.cos(x[::-1] + 0.4)


def mobility(x):
    return 1 + 0.3 * np.sin(x[0] + x[-1])


def flux(x, t):
    """ρ b − M (∇ρ² − χ ρ ∇φ)"""
    pressure, pull = gradient(lambda y: density(y, t) ** 2, x), gradient(lambda y: field(y, t), x)
    return density(x, t) * drift(x) - mobility(x) * (pressure - CHI * density(x, t) * pull)


def source(x, t):
    return derivative(lambda s: density(x, t + s)) + divergence(lambda y: flux(y, t), x)


def field_source(x, t):
    spread = divergence(lambda y: mobility(y) * gradient(lambda z: field(z, t), y), x)
    return DECAY * field(x, t) - spread - density(x, t)


def solve(mesh, t_end, normal=None, **options):
    """With the values on the boundary, or given its ``normal``, with the fluxes through it."""
    boundary, of_field = ff.Value(density), field
    if normal is not None:
        boundary = ff.Flux(lambda x, t: -(flux(x, t) * normal(x)).sum(axis=0))
        of_field = ff.Flux(
            lambda x, t: mobility(x) * (gradient(lambda y: field(y, t), x) * normal(x)).sum(axis=0)
        )
    signal = ff.Field("c", mobility, DECAY, field_source, of_field)
    terms = ff.Diffusion(2) + ff.Drift(drift) + ff.Chemotaxis(signal, CHI) + ff.Source(source)
    options |= {"boundary": boundary, "mobility": mobility}
    return ff.solve(mesh, terms, lambda x: density(x, 0), t_end, **options)


def errors(state, points):
    """The relative L¹ errors of the density and of the field."""
    pairs = (state.density_at(points), density), (state.field_at("c", points), field)
    return [
        np.abs(found - exact(points, state.t)).sum() / np.abs(exact(points, state.t)).sum()
        for found, exact in pairs
    ]
