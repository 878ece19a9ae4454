"""Whether the kernel for some cases has been compiled before, which `auto` wants to know."""

from gpufrac.engines.integrator.accuracy import USUAL_STAGES
from gpufrac.engines.integrator.given_steps import rule_of
from gpufrac.engines.integrator.kernel.given_march import given_kernel
from gpufrac.engines.integrator.kernel.march import march_kernel
from gpufrac.engines.integrator.kernel.scope import form_of
from gpufrac.engines.model import tracks_for
from gpufrac.problem.axes import TOLERANCE
from gpufrac.problem.cases import Cases
from gpufrac.problem.equation import Equation
from gpufrac.schemes.rules import radau


def is_march_cached(equation: Equation, cases: Cases, modes: int, is_convolved: bool) -> bool:
    """Say whether this user's cache holds the march for this CPU. The subroutines of the formulas take little time."""
    from gpufrac.translator.native import is_compiled  # llvmlite takes a while to import

    tracks = tracks_for(cases)
    if TOLERANCE in cases.columns:
        return is_compiled(march_kernel(form_of(equation, radau(USUAL_STAGES), tracks, modes)))
    rule = radau(1) if is_convolved else rule_of(cases)
    return is_compiled(given_kernel(form_of(equation, rule, tracks, modes), is_convolved))
