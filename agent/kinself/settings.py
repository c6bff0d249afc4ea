"""Settings: a flag beats the environment, which beats the TOML file. An unknown one is an error."""

from __future__ import annotations

import contextlib
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar, get_args
from urllib.parse import urlsplit

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    SecretStr,
    ValidationError,
    field_validator,
    model_validator,
)

from kinself.errors import KinselfError, suggest
from kinself.files import read_text, read_toml
from kinself.protocol.codec import explain
from kinself.protocol.values import CAMERA, Name

PREFIX = "KINSELF_"
DEFAULT_BROKER = "mqtt://127.0.0.1:1883"
DEFAULT_ROBOT = "arm"
DEFAULT_LEARNER = "screw"
SECTIONS = "servos", "webcam"  # tables of the file that the devices read themselves
USUAL_FILE = Path("kinself.toml")  # in the working directory, where no other is named
PASSWORD_VARIABLE = PREFIX + "PASSWORD"
DESCRIBED_PRESETS = {"so101"}  # the other presets of [servos] name the motors, but have no shape
USUAL_HAND_RADIUS = 0.085  # metres from the marker to the fingertips of a desk arm

_PORTS = {"mqtt": 1883, "mqtts": 8883}
_PASSWORDS = {"password", "password_file"}

M = TypeVar("M", bound=BaseModel)


class Address(BaseModel):
    """Where a robot is found, and how to log in at its broker."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        hide_input_in_errors=True,
        defer_build=True,
    )

    broker: str = DEFAULT_BROKER
    robot: Name = DEFAULT_ROBOT
    username: Name | None = None
    password: SecretStr | None = None
    password_file: Path | None = None
    ca_file: Path | None = None  # None: the authorities that the system trusts
    cert_file: Path | None = None
    key_file: Path | None = None  # None: the key is in cert_file

    @field_validator("broker")
    @classmethod
    def _mqtt_url(cls, url: str) -> str:
        if "@" in url:
            raise ValueError(
                "a password in the address would show in logs and process lists. "
                f"Set username, and password_file or {PASSWORD_VARIABLE}"
            )
        with contextlib.suppress(ValueError):  # its text would repeat a part of the address
            parts = urlsplit(url.strip() if "://" in url else f"mqtt://{url.strip()}")
            rest = parts.path.strip("/") + parts.query + parts.fragment
            host = (parts.hostname or "").encode("idna")
            plain = re.fullmatch(rb"[\w.:%-]+", host)
            if parts.scheme in _PORTS and plain and parts.port != 0 and not rest:
                return f"{parts.scheme}://{parts.netloc}"
        raise ValueError(
            f"write it as mqtt://HOST:PORT, such as {DEFAULT_BROKER}, or with mqtts:// for TLS"
        )

    @field_validator("robot")
    @classmethod
    def _one_topic_level(cls, name: str) -> str:
        if set(name) & set("/+#") or not name.isprintable() or not name.strip(". "):
            raise ValueError("a name is one level of a topic, so it cannot contain /, + or #")
        return name

    @model_validator(mode="after")
    def _whole_login(self) -> Self:
        if self.password and self.password_file:
            raise ValueError("there is both a password and a password_file. Keep one")
        if (self.password or self.password_file) and not self.username:
            raise ValueError("a password needs a username. Set that too")
        if self.key_file and not self.cert_file:
            raise ValueError("a key_file needs a cert_file. Set that too")
        if (self.ca_file or self.cert_file) and not self.encrypted:
            raise ValueError("certificates are set, but mqtt:// has no TLS. Write mqtts://")
        return self

    @property
    def encrypted(self) -> bool:
        return self.broker.startswith("mqtts:")

    @property
    def host_and_port(self) -> tuple[str, int]:
        parts = urlsplit(self.broker)
        return str(parts.hostname), parts.port or _PORTS[parts.scheme]


class Settings(Address):
    """The agent's settings, with the address."""

    state_dir: Path | None = None
    tip: Name | None = None
    base: Name = CAMERA
    camera: Name | None = None
    settle: Annotated[float, Field(ge=0, le=30)] = 0.3
    speed: Annotated[float, Field(ge=0.01, le=1)] = 0.5
    pause: bool = True  # for somebody within reach
    link_radius: Annotated[float, Field(ge=0, le=0.5)] = 0.02
    preset: Name | None = None  # the maker's description of the arm, such as "so101"
    table: bool = True  # the arm stands on a table
    hand_radius: Annotated[float, Field(ge=0, le=0.5)] | None = None  # see `hand_size`
    roadmap: Literal["free", "samples"] = "free"  # "samples": only by way of visited places
    learner: Name | None = None  # None: as last chosen, at first `screw`
    plugins: Path | None = None  # None: the folder `plugins` in the state folder
    urdf: Path | None = None
    urdf_tip: Name | None = None
    urdf_shapes: bool = True  # False: the URDF is only the learner's prior, and needs no meshes
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    log_format: Literal["text", "json"] | None = None  # None: JSON under the journal, else text
    discovery_prefix: Annotated[str, Field(pattern=r"^[\w-]+(/[\w-]+)*$")] = "homeassistant"

    @model_validator(mode="after")
    def _two_frames(self) -> Self:
        if self.tip == self.base:
            raise ValueError(
                f"tip and base are both {self.tip!r}. "
                "With the camera on the hand, name a fixed marker: --tip camera --base ID"
            )
        return self

    @property
    def base_on_table(self) -> bool:
        """Whether the table is taken to be the plane z = 0 of the base frame."""
        return self.table and self.base != CAMERA

    @property
    def hand_size(self) -> float:
        """The radius that is kept clear around the tip of an arm with no description."""
        if self.hand_radius is None:
            return USUAL_HAND_RADIUS if self.table else 0.0
        return self.hand_radius

    @property
    def folder(self) -> Path:
        if self.state_dir:
            return self.state_dir.expanduser()
        states = os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state"
        return Path(states, "kinself", self.robot)

    @property
    def plugin_folder(self) -> Path:
        return self.plugins.expanduser() if self.plugins else self.folder / "plugins"


