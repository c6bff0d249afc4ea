"""Takes from this Python what Windows lacks. Run as a program, it is `kinself` without those."""

import asyncio
import multiprocessing.connection  # noqa: F401, as these choose their ways by what exists
import os
import signal
import subprocess  # noqa: F401
import sys


def _missing(*_):
    raise NotImplementedError


def imitate_windows():
    usual = asyncio.SelectorEventLoop

    class Selector(usual):
        add_signal_handler = _missing

    class Proactor(usual):
        add_signal_handler = add_reader = add_writer = _missing

    asyncio.SelectorEventLoop = Selector
    asyncio.DefaultEventLoopPolicy._loop_factory = Proactor
    for name in "fcntl", "termios", "tty", "grp", "pwd", "resource":
        sys.modules[name] = None
    for name in "fork", "geteuid", "getuid", "chown", "sysconf", "killpg", "setsid":
        delattr(os, name)
    del signal.SIGHUP, signal.SIGKILL


if __name__ == "__main__":
    imitate_windows()
    from kinself.cli import main

    main()
