"""A stand-in for Home Assistant reads the discovery messages as its documentation says."""

import asyncio
import json
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jinja2 import StrictUndefined
from jinja2.sandbox import ImmutableSandboxedEnvironment

from kinself.integrations.home_assistant.discovery import DiscoveryPublisher
from kinself.integrations.home_assistant.entities import configurations
from kinself.mqtt.connection import Connection
from kinself.protocol import codec, requests
from kinself.protocol.agent import State
from tests.support.live import until

AWKWARD = '{{ 7 * 7 }} "a/b" #+ <b>ü'

# From the documentation of the MQTT integration and its platforms: (required, optional).
COMMON = "availability_topic availability_template device origin entity_category icon name qos"
COMMON += " unique_id json_attributes_topic json_attributes_template"
KEYS = {
    "sensor": ("state_topic", "value_template unit_of_measurement state_class device_class"),
    "binary_sensor": ("state_topic", "value_template device_class expire_after"),
    "button": ("command_topic", "payload_press retain"),
    "select": ("command_topic options", "command_template state_topic value_template retain"),
}


def render(template, **variables):
    return (
        ImmutableSandboxedEnvironment(undefined=StrictUndefined)
        .from_string(template)
        .render(variables)
    )


def by_name(payloads):
    return {fields["name"]: fields for fields in map(json.loads, payloads)}


@settings(max_examples=30)
@given(st.text(min_size=1), st.lists(st.text(min_size=1), unique=True, max_size=4))
def test_any_names_give_documented_topics_and_keys_and_stay_out_of_templates(robot, poses):
    found = configurations(robot, poses, ["screw", *poses])
    plain = by_name(configurations("arm", [], ["screw"]).values())
    pressed = set()
    for topic, payload in found.items():
        component = re.fullmatch(r"(\w+)/[\w-]+/[\w-]+/config", topic, re.ASCII)[1]
        fields = json.loads(payload)
        required, optional = KEYS[component]
        assert {*required.split()} <= fields.keys() <= {*f"{required} {optional} {COMMON}".split()}
        assert not fields.get("retain")
        for key in [key for key in fields if key.endswith("_template")]:
            assert fields[key] == plain.get(fields["name"], plain["Go to home"])[key]
        pressed.add(json.loads(fields.get("payload_press", "{}")).get("pose"))
    assert pressed == {None, "home", *poses}
    assert len({json.loads(payload)["unique_id"] for payload in found.values()}) == len(found)


def test_similar_names_do_not_share_a_button():
    poses = ["a b", "a/b", "a_b", "x" * 50, "x" * 51]
    assert len(configurations("arm", poses, [])) == len(configurations("arm", [], [])) + 5


@pytest.mark.parametrize(
    ("changes", "shown"),
    [
        ({}, {"Expected error": "None", "Problem": "OFF", "Diagnosis": "No problem", "Arm": "ON"}),
        (
            {"arm_online": False},
            {"Problem": "ON", "Diagnosis": "The arm is offline.", "Arm": "OFF"},
        ),
        (
            {"camera_online": False, "problem": "Hot."},
            {"Problem": "ON", "Diagnosis": "No camera is online. Hot.", "Camera": "OFF"},
        ),
        ({"expected_error": 0.001234}, {"Expected error": "1.23", "Activity": "idle"}),
        ({"paused": True}, {"Paused": "ON", "Problem": "OFF"}),
        ({"camera_online": True}, {"Camera": "ON", "Samples": "3", "Learner": "screw"}),
        ({"problem": AWKWARD * 20}, {"Problem": "ON", "Diagnosis": (AWKWARD * 20)[:255]}),
    ],
)
def test_templates_read_the_agents_state(changes, shown):
    usual = {"activity": "idle", "learner": "screw", "samples": 3, "expected_error": None}
    usual |= {"arm_online": True, "camera_online": True}
    state = json.loads(codec.encode(State(**usual | changes)))
    entities = by_name(configurations("arm", [], ["screw"]).values())
    assert {n: render(entities[n]["value_template"], value_json=state) for n in shown} == shown
    attributes = render(entities["Problem"]["json_attributes_template"], value_json=state)
    whole = AWKWARD * 20 if len(shown.get("Diagnosis", "")) == 255 else shown.get("Diagnosis")
    assert json.loads(attributes) == {"diagnosis": whole if shown.get("Problem") == "ON" else None}


