"""The kernels by name: where each is defined, and what it takes.

CuPy checks neither the number nor the types of a launch's arguments, so this module does.
"""

import re
from collections.abc import Sequence
from importlib import resources
from typing import Any

import numpy as np

THREADS = 256
TILE = 2048
DIGITS = 256
PASSES = 4
UNSCANNED_TILES = 32  # up to here, adding up the counts in every block costs less than a launch

#: A kernel's file, and its parameters: "int", or the element type of an array.
KERNELS = {
    "sweep_in_block": ("sweep_block.cu", "int64 int"),
    "take_out_and_count": ("sweep_device.cu", "int64 int"),
    "count_digits": ("sweep_device.cu", "int64 int int"),
    "scan_counts": ("sweep_device.cu", "int64 int"),
    "scatter_digits": ("sweep_device.cu", "int64 int int int"),
    "scatter_and_put_back": ("sweep_device.cu", "int64 int int"),
    "sweep_tiles": ("sweep_tiles.cu", "int64"),
    "take_cells": ("sweep_tiles.cu", "float64 float64 int32 int64 int"),
    "join_tiles": ("sweep_tiles.cu", "int32 uint16 int64 int int"),
    "pick_cells": ("sweep_tiles.cu", "int64 int32 uint8 int64 int"),
    "shuffle": ("permute.cu", "int32 uint32 int int int"),
    "spread_columns": ("permute.cu", "float64 int32 int32 float64 int"),
    "add_columns": ("permute.cu", "float64 float64 int int"),
    "pair_up": ("permute.cu", "int32 int32 int32 int"),
    "move_rows": ("permute.cu", "int32 int32 int"),
    "move_to_end": ("permute.cu", "int32 int64 int32 uint8 int int"),
    "trade": ("by_row.cu", "int64 int32 int int int"),
    "add_layers": ("by_row.cu", "float64 float64 float64 float64 int int"),
    "weight_above": ("by_row.cu", "float64 float64 float64 float64 int int int"),
    "strip_moments": ("moments.cu", "float64 float64 int"),
    "bracket_depths": ("match.cu", "float64 float64 uint32 uint32 int32 int32 int"),
    "fill_from_panels": ("fill.cu", "float64 int32 float64 int64"),
    "fill_from_samples": ("fill.cu", "float64 int32 float64 int64"),
    "read_panels": ("read.cu", "float64 float64 int32 float64 int64"),
    "read_samples": ("read.cu", "float64 float64 int32 float64 int64"),
    "running_sums": ("read.cu", "float64 int64 int"),
}


def kernel_source(file: str) -> str:
    """A source with its headers pasted in, since CuPy's cache ignores their contents."""
    text = (resources.files("gpu_ra.kernels") / file).read_text(encoding="utf-8")
    return re.sub(r'#include "(.+)"', lambda include: kernel_source(include[1]), text)


def check_arguments(kernel: str, arguments: Sequence[Any]) -> tuple[Any, ...]:
    """A launch's arguments, in the types that the kernel declares."""
    kinds = KERNELS[kernel][1].split()
    return tuple(
        np.int32(argument) if kind == "int" else check_array(argument, kind)
        for kind, argument in zip(kinds, arguments, strict=True)
    )


def check_array(array: Any, kind: str) -> Any:
    if array.dtype != kind or not array.flags.c_contiguous:
        raise TypeError(f"a kernel needs a contiguous {kind} array, and got another {array.dtype}")
    return array
