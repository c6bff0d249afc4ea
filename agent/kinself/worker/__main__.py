"""The worker's main loop: one call in, one answer out, until the daemon closes the pipe."""

from __future__ import annotations

import gc
import os
import queue
import signal
import threading
import time
from typing import BinaryIO

from kinself.heap import disable_huge_pages, trim_heap
from kinself.worker import ipc
from kinself.worker.server import WorkerServer

HEAVY_SECONDS = 0.1  # of processor time: such a call has probably freed much memory
IDLE_SECONDS = 1.0


def _listen(pipe: BinaryIO, calls: queue.SimpleQueue[bytes]) -> None:
    """In a thread, so that a worker whose learner hangs still ends with its daemon."""
    while len(header := pipe.read(ipc.HEADER.size)) == ipc.HEADER.size:
        calls.put(pipe.read(ipc.HEADER.unpack(header)[0]))
    os._exit(0)


def _next_call(calls: queue.SimpleQueue[bytes]) -> bytes:
    try:
        return calls.get(timeout=IDLE_SECONDS)
    except queue.Empty:
        trim_heap()
    return calls.get()


def main() -> None:
    disable_huge_pages()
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
    gc.freeze()  # or each full collection would go through all that was imported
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
            trim_heap()


if __name__ == "__main__":
    main()
