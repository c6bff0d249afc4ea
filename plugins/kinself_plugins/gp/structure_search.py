"""The network topology (section 3.2.1): the best spanning tree of valid local models.

This is Prim's algorithm, started at the base. Edges are ordered by complexity, which is their
number of joints, and then by prediction error. That is the order of equation 8; the quality measure
of equation 7 does not give it for every error, and is not used. The models of one complexity are
fitted only if no simpler one connects another marker to the tree.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import combinations
from math import comb

import numpy as np

from kinself_plugins.gp.candidates import SEARCH_SAMPLES, Candidate, CandidateModels, Joints
from kinself_plugins.gp.local_model import Edge
from kinself_plugins.gp.observations import ROOT, TIP

MAX_EXHAUSTIVE_SUBSETS = 10  # of joints; where there are more, a heuristic chooses among them
MAX_PARENTS = 2  # tried for each marker, in models of more than one joint
MAX_JOINTS_OFF_PATH = 3  # in a model that is sought after the tip has been connected


@dataclass(frozen=True, eq=False)
class SpanningTree:
    """The result of a structure search: for each marker, the local model that leads to it."""

    edges: dict[str, Candidate]  # by child, parents first; the tip is among them
    converged: bool  # the path to the tip is valid, and the samples decide which joints it has

    @property
    def path(self) -> list[Edge]:
        """The edges from the base to the tip."""
        return path_to(TIP, {child: candidate.edge for child, candidate in self.edges.items()})


def path_to(marker: str, edges: dict[str, Edge]) -> list[Edge]:
    """The edges from the base to a marker, given each marker's edge from its parent."""
    return [] if marker == ROOT else [*path_to(edges[marker].parent, edges), edges[marker]]


def _complexity_layer(
    candidates: CandidateModels, parent: str, child: str, free: Joints, complexity: int
) -> list[Candidate]:
    """The candidates between two markers that depend on `complexity` of the `free` joints.

    If there are too many such subsets, it tries only runs of adjacent joints, and the best subset
    of the layer below with one joint added.
    """
    if complexity <= 1:
        simplest = candidates.up_to_one_joint(parent, child)
        return [each for each in simplest if len(each.edge.joints) == complexity]
    if comb(len(free), complexity) <= MAX_EXHAUSTIVE_SUBSETS:
        return candidates.fitted(parent, child, combinations(free, complexity))
    subsets = {free[start : start + complexity] for start in range(len(free) - complexity + 1)}
    if simpler := _complexity_layer(candidates, parent, child, free, complexity - 1):
        best = min(simpler, key=candidates.relative_error).edge.joints
        subsets |= {tuple(sorted({*best, j})) for j in free if j not in best}
    return candidates.fitted(parent, child, sorted(subsets))


def _best_valid(candidates: CandidateModels, options: Iterable[Candidate]) -> Candidate | None:
    """The valid option with the least error, among those that lack no joint.

    An error that was measured on few samples counts as larger.
    """
    valid = [option for option in options if candidates.relative_error(option) < 1]
    valid.sort(key=lambda each: candidates.relative_error(each) * (1 + 2 / np.sqrt(each.count)))
    for option in valid:
        if option.prior_mean or not candidates.improves_with_another_joint(option):
            return option
    return None


def _next_edge(
    candidates: CandidateModels, parents: dict[str, Joints], children: list[str]
) -> Candidate | None:
    """One step of Prim's algorithm: the best valid model from the tree to a marker outside it.

    `parents` maps each marker that may be a parent to the joints that do not move it. A marker with
    a valid engineered model is not given a learned one.
    """
    engineered = {(p, c): candidates.engineered(p, c) for p in parents for c in children}
    valid_engineered = {
        pair: c for pair, c in engineered.items() if c and candidates.relative_error(c) < 1
    }
    max_joints = len(candidates.joints) if TIP in children else MAX_JOINTS_OFF_PATH
    for complexity in range(max_joints + 1):
        options = [c for c in valid_engineered.values() if len(c.edge.joints) == complexity]
        for child in children:
            if any(known == child for _, known in valid_engineered):
                continue
            nearest_first = sorted(parents, key=lambda parent: len(parents[parent]))
            if complexity > 1:
                nearest_first = nearest_first[:MAX_PARENTS]
            for parent in nearest_first:
                options += _complexity_layer(candidates, parent, child, parents[parent], complexity)
        if best := _best_valid(candidates, options):
            return best
    return None


