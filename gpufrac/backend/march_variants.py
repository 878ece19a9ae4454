"""The variants of the convolution's kernel, each of which is compiled when it is first used, and their arguments."""

from functools import cache
from itertools import product
from pathlib import Path

import cpu_fallback.task
from cpu_fallback.task import BLOCK, SECOND, THETA, MarchTask
from gpufrac.backend.march import Tuning, march
from gpufrac.translator.cache import source_digest
from gpufrac.translator.grid.signature import GridArray, GridKernel


@cache
def _digest() -> str:
    this_file = Path(__file__)
    return source_digest(this_file, this_file.with_name("march.py"), Path(cpu_fallback.task.__file__))


@cache
def _variant(is_complex: bool, with_sums: bool, is_plain: bool, on_device: bool) -> GridKernel:
    number = complex if is_complex else float
    task = MarchTask(
        done=int,  # type: ignore[arg-type]
        eigenvalues=GridArray(("spectra", "modes"), number),
        rule=GridArray(("cases", 4)),
        head=GridArray(("cases", "lags")),
        tail=GridArray(("cases", "terms")),
        powers=GridArray((BLOCK + 1, "terms")),
        state=GridArray(("cases", "state rows", "modes"), number),
        dataset=GridArray(("cases",), int),
        amplitudes=GridArray(("cases", "steps", "products"), number),
        shapes=GridArray(("datasets", "products", "modes"), number),
        source=GridArray(("sources", "source rows", "modes"), number),
        slots=GridArray(("steps",), int),
        u=GridArray(("cases", "kept steps", "modes"), number),
        dtu=GridArray(("cases", "kept steps", "modes"), number),
        weights=GridArray(("spectra", 2, "modes")) if with_sums else None,
        sums=GridArray(("cases", 3, "steps")) if with_sums else None,
    )
    tiles = (2, 1) if is_complex and on_device else (4, 2, 1)  # Four complex sums would not fit a GPU's registers.
    return GridKernel(
        key=f"{_digest()} march {is_complex=} {with_sums=} {is_plain=} {on_device=}",
        function=march,
        arguments=(task, int, Tuning(is_plain, tiles)),
        rows="cases",
        columns="modes",
        along="steps",
        nearby_axis="state rows",
        registers=1 if is_complex else 2,  # The two parts of a complex number already share each weight.
        resident_blocks=2 if is_complex else 3,
    )


def variants(on_device: bool) -> list[GridKernel]:
    """Return all variants of a backend, with the most common first."""
    plainness = (False,) if on_device else (True, False)
    return [_variant(*flags, on_device) for flags in product((False, True), (True, False), plainness)]


def variant_for(task: MarchTask, on_device: bool) -> GridKernel:
    """Return the variant for a task. On a device all schemes take the same, so that they can share a launch."""
    is_plain = not on_device and not task.rule[:, [THETA, SECOND]].any()
    return _variant(task.state.dtype.kind == "c", task.sums is not None, is_plain, on_device)


def arguments_of(task: MarchTask) -> tuple[MarchTask, bool, None]:
    """Return the arguments of `march` that follow the span, with None for the variant's constant tuning.

    Of the steps that are done, only their place in the ring matters.
    """
    window = task.head.shape[1] - BLOCK
    return task._replace(done=task.done % window), task.source is not None, None
