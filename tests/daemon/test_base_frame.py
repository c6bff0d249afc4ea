"""The base frame stays in its place in the room, whatever is nudged or bumped."""

import asyncio
import contextlib
from dataclasses import replace

import numpy as np
import pytest

from kinself.description.joints import JointLayout
from kinself.devices.sim.faults import InjectedFault
from kinself.devices.sim.table_camera import TableCamera
from kinself.errors import Refusal
from kinself.geometry import norm, transform
from kinself.integrations.mcp import tools
from kinself.protocol.camera import Observation
from kinself.recording.poses import saved_calibrations, set_calibration
from kinself.store.store import Store
from tests.support.live import run_kinself, until
from tests.support.table import SETTINGS, start_table, trained_table

NUDGE = InjectedFault(cause="marker_moved", size=0.03)
BUMP = InjectedFault(cause="camera_moved")
TARGETS = [0.15, 0.1, 0.15], [0.12, 0.2, 0.13]
FAR_BOX = {"name": "vase", "min": [0.6, 0.6, 0], "max": [0.7, 0.7, 0.1]}
CAUSES = "marker_moved", "camera_moved", "body_changed"


@pytest.fixture
async def bare(stage, tmp_path_factory):
    """A table with no marker but the base and the hand's, which is in view."""
    table = await trained_table(stage, tmp_path_factory, cubes=[])
    await table.client.reach(TARGETS[0])
    return table


def told(stage):
    return [event["type"] for event in stage.tap.all("event") if event["type"] in CAUSES]


async def assert_on_target(sim, client, targets=TARGETS, within=0.005):
    for target in targets[::-1]:
        assert (await client.reach(target, tolerance=0.003)).verified
        assert norm(sim.arm.tip()[:3, 3] - target) < within


async def during_a_move(sim, client, *faults):
    """The faults strike while the hand is covered, and it shows again at another configuration."""
    sim.camera.hidden.add("7")
    await client.go("home")
    for fault in faults:
        sim.inject(fault)
    joints = sim.arm.joints + 0.05
    await client.move_joints(joints)
    sim.camera.hidden.clear()


async def test_nudges_and_bumps_at_rest_are_named_and_outlast_a_restart(bare, stage):
    faults = [NUDGE, NUDGE, BUMP, NUDGE]
    for count, fault in enumerate(faults, 1):
        bare.sim.inject(fault)
        await until(lambda count=count: len(told(stage)) == count)
        await assert_on_target(bare.sim, bare.client)
    await stage.end("agent")
    await stage.agent(**SETTINGS)
    await bare.client.learn(15)  # with another bundle adjustment
    await assert_on_target(bare.sim, bare.client)
    assert told(stage) == [fault.cause for fault in faults]
    markers = {each["id"]: each for each in (await bare.client.request("scene"))["markers"]}
    assert norm(markers["0"]["position"] - bare.sim.camera.objects["0"][:3, 3]) < 0.003


@pytest.mark.parametrize("fault", [NUDGE, BUMP], ids=lambda fault: fault.cause)
async def test_the_model_tells_what_moved_while_the_hand_was_covered(bare, stage, fault):
    await during_a_move(bare.sim, bare.client, fault)
    await assert_on_target(bare.sim, bare.client)
    assert told(stage) == [fault.cause]
    assert (await bare.client.state()).problem is None


async def test_both_may_move_while_the_agent_is_off(table, stage):
    await table.client.reach(TARGETS[0])
    await stage.end("agent")
    table.sim.inject(NUDGE)
    table.sim.inject(BUMP)
    await stage.agent(**SETTINGS)
    await until(lambda: len(told(stage)) == 2)
    await assert_on_target(table.sim, table.client)
    assert told(stage) == ["camera_moved", "marker_moved"]


async def test_a_backup_and_its_rederived_samples_keep_the_frame(bare, stage, tmp_path):
    bare.sim.inject(NUDGE)
    await stage.tap.wait("event", type="marker_moved")
    await bare.client.learn(3)
    await stage.end("agent")
    for command in "backup", "restore":
        assert run_kinself(command, tmp_path / "saved", "--state-dir", stage.folder)[0] == 0
    with contextlib.closing(Store(stage.folder)) as store:
        store.take_staged()
        before = store.samples(JointLayout(store.arm()))
        set_calibration(store, saved_calibrations(store)[0], first_sample=0)
        samples = store.samples(JointLayout(store.arm()))
    true = bare.arm.body.tips(np.pad(samples.joints, [(0, 0), (0, 1)]))
    assert norm(samples.positions - before.positions).max() < 0.001
    assert norm(samples.positions - true[:, :3, 3])[-3:].max() < 0.003
    await stage.agent(**SETTINGS)
    await bare.client.resume()
    await assert_on_target(bare.sim, bare.client)
    assert told(stage) == ["marker_moved"]


async def test_a_marker_that_was_taken_away_is_no_frame(table):
    above = {"position": [0, 0, 0.12], "frame": "3"}
    await table.client.request("solve", **above)
    table.sim.camera.hidden.add("3")
    with pytest.raises(Refusal, match="'3' is not in view") as refused:
        await table.client.goal("reach", **above)
    assert refused.value.reason == "unseen" and table.arm.moves == 0
    assert "3" not in [each["id"] for each in (await table.client.request("scene"))["markers"]]


