"""Quicker forms of some NumPy operations, for arrays of many points and a few states.

NumPy works through such an array one short row at a time, and most of that time goes into starting
each row. A whole column at a time is several times faster, and the results are the same.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

# With more columns or fewer rows than these, NumPy's own way is as fast.
_MOST_COLUMNS, _FEWEST_ROWS = 8, 64


def in_every_column(marks: NDArray[np.bool_]) -> Any:
    """Return `marks.all(axis=1)`."""
    return _reduced(np.logical_and, marks)


def in_any_column(marks: NDArray[np.bool_]) -> Any:
    """Return `marks.any(axis=1)`."""
    return _reduced(np.logical_or, marks)


def largest_in_row(values: NDArray[np.float64]) -> Any:
    """Return `values.max(axis=1)`."""
    return _reduced(np.maximum, values)


def _reduced(operation: np.ufunc, values: NDArray[Any]) -> Any:
    if 1 < values.shape[1] <= _MOST_COLUMNS and len(values) >= _FEWEST_ROWS:
        return functools.reduce(operation, values.T)
    return operation.reduce(values, axis=1)


def put_rows(array: NDArray[Any], rows: NDArray[Any], values: NDArray[Any]) -> None:
    """Do `array[rows] = values`, with each row copied as one piece of memory."""
    if (
        array.ndim == 2
        and array.size
        and len(values) >= _FEWEST_ROWS
        and (array.dtype, array.shape[1:]) == (values.dtype, values.shape[1:])
        and array.flags.c_contiguous
        and values.flags.c_contiguous
    ):
        whole_row = np.dtype((np.void, array.itemsize * array.shape[1]))
        array, values = array.view(whole_row)[:, 0], values.view(whole_row)[:, 0]
    array[rows] = values