def test_the_choice_of_learner_is_a_request_of_the_protocol():
    choice = by_name(configurations("arm", [], [AWKWARD]).values())["Learner"]
    model = requests.VERBS[choice["command_topic"].removeprefix("kinself/arm/request/")][0]
    assert (
        codec.decode(model, render(choice["command_template"], value=AWKWARD).encode()).name
        == AWKWARD
    )


class Hub:
    """Stands in for Home Assistant: keeps each topic's last payload, and presses buttons."""

    def __init__(self, address):
        self.received = {}
        self.connection = Connection(
            address,
            ["homeassistant/#", "kinself/+/+", "kinself/+/goal/+"],
            self._on_message,
            prefix="",
        )

    def _on_message(self, topic, payload, _retained):
        self.received[topic] = payload

    @property
    def entities(self):
        return by_name(p for topic, p in self.received.items() if p and topic.endswith("/config"))

    def press(self, name):
        self.connection.send(
            self.entities[name]["command_topic"], self.entities[name]["payload_press"].encode()
        )

    def read(self, name, topic="state_topic", template="value_template"):
        entity = self.entities[name]
        payload = self.received.get(entity[topic])
        return payload and render(entity[template], value_json=json.loads(payload))

    def availability(self, name):
        return self.read(name, "availability_topic", "availability_template")


@pytest.fixture
async def hub(robot):
    hub = Hub(robot.address)
    task = asyncio.create_task(hub.connection.run())
    robot.start("announcer", DiscoveryPublisher(robot.settings()).run)
    await until(lambda: "Learner" in hub.entities)
    yield hub
    task.cancel()
    await asyncio.wait([task])


async def test_the_buttons_move_stop_and_resume_the_arm(robot, hub):
    assert "screw" in hub.entities["Learner"]["options"]
    await until(lambda: hub.read("Arm") == "ON" and hub.read("Camera") == "ON")
    await robot.client.request("pose/save", name=AWKWARD)
    await until(lambda: f"Go to {AWKWARD}" in hub.entities, 30)
    hub.press(f"Go to {AWKWARD}")
    await until(lambda: hub.read("Last goal") == "succeeded")
    await robot.client.set_routine(AWKWARD, [{"wait": 3600}])
    await until(lambda: f"Run {AWKWARD}" in hub.entities, 30)
    hub.press(f"Run {AWKWARD}")
    await until(lambda: hub.read("Activity") == "run")
    await robot.client.remove_routine(AWKWARD)
    await until(lambda: f"Run {AWKWARD}" not in hub.entities, 30)
    hub.press("Stop")
    await until(lambda: hub.read("Activity") == "stopped")
    hub.press("Resume")
    await until(lambda: hub.read("Activity") == "idle")
    await robot.client.request("pose/remove", name=AWKWARD)
    await until(lambda: f"Go to {AWKWARD}" not in hub.entities, 30)

    assert hub.availability("Resume") == "online"
    await robot.end("agent")
    await until(lambda: hub.availability("Resume") == "offline")
    assert "availability_topic" not in hub.entities["Stop"]


async def test_it_announces_again_when_home_assistant_or_the_broker_restarts(robot, hub):
    before = hub.entities
    hub.received.clear()
    hub.connection.send("homeassistant/status", b"online")
    await until(lambda: hub.entities == before)
    robot.broker.kill()
    await until(lambda: not hub.connection.connected)
    hub.received.clear()
    robot.broker.start()
    await until(lambda: hub.entities == before)


async def test_only_the_agents_word_removes_a_button(robot, hub):
    for name in ("kept", "gone"):
        await robot.client.request("pose/save", name=name)
    await until(lambda: "Go to gone" in hub.entities, 30)
    await robot.end("announcer")
    await robot.client.request("pose/remove", name="gone")
    await robot.end("agent")
    del hub.received["homeassistant/button/kinself-arm/go-home/config"]
    publisher = DiscoveryPublisher(robot.settings())
    robot.start("announcer", publisher.run)
    await until(lambda: "Go to home" in hub.entities)
    announcer = publisher._connection
    await announcer.drain()  # it has heard the old buttons,
    await announcer.flush(60)  # its answer has reached the broker,
    await hub.connection.drain()  # and the hub
    assert {"Go to kept", "Go to gone", "Learner"} <= hub.entities.keys()
    await robot.agent()
    await until(lambda: "Go to gone" not in hub.entities)
    assert {"Go to kept", "Learner"} <= hub.entities.keys()
