"""Whether a file was begun for the same sweep.

A callable has no text by which to tell that it has changed, so it is known by the values that the sweep uses.
"""

import json
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gpufrac.analysis.reference import Reference
from gpufrac.arrays import Array
from gpufrac.errors import InputError, notice
from gpufrac.formulas.features import Features
from gpufrac.formulas.quantities import Variant
from gpufrac.problem.axes import coordinate, step_axis
from gpufrac.problem.data import CallableData, Data
from gpufrac.problem.equation import Equation
from gpufrac.problem.means import Averager
from gpufrac.problem.source import GOLDEN, survey
from gpufrac.problem.sweep import Sweep
from gpufrac.problem.unknowns import StackedData
from gpufrac.schemes import SCHEMES
from gpufrac.store.view import View, axis_text
from gpufrac.study.contents import reference_of
from gpufrac.study.parts import Part
from gpufrac.version import __version__

_STRETCHES = 32  # of time, each with its own sums, so that large values hide no change among small ones
_VARIANT_GROUPS = 32  # likewise
_VALUES_AT_ONCE = 2**16
_DENSE = 512
_ROUNDING = 1e-12  # by which another machine's functions may differ

Signature = list[list[float]]  # for each stretch: a weighted sum of the values, and the same of their sizes


def _values_used(
    equation: Equation, sweep: Sweep, reference: Reference | None, data: Data, variant: Variant
) -> Iterator[tuple[Array, Array]]:
    """Shares of the final time, and the fields there."""
    counts, alphas = set(sweep.counts.tolist()), sweep.alphas
    schemes = [SCHEMES[name] for name in sweep.axes["scheme"]]
    height, is_source = max(1, _VALUES_AT_ONCE // equation.operator.points), data is equation.source.data
    if is_source and any(scheme.averages_source and alphas.min() <= scheme.max_alpha for scheme in schemes):
        averager = Averager(equation.source, variant)
        for steps in sorted(counts):
            for first in range(0, steps, height):
                shares = np.arange(first, min(steps, first + height) + 1) / steps
                yield shares[1:], averager.means(equation.final_time * shares)
    ends = (True, True)
    if (
        is_source and reference is not None and reference.kind == "radau"
    ):  # its steps are not known yet, so finer ones stand for them
        counts |= {steps * max(2 * math.ceil(256 / steps), least) for steps in counts for least in (4, 8)}
    elif is_source:  # it need not be defined at an end that no scheme uses
        schemes = [scheme for scheme in schemes if not scheme.averages_source]
        thetas = np.array([scheme.theta(alphas) for scheme in schemes])
        ends = (bool(np.any(thetas > 0)) or any(scheme.corrections for scheme in schemes), bool(np.any(thetas < 1)))
    every = np.unique(np.concatenate([np.arange(1 - ends[0], steps + ends[1]) / steps for steps in counts]))
    if not sweep.is_classic:  # its times are too many, or not known yet, so a dense sample stands for them
        breaks = data.features(equation.final_time, variant).between(0, equation.final_time) / equation.final_time
        between = survey(np.linspace(0, 1, _DENSE + 1), Features(breaks))[0]
        every = np.unique(np.r_[every, between, np.geomspace(1e-20, 1, _DENSE // 4)])
    for first in range(0, len(every), height):
        shares = every[first : first + height]
        yield shares, data.unchecked(equation.final_time * shares, variant)


def _signature(data: Data, used: Iterator[tuple[Array, Array]]) -> Signature:
    sums = np.zeros((_STRETCHES + 1, 2))
    in_space = 1 + np.arange(data.operator.points) ** 2 * GOLDEN % 1
    for shares, fields in used:
        parts = np.where(np.isfinite(fields), fields.real + GOLDEN * fields.imag, 0)
        totals = np.stack([parts @ in_space, np.abs(parts) @ in_space], axis=1)
        np.add.at(sums, (shares * _STRETCHES).astype(int), (2 + np.sin(1e4 * shares))[:, None] * totals)
    return [list(row) for row in sums.tolist()]


def _signatures_by_variant(parts: Sequence[Part], sweep: Sweep) -> Iterator[tuple[str, float, Signature]]:
    """Each with the key of its callable, and the share of that key's variants that come before it."""
    for number, part in enumerate(parts):
        equation, reference, start = part.equation, reference_of(part), np.zeros(1)
        formula = reference and reference.formula
        of_problem = [data for one in equation.unknowns for data in one.all_data]
        of_output = [data for one in part.recorders for data in one.data]
        for data in (*of_problem, *(formula.parts if isinstance(formula, StackedData) else [formula]), *of_output):
            # The definition is enough for one that is a single field.
            if not isinstance(data, CallableData) or not (data.uses_time or data.names or len(parts) > 1):
                continue
            for row, variant in enumerate((every := equation.variants.every(data.names)).variants()):
                if data.uses_time:
                    signature = _signature(data, _values_used(equation, sweep, reference, data, variant))
                else:
                    signature = _signature(data, iter([(start, data.unchecked(start, variant))]))[:1]
                yield data.key, (number + row / len(every)) / len(parts), signature


def signatures(parts: Sequence[Part], sweep: Sweep) -> dict[str, str]:
    """As an attribute. Where there are many variants, neighbours share their sums."""
    sums: dict[str, dict[int, Array]] = defaultdict(dict)
    for key, share, signature in _signatures_by_variant(parts, sweep):
        group = int(share * _VARIANT_GROUPS)
        sums[key][group] = sums[key].get(group, 0) + np.array(signature) * (1 + np.sin(1e4 * share) / 2)
    found = {key: np.concatenate(list(groups.values())).tolist() for key, groups in sums.items()}
    return {"callables": json.dumps(found)} if found else {}


def _differ(before: Signature, now: Signature) -> bool:
    if len(before) != len(now):
        return True
    (old, old_size), (new, new_size) = np.transpose(before), np.transpose(now)
    return bool(np.any(np.abs(new - old) > _ROUNDING * np.maximum(old_size, new_size)))


def check_resumable(existing: View, attrs: dict[str, Any], sweep: Sweep) -> None:
    (stored, current), changes = (json.loads(known["definition"]) for known in (existing.attrs, attrs)), []
    for section in stored | current:
        for key in stored.get(section, {}) | current.get(section, {}):
            before, now = (known.get(section, {}).get(key, "absent") for known in (stored, current))
            if before != now:
                changes.append(f"{key} was {before} and is now {now}")
    if existing.step_axis != step_axis(sweep.axes):
        changes.append(f"its axis was {coordinate(existing.step_axis)} and is now {coordinate(step_axis(sweep.axes))}")
    for name, now_values in (sweep.axes | sweep.sampled).items():
        values = existing.axes.get(name, now_values)  # the definition tells of a new parameter
        if name != "tau" and not np.array_equal(values, now_values):
            before, now = axis_text(values), axis_text(now_values)
            if before == now:
                position = int(np.argmax(values != now_values))
                before, now = (f"{axis[position].item()!r} at position {position}" for axis in (values, now_values))
            changes.append(f"{name} was [{before}] and is now [{now}]")
    if not changes and existing.probes != list(sweep.probes):
        changes = [f"the probes were in the order {', '.join(existing.probes)}"]
    old_callables, callables = (json.loads(known.get("callables", "{}")) for known in (existing.attrs, attrs))
    if not changes:
        changed = (key for key in old_callables if _differ(old_callables[key], callables.get(key, [])))
        changes = [f"{key} is a callable whose values have changed" for key in changed]
    if changes:
        raise InputError(
            f"{existing.reader.path} cannot be resumed: {'; '.join(changes)}. "
            "Undo the change, or start afresh with --overwrite or another output"
        )
    if unknown := " and ".join(key for key in callables if key not in old_callables):
        notice(f"an earlier gpufrac wrote {existing.name}, and kept too little to prove that {unknown} is unchanged")
    elif (version := existing.attrs.get("gpufrac_version")) != __version__:
        notice(
            f"gpufrac {version} began {existing.name}, and its finished cases are kept as they are; start afresh with "
            f"--overwrite if they need the corrections of {__version__}"
        )
