"""Runs a unit's command under strace, and lists what the unit's sandbox would have refused.

The rules are those of systemd.exec(5) and systemd.resource-control(5).
"""

import os
import re
import shlex
import signal
import subprocess
from collections import defaultdict
from functools import cache
from pathlib import Path

from tests.support.live import KINSELF, need_program

# The drivers' names in /proc/devices. A pseudo-terminal stands in for the servos' USB adapter.
DEVICE_GROUPS = {
    r"video\d+|v4l-subdev\d+": "char-video4linux",
    r"media\d+": "char-media",
    r"dma_heap/.*": "char-dma_heap",
    r"ttyACM\d+|pts/\d+": "char-ttyACM",
}
ALWAYS_OPEN = r"null|zero|full|random|urandom|tty|shm/.*"
OPENING = {"open", "openat", "openat2"}
CHANGING = {"creat", "mkdir", "mkdirat", "rename", "renameat", "renameat2", "unlink", "unlinkat"}
CHANGING |= {"rmdir", "link", "linkat", "symlink", "symlinkat", "chmod", "fchmodat", "truncate"}
WATCHED = OPENING | CHANGING | {"socket", "bind", "geteuid", "execve"}


@cache
def system_calls(name):
    """A call, or all those of a group such as @system-service."""
    if not name.startswith("@"):
        return {name}
    command = [need_program("systemd-analyze"), "syscall-filter", name]
    members = re.findall(r"(?m)^ +([@\w-]+)$", subprocess.check_output(command, text=True))
    return set().union(*map(system_calls, members))


class Service:
    """A unit of the robot `arm`, as installed under `root`, with its drop-ins."""

    def __init__(self, root, role, folder):
        self.root, self.role = root, role
        self._tmp, self._trace = folder / f"{role}-tmp", folder / f"{role}.trace"
        self._tmp.mkdir()
        unit = root / f"usr/local/lib/systemd/system/kinself-{role}@.service"
        text = "".join(path.read_text() for path in [unit, *Path(f"{unit}.d").glob("*.conf")])
        text = text.replace("%i", "arm").replace("%S", f"{root}/var/lib")
        self.unit = defaultdict(list)
        for key, value in re.findall(r"(?m)^(\w+)=(.*)$", text):
            self.unit[key].append(value)
        self._state = [root / "var/lib" / name for name in self.words("StateDirectory")]

    def words(self, key):
        return " ".join(self.unit[key]).split()

    def allowed_calls(self):
        allowed = set(system_calls("@default"))
        for line in self.unit["SystemCallFilter"]:
            named = set().union(*map(system_calls, line.lstrip("~").split()))
            allowed = allowed - named if line.startswith("~") else allowed | named
        return allowed

    def start(self, path):
        for folder in self._state:
            folder.mkdir(parents=True, exist_ok=True)
        (credential,) = self.unit["LoadCredential"]
        password = credential.replace("password:", str(self.root))
        settings = [word.replace("%d/password", password) for word in self.words("Environment")]
        environment = dict(word.split("=", 1) for word in settings)
        environment |= {"PATH": path, "TMPDIR": self._tmp, "PYTHONDONTWRITEBYTECODE": "1"}
        environment |= {"PYTHONPATH": os.environ.get("PYTHONPATH", "")}
        words = shlex.split(self.unit["ExecStart"][0].replace(" /etc/", f" {self.root}/etc/"))[1:]
        harmless = ",".join(f"?{name}" for name in self.allowed_calls() - WATCHED)
        strace = [need_program("strace"), "-f", "--seccomp-bpf", "-qq", "-y", "-s", "4096"]
        strace += ["-o", self._trace, "-e", "signal=none", "-e", f"trace=!{harmless}"]
        strace += ["-e", "inject=geteuid:retval=65534"]  # SQLite calls fchown only as root
        self._process = subprocess.Popen([*strace, *KINSELF, *words], env=environment, cwd="/")

    def end(self):
        """The exit code, after a SIGTERM."""
        pid = self._process.pid
        if self._process.poll() is None:
            for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split():
                os.kill(int(child), signal.SIGTERM)
        return self._process.wait(60)

    def calls(self):
        return re.findall(r"(?m)^\d+ +(\w+)\((.*)$", self._trace.read_text())

    def refused(self):
        allowed = self.allowed_calls()
        return [
            f"{name}({arguments}"
            for name, arguments in self.calls()
            if name not in allowed or not self._permits(name, arguments)
        ]

    def _permits(self, name, arguments):
        if name == "socket":
            return arguments.partition(",")[0] in self.words("RestrictAddressFamilies")
        if name == "bind":  # also to port 0, as a client does
            return "AF_INET" not in arguments or "any" not in self.words("SocketBindDeny")
        if name not in OPENING | CHANGING:
            return True
        writes = name in CHANGING or re.search("O_WRONLY|O_RDWR|O_CREAT", arguments)
        named = re.findall(r'(?:<([^<>]*)>, )?"([^"]*)"', arguments)
        opened = re.findall(r"= \d+<(/dev/[^<>]*)", arguments)  # what a link has led to
        paths = opened or [Path(folder or "/", file) for folder, file in named]
        exists = name.startswith("mkdir") and "EEXIST" in arguments
        return exists or all(self._may_open(Path(path), writes) for path in paths)

    def _may_open(self, path, writes):
        if not path.is_relative_to("/dev"):
            return not writes or any(map(path.is_relative_to, [self._tmp, *self._state]))
        node = str(path.relative_to("/dev"))
        groups = [group for name, group in DEVICE_GROUPS.items() if re.fullmatch(name, node)]
        listed = any(f"{group} rw" in self.unit["DeviceAllow"] for group in groups)
        hidden = self.unit["PrivateDevices"] == ["yes"]
        return path.is_dir() or re.fullmatch(ALWAYS_OPEN, node) or (listed and not hidden)
