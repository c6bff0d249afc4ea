import asyncio
import json
import os
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import BaseModel, ValidationError

from kinself import settings
from kinself.errors import KinselfError
from kinself.mqtt.auth import Credentials, client_id
from kinself.mqtt.connection import Connection
from kinself.settings import Address
from tests.support.live import until

SECRET = "hunter2-very-secret"


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "kinself.toml").write_bytes(text.encode(encoding))
        return tmp_path / "kinself.toml"

    return save


def test_a_flag_beats_the_environment_which_beats_the_file(saved, monkeypatch):
    monkeypatch.setenv("KINSELF_CONFIG", str(saved("speed = 0.1\nsettle = 1\ntip = 7")))
    monkeypatch.setenv("KINSELF_SPEED", "0.2")
    monkeypatch.setenv("KINSELF_SETTLE", "2")
    chosen = settings.load(None, speed=0.3, settle=None)
    assert (chosen.speed, chosen.settle, chosen.tip) == (0.3, 2, "7")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_file_from_windows_is_read(saved, encoding):
    assert (
        settings.load(saved('robot = "küche"\r\nlog-level = "debug"\r\n', encoding)).robot
        == "küche"
    )


def test_paths_are_relative_to_the_file(saved, tmp_path):
    text = 'broker = "mqtts://pi"\nca_file = "ca.crt"\nusername = "u"\npassword_file = "a/b"'
    chosen = settings.load(saved(text))
    assert (chosen.ca_file, chosen.password_file) == (tmp_path / "ca.crt", tmp_path / "a/b")


def test_the_working_directorys_file_counts_if_no_other_is_named(saved, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert settings.load(None).robot == "arm"
    saved('robot = "here"')
    (tmp_path / "named.toml").write_text('robot = "named"')
    assert [settings.load(c).robot for c in (None, tmp_path / "named.toml")] == ["here", "named"]


async def test_a_stop_goes_out_whatever_else_is_wrong_with_the_settings(saved, stage, monkeypatch):
    monkeypatch.setenv("KINSELF_SPED", "1")
    path = saved('speed = fast\nrobot = "desk"\nsettle = -1\nwhat = 1\n[servos]\nrobot = "no"\n[')
    stops = []
    connection = Connection(
        Address(broker=stage.broker.url, robot="desk"), ["stop"], lambda *m: stops.append(m)
    )
    task = asyncio.create_task(connection.run())
    await until(lambda: connection.connected)
    code, _, errors = await stage.command("stop", "--config", path)
    assert code == 3  # it went out, but this robot has nobody to confirm it
    assert "KINSELF_SPED" in errors and "the robot 'desk'" in errors
    await until(lambda: stops)
    assert (await stage.command("resume", "--config", path))[0] == 2
    task.cancel()
    await asyncio.wait([task])


def test_a_device_reads_its_own_table(saved):
    class Servos(BaseModel):
        port: str
        baud: int

    path = saved('tip = "7"\n[servos]\nport = "a"\nbaud = 1')
    assert settings.load(path).tip == "7"
    assert settings.section(path, "servos", Servos, port="b", baud=None) == Servos(port="b", baud=1)


@pytest.mark.parametrize(
    ("url", "expected"),
    [
        ("pi", ("pi", 1883, False)),
        (" mqtt://pi:99/ ", ("pi", 99, False)),
        ("MQTTS://pi", ("pi", 8883, True)),
        ("mqtts://[::1]:7", ("::1", 7, True)),
    ],
)
def test_addresses(url, expected):
    address = Address(broker=url)
    assert (*address.host_and_port, address.encrypted) == expected


@given(st.text("mqts:/[]@.?#1a\0 ", max_size=12), st.sampled_from(["", "mqtt://", "mqtts://"]))
def test_any_address_is_usable_or_explained(text, scheme):
    try:
        host, port = settings.load(None, broker=scheme + text).host_and_port
    except KinselfError as error:
        assert "broker" in str(error)
    else:
        assert host.isprintable() and " " not in host and 0 < port < 65536


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("sped = 1", "Did you mean 'speed'"),
        ("speed = 50", "speed"),
        ('robot = "a/b"', "one level"),
        ('tip = "camera"', "both"),
        ('log_format = "xml"', "'text' or 'json'"),
        ('ca_file = "ca.crt"', "Write mqtts://"),
        ('broker = "mqtts://pi"\nkey_file = "k"', "needs a cert_file"),
        (f'password = "{SECRET}"', "needs a username"),
        (f"password = {SECRET}", "not valid TOML"),
        (f'username = "u"\npassword = "{SECRET}"\npassword_file = "p"', "Keep one"),
        (f'broker = "mqtt://me:{SECRET}@pi"', "password_file"),
        (f'broker = "mqtt://me:{SECRET}/@pi"', "password_file"),
        (f'broker = "mqtt://me:{SECRET}"', "mqtt://HOST:PORT"),
        (f'broker = "mqtt://pi?password={SECRET}"', "mqtt://HOST:PORT"),
    ],
)
def test_a_mistake_is_explained_without_the_password(saved, text, said):
    with pytest.raises(KinselfError, match=said) as caught:
        settings.load(saved(text))
    assert SECRET not in str(caught.value)


