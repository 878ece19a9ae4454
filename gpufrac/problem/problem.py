"""The problem ∂_t^α u = Au + f on (0, T], with u(0) = v and, for α > 1, u′(0) = w."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpufrac import markup
from gpufrac.arrays import Array
from gpufrac.checks import is_single, positive
from gpufrac.errors import InputError, Notice, shown
from gpufrac.files.loading import DataFile, as_numbers
from gpufrac.files.per_sample import PerSample, with_samples_read
from gpufrac.formulas.quantities import Variant
from gpufrac.inputs import Axis, Datum, Distribution, Number, Numbers
from gpufrac.operators.diagonal import NoOperator
from gpufrac.operators.operator import Operator, describe_array
from gpufrac.problem.callables import is_bound
from gpufrac.problem.data import CallableData, Data, is_ordinary_function
from gpufrac.problem.defaults import without_defaults
from gpufrac.problem.events import Event, declare_events
from gpufrac.problem.left_side.term import Setting
from gpufrac.problem.left_side.terms import SystemTerms, Terms
from gpufrac.problem.noise import DeclaredNoise, declare_noise
from gpufrac.problem.parameters import Parameters, calls_any, mentioned, mentions_alpha
from gpufrac.problem.source import finite_or_zero, probe_times
from gpufrac.problem.unknowns import Declared, Unknown, declare_system, more_data, state_test
from gpufrac.problem.variants import Variants

MAX_COMPONENTS = 1_000_000

EARLIEST_FINAL_TIME = 1e-50
_MAX_FINAL_TIME = 1e50
# A callable is sampled this often for its fingerprint. Result files hold fingerprints, so these must not change.
_FINGERPRINT_VARIANTS = 5
_FINGERPRINT_TIMES = 16


class Problem:
    """The equation ∂_t^α u = Au + f on (0, T], with u(0) = v and, for α > 1, u′(0) = w.

    The derivative is Caputo's, unless `terms` says otherwise. The order α, the scheme and the steps are no part of a
    problem. They are given to `solve` or `sweep`.

    Parameters
    ----------
    operator : Laplacian, Diffusion, Diagonal or Matrix, optional
        The operator A. Without one, the equations are ordinary ones.
    T : float or str, default 1.0
        The final time, as a number or a constant formula such as "2*pi".
    source : str, number, array_like, dict or callable, default 0
        The source f: a formula, a number, an array with a value for each node, ``{"file": path}``, a table
        ``{"times": ..., "values": ...}``, or a callable ``f(t, x[, y, z])``. A formula or a callable may depend on u.
        A formula may also use derivatives, such as ``u_x`` and ``laplace(u)``, the point mass ``delta(x - 0.3)``, and
        delays such as ``u(t - 0.5)``.
        Without an operator, a callable may be ``f(t, y)``, as for SciPy's ``solve_ivp``.
    initial : str, number, array_like, dict or callable, default 0
        The initial value v: a formula, a number, an array with a value for each node, ``{"file": path}``, or a
        callable ``v(x[, y, z])``. ``{"samples": array or path}`` gives one for each sample, along the first axis; it
        also serves for a steady source.
    velocity : str, number, array_like, dict or callable, default 0
        The initial velocity w, in the same forms as `initial`. It is used only where the order is above 1.
    breaks : array_like, optional
        The times at which a callable source jumps, has a kink or is singular. An empty list says that it is smooth.
    parameters : dict, optional
        Names for numbers, which formulas and callables may use, also those of the operator. A single value is a
        constant. A list, or a range ``{"start": ..., "stop": ..., "num": ...}``, is an axis of every sweep. A
        distribution, such as ``{"uniform": [0.5, 1.5]}`` or a frozen one of `scipy.stats`, is drawn for each sample.
        A single value of "alpha" is the order for a solve that gives none, so the values of a fit serve as they are.
    terms : list of dict, optional
        A sum of derivatives to replace ∂_t^α u, such as ``[{"order": 1}, {"order": "alpha", "weight": 0.5}]``.
        An order ``[low, high]`` is distributed. An order or a weight may use t and the coordinates. A term may also
        have a "kernel", a "tempering", and "of" for the derivative of another unknown or of "Au".
    unknowns : dict, optional
        For a system, a table under the name of each unknown, with any of "source", "initial", "velocity", "order" or
        "terms", "derivatives", "past", "diffusivity" and "noise". The arguments of those names are then left out.
        With a `Diffusion`, it may also hold boundary conditions, such as "left", and coefficients of its own under
        "operator". An "order" of 0 makes its equation the constraint w = Aw + f.
    noise : str, number, array_like, dict or callable, optional
        A strength σ, in the forms of `source`. It adds σ·dW/dt in Itô's sense, with one Brownian motion W for all of
        space. In ``{"strength": σ, "smoothness": s, "integral": γ}``, W is the sum over the modes of abs(λ)^(−s/2)
        times a Brownian motion times the mode, and the term is integrated to the fractional order γ.
    derivatives : list, optional
        u′(0), u″(0) and u‴(0), each in the forms of `initial`, in place of `velocity`. Missing ones are 0.
    past : str, number, array_like, dict or callable, optional
        The unknown before t = 0, where a delay reads it, in the forms of `source`. The default is `initial`.
    events : dict, optional
        A table under the name of each event, with a condition "when" or a formula whose "maximum" fires it. It may
        also have "set" with new values of unknowns, or "stop"; "after", a time before which it is ignored; and "keep",
        the number of its times that are kept, which is 100 by default.

    Attributes
    ----------
    operator : Operator
        The operator, with numbers in place of the constant parameters.
    T : float
        The final time.

    Raises
    ------
    InputError
        If an argument is not valid. What depends on alpha or on a parameter axis is checked when it is solved.

    Examples
    --------
    >>> import gpufrac as gf
    >>> heat = gf.Problem(gf.Laplacian(size=127), T=1.0, source="cos(5*t) * x*(1-x)", initial="sin(pi*x)")
    >>> logistic = gf.Problem(T=10, source="r*u*(1 - u)", initial=0.1, parameters={"r": [0.5, 1, 2]})
    """

    def __init__(
        self,
        operator: Operator | None = None,
        T: Number = 1.0,
        *,
        source: Datum = 0,
        initial: Datum = 0,
        velocity: Datum = 0,
        breaks: Numbers | None = None,
        parameters: Mapping[str, Axis | Distribution] | None = None,
        terms: Sequence[Mapping[str, object]] | None = None,
        unknowns: Mapping[str, Mapping[str, object]] | None = None,
        noise: Datum = None,
        derivatives: Sequence[Datum] | Array | None = None,
        past: Datum = None,
        events: Mapping[str, Mapping[str, object]] | None = None,
    ) -> None:
        given = {"source": source, "initial": initial, "velocity": velocity}
        data = {key: with_samples_read(key, value) for key, value in given.items()}
        self._given_final_time = T
        # The arguments that `remade` passes on as they are.
        self._arguments: dict[str, Any] = {
            **data,
            "operator": operator,
            "breaks": breaks,
            "terms": terms,
            "unknowns": unknowns,
            "noise": noise,
            "derivatives": derivatives,
            "past": past,
            "events": events,
        }
        if unknowns is None:
            data |= more_data("", self._arguments)

        if operator is None:
            operator = NoOperator(_component_count(data | {"noise": noise}))
        if not isinstance(operator, Operator):
            raise InputError(
                f"operator = {shown(operator)} must be a gf.Laplacian, gf.Diffusion, gf.Diagonal or gf.Matrix, or None"
            )
        self._parameters = Parameters(parameters, operator)
        names = list(unknowns) if isinstance(unknowns, Mapping) else ["u"]
        self._uses_state = state_test(names, self._parameters)
        operator = operator.with_state(self._uses_state)
        self._checked_formulas(operator)
        self.operator = operator.at(self._parameters.constants)

        self.T = positive("T", self._parameters.resolved("T", T))
        if not EARLIEST_FINAL_TIME <= self.T <= _MAX_FINAL_TIME:
            raise InputError(f"T = {shown(T)} must lie between 1e-50 and 1e50; choose another unit of time")

        # `_inputs` collects the user's values in which alpha or a parameter may occur.
        self._is_system = unknowns is not None
        if unknowns is None:
            self._terms = Terms(terms, Setting(self._parameters, self.operator, self.T))
            of_u = declare_noise("noise", noise, operator, self._parameters)
            self._declared = [Declared(name="u", prefix="", given=data, terms=self._terms, noise=of_u)]
            self._inputs = [*data.values(), terms, noise]
        else:
            _check_left_out(data | {"terms": terms, "noise": noise, "derivatives": derivatives, "past": past})
            self._declared = declare_system(unknowns, operator, self._parameters, self.T)
            self._terms = SystemTerms([declared.terms for declared in self._declared])
            self._inputs = [value for table in unknowns.values() for value in table.values()]
        is_algebraic = {declared.name: declared.terms.is_algebraic for declared in self._declared}
        self._events = declare_events(events, is_algebraic, operator, self._parameters)
        self._inputs += [events, *(value for declared in self._declared for value in declared.given.values())]
        for of_unknown in noises_of(self):
            self._inputs.append(of_unknown.strength)  # It may be a callable inside a table.
        operators = [declared.full_operator(operator, self._uses_state) for declared in self._declared]
        for full_operator in operators:
            self._inputs += self._checked_formulas(full_operator)
            self._inputs += full_operator.side_data
            self._inputs += [text for _, text in full_operator.varying.values()]

        self._breaks = None if breaks is None else self._checked_breaks(breaks)
        in_inputs = self._parameters.mentioned(T, breaks, *self._inputs, *self._parameters.given.values())
        self._used_names = operator.names | in_inputs
        # If the grid depends on alpha or on a parameter axis, the data wait for `on_grid`.
        self._unknowns = [] if self.operator.grid_names else self._make_unknowns()

    def _checked_formulas(self, operator: Operator) -> list[str]:
        """Return the formulas of an operator, and refuse one that uses a name which the problem does not have."""
        texts = []
        for key, text, variables in operator.texts:
            self._parameters.formula(key, text, (*variables, "alpha"))
            texts.append(text)
        return texts

    def _checked_breaks(self, breaks: Numbers) -> Array:
        """Return the user's `breaks` as distinct, ascending times."""
        times = as_numbers("breaks", self._parameters.resolved("breaks", breaks))
        if not self._has_callable_in_time():
            raise InputError(f"breaks = {shown(breaks)} is only for a callable source; remove it")
        if np.iscomplexobj(times) or times.ndim > 1 or np.any(times < 0):
            raise InputError(f"breaks = {shown(breaks)} must be a list of times from 0 on, such as [0.25, 0.5]")
        return np.unique(times)

    def _has_callable_in_time(self) -> bool:
        """Say whether any source or any boundary datum is a callable."""
        for declared in self._declared:
            boundary_data = declared.full_operator(self.operator, self._uses_state).side_data
            if callable(declared.given["source"]) or any(map(callable, boundary_data)):
                return True
        return False

    def _make_unknowns(self) -> list[Unknown]:
        """Return the unknowns with their data on the operator's grid, and check that those data reach to T."""
        names = tuple(declared.name for declared in self._declared)
        unknowns = [declared.on(self.operator, self._parameters, names) for declared in self._declared]
        for unknown in unknowns:
            if unknown.noise is not None:
                unknown.noise.strength.check_covers(self.T)
            for datum in (unknown.source, *unknown.conditions.values()):
                datum.check_covers(self.T)
                if isinstance(datum, CallableData):
                    datum.breaks = self._breaks
        return unknowns

    def _texts(self) -> dict[str, str]:
        """Return the text of each argument but the operator and T."""
        texts = {}
        for declared in self._declared:
            for key, value in declared.given.items():
                texts[declared.prefix + key] = shown(value)
        for datum in data_of(self):
            texts[datum.key] = repr(datum.description)
        for declared in self._declared:
            texts |= declared.description()
        texts |= {event.key: event.description for event in self._events}
        if self._parameters.with_alpha:
            texts["parameters"] = shown(self._parameters.with_alpha)
        return texts

    def __repr__(self) -> str:
        keywords = ", ".join(f"{key}={text}" for key, text in self._texts().items())
        return f"Problem({self.operator!r}, T={self.T!r}, {keywords})"

    def _repr_html_(self) -> str:
        keys = self.operator.description() | {"T": repr(self.T)}
        keys |= {key: text.strip("'") for key, text in self._texts().items() if key != "parameters"}
        if self._is_system:
            keys["unknowns"] = ", ".join(system_names(self))
        values = {name: shown(value) for name, value in self._parameters.with_alpha.items()}
        return markup.card("Problem", markup.equation(keys), markup.definitions(without_defaults(keys | values)))


