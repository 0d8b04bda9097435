"""The events and the states of `ff.branch`, against formulas."""

import numpy as np
import pytest
from scipy.special import jnp_zeros

import femflow as ff
from tests.reference.cases import r2
from tests.stability.test_modes import HEAT, PI, RING, kuramoto

pytestmark = pytest.mark.filterwarnings("error::femflow.FemflowWarning")

LINE, LETHAL = ff.shapes.interval(0, 1, 40), ff.Value(0)


def events(branch):
    return [(event.kind, event.parameter) for event in branch.events]


def near(*pairs, rel):
    return [(kind, pytest.approx(parameter, rel=rel)) for kind, parameter in pairs]


def bratu(heat):
    return HEAT + ff.Source(lambda rho: heat * np.exp(rho))


def chemotaxis(chi):
    return HEAT + ff.Chemotaxis(ff.Field("c", decay=1), chi=chi)


def order_parameter(state):
    return np.linalg.norm(state.integrate(lambda x: [np.cos(x[0]), np.sin(x[0])]))


@pytest.fixture(scope="module")
def burning():
    return ff.branch(LINE, bratu, 0, (2, 4), boundary=LETHAL, degree=2)


def test_bratu_on_a_line(burning):
    assert events(burning) == near(("fold", 3.513831), rel=1e-5)
    peaks = np.array([state.density_at(0.5) for state in burning.states])
    theta = 4 * np.arccosh(np.exp(peaks / 2))
    assert burning.parameters == pytest.approx(theta**2 / 2 / np.exp(peaks), rel=1e-4)
    assert np.array_equal(burning.stable, peaks < 1.18684) and burning.parameters[-1] == 2


@pytest.mark.slow
@pytest.mark.parametrize("size, degree", [(0.2, 2), (0.04, 1)])
def test_bratu_on_a_disc(size, degree):
    disc = ff.shapes.disc(1, size=size)
    found = ff.branch(disc, bratu, 0, (1.8, 5), boundary=LETHAL, degree=degree)
    assert events(found) == near(("fold", 2), rel=2e-3)
    assert found.stable[0] and not found.stable[found.parameters.argmax() + 1 :].any()


@pytest.mark.slow
def test_a_branch_that_only_tends_to_the_end_of_its_range():
    found = ff.branch(ff.shapes.interval(0, 1, 200), bratu, 0, (0, 4), boundary=LETHAL)
    assert events(found) == near(("fold", 3.51383), rel=2e-4) and found.parameters[-1] < 1e-4


@pytest.mark.slow
def test_kuramoto_s_transition():
    even = ff.branch(RING, kuramoto, 1 / (2 * PI), (1, 3), boundary="periodic")
    assert events(even) == near(("branch", 2), rel=1e-4) and even.events[0].multiplicity == 2
    assert np.array_equal(even.stable, even.parameters < even.events[0].parameter)
    locked = even.switch(even.events[0])
    assert locked.parameters[-1] == 3 and locked.stable.all() and not locked.events
    assert order_parameter(locked.states[-1]) == pytest.approx(0.72416, rel=5e-4)


@pytest.mark.slow
def test_a_pitchfork_is_found_from_its_side():
    guess = lambda x: np.exp(2 * np.cos(x[0])) / 14.32305  # noqa: E731
    locked = ff.branch(RING, kuramoto, guess, (3, 1), boundary="periodic")
    assert events(locked) == near(("branch", 2), rel=1e-3)
    even = locked.switch(locked.events[0])
    assert even.parameters[-1] == 1 and order_parameter(even.states[-1]) < 1e-8


@pytest.mark.slow
def test_a_double_mode_that_the_mesh_splits_is_one_event():
    found = ff.branch(ff.shapes.disc(1, size=0.06), chemotaxis, 1, (6, 3))
    assert events(found) == near(("branch", 4.390), rel=5e-3) and found.events[0].multiplicity == 2


@pytest.mark.slow
def test_a_branch_that_tends_to_blow_up_ends_with_a_warning():
    even = ff.branch(ff.shapes.disc(1, size=0.08), chemotaxis, 1, (3, 6))
    with pytest.warns(ff.FemflowWarning, match="too narrow for the cells"):
        peaked = even.switch(even.events[0])
    assert not peaked.stable.any() and not peaked.events and (np.diff(peaked.parameters) < 0).all()