def test_an_unknown_variable_is_an_error(monkeypatch):
    monkeypatch.setenv("KINSELF_PASWORD", SECRET)
    with pytest.raises(KinselfError, match="Did you mean 'password'"):
        settings.load(None)


def test_a_password_in_the_environment_beats_the_files(saved, monkeypatch):
    monkeypatch.setenv("KINSELF_PASSWORD", SECRET)
    chosen = settings.load(saved('username = "u"\npassword_file = "absent"'))
    login = Credentials.read(chosen)
    assert login.password == SECRET
    shown = f"{chosen!r} {chosen} {chosen.model_dump()} {chosen.model_dump_json()} {login!r}"
    assert SECRET not in shown + client_id(chosen, "agent")
    with pytest.raises(ValidationError) as caught:
        Address(password=SECRET)
    assert SECRET not in str(caught.value)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_password_file_loses_only_its_line_end(saved, encoding):
    assert (
        Credentials.read(Address(username="u", password_file=saved(" ä b \r\n", encoding))).password
        == " ä b "
    )


@pytest.mark.parametrize("text", ["", "\n", f"me\n{SECRET}\n", "x" * 5000], ids=len)
def test_a_password_file_holds_one_line(saved, text):
    with pytest.raises(KinselfError, match="alone, on one line"):
        Credentials.read(Address(username="u", password_file=saved(text)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("log_format", "journal", "prefix", "is_json"),
    [
        (None, False, "", False),
        ("json", False, "", True),
        (None, True, "<3>", True),
        ("text", True, "<3>", False),
    ],
)
def test_logs_are_json_under_the_journal(tmp_path, log_format, journal, prefix, is_json):
    code = (
        "import structlog; from kinself.cli.common import log_to_stderr\n"
        f"log_to_stderr('info', {log_format!r})\n"
        "try: 1 / 0\nexcept Exception: structlog.get_logger().exception('oh', joint=2)"
    )
    with (tmp_path / "log").open("w") as log:
        stream = os.fstat(log.fileno())
        named = {"JOURNAL_STREAM": f"{stream.st_dev}:{stream.st_ino if journal else 0}"}
        subprocess.run([sys.executable, "-c", code], stderr=log, env=os.environ | named, check=True)
    text = (tmp_path / "log").read_text()
    assert text.startswith(prefix + ("{" if is_json else "2"))
    if is_json:
        line = json.loads(text.removeprefix(prefix))
        assert (line["event"], line["level"], line["joint"]) == ("oh", "error", 2)
        assert "ZeroDivisionError" in line["exception"]


@pytest.mark.parametrize(
    ("flags", "table", "base_on_table", "hand_size"),
    [
        ({"base": "0"}, True, True, 0.085),
        ({}, True, False, 0.085),
        ({"base": "0", "hand_radius": 0}, True, True, 0),
        ({"base": "0", "table": False}, False, False, 0),
    ],
)
def test_a_table_and_fingers_are_assumed(flags, table, base_on_table, hand_size):
    chosen = settings.load(None, tip="7", **flags)
    assert (chosen.table, chosen.base_on_table) == (table, base_on_table)
    assert chosen.hand_size == hand_size


@pytest.mark.parametrize(
    ("above", "servos", "preset"),
    [
        ("", 'preset = "SO-101"\nlerobot = "arm.json"', "so101"),
        ("", 'preset = "so101"', None),
        ("", 'preset = "koch"\nlerobot = "arm.json"', None),
        ("", 'preset = "so101"\nlerobot = "arm.json"\n[[servos.joint]]\nper_turn = -6.28', None),
        ("hand_radius = 0.1", 'preset = "so101"\nlerobot = "arm.json"', None),
        ('urdf = "arm.urdf"', 'preset = "so101"\nlerobot = "arm.json"', None),
    ],
)
def test_the_servos_preset_gives_the_shape_if_the_zeros_are_known(saved, above, servos, preset):
    assert settings.load(saved(f"{above}\n[servos]\n{servos}")).preset == preset
