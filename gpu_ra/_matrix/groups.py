"""Sweeps in row groups: over the slabs of a batch of matrices, or from rank to rank."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise, zip_longest

from gpu_ra._engine.contract import GROUP_ROWS, Seating, Slab
from gpu_ra._engine.rows import seat_rows
from gpu_ra._matrix.store import Store

_LEAST_GROUPS = 4  # a shorter column fits the cache, and gains nothing
_LEAST_COLUMNS = 16  # with fewer, dealing the rows costs more than the groups save
_HAND_BYTES = 2**30  # for a whole batch
_TURNS_PER_RANK = 4  # a pipeline of R ranks and T turns is busy for T / (T + R - 1) of the time


def suits(store: Store) -> bool:
    return store.n_rows >= _LEAST_GROUPS * GROUP_ROWS and store.n_columns >= _LEAST_COLUMNS


def sweep_in_groups(stores: Sequence[Store]) -> None:
    """One sweep of matrices that share an engine and ranks. It leaves their sums fresh."""
    engine, ring = stores[0].engine, stores[0].ring
    seatings = [seat_rows(engine, store.sums, store.key) for store in stores]
    room = min(_HAND_BYTES, engine.free_bytes() // 2) // len(stores)
    if ring.size == 1:
        for pieces in zip_longest(*(_pieces(store, room) for store in stores)):
            batch = [engine.deal(*own) for own in zip(pieces, seatings, strict=True) if own[0]]
            engine.sweep_groups(batch, slice(None))
            while batch:
                engine.gather(batch.pop())
    else:
        for store, seating in zip(stores, seatings, strict=True):
            _relay(store, seating)
    for store, seating in zip(stores, seatings, strict=True):
        ring.close(engine, seating.fresh.reshape(-1))
        store.sums = engine.xp.take(seating.fresh, seating.seats)


def _pieces(store: Store, room: int) -> Iterator[Slab]:
    """This process's columns, as many at a time as there is room to deal."""
    room = min(room, (store.limit or 2**62) // 8)
    step = max(room // max(store.engine.hand_bytes(store.n_rows), 1), 1)
    for slab in store.slabs():
        for start in range(0, slab.n_columns, step):
            yield replace(slab, sums=store.sums, key=store.key).columns(start, start + step)


def _relay(store: Store, seating: Seating) -> None:
    """Pass each turn's groups on once they are through this rank's columns, and go on."""
    engine, ring, n_groups = store.engine, store.ring, len(seating.rows)
    n_turns = min(_TURNS_PER_RANK * ring.size, n_groups)
    turns = [slice(*span) for span in pairwise(n_groups * k // n_turns for k in range(n_turns + 1))]
    # Ranks overlap only within one piece, so a piece takes all the room that there is.
    for piece in _pieces(store, engine.free_bytes() // 2) if store.own else [None]:
        hands = piece and engine.deal(piece, seating)
        for turn in turns:
            travelling = seating.running[turn].reshape(-1), seating.fresh[turn].reshape(-1)
            if not piece or piece.first_column == store.own.start:
                for sums in travelling:
                    ring.receive(engine, sums)
            if hands:
                engine.sweep_groups([hands], turn)
            if not piece or piece.first_column + piece.n_columns == store.own.stop:
                for sums in travelling:
                    ring.pass_on(engine, sums)
        if hands:
            engine.gather(hands)
        del hands
