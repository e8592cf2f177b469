"""What the tests share with the examples in the docstrings and the manual."""

from pathlib import Path

import pytest

DATA = Path(__file__).parents[1] / "shared" / "data"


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
