"""Collision checking, of configurations and continuously along straight moves between them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kinself.errors import Refusal
from kinself.geometry import Array, Indices, Mask
from kinself.planning.collision.model import CollisionModel, Segments
from kinself.scene.solids import Solid, Solids

FREE = -1  # in the place of an obstacle's number
SOLIDS = slice(-2)  # in an array with an entry for each obstacle
TABLE = -2
ITSELF = -1
COARSE = 0.03  # metres that the arm may move between two tested configurations, at first
FINE = 0.004  # and at the finest
SCREEN_STEPS = (0.4, 0.07)  # and in the two passes of a quick look, which proves nothing
HORIZON = 0.1  # metres: larger clearances are seldom of interest
SELF_MOTION = 0.3  # of the arm's movement, taken as that of its links against each other
BATCH = 250  # configurations whose arrays fit the processor's cache
IGNORED = -1e3  # an allowance so deep that nothing collides


@dataclass(frozen=True)
class Padding:
    """What is kept free beyond the capsules themselves, in metres."""

    sigmas: float = 2.0  # times the model's own uncertainty, from solids and the table
    solids: float = 0.0
    table: float | None = None  # None: there is no table
    links: float | None = 0.0  # between the arm's own parts; None: they are not checked


class CollisionChecker:
    """Tests one collision model against solids, the table and itself.

    Obstacles are numbered: the SOLIDS, then the TABLE, and last the arm ITSELF.
    """

    def __init__(
        self, model: CollisionModel, solids: Sequence[Solid], padding: Padding | None = None
    ) -> None:
        self.model = model
        self.solids = list(solids)
        self.padding = padding or Padding()
        self.tested = 0  # configurations so far: the measure of a search's work
        self.shapes = Solids(solids)

    @cached_property
    def _checks_self_collision(self) -> bool:
        wanted = self.padding.links is not None and self.model.checks_self_collision
        return wanted and bool(len(self.model.pairs[0]))

    def describe(self, obstacle: int) -> str:
        return [*(solid.label for solid in self.solids), "the table", "the arm itself"][obstacle]

    def refusal(self, obstacle: int, message: str) -> Refusal:
        """`no_path`, with the obstacle's name in the place of the message's {}, and its fields."""
        fields = [*(solid.fields for solid in self.solids), {}, {}][obstacle]
        return Refusal("no_path", message.format(self.describe(obstacle)), **fields)

    def free(self, joints: Array) -> Mask:
        """Which of the configurations (k, n) are collision-free."""
        return np.asarray(self._clearances(joints, 0.0, 0.0).min(axis=0) >= 0)

    def clearances(self, joints: Array, horizon: float = HORIZON, *, itself: bool = True) -> Array:
        """Lower bounds (k, solids + 2) on the metres to spare, below zero for a collision.

        None is larger than `horizon`. The nearer that is, the less there is to compute. Without
        `itself`, self-collision is not tested.
        """
        return self._clearances(joints, horizon, horizon if itself else None).T

    def obstacles(self, starts: Array, ends: Array, floor: Array | None = None) -> Indices:
        """For each move from `starts` (m, n) or (n,) to `ends`, an obstacle on it, or FREE."""
        return self.collisions(starts, ends, floor)[0]

    def collisions(
        self, starts: Array, ends: Array, floor: Array | None = None
    ) -> tuple[Indices, Array]:
        """The `obstacles`, and for each a fraction of the move at which the arm is in it.

        This is the adaptive check of Schwarzer, Saha and Latombe ("Adaptive Dynamic Collision
        Checking for Single and Multiple Articulated Robots in Complex Environments", 2005). An
        interval is collision-free if the clearances at its ends add up to more than the furthest
        that any point can travel within it:

            d(q) + d(q + Δq) + FINE ≥ L · |Δq|

        Other intervals are subdivided. The term FINE ends that, and is paid for by FINE / 2 more
        room around every solid, so that none is thin enough to be missed. For self-collision the
        travel is an estimate, SELF_MOTION times that bound.

        `floor` (solids + 2,) is a clearance below zero that is tolerated, for each obstacle.
        """
        starts = np.broadcast_to(starts, ends.shape)
        hit = np.full(len(starts), FREE)
        where = np.full(len(starts), np.nan)
        if not (self.solids or self.padding.table is not None or self._checks_self_collision):
            return hit, where
        spans = ends - starts
        travel = np.abs(spans) @ self.model.lipschitz
        # The unproven intervals: their move, and their start and width as fractions of it.
        moves = np.arange(len(starts))
        begins = np.zeros(len(starts))
        widths = np.ones(len(starts))
        pieces = (travel / COARSE).astype(int) + 1
        while len(moves):
            interval, index = _subdivide(pieces)
            move = moves[interval]
            width = (widths / pieces)[interval]
            fraction = begins[interval] + index * width
            step = width * travel[move]
            horizon = 0.6 * float(step.max())  # two such clearances prove any interval
            joints = starts[move] + fraction[:, None] * spans[move]
            clearances = self._clearances(joints, horizon, SELF_MOTION * horizon)
            if floor is not None:
                clearances -= floor[:, None]
            clearances[ITSELF] /= SELF_MOTION
            least = clearances.min(axis=0)
            colliding = np.flatnonzero(least < 0)
            hit[move[colliding]] = clearances[:, colliding].argmin(axis=0)
            where[move[colliding]] = fraction[colliding]

            covered = least[:-1] + least[1:] + FINE
            undecided = (index[1:] > 0) & (hit[move[:-1]] == FREE)
            unproven = np.flatnonzero(undecided & (covered < step[:-1]))
            moves = move[unproven]
            begins = fraction[unproven]
            widths = width[unproven]
            spacing = np.maximum(FINE, covered[unproven] / 2)
            pieces = (step[unproven] / spacing).astype(int) + 1
        return hit, where

    def screen(self, starts: Array, ends: Array) -> tuple[Indices, Array]:
        """As `collisions`, at fixed steps between the ends. It is quick, but may miss a graze."""
        hit = np.full(len(starts), FREE)
        where = np.full(len(starts), np.nan)
        spans = ends - starts
        travel = np.abs(spans) @ self.model.lipschitz
        for step in SCREEN_STEPS:
            moves = np.flatnonzero(hit == FREE)
            pieces = (travel[moves] / step).astype(int)
            interval, index = _subdivide(pieces)
            move = moves[interval]
            fraction = (index + 0.5) / (pieces[interval] + 1)
            clearances = self._clearances(starts[move] + fraction[:, None] * spans[move], 0.0, 0.0)
            colliding = np.flatnonzero(clearances.min(axis=0) < 0)
            hit[move[colliding]] = clearances[:, colliding].argmin(axis=0)
            where[move[colliding]] = fraction[colliding]
        return hit, where

    def obstacle_on(self, path: Array, floor: Array | None = None) -> int:
        """The first obstacle on a path (w, n), or FREE."""
        hit = self.obstacles(path[:-1], path[1:], floor)
        return int(next(iter(hit[hit != FREE]), FREE))

    def free_part(self, path: Array, floor: Array) -> Array:
        """The waypoints of a path (w, n) before its first obstacle."""
        hit = self.obstacles(path[:-1], path[1:], floor)
        return path[: 1 + int(np.append(hit != FREE, True).argmax())]

    def floor_from(self, joints: Array) -> Array:
        """A `floor` that lets an arm that is already in something move, but no deeper."""
        clearances = self.clearances(joints[None], 0.0)[0]
        return np.where(clearances < 0, clearances - FINE, 0.0)

    def _clearances(self, joints: Array, horizon: float, self_horizon: float | None) -> Array:
        """As `clearances`, but (solids + 2, k), with a horizon of its own for self-collision."""
        self.tested += len(joints)
        out = np.full((len(self.solids) + 2, len(joints)), horizon)
        table = self.padding.table is not None
        if not (self.solids or table or self._checks_self_collision):
            return out
        for start in range(0, len(joints), BATCH):
            batch = out[:, start : start + BATCH]
            segments = self.model.segments(joints[start : start + BATCH])
            if self.solids:
                batch[SOLIDS] = self._from_solids(segments, horizon)
            if table:
                heights = self._from_table(segments) - self._table_allowances
                batch[TABLE] = heights.min(axis=0, initial=horizon)
            if self._checks_self_collision and self_horizon is not None:
                margin = self.padding.links or 0.0
                # A little further, so that rounding cannot turn the horizon into a collision.
                cutoff = max(self_horizon + margin, 0.0) + 1e-9
                gaps = self.model.gaps(segments, *self.model.pairs, cutoff)
                stops = self.model.to_end_stops(
                    joints[start : start + BATCH]
                )  # only its sign counts
                batch[ITSELF] = np.minimum(
                    gaps.min(axis=0) - margin, np.minimum(stops, self_horizon)
                )
        return out

    def _padded_radii(self, segments: Segments) -> Array:
        """What solids must keep from each capsule's axis: (c, k) or (c, 1)."""
        padding = self.padding
        return padding.sigmas * segments.sigmas + (
            self.model.radii[:, None] + (padding.solids + FINE / 2)
        )

    def _from_solids(self, segments: Segments, horizon: float) -> Array:
        """The arm's clearance from each solid, (solids, k).

        The broad phase pairs a solid with the capsules whose axis-aligned bounds it overlaps.
        """
        _, capsules, alternatives, count = segments.middles.shape
        padded = self._padded_radii(segments)[:, None]
        radii = np.full((capsules, alternatives, count), padded).ravel()
        middles = segments.middles.reshape(3, -1)
        halves = segments.halves.reshape(3, -1)
        bounds = np.abs(halves) + (radii + horizon)
        overlaps = (middles + bounds)[:, None] > self.shapes.lows[..., None]
        overlaps &= (middles - bounds)[:, None] < self.shapes.highs[..., None]
        solid, segment = np.divmod(np.flatnonzero(overlaps.all(axis=0)), len(radii))

        out = np.full((len(self.solids), count), horizon)
        if len(solid):
            axes = middles.take(segment, axis=1), halves.take(segment, axis=1)
            gaps = self.shapes.distances(solid, *axes)
            gaps -= radii[segment] + self._allowances[solid, segment // (alternatives * count)]
            np.minimum.at(out.ravel(), solid * count + segment % count, gaps)
        return out

    def _from_table(self, segments: Segments) -> Array:
        """Each capsule's clearance from the table, (c, k)."""
        heights, sigmas = self.model.table_heights(segments)
        margins = self.padding.sigmas * sigmas + (self.padding.table or 0.0)
        return heights - (margins + self.model.radii[:, None])

    @cached_property
    def _allowances(self) -> Array:
        """Penetrations (solids, c), below zero, that are tolerated of the capsules at the foot.

        A capsule that is in a solid at every probe, as in a box that stands for the table, cannot
        leave it. It is allowed a little more than its usual depth.
        """
        probed = self.model.probed
        mounted = self.model.mounted
        starts, ends = probed.starts[:, :, mounted], probed.ends[:, :, mounted]
        radii = self._padded_radii(probed)[mounted].T
        points = np.vstack([starts.reshape(-1, 3), ends.reshape(-1, 3)])
        reach = 2 * radii.max(initial=0.0)  # the distances are lower bounds, at most √3 short
        near = self.shapes.overlapping(
            points.min(axis=0, initial=np.inf) - reach, points.max(axis=0, initial=-np.inf) + reach
        )
        gaps = self.shapes.to_segments(starts, ends, near).min(axis=2) - radii
        allowances = np.zeros((len(self.solids), len(mounted)))
        if (always := gaps.max(axis=1) < 0).any():
            usual = np.quantile(gaps, 0.75, axis=1)
            allowances[np.ix_(near, mounted)] = always * (usual - 2 * FINE)
        return allowances

    @cached_property
    def _table_allowances(self) -> Array:
        """(c, 1). The capsules that stand on the table are not tested against it."""
        standing = (self._from_table(self.model.probed).max(axis=1) < 0) & self.model.mounted
        return np.where(standing, IGNORED, 0.0)[:, None]


def _subdivide(pieces: Indices) -> tuple[Indices, Indices]:
    """For each point that cuts intervals into so many `pieces`: its interval, and its index there.

    Both ends count, so [1, 2] gives [0, 0, 1, 1, 1] and [0, 1, 0, 1, 2].
    """
    counts = pieces + 1
    interval = np.arange(len(pieces)).repeat(counts)
    return interval, np.arange(len(interval)) - (counts.cumsum() - counts)[interval]
