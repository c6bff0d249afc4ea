"""A robot's entities, as Home Assistant's MQTT discovery describes them.

They point at the robot's own topics, so nothing stands between the stop button and the arm.
No name that a user chose goes into a template, and none unchanged into a discovery topic.
"""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Iterator, Sequence
from importlib.metadata import version
from typing import Any

Entity = tuple[str, str, dict[str, Any]]  # component, key, configuration

MAX_STATE_LENGTH = 255  # Home Assistant refuses a longer one
HEALTH_EXPIRY_SECONDS = 25  # the agent publishes `health` every 10 s
# A Jinja expression on `state`: what is wrong, or empty text.
_DIAGNOSIS = (
    "([none if value_json.get('arm_online') else 'The arm is offline.', "
    "none if value_json.get('camera_online') else 'No camera is online.', "
    "value_json.get('problem')] | select | join(' '))"
)


def topic_level(name: str) -> str:
    """A name in the letters, digits, - and _ that discovery allows. A hash keeps it unique."""
    plain = re.sub(r"[^A-Za-z0-9_-]", "_", name)[:40]
    return name if plain == name else f"{plain}-{hashlib.sha256(name.encode()).hexdigest()[:10]}"


def node_id(robot: str) -> str:
    """The level of a discovery topic that stands for the robot."""
    return f"kinself-{topic_level(robot)}"


def configurations(
    robot: str, poses: Sequence[str], learners: Sequence[str], routines: Sequence[str] = ()
) -> dict[str, bytes]:
    """Every entity's JSON configuration, by its topic below the discovery prefix."""
    node = node_id(robot)
    prefix = f"kinself/{robot}/"
    release = version("kinself")
    shared = {
        "device": {"identifiers": [node], "name": robot, "model": "kinself", "sw_version": release},
        "origin": {"name": "kinself", "sw_version": release},
        "qos": 1,
    }
    availability = {
        "availability_topic": prefix + "status",
        "availability_template": "{{ 'online' if value_json.online else 'offline' }}",
    }
    payloads = {}
    controls = _controls(prefix, poses, learners, routines)
    for component, key, specific in (*_sensors(prefix), *controls):
        # The arm's bridge obeys a stop without the agent, so that button is never greyed out.
        common = shared if key == "stop" else shared | availability
        fields = common | specific | {"unique_id": f"{node}.{key}"}
        payloads[f"{component}/{node}/{key}/config"] = json.dumps(fields).encode()
    return payloads


def _sensors(prefix: str) -> Iterator[Entity]:
    def state_sensor(name: str, value: str, **more: Any) -> dict[str, Any]:
        template = "{{ " + value + " }}"
        return {"name": name, "state_topic": prefix + "state", "value_template": template, **more}

    def on_if(field: str) -> str:
        return f"'ON' if value_json.get('{field}') else 'OFF'"

    diagnostic = {"entity_category": "diagnostic"}
    millimetres = (
        "(value_json.expected_error * 1000) | round(2) "
        "if value_json.expected_error is number else None"
    )
    diagnosis = f"({_DIAGNOSIS} or 'No problem')[:{MAX_STATE_LENGTH}]"
    sensors = {
        "activity": state_sensor("Activity", "value_json.activity", icon="mdi:robot-industrial"),
        "expected_error": state_sensor(
            "Expected error", millimetres, unit_of_measurement="mm", state_class="measurement"
        ),
        "samples": state_sensor(
            "Samples", "value_json.samples", state_class="measurement", **diagnostic
        ),
        "diagnosis": state_sensor("Diagnosis", diagnosis, icon="mdi:stethoscope"),
        "goal": {
            "name": "Last goal",
            "state_topic": prefix + "goal/status",
            "value_template": "{{ value_json.state }}",
            **_attribute(prefix + "goal/status", "message", "value_json.get('message')"),
        },
    }
    binary_sensors = {
        "problem": state_sensor(
            "Problem",
            f"'ON' if {_DIAGNOSIS} else 'OFF'",
            device_class="problem",
            **_attribute(prefix + "state", "diagnosis", f"{_DIAGNOSIS} or none"),
        ),
        "paused": state_sensor("Paused", on_if("paused"), icon="mdi:hand-back-right"),
        # The retained `status` can outlast the agent by a power cut. `health` is never retained.
        "agent": {
            "name": "Agent",
            "state_topic": prefix + "health",
            "value_template": "ON",
            "expire_after": HEALTH_EXPIRY_SECONDS,
            "device_class": "connectivity",
            **diagnostic,
        },
        "arm": state_sensor("Arm", on_if("arm_online"), device_class="connectivity", **diagnostic),
        "camera": state_sensor(
            "Camera", on_if("camera_online"), device_class="connectivity", **diagnostic
        ),
    }
    yield from (("sensor", key, fields) for key, fields in sensors.items())
    yield from (("binary_sensor", key, fields) for key, fields in binary_sensors.items())


def _attribute(topic: str, name: str, value: str) -> dict[str, Any]:
    template = f"{{{{ {{'{name}': {value}}} | tojson }}}}"
    return {"json_attributes_topic": topic, "json_attributes_template": template}


def _controls(
    prefix: str, poses: Sequence[str], learners: Sequence[str], routines: Sequence[str]
) -> Iterator[Entity]:
    def button(key: str, name: str, icon: str, topic: str, /, **payload: str) -> Entity:
        press = {"command_topic": prefix + topic, "payload_press": json.dumps(payload)}
        return "button", key, {"name": name, "icon": icon, "retain": False, **press}

    yield button("stop", "Stop", "mdi:alert-octagon", "stop")
    yield button("resume", "Resume", "mdi:play", "request/resume")
    for pose in dict.fromkeys(["home", *poses]):
        key = f"go-{topic_level(pose)}"
        yield button(key, f"Go to {pose}", "mdi:map-marker", "goal", kind="go", pose=pose)
    for routine in routines:
        key = f"run-{topic_level(routine)}"
        yield button(key, f"Run {routine}", "mdi:playlist-play", "goal", kind="run", name=routine)
    if learners:
        choice = {
            "name": "Learner",
            "entity_category": "config",
            "options": list(learners),
            "state_topic": prefix + "state",
            "value_template": "{{ value_json.learner }}",
            "command_topic": prefix + "request/learner/use",
            "command_template": "{{ {'name': value} | tojson }}",
            "retain": False,
        }
        yield "select", "learner", choice
