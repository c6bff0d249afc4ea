"""Tells a model in a false minimum from an arm that has changed.

Samples from one part of the workspace can fit more than one chain: points in a plane also fit the
arm's mirror image. The first samples from elsewhere then look like a change of the body.
"""

from __future__ import annotations

import numpy as np

from kinself.learning import Samples
from kinself_plugins.screw.batch_fit import estimate
from kinself_plugins.screw.coupled_joints import search_chain
from kinself_plugins.screw.model import KinematicModel
from kinself_plugins.screw.noise import MIN_DOF
from kinself_plugins.screw.posterior import Posterior
from kinself_plugins.screw.prior import Prior

SAME_NOISE = 1.1  # the most that the noise may grow for a fit to count as good as another


def other_minimum(
    posterior: Posterior, old: Samples, outliers: int, new: Samples
) -> KinematicModel | None:
    """A model that fits the new samples, and the old ones as well as `posterior` does.

    `outliers` is how many of the old ones `posterior` rejects.
    """
    both = Samples.join(old, new)
    model = search_chain(both, posterior.model, np.random.default_rng(0), 2)[0]
    other, inliers = estimate(both, model, Prior(), posterior.noise_model)
    rejected = np.asarray((other.problem(both).measured & ~inliers).any(axis=1))
    growth = other.noise / posterior.noise
    # A much closer fit shows up outliers that the present one hides.
    allowed = outliers + (len(old) // 10 if growth[0] < 0.5 else 0)
    # A noise figure has the relative standard error 1 / √(2 dof), and may be two of them too low.
    limit = np.maximum(SAME_NOISE, 1 + np.sqrt(2 / np.maximum(posterior.dof, MIN_DOF)))
    fits_old = rejected[: len(old)].sum() <= allowed and (growth <= limit).all()
    fits_new = rejected[len(old) :].sum() <= len(new) // 4
    return other.model if fits_old and fits_new else None
