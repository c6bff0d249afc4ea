"""A local model (equation 4): one marker's pose in another's frame, as a function of joints.

As in section 3.1, each of the twelve entries of the transform is a Gaussian process, and the nine
of the rotation are made orthonormal afterwards, by singular value decomposition.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kinself.geometry import Array, Mask, nearest_rotations, norm, transform
from kinself.learning import Arm
from kinself_plugins.arrays import name_outliers
from kinself_plugins.gp.hyperparameters import Hyperprior
from kinself_plugins.gp.kernel import Kernel
from kinself_plugins.gp.observations import RelativePoses, pose_residuals
from kinself_plugins.gp.regression import SparseGp
from kinself_plugins.gp.urdf_prior import MIN_SAMPLES, PriorMean
from kinself_plugins.so3_projection import angular_jacobians

# Each pair is for the position, in metres, and for the orientation, in radians.
PARTS = "position", "orientation"
# A rotation error of variance v about each axis gives each of the nine entries a variance v / 1.5.
ENTRY_TO_AXIS_VARIANCE = np.array([1.0, 1.5])
TYPICAL_NOISE = (0.003, 0.015)
MIN_SIGNAL = (0.03, 0.3)
MIN_RESIDUAL = np.array([3e-4, 2e-3])  # a smaller residual never counts as a change
URDF_TOLERANCE = np.array([0.002, 0.005])  # how far an arm differs from its URDF, along each axis

URDF_TOLERANCE_DISTANCE = 0.8  # radians from the nearest sample at which it applies in full
URDF_TOLERANCE_FADES_AFTER = 30  # samples
URDF_TOLERANCE_SAMPLES = 200  # the newest, among which the nearest is sought
OUTLIER_SCORE = 3.0  # a sample above this is not learned until the next fit has judged it
MAX_SCORE = 4.0  # at which scores are capped in a likelihood
REFIT_GROWTH = 1.3  # of the sample count, between two optimisations of the kernel


@dataclass(frozen=True)
class Edge:
    """An edge of the tree: two markers, and the joints A_i→j that move one against the other."""

    parent: str
    child: str
    joints: tuple[int, ...]

    def proximity(self, other: Edge) -> float:
        """Structural proximity (section 4): the share of their nodes that two models both have."""
        mine, theirs = ({edge.parent, edge.child, *edge.joints} for edge in (self, other))
        return len(mine & theirs) / len(mine | theirs)


def regression_targets(
    pairs: RelativePoses, part: int, prior_mean: PriorMean | None
) -> tuple[Mask, Array, Hyperprior]:
    """What the processes for the position (`part` 0) or the rotation (1) are fitted to.

    Returns the rows in which it was measured, its 3 or 9 entries there less the prior mean, and the
    hyperprior.
    """
    poses = pairs.poses if prior_mean is None else pairs.poses - prior_mean.poses(pairs.joints)
    values = poses[:, :3, :3].reshape(-1, 9) if part else poses[:, :3, 3]
    rows = np.asarray(np.isfinite(values[:, 0]))
    prior = Hyperprior(TYPICAL_NOISE[part], None if prior_mean else MIN_SIGNAL[part])
    return rows, values[rows], prior


class LocalModel:
    """Gaussian processes for one edge: three for its translation, nine for its rotation."""

    def __init__(
        self,
        arm: Arm,
        edge: Edge,
        pairs: RelativePoses,
        prior_mean: PriorMean | None = None,
        kernels_from: LocalModel | None = None,
    ) -> None:
        """Fits the model. With `kernels_from`, it takes that model's kernels as they are."""
        self.arm = arm
        self.edge = edge
        self.pairs = pairs.thinned()
        self.prior_mean = prior_mean
        self.count = len(pairs)  # of all samples learned, though `pairs` may be thinned
        self._tuned_at = self.count
        self.processes: list[SparseGp] = kernels_from.processes if kernels_from else []
        self.distrusted: dict[int, str] = {}  # outliers: the part that is wrong, by sample id
        self.refit(tuning=kernels_from is None)

    @property
    def oriented(self) -> bool:
        """Whether it predicts the rotation too."""
        return len(self.processes) == 2

    @property
    def noise(self) -> Array:
        """The fitted noise variance (2,) of the position and the rotation, for each axis."""
        variances = self._padded([process.noise for process in self.processes])
        return np.asarray(variances * ENTRY_TO_AXIS_VARIANCE)

    @property
    def errors(self) -> Array:
        """The mean leave-one-out distance and angle (2,), as of the last fit."""
        means = [float(p.loo_residuals[p.inliers].mean()) for p in self.processes]
        return np.asarray(self._padded(means) / [1, np.sqrt(2)])

    @staticmethod
    def _padded(parts: list[float]) -> Array:
        """Shape (2,), with NaN for the rotation if it has no process."""
        return np.array([*parts, np.nan][:2])

    def refit(self, tuning: bool = True) -> None:
        """Fits the processes anew to all kept samples. `tuning` also optimises their kernels."""
        kernels = [process.kernel for process in self.processes]
        kernels += [Kernel.default(self.arm, self.edge.joints)] * 2
        fit = SparseGp.optimized if tuning else SparseGp
        previous_outliers = self.distrusted
        self.processes = []
        self.distrusted = {}
        for part, name in enumerate(PARTS):
            rows, values, prior = regression_targets(self.pairs, part, self.prior_mean)
            if part and len(values) < MIN_SAMPLES:
                break
            ids = self.pairs.ids[rows]
            used = ~np.isin(ids, [row for row, what in previous_outliers.items() if what == name])
            used |= used.mean() < 0.7  # too many to be outliers, so all are used
            process = fit(kernels[part], self.pairs.joints[rows], values, prior, used)
            self.processes.append(process)
            self.distrusted = dict.fromkeys(ids[~process.inliers].tolist(), name) | self.distrusted
        self._novel = 0  # samples since this fit that need inducing points of their own
        if tuning:
            self._tuned_at = self.count

    def update(self, pairs: RelativePoses, scores: Array) -> None:
        """Learns new samples, whose `scores` (k, 2) are from before it had them.

        This is a Kalman update, or a full fit whenever the samples have grown by `REFIT_GROWTH`.
        """
        self.pairs = (self.pairs + pairs).thinned()
        self.count += len(pairs)
        self.distrusted |= name_outliers(pairs.ids, scores > OUTLIER_SCORE)
        growth = REFIT_GROWTH if self.count < 2 * len(self.pairs) else 2.0
        newly_oriented = not self.oriented and self.pairs.oriented.sum() >= MIN_SAMPLES
        if self.count >= growth * self._tuned_at or newly_oriented:
            self.refit()
            return
        for part, process in enumerate(self.processes):
            inliers = pairs[scores[:, part] <= OUTLIER_SCORE]
            rows, values, _ = regression_targets(inliers, part, self.prior_mean)
            self._novel += process.update(inliers.joints[rows], values) * (not process.full)
        if self._novel > (len(self.pairs) / 120) ** 2:  # less often as a fit gets more costly
            self.refit(tuning=False)

    def poses(self, joints: Array) -> Array:
        """The predicted parent_from_child (k, 4, 4). The rotation is NaN if none was seen."""
        prior_poses = np.zeros((len(joints), 4, 4))
        if self.prior_mean:
            prior_poses = self.prior_mean.poses(joints)
        rotations = np.full((len(joints), 3, 3), np.nan)
        if self.oriented:
            entries = self.processes[1].mean(joints).reshape(-1, 3, 3)
            rotations = nearest_rotations(prior_poses[:, :3, :3] + entries)
        return transform(prior_poses[:, :3, 3] + self.processes[0].mean(joints), rotations)

    def motion(self, joints: Array) -> tuple[Array, Array, Array]:
        """The poses (k, 4, 4), and their linear and angular Jacobians (k, 3, n).

        The Jacobians are in the parent's frame.
        """
        k, n = joints.shape
        prior_poses = np.zeros((k, 4, 4))
        prior_derivatives = np.zeros((k, 3, 4, n))
        if self.prior_mean:
            prior_poses = self.prior_mean.poses(joints)
            prior_derivatives = self.prior_mean.derivatives(joints)
        positions, linear = self.processes[0].mean_and_jacobian(joints)
        positions = positions + prior_poses[:, :3, 3]
        linear = linear + prior_derivatives[:, :, 3]
        if not self.oriented:
            return transform(positions, np.full((k, 3, 3), np.nan)), linear, np.zeros_like(linear)
        entries, derivatives = self.processes[1].mean_and_jacobian(joints)
        matrices = entries.reshape(k, 3, 3) + prior_poses[:, :3, :3]
        derivatives = derivatives.reshape(k, 3, 3, n) + prior_derivatives[:, :, :3]
        rotations = nearest_rotations(matrices)
        angular = angular_jacobians(matrices, rotations, derivatives)
        return transform(positions, rotations), linear, angular

    def variances(self, joints: Array) -> Array:
        """The variance (k, 2) of the predicted position and rotation, for each axis.

        It leaves out the measurement noise, and the uncertainty of the URDF's registration.
        """
        variances = np.full((len(joints), 2), np.nan)
        for part, process in enumerate(self.processes):
            variances[:, part] = process.variance(joints) * ENTRY_TO_AXIS_VARIANCE[part]
        return variances + self._urdf_variances(joints) if self.prior_mean else variances

    def _urdf_variances(self, joints: Array) -> Array:
        """The variance (k, 2) that is added for errors in the URDF, far from any sample.

        A URDF may fit the first samples so well that the processes expect no correction
        anywhere. So its tolerance is added, in proportion to the distance to the nearest sample.
        """
        columns = list(self.edge.joints)
        known = self.pairs.joints[-URDF_TOLERANCE_SAMPLES:, columns]
        distances = norm(joints[:, None, columns] - known)
        nearest = distances.min(axis=1, initial=URDF_TOLERANCE_DISTANCE)
        sigmas = nearest[:, None] / URDF_TOLERANCE_DISTANCE * URDF_TOLERANCE
        fading = min(1, URDF_TOLERANCE_FADES_AFTER / max(1, self.count))
        return np.asarray(sigmas**2 * fading)

    def expected_residuals(self, joints: Array) -> Array:
        """The expected RMS distance and angle (k, 2) between a prediction and a new observation."""
        variances = self.variances(joints) + self.noise
        if self.prior_mean:
            variances += self.prior_mean.variances(joints)
        # The noise is itself an estimate, and from few samples a poor one.
        inflation = self._padded([1 + 2 / (process.residual_dof + 1) for process in self.processes])
        return np.asarray(np.sqrt(3 * (variances * inflation + MIN_RESIDUAL**2)))

    def residuals(self, pairs: RelativePoses) -> Array:
        """The distance and angle (k, 2) between the predictions and these observations."""
        return norm(pose_residuals(self.poses(pairs.joints), pairs.poses))

    def score(self, pairs: RelativePoses) -> tuple[Array, Array]:
        """Each sample's scores (k, 2), 0 where not measured, and its log likelihood (k,).

        With an isotropic Gaussian error of RMS length e in three dimensions, a score s has the log
        density -3/2 s² - 3 ln e, up to a constant. Scores are capped at `MAX_SCORE` there, because
        a misdetected marker may be anywhere.
        """
        expected = self.expected_residuals(pairs.joints)
        scores = self.residuals(pairs) / expected
        log_densities = -1.5 * np.minimum(scores, MAX_SCORE) ** 2 - 3 * np.log(expected)
        return np.nan_to_num(scores), np.nansum(log_densities, axis=1)
