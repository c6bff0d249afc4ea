"""`screw` on logs of a humanoid: a camera on a head of two joints sees a hand on an arm of seven.

The chain runs from the camera down the neck and out along the arm, so gravity is fixed in its
middle. Beside `screw` stand two direct fits from the chain that it found: a rigid one, and one
with every joint's ratio, first harmonic and sag.
"""

from dataclasses import dataclass, replace

import numpy as np

from kinself.geometry import cross, norm, normalize, so3_exp, transform
from kinself.learning import Arm, Samples
from kinself_plugins.screw.batch_fit import estimate
from kinself_plugins.screw.joint_errors import EACH, JointErrorModel, Term
from kinself_plugins.screw.model import KinematicModel
from kinself_plugins.screw.noise import MeasurementNoise
from kinself_plugins.screw.prior import Prior
from tests.support.synthetic_arm import DOWN, SyntheticArm, fitted_screw

NECK = 2  # joints, after which comes the torso
AXES = np.eye(3)[[1, 2, 2, 0, 2, 1, 2, 0, 1]]
MILLIMETRES = [[-70, 0, -110], [-20, 0, 0], [0, 160, -90], [5, 130, 45], [0, 0, 0], [20, 0, -270]]
MILLIMETRES += [[-20, 0, -260], [0, 0, 0], [0, 0, 0], [40, 0, -150]]
MIDDLE = np.array([-0.35, -0.2, -0.3, 0.5, -0.3, -1.4, 0, 0, 0])
REACH = np.array([0.3, 0.5, 0.5, 0.45, 0.7, 0.6, 1.2, 0.9, 0.5])
SPREAD = {"ratio": 0.025, "harmonic": 0.015, "sag": 0.1}  # sag: radians for a metre of lever
DIRECT = Term("ratio", EACH, 0.02), Term("eccentricity", EACH, 0.02), Term("sag", EACH, 0.05)
NOISE = 0.0015, 0.015  # metres, radians
ARMS = 6
TESTED = 200


@dataclass
class Humanoid:
    """`errors` (n, 4) has each joint's ratio, two harmonics and sag."""

    rigid: SyntheticArm
    errors: np.ndarray

    @classmethod
    def random(cls, rng):
        arm = Arm(
            tuple(f"j{i}" for i in range(9)),
            np.zeros(9, bool),
            MIDDLE - REACH,
            MIDDLE + REACH,
            MIDDLE,
        )
        links = transform(np.array(MILLIMETRES) / 1000 + rng.normal(0, 0.003, (10, 3)), np.eye(3))
        axes = normalize(AXES + rng.normal(0, 0.005, (9, 3)))
        camera = transform(np.zeros(3), np.array([[0.0, -1, 0], [0, 0, -1], [1, 0, 0]]))
        errors = rng.normal(size=(9, 4)) * [
            SPREAD["ratio"],
            *2 * [SPREAD["harmonic"]],
            SPREAD["sag"],
        ]
        errors[:, 3] = np.abs(errors[:, 3]) * (np.arange(9) >= NECK)
        return cls(SyntheticArm(arm, links, axes, camera, np.eye(9), np.zeros(9)), errors)

    def tips(self, joints):
        rigid = self.rigid
        posed = rigid.frames(joints)
        axes = (posed[:-1, :, :3, :3] @ rigid.axes[:, None, :, None])[..., 0]
        levers = posed[-1, :, :3, 3] - posed[:-1, :, :3, 3]
        torques = (axes * cross(levers, posed[NECK - 1, :, :3, :3] @ DOWN)).sum(-1).T
        features = np.stack([joints - MIDDLE, np.sin(joints), np.cos(joints), torques], axis=-1)
        travel = joints + (features * self.errors).sum(-1)
        return rigid.camera_from_root @ rigid.frames(travel)[-1]

    def in_view(self, count, rng):
        joints = rng.uniform(MIDDLE - REACH, MIDDLE + REACH, (30 * count, 9))
        seen = self.tips(joints)[:, :3, 3]
        return joints[norm(seen[:, :2]) < 0.45 * seen[:, 2]][:count]

    def log(self, count, rng):
        joints = self.in_view(count, rng)
        tips = self.tips(joints)
        shifts, turns = (rng.normal(0, sigma, (count, 3)) for sigma in NOISE)
        return Samples(joints, tips[:, :3, 3] + shifts, tips[:, :3, :3] @ so3_exp(turns))


def errors(rows, rng):
    """The mean true errors of the rigid fit, `screw` and the direct fit."""
    body = Humanoid.random(rng)
    log, joints = body.log(rows, rng), body.in_view(TESTED, rng)
    learned = fitted_screw(body.rigid, log).plugin._posterior.model

    def direct(terms):
        zeros = np.zeros(sum(term.basis(9).shape[1] for term in terms))
        flaws = replace(JointErrorModel.none(learned.chain), terms=terms, coefficients=zeros)
        start = KinematicModel(learned.chain, flaws)
        return estimate(log, start, Prior(), MeasurementNoise())[0].model

    true = body.tips(joints)[:, :3, 3]
    models = direct(()), learned, direct(DIRECT)
    return [norm(model.tips(joints)[:, :3, 3] - true).mean() for model in models]


def main():
    print("| rows | rigid, mm | `screw`, mm | direct, mm |\n|---|---|---|---|")
    for rows in 20, 25, 35, 100:
        found = np.mean([errors(rows, np.random.default_rng(seed)) for seed in range(ARMS)], axis=0)
        print(f"| {rows} | {' | '.join(f'{1000 * each:.1f}' for each in found)} |", flush=True)


if __name__ == "__main__":
    main()