@pytest.mark.parametrize("between", [(3.3, 3.5), pytest.param((1, 5), marks=pytest.mark.slow)])
def test_a_branch_point_that_the_mesh_makes_imperfect(between):
    """ρ = 2 + r² / 4 is steady for each parameter, but the mesh has it only nearly."""

    def terms(gain):
        excess = lambda x, rho: rho - 2 - r2(x) / 4  # noqa: E731
        return HEAT + ff.Source(lambda x, rho: gain * excess(x, rho) - excess(x, rho) ** 2 - 1)

    guess = lambda x: 2 + r2(x) / 4  # noqa: E731
    found = ff.branch(ff.shapes.disc(1, size=0.12), terms, guess, between, boundary=ff.Flux(0.5))
    assert events(found) == near(("branch", jnp_zeros(1, 1)[0] ** 2), rel=1e-2)
    assert found.parameters[-1] == between[1] and found.events[0].multiplicity == 2


def test_a_pitchfork_that_the_equation_unfolds_has_no_event():
    def tilted(gain):
        return HEAT + ff.Source(lambda rho: 1e-3 + gain * (rho - 2) - (rho - 2) ** 3)

    found = ff.branch(ff.shapes.interval(0, 1, 5), tilted, 2, (-1, 1))
    assert not found.events and found.stable.all()
    assert found.states[-1].mass == pytest.approx(3, rel=1e-3)


@pytest.mark.slow
def test_a_fold_of_the_mesh_s_own_is_warned_of():
    with pytest.warns(ff.FemflowWarning, match="due to the mesh alone"):
        ff.branch(ff.shapes.disc(1, size=0.1), bratu, 0, (0.1, 3), boundary=LETHAL)


def test_the_brusselator_s_clock_in_si_units():
    k, c, spread = 1e-3, 1e-6, ff.Diffusion(nu=1e-9)

    def terms(B):
        return {
            "u": spread + ff.Source(lambda u, v: k * (c - (B + 1) * u + u**2 * v / c**2)),
            "v": spread + ff.Source(lambda u, v: k * (B * u - u**2 * v / c**2)),
        }

    found = ff.branch(ff.shapes.interval(0, 1e-3, 20), terms, {"u": 3 * c, "v": 0}, (1, 3))
    assert events(found) == near(("hopf", 2), rel=1e-4)
    assert found.events[0].frequency == pytest.approx(k, rel=1e-4)
    with pytest.raises(ff.InputError, match="oscillation"):
        found.switch(found.events[0])


@pytest.mark.slow
def test_turing_s_thresholds():
    def terms(ratio):
        return {
            "u": HEAT + ff.Source(lambda u, v: 200 * (0.1 - u + u * u * v)),
            "v": ff.Diffusion(nu=ratio) + ff.Source(lambda u, v: 200 * (0.9 - u * u * v)),
        }

    found = ff.branch(LINE, terms, {"u": 5, "v": 0.1}, (5, 30), degree=2)
    q = (PI * np.array([3, 2, 1])) ** 2 / 200  # where (0.8 − q)(−1 − ratio q) + 1.8 = 0
    ratios = (1 + q) / (q * (0.8 - q))
    assert events(found) == near(*(("branch", ratio) for ratio in ratios), rel=1e-4)


@pytest.mark.slow
def test_cahn_and_hilliard_over_decades():
    wells = ff.InternalEnergy(lambda rho: rho**2 * (1 - rho) ** 2)
    even = ff.branch(
        LINE, lambda gamma: wells + ff.SurfaceTension(gamma), 0.5, (50, 0.01), degree=2
    )
    assert events(even) == near(*(("branch", (PI * k) ** -2) for k in (1, 2, 3)), rel=1e-4)
    left, right = (even.switch(even.events[0], side).states[-1] for side in (1, -1))
    assert left.density_at(0.2) == pytest.approx(right.density_at(0.8))
    assert abs(left.density_at(0.2) - 0.5) > 0.4


@pytest.mark.slow
def test_an_s_curve_has_two_folds():
    def terms(feed):
        return HEAT + ff.Source(lambda rho: feed - (rho - 1) * (rho - 2) * (rho - 3))

    found = ff.branch(ff.shapes.interval(0, 1, 8), terms, 1, (-1, 1))
    assert events(found) == near(("fold", 2 / 27**0.5), ("fold", -2 / 27**0.5), rel=1e-5)
    assert found.stable[0] and found.stable[-1] and not found.stable.all()


