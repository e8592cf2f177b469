"""Freeing one unit, against the opposed tails of the unit and the rest."""

import json

import numpy as np
import pytest

import gpu_ra as ra
from gpu_ra._cli.main import main

TABLE = np.random.default_rng(0).lognormal(size=(200, 4)) * [1, 3, 9, 2]


def test_each_unit_against_the_formula_for_two_risks():
    found = ra.sensitivity(TABLE, 0.9, groups={"pair": [0, 3]}, rtol=1e-9)
    units, totals = (
        {"pair": TABLE[:, 0] + TABLE[:, 3], "X2": TABLE[:, 1], "X3": TABLE[:, 2]},
        TABLE.sum(axis=1),
    )
    for row in found.to_dict()["units"]:
        x, y = np.sort(units[row["unit"]]), np.sort(totals - units[row["unit"]])
        assert row["worst"] == pytest.approx((x[180:] + y[180:][::-1]).min())
        assert row["best"] == pytest.approx((x[:180] + y[:180][::-1]).max())
    assert found.value == pytest.approx(np.sort(totals)[179])
    assert sum(found.shares) == pytest.approx(1)
    assert found.to_frame()["worst"].is_monotonic_decreasing


def test_the_command_line(tmp_path, capsys):
    np.save(path := tmp_path / "a.npy", TABLE)
    assert (
        main(f"sensitivity {path} --level 0.9 --measure es --json --plot {tmp_path}/a.png".split())
        == 0
    )
    top = TABLE[np.argsort(TABLE.sum(axis=1))[180:]]
    shares = {x["unit"]: x["share"] for x in json.loads(capsys.readouterr().out)["units"]}
    assert shares["X3"] == pytest.approx(top[:, 2].sum() / top.sum())


def test_it_needs_joint_rows():
    with pytest.raises(ValueError, match="sensitivity needs a table"):
        ra.sensitivity([[1, 2], [1, 2, 3]], 0.5)
