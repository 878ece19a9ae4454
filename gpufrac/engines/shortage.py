"""The refusal of a case that does not fit in memory, which names what takes the most of it."""

from dataclasses import dataclass

from gpufrac.checks import size_text
from gpufrac.engines.interface import Budget, Needs
from gpufrac.errors import InputError

_TELLING_SHARE = 0.1  # of the memory; a smaller cause is not worth the user's trouble


@dataclass(frozen=True)
class Cause:
    bytes: int
    subject: str  # of the message
    fix: str


@dataclass(frozen=True)
class SmallestBatch:
    """One case in its shortest chunks."""

    bytes: int
    host_bytes: int  # of those, where the backend is a device
    shared_bytes: int  # that all batches share, beside those


def output_causes(needs: Needs, kept_times: int, bytes_per_time: int = 0) -> list[Cause]:
    """Return the memory that the requested output takes. The engine itself adds `bytes_per_time` for each kept time."""
    of_probes = needs.probe_weight_bytes + needs.probe_snapshot_bytes * kept_times
    of_times = (needs.snapshot_bytes - needs.probe_snapshot_bytes + bytes_per_time) * kept_times
    probes = f"{needs.probes:,} probe{'' if needs.probes == 1 else 's'}"
    return [
        Cause(of_probes, f"`probes`, with {probes} at {kept_times:,} times,", "use fewer probes or times"),
        Cause(of_times, f"`times` or `history`, with {kept_times:,} times,", "keep fewer times"),
    ]


def too_large(smallest: SmallestBatch, budget: Budget, causes: list[Cause]) -> InputError:
    needed = smallest.bytes
    allowed = budget.bytes
    kind = "memory"
    more_memory = "raise --memory"
    if budget.host_bytes is not None and needed <= allowed:
        needed = smallest.host_bytes
        allowed = budget.host_bytes
        kind = "the host's memory"
    elif budget.on_device:
        kind = "the device's memory"
        more_memory = "raise --memory if it is the limit, or use --backend cpu"

    cause = max(causes, key=lambda one: one.bytes)
    is_telling = cause.bytes >= _TELLING_SHARE * (smallest.shared_bytes + needed)
    return InputError(
        f"{cause.subject if is_telling else 'even this small problem'} needs "
        f"{size_text(1.02 * (smallest.shared_bytes + needed))} of {kind} for one case, and "
        f"{size_text(smallest.shared_bytes + allowed)} is allowed; "
        f"{f'{cause.fix}, or {more_memory}' if is_telling else more_memory}"
    )