async def test_a_slip_does_not_hide_a_nudge(bare, stage):
    slip = InjectedFault(cause="joint_offset", joint="elbow_flex")
    await during_a_move(bare.sim, bare.client, NUDGE, slip)
    await bare.client.learn(12)
    await assert_on_target(bare.sim, bare.client)
    assert told(stage)[:2] == ["marker_moved", "body_changed"]


async def test_with_boxes_the_arm_stays_still_until_it_is_known_what_moved(bare, stage):
    await bare.client.request("keepout/set", **FAR_BOX)
    bare.sim.camera.hidden.add("7")
    bare.sim.inject(NUDGE)
    await stage.tap.wait("event", type="base_unsure")
    moves = bare.arm.moves
    with pytest.raises(Refusal, match="the arm stays still") as refused:
        await bare.client.go("home")
    assert refused.value.reason == "unseen" and bare.arm.moves == moves
    with pytest.raises(Refusal, match="not known which"):
        await bare.client.locate([640, 400])
    bare.sim.camera.hidden.clear()
    await assert_on_target(bare.sim, bare.client)
    assert told(stage) == ["marker_moved"] and (await bare.client.state()).problem is None


async def test_a_spare_marker_is_not_taken_for_the_base(bare, stage):
    bare.sim.camera.objects["0"] = transform(np.array([0.1, -0.05, 0.03]), np.eye(3))
    await stage.tap.wait("event", type="marker_moved")
    await assert_on_target(bare.sim, bare.client)


async def test_the_hand_vouches_for_the_camera_while_the_base_is_hidden(bare, stage):
    bare.sim.camera.hidden.add("0")
    await assert_on_target(bare.sim, bare.client)
    point = np.array([0.2, 0.1, 0])
    assert norm(await bare.client.locate(bare.pixel(point)) - point) < 0.003
    bare.sim.inject(BUMP)
    with pytest.raises(Refusal, match="does not see the base marker"):
        await bare.client.locate(bare.pixel(point))
    (status,) = await asyncio.gather(bare.client.reach(TARGETS[1]), return_exceptions=True)
    assert isinstance(status, Refusal) or not status.verified


@pytest.mark.parametrize("at_rest", [True, False])
async def test_a_camera_that_sends_only_poses_before_there_is_a_model(stage, at_rest):
    sim = await stage.simulator(noise=0.0003, turn_noise=0.002)
    await stage.agent()
    await stage.client.learn(3)
    if at_rest:
        sim.inject(NUDGE)
        await stage.tap.wait("event", type="marker_moved")
    else:
        await during_a_move(sim, stage.client, NUDGE)
    await stage.client.learn(30)
    sim.inject(BUMP)
    await stage.tap.wait("event", type="camera_moved")
    await stage.client.learn(3)
    targets = sim.arm.body.tips(sim.arm.joints * np.array([[0.5], [0.8]]))[:, :3, 3]
    await assert_on_target(sim, stage.client, targets, within=0.007)
    assert told(stage) == ["marker_moved", "camera_moved"]


async def test_a_reset_adopts_the_markers_place_and_boxes_must_be_set_again(bare, stage):
    await bare.client.request("keepout/set", **FAR_BOX)
    bare.sim.inject(NUDGE)
    await stage.tap.wait("event", type="marker_moved")
    await bare.client.request("body/reset")
    point = (bare.sim.camera.objects["0"] @ [0.1, 0.1, 0, 1])[:3]
    assert norm(await bare.client.locate(bare.pixel(point)) - np.array([0.1, 0.1, 0])) < 0.003
    with pytest.raises(Refusal, match="vase"):
        await bare.client.learn(1)


async def test_boxes_do_not_follow_a_camera_that_is_the_base_frame(stage):
    sim = await stage.simulator()
    await stage.agent(base="camera")
    await stage.client.learn(35)
    box = FAR_BOX | {"min": [2, 2, 2], "max": [2.1, 2.1, 2.1]}
    await stage.client.request("keepout/set", **box)
    sim.inject(BUMP)
    with pytest.raises(Refusal, match="vase"):
        await stage.client.learn(15)
    await stage.end("agent")
    await stage.agent(base="camera")
    with pytest.raises(Refusal, match="vase"):
        await stage.client.learn(1)
    await stage.client.request("keepout/set", **box)
    await stage.client.learn(8)
    assert (await stage.client.state()).problem is None


async def test_after_a_crop_the_lens_is_measured_again_before_anything_is_verified(
    stage, monkeypatch
):
    size = [1280, 720]

    def uncalibrated(camera):
        return Observation(size=size, markers=camera.expose())

    monkeypatch.setattr(TableCamera, "_observation", uncalibrated)
    table = await start_table(stage, cubes=[])
    await table.client.learn(24)
    await assert_on_target(table.sim, table.client)
    looked = (await tools.call(table.client, "look", {}, None)).fields["markers"]
    assert {each["id"]: each["position"] for each in looked}["0"] == [0, 0, 0]
    lens = table.sim.camera.lens
    table.sim.camera.lens = replace(lens, matrix=lens.matrix - [[0, 0, 160], [0, 0, 0], [0, 0, 0]])
    size[0] = 960
    table.sim.camera._camera_from_markers = {}  # or it would repeat the corners from before
    (status,) = await asyncio.gather(table.client.reach(TARGETS[1]), return_exceptions=True)
    assert isinstance(status, Refusal) or not status.verified
    with pytest.raises(Refusal, match="kinself learn"):
        await table.client.locate([480, 400])
    await table.client.learn(20)
    await assert_on_target(table.sim, table.client)
    assert told(stage) == []
