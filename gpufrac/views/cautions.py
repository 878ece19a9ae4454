"""The warnings that a result carries in its attributes, in words."""

import json
from collections.abc import Mapping
from typing import Any


def spoilt_starts(attrs: Mapping[str, Any], schemes: list[str], first_step: float = 1) -> list[str]:
    """For the snapshots from `first_step` on."""
    found = json.loads(attrs.get("starting_error", "{}"))
    lines = []
    for name in (name for name in schemes if name in found and first_step <= found[name]["step"]):
        extent = f"up to about step {found[name]['step']:,}, by an estimated {100 * found[name]['error']:,.0f}%"
        lines.append(
            f"the snapshots of {name} are spoilt {extent} of the solution at worst, in some cases to the end: its "
            "start has not died down, or its steps are too long for the waves. Take more steps"
            if found[name]["lasting"]
            else f"the start of {name} spoils its snapshots {extent} of the solution at worst. Use later times, or "
            "more steps before the first time that you need"
        )
    return lines


def stored_cautions(attrs: Mapping[str, Any], schemes: list[str]) -> list[str]:
    lines: list[str] = json.loads(attrs.get("cautions", "[]"))
    shares = json.loads(attrs.get("left_out", "{}"))
    if max(shares.values(), default=0) > 1e-12:
        parts = ", ".join(f"{100 * share:.3g}% of {key}" for key, share in shares.items())
        lines.append(f"the kept modes leave out, in L2: {parts}")
    return lines + spoilt_starts(attrs, schemes)
