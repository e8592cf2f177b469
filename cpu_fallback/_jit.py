"""Numba plumbing: a typed decorator, and the few machine operations that Numba does not expose."""

import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: F) -> F:
    """Compile on first use, without the GIL, and cache on disk where a folder is writable.

    Reference counting is off, as threads would contend for it, so the code cannot allocate.
    """
    options = {"nogil": True, "error_model": "numpy", "_nrt": False}
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return cast(F, numba.njit(**options)(function))
    _survive_damage(dispatcher._cache)
    return cast(F, dispatcher)


def _survive_damage(cache: Any) -> None:
    """A killed job can leave a cache file cut short, and a full quota can refuse one."""
    load, save = cache.load_overload, cache.save_overload

    def load_or_forget(*arguments: Any) -> Any:
        try:
            return load(*arguments)
        except (EOFError, OSError, pickle.UnpicklingError):
            try:
                cache.flush()
            except OSError:
                cache.disable()
            return None

    def save_or_go_without(*arguments: Any) -> None:
        try:
            save(*arguments)
        except OSError:
            cache.disable()

    cache.load_overload, cache.save_overload = load_or_forget, save_or_go_without


def cache_folder(function: Any) -> Path | None:
    """Where a compiled function is kept between runs, if anywhere."""
    path = function.stats.cache_path
    return Path(path) if path else None


def signatures(function: Any) -> list[Any]:
    """The types of arguments for which a function is in memory, or on disk for this processor."""
    found, processor = list(function.overloads), function.targetctx.codegen().magic_tuple()
    if cache_folder(function):
        with suppress(EOFError, OSError, pickle.UnpicklingError):
            found += [
                key[0] for key in function._cache._cache_file._load_index() if key[1] == processor
            ]
    return found


def inlined(function: F) -> F:
    """Compile into each caller."""
    return cast(F, numba.njit(inline="always")(function))


def machine_operation(definition: Callable[..., Any]) -> Callable[..., Any]:
    return cast(Callable[..., Any], intrinsic(prefer_literal=True)(definition))


def element(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]])


@machine_operation
def float_bits(typing: Any, value: Any) -> Any:
    """The bits of a float64, as an int64."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], ir.IntType(64))

    return types.int64(types.float64), generate


@machine_operation
def atomic_add(typing: Any, array: Any, index: Any, amount: Any) -> Any:
    """Add to an element of an int64 array, and return what it held."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = element(context, builder, signature, arguments)
        return builder.atomic_rmw("add", pointer, arguments[2], "seq_cst")

    return types.int64(array, types.intp, types.int64), generate


@machine_operation
def atomic_load(typing: Any, array: Any, index: Any) -> Any:
    """Read an element of an int64 array that other threads write."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(element(context, builder, signature, arguments), "acquire", 8)

    return types.int64(array, types.intp), generate


@machine_operation
def yield_core(typing: Any) -> Any:
    """Let another thread run, so that waiting is cheap when threads outnumber cores."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        name = "SwitchToThread" if sys.platform == "win32" else "sched_yield"
        kind = ir.FunctionType(ir.IntType(32), [])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [])

    return types.int32(), generate
