"""The parts of the check."""

import importlib.util
import json
import time
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from gpu_check.main_job import sweep_text
from gpu_check.processes import Ended, run_python
from gpufrac.cli.large_bench import HEADER
from gpufrac.cli.workloads import LARGE
from gpufrac.study.resources import available_threads

_MOST_TEST_PROCESSES = 8  # Each holds a context on the card.
_SMALL_SHARE = 0.001  # of the cases whose launches are counted, and of the million samples


@dataclass(frozen=True)
class Setting:
    scratch: Path
    is_small: bool
    deadline: float  # of this part, as a reading of `time.monotonic`


@dataclass
class Findings:
    summary: list[str] = field(default_factory=list)  # a few lines
    failures: dict[str, str] = field(default_factory=dict)  # the full text of each, by its title
    output: str = ""

    def add(self, title: str, ended: Ended) -> None:
        if ended.failure:
            self.failures[f"{title}: {ended.failure}"] = ended.output
        else:
            self.output += ended.output


def _gpufrac(*arguments: object, deadline: float) -> Ended:
    return run_python(["-m", "gpufrac", *arguments], deadline)


def doctor(setting: Setting) -> Findings:
    findings = Findings()
    ended = _gpufrac("doctor", deadline=setting.deadline)
    findings.add("gpufrac doctor", ended)
    findings.summary = [line for line in ended.output.splitlines() if line.startswith("cuda:")]
    if not (ended.failure or "\ncuda: ok" in ended.output):  # The doctor is content with a backend that is absent.
        findings.failures["gpufrac doctor: backend cuda does not start"] = ended.output
    return findings


def main_job(setting: Setting) -> Findings:
    findings = Findings()
    sweep_file = setting.scratch / "job.toml"
    sweep_file.write_text(sweep_text(setting.is_small), encoding="utf-8")
    results = {backend: setting.scratch / f"{backend}.h5" for backend in ("cuda", "cpu")}
    times = []
    for backend, result in results.items():
        start = time.monotonic()
        ended = _gpufrac("run", sweep_file, "-o", result, "--backend", backend, "--quiet", deadline=setting.deadline)
        times.append(f"{time.monotonic() - start:.1f} s on {backend}")
        if ended.failure:
            findings.add(f"the main job on {backend}", ended)
            return findings
    compared = run_python(["-m", "gpu_check.main_job", *results.values()], setting.deadline)
    findings.add("the comparison of the two files", compared)
    findings.summary = [compared.last_line, f"the whole command, with any compiling, took {' and '.join(times)}"]
    return findings


def launches(setting: Setting) -> Findings:
    findings = Findings()
    ended = run_python(["-m", "gpu_check.launches", _SMALL_SHARE if setting.is_small else 1], setting.deadline)
    findings.add("the counts of launches and downloads", ended)
    findings.summary = [line for line in ended.output.splitlines() if "launches of the march" in line]
    return findings


def million(setting: Setting) -> Findings:
    findings = Findings()
    ended = run_python(["-m", "gpu_check.million", _SMALL_SHARE if setting.is_small else 1], setting.deadline)
    findings.add("a million samples", ended)
    findings.summary = [line for line in ended.output.splitlines() if "samples within" in line]
    return findings


def _latest_entries(log: Path) -> dict[str, dict[str, str]]:
    """Return the last word on each test. A kill may have cut the last line short."""
    entries: dict[str, dict[str, str]] = {}
    for line in log.read_text(encoding="utf-8").split("\n")[:-1]:
        entry = json.loads(line)
        if entry["outcome"] != "not run" or entry["test"] not in entries:
            entries[entry["test"]] = entry
    return entries


def gpu_tests(setting: Setting) -> Findings:
    log = setting.scratch / "tests.jsonl"
    log.touch()
    arguments = ["-m", "pytest", "-q", "-m", "gpu", "--tb=short", "--continue-on-collection-errors"]
    arguments += ["-p", "gpu_check.pytest_plugin", "-p", "no:cacheprovider", f"--basetemp={setting.scratch / 'tests'}"]
    processes = min(available_threads(), _MOST_TEST_PROCESSES)
    if processes > 1 and importlib.util.find_spec("xdist"):
        arguments += ["-n", str(processes)]
    ended = run_python(arguments, setting.deadline, GPU_CHECK_LOG=str(log), OPENBLAS_NUM_THREADS="1")

    findings = Findings()
    entries = _latest_entries(log).values()
    for entry in entries:
        if entry["outcome"] in ("failed", "started"):
            findings.failures[entry["test"]] = entry["text"]
    counts = Counter(entry["outcome"] for entry in entries)
    is_cut_short = counts["started"] or counts["not run"]
    if ended.failure and (is_cut_short or not findings.failures):
        findings.add("pytest", ended)
    if not counts["passed"] and not findings.failures:
        findings.failures["pytest: no test passed"] = ended.output
    findings.summary = [
        f"{counts['passed']} passed, {counts['failed']} failed, {counts['skipped']} skipped, "
        f"{counts['started'] + counts['not run']} unfinished"
    ]
    reasons = Counter(entry["text"] for entry in entries if entry["outcome"] == "skipped")
    if reasons:
        findings.summary.append("skipped: " + "; ".join(f"{reason} ({count})" for reason, count in reasons.items()))
    return findings


def bench(setting: Setting) -> Findings:
    """Run each workload in a process of its own, with up to twice its share of the time that is left."""
    findings = Findings([HEADER])
    for place, name in enumerate(LARGE):
        now = time.monotonic()
        share = min(1, 2 / (len(LARGE) - place))
        options = ["--tiny", "--repeats", "1"] if setting.is_small else []
        ended = _gpufrac(
            "bench", "--large", "--workload", name, *options, deadline=now + share * (setting.deadline - now)
        )
        rows = [line for line in ended.output.splitlines() if line.startswith(LARGE[name].name)]
        findings.summary += rows[:1] or [f"{LARGE[name].name:16} FAILED"]
        if ended.failure:
            findings.add(f"bench, workload {name}", ended)
    findings.summary.append("over one, over all: the GPU's speed over one CPU thread and over all, case for case")
    return findings
