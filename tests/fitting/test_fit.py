"""Fits to data from formulas, and what they warn of."""

import numpy as np
import pytest
from scipy.special import erfc

import femflow as ff

pytestmark = pytest.mark.filterwarnings("error::femflow.FemflowWarning")

X = np.linspace(0, 1, 30)
HOURS = 3600 * np.linspace(2, 48, 24)
DEPTHS = np.array([0.01, 0.02])
TRUTH = {"D": 1e-9, "surface": 4e3}


def noise(shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def soaked(D, surface):
    return surface * erfc(DEPTHS[:, None] / np.sqrt(4 * D * HOURS))


def soaking(cells=30, degree=2):
    def model(D, surface):
        probes = {str(depth): depth for depth in DEPTHS}
        options = {"boundary": {"left": ff.Value(surface)}, "probes": probes, "degree": degree}
        column = ff.shapes.interval(0, 0.08, cells)
        run = ff.solve(column, ff.Diffusion(nu=D), 0.0, HOURS[-1], **options)
        return [probe(HOURS) for probe in run.probes.values()]

    return model


def line(a, b):
    return a + b * X


def test_a_column_in_si_units_from_a_poor_guess(tmp_path):
    data = soaked(**TRUTH) + 40 * noise((2, 24))
    fit = ff.fit(soaking(), data, {"D": 3e-8, "surface": 100.0})
    by_formula = ff.fit(soaked, data, TRUTH)
    for name, value in by_formula.parameters.items():
        assert fit.parameters[name] == pytest.approx(value, abs=0.5 * fit.standard_errors[name])
    assert fit.standard_errors == pytest.approx(by_formula.standard_errors, rel=0.05)
    assert fit.residuals.shape == data.shape and not fit.warnings
    figure = fit.plot(tmp_path / "fit.png", x=HOURS)
    assert figure.axes[0].lines[0].get_ydata() == pytest.approx(fit.values[0])


@pytest.mark.parametrize("sigma", [None, 0.1 + X])
def test_a_line_has_the_covariance_of_linear_least_squares(sigma):
    data = line(-1, 2) + (0.1 if sigma is None else sigma) * noise(30)
    options = {"cov": True} if sigma is None else {"cov": "unscaled", "w": 1 / sigma}
    expected, covariance = np.polyfit(X, data, 1, **options)
    fit = ff.fit(line, data, {"b": 20.0, "a": 0.0}, sigma=sigma)
    assert list(fit.parameters.values()) == pytest.approx(
        expected, abs=0.05 * covariance[1, 1] ** 0.5
    )
    assert fit.covariance == pytest.approx(covariance, rel=1e-3)


def test_exact_data_are_fitted_to_many_digits():
    fit = ff.fit(soaked, soaked(**TRUTH), {"D": 2e-10, "surface": 1.0})
    assert fit.parameters == pytest.approx(TRUTH, rel=1e-6, abs=0)


@pytest.mark.parametrize("model", [soaked, pytest.param(soaking(), marks=pytest.mark.slow)])
def test_the_truth_is_within_two_standard_errors(model):
    fits = [
        ff.fit(model, soaked(**TRUTH) + 40 * noise((2, 24), seed), {"D": 2e-9, "surface": 2e3})
        for seed in range(100)
    ]
    for name, truth in TRUTH.items():
        misses = np.array([(f.parameters[name] - truth) / f.standard_errors[name] for f in fits])
        print(f"{name}: {(np.abs(misses) < 2).sum()} of 100")
        assert (np.abs(misses) < 2).sum() >= 90 and misses.std() > 0.7


def test_masked_data_are_left_out():
    data = line(1, 2) + 0.1 * noise(30)
    spoilt = np.ma.masked_invalid(np.where(X < 0.5, np.nan, data))
    fit = ff.fit(line, spoilt, {"b": 1.0, "a": 1.0}, sigma=np.where(X < 0.5, np.nan, 0.1))
    assert list(fit.parameters.values()) == pytest.approx(
        np.polyfit(X[15:], data[15:], 1), abs=0.01
    )
    assert fit.residuals.count() == 15


def test_a_trial_that_fails_is_stepped_back_from():
    failures = []

    def model(a):
        if a > 2.2:
            failures.append(a)
            raise ff.SolverError("It blew up.")
        return a**6 * X

    assert ff.fit(model, 64 * X, {"a": 1.0}).parameters["a"] == pytest.approx(2) and failures


def test_ctrl_c_keeps_the_best_point():
    calls = []

    def model(D, surface):
        if len(calls) == 12:
            raise KeyboardInterrupt
        calls.append(np.abs(soaked(D, surface) - soaked(**TRUTH)).max())
        return soaked(D, surface)

    with pytest.raises(KeyboardInterrupt) as caught:
        ff.fit(model, soaked(**TRUTH), {"D": 3e-8, "surface": 100.0})
    fit = caught.value.fit
    assert np.abs(fit.residuals).max() < 0.9 * calls[0] and "stopped" in fit.warnings[0]


def test_parameters_that_only_count_together():
    data = soaked(**TRUTH) + 40 * noise((2, 24))
    model = soaking()
    with pytest.warns(ff.FemflowWarning, match="cannot tell the parameters k and S apart"):
        fit = ff.fit(lambda k, S, c: model(k / S, c), data, {"k": 1e-10, "S": 0.3, "c": 3e3})
    assert fit.parameters["k"] / fit.parameters["S"] == pytest.approx(1e-9, rel=0.1)
    assert fit.standard_errors["k"] == np.inf and fit.standard_errors["c"] < 200
    assert len(fit.warnings) == 1


def test_a_parameter_that_does_nothing():
    with pytest.warns(ff.FemflowWarning, match="do not determine c"):
        fit = ff.fit(lambda a, c: line(a, 2), line(1, 2) + 0.1 * noise(30), {"a": 3.0, "c": 1.0})
    assert fit.standard_errors["a"] == pytest.approx(0.1 / np.sqrt(30), rel=0.5)


@pytest.mark.parametrize(
    ("bounds", "end"),
    [({"b": (0.5, 3)}, 0.5), ({"b": (0, None)}, 0), (None, 0), ({"b": (1, 2)}, 1)],
)
def test_a_parameter_that_ends_on_a_bound(bounds, end):
    def model(a, b):
        assert b >= end
        return line(a, b)

    data = line(5, -1) + 0.1 * noise(30)
    with pytest.warns(ff.FemflowWarning, match=f"b ends on its bound, {end}"):
        fit = ff.fit(model, data, {"a": 1.0, "b": 1.0}, bounds=bounds)
    assert fit.parameters == pytest.approx({"a": np.mean(data - end * X), "b": end}, abs=0.01)


def test_a_guess_on_a_bound_leaves_it():
    fit = ff.fit(line, line(1, 2), {"a": 0.0, "b": 5.0}, bounds={"a": (0, 9), "b": (0, 5)})
    assert fit.parameters == pytest.approx({"a": 1, "b": 2}, rel=1e-4)


def test_a_mesh_whose_error_is_as_large_as_the_residuals():
    with pytest.warns(ff.FemflowWarning, match="too coarse for these data"):
        ff.fit(soaking(16, 1), soaked(**TRUTH) + 4 * noise((2, 24)), TRUTH)


def test_a_model_of_the_mesh_s_own_cells_is_judged_by_the_estimate():
    mesh = ff.shapes.interval(0, 1, 8)

    def model(nu):
        start = lambda x: 2 + np.cos(np.pi * x[0])  # noqa: E731
        return ff.solve(mesh, ff.Diffusion(nu=nu), start, 0.1).final.density

    data = 2 + np.exp(-(np.pi**2) / 10) * np.diff(np.sin(np.pi * mesh.p[0])) * 8 / np.pi
    assert not ff.fit(model, data, {"nu": 2.0}, sigma=0.1).warnings
    with pytest.warns(ff.FemflowWarning, match="too coarse for these data"):
        ff.fit(model, data, {"nu": 2.0})


def test_residuals_far_over_sigma():
    with pytest.warns(ff.FemflowWarning, match="times sigma"):
        ff.fit(line, 1 + X**2, {"a": 1.0, "b": 1.0}, sigma=1e-3)


def test_a_progress_bar(capsys):
    ff.fit(line, line(1, 2), {"a": 3.0, "b": 1.0}, progress=True)
    assert "misfit" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"data": np.ones(29)}, r"shape \(29,\).*gives \(30,\)"),
        ({"data": np.where(X > 0.5, np.nan, X)}, r"nan at the index \[15\].*mask"),
        ({"data": np.ma.masked_greater(X, 0)}, "1 data.*2 parameters"),
        ({"bounds": {"a": (2, 3)}}, r"guess\['a'\] is 1.*2 to 3"),
        ({"bounds": {"c": (0, 3)}}, "'c'"),
        ({"bounds": {"a": (1, 1)}}, "hold a parameter fixed"),
        ({"bounds": [(0, 1), (0, 1)]}, "dict of pairs"),
        ({"sigma": 0}, "sigma is 0"),
        ({"sigma": np.ones(3)}, "sigma has shape"),
        ({"executor": 4}, "executor is 4"),
        ({"model": lambda a, b: X * np.nan}, "gives nan"),
    ],
)
def test_bad_input(changes, words):
    with pytest.raises(ff.InputError, match=words):
        ff.fit(**{"model": line, "data": X, "guess": {"a": 1, "b": 1}} | changes)


