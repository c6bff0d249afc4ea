"""Arms with a parallelogram or a differential, where one motor moves two joints in full.

No rigid chain is near such an arm, so small corrections cannot lead to it. It is searched for.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import product

import numpy as np

from kinself.geometry import Array, norm
from kinself.learning import Samples
from kinself_plugins.encoders import radian_of
from kinself_plugins.screw.batch_fit import robust_fit
from kinself_plugins.screw.joint_errors import EACH, JointErrorModel, Term
from kinself_plugins.screw.least_squares import LeastSquaresProblem
from kinself_plugins.screw.model import KinematicModel
from kinself_plugins.screw.multistart import SAME_COST, SEARCH_ROWS, costs, search, spread_rows
from kinself_plugins.screw.prior import Prior

# A fit is poor, and calls for the search, if its residuals exceed both of these:
POOR_METRES = 0.003
POOR_SHARE = 0.05  # of the positions' spread
POOR_ANGLE = 0.1  # radians
FAR_CLOSER = 0.4  # of the median residual
LINKAGE_COST = 40.0  # in -2 log odds
USUAL_ERRORS = Term("ratio", EACH, 0.02), Term("sag", EACH, 0.05)  # of a cheap arm
MAX_USUAL_ERROR = 0.06  # radians: the standard deviation of a joint's correction by those


def search_chain(
    samples: Samples, model: KinematicModel, rng: np.random.Generator, patience: int
) -> tuple[KinematicModel, float]:
    """The best chain for the joint errors of a model, and its cost."""
    true = model.joint_errors.corrected(samples.joints, samples.approach)
    problem = LeastSquaresProblem(replace(samples, joints=true))
    # Variations of a known chain crowd out random ones, so a patient search also starts afresh.
    starts = [model.chain, None] if patience else [model.chain]
    slides = model.chain.slides
    chains = [search(problem, slides, rng, start=start, patience=patience) for start in starts]
    found = [float(costs(problem, chain[None])[0]) for chain in chains]
    best = -1 if found[-1] < found[0] - SAME_COST else 0
    return KinematicModel(chains[best], model.joint_errors), found[best]


def with_usual_errors(samples: Samples, model: KinematicModel) -> KinematicModel:
    """A rigid chain that fits poorly, fitted again with small errors of ratio and sag.

    On a long arm these add up to centimetres, which is no reason to search for another structure.
    The model is returned as it is if the errors would have to be large, or the samples are few.
    """
    n = samples.joints.shape[1]
    count = sum(term.basis(n).shape[1] for term in USUAL_ERRORS)
    rigid = model.joint_errors
    if rigid.terms or len(samples) < model.size + count or not _fits_poorly(samples, model):
        return model
    usual = replace(rigid, terms=USUAL_ERRORS, coefficients=np.zeros(count))
    start = KinematicModel(model.chain, usual)
    subset = samples[spread_rows(samples.joints, 2 * (model.size + count))]
    fitted = robust_fit(LeastSquaresProblem(subset), start, Prior())[0]
    corrections = fitted.joint_errors.corrected(subset.joints) - rigid.corrected(subset.joints)
    small = (corrections.std(axis=0) < MAX_USUAL_ERROR * radian_of(model.chain.slides)).all()
    return fitted if small else model


def needs_another_structure(samples: Samples, model: KinematicModel) -> bool:
    """Whether the model fits poorly even with the usual errors, so that a search is worthwhile."""
    return _fits_poorly(samples, with_usual_errors(samples, model))


def with_linkage(
    samples: Samples, model: KinematicModel, rng: np.random.Generator
) -> KinematicModel:
    """A model in which a joint also takes ± the travel of the one before, if that fits better."""
    n = samples.joints.shape[1]
    revolute = ~model.chain.slides
    subset = samples[spread_rows(samples.joints, max(SEARCH_ROWS // 2, 4 * n))]
    best = model
    best_cost = search_chain(subset, model, rng, 0)[1] - LINKAGE_COST
    for joint, sign in product(np.flatnonzero(revolute[1:] & revolute[:-1]).tolist(), (-1.0, 1.0)):
        linkage = replace(
            JointErrorModel.none(model.chain),
            terms=(Term("coupling", joint + 1),),
            coefficients=sign * np.eye(n)[joint],
        )
        candidate, cost = search_chain(subset, KinematicModel(model.chain, linkage), rng, 0)
        if cost < best_cost:
            best = candidate
            best_cost = cost
    return model if best is model else search_chain(samples, best, rng, 2)[0]


def positions_alone(
    samples: Samples, model: KinematicModel, linked: KinematicModel, rng: np.random.Generator
) -> KinematicModel | None:
    """A model of the positions, if it fits them far better than `model` does with orientations.

    A linkage that keeps the hand level moves the tip as a chain would, but rotates it as none does.
    `linked` is `model` after `with_linkage`, and makes this needless if it fits both parts.
    """
    enough = len(samples) >= model.chain.size  # three measured numbers for each unknown one
    if not (enough and samples.oriented.any()):
        return None
    angles = norm(LeastSquaresProblem(samples).residuals(linked)[samples.oriented, 1])
    if not _fits_poorly(samples, linked) and np.median(angles) < POOR_ANGLE:
        return None
    points = without_orientations(samples)
    chain = search(LeastSquaresProblem(points), model.chain.slides, rng, patience=1)
    found = KinematicModel.rigid(chain)
    if needs_another_structure(points, found):
        found = with_linkage(points, found, rng)
    limit = FAR_CLOSER * np.median(_distances(points, model))
    return found if np.median(_distances(points, found)) < limit else None


def without_orientations(samples: Samples) -> Samples:
    return replace(samples, rotations=np.full_like(samples.rotations, np.nan))


def _distances(samples: Samples, model: KinematicModel) -> Array:
    return norm(model.tips(samples.joints)[:, :3, 3] - samples.positions)


def _fits_poorly(samples: Samples, model: KinematicModel) -> bool:
    # A high quantile, as a log that sweeps one joint at a time shows a coupling in few rows.
    residual = np.quantile(_distances(samples, model), 0.9)
    spread = np.sqrt(samples.positions.var(axis=0).sum())
    return bool(residual > max(POOR_METRES, POOR_SHARE * spread))
