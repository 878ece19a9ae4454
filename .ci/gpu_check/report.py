"""The report, and the summary with which it ends."""

from dataclasses import dataclass, field

from gpu_check.parts import Findings

_LISTED_FAILURES = 8
_LINE_WIDTH = 160


@dataclass
class Report:
    machine: list[str]
    expected_parts: int
    parts: list[tuple[str, float, Findings]] = field(default_factory=list)  # each with its name and its seconds

    @property
    def failures(self) -> dict[str, str]:
        return {title: text for _, _, findings in self.parts for title, text in findings.failures.items()}

    def summary(self) -> str:
        """Return under 40 lines, however much has failed."""
        lines = list(self.machine)
        for name, seconds, findings in self.parts:
            lines.append(f"{name}: {'FAILED' if findings.failures else 'ok'}, in {seconds:.0f} s")
            lines += [f"  {line}" for line in findings.summary]
        titles = list(self.failures)
        lines += [f"failed: {title}" for title in titles[:_LISTED_FAILURES]]
        if len(self.parts) < self.expected_parts:
            lines.append("UNFINISHED: the check was stopped before its end")
        else:
            lines.append(f"FAILED: {len(titles)} in all, each given in full in the report" if titles else "PASSED")
        return "\n".join(line[:_LINE_WIDTH] for line in lines)

    def text(self) -> str:
        sections = [(f"Failure: {title}", text) for title, text in self.failures.items()]
        sections += [(f"Output: {name}", findings.output) for name, _, findings in self.parts if findings.output]
        sections.append(("Summary", self.summary()))
        return "\n".join(f"==== {heading}\n\n{text.strip()}\n" for heading, text in sections)