@pytest.mark.parametrize("bounds", [None, {"D": (0, None), "surface": (0, None)}])
@pytest.mark.parametrize("factors", [(1e-3, 1), (1e-3, 100), (1, 1e-9), (1e4, 1e-2), (1e4, 1e6)])
def test_guesses_that_are_decades_out(factors, bounds):
    data = soaked(**TRUTH) + 40 * noise((2, 24))
    guess = {name: factor * TRUTH[name] for name, factor in zip(TRUTH, factors)}
    fit = ff.fit(soaked, data, guess, bounds=bounds)
    assert fit.parameters == pytest.approx(TRUTH, rel=0.1, abs=0)


def test_arrhenius_s_curved_valley():
    kelvins = np.linspace(300, 330, 10)

    def rates(A, E):
        return A * np.exp(-E / 8.314 / kelvins)

    data = rates(1e9, 6e4)
    fit = ff.fit(rates, data, {"A": 1e11, "E": 3e4}, sigma=0.01 * data)
    assert fit.parameters == pytest.approx({"A": 1e9, "E": 6e4}, rel=1e-2)


@pytest.mark.parametrize("guess", [0.0, -1.0])
def test_guesses_that_say_nothing_of_the_units(guess):
    data = 1e-12 * (line(-3, -2) + 0.01 * noise(30))
    fit = ff.fit(lambda b, a: line(a, b), data, {"b": guess, "a": guess})
    assert list(fit.parameters.values()) == pytest.approx(np.polyfit(X, data, 1), rel=1e-3, abs=0)


