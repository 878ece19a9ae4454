"""Samples: distributions, tables of cases and data for each sample, against separate solves."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import gpufrac as gf
from gpufrac.problem.variants import Variants
from gpufrac.study import parts

ROWS = {"alpha": [0.4, 0.9, 0.4, 1.3, 0.4], "D": [1.0, 0.2, 1.0, 0.5, 3.0], "rate": [0.5, -1.0, 0.5, 2.0, 0.0]}
GUESSES = {"D": 1, "rate": 1}


def rod(**parameters):
    operator = gf.Laplacian(15, diffusivity="D")
    return gf.Problem(operator, source="rate*cos(t)*x", initial="sin(pi*x)", velocity="D*x", parameters=parameters)


def column(**parameters):
    operator = gf.Diffusion(40, diffusivity="D", flow="rate", left=1, right={"flux": 0})
    return gf.Problem(operator, source="u*(1 - u)", parameters=parameters)


def reactions(**parameters):
    unknowns = {"a": {"source": "-D*a*b", "initial": 1}, "b": {"source": "rate*a - b", "initial": "D"}}
    return gf.Problem(unknowns=unknowns, parameters=parameters)


def plate(**parameters):
    return gf.Problem(gf.Diffusion([5, 4], diffusivity="D + x"), source="rate", initial="x*y", parameters=parameters)


def decay(**parameters):
    return gf.Problem(source="-k*u", initial=1, parameters=parameters)


def rows_of(table):
    return [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]


@pytest.mark.parametrize(
    ("make", "method", "error"),
    [
        (rod, {"scheme": "l1", "steps": 40}, 1e-11),
        (rod, {"scheme": "bdf2c", "steps": 40}, 1e-11),
        (rod, {"scheme": "be", "steps": 20, "grading": "max(1, 1/alpha)"}, 1e-11),
        (rod, {"tolerance": 1e-7}, 2e-7),
        (rod, {"tolerance": 1e-7, "norms": False}, 2e-7),
        (column, {"scheme": "l1", "steps": 20}, 1e-10),
        (reactions, {"tolerance": 1e-7}, 2e-7),
        (plate, {"scheme": "be", "steps": 10}, 1e-11),
    ],
)
def test_a_table_of_cases_equals_the_separate_solves(make, method, error, backend):
    result = gf.sweep(make(**GUESSES), samples=ROWS, history=3, backend=backend, **method)
    assert result["u"].shape[:3] == (1, 1, 5)
    method = {key: value for key, value in method.items() if key != "norms"}
    for number, row in enumerate(rows_of(ROWS)):
        alone = gf.solve(make(D=row["D"], rate=row["rate"]), alpha=row["alpha"], history=3, backend="numpy", **method)
        assert np.abs(result["u"][0, 0, number] - alone.u).max() <= error * np.abs(alone.u).max()
    for name, values in ROWS.items():
        assert result[name].tolist() == values


def test_samples_are_crossed_with_the_other_axes_and_come_last():
    problem = rod(D={"lognormal": [1, 0.3]}, rate=[0, 1, 2])
    result = gf.sweep(problem, ["be", "l1"], [0.4, 0.8], [8, 16], samples=5, p=[2, 3], constants=True, reference="auto")
    assert result["norm_u"].shape == (2, 2, 2, 3, 5, 2, 1)
    alone = gf.sweep(rod(D=result["D"][3], rate=2), "l1", 0.8, 16, p=[2, 3], constants=True, reference="auto")
    case = result.sel(scheme="l1", alpha=0.8, steps=16, rate=2, sample=3)
    for name in ("norm_u", "ratio", "error_final", "gain_Au_upper", "sector_bound", "max_tau"):
        np.testing.assert_allclose(case[name].ravel(), alone[name].ravel(), rtol=1e-6)


def test_a_sampled_alpha_has_its_own_step_limit_and_bound_in_each_sample():
    matrix = gf.Matrix([[-1.0, 4.0], [0.0, -3.0]])
    alphas = [0.3, 1.6, 0.9]
    problem = gf.Problem(matrix, initial=[1, 1])
    sampled = gf.sweep(problem, ["explicit", "be"], steps=4, samples={"alpha": alphas})
    crossed = gf.sweep(problem, ["explicit", "be"], alphas, 4)
    for name in ("max_tau", "sector_bound", "status", "ratio_initial"):
        np.testing.assert_allclose(sampled[name].ravel(), crossed[name].ravel())


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"uniform": [0.5, 1.5]}, stats.uniform(0.5, 1)),
        ({"LogUniform": [0.1, "2*5"]}, stats.loguniform(0.1, 10)),
        ({"normal": [3, 0.2]}, stats.norm(3, 0.2)),
        ({"lognormal": [2, 0.3]}, stats.lognorm(0.3, scale=2)),
        (stats.gamma(3, scale=0.5), stats.gamma(3, scale=0.5)),
    ],
)
def test_draws_are_a_sobol_sequence_of_their_distribution(given, expected):
    draws = gf.sweep(decay(k=given), "be", 0.5, 1, samples=64, history="none")["k"]
    assert sorted(np.floor(64 * expected.cdf(draws))) == list(range(64))  # one in each of 64 equally likely ranges


def test_draws_depend_on_the_seed_alone_and_more_samples_extend_them():
    def draws(**options):
        options = {"samples": 20, "alpha": {"uniform": [0.5, 0.9]}} | options
        result = gf.sweep(decay(k={"normal": [1, 0.1]}), history="none", **options)
        return np.array([result["alpha"], result["k"]])

    assert np.array_equal(draws(), draws(seed=0, threads=1, memory="30MB", backend="numpy"))
    assert np.array_equal(draws(), draws(samples=50)[:, :20])
    assert not np.isin(draws(), draws(seed=1)).any()


def test_a_table_may_be_a_dict_a_data_frame_or_a_file_and_goes_with_distributions(tmp_path):
    frame = pd.DataFrame({"alpha": [0.5, 0.7, 0.5], "D": [1.0, 2.0, 1.0]})
    frame.to_csv(tmp_path / "cases.csv")
    np.savez(tmp_path / "cases.npz", **frame)
    problem = rod(D=[5, 6], rate={"uniform": [0, 1]})
    tables = (dict(frame), frame, tmp_path / "cases.csv", {"file": tmp_path / "cases.npz"}, str(tmp_path / "cases.csv"))
    first, *others = (gf.sweep(problem, "be", 0.1, 4, samples=table) for table in tables)
    assert first["D"].tolist() == [1, 2, 1]
    assert len(set(first["rate"])) == 3
    for other in others:
        assert np.array_equal(other["u"], first["u"])


FIELDS = np.random.default_rng(0).uniform(0.5, 1.5, (3, 12))


@pytest.mark.parametrize("method", [{"scheme": "bdf2c", "steps": 12}, {"tolerance": 1e-9}])
@pytest.mark.parametrize(
    "make",
    [
        lambda given: gf.Problem(gf.Laplacian(12), initial=given),
        lambda given: gf.Problem(gf.Laplacian(12), velocity=given),
        lambda given: gf.Problem(gf.Laplacian([3, 4]), source=given),
        lambda given: gf.Problem(gf.Laplacian(12), source="u - u^3", initial=given),
        lambda given: gf.Problem(source="-u^2", initial=given),
        lambda given: gf.Problem(gf.Diffusion(12, diffusivity=given, left=1)),
        lambda given: gf.Problem(gf.Diffusion(12, flow=given, decay=given), source="1 - u^2"),
        lambda given: gf.Problem(gf.Diffusion([3, 4], decay=given), initial="x"),
        lambda given: gf.Problem(
            gf.Laplacian(12), unknowns={"a": {"source": given}, "b": {"source": "a", "initial": given}}
        ),
    ],
)
def test_data_for_each_sample_equal_the_separate_solves(make, method, backend):
    result = gf.sweep(make({"samples": FIELDS}), alpha=1.4, history=3, backend=backend, **method)
    for number, field in enumerate(FIELDS):
        alone = gf.solve(make(field), alpha=1.4, history=3, backend="numpy", **method)
        np.testing.assert_allclose(result.history(sample=number).u, alone.u, rtol=0, atol=3e-9 * np.abs(alone.u).max())


def test_fields_for_each_sample_come_from_a_file_beside_the_sweep_file(tmp_path):
    np.save(tmp_path / "fields.npy", FIELDS)
    pd.DataFrame(FIELDS).add_prefix("node").rename_axis("sample").to_csv(tmp_path / "fields.csv")
    (tmp_path / "study.toml").write_text(
        '[operator]\nkind = "diffusion"\nsize = 12\ndiffusivity = { samples = { file = "fields.csv" } }\n'
        '[problem]\ninitial = { samples = "fields.npy" }\n[sweep]\nalpha = 0.5\n'
    )
    found = gf.run(tmp_path / "study.toml", tmp_path / "study.h5")
    given = {"samples": FIELDS}
    expected = gf.sweep(gf.Problem(gf.Diffusion(12, diffusivity=given), initial=given), alpha=0.5)
    np.testing.assert_allclose(found["u"], expected["u"], rtol=1e-12)


def test_one_number_for_each_sample_is_a_uniform_field():
    result = gf.sweep(gf.Problem(gf.Laplacian(5), initial={"samples": [1, 2]}), alpha=0.5)
    np.testing.assert_allclose(result["u"][0, 0, 0, :, 0], [[1] * 5, [2] * 5])


def test_a_sampled_name_selects_every_sample_that_has_the_value():
    result = gf.sweep(rod(**GUESSES), "be", steps=4, samples=ROWS)
    assert result.sel(alpha=0.4)["sample"].tolist() == [0, 2, 4]
    assert result.sel(D=slice(0.5, 1), alpha=[0.4, 1.3])["sample"].tolist() == [0, 2, 3]
    assert result.sel(sample=1)["D"] == 0.2
    solution = result.history(sample=3)
    assert (solution.alpha, solution.parameters) == (1.3, {"D": 0.5, "rate": 2.0})


def test_a_parameter_named_sample_keeps_its_meaning_without_samples():
    result = gf.sweep(gf.Problem(source="-sample*u", initial=1, parameters={"sample": [1, 2]}), alpha=1, times=[1])
    np.testing.assert_allclose(result["u"].ravel(), np.exp([-1, -2]), rtol=1e-7)
    assert result.attrs["format_version"] == 2
    assert result.history(sample=2).parameters == {"sample": 2}


def test_a_result_with_samples_has_format_3_and_opens_in_xarray(tmp_path):
    import xarray

    result = gf.sweep(rod(**GUESSES), "be", steps=4, samples=ROWS, output=tmp_path / "r.h5", probes={"c": {"x": 0.5}})
    assert result.attrs["format_version"] == 3
    for group in (None, "history/steps_4"):
        for dataset in (
            result.to_xarray(group),
            xarray.open_dataset(tmp_path / "r.h5", group=group, engine="h5netcdf"),
        ):
            assert {"alpha", "D", "rate", "sample"} <= set(dataset.coords)
            assert dataset["D"].dims == ("sample",)
            assert dataset["alpha"].values.tolist() == ROWS["alpha"]
            dataset.close()
    frame = result.to_dataframe()
    assert frame[list(ROWS)].to_dict("list") == ROWS
    result.sel(alpha=0.4).save(tmp_path / "some.h5")
    assert gf.load(tmp_path / "some.h5")["D"].tolist() == [1, 1, 3]


def test_other_draws_cannot_resume_a_file(tmp_path):
    options = {"alpha": 0.5, "samples": 4, "output": tmp_path / "r.h5", "resume": True}
    gf.sweep(decay(k={"uniform": [0, 1]}), **options)
    gf.sweep(decay(k={"uniform": [0, 1]}), **options)
    with pytest.raises(gf.InputError, match="seed was 0 and is now 1"):
        gf.sweep(decay(k={"uniform": [0, 1]}), **options, seed=1)
    with pytest.raises(gf.InputError, match=r"k was \{ uniform = \[0.0, 1.0\] \} and is now"):
        gf.sweep(decay(k={"uniform": [0, 2]}), **options)


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (rod(**GUESSES), {"samples": {"D": [1, 2], "rate": [1]}}, "one length, and has 2 in D, 1 in rate"),
        (rod(**GUESSES), {"samples": {"rates": [1]}}, "column 'rates', which names neither.*Did you mean 'rate'"),
        (rod(**GUESSES), {"samples": {"D": [1, np.nan]}}, r"column D = .* holds nan at index \[1\]"),
        (rod(**GUESSES), {"samples": {"D": [1, 2, 3, -4, 5, -6]}}, r"in sample 3 \(row 4\), which has D = -4: diffus"),
        (rod(**GUESSES), {"samples": {"D": [-1, 2]}}, r"in sample 0 \(row 1\), which has D = -1"),
        (column(**GUESSES), {"samples": {"D": [1, 2, 0, 1]}}, r"in sample 2 \(row 3\).*greater than 0"),
        (plate(**GUESSES), {"samples": {"D": [1, -2]}}, r"in sample 1 \(row 2\).*greater than 0"),
        (rod(**GUESSES), {"samples": {"alpha": [1, 0.5, 2.5]}}, r"in sample 2 \(row 3\), alpha = 2.5 is out of range"),
        (rod(D={"normal": [1, 1]}, rate=1), {"samples": 64}, r"in sample \d+ \(row \d+\), which has D = -"),
        (gf.Problem(initial="log(k)", parameters={"k": 1}), {"samples": {"k": [1, -1]}}, r"in sample 1 .*not finite"),
        (gf.Problem(gf.Diffusion(3, diffusivity={"samples": [[1, 1, 1], [1, 0, 1]]})), {}, r"in sample 1 \(row 2\)"),
        (gf.Problem(initial="log(-1) + k", parameters={"k": 1}), {"samples": {"k": [1, 1]}}, "^initial"),
        (decay(k={"uniform": [0, 1]}), {}, "add samples = 1024"),
        (decay(k=1), {"samples": 8}, "would solve the same case each time"),
        (decay(k={"uniform": [0, 1]}), {"samples": 8, "seed": -1}, "seed = -1 must be a whole number"),
        (decay(k={"uniform": [0, 1]}), {"samples": 10**7, "alpha": [0.5, 1]}, "2 × 10,000,000 cases"),
        (decay(k=stats.norm(0, -1)), {"samples": 8}, r"k = norm\(0, -1\) does not give one finite number"),
        (gf.Problem(initial={"samples": [1, 2]}), {"samples": 3}, "differ: initial has 2 and samples = 3"),
        (gf.Problem(T="2*k", parameters={"k": 1}), {"samples": {"k": [1, 2]}}, "T = '2\\*k' may use only constants"),
        (gf.Problem(initial="sample", parameters={"sample": {"uniform": [0, 1]}}), {"samples": 2}, "rename it"),
        (decay(k={"uniform": [0, 1]}), {"samples": 100, "sensitivity": True}, "power of 2 .* take 128"),
        (decay(k=1), {"samples": {"k": [1, 2]}, "sensitivity": True}, "needs a distribution.* k has none"),
    ],
)
def test_bad_samples_are_refused_before_any_work(problem, options, message, tmp_path):
    with pytest.raises(gf.InputError, match=message):
        gf.sweep(problem, **{"alpha": 0.5} | options, output=tmp_path / "r.h5")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: decay(k={"uniform": [2, 1]}), "low must be less than high"),
        (lambda: decay(k={"lognormal": [0, 1]}), "median.*first number must be greater than 0"),
        (lambda: decay(k={"normal": 1}), "must be two numbers"),
        (lambda: gf.Problem(gf.Laplacian(12), initial={"samples": FIELDS.T}), r"shape \(12, 3\).*Transpose it"),
        (lambda: gf.Problem(gf.Laplacian(12), initial={"samples": FIELDS[0]}), "one field or a number for each"),
        (lambda: gf.Problem(gf.Diffusion(4, left={"value": {"samples": [1, 2]}})), "formula in a parameter"),
        (lambda: gf.solve(decay(k=stats.norm()), alpha=0.5), "use gf.sweep for samples"),
        (lambda: gf.solve(gf.Problem(initial={"samples": [1, 2]}), alpha=0.5), "use gf.sweep for samples"),
        (lambda: gf.fit(decay(k=stats.norm()), {"t": [1], "u": [1]}, {"alpha": [0.1, 1]}), "single value in a fit"),
        (lambda: gf.fit(gf.Problem(initial={"samples": [1]}), {"t": [1], "u": [1]}, {"alpha": [0.1, 1]}), "by sample"),
    ],
)
def test_bad_distributions_and_arrays_are_refused(make, message):
    with pytest.raises(gf.InputError, match=message):
        make()


@given(st.integers(1, 40), st.integers(1, 4), st.sets(st.sampled_from(["a", "b", "c", "alpha"])), st.integers(2, 5))
def test_a_few_variants_are_real_ones_and_hold_the_extremes_of_each_name(samples, length, names, count):
    random = np.random.default_rng(samples)
    axes = {"a": random.random(length), "sample": np.arange(samples)}
    variants = Variants(axes, {name: random.random(samples) for name in ("alpha", "b", "c")})
    few = variants.some(names, count).columns
    for name, values in variants.sampled.items():
        assert np.array_equal(few[name], values[few["sample"]])
    for name in names:
        assert {variants.values[name].min(), variants.values[name].max()} <= set(few[name])


def test_the_checks_of_a_sweep_assemble_each_sample_once(monkeypatch):
    from gpufrac.operators.diffusion import balance, diffusion

    assembled = []
    assemble = balance.Balance.__init__
    monkeypatch.setattr(diffusion, "_KEPT_CELLS", 0)
    monkeypatch.setattr(balance.Balance, "__init__", lambda *given: assembled.append(1) or assemble(*given))
    problem = gf.Problem(gf.Diffusion(9, diffusivity="D", flow=1, left=1), parameters={"D": {"uniform": [1, 2]}})
    gf.sweep(problem, "l1", 0.5, 4, samples=50)
    assert len(assembled) <= 2 * 50 + 3  # once more for its batch


def test_too_many_grids_are_refused_before_any_is_set_up(monkeypatch):
    problem = gf.Problem(gf.Laplacian(7, length="L"), parameters={"L": {"uniform": [1, 2]}})
    monkeypatch.setattr(parts, "on_grid", lambda *_: pytest.fail("a grid was set up"))
    with pytest.raises(gf.InputError, match="16,384 grids"):
        gf.sweep(problem, alpha=0.5, samples=2**14, fields=False)
