"""Seeded random problems with other kernels, terms that vary, or delays. Each comes with its exact solution."""

import math
from dataclasses import dataclass
from itertools import pairwise

import any_memory
import numpy as np
from scipy import fft
from scipy.integrate import solve_ivp

import gpufrac as gf

RL = "riemann-liouville"


@dataclass
class Trial:
    problem: gf.Problem
    times: np.ndarray
    exact: np.ndarray  # (times, unknowns, points)
    start: np.ndarray | float = 0.0  # the norm of each unknown at t = 0

    def error(self, solution):
        """Of the worst unknown, over its largest norm."""
        errors = np.linalg.norm(solution.u.reshape(self.exact.shape) - self.exact, axis=2).max(axis=0)
        return np.max(errors / np.maximum(np.linalg.norm(self.exact, axis=2).max(axis=0), self.start))


def some_times(random, final_time=1.0):
    return final_time * np.sort(np.r_[random.uniform(0.02, 1, 12), 1])


def random_operator(random, largest):
    """With its eigenvalues, and its modes as rows. None stands for ordinary equations."""
    kind = random.integers(4)
    if kind == 0:
        return None, np.zeros(1), np.eye(1)
    if kind == 1:
        spectrum = -largest * 10 ** random.uniform(-2, 0, 3)
        return gf.Diagonal(spectrum), spectrum, np.eye(3)
    size = 9
    numbers = np.arange(1, size + 1)
    if kind == 2:
        operator = gf.Laplacian(size, diffusivity=largest / (np.pi * size) ** 2)
        return operator, -largest * (numbers / size) ** 2, fft.dst(np.eye(size), 1, norm="ortho")
    operator = gf.Diffusion(size, diffusivity=largest / (2 * size) ** 2)
    return (
        operator,
        -largest * np.sin(np.pi * numbers / (2 * size)) ** 2,
        fft.dst(np.eye(size), 2, norm="ortho", axis=0),
    )


def random_terms(random, family, other):
    low, high = np.sort(random.uniform(0.05, 0.98, 2))
    weight = random.uniform(0.1, 1)
    whole = int(random.integers(2))
    if family == "tempered":
        terms = [{"order": high + whole, "tempering": 10 ** random.uniform(-2, 0.7 if whole else 3)}]
    elif family == RL:
        return [{"order": random.choice([1, high])}, {"order": low, "weight": weight, "kernel": RL}]
    elif family == "high":
        terms = [{"order": random.choice([3, 4, 2 + high, 3 + high])}]
        low += random.integers(2)
    elif family == "of":
        kernel = random.choice(["caputo", RL])
        of_other = {"order": low, "weight": -weight / 2 if other[0] == "A" else random.uniform(-0.5, 0.5), "of": other}
        return [{"order": random.choice([1, (1 + high) / 2, 1 + high])}, of_other | {"kernel": str(kernel)}]
    else:
        terms = [{"order": random.choice([low, high]), "kernel": family, "tempering": random.choice([0, 0, 2.0])}]
    return terms + [{"order": low, "weight": weight}] * int(random.integers(2))


def with_kernels(family, seed):
    random = np.random.default_rng([seed, len(family)])
    names = ["u", "v"][: random.integers(1, 3)]
    takes_operator = family == "of" and (len(names) == 1 or random.random() < 0.3)
    terms = {
        name: random_terms(random, family, f"A{name}" if takes_operator else names[-1 - k])
        for k, name in enumerate(names)
    }
    highest = max(term["order"] for each in terms.values() for term in each)
    is_stiff = highest <= 1 and family != "of"
    while True:
        operator, spectrum, modes = random_operator(random, 10 ** random.uniform(0, 5) if is_stiff else 3)
        if operator is not None or not takes_operator:
            break
    coupling = np.diag(-random.uniform(0, 1, len(names))) + random.uniform(-0.2, 0.2) * np.eye(len(names), k=1)
    coupling *= operator is None or len(names) > 1 or random.random() < 0.5  # or else the equation may be linear
    data = random.normal(size=(len(names), 5, len(spectrum)))  # the modes of u and its derivatives, and of the forcing
    for name, of_unknown in zip(names, data, strict=True):
        of_unknown[math.ceil(terms[name][0]["order"]) : 4] = 0
    data[:, 4] = random.normal(size=(len(names), 1)) * modes.sum(axis=1)

    tables = {}
    for row, name in enumerate(names):
        fields = data[row] @ modes if operator else data[row, :, 0]
        source = f"{np.ravel(fields[4])[0]}" + "".join(
            f" + {c}*{u}" for c, u in zip(coupling[row], names, strict=True) if c
        )
        tables[name] = {"terms": terms[name], "source": source, "initial": fields[0], "derivatives": list(fields[1:4])}
    problem = gf.Problem(operator, unknowns=tables) if len(names) > 1 else gf.Problem(operator, **tables["u"])
    times = some_times(random)

    def exact(**contour):
        each = []
        for mode, eigenvalue in enumerate(spectrum):
            starts = dict(zip(names, data[:, :4, mode], strict=True))
            each.append(any_memory.solution(terms, eigenvalue, coupling, starts, data[:, 4, mode], times, **contour))
        return np.stack(each, axis=2) @ modes

    assert np.abs(exact() - exact(right=6.0, height=20.0)).max() < 1e-10 * max(1, np.abs(exact()).max()), (
        "a pole lies outside the contour"
    )
    return Trial(problem, times, exact(), np.linalg.norm(data[:, 0], axis=1))


