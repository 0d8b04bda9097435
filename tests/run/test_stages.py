"""Runs that go on from a state: what becomes of its mass, and which states are refused."""

import itertools

import numpy as np
import pytest

import femflow as ff

slow = pytest.mark.slow
HEAT = ff.Diffusion()
KINDS = {
    "P1": {"motion": "fixed"},
    "P2": {"degree": 2},
    "P3": {"degree": 3},
    "moving": {"motion": "lagrangian"},
}


def wave(x, t=0.0):
    """A solution of the heat equation between walls at 0 and π."""
    return 2 + np.exp(-t) * np.cos(x[0])


def barenblatt(x, t=0.0):
    """A solution of ρₜ = Δρ², whose front is at the radius 1 at t = 0."""
    d, age = len(x), 1 + 10 * t
    width = age ** (1 / (d + 2))
    return 10 / (4 * (d + 2)) * np.maximum(1 - (x**2).sum(axis=0) / width**2, 0) / width**d


def box(d, low, high, cells):
    if d == 1:
        return ff.shapes.interval(low, high, cells)
    make = ff.shapes.rectangle if d == 2 else ff.shapes.box
    return make([low] * d, [high] * d, size=(high - low) / cells)


def points_in(d, low, high):
    return np.random.default_rng(0).uniform(low, high, (d, 20_000 if d > 1 else 4000))


def distance(state, expected, x):
    return np.abs(state.density_at(x) - expected).sum() / expected.sum()


def assert_keeps_mass(solution, state):
    assert solution.history["mass"] == pytest.approx(state.mass, rel=1e-12, abs=0)
    assert solution.states[0].mass == pytest.approx(state.mass, rel=1e-12, abs=0)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("d", [1, pytest.param(2, marks=slow)])
def test_two_stages_agree_with_one_run_within_its_error(d, kind):
    mesh, x = box(d, 0, np.pi, 12), points_in(d, 0, np.pi)
    whole = ff.solve(mesh, HEAT, wave, 1, save_at=[0.5], **KINDS[kind])
    staged = ff.solve(mesh, HEAT, whole.at(0.5), 1, **KINDS[kind])
    assert staged.history["t"][[0, -1]].tolist() == [0.5, 1]
    assert_keeps_mass(staged, whole.at(0.5))
    errors = [distance(run.final, wave(x, 1), x) for run in (whole, staged)]
    assert errors[1] < 2 * errors[0] < 8e-3
    assert distance(staged.final, whole.final.density_at(x), x) < sum(errors)


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.unshaken
def test_the_same_fixed_mesh_starts_with_the_very_same_density(degree):
    mesh, options = ff.shapes.disc(1, size=0.5, center=(50, 0)), {"motion": "fixed"}
    state = ff.solve(mesh, HEAT, wave, 0.01, degree=degree, **options).final
    first = ff.solve(state.mesh, ff.Diffusion(m=2), state, 0.011, degree=degree, **options)
    assert np.array_equal(first.states[0].density, state.density)


@pytest.mark.parametrize(("old", "new"), [*itertools.product(KINDS, KINDS)])
@pytest.mark.parametrize("d", [1, pytest.param(2, marks=slow)])
def test_a_state_goes_on_with_any_other_mesh(d, old, new):
    state = ff.solve(box(d, 0, np.pi, 13), HEAT, wave, 0.05, **KINDS[old]).final
    staged = ff.solve(box(d, 0, np.pi, 17), HEAT, state, 0.1, **KINDS[new])
    assert_keeps_mass(staged, state)
    x = points_in(d, 0, np.pi)
    assert distance(staged.final, wave(x, 0.1), x) < (2e-4 if {old, new} < {"P2", "P3"} else 5e-3)


@pytest.mark.parametrize("old", ["P1", "moving"])
@pytest.mark.parametrize("d", [1, pytest.param(2, marks=slow)])
def test_a_front_stays_sharp_on_a_moving_mesh(d, old):
    terms, size = ff.Diffusion(m=2), 0.1
    state = ff.solve(box(d, -2, 2, 40), terms, barenblatt, 0.05, **KINDS[old]).final
    staged = ff.solve(box(d, -2.5, 2.5, 47), terms, state, 0.1, motion="lagrangian")
    assert_keeps_mass(staged, state)
    for saved in staged.states:
        radius = (1 + 10 * saved.t) ** (1 / (d + 2))
        assert np.abs(np.linalg.norm(saved.front(), axis=0) - radius).mean() < 0.2 * size