def search_structure(candidates: CandidateModels) -> SpanningTree | None:
    """The best spanning tree, or None while the tip has been seen too seldom.

    Markers without a valid model are left out, except for the tip.
    """
    edges: dict[str, Candidate] = {}
    parents = {ROOT: candidates.joints}
    while children := [
        name
        for name in candidates.observations.markers
        if name not in edges and np.isfinite(candidates.noise[name][0])
    ]:
        if not (found := _next_edge(candidates, parents, children)):
            break
        edge = found.edge
        edges[edge.child] = found
        free = tuple(j for j in parents[edge.parent] if j not in edge.joints)
        # A marker that no joint moves may be on an object, so it is never a parent.
        if found.oriented and free != candidates.joints:
            parents[edge.child] = free
    if TIP not in edges:
        if not (fallback := _fallback_tip_model(candidates, parents)):
            return None
        return SpanningTree(edges | {TIP: fallback}, converged=len(parents) == 1)
    return _with_undecided_joints(candidates, SpanningTree(edges, converged=True))


def _with_undecided_joints(candidates: CandidateModels, tree: SpanningTree) -> SpanningTree:
    """Adds the joints that the samples cannot yet rule out to the path to the tip.

    A joint is ruled out once it has covered half of its range, and there are enough samples to fit
    a model that includes it. Until then it is added to the most complex model on the path, whose
    variance then grows at new values of that joint.
    """
    path = tree.path
    most_complex = tree.edges[max(reversed(path), key=lambda edge: len(edge.joints)).child]
    own = most_complex.edge.joints
    arm = candidates.arm
    travel = np.ptp(candidates.observations.joints, axis=0) / (arm.high - arm.low + 1e-12)
    missing = set(candidates.joints) - {j for edge in path for j in edge.joints}
    barely_moved = {j for j in missing if travel[j] < 0.5}
    undecided = barely_moved if most_complex.count >= 3 ** (len(own) + 1) else missing
    if not undecided:
        return tree
    wider = replace(most_complex.edge, joints=tuple(sorted({*own, *undecided})))
    edges = tree.edges | {wider.child: replace(most_complex, edge=wider, prior_mean=None)}
    exhausted = not barely_moved and len(candidates.observations) == SEARCH_SAMPLES
    return SpanningTree(edges, converged=len(path) == 1 or exhausted)


def _fallback_tip_model(
    candidates: CandidateModels, parents: dict[str, Joints]
) -> Candidate | None:
    """While no model of the tip is valid: the best of those that leave out no joint."""
    options = [c for p, free in parents.items() for c in candidates.fitted(p, TIP, [free])]
    best = min(options, key=lambda option: option.errors[0], default=None)
    engineered = candidates.engineered(ROOT, TIP)
    if not engineered or (best and best.errors[0] < engineered.errors[0] / 2):
        return best
    return engineered


def find_replacement(
    candidates: CandidateModels, broken: Edge, parents: list[str], needed: set[int]
) -> Candidate | None:
    """The simplest valid model for a broken edge's child, by structural proximity (section 4).

    It tries the broken edge's joints, and those with one added or removed. Every subset includes
    the `needed` joints, which have moved too little since the change to be ruled out.
    """
    for parent in sorted(parents, key=lambda parent: parent != broken.parent):
        engineered = candidates.engineered(parent, broken.child)
        if engineered and candidates.relative_error(engineered) < 1:
            return engineered
        subsets = {broken.joints, tuple(sorted(needed))}
        subsets |= {tuple(sorted({*base, j})) for base in subsets for j in candidates.joints}
        subsets |= {tuple(j for j in broken.joints if j != removed) for removed in broken.joints}
        allowed = sorted(subset for subset in subsets if needed <= set(subset))
        for complexity in sorted({len(subset) for subset in allowed}):
            alike = [subset for subset in allowed if len(subset) == complexity]
            layer = candidates.fitted(parent, broken.child, alike)
            for proximity in sorted({broken.proximity(c.edge) for c in layer}, reverse=True):
                nearest = [c for c in layer if broken.proximity(c.edge) == proximity]
                if best := _best_valid(candidates, nearest):
                    return best
    return None
