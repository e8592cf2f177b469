"""Large files, and the SciPy laws that are heavy or slow."""

import resource
from functools import partial

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import stats

import gpu_ra as ra
from bench.cases import LEVEL
from bench.conftest import report, seconds
from bench.memory import afresh, peak_growth

N_COLUMNS = 20


def write_csv(path, size, separator=",", decimal="."):
    """Repeat a block of rows while the file stays under ``size`` bytes, and count the rows."""
    block = pd.DataFrame(np.random.default_rng(0).lognormal(8, 2, (50_000, N_COLUMNS)).round(2))
    text = block.to_csv(index=False, header=False, sep=separator, decimal=decimal).encode()
    with path.open("wb") as file:
        file.write(separator.join(f"line {k}" for k in range(N_COLUMNS)).encode() + b"\n")
        file.writelines([text] * (size // len(text)))
    return len(block) * (size // len(text))


def read_under(cap, path):
    """The number of losses, and the growth in resident memory."""
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    risks, growth = peak_growth(lambda: ra.read_losses(path))
    return sum(map(len, risks.values())), growth


@pytest.mark.parametrize(("separator", "decimal"), [",.", ";,"])
def test_a_large_csv(tmp_path, separator, decimal):
    n_rows = write_csv(path := tmp_path / "losses.csv", 10**8, separator, decimal)
    ours = seconds(lambda: ra.read_losses(path), 5)[1]
    theirs = seconds(lambda: pd.read_csv(path, sep=separator, decimal=decimal), 5)[1]
    count, growth = afresh(read_under, resource.RLIM_INFINITY, path)
    assert count == n_rows * N_COLUMNS
    name, detail = f"100 MB CSV, decimal {decimal!r}", f"{ours:.2f} s against {theirs:.2f} s"
    report(f"time over pandas, {name}", ours / theirs, at_most=1.5, detail=detail)
    report(f"peak memory over the file, {name}", growth / path.stat().st_size, at_most=4)


def test_judging_the_values(tmp_path, monkeypatch):
    write_csv(path := tmp_path / "losses.csv", 10**8)
    judged = seconds(lambda: ra.read_losses(path), 7)[1]
    monkeypatch.setattr("gpu_ra._tables.samples.Selection.judge", lambda *_, **__: False)
    monkeypatch.setattr("gpu_ra._tables.draws.is_time", lambda _: False)
    plain = seconds(lambda: ra.read_losses(path), 7)[1]
    report("time with the checks of the values, over that without", judged / plain, at_most=1.1)


def test_a_csv_at_the_limit(tmp_path):
    n_rows = write_csv(path := tmp_path / "losses.csv", 2**30 - 1000)
    count, growth = afresh(read_under, 4 * 10**9, path)
    path.unlink()
    assert count == n_rows * N_COLUMNS
    report("peak GB, 1 GiB CSV under a 4 GB cap", growth / 1e9, at_most=4)


@pytest.mark.filterwarnings("ignore::gpu_ra.DataWarning")
def test_a_workbook_with_a_far_cell(tmp_path):
    book, times = openpyxl.Workbook(), []
    for row in [["a", "b", "c"], *np.random.default_rng(0).lognormal(size=(200, 3)).tolist()]:
        book.active.append(row)
    for _ in range(2):
        book.save(tmp_path / "losses.xlsx")
        risks, time = seconds(lambda: ra.read_losses(tmp_path / "losses.xlsx"), 5)
        assert [len(x) for x in risks.values()] == [200] * 3
        times.append(time)
        book.active["CV1000000"] = "x"
    report("time with a far cell, over that without", times[1] / times[0], at_most=3)


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("zipf(2.5)", lambda: stats.zipf(2.5)),
        ("yulesimon(1.5)", lambda: stats.yulesimon(1.5)),
        ("betanbinom(5, 2, 1)", lambda: stats.betanbinom(5, 2, 1)),
        ("norminvgauss(1.25, 0.5)", lambda: stats.norminvgauss(1.25, 0.5)),
        ("levy_stable(1.8, -0.5)", lambda: stats.levy_stable(1.8, -0.5)),
        ("poisson(1e8)", lambda: stats.poisson(1e8)),
    ],
)
def test_slow_laws(unit, name, make):
    """Timed once, as a law's inverse is kept."""
    bound, time = seconds(partial(ra.worst_var, [make(), stats.lognorm(1)], LEVEL))
    assert bound.converged
    report(f"units, {name} beside lognorm(1)", time / unit, at_most=5)