@pytest.mark.unshaken
def test_a_free_support_goes_on_from_its_own_mesh():
    terms, options = ff.Diffusion(m=2), {"boundary": "free"}
    state = ff.solve(box(1, -1, 1, 30), terms, barenblatt, 0.1, **options).final
    staged = ff.solve(state.mesh, terms, state, 0.7, **options)
    assert_keeps_mass(staged, state)
    assert staged.states[0].density == pytest.approx(state.density, rel=1e-9)
    assert np.sort(staged.final.front()[0]) == pytest.approx([-2, 2], rel=5e-3)
    with pytest.raises(ff.InputError, match="% of its mass outside the mesh.*state.mesh"):
        ff.solve(box(1, -1, 1, 30), terms, state, 0.7, **options)


@pytest.mark.parametrize("kind", ["P1", "P2"])
def test_a_wider_mesh_is_empty_beyond_the_old_walls(kind):
    """The two meshes are also far out, so each has an origin of its own."""
    state = ff.solve(box(1, 1000, 1001, 10), HEAT, 3, 0.1, motion="fixed").final
    first = ff.solve(box(1, 1000, 1004, 40), HEAT, state, 0.11, **KINDS[kind]).states[0]
    assert first.density_at([1000.5, 1001.5, 1003]) == pytest.approx([3, 0, 0], abs=0.05)
    assert first.mass == pytest.approx(3, rel=1e-12)


@slow
@pytest.mark.parametrize(("old", "new"), [*itertools.permutations(["P1", "P2", "moving"], 2)])
@pytest.mark.parametrize("sizes", [(0.12, 0.2), (0.2, 0.12)])
def test_two_meshes_of_a_curved_body_cover_each_other(old, new, sizes):
    meshes = [ff.shapes.annulus(0.5, 1, size=size) for size in sizes]
    state = ff.solve(meshes[0], HEAT, 2, 0.01, **KINDS[old]).final
    staged = ff.solve(meshes[1], HEAT, state, 0.02, **KINDS[new])
    assert_keeps_mass(staged, state)
    assert staged.states[0].density == pytest.approx(2, rel=0.05)


@slow
def test_a_state_goes_on_in_3d_and_on_a_surface():
    for meshes in (
        [box(3, 0, 1, cells) for cells in (3, 4)],
        [ff.shapes.sphere(1, size=size) for size in (0.3, 0.2)],
    ):
        state = ff.solve(meshes[0], HEAT, 2, 0.01).final
        staged = ff.solve(meshes[1], HEAT, state, 0.02)
        assert_keeps_mass(staged, state)
        assert staged.states[0].density == pytest.approx(2, rel=0.03)


@pytest.mark.parametrize(("old", "new"), [*itertools.product(["P1", "moving"], repeat=2)])
def test_a_symmetric_body_keeps_its_mass(old, new):
    def gaussian(x, t=0.0):
        return np.exp(-(x[0] ** 2) / (4 * (1 + t))) / (1 + t) ** 1.5 + 0.1

    options = {"symmetry": "spherical"}
    state = ff.solve(box(1, 0, 9, 50), HEAT, gaussian, 0.1, **KINDS[old], **options).final
    staged = ff.solve(box(1, 0, 9, 61), HEAT, state, 0.2, **KINDS[new], **options)
    assert_keeps_mass(staged, state)
    x = points_in(1, 0, 9)
    assert distance(staged.final, gaussian(x, 0.2), x) < 0.01


@pytest.mark.parametrize("cells", [8, 12])
def test_it_is_the_mass_that_is_kept_where_the_storage_changes(cells):
    state = ff.solve(box(1, 0, 1, 8), HEAT, 2, 0.1, storage=0.3).final
    storage = {"storage": lambda x: np.where(x[0] < 0.5, 0.3, 0.6)}
    staged = ff.solve(box(1, 0, 1, cells), HEAT, state, 0.11, **storage)
    assert_keeps_mass(staged, state)
    assert staged.states[0].density_at([0.1, 0.9]) == pytest.approx([2, 1], rel=1e-3)