def test_a_model_that_is_zero_at_a_guess_of_zero():
    fit = ff.fit(lambda a, b: a + b * (1e3 + X), line(1, 2) + 0.01 * noise(30), {"a": 0, "b": 0})
    assert fit.parameters["b"] == pytest.approx(2, rel=0.02)


def test_a_search_that_is_walled_off_is_warned_of_with_few_data():
    def model(a):
        if a > 2:
            raise ff.SolverError("It blew up.")
        return a * X[:5]

    with pytest.warns(ff.FemflowWarning, match="has not converged"):
        ff.fit(model, 2.5 * X[:5], {"a": 1.0})


def test_tables_from_pandas():
    pd = pytest.importorskip("pandas")

    def model(a, b):
        return pd.DataFrame({"near": line(a, b), "far": line(b, a)})

    data = model(1, 2).convert_dtypes()
    fit = ff.fit(model, data, pd.Series({"a": 3.0, "b": 3.0}))
    assert fit.parameters == pytest.approx({"a": 1, "b": 2}, rel=1e-4)
    with pytest.raises(ff.InputError, match=r"labels \['far', 'near'\].*one order"):
        ff.fit(model, data[["far", "near"]], fit.parameters)


def test_a_failure_at_the_guess_names_it():
    with pytest.raises(ff.InputError, match="at the guess D = -1, surface = 1"):
        ff.fit(soaking(), soaked(**TRUTH), {"D": -1, "surface": 1})
