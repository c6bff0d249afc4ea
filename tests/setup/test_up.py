import asyncio
import contextlib
import os
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

from kinself.client import Client
from kinself.devices.servos import scan
from kinself.devices.servos.options import ServoOptions
from kinself.errors import KinselfError, Refusal
from kinself.settings import Address, section
from tests.devices.servos.bench import TICK
from tests.support.live import KINSELF, PATIENCE, Tap, free_port, run_kinself, until
from tests.support.processes import children


async def _until_ready(port):
    """The agent publishes its state while its worker still starts, and is online only after."""
    tap = Tap(Address(broker=f"mqtt://127.0.0.1:{port}"))
    async with tap.connection.running():
        await tap.wait("state", arm_online=True, camera_online=True)
        await tap.wait("status", online=True)


@pytest.mark.slow
async def test_one_command_runs_everything_and_ends_with_the_arm_holding(settings_file, chain):
    port, log = free_port(), settings_file.with_name("log")
    command = [*KINSELF, "up", "--broker-port", str(port)]
    with log.open("w") as output, subprocess.Popen(command, stdout=output) as up:
        try:
            signs = "the arm is ready", "Markers in view: 0, 7", "connected"
            await until(lambda: up.poll() or all(sign in log.read_text() for sign in signs))
            assert up.poll() is None, log.read_text()
            await _until_ready(port)
            async with Client(f"mqtt://127.0.0.1:{port}") as client:
                await client.move_joints([0.1, 0, 0, 0, 0, 0])
        finally:
            up.send_signal(signal.SIGINT)
        assert up.wait(PATIENCE) == 0
    assert f"kinself stop --broker mqtt://127.0.0.1:{port}" in log.read_text()
    assert (chain[1].shaft - 2048) * TICK == pytest.approx(0.1, abs=0.01)
    with scan.connect(section(settings_file, "servos", ServoOptions)) as bus:  # the port is free
        assert bus.read("torque_enable") == [1] * 6


@contextlib.asynccontextmanager
async def _ready_up(port, *wrapper, stdout=subprocess.DEVNULL):
    """`kinself up` in a process group of its own, as a shell starts it, with its arm online."""
    command = [*wrapper, *KINSELF, "up", "--broker-port", str(port)]
    command = ["env", "--default-signal=HUP", *command]  # the tests may run under nohup themselves
    with subprocess.Popen(command, stdout=stdout, start_new_session=True) as up:
        try:
            await _until_ready(port)
            yield up
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(up.pid, signal.SIGKILL)


def _program(up, name):
    names = {Path(f"/proc/{pid}/comm").read_text().strip(): pid for pid in children(up.pid)}
    return names[f"kinself-{name}"]


def _is_running(pid):
    """An orphan stays a zombie if process 1 does not collect it, as in a container."""
    try:
        return "(zombie)" not in Path(f"/proc/{pid}/status").read_text()
    except OSError:
        return False


ENDINGS = {
    "Ctrl-C": (lambda up: os.killpg(up.pid, signal.SIGINT), 0),
    "terminal closed": (lambda up: os.killpg(up.pid, signal.SIGHUP), 0),
    "launcher killed": (lambda up: up.kill(), -signal.SIGKILL),
    "agent killed": (lambda up: os.kill(_program(up, "agent"), signal.SIGKILL), 2),
}


@pytest.mark.slow
@pytest.mark.parametrize("ending", ENDINGS)
async def test_an_end_during_a_move_halts_the_arm_and_leaves_nothing_behind(
    settings_file, chain, ending
):
    end, exit_code = ENDINGS[ending]
    slow = settings_file.read_text().replace("id = 1\n", "id = 1\nmax_velocity = 0.02\n")
    settings_file.write_text(slow)
    options = section(settings_file, "servos", ServoOptions)
    with scan.connect(options) as bus:
        speed_caps = bus.read(bus.make.speed_cap)
    port = free_port()
    async with _ready_up(port) as up, Client(f"mqtt://127.0.0.1:{port}") as client:
        programs = [*children(up.pid), *children(_program(up, "agent"))]
        move = asyncio.create_task(client.move_joints([0.9, 0, 0, 0, 0, 0]))
        await until(lambda: chain[1].shaft > 2050)
        end(up)
        await until(lambda: up.poll() is not None and not any(map(_is_running, programs)))
        move.cancel()
        with contextlib.suppress(asyncio.CancelledError, KinselfError):
            await move
    assert up.returncode == exit_code
    assert (chain[1].shaft - 2048) * TICK < 0.8
    with scan.connect(options) as bus:
        assert bus.read("torque_enable") == [1] * 6
        assert bus.read(bus.make.speed_cap) == speed_caps


