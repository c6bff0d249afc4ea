"""What gp learns of a body that stays as it is."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from kinself.errors import KinselfError
from kinself.geometry import nearest_rotations, norm, rotation_error
from kinself.learning import Learner, discovery
from kinself.learning.validation import ValidatedLearner
from kinself_plugins.gp import GpLearner, observations
from kinself_plugins.gp.hyperparameters import Hyperprior
from kinself_plugins.gp.kernel import Kernel
from kinself_plugins.gp.regression import SparseGp
from tests.support.arms import arm_of, random_body
from tests.support.marked import Marked, feed, pose, tree_of


def trained(robot, count, rng, engineered=False, **options):
    learner = ValidatedLearner(GpLearner(robot.arm, **options))
    if engineered:
        assert learner.start_from(robot.blueprint)
    learner.learn(robot.babble(count, rng))
    return learner


def assert_good(robot, learner, limit):
    error, expected = robot.errors(learner)
    assert error < limit
    assert expected / 2 < error < expected * 2


@pytest.mark.slow
@pytest.mark.parametrize(("joints", "sliders"), [(2, ()), (6, (0, 3)), (12, ())])
def test_ten_samples_give_the_tree(rng, joints, sliders):
    robot = Marked.on(random_body(rng, joints, sliders), rng)
    learner = trained(robot, 10, rng)
    assert tree_of(learner) == robot.true_tree
    assert_good(robot, learner, 0.005 * joints)


def test_the_order_of_names_and_joints_tells_it_nothing(rng):
    robot = Marked.on(random_body(rng, 3), rng)
    seen = robot.babble(15, rng)
    order = [2, 0, 1]
    arm = replace(robot.arm, low=robot.arm.low[order], high=robot.arm.high[order])
    markers = {"tip": seen.markers["m2"], "z": seen.markers["m1"]}
    learner = GpLearner(arm)
    learner.learn(replace(seen, joints=seen.joints[:, order], markers=markers))
    assert tree_of(learner) == [
        ("base", "z", ["j1"]),
        ("z", "marker tip", ["j2"]),
        ("marker tip", "tip", ["j0"]),
    ]


@pytest.mark.slow
def test_links_without_a_marker_share_a_model(rng):
    robot = Marked.on(random_body(rng, 5), rng, links=[1])
    learner = trained(robot, 80, rng)
    assert tree_of(learner) == [("base", "m2", ["j0", "j1"]), ("m2", "tip", ["j2", "j3", "j4"])]
    assert_good(robot, learner, 0.006)


@pytest.mark.slow
def test_hidden_and_misread_markers_are_tolerated(rng):
    robot = Marked.on(random_body(rng, 4), rng, visible=0.75, misread=0.04)
    learner = ValidatedLearner(GpLearner(robot.arm))
    assert feed(learner, robot.babble(150, rng)) == []
    assert tree_of(learner) == robot.true_tree
    assert_good(robot, learner, 0.004)


def test_a_misread_tip_is_distrusted(rng):
    robot = Marked.on(random_body(rng, 2), rng)
    seen = robot.babble(40, rng)
    seen.positions[25] += 0.05
    seen.rotations[39] = seen.rotations[39] @ pose(turn=[0.6, 0, 0])[:3, :3]
    learner = GpLearner(robot.arm)
    feed(learner, seen)
    assert learner.distrusted() == {25: "position", 39: "orientation"}


def test_it_is_untrained_until_the_tip_has_been_seen(rng):
    robot = Marked.on(random_body(rng, 3), rng)
    seen = robot.babble(12, rng)
    seen.positions[:] = np.nan
    seen.rotations[:] = np.nan
    learner = ValidatedLearner(GpLearner(robot.arm))
    feed(learner, seen)
    assert not learner.trained
    assert learner.describe()["tree"] == []
    feed(learner, robot.babble(12, rng))
    assert tree_of(learner) == robot.true_tree


@pytest.mark.parametrize("turn_noise", [0.01, None])
def test_the_tip_alone_works_and_asks_once_for_more_markers(rng, turn_noise):
    robot = Marked.on(random_body(rng, 3, [1]), rng, links=[], turn_noise=turn_noise)
    learner = ValidatedLearner(GpLearner(robot.arm))
    assert [n.type for _, n in feed(learner, robot.babble(70, rng))] == ["more_markers"]
    assert_good(robot, learner, 0.003)
    assert (learner.predict(robot.arm.home[None]).rotations is None) == (turn_noise is None)
    assert learner.outline(robot.arm.home[None]) is None


@pytest.mark.slow
def test_markers_that_are_added_later_join_the_tree(rng):
    robot = Marked.on(random_body(rng, 4), rng)
    learner = GpLearner(robot.arm)
    learner.learn(replace(robot.babble(100, rng), markers={}))
    feed(learner, robot.babble(25, rng))
    assert tree_of(learner) == robot.true_tree


def test_it_learns_from_commands_that_the_joints_follow_badly(rng):
    robot = Marked.on(random_body(rng, 3), rng)
    commands = robot.arm.spread(80, rng)
    test = 0.9 * robot.arm.spread(50, rng)

    def followed(commands):
        return 0.8 * commands + 0.1 * np.sin(2 * commands) + 0.2

    learner = GpLearner(robot.arm, commands_only=True)
    learner.learn(replace(robot.look(followed(commands), rng), commanded=commands))
    residuals = learner.predict(test).positions - robot.truth(followed(test))["tip"][:, :3, 3]
    assert norm(residuals).mean() < 0.004


def test_sigma_is_large_for_a_joint_that_has_never_moved(rng):
    robot = Marked.on(random_body(rng, 3), rng)
    learner = GpLearner(robot.arm)
    learner.learn(robot.look(robot.arm.spread(30, rng) * [1, 0, 1], rng))
    known, new = learner.predict(np.array([[0.3, 0, 0.3], [0.3, 0.9, 0.3]])).sigmas
    assert new > 10 * known
    assert feed(learner, robot.babble(40, rng)) == []
    assert tree_of(learner) == robot.true_tree


@pytest.mark.parametrize(("links", "turn_noise"), [(None, 0.01), ([], 0.01), ([], None)])
def test_a_urdf_prior_needs_only_to_be_registered(rng, links, turn_noise):
    robot = Marked.on(random_body(rng, 6, [2]), rng, links, turn_noise=turn_noise)
    robot = robot.remounted("tip", pose([0.04, -0.03, 0.02]))
    learner = trained(robot, 10, rng, engineered=True)
    assert {edge["engineered"] for edge in learner.describe()["tree"]} == {True}
    assert robot.errors(learner)[0] < 0.003


def test_a_urdf_prior_has_its_zero_offsets_learned(rng):
    robot = Marked.on(random_body(rng, 5), rng, links=[], slipped={1: 0.08, 2: -0.06, 3: 0.1})
    learner = GpLearner(robot.arm)
    learner.start_from(replace(robot.blueprint, tip=np.eye(4)))
    feed(learner, robot.babble(25, rng))
    assert robot.errors(learner)[0] < 0.002


def test_a_wrong_urdf_prior_is_corrected(rng):
    nominal = Marked.on(random_body(rng, 3), rng)
    built = replace(nominal, bends={1: pose([0.02, 0, 0], [0.1, 0, 0.1])})
    assert_good(built, trained(built, 80, rng, engineered=True), 0.003)


def test_a_saved_model_keeps_its_urdf_prior(rng):
    robot = Marked.on(random_body(rng, 5), rng, links=[])
    seen = robot.babble(12, rng)
    first = GpLearner(robot.arm, noise=0.002)
    second = GpLearner(robot.arm)
    first.start_from(robot.blueprint)
    first.learn(seen)
    second.restore(json.loads(json.dumps(first.save())), seen)
    assert robot.errors(second) == pytest.approx(robot.errors(first))


@pytest.mark.parametrize(
    ("links", "turn_noise", "engineered"),
    [(None, 0.03, False), ([1], 0.03, False), ([], None, False), (None, 0.03, True)],
)
def test_jacobians_match_finite_differences(rng, links, turn_noise, engineered):
    robot = Marked.on(random_body(rng, 4, [2]), rng, links, turn_noise=turn_noise)
    bent = replace(robot, bends={1: pose(turn=[0.2, 0, 0])})
    learner = trained(bent, 30, rng, engineered).plugin
    joints = robot.arm.spread(20, rng)
    analytic = learner.motion(joints)
    numeric = Learner.motion(learner, joints)
    np.testing.assert_allclose(analytic.positions, numeric.positions, atol=1e-8)
    np.testing.assert_allclose(analytic.jacobians, numeric.jacobians, atol=1e-5)


def test_orientations_and_the_outline_follow_the_markers(rng):
    robot = Marked.on(random_body(rng, 3), rng)
    learner = trained(robot, 40, rng)
    joints = robot.arm.spread(30, rng)
    truth = np.stack(list(robot.truth(joints).values()), axis=1)
    rotation_errors = rotation_error(learner.predict(joints).rotations, truth[:, -1, :3, :3])
    assert norm(rotation_errors).max() < 0.03
    outline = learner.outline(joints)
    assert (norm(outline.points - truth[..., :3, 3]) < 3 * outline.sigmas).all()
    assert outline.sigmas.max() < 0.01


@given(arrays(float, (1, 3, 3), elements=st.floats(-2, 2)))
def test_any_nine_numbers_become_a_rotation(matrix):
    rotation = nearest_rotations(matrix)[0]
    np.testing.assert_allclose(rotation @ rotation.T, np.eye(3), atol=1e-9)
    assert np.linalg.det(rotation) == pytest.approx(1)


def test_the_sparse_process_matches_exact_regression_after_updates(rng):
    arm = arm_of(random_body(rng, 2))
    joints = arm.spread(40, rng)
    test = arm.spread(10, rng)
    values = np.sin(joints @ rng.normal(size=(2, 3))) + rng.normal(0, 0.02, (40, 3))
    kernel = replace(Kernel.default(arm, (0, 1)), roughness=0.1)
    process = SparseGp(kernel, joints[:25], values[:25], Hyperprior(0.02, None), np.ones(25, bool))
    process.update(joints[25:], values[25:])
    x = kernel.inputs(joints)
    at = kernel.inputs(test)
    gain = np.linalg.solve(kernel(x, x) + process.ratio * np.eye(40), kernel(x, at)).T
    variance = (1 - (gain * kernel(at, x)).sum(axis=1)) * process.noise / process.ratio
    np.testing.assert_allclose(process.mean(test), gain @ values, atol=1e-4)
    np.testing.assert_allclose(process.variance(test), variance, rtol=0.01)


@pytest.mark.slow
def test_what_is_kept_is_bounded_and_still_covers_the_range(rng):
    robot = Marked.on(random_body(rng, 2), rng)
    learner = trained(robot, 200, rng).plugin
    learner.learn(robot.look(rng.normal(0.5, 0.01, (3 * observations.MAX_SAMPLES, 2)), rng))
    body_schema = learner._body_schema
    assert len(body_schema.observations) <= observations.MAX_SAMPLES
    largest = max(len(monitor.model.pairs) for monitor in body_schema.path())
    assert largest <= observations.MAX_SAMPLES
    assert robot.errors(learner)[0] < 0.002


def test_it_learns_from_noise_free_samples(rng):
    robot = Marked.on(random_body(rng, 3), rng, noise=0, turn_noise=0)
    learner = ValidatedLearner(GpLearner(robot.arm))
    assert feed(learner, robot.babble(30, rng)) == []
    assert robot.errors(learner)[0] < 1e-4


def test_options_are_checked():
    assert discovery.load("gp") is GpLearner
    with pytest.raises(KinselfError, match="noise"):
        discovery.with_options(GpLearner, {"noise": -1})
