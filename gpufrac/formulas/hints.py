"""How to write here what people bring from MATLAB, Python, R, C, LaTeX and paper."""

import re

NARROW_PULSE = "write a narrow pulse, such as (abs(t - 1) < 0.005) / 0.01"
_DERIVATIVES = "write derivatives in space as u_x, u_xx or laplace(u), and give those in time by `terms`"
_CALLABLE = "formulas lack it, so give a callable in Python"

# The first pattern that matches a refused formula gives its hint.
_SPELLINGS = (
    (r"\w_?[\[{]\s*t\s*-", "Write a delay with round brackets, as in u(t - 0.5)"),
    (r"^[^']*\w['′″]|[∂∇Δ]", _DERIVATIVES.capitalize()),
    (r"[A-Za-z_)\]]\s*\.(\*|/|\^)", "Leave out the dot: write x^2, x*y and x/y"),
    (r"\b(np|numpy|math|cmath|scipy|sp|special|sympy|Math|jnp|torch)\.\w", "Leave out the module: write sin(x) and pi"),
    (r"@\s*\(|\blambda\b.*:|\bfunction\s*\(", "Give only the body of the function, such as x*(1-x)"),
    (r"\\|[{}]", "Write plain text for LaTeX, with round brackets: exp(-t) * sin(pi*x) / 2"),
    (r"\[", "Use round brackets, as in sin(x); a list of values goes without quotes"),
    (r"&&|\|\|", "Write `and` for && and `or` for ||"),
    (r"~=|<>|=<|=>|(?<![<>=!])=(?!=)", "Compare with == != <= or >=, and give only the right side of an equation"),
    (r"[\w)]\s*!(?!=)", "Write gamma(n + 1) for n!"),
    (r"~|!(?!=)", "Write `not` for ! and ~"),
    (r"\?|\bif\b.*\belse\b", "Write where(condition, a, b)"),
    (r"%", "Write mod(a, b) for the remainder"),
    (r"//", "Write floor(a/b)"),
    (r"(^|[-+*/(,^])\s*\|.*\|", "Write abs(x) for |x|"),
    (r"\d(i|im|I)\b", "Write the imaginary unit with j, as in 1j or 2.5j"),
    (r"√", "Write sqrt(x)"),
    (r"\b(sin|cos|tan|exp|log)h?\s*(\^|²)", "Put the power after the argument, as in sin(x)^2; for e^x write exp(x)"),
    (r"\b(sin|cos|tan|exp|log|ln|sqrt)h?\s+[\wπ]", "Put the argument in brackets, as in sin(pi*x)"),
)
_FOR_NAME = {
    "e": "write exp(x) for e^x, and exp(1) for e",
    "u": "use the unknown only in a source or in `diffusion`, and in a system by its own name",
    "T": "write the final time as a number; the time itself is t",
    "r": "write a radius as hypot(x, y)",
    **dict.fromkeys(("i", "j", "im"), "write the imaginary unit as 1j"),
}
FOR_FUNCTION = {
    **dict.fromkeys(("heaviside", "h", "step", "theta", "unitstep"), "write (x > 0) for a unit step"),
    **dict.fromkeys(("if", "ifelse", "iif", "piecewise", "select"), "write where(condition, a, b)"),
    **dict.fromkeys(("dirac", "delta"), f"write delta(x - 0.3) for a point mass; in time, {NARROW_PULSE}"),
    **dict.fromkeys(("pow", "power"), "write a^b"),
    **dict.fromkeys(("ml", "mlf", "e"), "write mittag_leffler(z, alpha, beta), or exp(x)"),
    **{name: f"write 1/{other}(x)" for name, other in (("sec", "cos"), ("csc", "sin"), ("cot", "tan"))},
    **{name: f"write 1/{other}(x)" for name, other in (("sech", "cosh"), ("csch", "sinh"), ("coth", "tanh"))},
    **dict.fromkeys(
        ("laplacian", "lap", "del2", "nabla", "grad", "gradient", "div", "diff", "derivative", "d", "dx"),
        _DERIVATIVES,
    ),
    **dict.fromkeys(
        ("rand", "randn", "random", "normal", "uniform", "rnorm", "runif", "noise", "randint"),
        "formulas have no random numbers, so draw them beforehand and give an array, a table or a file",
    ),
    **dict.fromkeys(("delay", "lag", "past"), "write a delay as u(t - 0.5)"),
    **dict.fromkeys(
        ("sum", "mean", "int", "integral", "integrate", "norm"),
        "a formula acts at each point alone; a callable source receives the whole field",
    ),
    **dict.fromkeys(("gammaln", "lgamma", "loggamma"), "write log(gamma(x))"),
    **dict.fromkeys(("erfi", "erfinv", "erfcinv", "expi", "digamma", "gammainc", "besselj", "j0", "airy"), _CALLABLE),
    **dict.fromkeys(("fmod", "rem"), "write mod(a, b), which has the sign of b"),
    "factorial": "write gamma(n + 1)",
    "sinc": "write where(x == 0, 1, sin(x)/x), with pi*x for the normalised form",
    "round": "write floor(x + 0.5)",
    "clip": "write min(max(x, low), high)",
}


def for_syntax(text: str) -> str:
    return next((hint for pattern, hint in _SPELLINGS if re.search(pattern, text)), "")


def for_name(name: str) -> str | None:
    """Return advice on a name that a formula does not know, if there is any."""
    is_derivative = re.fullmatch(r"[^\W\d_]_(t+|[xyz]+)|u(t+|[xyz]+)|d2?u(d[txyz]2?)?|[δ∂]\w", name)
    return _DERIVATIVES if is_derivative else _FOR_NAME.get(name)
