"""Every record of reference_values.json. None is left out."""

import pytest

import gpu_ra as ra
from tests.reference import RECORDS, compute


def case(place, record):
    """Three large tables take minutes. A quick run checks every eleventh of their figures."""
    slow = record["id"].startswith(("clw-t2", "clw-t3", "bjw-t2")) and place % 11 > 0
    return pytest.param(record, id=record["id"], marks=[pytest.mark.slow] * slow)


@pytest.mark.parametrize("record", [case(*own) for own in enumerate(RECORDS)])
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
