"""A run's descents on disk, so that a run that was killed ends as if it had not been.

A run is deterministic. A resumed one therefore starts over, and each descent that is in the file
jumps to where it had got to. Descents that were already superseded are cheap, and are not kept.
"""

import os
import re
import signal
import time
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from gpu_ra import _clock
from gpu_ra._matrix.archive import Archive, Lines, save_archive
from gpu_ra._matrix.ring import Ring
from gpu_ra._matrix.store import Store
from gpu_ra._warnings import warn_caller

_WORK_PER_SAVE = 10  # saving takes at most about a tenth of the time


@dataclass
class Descent:
    """How far a descent has got. The lists have the start, then an entry for each round."""

    scores: list[float] = field(default_factory=list)
    variances: list[float] = field(default_factory=list)
    sweeps: int = 0
    stop_reason: str = ""


class Checkpoint:
    """The file at ``path``, for the problem that ``fingerprint`` and ``digest`` identify."""

    def __init__(
        self, path: Path, fingerprint: str, synonyms: Iterable[str], digest: str, ring: Ring
    ) -> None:
        self._path, self._fingerprint, self._digest, self._ring = path, fingerprint, digest, ring
        self._live: weakref.WeakKeyDictionary[Store, tuple[str, Descent]] = (
            weakref.WeakKeyDictionary()
        )
        self._saved: dict[str, dict[str, Any]] = {}
        self._reached: set[str] = set()
        self._next_save = 0.0
        self.terminated = self._is_final = False
        self._exits = True
        if not os.access(path.resolve().parent, os.W_OK):
            raise ValueError(f"checkpoint {path}: its folder is missing or cannot be written")
        if ring.agree(path.exists()):
            self._archive = Archive(path, "checkpoint")
            problem = self._archive.header.get("problem")
            other_values = self._archive.header.get("tables", digest) != digest
            if other_values or (problem != fingerprint and all(problem != x for x in synonyms)):
                raise ValueError(
                    f"checkpoint {path} belongs to another problem: the marginals, the measure "
                    "or the options differ. It is untouched; choose another path"
                )
            self._saved = {_key(k): x for k, x in self._archive.header["descents"].items()}

    def follow(self, name: str, store: Store) -> Descent:
        """Track a descent from here on. If the file has it, restore the matrix as it was saved."""
        descent, shape, name = Descent(), (store.n_columns, store.n_rows), _key(name)
        with self._archive.reading() if self._saved else nullcontext():
            number = self._saved[name]["number"] if name in self._saved else None
            # Another release may have given the name to a matrix of another shape.
            if number is not None and self._archive.lines(f"order{number}", "<i4").shape == shape:
                state = dict(self._saved[name]["state"])
                state.pop("grouped", None)  # whole columns go on from 114ec4a's row groups
                descent = Descent(**state)
                store.arrange(self._archive.orders(f"order{number}", shape))
                sums = self._archive.vector(f"sums{number}", "<f8").reshape(store.n_rows)
                own = np.array(store.engine.download(store.sums))
                if not np.allclose(sums, own, rtol=1e-9, atol=1e-9 * np.median(abs(own))):
                    descent, sums = Descent(), own  # of other values, so it is only a start
                store.sums = store.engine.upload(sums)
        self._reached.add(name)
        self._live[store] = name, descent
        return descent

    def pause(self, last: bool = False) -> None:
        """Between rounds, when every descent is consistent: save if due, and obey SIGTERM."""
        if self._is_final:
            return
        terminated = any(self._ring.gather(self.terminated))
        if terminated or last or self._ring.agree(time.monotonic() >= self._next_save):
            started = time.monotonic()
            try:
                self._save()
            except OSError as error:
                message = f"checkpoint {self._path} could not be saved, and is as it was: {error}"
                if terminated:
                    raise OSError(message) from error
                warn_caller(message, UserWarning)
            self._next_save = started + (1 + _WORK_PER_SAVE) * (time.monotonic() - started)
        if terminated and self._exits:
            raise SystemExit(128 + signal.SIGTERM)
        if terminated:  # the searches now halt and give their brackets, and the file stays as it is
            self.terminated, self._is_final = False, True

    @contextmanager
    def catching_sigterm(self) -> Iterator[None]:
        def note() -> None:
            self.terminated = not self._is_final

        with _clock.halting_on_sigterm(note) as self._exits:
            yield

    def _save(self) -> None:
        entries = {}
        for name, saved in self._saved.items():
            if name not in self._reached:
                order = self._archive.lines(f"order{saved['number']}", "<i4")
                entries[name] = (
                    saved["state"],
                    order,
                    self._archive.lines(f"sums{saved['number']}", "<f8"),
                )
        for store, (name, descent) in list(self._live.items()):
            if not descent.scores:
                continue
            order = Lines((store.n_columns, store.n_rows), "<i4", store.orders())
            entries[name] = (
                asdict(descent),
                order,
                Lines.of(store.engine.download(store.sums), "<f8"),
            )
        descents = {}
        arrays: dict[str, Lines] = {}
        for number, (name, (state, order, sums)) in enumerate(entries.items()):
            descents[name] = {"number": number, "state": state}
            arrays |= {f"order{number}": order, f"sums{number}": sums}
        header = {"kind": "checkpoint", "problem": self._fingerprint, "descents": descents}
        header["tables"] = self._digest
        save_archive(self._path, header, arrays, writer=self._ring.rank == 0)


def _key(name: str) -> str:
    """Releases round a probability differently in its last digits."""
    return re.sub(r"\d\.\d{13,}(e-\d+)?", lambda number: f"{float(number[0]):.12g}", name)
