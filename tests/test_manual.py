"""Every example, and every code block of the README and the docs."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jupytext
import numpy as np
import pytest
from helpers import EXAMPLES, ROOT
from scipy.special import gamma

import gpufrac as gf
from gpufrac.cli.sweep_file import SECTIONS
from gpufrac.problem.unknowns import KEYS
from gpufrac.schemes import SCHEMES
from gpufrac.views.figures import KINDS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

# Neither GPUs nor SLURM are at hand, so a local cluster stands in for both.
CLUSTER_STAND_IN = """
from gpufrac.study.cluster import local_cluster

def LocalCUDACluster():
    return local_cluster(2)

def SLURMCluster(*, cores, processes, memory, walltime):
    cluster = local_cluster(2)
    resize = cluster.scale
    cluster.scale = lambda workers=2, jobs=None: resize(workers)
    return cluster
"""


def blocks(page):
    """Sphinx's directives, whose names are in braces, are no code."""
    found = re.findall(r"^```(\S*)\n(.*?)^```", page.read_text(), re.M | re.S)
    return [(language, code) for language, code in found if not language.startswith("{")]


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_code_blocks_run(page, tmp_path, cli):
    """In order, in one folder. The Python blocks of a page are one script, which runs in the place of the last."""
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "MPLBACKEND": "Agg"}
    scripts = [code for language, code in blocks(page) if language == "python"]
    to_come = len(scripts)
    for language, code in blocks(page):
        assert language in ("sh", "toml", "python")
        if language == "python":
            to_come -= 1
            if not to_come:
                for module in ("dask_cuda", "dask_jobqueue"):
                    Path(f"{module}.py").write_text(CLUSTER_STAND_IN)
                Path("script.py").write_text("".join(scripts))
                subprocess.run([sys.executable, "script.py"], env=environment, check=True, timeout=300)
        elif language == "toml":
            Path(name := code.split()[1]).write_text(code)
            assert cli("fit" if "[fit]" in code else "run", name).code == 0
        elif code.startswith("make "):
            for target in re.findall(r"^make (\w+)", code, re.M):
                assert re.search(rf"^make .*\b{target}\b", (ROOT / ".ci" / "run").read_text(), re.M)
        else:
            subprocess.run(["bash", "-euc", code], env=environment, check=True, timeout=300)


def test_the_notebook_is_the_tutorial():
    """If this fails, run `make notebook`."""
    notebook, page = (jupytext.read(ROOT / "docs" / f"tutorial.{ending}").cells for ending in ("ipynb", "md"))
    assert [(cell.cell_type, cell.source) for cell in notebook] == [(cell.cell_type, cell.source) for cell in page]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r'(?:\]\(|src=")([\w./-]+)(?:#([\w-]+))?[)"]', page.read_text()):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.M)
            assert anchor in [re.sub(r"[^\w-]", "", heading.lower().replace(" ", "-")) for heading in headings]


def test_the_manual_names_every_key_figure_and_function():
    text = "".join(page.read_text() for page in PAGES)
    names = [*(key for keys in SECTIONS.values() for key in keys), *KEYS, *KINDS, *gf.__all__, *SCHEMES]
    assert [name for name in names if not re.search(rf"[`. ]{name}\b", text)] == []


def test_the_api_reference_has_every_public_name():
    assert sorted(re.findall(r"^\.\. auto\w+:: (\w+)", (ROOT / "docs" / "api.md").read_text(), re.M)) == gf.__all__


def test_the_gallery_is_of_shipped_examples():
    pictures = re.findall(r'src="docs/([\w-]+)\.png"', PAGES[0].read_text())
    assert len(pictures) == 3
    assert all((EXAMPLES / f"{name}.toml").is_file() for name in pictures)


def finest(result, name):
    return result.sel(steps=result["steps"].max())[name]


def is_regular(result):
    return (
        not np.any(result["gain_Au_upper"] > 2 * result["sector_bound"][:, None, None])
        and np.nanmax(result["ratio"]) < 4
    )


def has_a_sharp_limit(result):
    stable = result["status"] == 1
    return result["ratio"][stable].max() < 5 and np.nanmax(result["ratio"][~stable]) > 1e6


def spreads_like_a_power(result):
    history = result.to_xarray("history/steps_20000")
    law = 2 * history.D * history.time**history.alpha / gamma(1 + history.alpha)
    return abs(history.probes.sel(probe="msd") / law - 1).max() < 1e-3


def late_slopes(result):
    mass = result["history/tolerance_1e-08/probes"][0, :, 0]
    return np.log10(mass[:, -1] / mass[:, -6])


