import asyncio

import numpy as np
import pytest

from kinself.devices.sim.faults import InjectedFault
from kinself.devices.sim.ground_truth import GroundTruthArm
from kinself.devices.sim.options import SimOptions
from kinself.devices.sim.simulator import Simulator
from kinself.settings import Address


async def move(arm, goal):
    return await arm.follow(np.array([arm.joints, goal]), np.array([0, 1.0]), asyncio.Event())


@pytest.mark.parametrize(("cause", "reading"), [("joint_stuck", 0.7), ("joint_jammed", 0.2)])
async def test_only_a_jammed_joints_encoder_tells_the_truth(cause, reading):
    body = GroundTruthArm.load("desk")
    sim = Simulator(Address(), body, SimOptions(speedup=10_000))
    await move(sim.arm, [0, 0, 0.2, 0, 0, 0])
    sim.inject(InjectedFault(cause=cause, joint="elbow"))
    assert await move(sim.arm, [0.5, 0, 0.7, 0, 0, 0]) == ("done", "")
    assert sim.arm.joints == pytest.approx([0.5, 0, reading, 0, 0, 0])
    assert sim.arm.tip() == pytest.approx(body.tips(np.array([[0.5, 0, 0.2, 0, 0, 0]]))[0])
    sim.inject(InjectedFault(cause="repaired"))
    assert sim.arm.joints[2] == pytest.approx(reading)


def test_nudges_of_the_table_marker_add_up_and_are_repaired():
    simulator = Simulator(Address(), GroundTruthArm.load("so101"), SimOptions())
    markers = simulator.camera.objects
    nudge = InjectedFault(cause="marker_moved", size=0.02)
    simulator.inject(nudge)
    once = markers["0"]
    assert np.isclose(np.linalg.norm(once[:2, 3]), 0.02)
    assert np.allclose(once[2], [0, 0, 1, 0])
    simulator.inject(nudge)
    assert np.allclose(markers["0"], once @ once)
    simulator.inject(InjectedFault(cause="repaired"))
    assert np.allclose(markers["0"], np.eye(4))


def test_a_covered_marker_is_left_out():
    camera = Simulator(Address(), GroundTruthArm.load("so101"), SimOptions()).camera
    seen = {marker.id for marker in camera.expose()}
    camera.hidden.add("0")
    assert seen - {marker.id for marker in camera.expose()} == {"0"}
