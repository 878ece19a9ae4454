"""The commands. Each imports what it needs when it runs, so that `--help` answers at once."""

import gc
import os
import signal
import sys
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gpufrac.errors import BackendError, InputError, Notice
from gpufrac.interrupts import repeating_lost_interrupts
from gpufrac.version import __version__

if TYPE_CHECKING:
    from gpufrac.store.view import View

Command = Callable[..., None]
_FILE = click.Path(path_type=Path)
_AXES = ("scheme", "alpha", "tolerance", "steps", "tau", "p", "q")

_overwrite = click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
_threads = click.option("--threads", metavar="N", help="Default: every core that this process may use.")
_result = click.option(
    "-o", "--output", type=_FILE, help="The HDF5 file. Default: the sweep file's name with .h5, here."
)
_backend = click.option("--backend", metavar="auto|cuda|cpu|numpy", help="Default: GPUFRAC_BACKEND, or auto.")
_memory = click.option(
    "--memory", metavar="SIZE", help="Bound on the working set, such as 2GB. Default: half of what is free."
)
_quiet = click.option("--quiet", is_flag=True, help="No progress; notices and errors are still printed.")
_error = click.option(
    "--error", type=click.Choice(["final", "u", "regularity"], case_sensitive=False), help="The error to tabulate."
)


def _filters(command: Command) -> Command:
    meaning = "Only these values of a parameter; may be repeated."
    command = click.option("--where", multiple=True, metavar="NAME=V,...|LOW:HIGH", help=meaning)(command)
    for axis in reversed(_AXES):
        names = (f"--{axis}", f"-{axis}") if len(axis) == 1 else (f"--{axis}",)
        values = "NAME,..." if axis == "scheme" else "V,...|LOW:HIGH"
        command = click.option(*names, multiple=True, metavar=values, help=f"Only these values of {axis}.")(command)
    return click.argument("result", type=_FILE)(command)


def _selected(result: Path, filters: dict[str, tuple[str, ...]]) -> "View":
    from gpufrac.store.reading import FileReader
    from gpufrac.store.view import View

    wanted: dict[str, Any] = {}
    for condition in filters.pop("where"):
        name, _, values = (part.strip() for part in condition.partition("="))
        if not (name and values):
            raise InputError(f"--where {condition} needs a name and its values, as in --where D=0.1 or D=0.1:1")
        filters[name] = (*filters.get(name, ()), values)
    for axis, given in filters.items():
        if len(given) == 1 and given[0].count(":") == 1:
            wanted[axis] = slice(*(end or None for end in given[0].split(":")))
        elif given:
            wanted[axis] = ",".join(given).split(",")
    return View(FileReader(result)).where(wanted)


def _write(result: Path, writers: Mapping[Path, Callable[[Path], object]], overwrite: bool) -> None:
    """Write each output with its function. None appears under its name before all are written."""
    from gpufrac.store.output import replacing, sole_writer

    for output in writers:
        if output.resolve() == result.resolve():
            raise InputError(f"output = {output} is the result itself; choose another name")
    with ExitStack() as stack:
        locks = [stack.enter_context(sole_writer(output, overwrite)) for output in writers]
        for output, write in writers.items():
            write(stack.enter_context(replacing(output)))
        for lock in locks:
            lock.confirm()


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="gpufrac")
def commands() -> None:
    """Solve time-fractional evolution equations for many schemes, orders and steps at once.

    Start with `gpufrac init`, then `gpufrac run subdiffusion.toml`.
    """


@commands.command()
@click.argument("sweep_file", type=_FILE)
@_result
@_backend
@_threads
@_memory
@click.option("--resume", is_flag=True, help="Finish the pending cases of the output.")
@_overwrite
@click.option("--dry-run", is_flag=True, help="Check everything and print the sizes; write nothing.")
@click.option("--scheduler", metavar="ADDRESS", help="A Dask scheduler, or `local` to start one.")
@_quiet
def run(sweep_file: Path, output: Path | None, dry_run: bool, quiet: bool, **options: Any) -> None:
    """Solve a sweep file and write its result."""
    from gpufrac.cli import running
    from gpufrac.cli.sweep_file import read_sweep_file
    from gpufrac.store.output import check_not_an_input
    from gpufrac.study.runner import Settings

    (problem, sweep), output = read_sweep_file(sweep_file), output or Path(sweep_file.stem + ".h5")
    check_not_an_input(output, [sweep_file])
    settings = Settings(output, progress=False if quiet else None, **options)
    if dry_run:
        running.dry_run(problem, sweep, settings, output)
    else:
        running.real_run(problem, sweep, settings, output, quiet)


