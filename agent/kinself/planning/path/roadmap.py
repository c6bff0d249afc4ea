"""The probabilistic roadmap (PRM; Kavraki, Švestka, Latombe and Overmars, 1996), as a graph.

Its nodes are configurations: those that the arm has visited, and drawn ones. Each is joined to its
nearest neighbours. It lasts from one query to the next, and remembers of each checked edge either
that it was clear, or a configuration on it that collided. If the arm's model, the padding or the
obstacles have changed, those configurations and the nodes are tested again before the graph is
searched. So an edge is opened only if what blocked it has gone.

What it remembers only guides a search. No path is used without a check of its own.
"""

from __future__ import annotations

import numpy as np

from kinself.geometry import Array, Indices, Mask, norm
from kinself.learning import Arm, Samples
from kinself.planning.collision.checker import CollisionChecker

NEIGHBOURS = 16
VISITED_NEIGHBOURS = 8  # among the visited nodes alone
SPREAD = 2400  # nodes drawn from all of joint space, which come first and stay
MAX_VISITED = 2000
MAX_GROWN = 1500  # the ends of queries, and nodes drawn where one failed
QUERY_BLOCK = 64  # nearest-neighbour queries at a time, which bounds the memory
SAME_NODE = 0.01  # of each joint's range


def nearest_rows(queries: Array, points: Array, count: int) -> Indices:
    """The `count` points that are nearest to each query, in no order: (k, count).

    The search is exhaustive. The queries are few, and SciPy's k-d tree would take 30 MB.
    """
    half_squares = (points**2).sum(axis=1) / 2
    blocks = np.array_split(queries, 1 + len(queries) // QUERY_BLOCK)
    distances = (half_squares - block @ points.T for block in blocks)  # but for a constant
    return np.vstack([each.argpartition(count - 1, axis=1)[:, :count].copy() for each in distances])


class Roadmap:
    """Nodes and edges as parallel arrays, the oldest first."""

    def __init__(self, arm: Arm) -> None:
        self.arm = arm
        self.span = arm.high - arm.low
        self.nodes = arm.spread(SPREAD, np.random.default_rng(0))
        self.visited = np.zeros(SPREAD, bool)
        self.free = np.ones(SPREAD, bool)  # when last tested
        self.edges = np.empty((2, 0), np.intp)
        self.lengths = np.empty(0)  # in joint space
        self.was_clear = np.empty(0, bool)
        self.blocked_at = np.empty(0)  # a fraction of the edge that collides, or NaN
        self._unjoined = np.arange(SPREAD)  # until they are first found free
        self._visits: dict[bytes, Array] = {}  # not yet nodes, by their cell in a grid
        self._tested_with: object = None

    def extend(self, samples: Samples) -> None:
        """They become nodes at the next search, since most moves need none."""
        for cell, joints in zip(self._cells(samples.joints), samples.joints, strict=True):
            self._visits[cell] = joints.clip(self.arm.low, self.arm.high)
            if len(self._visits) > MAX_VISITED:
                del self._visits[next(iter(self._visits))]

    def _cells(self, joints: Array) -> list[bytes]:
        return [cell.tobytes() for cell in np.rint(joints / self.span / SAME_NODE).astype(int)]

    def update(self, checker: CollisionChecker, *, visited_only: bool = False) -> None:
        """Makes what is known of collisions true for this checker, and takes in the visits.

        With `visited_only`, the other nodes are not tested again.
        """
        state = checker.model, checker.padding, checker.shapes.key, visited_only
        if self._tested_with != state:
            tested = self.visited | (not visited_only)
            self.free[tested] = checker.free(self.nodes[tested])
            blocked = np.flatnonzero(~np.isnan(self.blocked_at))
            starts, ends = self.nodes[self.edges[:, blocked]]
            collided = starts + self.blocked_at[blocked, None] * (ends - starts)
            self.blocked_at[blocked[checker.free(collided)]] = np.nan
            fresh = (self.free & tested)[self._unjoined]
            self.join(self.nearest(self._unjoined[fresh], self.free, metric(checker)))
            self._unjoined = self._unjoined[~fresh]
            self._tested_with = state
        if self._visits:
            for cell in self._cells(self.nodes[self.visited]):
                self._visits.pop(cell, None)
            visits = np.reshape(list(self._visits.values()), (-1, len(self.span)))
            self._visits = {}
            new = self.add(visits, checker.free(visits))
            self.visited[new] = True
            among_all = self.nearest(new, self.free, metric(checker))
            self.join(among_all, self.nearest(new, self.visited, 1 / self.span, VISITED_NEIGHBOURS))
        if len(self.nodes) > SPREAD + MAX_GROWN:
            grown = np.flatnonzero(~self.visited)[SPREAD:]
            self.drop(np.append(grown[:-MAX_GROWN], np.flatnonzero(self.visited)[:-MAX_VISITED]))

    def add(self, joints: Array, free: Mask | bool = True) -> Indices:
        """Makes nodes of configurations (k, n), and returns their numbers."""
        self.nodes = np.vstack([self.nodes, joints])
        self.visited = np.append(self.visited, np.zeros(len(joints), bool))
        self.free = np.append(self.free, np.broadcast_to(free, len(joints)))
        return np.arange(len(self.nodes) - len(joints), len(self.nodes))

    def nearest(
        self, nodes: Indices, among: Mask, weights: Array, count: int = NEIGHBOURS
    ) -> Indices:
        """Pairs (2, m) of each node and its nearest neighbours, itself perhaps included."""
        others = np.flatnonzero(among)
        if not (len(nodes) and len(others)):
            return np.empty((2, 0), np.intp)
        count = min(count + 1, len(others))
        rows = nearest_rows(self.nodes[nodes] * weights, self.nodes[others] * weights, count)
        return np.array([nodes.repeat(rows.shape[1]), others[rows].ravel()])

    def join(self, *pairs: Indices) -> Indices:
        """Adds unchecked edges between pairs (2, m) of nodes, and returns their numbers."""
        older, newer = np.sort(np.hstack(pairs), axis=0)
        codes = np.unique((older * len(self.nodes) + newer)[older != newer])
        edges = np.array(np.divmod(codes, len(self.nodes)))
        self.edges = np.hstack([self.edges, edges])
        self.lengths = np.append(self.lengths, norm(self.nodes[edges[0]] - self.nodes[edges[1]]))
        self.was_clear = np.append(self.was_clear, np.zeros(len(codes), bool))
        self.blocked_at = np.append(self.blocked_at, np.full(len(codes), np.nan))
        return np.arange(len(self.lengths) - len(codes), len(self.lengths))

    def drop(self, nodes: Indices) -> None:
        """Removes nodes with their edges. Later nodes get new numbers."""
        if not len(nodes):
            return
        kept = np.ones(len(self.nodes), bool)
        kept[nodes] = False
        self.nodes = self.nodes[kept]
        self.visited = self.visited[kept]
        self.free = self.free[kept]
        whole = kept[self.edges].all(axis=0)
        self.edges = (kept.cumsum() - 1)[self.edges[:, whole]]
        self.lengths = self.lengths[whole]
        self.was_clear = self.was_clear[whole]
        self.blocked_at = self.blocked_at[whole]


def metric(checker: CollisionChecker) -> Array:
    """Weights (n,) of the joints, with which a distance is roughly how far the arm moves."""
    lipschitz = checker.model.lipschitz
    return np.asarray(lipschitz + 0.1 * lipschitz.max())
