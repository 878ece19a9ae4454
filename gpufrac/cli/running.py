"""`gpufrac run` and `gpufrac fit`."""

import errno
import shlex
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

import click

from gpufrac.errors import BackendError, InputError
from gpufrac.problem.problem import Problem
from gpufrac.problem.sweep import Sweep
from gpufrac.store.output import check_writable
from gpufrac.store.view import View
from gpufrac.study.result import view_of
from gpufrac.study.runner import Runner, Settings, run
from gpufrac.views.description import outcome_counts
from gpufrac.views.terminal import fit_sections, wrapped

if TYPE_CHECKING:
    from gpufrac.fitting.request import Request


def dry_run(problem: Problem, sweep: Sweep, settings: Settings, output: Path) -> View:
    """Print the forecast, and return what is known before any case is solved."""
    check_writable(output, overwrite=True)
    with ExitStack() as stack:
        runner = Runner(problem, sweep, settings, stack)
        click.echo("\n".join(map(wrapped, [*runner.forecast(), *runner.warnings()])))
        runner.check_room()
        return runner.unsolved()


def _say_not_written(output: Path, error: OSError) -> None:
    is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    reason = f"the disk is full, or a quota is reached ({error.strerror}); make room" if is_full else str(error)
    click.echo(f"gpufrac: error: {output} or a temporary file cannot be written: {reason}", err=True)


def real_run(problem: Problem, sweep: Sweep, settings: Settings, output: Path, quiet: bool) -> None:
    # With --overwrite, a file that is still the old one must not be offered for resuming.
    before = output.stat().st_ino if output.is_file() and not settings.resume else None
    try:
        result = run(problem, sweep, settings)
    except (InputError, BackendError):
        raise
    except (KeyboardInterrupt, Exception) as error:
        if isinstance(error, OSError):
            _say_not_written(output, error)
        if output.is_file() and output.stat().st_ino != before:
            command = shlex.join(
                ["gpufrac", *(a for a in sys.argv[1:] if a not in ("--resume", "--overwrite")), "--resume"]
            )
            click.echo(f"gpufrac: the finished cases are kept in {output}. To continue:\n  {command}", err=True)
        if isinstance(error, OSError):
            sys.exit(1)
        raise
    if not quiet:
        click.echo(
            f"{output}: {outcome_counts(view_of(result))}. See `gpufrac show {shlex.quote(str(output))}`.", err=True
        )


def fit(problem: Problem, request: "Request", settings: Settings, output: Path, quiet: bool) -> None:
    from gpufrac.fitting.fitter import fitted

    try:
        with fitted(problem, request, settings) as (view, _, _):
            click.echo("\n\n".join(fit_sections(view)))
    except BrokenPipeError:  # The reader of the tables has left, and the file is written.
        raise
    except OSError as error:
        _say_not_written(output, error)
        sys.exit(1)
    if not quiet:
        click.echo(f"\nWrote {output}. For the figure: gpufrac report {shlex.quote(str(output))}", err=True)
