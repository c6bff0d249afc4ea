"""One query of the roadmap, by Lazy PRM (Bohlin and Kavraki, ICRA 2000), in batches.

The cheapest path is sought as if every unchecked edge were clear, and only then checked. If it
collides, a batch of unchecked edges is screened at once: those u-v with the least

    cost(start, u) + cost(u, v) + cost(v, goal)

If no path is left, nodes are drawn around the part of the roadmap that is cut off.
"""

from __future__ import annotations

from collections import Counter

import numpy as np

from kinself.geometry import Array, Indices, Mask, norm, normalize
from kinself.planning.collision.checker import FREE, CollisionChecker
from kinself.planning.path.roadmap import (
    SAME_NODE,
    VISITED_NEIGHBOURS,
    Roadmap,
    metric,
    nearest_rows,
)

LINKS = 64  # edges from the start, and from the goals together
FIRST_BATCH = 100  # edges. Each further batch is twice as large
TESTS_EACH = 20  # about the most that an edge or a draw costs, to fit a batch into the budget
UNCHECKED_COST = 1.5  # times that of an edge that was clear
GROWTH_DRAWS = 400
OUTERMOST_OF = 16  # random nodes of a part: a draw starts from the furthest in its direction
GROWTH_NODES = 30  # of those, the ones that lead furthest
GROWTH_LINKS = 3  # from each to the rest of the roadmap
GROWTH_RADII = (0.02, 0.15)  # fractions of the joint space's diagonal
MAX_VISITED_RADIUS = 0.3  # of each joint's range, as a root mean square over the joints


