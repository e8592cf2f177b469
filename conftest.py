"""The examples in docstrings run in a folder of their own, since some write files."""

import pytest


@pytest.fixture(autouse=True)
def _doctests_in_a_scratch_folder(request):
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