def _component_count(data: Mapping[str, Any]) -> int | None:
    """Return the number of components of an ordinary equation, or None if none of its data is a list."""
    for key in dict.fromkeys(("initial", "velocity", "source", *data)):
        value = data[key]
        if isinstance(value, PerSample) and value.values.size > len(value):
            value = value.values[0].ravel()
        if value is None or is_single(value) or isinstance(value, Mapping):
            continue
        if not 1 <= len(value) <= MAX_COMPONENTS:
            raise InputError(f"{key} = {shown(value)} must hold from 1 to {MAX_COMPONENTS:,} values")
        return len(value)
    return None


def _check_left_out(given: Mapping[str, Any]) -> None:
    """Refuse arguments for a single unknown that a system has been given."""
    for key, value in given.items():
        is_default = value is None or (isinstance(value, int) and value == 0)
        if not is_default:
            raise InputError(f"{key} = {shown(value)} is for a single unknown; in a system, give it in [unknowns.NAME]")


def system_names(problem: Problem) -> tuple[str, ...]:
    """Return the names of the unknowns of a system. There are none if the problem was given no `unknowns`."""
    if not problem._is_system:
        return ()
    return tuple(declared.name for declared in problem._declared)


def is_nonlinear(problem: Problem) -> bool:
    """Say whether a source depends on an unknown. So counts whatever else makes a step need an iteration.

    That is a system, an operator or a term that varies, a term with `of`, or an event.
    """
    source = problem._declared[0].given["source"]
    if problem._terms.are_linked or problem._events:
        return True
    if problem._is_system or problem.operator.varies or problem._uses_state(source):
        return True
    variable_count = 1 + len(problem.operator.variables)  # t and the coordinates
    keeps_default_u = callable(source) and is_bound(source, "u", variable_count)
    if mentioned(["u"], source) and not keeps_default_u:
        return True
    return is_ordinary_function(source, problem.operator, problem._parameters)