def file_named(config: Path | None) -> Path | None:
    named = os.environ.get(PREFIX + "CONFIG")
    if config or named:
        return config or Path(str(named))
    return USUAL_FILE.absolute() if USUAL_FILE.is_file() else None


def section(config: Path | None, name: str, model: type[M], **flags: Any) -> M:
    """A device's own table in the settings file, under the flags that were given."""
    path = file_named(config)
    table = read_toml(path).get(name, {}) if path else {}
    given = {key: value for key, value in flags.items() if value is not None}
    return checked_table(
        path, f"[{name}]", model, table | given if isinstance(table, dict) else table
    )


def checked_table(path: Path | None, title: str, model: type[M], table: object) -> M:
    """One table of the settings file at `path`."""
    try:
        return model.model_validate(table, context={"folder": path and path.parent})
    except ValidationError as error:
        raise KinselfError(f"Bad setting for {title}. {explain(error, model)}") from None


def load(config: Path | None, **flags: Any) -> Settings:
    """A flag that is None was not given."""
    environment = _from_environment(os.environ)
    environment.pop("config", None)
    path = file_named(config)
    file = read_toml(path) if path else {}
    chosen = _merge(Settings, _from_file(path, file) if path else {}, environment, flags)
    if chosen.preset or chosen.urdf or chosen.hand_radius is not None:
        return chosen
    return chosen.model_copy(update={"preset": _preset_of_servos(file.get("servos"))})


def _preset_of_servos(servos: Any) -> str | None:
    """The arm that [servos] names, if its joints have the description's zeros and directions."""
    match servos:
        case {"preset": str(given), "lerobot": str()}:
            name = re.sub(r"[\s_-]", "", given.lower())
            regeared = "per_turn" in str(servos.get("joint"))
            return name if name in DESCRIBED_PRESETS and not regeared else None
    return None


def salvage_address(config: Path | None, **flags: Any) -> Address:
    """For a stop, which no mistake elsewhere in the settings may hold up."""
    names = Address.model_fields
    saved = {}
    if path := file_named(config):
        table = {k: v for k, v in _readable_part(path).items() if k.replace("-", "_") in names}
        saved = _from_file(path, table)
    environment = {name: v for name in names if (v := os.environ.get(PREFIX + name.upper()))}
    return _merge(Address, saved, environment, flags)


def _readable_part(path: Path) -> dict[str, Any]:
    """The lines above the first table that are TOML, each by itself."""
    found: dict[str, Any] = {}
    with contextlib.suppress(KinselfError):
        for line in read_text(path, limit_mib=1, any_code_page=True).splitlines():
            if line.lstrip().startswith("["):
                break
            with contextlib.suppress(tomllib.TOMLDecodeError, RecursionError):
                found |= tomllib.loads(line)
    return found


def _merge(
    model: type[M], saved: dict[str, Any], environment: dict[str, Any], flags: dict[str, Any]
) -> M:
    given = {name: value for name, value in flags.items() if value is not None}
    if _PASSWORDS & environment.keys():
        saved = {name: value for name, value in saved.items() if name not in _PASSWORDS}
    try:
        return model.model_validate(saved | environment | given)
    except ValidationError as error:
        raise KinselfError(f"Bad setting. {explain(error, model)}") from None


def _from_environment(environment: Mapping[str, str]) -> dict[str, Any]:
    known = {PREFIX + name.upper(): name for name in [*Settings.model_fields, "config"]}
    found = {}
    for variable, value in environment.items():
        if variable.startswith(PREFIX):
            if variable not in known:
                hint = suggest(variable.removeprefix(PREFIX), known.values())
                raise KinselfError(f"The environment variable {variable} is no setting. {hint}")
            if value:
                found[known[variable]] = value
    return found


def _from_file(path: Path, table: dict[str, Any]) -> dict[str, Any]:
    found = {name.replace("-", "_"): value for name, value in table.items()}
    found = {k: v for k, v in found.items() if not (k in SECTIONS and isinstance(v, dict | list))}
    for name in sorted(found.keys() - Settings.model_fields):
        raise KinselfError(
            f"{path}: {name!r} is no setting. {suggest(name, Settings.model_fields)}"
        )
    for name, value in found.items():
        if isinstance(value, str) and Path in get_args(Settings.model_fields[name].annotation):
            found[name] = path.parent / os.path.expanduser(value)  # noqa: PTH111, never raises
    return found
