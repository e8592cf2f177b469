"""``QuantileMatrix``: a coupling of the risks, as a matrix whose rows are equally likely."""

import io
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from gpu_ra._checks import check_choice, check_count, check_interval, check_seed
from gpu_ra._engine.host import free_host_bytes
from gpu_ra._io import export
from gpu_ra._io.spill import SpillArray, TooLargeError
from gpu_ra._laws.portfolio import default_names
from gpu_ra._matrix.archive import Archive, Lines, save_archive, write_archive
from gpu_ra._matrix.grids import GRIDS, Grid
from gpu_ra._matrix.placement import Demand, place
from gpu_ra._matrix.ring import Ring
from gpu_ra._matrix.run import Run
from gpu_ra._matrix.sorted_columns import GridColumns, StoredColumns
from gpu_ra._matrix.store import Store
from gpu_ra._model.model import portfolio_of
from gpu_ra._options import Settings
from gpu_ra._types import Floats, Integers, Marginals, PathLike, Seed


class QuantileMatrix:
    """Rows × risks, held on its engine's device as sorted values and a permutation a column.

    Get one from ``from_marginals``, ``load``, ``rearrange`` or a bound's ``coupling``.

    >>> matrix = QuantileMatrix.from_marginals([[1, 2], [10, 20]], 2)
    >>> matrix.to_numpy().tolist(), matrix.row_sums().tolist()
    ([[1.0, 10.0], [2.0, 20.0]], [11.0, 22.0])
    """

    def __init__(self, store: Store, names: Sequence[str] | None = None, fold: int = 1) -> None:
        self._store, self._names, self._fold = store, names, fold
        self._shape = store.n_rows * fold, store.n_columns

    @classmethod
    def from_marginals(
        cls,
        marginals: Marginals,
        n_rows: int,
        interval: tuple[float, float] = (0, 1),
        grid: str = "lower",
        *,
        backend: str = "auto",
        memory_limit: int | str | None = None,
        comm: Any = None,
    ) -> "QuantileMatrix":
        """Cut ``interval`` into ``n_rows`` cells, and give each column its quantiles, ascending.

        ``grid`` takes each cell's "lower" or "upper" end, its "midpoint" or its "mean". Where an
        end is infinite, that one cell takes its midpoint.
        """
        ring = Ring(comm)
        with ring.joined():
            portfolio, run = portfolio_of(marginals), _placing(backend, memory_limit, ring)
            cells = Grid.between(*check_interval(interval), check_choice(grid, "grid", GRIDS))
            sorted_columns = GridColumns(portfolio, cells, check_count(n_rows, "n_rows"))
            store = run.store(sorted_columns, sorted_columns.source)
            store.arrange_in_step()
            return cls(store, portfolio.given_names)

    @classmethod
    def load(
        cls, path: PathLike, *, backend: str = "auto", memory_limit: int | str | None = None
    ) -> "QuantileMatrix":
        """Read what ``save`` wrote, on any backend. A damaged file is refused by name."""
        return read_matrix(Archive(path, "matrix", "bound"), backend, memory_limit)

    @property
    def n_rows(self) -> int:
        return self._shape[0]

    @property
    def n_risks(self) -> int:
        return self._shape[1]

    @property
    def shape(self) -> tuple[int, int]:
        return self._shape

    @property
    def names(self) -> tuple[str, ...]:
        """The risks' names; X1, X2, ... if they were given none."""
        return tuple(self._names or default_names(self.n_risks))

    @property
    def backend(self) -> str:
        return self._store.engine.name

    def row_sums(self) -> Floats:
        """The sum of each row, on the host."""
        return np.tile(self._store.engine.download(self._store.sums), self._fold)

    def to_numpy(self) -> Floats:
        """The dense matrix, on the host."""
        return self.take(None)

    def take(self, rows: Any) -> Floats:
        """Some rows of the dense matrix, without building the others. ``None`` takes them all."""
        count = self.n_rows if rows is None else np.size(rows)
        if (needed := 8 * count * (self.n_risks + 4)) > (free := free_host_bytes()):
            raise TooLargeError.needing("the dense matrix", needed, free, "sample its rows instead")
        rows = np.arange(self.n_rows) if rows is None else np.asarray(rows).reshape(-1)
        if rows.dtype.kind not in "iu" or ((rows < -self.n_rows) | (rows >= self.n_rows)).any():
            raise ValueError(f"rows must be integer indices into {self.n_rows} rows")
        turns, stored = np.divmod(rows % self.n_rows, self._store.n_rows)
        dense = np.empty((self.n_risks, count))
        cycles, everywhere = self._cycles(), np.arange(count)
        for column, values in enumerate(self._columns()):
            if self._fold == 1:
                np.take(values, stored, out=dense[column])
            else:
                cycle, position = cycles[column]
                dense[cycle[(position + turns) % self._fold], everywhere] = values[stored]
        return dense.T

    def sample(self, size: int, *, rng: Seed = 0) -> Floats:
        """Scenarios drawn with replacement: ``size`` × risks."""
        generator = np.random.default_rng(check_seed(rng))
        return self.take(generator.integers(self.n_rows, size=check_count(size, "size")))

    def to_frame(self) -> Any:
        """The dense matrix as a pandas DataFrame, with the risks' names."""
        return export.pandas().DataFrame(self.to_numpy(), columns=list(self.names))

    def to_csv(self, path: PathLike) -> None:
        """Write one scenario a line, under the risks' names."""
        export.write_csv(path, self.names, (row.tolist() for row in self.to_numpy()))

    def save(self, path: PathLike) -> None:
        """Write the matrix atomically, in the format of docs/formats.md."""
        header, arrays = matrix_contents(self)
        save_archive(path, {"kind": "matrix", **header}, arrays, self._store.ring.rank == 0)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.asarray(self.to_numpy(), dtype=dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        header, arrays = matrix_contents(self)
        write_archive(buffer := io.BytesIO(), {"kind": "matrix", **header}, arrays)
        return _unpickle, (buffer.getvalue(),)

    def __repr__(self) -> str:
        return f"QuantileMatrix({self.n_rows:,} rows × {self.n_risks:,} risks, on {self.backend})"

    def _columns(self) -> Iterator[Floats]:
        """The stored columns on the host, in one buffer that each overwrites."""
        store, column = self._store, np.empty(self._store.n_rows)
        sorted_columns = (table for chunk in store.values(store.source) for table in chunk)
        orders = (order for chunk in store.orders() for order in chunk)
        for table, order in zip(sorted_columns, orders, strict=True):
            column[order] = table
            yield column

    def _cycles(self) -> dict[int, tuple[Integers, int]]:
        """For each column, the copies of its law whose places it takes in turn, and its own."""
        laws = self._store.source % (len(self._store.sorted_columns.extremes) // self._fold)
        cycles = np.argsort(laws, kind="stable").reshape(-1, self._fold)
        return {int(column): (cycle, k) for cycle in cycles for k, column in enumerate(cycle)}


class Deferred(QuantileMatrix):
    """A matrix whose shape is known, and whose cells are built at first use."""

    def __init__(
        self, build: Callable[[], Store], shape: tuple[int, int], names: Sequence[str] | None
    ) -> None:
        self._build, self._shape, self._names, self._fold = build, shape, names, 1

    @cached_property
    def _store(self) -> Store:  # type: ignore[override]
        return self._build()


def internals(matrix: QuantileMatrix) -> tuple[Store, Sequence[str] | None, int]:
    """The arguments that a matrix was built from."""
    return matrix._store, matrix._names, matrix._fold


def ranks(matrix: QuantileMatrix, rows: Integers, risks: Sequence[int]) -> Integers:
    """For some rows, the place of some risks' values in their own ascending order."""
    store, fold, cycles = matrix._store, matrix._fold, matrix._cycles()
    turns, stored = np.divmod(rows, store.n_rows)
    found = np.empty((len(rows), len(risks)), dtype=np.int64)
    for column, order in enumerate(order for chunk in store.orders() for order in chunk):
        cycle, copy = cycles[column]
        for k, risk in enumerate(risks):
            if (held := cycle[(copy + turns) % fold] == risk).any():
                found[held, k] = np.argsort(order)[stored[held]] * fold + copy
    return found


class _Mirrored(Deferred):
    """Another matrix with its values negated, which is stored only if it has to be."""

    def __init__(self, original: QuantileMatrix) -> None:
        super().__init__(self._negated, original.shape, original._names)
        self.original = original

    def take(self, rows: Any) -> Floats:
        return 0.0 - self.original.take(rows)

    def __reduce__(self) -> tuple[Any, ...]:
        return mirrored, (self.original,)

    def _negated(self) -> Store:
        old = self.original._store
        assert self.original._fold == 1  # a folded tail is only ever mirrored back
        values = (
            0.0 - np.vstack(list(old.values(np.arange(len(old.sorted_columns.extremes)))))[:, ::-1]
        )
        sorted_columns = StoredColumns(values, values[:, [0, -1]])
        store = Store(sorted_columns, old.source, old.engine, old.limit, old.ring)
        store.arrange(chunk[:, ::-1] for chunk in old.orders())
        return store


def mirrored(matrix: QuantileMatrix) -> QuantileMatrix:
    """The coupling of the negated risks."""
    return matrix.original if isinstance(matrix, _Mirrored) else _Mirrored(matrix)


def built(matrix: QuantileMatrix) -> QuantileMatrix | None:
    """The stored matrix behind one, unless it waits to be built."""
    matrix = matrix.original if isinstance(matrix, _Mirrored) else matrix
    return None if isinstance(matrix, Deferred) else matrix


def weighted_means(matrix: QuantileMatrix, weights: Floats) -> Floats:
    """Each risk's mean over the rows, under weights that depend on the row sums alone."""
    weights = weights.reshape(matrix._fold, -1).sum(axis=0) / weights.sum()
    means = np.array([(column * weights).sum() for column in matrix._columns()])
    return np.array([means[cycle].mean() for _, (cycle, _) in sorted(matrix._cycles().items())])


def matrix_contents(matrix: QuantileMatrix) -> tuple[dict[str, Any], dict[str, Lines]]:
    store, names, fold = internals(matrix)
    sorted_columns = np.arange(len(store.sorted_columns.extremes))
    return {"names": names and list(names), "fold": fold}, {
        "source": Lines.of(store.source, "<i4"),
        "values": Lines((len(sorted_columns), store.n_rows), "<f8", store.values(sorted_columns)),
        "order": Lines((store.n_columns, store.n_rows), "<i4", store.orders()),
    }


def read_matrix(archive: Archive, backend: str, limit: int | str | None) -> QuantileMatrix:
    run = _placing(backend, limit, Ring())
    with archive.reading():
        source, (shape, _, chunks) = archive.vector("source", "<i4"), archive.lines("values", "<f8")
        names, fold = archive.header["names"], check_count(archive.header["fold"], "fold")
        if not 0 <= source.min() <= source.max() < shape[0] or len(names or source) != source.size:
            raise ValueError("its columns do not match its tables")
        engine = run.engine(source.size * shape[1])
        placement = place(
            Demand(shape[1], source.size, shape[0]), engine, run.settings.memory_limit
        )
        spill, extremes, stop = (
            SpillArray(shape, np.float64, placement.on_disk),
            np.empty((shape[0], 2)),
            0,
        )
        for chunk in chunks:
            if not np.isfinite(chunk).all():
                raise ValueError("its values are not finite")
            lines = slice(stop, stop := stop + len(chunk))
            spill[lines][:], extremes[lines] = chunk, chunk[:, [0, -1]]
        store = run.store(StoredColumns(spill, extremes), source, engine)
        store.arrange(archive.orders("order", (source.size, shape[1])))
    return QuantileMatrix(store, names, fold)


def _placing(backend: str, memory_limit: int | str | None, ring: Ring) -> Run:
    options = {"backend": backend, "memory_limit": memory_limit}
    return Run(Settings.of(options, options), ring)


def _unpickle(data: bytes) -> QuantileMatrix:
    # The process that receives a result may have no GPU, and should not have to compile.
    return read_matrix(Archive(io.BytesIO(data), "matrix"), "numpy", None)
