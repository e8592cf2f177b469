"""Whole analyses of a capital model, each in a process of its own."""

import pytest

from bench import firm
from bench.conftest import report

#: Units and added GB, in the order of the analyses.
TARGETS = [(8, 0.8), (15, 1.2), (4, 0.3), (4, 0.4), (0.2, 0.1)]
TARGETS += [(4, 0.1), (3, 0.3), (6, 0.1), (2, 0.3), (1, 0.3)]


@pytest.mark.parametrize(("name", "targets"), [*zip(firm.ANALYSES, TARGETS, strict=True)])
def test_an_analysis(unit, name, targets):
    answers = [firm.ask(name, seed, 300) for seed in (0, 1)]
    assert all(answers)
    time, gigabytes, width = map(max, zip(*answers, strict=True))
    report(f"units, {name}", time / unit, at_most=targets[0])
    report(f"GB added, {name}", gigabytes, at_most=targets[1])
    if width > 0.001:
        report(f"width, %, {name}", 100 * width, at_most=5)