def parameters_of(problem: Problem) -> Parameters:
    """Return the user's parameters."""
    return problem._parameters


def terms_of(problem: Problem) -> Terms:
    """Return the left side of the equation; for a system, the terms of all unknowns together."""
    return problem._terms


def events_of(problem: Problem) -> list[Event]:
    return problem._events


def has_delays(problem: Problem) -> bool:
    """Say whether a source has a delay, which is known before the grid is."""
    names = [declared.name for declared in problem._declared]
    return any(calls_any(names, declared.given["source"]) for declared in problem._declared)


def noises_of(problem: Problem) -> list[DeclaredNoise]:
    """Return the noise of each unknown that has any."""
    return [declared.noise for declared in problem._declared if declared.noise is not None]


def data_per_sample(problem: Problem) -> list[PerSample]:
    """Return the data and the coefficients that have a row for each sample."""
    found = []
    for declared in problem._declared:
        found += [value for value in declared.given.values() if isinstance(value, PerSample)]
        found += declared.full_operator(problem.operator, problem._uses_state).per_sample
    return found


def alpha_left_out(problem: Problem, variants: Variants, *elsewhere: object) -> float:
    """Return what stands on the axis of alpha when a sweep gives none.

    That is the alpha among the parameters, or else the highest order in any variant. The latter is refused if the
    problem, or one of the further values, uses alpha.
    """
    if problem._parameters.alpha is not None:
        return problem._parameters.alpha
    terms = problem._terms
    if "alpha" in terms.names | problem.operator.names or mentions_alpha(*problem._inputs, *elsewhere):
        raise InputError("the sweep has no alpha, which the problem uses; add alpha = 0.5, say")
    return float(terms.highest(variants.crossed).max())