@pytest.mark.slow
async def test_it_starts_again_on_the_same_port_and_outlives_a_hangup_under_nohup(settings_file):
    port = free_port()
    async with _ready_up(port) as up:
        up.terminate()
        assert await asyncio.to_thread(up.wait, PATIENCE) == 0
    async with _ready_up(port, "nohup") as up, Client(f"mqtt://127.0.0.1:{port}") as client:
        os.killpg(up.pid, signal.SIGHUP)
        status = await client.move_joints([0.1, 0, 0, 0, 0, 0])
        assert (status.state, up.poll()) == ("succeeded", None)


@pytest.mark.slow
async def test_a_stop_works_while_the_terminal_takes_no_output(settings_file):
    """As after Ctrl-S, or behind a pager. The broker runs in the process that prints."""
    read_end, write_end = os.pipe()
    os.set_blocking(write_end, False)
    with contextlib.suppress(BlockingIOError):
        while True:
            os.write(write_end, b"\n" * 4096)
    os.set_blocking(write_end, True)
    port = free_port()
    with os.fdopen(read_end, "rb"), os.fdopen(write_end, "wb") as full:
        async with _ready_up(port, stdout=full), Client(f"mqtt://127.0.0.1:{port}") as client:
            await client.stop()
            with pytest.raises(Refusal) as refusal:
                await client.move_joints([0.1, 0, 0, 0, 0, 0])
    assert refusal.value.reason == "stopped"


def test_a_part_that_cannot_start_ends_the_rest_and_says_why(tmp_path, mosquitto):
    (tmp_path / "kinself.toml").write_text(
        f'broker = "{mosquitto.url}"\ntip = "7"\n[servos]\npreset = "koch"\nport = "unplugged"\n'
    )
    code, output, errors = run_kinself("up")
    assert code == 2 and "The arm has ended" in errors
    assert "Plug the arm in" in output and "A broker runs" not in output


@pytest.mark.slow
def test_without_a_file_it_points_to_init():
    code, _, errors = run_kinself("up")
    assert code == 2 and "kinself init" in errors


def _launcher(tmp_path, body):
    """A launcher of its own, since pytest's threads must not be forked."""
    script = tmp_path / "launcher.py"
    script.write_text(
        "import asyncio, os, sys\n"
        "from kinself.setup import child_process\n"
        f"{textwrap.dedent(body)}\n"
        "if __name__ == '__main__':\n"
        "    main()\n"
    )
    return subprocess.run(
        [sys.executable, script], capture_output=True, text=True, timeout=PATIENCE, check=False
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_child_runs_only_when_told_and_its_lines_are_relayed(tmp_path, method):
    done = _launcher(
        tmp_path,
        f"""
        def program():
            print("x" * 2 * child_process.MAX_LINE_BYTES, flush=True)
            print("told:", os.path.exists("told"), repr(os.read(0, 1)), file=sys.stderr)

        async def run(child):
            open("told", "w").close()
            async with child.running(lambda line: print("relayed", line[:30])) as ended:
                await ended.wait()

        def main():
            child_process.START_METHOD = {method!r}
            told, _ = child_process.create_children({{"told": program, "untold": program}})
            asyncio.run(run(told))
        """,
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.count("told:") == 1
    assert done.stdout.endswith("relayed told: True b''\n")


@pytest.mark.slow
def test_a_child_that_ignores_the_signal_is_killed(tmp_path):
    done = _launcher(
        tmp_path,
        """
        import signal

        def program():
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
            print("deaf", flush=True)
            signal.pause()

        async def run(child):
            lines = asyncio.Queue()
            async with child.running(lines.put_nowait) as ended:
                await lines.get()
            print(ended.is_set())

        def main():
            child_process.ENDING_SECONDS = 0.05
            asyncio.run(run(*child_process.create_children({"deaf": program})))
        """,
    )
    assert (done.returncode, done.stdout) == (0, "True\n")


@pytest.mark.slow
def test_logging_cannot_block_a_child_whose_launcher_was_killed(tmp_path):
    _launcher(
        tmp_path,
        """
        import signal

        def program():
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
            os.kill(os.getppid(), 9)
            try:
                while True:
                    os.write(2, b"a log line\\n")
            except OSError:
                open("not-blocked", "w").close()

        async def run(child):
            async with child.running(print) as ended:
                await ended.wait()

        def main():
            first, _ = child_process.create_children({"first": program, "second": program})
            asyncio.run(run(first))
        """,
    )
    asyncio.run(until((tmp_path / "not-blocked").exists))
