"""What a user asks to have computed of a problem."""

from gpufrac import checks
from gpufrac.inputs import Axis, Datum, Number
from gpufrac.problem.axes import make_axes
from gpufrac.problem.history import check_history


class Sweep:
    """Its axes, and what to keep of each case."""

    def __init__(
        self,
        final_time: float,
        scheme: Axis,
        alpha: Axis,
        steps: Axis | None = None,
        tau: Axis | None = None,
        p: Axis = 2,
        q: Axis = 2,
        history: Number = 33,
        constants: bool = False,
        reference: Datum = None,
        representatives: bool = True,
        text: str = "",  # of the sweep file
    ) -> None:
        self.axes = make_axes(final_time, scheme, alpha, steps, tau, p, q)
        self.constants = checks.flag("constants", constants)
        self.representatives = checks.flag("representatives", representatives)
        self.history, self.reference, self.text = check_history(history), reference, text
