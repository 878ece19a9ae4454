"""Bad tolerances, gradings and terms are refused by name."""

import re

import pytest

import gpufrac as gf

PROBLEM = gf.Problem(gf.Diagonal([-1]), initial=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": 1e-6, "steps": 10}, "tolerance = 1e-06 and steps = 10 both choose the steps"),
        ({"scheme": "be", "tolerance": 1e-6, "tau": 0.1}, "tolerance = 1e-06 and tau = 0.1"),
        ({"tolerance": 1e-13}, "tolerance = 1e-13 is out of range; it must lie between 1e-12 and 1e-02"),
        ({"tolerance": 0.1}, "tolerance = 0.1 is out of range"),
        ({"tolerance": "tight"}, "tolerance = 'tight'"),
        ({"scheme": "l1", "tolerance": 1e-6}, 'goes with scheme = "radau" alone; remove l1'),
        ({"scheme": "radau", "steps": 10}, 'chooses its own steps; give a tolerance for steps = 10, or take "radau5"'),
        ({"steps": 10}, "steps = 10 needs a scheme"),
        ({"scheme": "radau5"}, "give either steps or tau"),
        ({"alpha": None}, "has no alpha"),
        ({"alpha": 2.1}, "0 < alpha <= 2"),
        ({"alpha": 2, "scheme": "be", "steps": 4}, "only radau and radau5 allow 2"),
        ({"grading": 2}, "grading = 2.0 is for fixed steps"),
        ({"scheme": "l1", "steps": 4, "grading": 0.5}, "grading = 0.5 is out of range"),
        ({"scheme": "l1", "steps": 4, "grading": "alpha"}, "grading = 'alpha' fails for alpha = 0.5"),
        ({"scheme": "l1", "steps": 4, "grading": "r"}, "grading = 'r'"),
        ({"scheme": "l1", "steps": 4, "grading": [1, 2]}, "give the values as k in [parameters]"),
        ({"scheme": "l1", "steps": 1000, "grading": 50}, "makes the first step shorter than 1e-140"),
    ],
)
def test_steps(options, message):
    for function in (gf.solve, gf.sweep):
        with pytest.raises(gf.InputError, match=re.escape(message)):
            function(PROBLEM, **{"alpha": 0.5} | options)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ([{"order": 1, "weight": 0}, {"order": 0.5}], "gives the highest order, 1, the weight 0"),
        ([{"order": 1}, {"order": 1, "weight": -1}], "gives the highest order, 1, the weight 0"),
        ([{"order": 1}, {"order": "alpha", "weight": "alpha - 1.5"}], "order, 1.5, the weight 0 for alpha = 1.5"),
        ([{"order": [0, 1], "weight": "0*order"}], "the weight 0"),
        ([{"order": 0}], "terms[0].order = 0 is out of range"),
        ([{"order": "3*alpha"}], "terms[0].order = '3*alpha' fails for alpha = 1.5"),
        ([{"order": [1, 0.5]}], "terms[0].order = [1, 0.5] must rise"),
        ([{"order": [0, 1, 2]}], "two ends of a distributed one"),
        ([{"order": [0, 1], "weight": "log(0.5 - order)"}], "is not finite at order"),
        ([{"order": [0, 1], "weight": "1/(1 - order)"}], "terms[0].weight = '1/(1 - order)'"),
        ([{"order": [0, 1], "weight": "1j"}], "must be real"),
        ([{"order": 1, "weight": "t - 0.5"}], "terms[0].weight = 't - 0.5'"),
        ([{"order": 1, "wieght": 2}], "Did you mean 'weight'"),
        ([0.5, 1], "terms[0] = 0.5 must be a table with an order"),
        ([], "must be a list of 1 to 100 tables"),
    ],
)
def test_terms(terms, message):
    with pytest.raises(gf.InputError, match=re.escape(message)):
        gf.sweep(gf.Problem(gf.Diagonal([-1]), terms=terms), alpha=[0.5, 1.5])


@pytest.mark.parametrize("source", ["1/t", "t^-1.2", "log(0.5 - t)"])
def test_a_source_without_a_solution(source, tmp_path):
    with pytest.raises(gf.InputError, match=r"source = .* is not (integrable at t = 0|finite)"):
        gf.sweep(gf.Problem(gf.Diagonal([-1]), source=source), alpha=0.5, output=tmp_path / "r.h5")
    assert not (tmp_path / "r.h5").exists()


def test_one_case_without_a_form_and_theory_without_a_theorem():
    several = gf.Problem(gf.Diagonal([-1]), terms=[{"order": 1}, {"order": 0.5}])
    for call, message in [
        (lambda: gf.solve(PROBLEM, "bdf2", 0.5, 8, grading=2), "does not support grading = 2.0"),
        (lambda: gf.solve(PROBLEM, "l1", 1.5, 8, grading=2), "at an order above 1"),
        (lambda: gf.solve(several, "cn", steps=8), "does not support `terms`"),
        (lambda: gf.max_tau(several, "be", 0.5), "has no such theorem"),
        (lambda: gf.worst_source(several, "be", 0.5, 8), "has no such theorem"),
        (lambda: gf.worst_source(PROBLEM, "radau5", 0.5, 8), "have stages"),
        (lambda: gf.generating_function("radau5", 0.5, 0.1), "have stages"),
        (lambda: gf.solve(gf.Problem(gf.Diagonal([-1]), source="t^alpha", terms=[{"order": 1}])), "has no alpha"),
    ]:
        with pytest.raises(gf.InputError, match=re.escape(message)):
            call()
