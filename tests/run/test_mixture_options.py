"""Species on one flow map, and fields on a support, with random choices of the other options.

Each run keeps its promises, or is refused with the reason.
"""

import warnings

import numpy as np
import pytest

import femflow as ff
from tests.reference.cases import r2
from tests.support import keeps_promises, unit_mesh

PRESSURES = [
    ff.Diffusion(2, shared=True),
    ff.Diffusion(1, 0.2, shared=True),
    ff.Diffusion(6, shared=True),
    ff.Ceiling(1, shared=True),
    ff.InternalEnergy(lambda rho: rho**2 + rho**3, shared=True),
]
COMMON = [
    ff.Potential(lambda x: 2 * x[0]),
    ff.Drift(lambda x: 0.5 - x),
    ff.Source(lambda rho: -rho),
    ff.Chemotaxis(ff.Field("c", decay=lambda a: 9 * a, boundary=1), chi=0, production=0),
    ff.Chemotaxis(ff.Field("c", boundary=0), chi=2),
]
OWN = [
    ff.Source(lambda a: 3 * a),
    ff.Source(lambda x, t, a, b: x[0] * (1 + t) * b - a),
    ff.Potential(lambda x: x[0]),
    ff.Diffusion(2, 0.1),
]
OPTIONS = [
    {"boundary": "free"},
    {"boundary": "free"},
    {"boundary": "pinned"},
    {"motion": "lagrangian"},
    {"motion": "fixed"},
    {"remesh": False},
    {"dt": 0.005},
    {"scheme": "euler"},
    {"assembly": "forms"},
    {"mobility": 0.5},
    {"mobility": lambda x: 1 + x[0]},
    {"degree": 2},
    {"accuracy": 0.1},
    {"max_nodes": 150},
    {"symmetry": "axial"},
]


def drawn(seed):
    rng = np.random.default_rng(seed)

    def pick(choices):
        return choices[rng.integers(len(choices))]

    dim = pick([1, 1, 2, 2, 2, 3])
    common = pick(PRESSURES)
    common += pick(COMMON) if rng.random() < 0.5 else ff.Potential(lambda x: 0 * x[0])
    terms = {"a": common + pick(OWN) if rng.random() < 0.6 else common, "b": common}
    reach, cut, is_sharp = pick([0.35, 1.5]), rng.uniform(0.4, 0.6), rng.random() < 0.7

    def total(x):
        return 0.7 * np.maximum(1 - r2(x - 0.5) / reach**2, 0)

    def share(x):
        return 1.0 * (x[0] + 0.2 * (x[-1] - 0.5) < cut) if is_sharp else x[0].clip(0, 1)

    start = {"a": lambda x: total(x) * share(x), "b": lambda x: total(x) * (1 - share(x))}
    options = pick(OPTIONS) | pick(OPTIONS) if rng.random() < 0.8 else {}
    if dim == 3 or "degree" in options:  # these would take minutes
        options = {key: options[key] for key in options.keys() - {"accuracy", "assembly"}}
    if rng.random() < 0.3:
        options |= {"tracers": {"b": np.full((dim, 1), 0.65)}}
    return unit_mesh(dim, {1: 0.03, 2: 0.09, 3: 0.2}[dim]), terms, start, options


@pytest.mark.parametrize(
    "seed", [*range(12), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(12, 150))]
)
def test_a_run_keeps_its_promises_or_is_refused(seed, tmp_path):
    mesh, terms, start, options = drawn(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ff.FemflowWarning)
        try:
            solution = ff.solve(mesh, terms, start, 0.05, output=tmp_path / "run.pvd", **options)
        except ff.InputError as refusal:
            assert any(word in str(refusal) for word in ("because", ", but", "needs"))
            return
        except ff.SolverError as failure:
            assert options.get("remesh") is False and "Use remesh=True" in str(failure)
            return
        history = solution.history
        keeps_promises(solution, closed=False)
        if not history["produced"].any():
            assert np.ptp(history["mass[a]"]) < 1e-10 * history["mass[a]"][0]
        stored = ff.load(tmp_path / "run.pvd").final
        assert stored["a"].mass == pytest.approx(history["mass[a]"][-1], rel=1e-10)
        again = {key: options[key] for key in options.keys() & {"mobility"}}
        resumed = ff.resume(tmp_path / "run.pvd", terms, 0.06, **again)
        assert keeps_promises(resumed, closed=False).status == "finished"