def habitat(growth):
    return HEAT + ff.Source(lambda rho: growth * rho * (1 - rho / 1e18))


def test_a_population_sets_in_and_dies_out_at_one_point():
    mesh = ff.shapes.interval(0, 1, 20)
    threshold = ("branch", (40 * np.sin(PI / 40)) ** 2)
    empty = ff.branch(mesh, habitat, 0, (5, 15), boundary=LETHAL)
    full = empty.switch(empty.events[0])
    dying = ff.branch(mesh, habitat, full.states[-1], (15, 5), boundary=LETHAL)
    assert events(empty) == near(threshold, rel=1e-5) == events(dying)
    assert full.states[-1].mass > 1e17 and dying.states[-1].mass == 0 and dying.stable.all()
    with pytest.raises(ff.SolverError, match="negative"):
        empty.switch(empty.events[0], side=-1)


def test_a_branch_ends_when_it_has_grown_a_thousandfold():
    def terms(gain):
        return HEAT + ff.Source(lambda rho: 1 + (gain - 1) * rho)

    found = ff.branch(ff.shapes.interval(0, 1, 5), terms, 1, (0, 2))
    masses = np.array([state.mass for state in found.states])
    assert masses == pytest.approx(1 / (1 - found.parameters)) and masses[-2] < 1e3 <= masses[-1]


def test_failures_keep_the_branch_so_far():
    def cliff(feed):
        return HEAT + ff.Source(lambda rho: feed - rho + 0 * np.log(1.5 - rho))

    def interrupted(feed):
        if 1.3 < feed < 1.36:
            raise KeyboardInterrupt
        return cliff(feed)

    mesh = ff.shapes.interval(0, 1, 5)
    with pytest.raises(ff.SolverError, match="cannot go on from the parameter 1.[45]") as caught:
        ff.branch(mesh, cliff, 1, (1, 2))
    kept = caught.value.solution
    assert kept.parameters[-1] == pytest.approx(1.5, rel=1e-3)
    with pytest.raises(KeyboardInterrupt) as caught:
        ff.branch(mesh, interrupted, 1, (1, 2))
    assert 1.2 < caught.value.solution.parameters[-1] <= 1.3
    with pytest.raises(ff.SolverError, match="No steady state was found at the parameter 5"):
        ff.branch(mesh, bratu, 0, (5, 1), boundary=LETHAL)


