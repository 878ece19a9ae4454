"""`run`: the command `gpufrac run`, from Python."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from gpufrac import checks
from gpufrac.cli import running
from gpufrac.cli.sweep_file import read_sweep_file
from gpufrac.inputs import FilePath, Number
from gpufrac.interrupts import repeating_lost_interrupts
from gpufrac.store.output import check_not_an_input
from gpufrac.study import runner
from gpufrac.study.result import Result

if TYPE_CHECKING:
    from distributed import Client


def run(
    path: FilePath,
    output: FilePath | None = None,
    *,
    overwrite: bool = False,
    resume: bool = False,
    dry_run: bool = False,
    backend: str | None = None,
    threads: int | None = None,
    memory: Number | None = None,
    scheduler: str | None = None,
    client: Client | None = None,
    quiet: bool = False,
) -> Result:
    """Solve a sweep file and write its result, as ``gpufrac run`` does.

    Parameters
    ----------
    path : str or path
        The sweep file.
    output : str or path, optional
        The HDF5 file. By default it has the sweep file's name with ".h5", and lies in the current folder.
    overwrite : bool, default False
        Replace the output if it exists.
    resume : bool, default False
        Solve only the cases that the output still lacks. In a notebook, this makes a cell safe to run again.
    dry_run : bool, default False
        Check everything and print the sizes, but solve and write nothing.
    backend : {"auto", "cuda", "cpu", "numpy"}, optional
        Where to compute. The default is the environment variable GPUFRAC_BACKEND, or "auto".
    threads : int, optional
        The most threads to use. The default is every core.
    memory : str or int, optional
        A bound on the working set, such as "2GB". The default is half of what is free.
    scheduler : str, optional
        The address of a Dask scheduler, or "local" to start one.
    client : distributed.Client, optional
        A Dask client, in place of `scheduler`.
    quiet : bool, default False
        Show no progress. Otherwise a long run shows it in a terminal or a notebook.

    Returns
    -------
    Result
        The result, which reads its arrays from the output when they are asked for. In a dry run, nothing is solved, so
        every case is pending.

    Examples
    --------
    >>> from pathlib import Path
    >>> import gpufrac as gf
    >>> _ = Path("study.toml").write_text('''
    ... [problem]
    ... source = "-u"
    ... initial = 1
    ... [sweep]
    ... alpha = [0.5, 1]
    ... ''')
    >>> gf.run("study.toml")["u"][..., -1].ravel().round(4)
    array([0.4276, 0.3679])
    """
    sweep_file = checks.path("path", path)
    problem, sweep = read_sweep_file(sweep_file)
    target = Path(sweep_file.stem + ".h5") if output is None else checks.path("output", output)
    check_not_an_input(target, [sweep_file])
    settings = runner.Settings(
        output=target,
        overwrite=overwrite,
        resume=resume,
        backend=backend,
        threads=threads,
        memory=memory,
        client=client,
        progress=False if quiet else None,
        scheduler=scheduler,
    )
    with repeating_lost_interrupts():
        if dry_run:
            return Result(running.dry_run(problem, sweep, settings, target))
        return runner.run(problem, sweep, settings)
