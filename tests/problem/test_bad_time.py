"""Terms, delays and events that are refused, each by its name."""

import pytest

import gpufrac as gf

RL = "riemann-liouville"


def refusal(method=None, **keys):
    with pytest.raises(gf.InputError) as error:
        gf.solve(
            gf.Problem(**{"source": "-u", "initial": 1} | keys if "unknowns" not in keys else keys), **method or {}
        )
    return str(error.value)


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ({"order": "0.5 + t"}, "terms[0].order = '0.5 + t' crosses 1"),
        ({"order": "1.5 - t"}, "terms[0].order = '1.5 - t' crosses 1"),
        ({"order": "0.5 - t"}, "must stay within (0, 1], or within (1, 2]"),
        ({"order": "2.5 + t/9"}, "must stay within"),
        ({"order": "0.5 + u/9"}, "uses the unknown u"),
        ({"order": 4.5}, "terms[0].order = 4.5 is out of range"),
        ({"order": 0.5, "weight": "cos(3*t)"}, "must keep its sign"),
        ({"order": 0.5, "tempering": -1}, "terms[0].tempering = -1 is negative"),
        ({"order": 0.5, "kernel": "hadamard"}, "terms[0].kernel = 'hadamard'"),
        ({"order": 1, "kernel": "caputo-fabrizio"}, "terms[0].order = 1 is out of range for this kernel"),
        ({"order": "0.5 + t/9", "kernel": "atangana-baleanu"}, "varies, which kernel"),
        ({"order": 0.5, "kernel": RL}, "initial = '1.0' must be 0"),
        ({"order": 0.5, "of": "w"}, "terms[0].of = 'w' names nothing"),
        ({"order": 0.5, "of": "Au"}, "terms[0].of = 'Au' needs an operator"),
    ],
)
def test_a_term(term, words):
    assert words in refusal(terms=[term])


def test_a_leading_weight_beside_an_order_that_varies():
    terms = [{"order": 1, "weight": "0.5 - t"}, {"order": "0.5 + t/9"}]
    assert "terms[0].weight = '0.5 - t' gives the highest order the weight" in refusal(terms=terms)


@pytest.mark.parametrize("other", [{"weight": -0.5}, {"weight": -1}, {"kernel": RL}])
def test_an_order_that_varies_below_1_is_not_the_highest(other):
    def solve(order):
        return gf.solve(
            gf.Problem(source="-u", initial=1, terms=[{"order": 1}, {"order": order} | other]), backend="numpy"
        ).u

    assert solve("0.5 + 0*t") == pytest.approx(solve(0.5), abs=1e-8)


def test_au_is_refused_where_u_is_another_unknown():
    unknowns = {"u": {"order": 1}, "v": {"terms": [{"order": 1}, {"order": 0.5, "of": "Au"}]}}
    assert 'write "Av"' in refusal(operator=gf.Diffusion(9), unknowns=unknowns)


def test_an_order_that_crosses_1_in_space():
    assert "terms[0].order = '0.7 + x' crosses 1" in refusal(operator=gf.Diffusion(9), terms=[{"order": "0.7 + x"}])


@pytest.mark.parametrize(
    ("of_a", "of_b"),
    [
        ([{"order": 0.5, "of": "b"}], [{"order": 0.5}]),
        ([{"order": 0.5}, {"order": 1.5, "of": "b"}], [{"order": 0.5}]),
        ([{"order": 0.5}, {"order": 0.5, "of": "b"}], [{"order": 0.5}, {"order": 0.5, "of": "a"}]),
        ([{"order": 0.5}, {"order": 0.9, "of": "b"}], [{"order": 0.5}, {"order": 0.3, "of": "a"}]),
    ],
)
def test_of_must_leave_each_highest_derivative_determined(of_a, of_b):
    message = refusal(unknowns={"a": {"terms": of_a, "source": 1}, "b": {"terms": of_b}})
    assert "unknowns.a.terms" in message
    assert "undetermined" in message


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"source": "-u(t + 1)"}, "source = '-u(t + 1)' has the lag -1"),
        ({"source": "-u(t - 0)"}, "a lag must be positive"),
        ({"source": "-u(t - cos(3*t))"}, "a lag must be positive"),
        ({"source": "-u(t - k)", "parameters": {"k": -2}}, "has the lag -2"),
        ({"source": "-u(t - x)", "operator": gf.Diffusion(9)}, "in t and the parameters alone"),
        ({"source": "-u(t - 1)", "past": "log(t)"}, "past = 'log(t)' is nan"),
        ({"past": 2}, "has no effect"),
        ({"derivatives": [1, 2, 3, 4]}, "derivatives = [1, 2, 3, 4] must be a list"),
        ({"derivatives": [1], "velocity": 2}, "give only one of the two"),
    ],
)
def test_delays_and_derivatives(keys, words):
    assert words in refusal({"alpha": 0.5}, **keys)


@pytest.mark.parametrize(
    ("event", "words"),
    [
        ({"when": "u < 0.5", "set": {"w": 1}}, "events.e.set.w = 1 sets an unknown which does not exist"),
        ({"when": "u < 0.5", "set": 1}, "events.e.set = 1 must be a table"),
        ({"when": "u < 0.5", "set": {"u": 1}, "stop": True}, "has no effect with stop = true"),
        ({"when": "u"}, "events.e.when = 'u' must compare"),
        ({"when": "u == 0.5"}, "must compare"),
        ({"when": "w > 1"}, "events.e.when = 'w > 1'"),
        ({"when": "1j*u > 1"}, "events.e.when"),
        ({"when": "u < 1", "maximum": "u"}, "either when"),
        ({"when": "u < 1", "keep": 0}, "events.e.keep = 0"),
        ({"when": "u < 1", "after": "u"}, "events.e.after = 'u'"),
        ({"wen": "u < 1"}, "wen"),
        ("u < 1", "events.e = 'u < 1' must be a table"),
    ],
)
def test_an_event(event, words):
    assert words in refusal({"alpha": 0.5}, events={"e": event})


def test_a_field_needs_a_probe_in_a_condition():
    assert "add a probe" in refusal({"alpha": 0.5}, operator=gf.Diffusion(9), events={"e": {"when": "u < 0.5"}})


@pytest.mark.parametrize("name", ["e_count", "times", "events"])
def test_a_parameter_may_not_have_the_name_of_what_events_store(name):
    problem = gf.Problem(source=f"-{name}*u", parameters={name: [1, 2]}, events={"e": {"when": "u > 1"}})
    with pytest.raises(gf.InputError, match=f"parameter {name} .* clashes"):
        gf.sweep(problem, alpha=0.5)


@pytest.mark.parametrize(
    "keys",
    [{"source": "-u(t - 1)"}, {"terms": [{"order": "alpha", "tempering": 1}]}, {"events": {"e": {"when": "u > 2"}}}],
)
@pytest.mark.parametrize(("scheme", "alpha"), [("bdf2", 0.5), ("pcdg", 0.5), ("l1", 1.5)])
def test_a_scheme_without_such_a_form(keys, scheme, alpha):
    assert f"scheme = '{scheme}' does not support" in refusal({"scheme": scheme, "alpha": alpha, "steps": 8}, **keys)
