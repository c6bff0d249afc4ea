from dataclasses import replace

import numpy as np
import pytest

from kinself.geometry import norm, rotation_error, so3_exp, transform
from kinself.kinematics import Blueprint, Chain, RegisteredChain, Residual, least_squares, register
from tests.support.synthetic_arm import SyntheticArm

STEP = 1e-6


@pytest.fixture
def body(rng):
    return SyntheticArm.random(rng, sliders=(2,))


@pytest.fixture
def chain(body):
    return Chain(Blueprint(body.links[:-1], body.axes, body.links[-1]), body.arm.slides)


def random_pose(rng):
    return transform(rng.normal(0, 0.05, 3), so3_exp(rng.normal(size=3)))


def differences(poses_after, size):
    """Central differences (k, 6, size) of the poses after a step."""
    columns = []
    for step in STEP * np.eye(size):
        before, after = poses_after(-step), poses_after(step)
        angles = rotation_error(before[:, :3, :3], after[:, :3, :3])
        columns.append(np.hstack([(after - before)[:, :3, 3], angles]) / (2 * STEP))
    return np.stack(columns, axis=2)


def test_forward_kinematics_is_the_simulated_arms(body, chain, rng):
    joints = body.arm.spread(5, rng)
    assert np.allclose(chain.tip_poses(joints), body.frames(joints)[-1])


@pytest.mark.parametrize("link", [3, 5])
def test_jacobians_match_finite_differences(body, chain, rng, link):
    joints = body.arm.spread(5, rng)
    mount = random_pose(rng)
    poses = chain.link_poses(joints)
    expected = differences(lambda step: chain.link_poses(joints + step)[:, link] @ mount, 5)
    points = (poses[:, link] @ mount)[:, :3, 3]
    assert np.allclose(chain.jacobians(poses, points, link), expected, atol=1e-7)


@pytest.mark.parametrize("marker", [0, 1])
def test_the_jacobians_by_every_parameter_match_finite_differences(body, chain, rng, marker):
    sigmas = dict.fromkeys(("zero_sigma", "compliance_sigma", "scale_sigma"), 1)
    mounts = [(5, random_pose(rng)), (2, random_pose(rng))]
    prior = RegisteredChain.prior(chain, mounts, origin_sigmas=(1, 1), **sigmas)
    size = len(prior.covariance)
    step = rng.normal(0, 0.2, size)
    fit = prior.retract(step)
    assert np.allclose(prior.local_coordinates(fit), step)
    joints, loads = body.arm.spread(4, rng), rng.normal(size=(4, 5))
    expected = differences(lambda s: fit.retract(s).linearise(joints, marker, loads)[0], size)
    assert np.allclose(fit.linearise(joints, marker, loads)[1], expected, atol=1e-7)


@pytest.mark.parametrize("oriented", [True, False])
def test_a_chain_is_registered_despite_an_outlier(body, chain, rng, oriented):
    """As in docs/plugins.md."""
    body = replace(body, zeros=rng.normal(0, 0.05, 5), turn_noise=0.01 if oriented else None)
    samples = body.samples(30, rng)
    samples.positions[3] += 0.1
    prior = RegisteredChain.prior(chain, zero_sigma=0.1)
    fit = register(prior, samples.joints, [transform(samples.positions, samples.rotations)])
    joints = body.arm.spread(50, rng)
    tips = fit.base_from_links(joints)[:, -1] @ fit.hand_from_marker
    assert norm((tips - body.tips(joints))[:, :3, 3]).mean() < 0.0015
    assert 0.0007 < fit.noise[0] < 0.0016


def test_a_linear_problem_has_the_textbook_estimate_and_covariance(rng):
    design, measured = rng.normal(size=(20, 3)), rng.normal(size=20)

    def linearise(x):
        return [Residual((measured - design @ x)[:, None], design[:, None], sigma=0.5)]

    solution = least_squares(linearise, np.zeros(3), np.add)
    assert np.allclose(solution.state, np.linalg.lstsq(design, measured)[0])
    assert np.allclose(solution.covariance, 0.25 * np.linalg.inv(design.T @ design))


def test_damping_finds_the_minimum_where_gauss_newton_diverges():
    def linearise(x):
        return [Residual(-np.arctan(x)[None], (1 / (1 + x**2))[None, None], sigma=0.01)]

    assert abs(least_squares(linearise, np.array([3.0]), np.add).state[0]) < 0.002