class LazySearch:
    """Searches all nodes for the shortest path in joint space. `roadmap` is updated for it."""

    def __init__(self, roadmap: Roadmap, checker: CollisionChecker) -> None:
        self.hits: Counter[int] = Counter()  # how often each obstacle blocked an edge
        self._roadmap = roadmap
        self._checker = checker

    def path(self, start: Array, goals: Array, budget: int) -> Array | None:
        """Between collision-free configurations, unless about `budget` tests find none.

        The ends stay as nodes, if new and within the limits: the next query may well be near them.
        """
        roadmap = self._roadmap
        limit = self._checker.tested + budget
        ends = roadmap.add(np.vstack([start, goals]))
        links = self._link(ends)
        self._check(links[: budget // TESTS_EACH])
        path = self._search(ends, limit)
        older, newer = roadmap.edges[:, links]
        steps = np.abs(roadmap.nodes[older] - roadmap.nodes[newer]) / roadmap.span
        outside = (roadmap.nodes[ends] < roadmap.arm.low) | (roadmap.nodes[ends] > roadmap.arm.high)
        roadmap.drop(np.append(newer[steps.max(axis=1) < SAME_NODE], ends[outside.any(axis=1)]))
        return path

    def _search(self, ends: Indices, limit: int) -> Array | None:
        roadmap = self._roadmap
        batch = FIRST_BATCH
        while (affordable := (limit - self._checker.tested) // TESTS_EACH) > 0:
            graph = _Graph(roadmap, self._costs(ends))
            to_goal = graph.distances(ends[1:])
            if np.isinf(to_goal[ends[0]]):
                parts = np.isfinite([to_goal, graph.distances(ends[:1])])
                if not self._grow(min(parts, key=np.sum), min(GROWTH_DRAWS, affordable)):
                    break
                continue
            nodes, edges = graph.descend(to_goal, ends[0])
            if self._check(edges, exact=True):
                return roadmap.nodes[nodes]
            ranked = graph.by_cost_through(graph.distances(ends[:1]), to_goal)
            unchecked = ranked[~roadmap.was_clear[ranked] & np.isnan(roadmap.blocked_at[ranked])]
            self._check(unchecked[: min(batch, affordable)])
            batch = min(2 * batch, 8 * FIRST_BATCH)
        return None

    def _check(self, edges: Indices, *, exact: bool = False) -> bool:
        """Notes in the roadmap what is found of those edges. Whether all are clear."""
        roadmap = self._roadmap
        check = self._checker.collisions if exact else self._checker.screen
        starts, ends = roadmap.nodes[roadmap.edges[:, edges]]
        obstacles, roadmap.blocked_at[edges] = check(starts, ends)
        roadmap.was_clear[edges] = obstacles == FREE
        self.hits.update(obstacles[obstacles != FREE].tolist())
        return bool((obstacles == FREE).all())

    def _link(self, ends: Indices) -> Indices:
        roadmap = self._roadmap
        weights = metric(self._checker)
        each = LINKS // len(ends[1:])
        return roadmap.join(
            roadmap.nearest(ends[:1], roadmap.free, weights, LINKS),
            roadmap.nearest(ends[1:], roadmap.free, weights, each),
        )

    def _costs(self, ends: Indices) -> Array:
        """Of each edge. An infinite one is not used."""
        return self._roadmap.lengths * np.where(self._roadmap.was_clear, 1, UNCHECKED_COST)

    def _grow(self, part: Mask, draws: int) -> bool:
        """Adds nodes that a straight move joins to `part`. False if this search adds none."""
        roadmap = self._roadmap
        rng = np.random.default_rng([len(roadmap.lengths), self._checker.tested])
        weights = metric(self._checker)
        inside = roadmap.nodes[part]
        radii = norm(roadmap.span * weights) * np.geomspace(*GROWTH_RADII, draws)[:, None]
        directions = normalize(rng.normal(size=(draws, len(weights))))
        few = rng.choice(inside, (draws, OUTERMOST_OF))
        outermost = np.einsum("dfn,dn->df", few, directions * weights).argmax(axis=1)
        drawn = few[np.arange(draws), outermost] + radii * directions / weights
        drawn = drawn.clip(roadmap.arm.low, roadmap.arm.high)
        drawn = drawn[self._checker.free(drawn)]
        nearest = nearest_rows(drawn * weights, inside * weights, 1)[:, 0]
        gaps = norm((drawn - inside[nearest]) * weights)
        joined = np.flatnonzero(self._checker.screen(inside[nearest], drawn)[0] == FREE)
        chosen = joined[np.argsort(-gaps[joined])[:GROWTH_NODES]]
        outside = np.append(roadmap.free & ~part, np.zeros(len(chosen), bool))
        new = roadmap.add(drawn[chosen])
        back = roadmap.join(np.array([np.flatnonzero(part)[nearest[chosen]], new]))
        roadmap.was_clear[back] = True
        self._check(roadmap.join(roadmap.nearest(new, outside, weights, GROWTH_LINKS)))
        return True


class VisitedSearch(LazySearch):
    """The same over the visited nodes alone, as by Schulz, Ott, Sturm and Burgard.

    An edge with the length s, in medians of all, costs s + s⁴. That favours many small steps, and
    so keeps away from places where the arm has never been, with no geometry. The paper has a
    square, with which paths cut across narrow gaps between samples.

    What lies nearer to a node than its farthest neighbour counts as visited. With `strict`, a
    goal must do so too.
    """

    def __init__(self, roadmap: Roadmap, checker: CollisionChecker, *, strict: bool) -> None:
        super().__init__(roadmap, checker)
        self._strict = strict

    def _link(self, ends: Indices) -> Indices:
        roadmap = self._roadmap
        return roadmap.join(
            roadmap.nearest(ends, roadmap.visited, 1 / roadmap.span, VISITED_NEIGHBOURS)
        )

    def _costs(self, ends: Indices) -> Array:
        roadmap = self._roadmap
        older, newer = roadmap.edges
        steps = norm((roadmap.nodes[older] - roadmap.nodes[newer]) / roadmap.span)
        inner = roadmap.visited[older] & roadmap.visited[newer]
        radii = _neighbourhoods(len(roadmap.nodes), roadmap.edges[:, inner], steps[inner])
        radii = np.minimum(radii, MAX_VISITED_RADIUS * np.sqrt(len(roadmap.span)))
        links = newer >= ends[0]
        usable = (inner | links) & (steps <= np.maximum(radii[older], radii[newer]))
        if not self._strict:
            usable |= links
        elif len(first := np.flatnonzero(newer == ends[0])):
            usable[first[steps[first].argmin()]] = True  # the arm is where it is
        steps /= np.median(steps[inner]) + 1e-9 if inner.any() else 1
        return np.where(usable, steps + steps**4, np.inf)

    def _grow(self, part: Mask, draws: int) -> bool:
        return False


def _neighbourhoods(count: int, edges: Indices, lengths: Array) -> Array:
    """For each of `count` nodes, the longest of its VISITED_NEIGHBOURS shortest edges."""
    nodes = edges.ravel()
    lengths = np.tile(lengths, 2)
    order = np.lexsort([lengths, nodes])
    ranks = np.arange(len(order)) - np.searchsorted(nodes[order], nodes[order])
    radii = np.zeros(count)
    shortest = order[ranks < VISITED_NEIGHBOURS]
    np.maximum.at(radii, nodes[shortest], lengths[shortest])
    return radii


class _Graph:
    """The edges that may be clear, each as two arcs."""

    def __init__(self, roadmap: Roadmap, costs: Array) -> None:
        older, newer = roadmap.edges
        usable = roadmap.free[older] & roadmap.free[newer] & np.isnan(roadmap.blocked_at)
        self._edges = np.flatnonzero(usable & np.isfinite(costs))
        self._tails = np.append(older[self._edges], newer[self._edges])
        self._heads = np.roll(self._tails, len(self._edges))
        self._costs = np.tile(costs[self._edges] + 1e-6, 2)  # so that every step descends
        self._count = len(roadmap.nodes)

    def distances(self, sources: Indices) -> Array:
        """From the nearest of `sources` to each node, by Bellman and Ford's method."""
        distances = np.full(self._count, np.inf)
        before = distances.copy()
        distances[sources] = 0
        while len(arcs := np.flatnonzero((distances < before)[self._tails])):
            before = distances.copy()
            offered = before[self._tails[arcs]] + self._costs[arcs]
            np.minimum.at(distances, self._heads[arcs], offered)
        return distances

    def descend(self, distances: Array, node: int) -> tuple[list[int], Indices]:
        """The nodes and edges of the cheapest path from `node` to a source of `distances`."""
        tight = np.flatnonzero(distances[self._heads] + self._costs == distances[self._tails])
        leaving = np.zeros(self._count, np.intp)
        leaving[self._tails[tight]] = tight
        nodes = [node]
        while distances[nodes[-1]]:
            nodes.append(self._heads[leaving[nodes[-1]]])
        return nodes, self._edges[leaving[nodes[:-1]] % len(self._edges)]

    def by_cost_through(self, from_start: Array, to_goal: Array) -> Indices:
        """The edges that some path uses, those of the cheapest paths first."""
        arcs = from_start[self._tails] + self._costs + to_goal[self._heads]
        through = arcs.reshape(2, -1).min(axis=0)
        return np.asarray(self._edges[through.argsort()[: np.isfinite(through).sum()]])
