"""Tables 1 and 2 of Bernard, Jiang and Wang (2014), at a million rows.

The printed variances are low, as their grid loses the far tail. So are Table 2's last bounds.
"""

import numpy as np

import gpu_ra as ra
from gpu_ra._io.export import text_table
from tests.reference import RECORDS, compute, marginals_of

N_ROWS = 10**6


def by_rearrangement(record):
    risks, given = marginals_of(record), record["params"]
    if record["quantity"] == "convex_bound_variance":
        return ra.min_variance(risks, n_rows=N_ROWS)
    if record["quantity"] == "convex_bound_stop_loss":
        return ra.best_expectation(
            risks, lambda s: np.maximum(s - given["retention"], 0), n_rows=N_ROWS
        )
    return ra.best_es(risks, given["level"], n_rows=N_ROWS) if "dependence" not in given else None


def main():
    rows = []
    for record in RECORDS:
        if record["id"].startswith(("bjw-t1", "bjw-t2")) and record["printed"] is not None:
            bound = by_rearrangement(record)
            ends = [bound.value, bound.lower, bound.upper] if bound else [None] * 3
            rows.append(
                [record["id"].removeprefix("bjw-"), record["printed"], *compute(record), *ends]
            )
    print(text_table(["entry", "printed", "formula", "rearranged", "lower", "upper"], rows))


if __name__ == "__main__":
    main()
