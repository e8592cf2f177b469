"""What the tests share with the examples in the docstrings and the manual."""

import re
from pathlib import Path

import pytest

DATA = Path(__file__).parents[1] / "shared" / "data"
#: A file of tests that imports one of these is skipped where it is not installed, as on a GPU node.
OPTIONAL = {
    *("distributed", "hypothesis", "llvmlite", "matplotlib", "numba"),
    *("openpyxl", "pandas", "polars", "pyarrow"),
}


def pytest_addoption(parser):
    parser.addoption(
        "--rehearse", action="store_true", help="let -m gpu run on the stand-in driver"
    )


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    report = yield
    missing = re.search(r"No module named '(\w+)'", report.longreprtext) if report.failed else None
    if missing and missing[1] in OPTIONAL:
        report.outcome = "skipped"
        report.longrepr = str(collector.path), 0, f"it needs {missing[1]}"
    return report


@pytest.fixture
def data():
    """The path of a public data set, which is not ours to ship."""

    def path(name):
        if not (DATA / name).exists():
            pytest.skip(f"{name} is not beside the checkout")
        return DATA / name

    return path


@pytest.fixture(autouse=True)
def _examples_run_in_a_scratch_folder(request, doctest_namespace, data):
    if isinstance(request.node, pytest.DoctestItem):
        doctest_namespace["data"] = data
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