@commands.command()
@click.argument("sweep_file", type=_FILE)
@_result
@_backend
@_threads
@_memory
@_overwrite
@_quiet
def fit(sweep_file: Path, output: Path | None, quiet: bool, **options: Any) -> None:
    """Fit a sweep file to its measurements, print the values, and write the result."""
    from gpufrac.cli import running
    from gpufrac.cli.sweep_file import read_fit_file
    from gpufrac.store.output import check_not_an_input
    from gpufrac.study.runner import Settings

    (problem, request), output = read_fit_file(sweep_file), output or Path(sweep_file.stem + ".h5")
    check_not_an_input(output, [sweep_file])
    running.fit(problem, request, Settings(output, progress=False if quiet else None, **options), output, quiet)


@commands.command()
@click.argument("example", required=False)
@click.option("-o", "--output", type=_FILE, help="Default: EXAMPLE.toml.")
@click.option("--list", "only_list", is_flag=True, help="Only list the examples.")
@_overwrite
def init(example: str | None, output: Path | None, only_list: bool, overwrite: bool) -> None:
    """Write a commented sweep file, and list the examples."""
    from gpufrac.cli.examples import DEFAULT, examples, write_example

    if only_list or example is None:
        click.echo("Examples, for `gpufrac init NAME`:")
        for name, summary in examples().items():
            click.echo(f"  {name:20} {summary}")
    if not only_list:
        written = write_example(example or DEFAULT, output, overwrite)
        command = "fit" if "\n[fit]" in written[0].read_text(encoding="utf-8") else "run"
        click.echo(f"Wrote {', '.join(map(str, written))}. Next: gpufrac {command} {written[0]}")


@commands.command()
@_filters
@click.option("--all", "everything", is_flag=True, help="Print every table for every case, and how they were solved.")
@_error
def show(result: Path, everything: bool, error: str | None, **filters: tuple[str, ...]) -> None:
    """Print the tables of a result."""
    from gpufrac.views.latex import check_error_option
    from gpufrac.views.terminal import sections

    view = _selected(result, filters)
    check_error_option(view, error)
    click.echo("\n\n".join(sections(view, everything, error)))


@commands.command()
@_filters
@click.option("-o", "--output", type=_FILE, required=True, help="A .csv, .tex, .npz, .mat or .xdmf file.")
@_error
@click.option("--history", is_flag=True, help="In CSV, a row for each case and time, with the probes and norms.")
@_overwrite
def export(
    result: Path, output: Path, error: str | None, history: bool, overwrite: bool, **filters: tuple[str, ...]
) -> None:
    """Write a result as CSV, LaTeX, NumPy or MATLAB data, or one case for ParaView."""
    from gpufrac.views.export import exporter

    view = _selected(result, filters)
    _write(result, exporter(view, output, error, history), overwrite)


@commands.command()
@_filters
@click.option("-o", "--output", type=_FILE, help="An .html page (default: the result's name), or a .pdf, .svg or .png.")
@click.option("--figure", metavar="KIND", help="The one figure to write as .pdf, .svg or .png.")
@click.option("--of", metavar="NAME", help="The probe, statistic or unknown that this figure shows.")
@click.option("--against", metavar="NAME[,NAME]", help="The parameter along its axis, or the two of a map.")
@_overwrite
def report(
    result: Path,
    output: Path | None,
    figure: str | None,
    of: str | None,
    against: str | None,
    overwrite: bool,
    **filters: tuple[str, ...],
) -> None:
    """Write figures and tables as one offline page."""
    view, target = _selected(result, filters), output or Path(result.stem + ".html")

    from gpufrac.views.report import reporter

    axes = against if against is None or "," not in against else [name.strip() for name in against.split(",")]
    write = reporter(target, figure, of=of, against=axes)
    _write(result, {target: lambda path: write(view, path)}, overwrite)


