"""`show` and the report lead with what was asked for."""

import re
from pathlib import Path

import numpy as np
import pytest

import gpufrac as gf

ROD = gf.Problem(gf.Laplacian(7), initial="sin(pi*x)")
SYSTEM = gf.Problem(unknowns={"a": {"source": "-a", "initial": 1}, "b": {"source": "a"}})


def first_table(cli):
    return cli("show", "r.h5").out.split("\n\n")[1].splitlines()


def test_a_convergence_study_leads_with_its_orders(cli):
    gf.sweep(ROD, "be", 0.5, [64, 128], reference="auto", output="r.h5")
    title, _, _, orders = first_table(cli)
    assert title.startswith("Error at T")
    assert float(orders.split()[-1]) == pytest.approx(1, abs=0.02)


def test_probes_lead_with_their_values(cli):
    gf.sweep(ROD, alpha=1, times=[0.1], probes={"centre": {"x": 0.5}}, output="r.h5")
    title, header, row = first_table(cli)
    assert title.startswith("Probes at t = 0.1")
    assert float(row.split()[header.split().index("centre")]) == pytest.approx(np.exp(-0.1 * np.pi**2), abs=1e-4)


@pytest.mark.parametrize("steps", [{}, {"scheme": "radau5", "steps": 16}])
def test_a_system_leads_with_its_unknowns_and_has_no_idle_column(cli, steps):
    gf.sweep(SYSTEM, alpha=1, output="r.h5", backend="numpy", **steps)
    _, header, row = first_table(cli)
    values = dict(zip(header.split(), row.split(), strict=True))
    assert (values["a"], values["b"]) == ("0.3679", "0.6321")
    assert not re.search("norm_Au|ratio|backend|threads", cli("show", "r.h5").out)
    assert not re.search("norm_Au|ratio", cli("show", "r.h5", "--all").out)


def test_a_probe_that_has_faded_below_the_tolerance_gets_a_remark(cli):
    probes = {"slow": {"index": 0}, "quick": {"index": 1}}
    gf.sweep(gf.Problem(gf.Diagonal([-1, -100]), initial=1), alpha=1, probes=probes, output="r.h5")
    shown = " ".join(cli("show", "r.h5").out.split())
    assert "Note: a value below the tolerance times its peak may have no correct digit; quick ends" in shown
    assert "Notice" not in shown


def test_the_demo_ends_with_its_result_and_without_a_notice(cli):
    cli("init", "convergence")
    assert "notice" not in cli("run", "convergence.toml").err
    shown = cli("show", "convergence.h5").out
    assert "Notice" not in shown
    assert shown.splitlines()[-3].split()[0] == "order"


def test_schemes_share_one_notice(cli):
    text = '[problem]\ninitial = "x < 0.5"\n[operator]\nkind = "laplacian"\nsize = 31\n[sweep]\nalpha = 0.5\n'
    Path("s.toml").write_text(text + 'scheme = ["bdf2c", "bdf3c", "bdf4c"]\nsteps = [32, 64]\n')
    (notice,) = cli("run", "s.toml", "--quiet").err.splitlines()
    assert "bdf2c, bdf3c and bdf4c" in notice


@pytest.mark.slow
def test_the_report_of_a_system_starts_with_its_unknowns(cli):
    gf.sweep(SYSTEM, alpha=[0.5, 1], output="r.h5", backend="numpy")
    assert cli("report", "r.h5").code == 0
    page = Path("r.html").read_text(encoding="utf-8")
    assert re.findall("<h2.*?>(.*?)</h2>", page)[:2] == ["Results", "Unknowns"]
    assert "Stability" not in page


def test_the_orders_of_a_filtered_table_are_between_its_columns(cli):
    errors = gf.sweep(ROD, "be", 1, [4, 16, 128], reference="auto", output="r.h5")["error_final"].ravel()
    orders = cli("show", "r.h5", "--steps", "4,128").out.split("\n\n")[1].splitlines()[-1]
    assert float(orders.split()[-1]) == pytest.approx(np.log2(errors[0] / errors[2]) / 5, abs=0.005)
