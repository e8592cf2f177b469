"""Every released name, parameter and flag is still there."""

import json
from pathlib import Path

import pytest

from tests.surface import surface

RELEASED = Path(__file__).with_name("released")
RELEASES = "61e61fa", "114ec4a", "a82ae5b"
each_release = pytest.mark.parametrize(
    "pinned",
    [json.loads((RELEASED / f"surface-{x}.json").read_text()) for x in RELEASES],
    ids=RELEASES,
)


@pytest.fixture(scope="module")
def today():
    return json.loads(json.dumps(surface()))


@each_release
def test_every_name_parameter_and_attribute_is_still_there(today, pinned):
    for name, released in pinned["names"].items():
        current = today["names"][name]
        assert [p for p in released if p not in current] == [], name
        assert [p for p in current if p not in released and p[2] == "required"] == [], name


@each_release
def test_every_flag_is_still_accepted(today, pinned):
    for command, flags in pinned["flags"].items():
        current = today["flags"][command]
        for flag, (n_values, choices, _) in flags.items():
            assert current[flag][0] == n_values, flag
            assert set(choices) <= set(current[flag][1]), flag
        assert all(flags[flag][2] for flag in current if current[flag][2])
