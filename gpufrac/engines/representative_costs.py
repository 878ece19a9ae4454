"""Which cases save work by marching representative eigenvalues, and how many nodes their panels need.

`representatives.py` explains the method and its words. In shapes, C counts the cases.
"""

import numpy as np

from gpufrac.arrays import Array
from gpufrac.backend.interface import DEVICE_SPEED, DEVICE_THREADS
from gpufrac.engines.representatives import CHECKS, PANEL_WIDTH, panel_edges, set_names
from gpufrac.operators.geometry import ray_angle
from gpufrac.problem.cases import Cases, rows_alike
from gpufrac.problem.equation import Equation
from gpufrac.problem.history import History, snapshot_count

MAX_NODES = 256  # in a panel
_NODE_MULTIPLE = 8  # the number of nodes in a panel is rounded up to a multiple of this
_MIN_STRIP = 1e-3  # in arg λ

# The costs from which representatives are chosen. Work is counted in mode-steps: one mode, marched by one step.
_SETUP_WORK = 500_000  # their fixed cost
_SEPARATE_BATCH_WORK = 4_000_000  # likewise, where they part cases that would share a batch
_WORK_PER_STEP = 1.25  # for each case and marched mode
_WORK_PER_MODE = 200  # likewise, once in a march
_PRODUCTS_PER_MODE_STEP = 50  # so many multiplications in `expand` take as long as one mode-step
_MIN_SAVING = 0.2  # a share of the work of marching every mode


def node_counts(alpha: Array, angle: float, exponent: float) -> Array:
    """Return the nodes that a panel needs for an error of exp(−exponent), for each α; or 0 where they are too many.

    A response is bounded where |arg λ| > απ/2. As a function of log|λ| along the ray at that `angle`, it is thus
    analytic in a strip of half-width d = |angle| − απ/2, and Chebyshev interpolation from n nodes has an error like

        exp(−n · arcsinh(2d / PANEL_WIDTH)).
    """
    strip = np.maximum(abs(angle) - alpha * np.pi / 2, _MIN_STRIP)
    rate = np.arcsinh(2 * strip / PANEL_WIDTH)
    needed = _NODE_MULTIPLE * np.ceil(exponent / rate / _NODE_MULTIPLE)
    return np.where(needed <= MAX_NODES, needed, 0).astype(int)


def choose_representatives(
    equation: Equation, cases: Cases, expanded: History, exponent: float, on_device: bool
) -> Array:
    """Decide which cases march representatives, for an error of exp(−exponent).

    The three rows of the result, (3, C), hold the nodes in a panel, the number of marched modes, and the number of
    the set of cases that shares them. All three are 0 where marching every mode is as quick. `expanded` tells at
    which steps every mode must be formed. Memory and threads play no part.
    """
    chosen = np.zeros((3, len(cases)), np.int32)
    most_work = int(cases.columns["steps"].sum()) * equation.operator.modes
    if equation.noises or not equation.source.separable or most_work <= min(_SETUP_WORK, _SEPARATE_BATCH_WORK):
        return chosen
    nodes, marched, sets = chosen  # views of its rows

    first_rows, set_of_case = cases.alike(set_names(equation))
    is_one_set = len(first_rows) == 1
    setup_work = _SETUP_WORK if is_one_set else _SEPARATE_BATCH_WORK
    if on_device:
        setup_work *= DEVICE_SPEED  # the host does it

    steps_of_set = np.bincount(set_of_case, weights=cases.columns["steps"])
    is_large_set = steps_of_set * equation.operator.modes > setup_work
    candidates = np.flatnonzero(is_large_set[set_of_case])
    for members in rows_alike(set_of_case[candidates]):
        rows = candidates[members]
        one_set = cases if is_one_set else cases[rows]
        nodes[rows], marched[rows] = _choose_for_set(
            equation, one_set, expanded=expanded, setup_work=setup_work, exponent=exponent
        )

    # A device that is not full marches more modes in the same time.
    if on_device and len(cases) * equation.operator.modes <= 2 * DEVICE_THREADS:
        chosen[:] = 0
    sets[:] = np.where(nodes > 0, set_of_case, 0)
    return chosen


def _choose_for_set(
    equation: Equation, cases: Cases, *, expanded: History, setup_work: int, exponent: float
) -> tuple[Array, Array]:
    """Return the nodes in a panel and the number of marched modes, each (C,), for cases that can share them.

    The cases that need the same number of nodes get them if together they save more than the set-up costs. The
    others get 0.
    """
    chosen_nodes = np.zeros(len(cases), int)
    chosen_modes = np.zeros(len(cases), int)
    variant = cases.variant(0)
    modes = equation.operator.modes
    spectrum = equation.operator.unscaled.at(variant).spectrum

    # There is a response to each of v, w and the shapes of the source that is not zero.
    is_nonzero = equation.fields(variant)[0].any(axis=1)
    responses = int(is_nonzero.sum())
    if not responses:
        return chosen_nodes, chosen_modes
    angle = ray_angle(spectrum)
    if angle is None:
        return chosen_nodes, chosen_modes

    needed_nodes = node_counts(cases.order, angle, exponent)
    step_counts, count_of_case = np.unique(cases.columns["steps"], return_inverse=True)
    snapshots = np.array([snapshot_count(expanded, steps) for steps in step_counts.tolist()])
    moduli = np.sort(np.abs(spectrum))
    for nodes in np.unique(needed_nodes[needed_nodes > 0]).tolist():
        edges = panel_edges(moduli, nodes, responses)
        panels = len(edges) - 1
        marched = edges[0] + panels * (nodes + CHECKS) * responses

        # These are for one case of each step count, in mode-steps.
        saved_marching = (modes - _WORK_PER_STEP * marched) * step_counts
        expansion = snapshots * modes * nodes * responses / _PRODUCTS_PER_MODE_STEP
        saving = saved_marching - _WORK_PER_MODE * marched - expansion
        saves_enough = saving > _MIN_SAVING * modes * step_counts

        pays = (needed_nodes == nodes) & saves_enough[count_of_case]
        total_saving = saving[count_of_case[pays]].sum()
        if total_saving > setup_work + modes * nodes:
            chosen_nodes[pays] = nodes
            chosen_modes[pays] = marched
    return chosen_nodes, chosen_modes