def until(problem: Problem, final_time: float) -> Problem:
    """Return the same problem with another final time."""
    other = copy.copy(problem)
    other.T = final_time
    if other._unknowns:
        other._unknowns = other._make_unknowns()
    return other


def remade(problem: Problem, final_time: float | None, parameters: Mapping[str, Any]) -> Problem:
    """Make the problem anew, with other values for some parameters, and with that final time unless it is None."""
    all_parameters = problem._parameters.with_alpha | dict(parameters)
    until_time = problem._given_final_time if final_time is None else final_time
    with warnings.catch_warnings(action="ignore", category=Notice):  # they were given when it was first made
        return Problem(T=until_time, parameters=all_parameters, **problem._arguments)


def arguments_of(problem: Problem) -> dict[str, Any]:
    """Return the arguments that make the problem, other than T."""
    return problem._arguments | {"parameters": problem._parameters.with_alpha}


def check_parameters_used(problem: Problem, *elsewhere: object) -> None:
    """Refuse a parameter that neither the problem nor any of the further values uses."""
    parameters = problem._parameters
    parameters.check_used(problem._used_names | parameters.mentioned(*elsewhere))


def on_grid(problem: Problem, variant: Variant) -> Problem:
    """Return the problem with the variant's values for the names that change its grid.

    Only a problem whose grid is settled has data, so the functions below need such a one.
    """
    names = problem.operator.grid_names
    if not names:
        return problem
    placed = copy.copy(problem)
    placed.operator = problem.operator.at({name: value for name, value in variant.items() if name in names})
    placed._unknowns = placed._make_unknowns()
    return placed


