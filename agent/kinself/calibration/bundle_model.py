"""Where an arm's marker appears in the picture, as a function of everything that is not known.

    corners = lens(camera_from_root · F(q + joint errors) · square)

F is the forward kinematics of a rigid chain. With the camera on the hand, the product before
`square` is marker_from_camera, and is inverted. There are k samples, n joints, and p places at
which the camera has stood.

The parameters are one vector, zero at the nominal model. Each frame T is its nominal T0 times a
transform of six parameters: a translation and a rotation vector. `by_x` is a derivative by x.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kinself.geometry import (
    Array,
    Indices,
    Mask,
    cross,
    invert,
    norm,
    so3_exp,
    transform,
)
from kinself.kinematics import Blueprint, Chain
from kinself.perception.intrinsics import CameraIntrinsics
from kinself.perception.square_pose import SQUARE, offset_edges

# The logarithms of the focal length and of fy / fx, the centre, and k1, k2, k3, p1, p2.
LENS = np.arange(9)
FOCAL = 0
SCALE = 9  # the logarithm of the markers' true size over the stated one
EDGE_BIAS = 10  # pixels
ZOOM = 11  # the logarithm of the focal length at the `zoomed` places over that at the others
OPTICS = np.arange(12)
_STEP = 1e-6
# How the moving marker departs from a flat square: it is stretched, sheared and twisted.
_X, _Y, _ = SQUARE.T
SHAPE_MODES = np.array([[_X, -_Y, 0 * _X], [_Y, _X, 0 * _X], [0 * _X, 0 * _X, 2 * _X * _Y]]).mT

# One sigma of what a joint's encoder does not see.
GEAR_RATIO = 0.003
BACKLASH = 0.005  # radians, each way
COMPLIANCE = 0.008  # radians per N·m
LIGHT_LOAD = 0.01  # N·m: with less, a joint may rest anywhere within its backlash
METRES_PER_RADIAN = 0.2  # gives a sliding joint its errors


@dataclass(frozen=True, eq=False)
class CornerSamples:
    """What was measured. A fixed camera may also see a base marker, once from each place."""

    joints: Array  # (k, n)
    corners: Array  # (k, 4, 2)
    side: float
    places: Indices  # (k,): where the camera stood
    joint_errors: Array  # (k, n, m): how each of m kinds of error shifts a joint, at one sigma
    base_corners: Array | None = None  # (p, 4, 2)
    base_side: float = 0.0
    base_sigmas: Array | float = 0.0  # (p,): pixels, where those corners are seen to scatter
    pinned: Mask | None = None  # (p,): base corners that are exact, as they define the base frame
    zoomed: Mask | None = None  # (p,): places at which the focal length may have been another


@dataclass(frozen=True, eq=False)
class Projection:
    """Corners as rows of eight numbers, with their derivatives."""

    pixels: Array  # (k, 8)
    by_parameters: Array  # (k, 8, size)
    by_joints: Array  # (k, 8, n)
    camera_from_marker: Array  # (k, 4, 4)


@dataclass(frozen=True, eq=False)
class BundleModel:
    """The nominal lens, chain and poses, and the layout of the parameters that correct them."""

    lens: CameraIntrinsics
    chain: Blueprint
    slides: Mask
    camera_from_root: Array  # (p, 4, 4); marker_from_root with the camera on the hand
    root_from_base: Array
    error_kinds: int
    eye_in_hand: bool = False

    def frame(self, index: int) -> Indices:
        """The parameters of a frame: joints 0 to n - 1, the tip, the base, then each place."""
        return len(OPTICS) + 6 * index + np.arange(6)

    @property
    def tip(self) -> Indices:
        return self.frame(len(self.slides))

    @property
    def base(self) -> Indices:
        return self.frame(len(self.slides) + 1)

    def place(self, place: int) -> Indices:
        return self.frame(len(self.slides) + 2 + place)

    @property
    def errors(self) -> Indices:
        first = self.place(len(self.camera_from_root))[0]
        return np.asarray(first + np.arange(len(self.slides) * self.error_kinds))

    @property
    def shape(self) -> Indices:
        return np.asarray(self.errors[-1] + 1 + np.arange(len(SHAPE_MODES)))

    @property
    def size(self) -> int:
        return int(self.shape[-1]) + 1

    def lens_at(self, x: Array) -> CameraIntrinsics:
        return adjusted_lens(self.lens, x)

    def parameters_of(self, lens: CameraIntrinsics) -> Array:
        """The inverse of `lens_at`. A lens of the other model gives only its matrix."""
        x = np.zeros(len(LENS))
        logs = np.log(np.diag(lens.matrix)[:2] / np.diag(self.lens.matrix)[:2])
        x[:4] = logs[0], logs[1] - logs[0], *(lens.matrix - self.lens.matrix)[:2, 2]
        if lens.fisheye == self.lens.fisheye:
            terms = _distortion_terms(lens)
            x[4 : 4 + len(terms)] = _padded(lens)[terms] - _padded(self.lens)[terms]
        return x

    def frames_at(self, x: Array) -> tuple[Array, Array]:
        """Every frame (f, 4, 4), and how its parameters move it, in its own axes (f, 6, 6)."""
        chain = self.chain
        single = np.array([chain.tip, self.root_from_base])
        frames = np.concatenate([chain.origins, single, self.camera_from_root])
        steps = x[len(OPTICS) : len(OPTICS) + 6 * len(frames)].reshape(-1, 6)
        rotations = so3_exp(steps[:, 3:])
        local_jacobians = np.zeros((len(frames), 6, 6))
        local_jacobians[:, :3, :3] = rotations.swapaxes(1, 2)
        local_jacobians[:, 3:, 3:] = _right_jacobian(steps[:, 3:])
        return frames @ transform(steps[:, :3], rotations), local_jacobians

    def base_from_tips(self, x: Array, joints: Array, joint_errors: Array) -> Array:
        """(k, 4, 4), for a fixed camera."""
        n = len(self.slides)
        frames = self.frames_at(x)[0]
        links = self._link_poses(x, frames, joints, joint_errors)
        return np.asarray(invert(frames[n + 1]) @ links[:, n] @ frames[n])

    def _link_poses(self, x: Array, frames: Array, joints: Array, joint_errors: Array) -> Array:
        n = len(self.slides)
        chain = Chain(replace(self.chain, origins=frames[:n]), self.slides)
        return chain.link_poses(joints + (joint_errors * x[self.errors].reshape(n, -1)).sum(axis=2))

    def project_hand(self, x: Array, samples: CornerSamples) -> Projection:
        """One row for each sample."""
        n = len(self.slides)
        count = len(samples.joints)
        frames, local_jacobians = self.frames_at(x)
        slides = self.slides[:, None]
        links = self._link_poses(x, frames, samples.joints, samples.joint_errors)
        links = frames[n + 2 + samples.places, None] @ links
        # Of the joints, the tip and the root.
        camera_from_frames = np.concatenate([links @ frames[: n + 1], links[:, :1]], axis=1)
        marker = camera_from_frames[:, n]
        if self.eye_in_hand:
            marker = invert(marker)
            camera_from_frames = marker[:, None] @ camera_from_frames
        shape = samples.side * (SQUARE + np.tensordot(x[self.shape], SHAPE_MODES, 1))
        pixels, by_optics, by_twists, by_point = self._project_corners(
            x, marker, camera_from_frames, samples, shape, samples.places
        )
        if self.eye_in_hand:
            by_twists = -by_twists
        screws = np.hstack([self.chain.axes * slides, self.chain.axes * ~slides])
        by_joints = np.einsum("knab,nb->kan", by_twists[:, :n], screws)
        jacobian = np.zeros((count, 8, self.size))
        jacobian[..., OPTICS] = by_optics
        by_chain = by_twists[:, : n + 1] @ local_jacobians[: n + 1]
        jacobian[..., len(OPTICS) : self.base[0]] = by_chain.swapaxes(1, 2).reshape(count, 8, -1)
        modes = (
            samples.side
            * np.exp(x[SCALE])
            * np.einsum("kab,mcb->kcam", marker[:, :3, :3], SHAPE_MODES)
        )
        jacobian[..., self.shape] = (by_point @ modes).reshape(count, 8, -1)
        by_errors = by_joints[..., None] * samples.joint_errors[:, None]
        jacobian[..., self.errors] = by_errors.reshape(count, 8, -1)
        self._fill_places(
            jacobian, by_twists[:, -1] @ local_jacobians[n + 2 + samples.places], samples.places
        )
        return Projection(pixels, jacobian, by_joints, marker)

    def project_base(self, x: Array, samples: CornerSamples) -> Projection:
        """One row for each place."""
        n = len(self.slides)
        frames, local_jacobians = self.frames_at(x)
        roots = frames[n + 2 :]
        places = np.arange(len(roots))
        marker = roots @ frames[n + 1]
        camera_from_frames = np.stack([marker, roots], axis=1)
        pixels, by_optics, by_twists, _ = self._project_corners(
            x, marker, camera_from_frames, samples, samples.base_side * SQUARE, places
        )
        jacobian = np.zeros((len(roots), 8, self.size))
        jacobian[..., OPTICS] = by_optics
        jacobian[..., self.base] = by_twists[:, 0] @ local_jacobians[n + 1]
        self._fill_places(jacobian, by_twists[:, 1] @ local_jacobians[n + 2 :], places)
        return Projection(pixels, jacobian, np.zeros((len(roots), 8, n)), marker)

    def _fill_places(self, jacobian: Array, by_root: Array, places: Indices) -> None:
        columns = self.place(0) + 6 * places[:, None, None]
        np.put_along_axis(jacobian, np.broadcast_to(columns, by_root.shape), by_root, axis=2)

    def _project_corners(
        self,
        x: Array,
        marker: Array,
        camera_from_frames: Array,
        samples: CornerSamples,
        shape: Array,
        places: Indices,
    ) -> tuple[Array, Array, Array, Array]:
        """Pixels (k, 8), and their derivatives by the optics (k, 8, 12), by a twist of each of
        `camera_from_frames` (k, f, 4, 4) in that frame's own axes (k, f, 8, 6), and by the corners'
        places (k, 4, 2, 3). `shape` (4, 3) has those in the marker's frame.

        The lens is differentiated by forward differences, and the rigid motions exactly.
        """
        offsets = np.exp(x[SCALE]) * shape @ marker[:, :3, :3].swapaxes(1, 2)
        points = offsets + marker[:, None, :3, 3]
        probes = points + _STEP * np.eye(4, 3, -1)[:, None, None]
        rays = probes[..., :2] / np.maximum(probes[..., 2:], 1e-3)
        lens = self.lens_at(x)
        zoomed = np.zeros(len(places)) if samples.zoomed is None else samples.zoomed[places]
        zoom = np.exp(x[ZOOM] * zoomed)[:, None, None]

        def project(lens: CameraIntrinsics, rays: Array) -> Array:
            centre = lens.matrix[:2, 2]
            return np.asarray(centre + zoom * (lens.pixels(rays) - centre))

        probed = project(lens, rays)
        pixels = probed[0]
        by_point = np.moveaxis(probed[1:] - pixels, 0, -1) / _STEP  # (k, 4, 2, 3)
        outwards = offset_edges(pixels, 1.0) - pixels
        perturbed = x[LENS] + _STEP * np.eye(len(LENS))
        by_optics = [(project(self.lens_at(each), rays[0]) - pixels) / _STEP for each in perturbed]
        by_optics.append((by_point @ offsets[..., None])[..., 0])
        by_optics.append(outwards)
        by_optics.append((pixels - lens.matrix[:2, 2]) * zoomed[:, None, None])
        by_translation = by_point.reshape(-1, 1, 8, 3)
        levers = np.repeat(points, 2, axis=1)[:, None] - camera_from_frames[:, :, None, :3, 3]
        axes = camera_from_frames[..., :3, :3]
        by_twists = np.concatenate(
            [by_translation @ axes, cross(levers, by_translation) @ axes], axis=-1
        )
        detected = (pixels + x[EDGE_BIAS] * outwards).reshape(-1, 8)
        stacked = np.stack(by_optics, axis=-1).reshape(len(detected), 8, -1)
        return detected, stacked, by_twists, by_point


def adjusted_lens(lens: CameraIntrinsics, x: Array) -> CameraIntrinsics:
    """After a step in the parameters `LENS`."""
    matrix = lens.matrix.copy()
    matrix[:2, :2] *= np.exp([[x[0]], [x[0] + x[1]]])
    matrix[:2, 2] += x[2:4]
    terms = _distortion_terms(lens)
    distortion = _padded(lens)
    distortion[terms] += x[4 : 4 + len(terms)]
    return replace(lens, matrix=matrix, distortion=distortion)


def joint_error_terms(
    joints: Array,
    slides: Mask,
    approach: Array | None = None,
    torques: Array | None = None,
    centre: Array | None = None,
) -> Array:
    """(k, n, m): gear ratio, backlash by direction of travel and by load, and compliance.

    A wrong gear ratio has no effect at `centre`, which is by default the mean of the joints.
    """
    terms = [GEAR_RATIO * (joints - (joints.mean(axis=0) if centre is None else centre))]
    scale = np.where(slides, METRES_PER_RADIAN, 1.0)
    if approach is not None:
        terms.append(BACKLASH / 2 * scale * np.tanh(approach / (2 * BACKLASH)))
    if torques is not None:
        terms.append(BACKLASH * scale * np.tanh(torques / LIGHT_LOAD))
        terms.append(COMPLIANCE * scale**2 * torques)
    return np.stack(terms, axis=-1)


def _distortion_terms(lens: CameraIntrinsics) -> list[int]:
    return [0, 1, 2] if lens.fisheye else [0, 1, 4, 2, 3]


def _padded(lens: CameraIntrinsics) -> Array:
    missing = 0 if lens.fisheye else max(0, 5 - len(lens.distortion))
    return np.append(lens.distortion, np.zeros(missing))


def _right_jacobian(vectors: Array) -> Array:
    """Of SO(3): exp(t + d) = exp(t) · exp(J d) for a small d."""
    angle = np.maximum(norm(vectors), 1e-4)[:, None, None]
    skew = cross(np.eye(3), vectors[:, None])
    first = (1 - np.cos(angle)) / angle**2
    second = (angle - np.sin(angle)) / angle**3
    return np.asarray(np.eye(3) - first * skew + second * (skew @ skew))