BAD = {
    "has no parameter": (HEAT, (0, 1)),
    "between is 3": (bratu, 3),
    "between is .*inf": (bratu, (0, np.inf)),
    "no range": (bratu, (1, 1)),
    "has the species": (lambda p: {"a": HEAT} if p else HEAT, (0, 1)),
    "depends on the time": (lambda p: HEAT + ff.Source(lambda t: p * t), (0, 1)),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input(message):
    with pytest.raises(ff.InputError, match=message):
        ff.branch(LINE, BAD[message][0], 1, BAD[message][1])


def test_the_diagram_and_bad_switches(burning, tmp_path):
    ax = burning.plot(tmp_path / "branch.png", measure=lambda state: state.mass).axes[0]
    solid, dashed, fold = (line for line in ax.lines if len(line.get_xdata()))
    assert (solid.get_linestyle(), dashed.get_linestyle()) == ("-", "--")
    assert (
        tuple(solid.get_xydata()[-1]) == tuple(dashed.get_xydata()[0]) == (*fold.get_xydata()[0],)
    )
    with pytest.raises(ff.InputError, match="only turns back"):
        burning.switch(burning.events[0])
    with pytest.raises(ff.InputError, match="not one of this branch's"):
        burning.switch(3.5)


@pytest.mark.slow
def test_thermal_runaway_in_kelvins():
    """Frank-Kamenetskii's slab ignites at 0.87846 kθ / R², although θ is a 600th of the density."""

    def heating(rate):
        return ff.Diffusion(nu=1e-7) + ff.Source(lambda rho: rate * np.exp((rho - 300) / 0.5))

    slab = ff.shapes.interval(-0.5, 0.5, 40)
    found = ff.branch(slab, heating, 300, (1e-8, 2e-6), boundary=ff.Value(300))
    assert events(found) == near(("fold", 0.87846 * 2e-7), rel=2e-3)


@pytest.mark.slow
def test_a_stirred_reactor_in_kelvins_has_both_folds():
    """The folds of q exp(u / (1 + u / 5)) = u are at the roots of u = (1 + u / 5)²."""

    def gain(u):
        return np.exp(u / np.maximum(1 + u / 5, 0.05))

    def reactor(q):
        return ff.Diffusion(nu=100) + ff.Source(lambda rho: q * gain(rho - 1000) - (rho - 1000))

    found = ff.branch(ff.shapes.interval(0, 1, 6), reactor, 1000, (0.2, 0.6))
    folds = [("fold", u / gain(u)) for u in np.sort(np.roots([1, -15, 25]))]
    assert events(found) == near(*folds, rel=1e-3)


@pytest.mark.slow
def test_a_hot_spot_that_the_mesh_loses_is_warned_of_in_kelvins():
    def heating(rate):
        return HEAT + ff.Source(lambda rho: rate * np.exp(rho - 300))

    options = {"symmetry": "spherical", "boundary": {"right": ff.Value(300)}}
    with pytest.warns(ff.FemflowWarning, match="not resolved|too fast for the cells"):
        found = ff.branch(LINE, heating, 300, (1, 4), **options)
    assert events(found)[:1] == near(("fold", 3.322), rel=5e-3)


@pytest.mark.slow
def test_a_range_whose_far_end_would_overflow():
    found = ff.branch(LINE, bratu, 0, (0, 1e4), boundary=LETHAL)
    assert events(found) == near(("fold", 3.51383), rel=2e-3)


def test_a_branch_that_cannot_leave_its_first_parameter_says_so():
    def growing(rate):
        return HEAT + ff.Source(lambda rho: rate * rho * (1 - rho))

    with pytest.warns(ff.FemflowWarning, match="has stayed at the parameter 0"):
        ff.branch(ff.shapes.interval(0, 1, 10), growing, 0.5, (0, 1))


@pytest.mark.slow
def test_a_trace_species_invades_a_plentiful_one():
    """It grows at the rate k a − 1, and settles at 10⁻¹² times that."""

    def terms(k):
        plenty = ff.Source(lambda a, b: 55e3 - a - k * a * b)
        trace = ff.Source(lambda a, b: k * a * b - b - 1e12 * b**2)
        return {"a": HEAT + plenty, "b": HEAT + trace}

    found = ff.branch(ff.shapes.interval(0, 1, 10), terms, {"a": 55e3, "b": 0}, (1e-5, 4e-5))
    assert events(found) == near(("branch", 1 / 55e3), rel=1e-3)
    last = found.switch(found.events[0]).states[-1]
    assert last["b"].density.max() == pytest.approx(1.2e-12, rel=1e-3, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize("first", [0, 1e-4])
def test_growth_in_step_with_the_parameter_does_not_end_a_branch(first):
    def reactor(q):
        return ff.Diffusion(nu=100) + ff.Source(lambda rho: q * np.exp(rho / (1 + rho / 5)) - rho)

    found = ff.branch(ff.shapes.interval(0, 1, 6), reactor, 0, (first, 1))
    folds = [("fold", u * np.exp(-u / (1 + u / 5))) for u in np.sort(np.roots([1, -15, 25]))]
    assert events(found) == near(*folds, rel=1e-3) and found.parameters[-1] == 1


@pytest.mark.slow
def test_a_window_of_instability_that_is_narrower_than_a_step():
    """Turing's mode cos πx grows between the roots of 8q² − (8B − 12) q + 4, with q = π² D."""

    def brusselator(D):
        u = ff.Diffusion(nu=D) + ff.Source(lambda u, v: 2 - 3.95 * u + u**2 * v)
        return {"u": u, "v": ff.Diffusion(nu=8 * D) + ff.Source(lambda u, v: 2.95 * u - u**2 * v)}

    found = ff.branch(LINE, brusselator, {"u": 2, "v": 1.5}, (0.04, 1000))
    edges = np.sort(np.roots([8, 12 - 8 * 2.95, 4])) / PI**2
    assert events(found) == near(*(("branch", edge) for edge in edges), rel=5e-3)
