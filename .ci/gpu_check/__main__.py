"""Runs the parts in turn, and writes the report again after each."""

import argparse
import resource
import signal
import subprocess
import sys
import tempfile
import time
import traceback
from contextlib import ExitStack
from pathlib import Path

from gpu_check import parts
from gpu_check.processes import PROJECT, run_python
from gpu_check.report import Report

# The seconds of each part, which also gets what the earlier ones left. On a new machine, `doctor` compiles for all.
PARTS = {
    "doctor": (parts.doctor, 80),
    "main job": (parts.main_job, 35),
    "launches": (parts.launches, 45),
    "million": (parts.million, 35),
    "tests": (parts.gpu_tests, 165),
    "bench": (parts.bench, 115),
}
_SECONDS_TO_FIND_THE_CARD = 60  # which count among those of the first part
_SMALL_SLOWDOWN = 8  # of a simulated device

# These compile the CPU's kernels on spare cores, while the first part keeps one busy.
_WARM_UPS = (
    "import gpufrac as gf; gf.solve(gf.Problem(gf.Diagonal([-1]), initial=1), 'be', 0.5, 8, backend='cpu')",
    "import gpufrac as gf; gf.sweep(gf.Problem(unknowns={'u': {'source': '1-v'}, 'v': {}}), alpha=0.5, backend='cpu')",
)


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(".ci/gpu", description="Prove the CUDA backend, and write FOLDER/report.txt.")
    parser.add_argument("folder", nargs="?", type=Path, default=PROJECT / "build" / "gpu", help="default: build/gpu")
    parser.add_argument("--small", action="store_true", help="tiny sizes and long limits, for a simulated device")
    return parser.parse_args()


def _run_parts(report: Report, path: Path, start: float, is_small: bool) -> None:
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
        for code in _WARM_UPS:
            stack.callback(subprocess.Popen([sys.executable, "-c", code], stderr=subprocess.DEVNULL).kill)
        deadline = start
        for name, (part, seconds) in PARTS.items():
            deadline += seconds * (_SMALL_SLOWDOWN if is_small else 1)
            begun = time.monotonic()
            print(f"{name}: running, for at most {deadline - begun:.0f} s", flush=True)
            try:
                findings = part(parts.Setting(scratch, is_small, deadline))
            except Exception:  # A fault of this check must not cost the later parts either.
                findings = parts.Findings(failures={f"{name}: the check itself failed": traceback.format_exc()})
            report.parts.append((name, time.monotonic() - begun, findings))
            path.write_text(report.text(), encoding="utf-8")


def main() -> int:
    start = time.monotonic()
    arguments = _arguments()
    path = arguments.folder / "report.txt"
    try:
        arguments.folder.mkdir(parents=True, exist_ok=True)
        path.write_text("The check has not got past its first part.\n", encoding="utf-8")
    except OSError as error:
        print(f"{path} cannot be written ({error.strerror}); name another folder")
        return 2
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # A process that is stopped shall leave no core file.
    signal.signal(signal.SIGTERM, signal.default_int_handler)

    machine = run_python(["-m", "gpu_check.machine"], start + _SECONDS_TO_FIND_THE_CARD)
    if machine.failure:
        message = (
            f"{machine.output.strip()}\nFAILED: no card can be used here ({machine.failure}), so nothing was checked"
        )
        path.write_text(f"{message}\n", encoding="utf-8")
        print(message)
        return 2

    report = Report(machine.output.splitlines()[-4:], len(PARTS))
    try:
        _run_parts(report, path, start, arguments.small)
    except KeyboardInterrupt:
        path.write_text(report.text(), encoding="utf-8")
    print(f"\nThe report is {path}.\n{report.summary()}")
    return 1 if report.failures or len(report.parts) < len(PARTS) else 0


if __name__ == "__main__":
    sys.exit(main())
