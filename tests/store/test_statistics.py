"""Statistics over samples, and Sobol indices."""

import numpy as np
import pytest

import gpufrac as gf
from gpufrac.store import statistics
from gpufrac.store.reading import FileReader

ANGLE = {"uniform": ["-pi", "pi"]}


def test_the_mean_of_a_relaxation_with_a_uniform_rate():
    problem = gf.Problem(source="-k*u", initial=1, parameters={"k": {"uniform": [0.5, 1.5]}})
    found = gf.sweep(problem, alpha=0.5, samples=1024, times=[1], norms=False).statistics("u")
    assert found["mean"].item() == pytest.approx(0.44093355299, abs=1e-5)  # Plain Monte Carlo would be off by 3e-3.
    np.testing.assert_allclose(
        found["quantiles"].ravel(), gf.mittag_leffler(-np.array([1.475, 1, 0.525]), 0.5), atol=1e-3
    )
    assert found["count"].item() == 1024


@pytest.fixture(scope="module")
def system(tmp_path_factory):
    unknowns = {"a": {"source": "-k*a*b", "initial": "sin(pi*x)"}, "b": {"source": "c*a", "initial": 1}}
    problem = gf.Problem(gf.Laplacian(5), unknowns=unknowns, parameters={"k": {"uniform": [0, 9]}, "c": [1, 2, 3]})
    options = {"samples": 9, "history": 4, "p": [2, 3], "q": [2, 4], "probes": {"mid": {"x": 0.5, "of": "a"}}}
    return gf.sweep(problem, "be", [0.5, 0.8], 6, output=tmp_path_factory.mktemp("system") / "r.h5", **options)


@pytest.mark.parametrize("name", ["mid", "b", "u", "norm_Au", "u_norm", "steps_taken"])
@pytest.mark.parametrize("at_once", [40, 10**6])
def test_statistics_equal_numpys_also_in_pieces(system, name, at_once, monkeypatch):
    values = system.sel(alpha=0.8)[name]
    sizes = []
    read = FileReader.read
    monkeypatch.setattr(statistics, "VALUES_AT_ONCE", at_once)
    monkeypatch.setattr(FileReader, "read", lambda *given: (sizes.append((one := read(*given)).size), one)[1])
    found = system.sel(alpha=0.8).statistics(name, quantiles=[0.1, 0.5])
    assert max(sizes) <= at_once
    np.testing.assert_allclose(found["mean"], values.mean(axis=3), rtol=1e-13)
    np.testing.assert_allclose(found["std"], values.std(axis=3, ddof=1), rtol=1e-12, atol=1e-15)
    np.testing.assert_allclose(found["quantiles"], np.quantile(values, [0.1, 0.5], axis=3), rtol=1e-13)
    assert found["count"].tolist() == [[[9, 9, 9]]]


def test_samples_that_are_not_ok_are_left_out_with_a_notice():
    result = gf.sweep(gf.Problem(source="u^2", initial={"samples": [0.1, 5, 0.2]}), alpha=1, tolerance=1e-6, times=[1])
    with pytest.warns(gf.Notice, match="1 of 3 samples are not ok, and are left out"):
        found = result.statistics("u")
    assert found["mean"].item() == pytest.approx((1 / 9 + 1 / 4) / 2, rel=1e-5)
    assert found["count"].item() == 2
    assert np.isnan(result.sel(sample=[1]).statistics("u")["quantiles"]).all()


def test_complex_values_have_quantiles_of_each_part():
    result = gf.sweep(gf.Problem(initial={"samples": [1 + 5j, 2 + 1j, 6 + 0j]}), alpha=0.5, times=[1])
    found = result.statistics("u", 0.5)
    assert (found["mean"].item(), found["quantiles"].item()) == pytest.approx((3 + 2j, 2 + 1j))
    assert found["std"].item() == pytest.approx(14**0.5)


