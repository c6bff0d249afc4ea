"""Finds a collision-free path: the straight move if that is free, or else one over the roadmap."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass

import numpy as np

from kinself.errors import Refusal
from kinself.geometry import Array, norm
from kinself.planning.collision.checker import FREE, CollisionChecker
from kinself.planning.path.escape import escape
from kinself.planning.path.lazy_search import LazySearch, VisitedSearch
from kinself.planning.path.one_node import over_one_node
from kinself.planning.path.roadmap import Roadmap
from kinself.planning.path.smoothing import round_corners, short_enough, shortcut

SEARCH_BUDGET = 40_000  # collision tests
MAX_GOALS = 8
# Fractions of the straight move that are tested with its ends. They often spare its own check.
GLANCES = np.linspace(0.05, 0.95, 12)[:, None]
UNVISITED = "No path leads there by way of the samples. Explore first: kinself learn"
BLOCKED = "No path leads there: {} is in the way. Choose another goal, or free a way."
GOAL_COLLIDES = "At that goal the arm would be in or too near {}. Choose another."


@dataclass(frozen=True)
class PathPlanner:
    """Answers queries with one `roadmap`. With `visited_only`, all paths go over visited nodes."""

    roadmap: Roadmap
    visited_only: bool = False

    def path(
        self,
        checker: CollisionChecker,
        start: Array,
        goals: Array,
        budget: int = SEARCH_BUDGET,
        bare: CollisionChecker | None = None,
    ) -> Array:
        """Waypoints (w, n) from `start` to one of `goals` (g, n), the earlier ones preferred.

        A start in collision is left by a short first part. So is, in reverse, a goal that is only
        too near by the padding of `checker`, which is to say collision-free for `bare`.
        """
        along = start + GLANCES * (goals[0] - start)
        free = checker.free(np.vstack([along, start, goals]))
        start_free, *goals_free = free[len(along) :]
        arrivals = _arrivals(checker, goals, goals_free, bare)
        departure = start[None] if start_free else escape(checker, start, bare)
        entries = np.array([arrival[0] for arrival in arrivals])
        first_blocked = start_free and goals_free[0] and not free[: len(along)].all()
        path = self._straight(checker, departure[-1], entries[int(first_blocked) :])
        if path is None:
            path = self._search(checker, departure[-1], entries, budget)
        arrival = arrivals[int(norm(entries - path[-1]).argmin())]
        return np.vstack([departure[:-1], path, arrival[1:]])

    def _straight(self, checker: CollisionChecker, start: Array, goals: Array) -> Array | None:
        if self.visited_only or not len(goals):
            return None
        free = checker.obstacles(start, goals) == FREE
        return np.array([start, goals[free.argmax()]]) if free.any() else None

    def _search(self, checker: CollisionChecker, start: Array, goals: Array, budget: int) -> Array:
        """Over the roadmap, between collision-free configurations."""
        roadmap = self.roadmap
        # Where the arm has been says more than its tip alone can.
        if self.visited_only or not checker.model.whole:
            roadmap.update(checker, visited_only=True)
            visited = VisitedSearch(roadmap, checker, strict=self.visited_only)
            if (path := visited.path(start, goals, budget)) is not None:
                return path if self.visited_only else round_corners(checker, path)
            if self.visited_only:
                raise Refusal("no_path", UNVISITED)
        # To test all nodes again after each sample would take longer than most queries.
        nodes = roadmap.nodes.compress(roadmap.free, axis=0)
        if (path := over_one_node(checker, nodes, start, goals)) is not None:
            return path if short_enough(path) else round_corners(checker, shortcut(checker, path))
        roadmap.update(checker)
        search = LazySearch(roadmap, checker)
        if (path := search.path(start, goals, budget)) is not None:
            return round_corners(checker, shortcut(checker, path))
        hits = search.hits
        hits.update(checker.obstacles(start, goals).tolist())
        # The user can move a box or an object, so the arm itself is named last.
        obstacle = max(hits, key=lambda number: (number <= len(checker.solids), hits[number]))
        raise checker.refusal(obstacle, BLOCKED)


def _arrivals(
    checker: CollisionChecker, goals: Array, free: list[bool], bare: CollisionChecker | None
) -> list[Array]:
    """For the first goals that have one, a path to it from a collision-free configuration."""
    usable = np.array(free)
    if bare and not usable.all():
        usable |= bare.free(goals)
    arrivals = []
    for i in np.flatnonzero(usable)[:MAX_GOALS]:
        with contextlib.suppress(Refusal):
            arrivals.append(goals[i, None] if free[i] else escape(checker, goals[i], bare)[::-1])
    if not arrivals:
        clearances = checker.clearances(goals)
        least_deep = clearances[clearances.min(axis=1).argmax()]
        raise checker.refusal(int(least_deep.argmin()), GOAL_COLLIDES)
    return arrivals