def unknowns_of(problem: Problem) -> list[Unknown]:
    """Return the unknowns with their data on the problem's grid."""
    return problem._unknowns


def data_of(problem: Problem) -> list[Data]:
    """Return f, v, w, the boundary data and the strength of the noise, of one unknown after the other."""
    return [datum for unknown in problem._unknowns for datum in unknown.all_data]


def describe_data(problem: Problem, variants: Variants) -> dict[str, str]:
    """Return text for each key of the problem but the operator's. It changes whenever the problem does."""
    texts = {"T": repr(problem.T)}
    if problem._is_system:
        texts["unknowns"] = ", ".join(system_names(problem))
    for declared in problem._declared:
        texts |= declared.description()
    for unknown in problem._unknowns:
        if unknown.operator is not problem.operator:
            description = unknown.operator.description()
            texts |= {key: text for key, text in description.items() if key.startswith("unknowns.")}
    for datum in data_of(problem):
        texts[datum.key] = fingerprint(datum, problem.T, variants)
    texts |= {event.key: event.description for event in problem._events}
    if problem._breaks is not None and len(problem._breaks):
        texts["breaks"] = describe_array(problem._breaks)
    return texts


def input_files(problem: Problem) -> list[DataFile]:
    """Return the files that the operators and the data were read from."""
    operator_files = list(problem.operator.files)
    for unknown in problem._unknowns:
        operator_files += unknown.operator.files
    data_files = [datum.file for datum in data_of(problem) if datum.file]
    return list(dict.fromkeys(operator_files)) + data_files


def fingerprint(data: Data, final_time: float, variants: Variants) -> str:
    """Return text that tells these data from others. A callable is known by a weighted sum of its values."""
    if not isinstance(data, CallableData):
        return data.description
    node_weights = 1 + probe_times(1.0, data.operator.points) ** 2
    time_count = _FINGERPRINT_TIMES if data.uses_time or data.unknowns else 1
    sums = []
    for variant in variants.some(data.names, _FINGERPRINT_VARIANTS).variants():
        for time in probe_times(final_time, time_count):
            # A velocity need not be defined for alpha ≤ 1.
            values = finite_or_zero(data.unchecked(np.array([time]), variant))
            sums.append(values[0] @ node_weights)
    sum_weights = np.sqrt(np.arange(1, len(sums) + 1))
    return f"callable with signature {np.dot(sums, sum_weights):.11g}"