@commands.command()
def doctor() -> None:
    """Check the backends that work here against each other."""
    from gpufrac.cli.doctor import examine

    if not examine(click.echo):
        sys.exit(1)


@commands.command()
@click.option("--backend", multiple=True, metavar="NAME", help="Default: each that works.")
@click.option("--workload", multiple=True, metavar="NAME", help="Such as line, general or wide. Default: all.")
@_threads
@click.option("--repeats", type=click.IntRange(1), default=2, show_default=True, help="Runs of each; the best counts.")
@click.option("--large", is_flag=True, help="Workloads that fill a large GPU, against one CPU thread and all.")
@click.option("--tiny", is_flag=True, hidden=True)  # shrinks the large workloads, to try them on a simulated device
def bench(
    backend: tuple[str, ...], workload: tuple[str, ...], threads: Any, repeats: int, large: bool, tiny: bool
) -> None:
    """Time each backend on standard workloads."""
    from gpufrac.backend.choice import BACKENDS
    from gpufrac.checks import choice
    from gpufrac.cli.bench import rows
    from gpufrac.cli.large_bench import compare_with_cpu
    from gpufrac.cli.workloads import LARGE, WORKLOADS

    backends = [choice("backend", name, BACKENDS) for name in backend]
    names = [choice("workload", name, LARGE if large else WORKLOADS) for name in workload]
    if not large:
        for row in rows(backends, names, threads, repeats):
            click.echo(row)
    elif backends not in ([], ["cuda"]):
        raise InputError("--large compares backend cuda with cpu; leave out --backend")
    elif not compare_with_cpu(click.echo, names or list(LARGE), threads=threads, repeats=repeats, is_tiny=tiny):
        sys.exit(1)


def _say(kind: str, message: object) -> None:
    text = "".join(character if character.isprintable() or character == "\n" else "?" for character in str(message))
    click.echo(f"gpufrac: {kind}: {text}", err=True)


def _say_warnings_once() -> None:
    said = set()

    def say(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        if str(message) not in said:
            said.add(str(message))
            _say("notice" if category is Notice else "warning", message)

    warnings.simplefilter("always", Notice)
    warnings.showwarning = say


def _interrupt(*_: object) -> None:
    raise KeyboardInterrupt


def launch() -> None:
    """The `gpufrac` program. Python's collector would spend much of a short run on what the imports create."""
    gc.set_threshold(100_000)
    # HDF5 reads this when it loads. Its locks fail on many cluster file systems, and an output has a lock of its own.
    os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
    try:
        main()
    finally:
        gc.freeze()


def _run_command() -> Any:
    try:
        return commands.main(prog_name="gpufrac", standalone_mode=False)
    except click.Abort as abort:
        # Click takes every EOFError for Ctrl-D at a prompt, and no command has one.
        raise (abort.__cause__ if isinstance(abort.__cause__, EOFError) else KeyboardInterrupt) from None


def main() -> None:
    signal.signal(signal.SIGTERM, _interrupt)
    for stream in (sys.stdout, sys.stderr):  # a terminal that is not UTF-8 gets ? for α
        getattr(stream, "reconfigure", lambda errors: None)(errors="replace")
    _say_warnings_once()
    try:
        with repeating_lost_interrupts(signal.SIGTERM):  # a background job ignores SIGINT
            code = _run_command()
        sys.exit(code)
    except click.ClickException as error:
        error.show()
        sys.exit(error.exit_code)
    except (InputError, BackendError) as error:
        _say("error", error)
        sys.exit(2)
    except KeyboardInterrupt:
        _say("stopped", "interrupted")
        sys.exit(130)
    except OSError as error:
        _say("error", f"a file cannot be read or written: {error}")
        sys.exit(1)
    except Exception as error:
        if os.environ.get("GPUFRAC_TRACEBACK"):
            raise
        hint = "Lower --memory" if isinstance(error, MemoryError) else "Set GPUFRAC_TRACEBACK=1 to see where"
        _say("error", f"{type(error).__name__}: {error}. {hint}")
        sys.exit(1)
