"""Tables 2 and 3 of Chen, Lin and Wang (2021), beside the printed figures.

Table 2 was computed with U(10i, 100 + 10i), not the laws that its caption gives.
"""

from gpu_ra._io.export import text_table
from tests.reference import RECORDS, compute


def main():
    rows = [
        [record["id"].removeprefix("clw-"), record["printed"], compute(record)[-1]]
        for record in RECORDS
        if record["id"].startswith(("clw-t2", "clw-t3")) and record["printed"] is not None
    ]
    print(text_table(["entry", "printed", "computed"], rows))


if __name__ == "__main__":
    main()
