"""Finds the joints that count the other way than a maker's chain says.

A good fit does not rule them out. A reversed joint often fits exactly once its neighbour's zero is
shifted by half a turn, and the hand then points backwards. So the chain is registered with each
choice of directions, and of those that fit, the one is taken whose zeros and marker are the least
surprising: the maximum a posteriori estimate.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain, combinations, islice

import numpy as np

from kinself.geometry import Array, norm
from kinself.kinematics import Chain, RegisteredChain, register

ZERO_SIGMA = 0.8  # radians
SLIDER_ZERO_SIGMA = 0.2  # metres
MOUNT_SIGMA = 0.1  # metres, of the marker from the chain's tip
SCALE_SIGMA = 0.02
REVERSAL_COST = 4.0  # -2 log odds of each reversed joint
MAX_RESIDUAL = 0.05  # of the positions' spread: a rigid chain with more does not fit
MUCH_CLOSER = 0.3  # of another fit's residual
MIN_NOISE = 0.002, 0.02  # metres and radians, so that the rows do not outweigh all else
MAX_ROWS = 24
MAX_CHOICES = 128
RESTARTS = 6  # from random zeros


@dataclass(frozen=True, eq=False)
class Directions:
    """One choice of reversed joints, and how it fits."""

    reversed: tuple[int, ...]
    zeros: Array  # (n,): added to the joints' values
    residual: float  # as a share of the positions' spread
    surprise: float  # -2 log prior

    def complaint(self, names: Sequence[str]) -> str:
        """Empty if no joint is reversed."""
        if not self.reversed:
            return ""
        joints = " and ".join(names[joint] for joint in self.reversed)
        return (
            f"The direction of {joints} seems reversed: the arm turns the other way than the URDF "
            "or preset says, unless a neighbouring joint's zero is half a turn off. Negate the "
            "<axis> in the URDF, or the values in the log, or per_turn in the settings."
        )


def find_directions(maker: Chain, joints: Array, poses: Array, zeros: Array) -> Directions | None:
    """None if no choice fits the marker's poses (k, 4, 4). `zeros` (n,) are the expected ones."""
    step = -(-len(joints) // MAX_ROWS)
    joints, poses = joints[::step], poses[::step]
    n = len(zeros)
    fits = [_fit(maker, (), joints, poses, zeros, zeros)]
    for turns in np.random.default_rng(0).uniform(-np.pi, np.pi, (RESTARTS, n)):
        if fits[-1].residual > MAX_RESIDUAL:
            fits.append(_fit(maker, (), joints, poses, zeros, zeros + turns * ~maker.slides))
    choices = chain.from_iterable(combinations(range(n), count) for count in range(1, n + 1))
    for choice in islice(choices, MAX_CHOICES):
        best = _best(fits)
        if best and best.surprise < REVERSAL_COST * len(choice):
            break
        fits.append(_fit(maker, choice, joints, poses, zeros, zeros))
    return _best(fits)


def _best(fits: list[Directions]) -> Directions | None:
    closest = min(fit.residual for fit in fits)
    bound = min(MAX_RESIDUAL, max(closest / MUCH_CLOSER, MAX_RESIDUAL / 10))
    fitting = [fit for fit in fits if fit.residual <= bound]
    return min(fitting, key=lambda fit: fit.surprise, default=None)


def _fit(
    maker: Chain, choice: tuple[int, ...], joints: Array, poses: Array, zeros: Array, start: Array
) -> Directions:
    signs = np.where(np.isin(np.arange(len(zeros)), choice), -1.0, 1.0)
    blueprint = replace(maker.blueprint, axes=signs[:, None] * maker.blueprint.axes)
    sigmas = np.where(maker.slides, SLIDER_ZERO_SIGMA, ZERO_SIGMA)
    free = np.pad(np.ones(len(zeros))[1:-1], 1)[: len(zeros)]  # the ends' go into foot and mount
    prior = RegisteredChain.prior(
        Chain(blueprint, maker.slides),
        zero_sigma=free * sigmas,
        scale_sigma=SCALE_SIGMA,
        mount_sigma=2 * MOUNT_SIGMA,
    )
    prior = replace(prior, zeros=np.where(free, start, zeros))
    fit = register(prior, joints, [poses], guesses=2, min_noise=MIN_NOISE)
    shifts = fit.zeros - zeros
    shifts = np.where(maker.slides, shifts, (shifts + np.pi) % (2 * np.pi) - np.pi)
    mount = norm(fit.hand_from_marker[:3, 3] - blueprint.tip[:3, 3]) / MOUNT_SIGMA
    surprise = ((shifts / sigmas) ** 2).sum() + mount**2 + REVERSAL_COST * len(choice)
    errors = norm(fit.linearise(joints)[0][:, :3, 3] - poses[:, :3, 3])
    spread = np.sqrt(poses[:, :3, 3].var(axis=0).sum()) + 1e-9
    return Directions(choice, zeros + shifts, float(errors.mean() / spread), float(surprise))