def test_species_go_on_together_alone_or_beside_new_ones():
    mesh, terms = box(1, 0, np.pi, 16), {"a": HEAT, "b": HEAT}
    state = ff.solve(mesh, terms, {"a": wave, "b": 5}, 0.5).final
    together = ff.solve(mesh, {"b": HEAT, "a": HEAT}, state, 1).final
    alone = ff.solve(mesh, HEAT, state["a"], 1).final
    beside = ff.solve(mesh, terms, {"a": wave, "b": state["a"]}, 1).final
    x = points_in(1, 0, np.pi)
    for part, age in (together["a"], 1), (alone, 1), (beside["b"], 1), (beside["a"], 0.5):
        assert distance(part, wave(x, age), x) < 2e-3
    assert together["b"].mass == pytest.approx(5 * np.pi, rel=1e-12)


@slow
@pytest.mark.parametrize("motion", ["lagrangian", "fixed"])
def test_species_that_move_as_one_each_keep_their_mass(motion):
    terms = dict.fromkeys("ab", ff.Diffusion(m=2, shared=True))
    halves = {"a": lambda x: barenblatt(x) * (x[0] < 0), "b": lambda x: barenblatt(x) * (x[0] >= 0)}
    state = ff.solve(box(1, -2, 2, 60), terms, halves, 0.05, motion="lagrangian").final
    final = ff.solve(box(1, -2, 2, 71), terms, state, 0.1, motion=motion).final
    for name in "ab":
        assert final[name].mass == pytest.approx(state[name].mass, rel=1e-12)
    x = points_in(1, -2, 2)
    assert distance(final, barenblatt(x, 0.1), x) < 0.01


@slow
@pytest.mark.parametrize("motion", ["lagrangian", "fixed"])
def test_a_crowd_at_its_ceiling_goes_on_but_not_under_a_lower_one(motion):
    mesh, pull = box(1, 0, 1, 40), ff.Potential(lambda x: x[0])
    state = ff.solve(mesh, pull + ff.Ceiling(1), 0.5, 0.3, motion=motion).final
    staged = ff.solve(box(1, 0, 1, 55), pull + ff.Ceiling(1), state, 3, motion=motion)
    assert_keeps_mass(staged, state)
    assert staged.final.density_at([0.4, 0.6]) == pytest.approx([1, 0], abs=0.02)
    with pytest.raises(ff.InputError, match="above the ceiling of 0.8"):
        ff.solve(mesh, pull + ff.Ceiling(0.8), state, 1)


def test_states_that_cannot_start_the_run_are_refused():
    line, pair = box(1, 0, 1, 8), {"a": HEAT, "b": HEAT}
    early, state = ff.solve(line, pair, {"a": 1, "b": 2}, 2).states
    one = state["a"]
    cases = {
        r"t_end is 2, .* t = 2.*state.t \+ T": (line, HEAT, one, 2, {}),
        "is only .* after.*rounding": (line, HEAT, one, 2 + 1e-13, {}),
        "save_at has the time 1. Give times from 2 to 3": (line, HEAT, one, 3, {"save_at": [1]}),
        "25% of its mass outside": (box(1, 0, 0.75, 8), HEAT, one, 3, {}),
        "is 1D, but mesh is 2D": (box(2, 0, 1, 2), HEAT, one, 3, {}),
        "Give symmetry=None": (line, HEAT, one, 3, {"symmetry": "axial"}),
        r"\['a', 'b'\], where one .* state\['a'\]": (line, HEAT, state, 3, {}),
        r"\['a', 'c'\], but .* \['a', 'b'\]": (line, {"a": HEAT, "c": HEAT}, state, 3, {}),
        "'a' at t = 2, 'b' at t = 0": (line, pair, {"a": one, "b": early["b"]}, 3, {}),
    }
    for message, (*arguments, options) in cases.items():
        with pytest.raises(ff.InputError, match=message):
            ff.solve(*arguments, **options)
