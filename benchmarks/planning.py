"""Paths for the SO-101's described shape among boxes, beside OMPL's RRTConnect on MuJoCo's test.

Both get the same queries, capsules, capsule pairs and margins. Every query's straight line is
blocked. OMPL runs at two resolutions: that of our continuous check, and its own default. It calls
MuJoCo through Python, so its times are also given without what that costs. MuJoCo then checks
every path again, densely. Times are processor time, over the queries that all planners solved.

Our roadmap is warm: it has answered up to WARM_UP other queries in that scene. A second table has
each query on a new roadmap, and on the warm one after a box has moved. Those times include setting
up the scene.

Usage: python -m benchmarks.planning [SEED [SCENES]]
"""

import copy
import sys
import time
from collections import defaultdict
from dataclasses import replace
from functools import partial
from itertools import pairwise

import mujoco
import numpy as np
from ompl import base, geometric, util

from kinself.calibration.registration import Registration, register
from kinself.description.presets import load_preset
from kinself.devices.sim.so101 import LIMITS
from kinself.errors import Refusal
from kinself.geometry import norm, quaternion_from_rotation, so3_exp, transform
from kinself.learning import Arm, Learner, Samples
from kinself.planning.arm_model import ArmModel
from kinself.planning.collision.checker import FINE, SOLIDS
from kinself.planning.collision.contacts import TraversedPaths
from kinself.planning.motion_planner import MotionPlanner
from kinself.planning.path.planner import PathPlanner
from kinself.planning.path.roadmap import Roadmap
from kinself.planning.path.smoothing import path_lengths
from kinself.scene.scene import Scene
from kinself.scene.shapes import Aabb

SEED = 0
SCENES = 10
QUERIES = 5  # in each scene
WARM_UP = 20
BOX_SHIFT = np.array([0.02, 0.02, 0.0])
OMPL_SECONDS = 2.0
OMPL_DEFAULT_RESOLUTION = 0.01  # of the joint space's diagonal
VERIFY_STEP = 0.002  # radians: under 1 mm at the fingers

SO101 = load_preset("so101")
LOW, HIGH = np.array(list(LIMITS.values()))[:5].T
ARM = Arm(tuple(LIMITS)[:5], SO101.slides, LOW, HIGH, np.zeros(5))


class Unused(Learner):
    """With a description, a path to a joint goal asks the learner nothing."""

    def learn(self, samples):
        raise NotImplementedError

    def predict(self, joints):
        raise NotImplementedError


def registered_arm():
    """The description, placed from 30 noisy samples of a marker on its hand."""
    rng = np.random.default_rng(0)
    joints = 0.6 * ARM.spread(30, rng)
    foot = transform(np.array([0, 0, -SO101.table_height]), np.eye(3))
    mount = transform(np.array([-0.005, 0.033, -0.028]), so3_exp(np.array([-np.pi / 2, 0, 0])))
    markers = foot @ SO101.link_poses(joints)[:, -1] @ mount
    positions = markers[:, :3, 3] + rng.normal(0, 0.0005, (30, 3))
    rotations = so3_exp(rng.normal(0, 0.01, (30, 3))) @ markers[:, :3, :3]
    samples = Samples(joints, positions, rotations)
    registration = register(SO101, samples, Registration.nominal(SO101), on_table=True)
    return ArmModel(
        Unused(ARM), on_table=True, description=SO101, registration=registration, gripper_travel=1.9
    )


def scattered_boxes(count, rng):
    """Every other one stands on the table, and every third is 2 mm thin. Ends are anywhere."""
    bearings = rng.uniform(-2.0, 2.0, count)
    ranges = rng.uniform(0.22, 0.42, count)
    heights = rng.uniform(0.05, 0.4, count)
    centres = np.column_stack([ranges * np.cos(bearings), ranges * np.sin(bearings), heights])
    halves = rng.uniform(0.02, 0.07, (count, 3)) * (5 / count) ** 0.6
    thin = np.arange(2, count, 3)
    halves[thin, rng.integers(3, size=len(thin))] = 0.001
    lows = centres - halves
    lows[::2, 2] = 0
    return lows, centres + halves, ARM.spread(1000, rng)


