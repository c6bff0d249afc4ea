"""Gives freed memory back to the system, for programs that use large arrays now and then."""

from __future__ import annotations

import ctypes

_PR_SET_THP_DISABLE = 41  # see prctl(2)
_libc = ctypes.CDLL(None)  # the two functions used from it exist on Linux alone


def disable_huge_pages() -> None:
    """NumPy asks for pages of 2 MB under its large arrays, and the request outlives the array.

    Each small allocation that lands there later makes a whole such page resident.
    """
    if prctl := getattr(_libc, "prctl", None):
        prctl(_PR_SET_THP_DISABLE, *map(ctypes.c_ulong, (1, 0, 0, 0)))


def trim_heap() -> None:
    """glibc would keep free memory for reuse, up to twice the largest array so far."""
    if malloc_trim := getattr(_libc, "malloc_trim", None):
        malloc_trim(0)
