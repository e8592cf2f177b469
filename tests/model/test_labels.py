"""Labels are matched, and never lost, in all that is given beside the marginals or within them."""

import numpy as np
import pandas as pd
import pytest

import gpu_ra as ra

X, Y = np.sort(np.random.default_rng(1).lognormal(size=(2, 200)))


def test_a_series_is_matched_by_its_index(rng):
    frame = pd.DataFrame(rng.lognormal(size=(40, 3)), columns=list("abc"))
    for keyword, series in (("trusted", frame.a < 1), ("factor", (frame.a > 1).map(str))):
        shuffled = series.sample(frac=1, random_state=0)
        assert ra.worst_es(frame, 0.8, **{keyword: shuffled}) == ra.worst_es(
            frame, 0.8, **{keyword: series}
        )
        for table, given in ((frame.to_numpy(), shuffled), (frame, series.rename(lambda k: k + 1))):
            with pytest.raises(ValueError, match=f"{keyword}: its index"):
                ra.worst_es(table, 0.8, **{keyword: given})
