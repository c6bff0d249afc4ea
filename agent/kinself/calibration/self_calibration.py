"""Calibrates a camera from an arm's moves: only the right lens makes the marker's paths rigid.

A claim is something that the owner has stated: a calibration file, the markers' size, a table. The
first bundle adjustment has wide priors for all of them. Each claim that passes a χ² test against
the posterior then becomes a narrow prior, the most plausible first. The rest are reported.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from kinself.calibration.bundle_adjustment import (
    MAX_DETECTOR_NOISE,
    Estimate,
    GaussianPrior,
    adjust,
    sample_covariances,
)
from kinself.calibration.bundle_model import (
    EDGE_BIAS,
    FOCAL,
    LENS,
    OPTICS,
    SCALE,
    ZOOM,
    BundleModel,
    CornerSamples,
)
from kinself.geometry import Array, cross, norm
from kinself.perception.intrinsics import CameraIntrinsics

Claim = Literal["zoom", "lens", "scale", "table"]

# Standard deviations, in metres and radians. A centre's is a share of the picture's width.
UNKNOWN_FOCAL = 0.35  # 50° to 110° are within 1.5 of these from the guess
UNKNOWN_CENTRE = 0.025
GIVEN_FOCAL = 0.004
GIVEN_CENTRE = 0.0025
PRINTED_SCALE = 0.003
MISPRINTED_SCALE = 0.2
WARPED = np.array([0.003, 0.003, 0.01])  # a printed marker's stretch, shear and twist
EDGE_PIXELS = 0.2
DESCRIBED_LINK = 0.0006, 0.005  # how true a printed arm is to its drawing
UNKNOWN_LINK = 0.05, 0.2
JOINT_ZERO = 0.02, 0.1  # of a sliding and of a turning joint
ON_TABLE = np.array([0.0008, 0.002, 0.002])  # the base marker's height and tilts
FIXED = 1e-7
# k1, k2 and k3 for independent unit normals. In real lenses, each term partly undoes the last.
RADIAL = np.array([[0.25, 0, 0], [-0.11, 0.12, 0], [0.02, -0.04, 0.03]])
# No polynomial follows a real lens exactly, and the focal length takes up the rest. More samples do
# not average that out. It is a share of k1: so far apart are two calibrations of one wide webcam.
FORMULA_ERROR = 0.02
MAX_FORMULA_ERROR = 0.008
FALSE_ALARM_SIGMAS = 3.72  # a true claim is rejected once in 10,000 times
CLOSE_PIXELS = 0.0007  # of the picture's width
CLOSE_RADIANS = 0.03
DECISIVE = 6.0  # log evidence
WIDE_RAY = 0.6  # a marker seen so far from the axis may need the fisheye model


@dataclass(frozen=True)
class PriorKnowledge:
    """What is known beforehand about the nominal model."""

    lens_given: bool = False  # else the nominal lens is a guess
    described: bool = False  # the chain has its maker's link lengths
    on_table: bool = False  # the nominal base marker is level, at the table's height
    optics_fixed: bool = False  # lens, scale and edge bias stay as at the start
    zoomed: bool = False  # the `zoomed` places are known to have another focal length


@dataclass(frozen=True, eq=False)
class CameraFit:
    """A fitted lens, chain and camera pose, with their uncertainty and the claims that failed."""

    model: BundleModel
    samples: CornerSamples
    known: PriorKnowledge
    estimate: Estimate
    rejected: frozenset[Claim]  # the samples contradict these, whatever else is true
    unused: frozenset[Claim]  # those too that only contradict the other claims

    @property
    def lens(self) -> CameraIntrinsics:
        return self.model.lens_at(self.estimate.x)

    @property
    def close(self) -> bool:
        """Whether a rigid chain explains the corners. If not, the fault may not be the camera's."""
        assert self.model.lens.size
        pixels, radians = self.estimate.noise
        return bool(pixels < CLOSE_PIXELS * max(self.model.lens.size) and radians < CLOSE_RADIANS)

    @property
    def marker_scale(self) -> float:
        return float(np.exp(self.estimate.x[SCALE]))

    @property
    def edge_bias(self) -> float:
        return float(self.estimate.x[EDGE_BIAS])

    @property
    def zoom(self) -> float:
        """The focal length over that at the `zoomed` places."""
        return float(np.exp(-self.estimate.x[ZOOM]))

    @property
    def zoom_sigma(self) -> float:
        return float(np.sqrt(self.estimate.covariance[ZOOM, ZOOM]))

    @property
    def focal_sigma(self) -> float:
        """As a share of the focal length, from the noise and from the distortion's formula."""
        bending = abs(self.lens.distortion[0] - self.lens.fisheye / 3)  # k1, as of a pinhole
        systematic = min(FORMULA_ERROR * bending, MAX_FORMULA_ERROR)
        return float(np.sqrt(self.estimate.covariance[FOCAL, FOCAL] + systematic**2))

    @property
    def covered(self) -> tuple[float, float, float, float]:
        """Left, top, right and bottom of the part of the picture in which the marker has been."""
        pixels = self.samples.corners.reshape(-1, 2)
        left, top, right, bottom = np.r_[pixels.min(axis=0), pixels.max(axis=0)].round().tolist()
        return left, top, right, bottom

    def base_corners(self) -> Array:
        """(p, 4, 2): where the base marker should have been detected."""
        return self.model.project_base(self.estimate.x, self.samples).pixels.reshape(-1, 4, 2)

    def position_sigma(self) -> float:
        """The RMS error, in metres, that optics and base pose add to the tip's position.

        First-order propagation: the mean of tr(E Σ E') over the samples, where E (3, size) is the
        derivative, by the parameters, of the position that would be solved from the same pixels.
        """
        model = self.model
        x = self.estimate.x
        hand = model.project_hand(x, self.samples)
        by_optics = hand.by_parameters[..., OPTICS]
        by_tip = hand.by_parameters[..., model.tip]
        errors = np.zeros((len(by_tip), 3, model.size))  # in the tip's own axes
        errors[..., OPTICS] = -(np.linalg.pinv(by_tip) @ by_optics)[:, :3]
        if self.samples.base_corners is not None:
            base = model.project_base(x, self.samples)
            twists = np.linalg.pinv(base.by_parameters[..., model.base]) @ base.by_parameters
            twists[..., OPTICS] = 0
            twists = (model.frames_at(x)[1][len(model.slides) + 1] @ twists)[self.samples.places]
            marker = hand.camera_from_marker
            origin = base.camera_from_marker[self.samples.places]
            lever = marker[:, :3, 3] - origin[:, :3, 3]
            translations = origin[:, :3, :3] @ twists[:, :3]
            rotations = origin[:, :3, :3] @ twists[:, 3:]
            moved = translations + cross(rotations.swapaxes(1, 2), lever[:, None]).swapaxes(1, 2)
            tip_axes = marker[:, :3, :3] @ model.frames_at(x)[1][len(model.slides), :3, :3]
            errors -= tip_axes.swapaxes(1, 2) @ moved
        return float(np.sqrt((errors @ self.estimate.covariance * errors).sum(axis=(1, 2)).mean()))

    def information(self, joints: Array) -> Array:
        """What a sample at each configuration (c, n) would tell about the optics, in nats.

        This is the mutual information, ½ log det(C + JΣJ') / det(C + JΣ₀J'), where Σ₀ is the
        posterior covariance given the optics. It is 0 where the marker would be out of view.
        """
        count = len(joints)
        candidates = replace(
            self.samples,
            joints=joints,
            places=np.full(count, self.samples.places[-1]),
            joint_errors=np.zeros((count, *self.samples.joint_errors.shape[1:])),
        )
        hand = self.model.project_hand(self.estimate.x, candidates)
        size = np.tile(self.model.lens.size or np.inf, 4)
        seen = ((hand.pixels > 0) & (hand.pixels < size)).all(axis=1)
        seen &= norm(hand.camera_from_marker[:, :2, 3]) < 2 * hand.camera_from_marker[:, 2, 3]
        noise = sample_covariances(self.model, hand, self.estimate.noise).sum(axis=0)[seen]
        covariance = self.estimate.covariance
        explained = covariance[:, OPTICS] @ np.linalg.solve(
            covariance[np.ix_(OPTICS, OPTICS)], covariance[OPTICS]
        )
        jacobians = hand.by_parameters[seen]
        before, after = (
            np.linalg.slogdet(noise + jacobians @ each @ jacobians.swapaxes(1, 2))[1]
            for each in (covariance, covariance - explained)
        )
        gains = np.zeros(count)
        gains[seen] = np.maximum(before - after, 0) / 2
        return gains