def test_the_sobol_indices_of_the_ishigami_function():
    """With Var = 1/2 + a²/8 + bπ⁴/5 + b²π⁸/18 for sin(p) + a·sin²(q) + b·r⁴·sin(p)."""
    initial = "sin(x1) + 7*sin(x2)^2 + 0.1*x3^4*sin(x1)"
    problem = gf.Problem(gf.Diagonal([-1]), initial=initial, parameters=dict.fromkeys(["x1", "x2", "x3"], ANGLE))
    result = gf.sweep(problem, "be", 0.5, 2, samples=4096, sensitivity=True, history=2).sel(scheme="be", alpha=0.5)
    found = result.sensitivity("u")
    parts = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * (1 / 18 - 1 / 50)])
    of_first, of_second, of_both = parts / parts.sum()
    for order, expected in (("first", [of_first, of_second, 0]), ("total", [of_first + of_both, of_second, of_both])):
        assert list(found[order]) == ["x1", "x2", "x3"]
        for index, share in zip(found[order].values(), expected, strict=True):
            assert index.shape == (1, 2, 1)
            np.testing.assert_allclose(index, share, atol=0.01)
    assert len(result["x1"]) == 5 * 4096


def test_one_input_explains_all_and_nothing_explains_a_constant():
    result = gf.sweep(gf.Problem(source="-u", initial=1), alpha={"uniform": [0.3, 1]}, samples=256, sensitivity=True)
    first = result.sensitivity("u")["first"]["alpha"].ravel()
    assert first[0] == 0
    assert first[-1] == pytest.approx(1, abs=0.03)


def test_statistics_say_what_they_need(system):
    with pytest.raises(gf.InputError, match="needs a sweep with samples"):
        gf.sweep(gf.Problem(initial=1), alpha=0.5).statistics("u")
    with pytest.raises(gf.InputError, match="Did you mean 'mid'"):
        system.statistics("midd")
    with pytest.raises(gf.InputError, match="numbers from 0 to 1"):
        system.statistics("mid", quantiles=[5, 95])
    with pytest.raises(gf.InputError, match="sensitivity = true"):
        system.sensitivity("mid")


@pytest.mark.filterwarnings("ignore::gpufrac.Notice")
def test_an_input_that_only_causes_failures_has_no_index():
    drawn = {"a": {"uniform": [0.2, 1.5]}, "b": {"uniform": [0.5, 1]}}
    problem = gf.Problem(source="a*u^2", initial="b", parameters=drawn)
    result = gf.sweep(problem, alpha=1, samples=128, sensitivity=True, tolerance=1e-3, times=[0, 1])
    assert np.any(result["status"] != 1)
    at_start = {
        order: {name: index[..., 0].item() for name, index in of.items()}
        for order, of in result.sensitivity("u").items()
    }
    assert at_start["first"]["a"] == at_start["total"]["a"] == 0
    assert at_start["total"]["b"] > 0.5


@pytest.mark.filterwarnings("ignore::gpufrac.Notice")
def test_unstable_samples_count_on_request():
    problem = gf.Problem(gf.Diagonal(["k"]), initial=1, parameters={"k": {"normal": [-0.5, 0.5]}})
    result = gf.sweep(problem, "be", alpha=0.8, steps=16, samples=32, history="final")
    with pytest.warns(gf.Notice, match="unstable=True"):
        assert result.statistics("u")["count"].item() == np.count_nonzero(result["k"] < 0) < 32
    assert result.statistics("u", unstable=True)["mean"].item() == pytest.approx(result["u"].mean())


def test_samples_with_other_times_have_no_statistics():
    options = {"alpha": {"uniform": [0.3, 0.9]}, "steps": 8, "grading": "(2 - alpha)/alpha", "samples": 4}
    problem = gf.Problem(source="-u", initial=1)
    with pytest.raises(gf.InputError, match="other times in each sample"):
        gf.sweep(problem, "l1", history=3, **options).statistics("u")
    final = gf.sweep(problem, "l1", history="final", **options)
    assert final.statistics("u")["mean"].item() == pytest.approx(final["u"].mean())
