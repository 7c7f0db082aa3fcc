"""Findings laid out for the terminal."""

from collections.abc import Iterable

from relaxopf.cli.terminal import say
from relaxopf.findings.words import Finding


def say_findings(findings: Iterable[Finding], title: str = "") -> None:
    """A paragraph each, without the detail. The first follows ``title`` in its sentence."""
    for at, finding in enumerate(findings):
        if title and not at:
            say(f"{title}: {finding.brief[0].lower()}{finding.brief[1:]}")
        elif finding.brief:
            say(finding.brief, "  " * finding.item)
