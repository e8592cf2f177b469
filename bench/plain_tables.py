"""``python -m bench.plain_tables`` counts the readers' false alarms on tables of plain losses."""

import warnings
from collections import Counter

import numpy as np
import pandas as pd

import gpu_ra as ra

KINDS = {
    "amounts": lambda z, size: (size * np.exp(z)).round(2),
    "whole amounts": lambda z, size: (100 * size * np.exp(z / 3)).round(),
    "counts": lambda z, size: np.maximum(size + np.sqrt(size) * z, 0).round(),
    "signed": lambda z, size: size * z,
    "mostly zeros": lambda z, size: size * np.maximum(z - 1, 0),
    "layers": lambda z, size: size * np.exp(z).clip(1, 3) - size,
}
ORDERS = {
    "as drawn": lambda x: x,
    "each column sorted": lambda x: np.sort(x, axis=0),
    "sorted by the total": lambda x: x[np.argsort(-x.sum(axis=1))],
    "sorted by a column": lambda x: x[np.argsort(x[:, -1])],
}


def plain_table(rng):
    """Its kind, and the table: dependent risks of any size, under names that say nothing."""
    n_rows, n_risks = rng.choice([30, 63, 250, 2000]), rng.choice([1, 2, 3, 4, 8, 20])
    kind, order, share = rng.choice([*KINDS]), rng.choice([*ORDERS]), rng.uniform(0, 0.9)
    common, own = rng.normal(size=(n_rows, 1)), rng.normal(size=(n_rows, n_risks))
    scores = np.sqrt(share) * common + np.sqrt(1 - share) * own
    values = ORDERS[order](KINDS[kind](scores, 10 ** rng.uniform(0, 3.6, n_risks)))
    return f"{kind}, {order}", pd.DataFrame(values, columns=[*"abcdefghijklmnopqrst"][:n_risks])


def false_alarms(n_tables):
    found = Counter()
    for seed in range(n_tables):
        kind, table = plain_table(np.random.default_rng(seed))
        try:
            with warnings.catch_warnings(action="error"):
                ra.read_losses(table)
        except (ValueError, ra.DataWarning) as alarm:
            found[f"{kind}: {str(alarm)[:90]}"] += 1
    return found


if __name__ == "__main__":
    alarms = false_alarms(5000)
    print(f"{alarms.total()} false alarms in 5,000 tables", *alarms.most_common(), sep="\n")
