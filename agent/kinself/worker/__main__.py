"""The worker's main loop: one call in, one answer out, until the daemon closes the pipe."""

from __future__ import annotations

import ctypes
import os
import queue
import signal
import threading
import time
from typing import BinaryIO

from kinself.worker import ipc
from kinself.worker.server import WorkerServer

HEAVY_SECONDS = 0.1  # of processor time: such a call has probably freed much memory
IDLE_SECONDS = 1.0
_PR_SET_THP_DISABLE = 41  # see prctl(2)
_libc = ctypes.CDLL(None)  # the two functions used from it exist on Linux alone


def _disable_huge_pages() -> None:
    """NumPy asks for pages of 2 MB under its large arrays, and the request outlives the array.

    Each small allocation that lands there later makes a whole such page resident.
    """
    if prctl := getattr(_libc, "prctl", None):
        prctl(_PR_SET_THP_DISABLE, *map(ctypes.c_ulong, (1, 0, 0, 0)))


def _trim_heap() -> None:
    """glibc would keep free memory for reuse, up to twice the largest array so far."""
    if malloc_trim := getattr(_libc, "malloc_trim", None):
        malloc_trim(0)


def _listen(pipe: BinaryIO, calls: queue.SimpleQueue[bytes]) -> None:
    """In a thread, so that a worker whose learner hangs still ends with its daemon."""
    while len(header := pipe.read(ipc.HEADER.size)) == ipc.HEADER.size:
        calls.put(pipe.read(ipc.HEADER.unpack(header)[0]))
    os._exit(0)


def _next_call(calls: queue.SimpleQueue[bytes]) -> bytes:
    try:
        return calls.get(timeout=IDLE_SECONDS)
    except queue.Empty:
        _trim_heap()
    return calls.get()


def main() -> None:
    _disable_huge_pages()
    # The daemon decides when the worker ends, also when a signal goes to the whole group.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    from_daemon = os.fdopen(os.dup(0), "rb")
    to_daemon = os.fdopen(os.dup(1), "wb")
    # A plugin's print() and input() must not touch the pipe.
    os.dup2(2, 1)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    calls: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(from_daemon, calls), daemon=True).start()
    server = WorkerServer()
    while True:
        call = _next_call(calls)
        began = time.process_time()
        answer = server.answer(call)
        try:
            to_daemon.write(answer)
            to_daemon.flush()
        except BrokenPipeError:  # the daemon died during the call
            os._exit(0)
        if time.process_time() - began > HEAVY_SECONDS:
            _trim_heap()


if __name__ == "__main__":
    main()
