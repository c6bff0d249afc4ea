"""Passwords, TLS and client certificates, against a real Mosquitto."""

import asyncio
import os
import subprocess
from pathlib import Path

import pytest

from kinself.client import Client, Refusal
from kinself.errors import KinselfError
from kinself.mqtt import connection as link_module
from kinself.mqtt.connection import Connection
from kinself.settings import Address
from tests.deploy.test_access_list import connected
from tests.support.live import KINSELF, Tap, run_kinself, until


@pytest.fixture(autouse=True)
def _patient(monkeypatch):
    monkeypatch.setattr("kinself.client.core._PRESENCE_SECONDS", 60)


async def refusal_of(address):
    with pytest.raises(Refusal) as caught:
        async with Client(address):
            pass
    assert caught.value.reason == "not_admitted"
    return caught.value.message


async def test_a_password_and_a_certificate_each_give_their_role_over_tls(home):
    received, large = [], os.urandom(1 << 20)
    address = home.address("arm.owner", **home.tls(8883))
    owner = Connection(address, ["#"], lambda *message: received.append(message[:2]))
    claims = {"username": "arm.agent", "password": "unused"}  # the certificate alone counts
    camera = Connection(
        Address(**home.tls(8884), **home.certify("arm.camera"), **claims), [], print, role="camera"
    )
    async with connected(owner, camera):
        camera.send("arm/command", b"{}")
        camera.send("camera/top/observation", large)
        assert await until(lambda: received) == [("camera/top/observation", large)]


async def test_a_wrong_or_missing_password_says_so(home):
    said = await refusal_of(home.address("arm.owner", password_file=None, password="hunter2"))
    assert "'arm.owner': wrong user name or password" in said
    assert "hunter2" not in said
    assert "wants a user name" in await refusal_of(Address(broker=home.broker.url))
    assert "wants a user name" in await refusal_of(Address(**home.tls(8883)))


async def test_a_wrong_or_missing_certificate_says_so(home, tmp_path):
    foreign = home.certify("arm.owner", tmp_path)
    for changes, said in [
        ({"ca_file": tmp_path / "ca.crt"}, "certificate is not trusted"),
        ({"ca_file": None}, "certificate is not trusted"),
        ({"broker": f"mqtts://localhost:{home.ports[8884]}"}, "Hostname mismatch"),
        ({}, "wants a client certificate"),
        (foreign, "on seeing the client certificate"),
    ]:
        assert said in await refusal_of(Address(**home.tls(8884) | changes))


async def test_the_wrong_scheme_for_a_port_is_named(home):
    for url, hint in [
        (f"mqtt://127.0.0.1:{home.ports[8883]}", "write mqtts://"),
        (f"mqtts://127.0.0.1:{home.broker.port}", "write mqtt://"),
    ]:
        connection = Connection(Address(broker=url), [], print)
        task = asyncio.create_task(connection.run())
        try:
            assert hint in await until(lambda connection=connection: connection.failure)
        finally:
            task.cancel()
            await asyncio.wait([task])


def test_files_that_cannot_serve_fail_the_start(home, tmp_path):
    pair, other = home.certify("arm.owner"), home.certify("arm.arm")
    lock = ["openssl", "pkey", "-aes128", "-passout", "pass:abcd", "-in", pair["key_file"]]
    subprocess.run([*lock, "-out", tmp_path / "locked.key"], check=True)
    for changes, said in [
        ({"ca_file": tmp_path / "absent"}, "No such file"),
        ({"ca_file": pair["key_file"]}, "holds no certificate"),
        (pair | {"key_file": other["key_file"]}, "no pair"),
        (pair | {"key_file": tmp_path / "locked.key"}, "has a passphrase"),
        ({"username": "u", "password_file": tmp_path / "absent"}, "Cannot read"),
    ]:
        with pytest.raises(KinselfError, match=said):
            Client(Address(**home.tls(8884) | changes))


async def test_every_refusal_is_told_and_a_mended_file_needs_no_restart(
    home, tmp_path, monkeypatch
):
    monkeypatch.setattr(link_module, "REFUSED_SECONDS", (0.01, 0.01))
    file, told = tmp_path / "password", []
    file.write_text("wrong")
    connection = Connection(
        home.address("arm.arm", password_file=file), [], print, refused=told.append
    )

    async def mend():
        await until(lambda: len(told) >= 3)
        file.write_text(home.password("arm.arm"))

    mending = asyncio.create_task(mend())
    async with connected(connection):
        await mending
    assert all("wrong user name or password" in why for why in told[:3])


@pytest.mark.slow
def test_commands_carry_the_login_of_the_installed_settings(home):
    words = "stop", "--config", home.etc / "arm.toml", "--broker", home.broker.url
    code, _, errors = run_kinself(*words)
    assert code == 3  # it was let in, but nobody is there to confirm the stop
    assert "confirm" in errors
    code, _, errors = run_kinself(*words, env=os.environ | {"KINSELF_PASSWORD": "hunter2"})
    assert code == 1
    assert "wrong user name or password" in errors
    assert "hunter2" not in errors


@pytest.mark.slow
async def test_the_agent_keeps_its_password_from_logs_messages_and_its_worker(home, tmp_path):
    password, tls = home.password("arm.agent"), home.tls(8883)
    login = {"USERNAME": "arm.agent", "PASSWORD": password, "CA_FILE": str(tls["ca_file"])}
    tap = Tap(home.address("arm.owner"))
    flags = "--broker", tls["broker"], "--state-dir", tmp_path, "--tip", "7", "--log-level", "debug"
    arm = Connection(home.address("arm.arm"), [], print)
    joint = '{"name": "a", "kind": "revolute", "min": -1, "max": 1, "max_velocity": 1}'
    arm.send("arm/info", f'{{"joints": [{joint}], "home": [0]}}'.encode(), retain=True)
    arm.send("arm/status", b'{"online": true}', retain=True)
    async with connected(tap.connection, arm):
        environment = os.environ | {f"KINSELF_{name}": value for name, value in login.items()}
        agent = subprocess.Popen([*KINSELF, "run", *flags], env=environment, stderr=subprocess.PIPE)
        try:
            await tap.wait("status", online=True)
            inherited = await until(lambda: environment_of_worker(agent.pid))
        finally:
            agent.terminate()
            log = agent.communicate()[1].decode()
    assert "KINSELF_USERNAME" in inherited
    assert "connected" in log
    assert password not in f"{inherited} {log} {tap.received}"


def environment_of_worker(parent):
    for stat in Path("/proc").glob("[0-9]*/stat"):
        try:
            ours = int(stat.read_text().rpartition(")")[2].split()[1]) == parent
            if ours and "kinself.worker" in (stat.parent / "cmdline").read_text():
                return (stat.parent / "environ").read_text()
        except OSError:
            continue
    return None