def keeps_the_speed_of_a_front(result):
    found = result.history(alpha=1)
    exact = (1 + np.exp((found.coords["x"] - 15) / np.sqrt(6) - 5 * found.t[:, None] / 6)) ** -2
    return np.all(result["status"] == 1) and np.abs(found.u - exact).max() < 2e-3


def oscillates_where_the_rest_is_unstable(result):
    late = result["history/tolerance_1e-06/u"][0, :, :, -300:, 0]
    margin = result["rate"] - 2 - 2 * np.cos(result["alpha"][:, None] * np.pi / 2)
    return np.array_equal(np.ptp(late, axis=2) > 0.2, margin > 0)


def has_lower_peaks_and_longer_tails(result):
    states = result["history/tolerance_1e-08/u"][0]
    peaks, tails = states[..., 1].max(axis=2), states[:, :, -1, 1]
    is_conserved = np.abs(states.sum(axis=3) - 1).max() < 1e-12
    return is_conserved and np.all(np.diff(peaks, axis=0) > 0) and np.all(np.diff(tails, axis=0) < 0)


def separates(result):
    sizes = np.abs(result["history/tolerance_1e-06/u"][0]).mean(axis=(2, 3))
    return sizes[0, 0] < 0.1 and 0.5 < sizes[0, -1] < sizes[1, -1] < 1


def has_power_law_tails(result):
    outlet = result["history/tolerance_1e-08/probes"][0, :, :, 0]
    return np.allclose(np.log10(outlet[..., -1] / outlet[..., -41]).T, -1 - result["alpha"], atol=0.02)


def releases_like_cranks_sphere(result):
    found = result.history(alpha=1, coat=1)
    k = np.pi * np.arange(1, 2000)
    of_core = 6 * (np.sin(0.9 * k) - 0.9 * k * np.cos(0.9 * k)) * -np.cos(k) / (0.9 * k) ** 3
    return np.abs(found.probes["left_inside"] - np.exp(-found.t[:, None] * k**2) @ of_core).max() < 2e-4


def has_the_strong_order(result):
    first, second, third, fourth = (result.sel(steps=steps)["u"][0, :, :, -1] for steps in (128, 256, 1024, 2048))
    orders = np.log(np.std(second - first, axis=(1, 2)) / np.std(fourth - third, axis=(1, 2))) / np.log(8)
    return np.allclose(orders, result["alpha"] + 0.3 - 0.5, atol=0.06)


def arrives_by_the_flow_and_fades_by_the_memory(result):
    first = {name: index.ravel() for name, index in result.sensitivity("outlet")["first"].items()}
    return first["speed"][8] > 0.4 and first["alpha"][-1] + first["capacity"][-1] > 0.85


def pairs_fields_with_their_solutions(result):
    u = result["history/tolerance_1e-06/u"][0]
    operator = gf.Laplacian(127, diffusivity=0.005, discretization="fd")
    alone = gf.solve(gf.Problem(operator, 2, source="u - u^3", initial=u[9, 0]), alpha=result["alpha"][9], history=11)
    return u.shape == (1024, 11, 127) and np.abs(alone.u - u[9]).max() < 2e-6


def steepens_with_alpha(result):
    u = result["history/tolerance_1e-06/u"][0, :, 0]
    first, last = (-np.diff(u[:, time]).min(axis=1) for time in (0, -1))
    return np.all(last > 4 * first) and np.all(np.diff(last) > 0)


def coarsens_and_keeps_its_mass(result):
    u = result["history/tolerance_0.001/u"][0, :, :, 0]
    interfaces = np.abs(np.diff(np.sign(u))).mean(axis=(2, 3))
    has_separated = np.abs(u[:, -1]).mean() > 0.5 and np.all(interfaces[:, -1] < interfaces[:, -3])
    return has_separated and np.ptp(u.mean(axis=(2, 3))) < 1e-10


def gathers_where_an_even_spread_is_unstable(result):
    u = result["history/tolerance_1e-06/u"][0, :, :, :, 0]
    has_gathered = np.ptp(u[:, :, -1], axis=2) > np.ptp(u[:, :, 0], axis=2)
    return np.all(has_gathered == (result["chi"] > 1.1)) and np.ptp(u.mean(axis=3)) < 1e-10


def fires_ever_more_slowly(result):
    classical = np.diff(result.history(alpha=1, drive=50).events["spike"])
    with_memory = np.diff(result.history(alpha=0.8, drive=50).events["spike"])
    return np.allclose(classical, 20 * np.log(1.2)) and np.all(np.diff(with_memory) > 0)