def calibrate(
    model: BundleModel, samples: CornerSamples, known: PriorKnowledge, start: Array
) -> CameraFit:
    """`start` is the first guess of the model's parameters."""
    priors = _wide_priors(model, samples, known, start)
    estimate = adjust(model, samples, priors, start)
    if estimate.noise[0] > MAX_DETECTOR_NOISE:  # a warped marker would bend the lens to suit it
        priors.append(GaussianPrior.around(model.shape, 0.0, WARPED))
        estimate = adjust(model, samples, priors, estimate.x, estimate.noise)
    claims = _claims(model, samples, known)
    rejected = frozenset(name for name in claims if _chi2_ratio(estimate, claims[name]) > 1)
    while claims:
        name = min(claims, key=lambda name: _chi2_ratio(estimate, claims[name]))
        if _chi2_ratio(estimate, claims[name]) > 1:
            break
        priors.append(claims.pop(name))
        estimate = adjust(model, samples, priors, estimate.x, estimate.noise)
    fit = CameraFit(
        model, samples, known, estimate, rejected & frozenset(claims), frozenset(claims)
    )
    guessed = not (known.lens_given or known.optics_fixed or model.lens.fisheye)
    if guessed and np.nanmax(norm(fit.lens.rays(samples.corners)), initial=0) > WIDE_RAY:
        return _fisheye_if_better(fit, known)
    return fit


