"""Every record of reference_values.json. None is left out."""

import pytest

import gpu_ra as ra
from tests.reference import RECORDS, compute


def case(record):
    """One paper's tables of ordered bounds take minutes. One level of theirs is enough at first."""
    slow = record["id"].startswith(("clw-t2", "clw-t3")) and "-0.95-" not in record["id"]
    return pytest.param(record, id=record["id"], marks=[pytest.mark.slow] * slow)


@pytest.mark.parametrize("record", [case(record) for record in RECORDS])
def test_record(record):
    truth, tolerance = record["value"], record["abs_tol"]
    results = compute(record)
    assert results
    for result in results:
        if isinstance(result, ra.Bound):
            result = result.lower, result.upper
        if isinstance(result, tuple):
            assert result[0] - tolerance <= truth <= result[1] + tolerance
        else:
            assert result == pytest.approx(truth, abs=tolerance, rel=1e-9)
