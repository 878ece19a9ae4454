import csv
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.io import loadmat

import gpufrac as gf
from gpufrac.files.binary import binary_variables
from gpufrac.views import matlab, pieces


@pytest.fixture(params=[0, 0.1], ids=["real", "complex"])
def result(request, tmp_path):
    problem = gf.Problem(gf.Laplacian([4, 3], angle=request.param), source="t^2*x", initial="y")
    return gf.sweep(
        problem, ["be", "pcdg"], [0.5, 1.5], [8, 16], p=[2, np.inf], reference="auto", output=tmp_path / "r.h5"
    )


@pytest.mark.slow
def test_csv_has_a_row_for_each_case_with_all_digits(cli, result):
    assert cli("export", "r.h5", "-o", "r.csv").code == 0
    rows = list(csv.DictReader(Path("r.csv").read_text().splitlines()))
    assert len(rows) == 16
    for name in ("ratio", "weak_dtu", "order_u"):
        np.testing.assert_array_equal([float(row[name]) for row in rows], result[name].ravel())
    assert [rows[-1][key] for key in ("scheme", "alpha", "steps", "p", "status")] == [
        "pcdg",
        "1.5",
        "16",
        "inf",
        "not_applicable",
    ]
    assert cli("export", "r.h5", "-o", "r.csv").code == 2
    assert cli("export", "r.h5", "-o", "r.csv", "--overwrite", "--alpha", "0.5", "--scheme", "be").code == 0
    assert len(Path("r.csv").read_text().splitlines()) == 5


@pytest.mark.slow
@pytest.mark.parametrize("form", ["npz", "mat", "7.3.mat"])
@pytest.mark.parametrize("piece", [5, 40, 2**20])
def test_arrays_with_histories(cli, result, monkeypatch, form, piece):
    monkeypatch.setattr(pieces, "PIECE_VALUES", piece)
    if form == "7.3.mat":
        monkeypatch.setattr(matlab, "MAX_VERSION_5_BYTES", 0)
    assert cli("export", "r.h5", "-o", f"r.{form}").code == 0
    if form == "7.3.mat":
        assert Path("r.7.3.mat").read_bytes().startswith(b"MATLAB 7.3")
        with h5py.File("r.7.3.mat") as file:
            assert file["history_steps_8_u"].shape == (3, 4, 9, 2, 2)
        arrays = {name: variable.read() for name, variable in binary_variables(Path("r.7.3.mat")).items()}
    else:
        arrays = dict(np.load("r.npz")) if form == "npz" else loadmat("r.mat")
        assert [name.strip() for name in arrays["scheme"]] == ["be", "pcdg"]
    for name in ("ratio", "status", "history/steps_8/u", "history/steps_16/Au_norm"):
        np.testing.assert_array_equal(arrays[name.replace("/", "_")], result[name])
    np.testing.assert_array_equal(arrays["history_steps_8_x"].ravel(), [0.2, 0.4, 0.6, 0.8])


def test_latex_holds_the_convergence_table(cli, result):
    assert cli("export", "r.h5", "-o", "r.tex").code == 0
    text = Path("r.tex").read_text()
    assert all(text.count(rule) == 1 for rule in (r"\toprule", r"\midrule", r"\bottomrule"))
    mantissa, exponent = f"{result['error_final'][0, 0, 1, 0]:.2e}".split("e")
    assert rf"${mantissa}{{\cdot}}10^{{{int(exponent)}}}$ \\" in text
    assert rf"& order & -- & {result['order_final'][0, 0, 1, 0]:.2f} \\" in text
    assert r"t\textasciicircum{}2*x" in text


@pytest.mark.slow
def test_markup_stays_text(cli, tmp_path):
    name = "=cmd|<img src=x onerror=alert(1)>$\\input{a}%_&.csv"
    (tmp_path / name).write_text("1\n2\n3\n")
    Path("s.toml").write_text(
        f"# </pre><script>alert(1)</script>\n[problem]\nsource = '(x<t)*(t>x)'\ninitial = {{ file = '{name}' }}\n"
        "[operator]\nkind = 'laplacian'\nsize = 3\n[sweep]\nscheme = 'be'\nalpha = 0.5\nsteps = 4\n"
    )
    assert cli("run", "s.toml", "-o", "<b>$x$.h5").code == 0
    for command, target in (("report", "r.html"), ("export", "r.tex"), ("export", "r.csv")):
        assert cli(command, "<b>$x$.h5", "-o", target).code == 0
    page, latex = Path("r.html").read_text(), Path("r.tex").read_text()
    assert not any(markup in page for markup in ("<script", "<b>", "<img src=x", "(x<t)"))
    assert all(text in page for text in ("&lt;script&gt;", "&lt;b&gt;$x$.h5", "&lt;img src=x", "(x&lt;t)"))
    assert r"\$\textbackslash{}input\{a\}\%\_\&.csv" in latex
    assert r"\input" not in latex
    assert not any(
        cell.startswith(("=", "+", "@")) for row in csv.reader(Path("r.csv").read_text().splitlines()) for cell in row
    )


@pytest.mark.slow
def test_bad_targets(cli, result):
    for target, words in (("r.xlsx", "no known ending"), ("nowhere/r.csv", "folder"), ("r.h5", "no known ending")):
        refused = cli("export", "r.h5", "-o", target, "--overwrite")
        assert refused.code == 2
        assert words in refused.err