def manufactured(seed):
    """u = (1 + t^p)·φ, under an order and a weight that vary in t, and with an operator also in x."""
    random = np.random.default_rng(seed)
    whole = int(random.integers(2))
    final_time = 10 ** random.uniform(-1, 1)
    kind = random.integers(4)
    operator = [None, gf.Laplacian(12), gf.Diffusion(12), gf.Laplacian((6, 5))][kind]
    middle = random.uniform(0.2, 0.8)
    swing = random.uniform(0, 0.95) * min(middle, 1 - middle)
    courses = [
        f"sin({random.uniform(1, 12) / final_time}*t)",
        f"(2*t/{final_time} - 1)",
        f"sign(t - {0.4 * final_time})",
    ]
    courses += [] if operator is None else ["cos(5*x)", f"sin(3*x + t/{final_time})", "sign(x - 0.45)"]
    order = f"({whole + middle} + {swing}*{random.choice(courses)})" if random.random() < 0.8 else f"{whole + middle}"
    weight = f"(1 + {random.uniform(0, 0.9)}*{random.choice(courses)})" if random.random() < 0.6 else "1"
    power = whole + random.uniform(1, 3)

    shape, eigenvalue = [
        ("1", 0),
        ("sin(pi*x)", -(np.pi**2)),
        ("sin(pi*x)", -((24 * np.sin(np.pi / 24)) ** 2)),
        ("sin(pi*x)*sin(pi*y)", -2 * np.pi**2),
    ][kind]
    course = f"(1 + (t/{final_time})^{power})"
    left = f"{weight}*{math.gamma(power + 1) / final_time**power}*t^({power} - {order})/gamma({power + 1} - {order})"
    source = f"({left} - {eigenvalue}*{course})*{shape}"
    if operator is None or random.random() < 0.5:
        source += f" + ({course}*{shape})^3 - u^3"
    problem = gf.Problem(
        operator, T=final_time, terms=[{"order": order, "weight": weight}], source=source, initial=shape
    )
    times = some_times(random, final_time)
    at_start = gf.solve(gf.Problem(operator, initial=shape), "be", 0.5, 1).u[0].ravel()
    return Trial(problem, times, np.outer(1 + (times / final_time) ** power, at_start)[:, None])


def with_delays(seed):
    """u′ = −a·u + b·sin(u(t − lag)) + c·u(t − other lag), by the method of steps with SciPy's DOP853."""
    random = np.random.default_rng(seed)
    a, b, c = random.uniform([0, -3, -1.5], [4, 3, 0.5])
    lag, other = random.uniform(0.15, 1.5, 2)
    slope = random.choice([0, random.uniform(0, 0.3)])  # of the second lag
    jump = random.choice([0, 0.5])
    final_time = random.uniform(1, 5)
    problem = gf.Problem(
        T=final_time,
        terms=[{"order": 1}],
        source=f"-{a}*u + {b}*sin(u(t - {lag})) + {c}*u(t - {other} - {slope}*t)",
        initial=1 + jump,
        past="cos(2*t)",
    )

    kinks = {0.0}
    for _ in range(7):
        kinks |= {time for kink in kinks for time in (kink + lag, (kink + other) / (1 - slope)) if time < final_time}
    edges = np.unique(np.round([*kinks, *np.arange(0, final_time, min(lag, other) / 2), final_time], 14))
    pieces = []

    def value(t, middle):
        """The time `middle` says on which side of t = 0 the step reads."""
        return (
            math.cos(2 * t) if middle < 0 else pieces[np.clip(np.searchsorted(edges, t) - 1, 0, len(pieces) - 1)](t)[0]
        )

    u = [1 + jump]
    for start, end in pairwise(edges):
        middle = (start + end) / 2

        def right(t, u, middle=middle):
            second = value((1 - slope) * t - other, (1 - slope) * middle - other)
            return -a * u + b * math.sin(value(t - lag, middle - lag)) + c * second

        step = solve_ivp(right, (start, end), u, "DOP853", rtol=3e-14, atol=1e-15, dense_output=True, max_step=0.03)
        pieces.append(step.sol)
        u = step.y[:, -1]
    times = some_times(random, final_time)
    return Trial(problem, times, np.array([value(t, t) for t in times])[:, None, None], 1 + jump)


KERNELS = ("tempered", RL, "caputo-fabrizio", "atangana-baleanu", "of", "high")
FAMILIES = (*KERNELS, "varying", "delay")


def random_trial(family, seed):
    if family in KERNELS:
        return with_kernels(family, seed)
    return manufactured(seed) if family == "varying" else with_delays(seed)