def _fisheye_if_better(fit: CameraFit, known: PriorKnowledge) -> CameraFit:
    lens = replace(fit.model.lens, distortion=np.zeros(4), fisheye=True)
    start = fit.estimate.x.copy()
    start[4:9] = start[4] + 1 / 3, 0, 0, 0, 0  # tan θ = θ + θ³/3 + …
    other = calibrate(replace(fit.model, lens=lens), fit.samples, known, start)
    folds_back = np.isnan(fit.lens.rays(fit.samples.corners)).any()
    better = other.estimate.log_evidence > fit.estimate.log_evidence + DECISIVE
    return other if better or folds_back else fit


def _chi2_ratio(estimate: Estimate, claim: GaussianPrior) -> float:
    """Above 1, the claim is rejected by a χ² test.

    The quantile is Wilson and Hilferty's (1931), since `scipy.special` takes 20 MB.
    """
    dof = len(claim.indices)
    variance = 2 / (9 * dof)
    quantile = dof * (1 - variance + FALSE_ALARM_SIGMAS * math.sqrt(variance)) ** 3
    return estimate.mahalanobis2(claim) / quantile


def _wide_priors(
    model: BundleModel, samples: CornerSamples, known: PriorKnowledge, start: Array
) -> list[GaussianPrior]:
    priors = [
        GaussianPrior.around(np.arange(model.size), 0.0, 1.0),
        lens_prior(model.lens, UNKNOWN_FOCAL, UNKNOWN_CENTRE, 1.0),
        GaussianPrior.around(SCALE, 0.0, MISPRINTED_SCALE if known.described else FIXED),
        GaussianPrior.around(model.shape, 0.0, FIXED),
        GaussianPrior.around(EDGE_BIAS, 0.0, EDGE_PIXELS),
        GaussianPrior.around(ZOOM, 0.0, FIXED if samples.zoomed is None else UNKNOWN_FOCAL),
    ]
    if known.optics_fixed:
        priors.append(GaussianPrior.around(OPTICS[:ZOOM], start[:ZOOM], FIXED))
    link = np.repeat(DESCRIBED_LINK if known.described else UNKNOWN_LINK, 3)
    for joint, (axis, slides) in enumerate(zip(model.chain.axes, model.slides, strict=True)):
        zero = np.outer(np.multiply(JOINT_ZERO, [slides, not slides]), axis).ravel()
        priors.append(
            GaussianPrior(model.frame(joint), np.zeros(6), np.diag(link**2) + np.outer(zero, zero))
        )
    return priors


def lens_prior(
    lens: CameraIntrinsics, focal: float, centre: float, distortion: float
) -> GaussianPrior:
    assert lens.size
    pixels = centre * max(lens.size)
    root = np.diag([focal, 0.002, pixels, pixels, 0, 0, 0, 0.001, 0.001])
    root[4:7, 4:7] = distortion * RADIAL
    return GaussianPrior(LENS, np.zeros(len(LENS)), root @ root.T)


def _claims(
    model: BundleModel, samples: CornerSamples, known: PriorKnowledge
) -> dict[Claim, GaussianPrior]:
    claims: dict[Claim, GaussianPrior] = {}
    if samples.zoomed is not None and not known.zoomed:
        claims["zoom"] = GaussianPrior.around(ZOOM, 0.0, 0.001)
    if known.optics_fixed:
        return claims
    if known.lens_given:
        claims["lens"] = lens_prior(model.lens, GIVEN_FOCAL, GIVEN_CENTRE, 0.05)
    if known.described:
        claims["scale"] = GaussianPrior.around(SCALE, 0.0, PRINTED_SCALE)
    if known.on_table and samples.base_corners is not None:
        claims["table"] = GaussianPrior.around(model.base[2:5], 0.0, ON_TABLE)
    return claims