def returns_in_lower_waves(result):
    second = [result.history(alpha=alpha, immunity=40).event_values["peak"]["I"][1] for alpha in (0.8, 0.9, 1)]
    return np.all(result["status"] == 1) and np.all(np.diff(second) > 0)


def decays_like_a_power(result):
    slopes = np.log(result["centre"][0, :, 0, :, -1] / result["centre"][0, :, 0, :, -11]) / np.log(10)
    return np.allclose(slopes[:, :2], -1 - result["alpha"][:, None], atol=0.05)  # The last gets there later.


def has_chaos_and_cycles(result):
    chaotic, cyclic = (result.history(rho=result["rho"][place]) for place in (100, -1))
    spreads = [np.ptp(one.event_values["peak"]["Z"][-20::2]) for one in (chaotic, cyclic)]
    is_told = chaotic.status == "inaccurate" and 5 < chaotic.time_accurate < 40
    return is_told and cyclic.status == "ok" and spreads[1] < 0.1 * spreads[0]


def finds(result, truth):
    return np.all(np.abs(result["fit/value"] - truth) < 3 * result["fit/error"])


CLAIMS = {
    "neuron": fires_ever_more_slowly,
    "delayed-epidemic": returns_in_lower_waves,
    "rayleigh-stokes": decays_like_a_power,
    "lorenz": has_chaos_and_cycles,
    "burgers": steepens_with_alpha,
    "cahn-hilliard": coarsens_and_keeps_its_mass,
    "keller-segel": gathers_where_an_even_spread_is_unstable,
    "stochastic": has_the_strong_order,
    "uncertainty": arrives_by_the_flow_and_fades_by_the_memory,
    "training-set": pairs_fields_with_their_solutions,
    "tracer": lambda r: finds(r, [0.6, 0.02, 0.3]),
    "tablets": lambda r: finds(r, [0.7, 0.004, 0.011, 0.03]),
    "profiles": lambda r: finds(r, [0.6, 5, 20]),
    "breakthrough": has_power_law_tails,
    "release": releases_like_cranks_sphere,
    "allen-cahn": separates,
    "brusselator": oscillates_where_the_rest_is_unstable,
    "epidemic": has_lower_peaks_and_longer_tails,
    "fisher": keeps_the_speed_of_a_front,
    "bagley-torvik": lambda r: r.history(damping=1, t=2).u.item() == pytest.approx(4.425462195857781, rel=1e-9),
    "complex-coefficient": lambda r: np.array_equal((r["status"] == 1).all(axis=(0, 2)), r["alpha"] < 1.25),
    "convergence": lambda r: np.allclose(
        finest(r.sel(scheme=["be", "bdf2c", "bdf4c"], q=2), "order_final").T, [1, 2, 4], atol=0.1
    ),
    "decades": lambda r: np.all(r["status"] == 1) and np.allclose(late_slopes(r), -r["alpha"], atol=0.01),
    "dirichlet-square": lambda r: np.allclose(r["ratio"][:, :, 1], r["ratio"][:, :, 2], rtol=0.05),
    "displacement": spreads_like_a_power,
    "graded": lambda r: np.allclose(finest(r.sel(scheme="l1"), "order_u").ravel(), 2 - r["alpha"], atol=0.1),
    "half-laplacian": lambda r: np.all(r["status"] == 1) and r["ratio"].max() < 2,
    "l-shape": lambda r: np.allclose(*r["history/steps_128/u"][:, :, -1], atol=2e-4),
    "relaxation": lambda r: finest(r, "error_final").max() < 1e-4,
    "subdiffusion": lambda r: np.ptp(r["history/steps_1024/u"][:, :, -1], axis=0).max() < 1e-4,
    "theorem-bdf2": is_regular,
    "theorem-be": is_regular,
    "theorem-cn": is_regular,
    "theorem-l1": is_regular,
    "theorem-cn-wave": has_a_sharp_limit,
    "theorem-explicit": has_a_sharp_limit,
    "theorem-error": lambda r: np.allclose(finest(r, "order_regularity"), 1, atol=0.02),
    "theorem-initial": lambda r: r["ratio_initial"].max() < 3,
    "theorem-velocity": lambda r: r["ratio_initial"].max() < 3,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(path.stem for path in EXAMPLES.glob("*.toml")))
def test_examples_show_what_they_claim(cli, name):
    command = "fit" if "\n[fit]" in (EXAMPLES / f"{name}.toml").read_text(encoding="utf-8") else "run"
    assert cli("init", name).code == cli(command, f"{name}.toml").code == 0
    assert CLAIMS[name](gf.load(f"{name}.h5"))
    assert max(map(len, cli("show", f"{name}.h5").out.splitlines())) <= 80
