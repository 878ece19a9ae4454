"""Writes the simulated measurements of the examples `tablets` and `profiles`: python data/make_experiments.py.

Both come from series in the modes of the continuous problem, so no part of gpufrac has a hand in them.
"""

from pathlib import Path

import numpy as np
import openpyxl
from pymittagleffler import mittag_leffler

EXAMPLES = Path(__file__).parent / "examples"
MODES = np.arange(1, 2001)


def relaxation(alpha, rates, t):
    return mittag_leffler(-rates * t**alpha + 0j, alpha, 1).real


def released(alpha, diffusivity, t):
    """The percentage that has left a sphere of radius 1."""
    return 100 * (1 - 6 / np.pi**2 * np.sum(relaxation(alpha, diffusivity * (np.pi * MODES) ** 2, t) / MODES**2))


def write_tablets(rng):
    alpha = 0.7
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, diffusivity, hours in (("25C", 0.004, 96), ("37C", 0.011, 48), ("50C", 0.03, 24)):
        sheet = book.create_sheet(title)
        sheet.append([f"# Simulated, not measured: alpha = {alpha}, D = {diffusivity}, and Gaussian noise of 1%."])
        sheet.append(["time (h)", "released (%)"])
        for t in np.geomspace(0.25, hours, 14).round(2).tolist():
            sheet.append([t, round(released(alpha, diffusivity, t) + rng.standard_normal(), 1)])
    book.save(EXAMPLES / "tablets-simulated.xlsx")


def write_profiles(rng):
    alpha = 0.6
    diffusivity = 5
    surface = 20
    waves = (MODES - 0.5) * np.pi / 40  # of a slab of 40 mm that is closed at its far side
    lines = [
        f"# Simulated, not measured: alpha = {alpha}, D = {diffusivity}, surface = {surface}, Gaussian noise of 0.4.",
        "time (d),x (mm),u (mmol/L)",
    ]
    for t in (1, 4, 16, 64):
        amplitudes = 2 / (40 * waves) * relaxation(alpha, diffusivity * waves**2, t)
        for x in range(1, 31, 2):
            value = surface * (1 - amplitudes @ np.sin(waves * x)) + 0.4 * rng.standard_normal()
            lines.append(f"{t},{x},{value:.2f}")
    (EXAMPLES / "profiles-simulated.csv").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    write_tablets(np.random.default_rng(0))
    write_profiles(np.random.default_rng(1))
