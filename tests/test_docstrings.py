"""What `help` shows of every public function, class and method."""

import doctest
import inspect
import pydoc
import re

import matplotlib
import pytest

import gpufrac as gf

matplotlib.use("Agg")


def public_objects():
    for name in gf.__all__:
        item = getattr(gf, name)
        yield name, item
        if inspect.isclass(item) and not issubclass(item, Exception):
            members = (member for member in dir(item) if not member.startswith("_"))
            yield from (
                (f"{name}.{one}", getattr(item, one)) for one in members if inspect.isfunction(getattr(item, one))
            )


PUBLIC = dict(public_objects())
MADE_BY_GPUFRAC = (gf.Result, gf.Solution, gf.Fit)  # Users call none of these constructors.
CALLED = [
    name
    for name, item in PUBLIC.items()
    if inspect.isfunction(item) or not issubclass(item, (Exception, *MADE_BY_GPUFRAC))
]


def section(item, heading):
    found = re.search(rf"^{heading}\n-+\n(.*?)(?=^\w+\n---|\Z)", inspect.getdoc(item), re.M | re.S)
    return found[1] if found else ""


@pytest.mark.parametrize("name", CALLED)
def test_each_argument_and_the_return_value_is_explained(name):
    item = PUBLIC[name]
    signature = inspect.signature(item)
    entries = re.findall(r"^(\S.*?) : .*\n    \S", section(item, "Parameters"), re.M)
    explained = {one.lstrip("*") for entry in entries for one in entry.split(", ")}
    assert explained == signature.parameters.keys() - {"self"}
    returns_something = inspect.isfunction(item) and signature.return_annotation not in (None, "None")
    assert bool(section(item, "Returns")) == returns_something


@pytest.mark.parametrize("name", CALLED)
def test_a_signature_shows_short_types(name):
    for parameter in inspect.signature(PUBLIC[name]).parameters.values():
        assert len(str(parameter)) < 80


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(section(PUBLIC[name], "Examples"), {}, name, None, 0)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted
    assert not outcome.failed


@pytest.mark.parametrize(
    "operator", [gf.Laplacian(3), gf.Diffusion(3), gf.Diagonal([-1]), gf.Matrix(matrix=[[-1.0]])], ids=type
)
def test_an_operator_offers_only_what_is_for_users(operator):
    assert [name for name in dir(operator) if not name.startswith("__")] == ["coordinates", "shape", "spectrum"]
    assert "interpolating" not in pydoc.render_doc(type(operator))
    assert operator.points == operator.spectrum.size  # A member that is not offered still works.
