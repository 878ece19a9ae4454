"""`gpufrac run`."""

import errno
import shlex
import sys
from pathlib import Path

import click

from gpufrac.checks import size_text
from gpufrac.errors import BackendError, InputError
from gpufrac.problem.problem import input_files
from gpufrac.store.output import check_writable
from gpufrac.study import contents
from gpufrac.study.result import view_of
from gpufrac.study.runner import Settings, Study, prepared, run, warnings_before
from gpufrac.views.outcomes import outcome_counts
from gpufrac.views.terminal import wrapped


def dry_run(study: Study, settings: Settings, output: Path) -> None:
    check_writable(output, overwrite=True)
    with prepared(study, settings) as ready:
        job, plan, sizes = ready.job, ready.plan, " × ".join(map(str, study.axes.cases))
        pending = sum(len(batch.cases) for batch in plan.batches)
        lines = [
            f"cases:     {job.applicable.size:,} (scheme × alpha × steps = {sizes}), {pending:,} to solve",
            f"unknowns:  {job.setup.operator.points:,}, {'real' if job.setup.is_real else 'complex'}",
            f"backend:   {ready.executor.backend} on {ready.executor.device}",
            f"batches:   {len(plan.batches):,}, {plan.lanes} at a time",
            f"memory:    about {size_text(plan.bytes)}, beside Python and its libraries",
            f"file size: {size_text(contents.result_bytes(job, study.history))}",
            *warnings_before(ready),
        ]
        click.echo("\n".join(map(wrapped, lines)))
        if not ready.resuming:
            contents.check_room(job, output)


def check_not_an_input(study: Study, sweep_file: Path, output: Path) -> None:
    if any(
        output.resolve() == path.resolve() for path in (sweep_file, *(file.path for file in input_files(study.problem)))
    ):
        raise InputError(f"output = {output} is one of the sweep's own input files; choose another name")


def real_run(study: Study, settings: Settings, output: Path) -> None:
    # With --overwrite, a file that is still the old one must not be offered for resuming.
    before = output.stat().st_ino if output.is_file() and not settings.resume else None
    try:
        result = run(study, settings)
    except (InputError, BackendError):
        raise
    except (KeyboardInterrupt, Exception) as error:
        if isinstance(error, OSError):
            full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            reason = f"the disk is full, or a quota is reached ({error.strerror}); make room" if full else str(error)
            click.echo(f"gpufrac: error: {output} or a temporary file cannot be written: {reason}", err=True)
        if output.is_file() and output.stat().st_ino != before:
            command = shlex.join(
                ["gpufrac", *(a for a in sys.argv[1:] if a not in ("--resume", "--overwrite")), "--resume"]
            )
            click.echo(f"gpufrac: the finished cases are kept in {output}. To continue:\n  {command}", err=True)
        if isinstance(error, OSError):
            sys.exit(1)
        raise
    if settings.progress:
        click.echo(
            f"{output}: {outcome_counts(view_of(result))}. See `gpufrac show {shlex.quote(str(output))}`.", err=True
        )
