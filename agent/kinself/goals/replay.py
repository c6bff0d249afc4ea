"""The steps that were taught by hand: paths, grasps and releases."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from kinself.errors import Refusal
from kinself.geometry import Array, rotation_from_quaternion, transform
from kinself.goals import motion
from kinself.goals.evidence import check_nearby, check_standing
from kinself.goals.grip_state import MAX_SQUEEZE
from kinself.goals.measuring import HandPose, measure
from kinself.goals.recovery import ModelContradicted, finish_diagnosis, with_recovery
from kinself.goals.robot import MoveResult, Outcome, Robot
from kinself.goals.targets import tool_named
from kinself.planning.jaws import NEARLY_CLOSED
from kinself.planning.results import MotionPlan
from kinself.planning.shown_path import Carrying, ShownPath
from kinself.planning.tasks import PoseTask
from kinself.protocol.goals import Grip
from kinself.protocol.steps import Grasp, Path, Release, Step, flattened
from kinself.scene.scene import SceneChanged

AT_START = 0.06  # radians or metres of any joint: an arm so near a path goes straight onto it
NEARLY_THERE = 0.2  # left of a path, in configuration space
TOLERANCE = 0.01  # metres by which the hand may miss a path's end
MIN_LAG = 0.003  # a smaller miss by the encoders is not worth a correction
MAX_CORRECTIONS = 2


class TaughtSteps:
    """Checks and carries out those of one routine. Call `check` first."""

    def __init__(self, steps: list[Step], robot: Robot) -> None:
        self._steps = list(flattened(steps))
        self._robot = robot
        self._checked: dict[str, Carrying] = {}  # by the number of each path
        self._seen = False  # the camera has confirmed the model during this routine

    async def check(self, *, among_objects: bool = True) -> None:
        """Every path, by the model as it is now, with the jaws as they will be by then."""
        robot = self._robot
        paths = {}
        hands = {}
        hand = self._hand()
        joints: Array | None = None
        spots: dict[str, Array] = {}  # of the grasps and releases
        depth = 0.0  # of the held object's underside, below the point between the jaws
        for step in self._steps:
            action = step.action
            with step.naming():
                if isinstance(action, Path):
                    paths[step.number] = shown = await self._shown(action)
                    hands[step.number] = hand
                    joints = (await robot.planner.shown_ends(shown))[-1]
                elif isinstance(action, Grip):
                    hand = Carrying(action.opening)
                elif isinstance(action, Grasp) and joints is not None:
                    centre, level, load = await robot.planner.load_at(joints, action.opening)
                    hand = Carrying(action.opening, load)
                    depth = centre[2] - level
                    spots[step.number] = np.array([*centre[:2], np.inf])
                elif isinstance(action, Release) and joints is not None:
                    centre, _, _ = await robot.planner.load_at(joints, hand.opening or 0.0)
                    hand = Carrying(action.opening)
                    spots[step.number] = centre - [0, 0, depth - TOLERANCE]
        for step in self._steps:
            if step.number in spots:  # what has been let go there lies on top
                spots[step.number][2] = np.inf
            if isinstance(step.action, Path):
                self._checked[step.number] = hand = replace(
                    hands[step.number],
                    spots=np.reshape([*spots.values()], (-1, 3)) if among_objects else None,
                    touches=np.reshape(step.action.touches, (-1, 2)),
                )
                with step.naming():
                    await robot.planner.check_shown(paths[step.number], hand)

    async def perform(self, step: Step, following: Step | None) -> Outcome:
        match step.action:
            case Path() as path:
                sets_down = following is not None and isinstance(following.action, Release)
                return await self._trace(path, step.number, sets_down=sets_down)
            case Grasp(opening=opening):
                await self._grasp(opening)
            case Release(opening=opening):
                await self._release(opening)
        return Outcome()

    def _hand(self, number: str | None = None) -> Carrying:
        robot = self._robot
        opening = None if robot.layout.learned.all() else robot.opening
        checked = self._checked[number] if number else Carrying(None)
        return replace(checked, opening=opening, held=robot.held)

    async def _shown(self, path: Path) -> ShownPath:
        points = path.points
        quaternions = [point.orientation.xyzw for point in points if point.orientation]
        return ShownPath(
            times=np.array([point.time for point in points]),
            positions=np.array([point.position for point in points]),
            rotations=rotation_from_quaternion(np.array(quaternions)) if quaternions else None,
            joints=np.array([point.joints for point in points]),
            tool=await tool_named(path.tool, self._robot),
            table=path.clearance.table,
            itself=path.clearance.itself,
        )

    async def _trace(self, path: Path, number: str, *, sets_down: bool) -> Outcome:
        robot = self._robot
        shown = await with_recovery(robot, partial(self._go_to_start, path))
        plan, result = await self._follow(shown, number)
        end = PoseTask(shown.positions[-1], tool=shown.tool)
        hand = await measure(robot, plan, result, for_tool=shown.tool is not None)
        if result.blocked:
            # What is being set down may meet the table a little early.
            if not sets_down or robot.ahead > NEARLY_THERE or _miss(end, hand.modelled) > TOLERANCE:
                await motion.back_off(robot, result, plan)
                raise motion.blocked(result)
        else:
            hand = await self._make_up_for_lag(shown, number, plan, hand)
        if hand.contradicts_model:
            raise ModelContradicted(hand.distance_from_model)
        error = _miss(end, hand.measured)
        if _miss(end, hand.modelled) > TOLERANCE:
            raise Refusal(
                "not_converged",
                f"The path ended {error * 1000:.1f} mm off. Check whether a joint is jammed, or "
                "too weak for its load.",
                error=error,
            )
        return Outcome(error=error, verified=hand.verified)

    async def _go_to_start(self, path: Path) -> ShownPath:
        """A path is never followed twice, so a wrong model has to show before the first one."""
        robot = self._robot
        await finish_diagnosis(robot)
        shown = await self._shown(path)
        start = (await robot.planner.shown_ends(shown))[0]
        if self._seen and np.abs(start - robot.present).max() < AT_START:
            return shown
        if is_at_rest(robot):
            await motion.move_to_joints(robot, robot.layout.arm.home)
        entry = await robot.planner.entry_to(start)
        hand = await measure(robot, *await motion.move_to_joints(robot, entry), for_tool=False)
        if hand.contradicts_model:
            raise ModelContradicted(hand.distance_from_model)
        if not (hand.verified or self._seen):
            await check_nearby(robot, PoseTask(hand.modelled[:3, 3], tolerance=TOLERANCE))
            await motion.move_to_joints(robot, entry)
        self._seen = True
        return shown

    async def _follow(self, shown: ShownPath, number: str) -> tuple[MotionPlan, MoveResult]:
        """After a change of the scene it goes on from where it is, if the rest is still free."""
        robot = self._robot
        moves = robot.moves
        for _ in range(motion.MAX_PLANS):
            ahead = robot.ahead if robot.moves > moves else None
            plan = await robot.planner.plan_shown(shown, self._hand(number), ahead, robot.present)
            try:
                return plan, await motion.execute(robot, plan)
            except SceneChanged:
                pass
        raise motion.scene_keeps_changing()

    async def _make_up_for_lag(
        self, shown: ShownPath, number: str, plan: MotionPlan, hand: HandPose
    ) -> HandPose:
        """The owner's hand carried the arm's weight, under which plain servos now sag."""
        robot = self._robot
        aim = PoseTask(shown.positions[-1], tool=shown.tool)
        for _ in range(MAX_CORRECTIONS):
            if _miss(aim, hand.modelled) < _miss(aim, hand.predicted) + MIN_LAG:
                break
            plan, result = await motion.move_straight(
                robot, partial(robot.planner.plan_shown, shown, self._hand(number), 0.0)
            )
            hand = await measure(robot, plan, result, for_tool=shown.tool is not None)
        return hand

    async def _grasp(self, opening: float) -> None:
        robot = self._robot
        before = robot.opening
        *_, load = await robot.planner.load_at(robot.present, opening)
        for squeeze in dict.fromkeys([max(0.0, opening - MAX_SQUEEZE), 0.0]):
            await motion.set_gripper(robot, squeeze, look=False, expected=load)
            if robot.holding and robot.opening > NEARLY_CLOSED:
                *_, load = await robot.planner.load_at(robot.present, robot.opening)
                if load:
                    await robot.set_load(load)
                if load and load.seen_as:
                    robot.take_object(load.seen_as.id)
                return
        await motion.set_gripper(robot, before, look=False)
        raise Refusal("missed", "The gripper closed on nothing. Put the object where it was shown.")

    async def _release(self, opening: float) -> None:
        """What is set down on the table is an obstacle at once, though the hand may hide it."""
        robot = self._robot
        load = robot.held
        opened = await motion.set_gripper(robot, opening, look=False)
        if opened.blocked or robot.holding:
            raise motion.blocked(opened, " as the gripper opened")
        if load and load.seen_as:
            hand = await robot.planner.predict(
                robot.present[None], transform(load.centre, load.axes)
            )
            x, y, z = hand.positions[0]
            if z - load.height / 2 < TOLERANCE:
                top = np.array([x, y, load.seen_as.size[2]])
                lying = replace(load.seen_as, position=top, room=np.zeros((0, 6)), support=None)
                robot.expect_object(lying)


async def prepare_model(robot: Robot) -> None:
    """Before paths are checked: after a slip, the model would misjudge all of them."""
    await check_standing(robot)
    await finish_diagnosis(robot)


def is_at_rest(robot: Robot) -> bool:
    return robot.layout.is_at_rest(robot.layout.complete(robot.present, robot.layout.low))


def _miss(end: PoseTask, marker: Array) -> float:
    return float(end.errors(marker[:3, 3], marker[:3, :3])[0])