def shelf(rng):
    """Six compartments of 1 cm boards. Both ends have the hand 3 cm or more inside one."""
    front = rng.uniform(0.26, 0.3)
    width, height = rng.uniform(0.15, 0.2, 2)
    back = front + 0.2
    side = 1.5 * width
    boards = [[front, y, 0, back, y + 0.01, 2 * height] for y in np.linspace(-side, side, 4)]
    boards += [[front, -side, z, back, side, z + 0.01] for z in (height, 2 * height)]
    drawn = ARM.spread(20_000, rng)
    tips = (SO101.link_poses(drawn)[:, -1] @ SO101.tools["fingertips"])[:, :3, 3]
    inside = (tips[:, 0] > front + 0.03) & (np.abs(tips[:, 1]) < side) & (tips[:, 2] < 2 * height)
    return *np.hsplit(np.array(boards), 2), drawn[inside]


LAYOUTS = {f"{count} boxes": partial(scattered_boxes, count) for count in (3, 8, 30)}
LAYOUTS["shelf"] = shelf


def blocked_queries(checker, drawn):
    """Pairs (k, 2, 5) of collision-free configurations with a box between them."""
    ends = drawn[checker.free(drawn)][:200]
    pairs = ends[: len(ends) // 2 * 2].reshape(-1, 2, 5)
    along = np.linspace(pairs[:, 0], pairs[:, 1], 50, axis=1).reshape(-1, 5)
    from_boxes = checker.clearances(along)[:, SOLIDS].reshape(len(pairs), -1)
    return pairs[from_boxes.min(axis=1) < -0.01][: QUERIES + WARM_UP]


class MujocoChecker:
    """MuJoCo's collision test of the shapes and margins that one of our checkers has."""

    def __init__(self, model, checker):
        shape = checker.model
        padding = checker.padding
        spec = mujoco.MjSpec()
        self._add_arm(spec, model.registration, shape.capsules)
        home = shape.segments(ARM.home[None])
        box_margins = padding.sigmas * home.sigmas[:, 0] + padding.solids + FINE / 2
        table_margins = padding.sigmas * shape.table_heights(home)[1][:, 0] + padding.table
        pairs = [(f"c{i}", f"c{j}", padding.links) for i, j in zip(*shape.pairs, strict=True)]
        pairs += [(f"c{i}", "table", table_margins[i]) for i in np.flatnonzero(~shape.mounted)]
        for box in checker.solids:
            centre = (box.low + box.high) / 2
            kind = mujoco.mjtGeom.mjGEOM_BOX
            spec.worldbody.add_geom(name=box.name, type=kind, pos=centre, size=box.high - centre)
            moving = np.flatnonzero(shape.capsules.links > 0)
            pairs += [(f"c{i}", box.name, box_margins[i]) for i in moving]
        for first, second, margin in pairs:
            spec.add_pair(geomname1=first, geomname2=second, margin=margin)
        for geom in spec.geoms:  # only the pairs above are tested
            geom.contype = geom.conaffinity = 0
        self._load(spec)

    def _load(self, spec):
        self._model = spec.compile()
        self._data = mujoco.MjData(self._model)
        self._qpos = self._data.qpos
        self.calls = 0

    @staticmethod
    def _add_arm(spec, registration, capsules):
        def add_body(parent, pose):
            quaternion = np.roll(quaternion_from_rotation(pose[:3, :3]), 1)
            return parent.add_body(pos=pose[:3, 3], quat=quaternion)

        spec.compiler.degree = False
        bodies = [add_body(spec.worldbody, registration.base_from_foot)]
        plane = mujoco.mjtGeom.mjGEOM_PLANE
        bodies[0].add_geom(name="table", type=plane, pos=[0, 0, SO101.table_height], size=[1] * 3)
        chain = SO101.chain
        for origin, axis, zero in zip(chain.origins, chain.axes, registration.zeros, strict=True):
            bodies.append(add_body(bodies[-1], origin))
            bodies[-1].add_joint(axis=axis, ref=-zero)
        for i, (link, ends) in enumerate(zip(capsules.links, capsules.ends, strict=True)):
            geom = bodies[link].add_geom(name=f"c{i}", size=[capsules.radii[i], 0, 0], pos=ends[0])
            if norm(ends[1] - ends[0]) > 0:
                geom.type = mujoco.mjtGeom.mjGEOM_CAPSULE
                geom.pos = np.zeros(3)
                geom.fromto = ends.ravel()

    def free(self, state):
        self.calls += 1
        self._qpos[:] = state[0:5]
        mujoco.mj_kinematics(self._model, self._data)
        mujoco.mj_collision(self._model, self._data)
        return not self._data.ncon

    def intrusion(self, path):
        """How far, in metres, a path goes into a margin, and how far into an obstacle itself."""
        into_margin = into_obstacle = 0.0
        for start, end in pairwise(path):
            for joints in np.linspace(start, end, 2 + int(norm(end - start) / VERIFY_STEP)):
                if not self.free(joints):
                    contacts = self._data.contact
                    into_margin = max(into_margin, (contacts.includemargin - contacts.dist).max())
                    into_obstacle = max(into_obstacle, -contacts.dist.min())
        return into_margin, into_obstacle


class EmptyChecker(MujocoChecker):
    """The same calls from Python, on a world with nothing in it."""

    def __init__(self):
        self._load(mujoco.MjSpec())
        self._qpos = np.zeros(5)


def ompl_problem(checker, resolution, start, goal):
    """OMPL's setup, and the two ends as its states."""
    space = base.RealVectorStateSpace(5)
    bounds = base.RealVectorBounds(5)
    ends = space.allocState(), space.allocState()
    for i in range(5):
        bounds.setLow(i, LOW[i])
        bounds.setHigh(i, HIGH[i])
        ends[0][i] = start[i]
        ends[1][i] = goal[i]
    space.setBounds(bounds)
    setup = geometric.SimpleSetup(space)
    setup.setStateValidityChecker(checker.free)
    setup.getSpaceInformation().setStateValidityCheckingResolution(resolution)
    setup.setPlanner(geometric.RRTConnect(setup.getSpaceInformation()))
    setup.setStartAndGoalStates(*ends)
    setup.setup()
    return setup, ends


def python_overhead():
    """The seconds that one collision test costs OMPL when MuJoCo has nothing to do."""
    checker = EmptyChecker()
    setup, ends = ompl_problem(checker, 0.0005, LOW, HIGH)
    began = time.process_time()
    setup.getSpaceInformation().checkMotion(*ends)
    return (time.process_time() - began) / checker.calls


def plan_with_ompl(checker, resolution, start, goal):
    """Seconds, calls from Python and the path: before simplification, and after it."""
    setup, _ = ompl_problem(checker, resolution, start, goal)

    def result():
        seconds = time.process_time() - began
        path = None
        if setup.haveExactSolutionPath():
            path = np.array([state[0:5] for state in setup.getSolutionPath().getStates()])
        return seconds, checker.calls, path

    checker.calls = 0
    began = time.process_time()
    setup.solve(base.timedPlannerTerminationCondition(OMPL_SECONDS))
    raw = result()
    if raw[2] is not None:
        setup.simplifySolution()
    return raw, result()


def new_planner(model, scene, roadmap=None):
    return MotionPlanner(model, scene, PathPlanner(roadmap or Roadmap(ARM)), TraversedPaths())


def plan_with_kinself(planner, start, goal):
    """As `plan_with_ompl`. `planner` is called for a MotionPlanner, which counts in the time."""
    began = time.process_time()
    try:
        path = planner().to_joints(start, goal)
    except Refusal:
        path = None
    return time.process_time() - began, 0, path


def first_queries(model, scene, warm, queries):
    """Seconds and paths on new roadmaps, and on copies of `warm` once the first box has moved."""
    box = scene.boxes["0"]
    shifted = Aabb(box.name, box.low + BOX_SHIFT, box.high + BOX_SHIFT)
    moved = replace(scene, boxes=scene.boxes | {box.name: shifted})
    for query in queries:
        yield "the first query", plan_with_kinself(partial(new_planner, model, scene), *query)
        if new_planner(model, moved).checkers.padded.free(query).all():
            planner = partial(new_planner, model, moved, copy.deepcopy(warm))
            yield "after a box has moved", plan_with_kinself(planner, *query)


def compare(model, layout, rng, scenes):
    """For each planner, a row a query: seconds, those in Python's calls, length, intrusions.

    Also, for each kind of first query, rows of its seconds and whether it was solved.
    """
    rows = defaultdict(list)
    firsts = defaultdict(list)
    for _ in range(scenes):
        lows, highs, ends = layout(rng)
        boxes = [Aabb(str(i), *corners) for i, corners in enumerate(zip(lows, highs, strict=True))]
        scene = Scene(boxes={box.name: box for box in boxes}, opening=0.3)
        roadmap = Roadmap(ARM)
        planner = new_planner(model, scene, roadmap)
        checker = planner.checkers.padded
        queries, warm_up = np.split(blocked_queries(checker, ends), [QUERIES])
        for query in warm_up:
            plan_with_kinself(lambda ours=planner: ours, *query)
        for kind, (seconds, _, path) in first_queries(model, scene, roadmap, queries):
            firsts[kind].append([seconds, path is not None])
        peer = MujocoChecker(model, checker)
        overhead = python_overhead()
        # No point of the arm then moves more than FINE between two tests.
        fine = FINE / norm(checker.model.lipschitz) / norm(HIGH - LOW)
        for query in queries:
            raw, simplified = plan_with_ompl(peer, OMPL_DEFAULT_RESOLUTION, *query)
            results = {
                "kinself": plan_with_kinself(lambda ours=planner: ours, *query),
                "OMPL, same resolution": plan_with_ompl(peer, fine, *query)[1],
                "OMPL, default resolution": simplified,
                "the same, not simplified": raw,
            }
            for name, (seconds, calls, path) in results.items():
                measures = [np.nan] * 3
                if path is not None:
                    measures = [path_lengths(path), *peer.intrusion(path)]
                rows[name].append([seconds, calls * overhead, *measures])
    return {name: np.array(table) for name, table in rows.items()}, firsts


def main(seed=SEED, scenes=SCENES):
    util.setLogLevel(util.LogLevel.LOG_NONE)
    util.RNG.setSeed(1 + seed)
    model = registered_arm()
    print(f"Python costs OMPL {1e6 * python_overhead():.1f} µs a collision test.\n")
    print(
        "| scene | planner | solved | median, ms | without Python | 95th percentile, ms "
        "| without Python | mean length, rad | deepest in a margin, mm | paths that collide |"
    )
    print("|---" * 10 + "|")
    firsts = {}
    for number, (title, layout) in enumerate(LAYOUTS.items()):
        tables, firsts[title] = compare(
            model, layout, np.random.default_rng([seed, number]), scenes
        )
        by_all = np.isfinite([table[:, 2] for table in tables.values()]).all(axis=0)
        for name, table in tables.items():
            seconds, in_python, lengths, into_margin, into_obstacle = table.T
            times = 1000 * np.array([seconds, seconds - in_python])[:, by_all]
            quantiles = np.quantile(times, [0.5, 0.95], axis=1).ravel()
            print(
                f"| {title} | {name} | {np.isfinite(lengths).sum()} of {len(table)} "
                f"| {' | '.join(f'{each:.1f}' for each in quantiles)} "
                f"| {lengths[by_all].mean():.2f} | {1000 * np.nanmax(into_margin):.1f} "
                f"| {(into_obstacle > 0).sum()} |"
            )
    print("\n| scene | kinself | solved | median, ms | longest, ms |\n" + "|---" * 5 + "|")
    for title, kinds in firsts.items():
        for kind, rows in kinds.items():
            seconds, solved = np.array(rows).T
            print(
                f"| {title} | {kind} | {solved.sum():.0f} of {len(rows)} "
                f"| {1000 * np.median(seconds):.1f} | {1000 * seconds.max():.1f} |"
            )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
