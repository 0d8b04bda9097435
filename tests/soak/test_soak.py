"""Random problems on awkward domains, against an independent solver."""

import pytest

from tests.soak import answers, invariance, walls


@pytest.mark.parametrize("seed", range(6))
def test_a_few_answers(seed):
    good, summary = answers.default(seed)
    assert good, summary


@pytest.mark.parametrize("seed", range(5))
def test_a_few_walls(seed):
    good, summary = walls.run(seed)
    assert good, summary


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:In run")  # each run judges its own warnings
def test_all_the_walls():
    assert walls.main() == 200


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:In run")
def test_all_the_answers():
    default, accurate = answers.main()
    assert default == 200 and accurate >= 48


@pytest.mark.parametrize("seed", [83, pytest.param(84, marks=pytest.mark.slow)])
def test_a_weak_drift_is_as_accurate_as_with_plain_p1(seed):
    good, summary = answers.default(seed)
    assert good and "drift" in summary, summary


@pytest.mark.parametrize("seed", range(3))
def test_a_few_answers_hold_in_other_units(seed):
    assert not invariance.run(seed, ["units"])


@pytest.mark.slow
def test_all_the_frames():
    assert invariance.main() >= 92
