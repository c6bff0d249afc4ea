"""Greedy forward selection of joint errors, by Bayes factor.

It works on the normal equations (H, g) of a linear model in which every weight of every kind is an
unknown. A term with the basis B has the normal equations (BᵀHB, Bᵀg). Terms that have entered are
marginalised, so a candidate is judged by what it explains beyond them.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import groupby

import numpy as np

from kinself.geometry import Array
from kinself_plugins.screw.joint_errors import ALIKE, EACH, KINDS, Term, feature_count
from kinself_plugins.screw.linalg import log_bayes_factors, log_mean
from kinself_plugins.screw.poe import PoeChain

SCALES = np.geomspace(2**-16, 1, 17, dtype=np.float64)  # from a laser tracker's limit to a linkage
# The log Bayes factor that a term must reach. An arm with one joint error likely has more.
FIRST_THRESHOLD = 2.0
LATER_THRESHOLD = 0.5
FITTED_GRAVITY_COST = 5.0  # of a direction of gravity that was itself fitted to the samples
MAX_TERMS = 16

Scored = dict[Term, tuple[float, float]]  # each candidate's log Bayes factor and likeliest scale


class ForwardSelection:
    """Chooses terms. The unknowns of the normal equations are the weights of `kinds`, in turn."""

    def __init__(self, hessian: Array, gradient: Array, chain: PoeChain, kinds: list[str]) -> None:
        self._hessian = hessian
        self._gradient = gradient
        self._n = len(chain.slides)
        self._first_axis = tuple(chain.frames[0, :3, 2].tolist())
        self._marginals: dict[frozenset[Term], tuple[Array, Array, Array]] = {}
        self._rows: dict[str, slice] = {}
        start = 0
        for kind in kinds:
            self._rows[kind] = slice(start, start + self._n * feature_count(kind, self._n))
            start = self._rows[kind].stop

    def select(self) -> list[Term]:
        """Terms enter one at a time, while the best passes the threshold."""
        candidates = self._candidates()
        chosen: list[Term] = []
        scored = self._score(candidates, chosen)
        while len(chosen) < MAX_TERMS and (winner := _winner(scored, chosen)):
            chosen.append(winner)
            del scored[replace(winner, scale=1.0)]
            scored = self._rescore(scored, chosen)
        # An early winner may have stood in for later ones. A lone term has been judged already.
        for term in list(chosen) if len(chosen) > 1 else []:
            chosen.remove(term)
            chosen += filter(None, [_winner(self._score([term], chosen), chosen)])
        return sorted(chosen, key=lambda term: (KINDS.index(term.kind), term.joint))

    def coefficients(self, terms: list[Term]) -> Array:
        """Their posterior mean, (BᵀHB + I)⁻¹Bᵀg."""
        basis = self._basis(terms)
        hessian = basis.T @ self._hessian @ basis + np.eye(basis.shape[1])
        return np.asarray(np.linalg.solve(hessian, self._gradient @ basis), dtype=float)

    def _candidates(self) -> list[Term]:
        joints = EACH, *range(self._n)
        terms = [Term(kind, joint) for kind in self._rows if kind != "sag" for joint in joints]
        for gravity in self._gravity_directions():
            terms += [Term("sag", joint, along=gravity) for joint in joints]
        return terms + [Term(kind, ALIKE) for kind in ("play", "sag") if kind in self._rows]

    def _gravity_directions(self) -> list[tuple[float, ...]]:
        """The first joint's axis, and the principal direction of the joints' sags, if any."""
        if not (free := _winner(self._score([Term("sag", EACH)], []), [])):
            return [self._first_axis]
        principal = np.linalg.svd(self.coefficients([free]).reshape(-1, 3))[2][0]
        return [self._first_axis, tuple(principal.tolist())]

    def _basis(self, terms: list[Term]) -> Array:
        """B (all the weights, the terms' coefficients)."""
        columns = [np.zeros((len(self._gradient), 0))]
        for term in terms:
            own = term.basis(self._n)
            columns.append(np.zeros((len(self._gradient), own.shape[1])))
            columns[-1][self._rows[term.kind]] = own
        return np.hstack(columns)

    def _rescore(self, earlier: Scored, given: list[Term]) -> Scored:
        """After a term has entered.

        The smooth terms are costly to score, and seldom gain from another's entry. So each keeps
        its earlier score, unless that would make it the winner (lazy evaluation).
        """
        scored = earlier | self._score([term for term in earlier if term.kind != "smooth"], given)
        stale = {term for term in earlier if term.kind == "smooth"}
        while (winner := _winner(scored, given)) and (term := replace(winner, scale=1.0)) in stale:
            stale.remove(term)
            scored |= self._score([term], given)
        return scored

    def _score(self, candidates: list[Term], given: list[Term]) -> Scored:
        """Beside the given terms. A term's Bayes factor is its mean over all the `SCALES`."""
        coupling, gain, gradient = self._marginalised(given)
        scored = {}
        # The terms for single joints are alike in shape, so those of one kind are one batch.
        for _, group in groupby(candidates, lambda t: (t.kind, t.along, min(t.joint, 0))):
            terms = list(group)
            rows = self._rows[terms[0].kind]
            hessian = self._hessian[rows, rows] - coupling[:, rows].T @ gain[:, rows]
            factors = log_bayes_factors(*self._project(hessian, gradient[rows], terms), SCALES)
            scales = SCALES[factors.argmax(axis=1)]
            for term, factor, scale in zip(terms, log_mean(factors), scales, strict=True):
                scored[term] = float(factor) - self._penalty(term), float(scale)
        return scored

    def _marginalised(self, given: list[Term]) -> tuple[Array, Array, Array]:
        """C = BᵀH, K = (BᵀHB + I)⁻¹C, and g - KᵀBᵀg. The Hessian that remains is H - CᵀK."""
        key = frozenset(given)
        if key not in self._marginals:
            self._marginals.clear()  # only the latest is asked for again
            basis = self._basis(given)
            coupling = basis.T @ self._hessian
            precision = coupling @ basis + np.eye(len(coupling))
            gain = np.asarray(np.linalg.solve(precision, coupling), float)
            self._marginals[key] = coupling, gain, self._gradient - self._gradient @ basis @ gain
        return self._marginals[key]

    def _project(self, hessian: Array, gradient: Array, terms: list[Term]) -> tuple[Array, Array]:
        """From one kind's normal equations to (BᵀHB, Bᵀg) of each of a batch of terms, at scale 1.

        Most bases just pick weights, which is far quicker done by indexing.
        """
        first = terms[0]
        if first.along or first.joint == ALIKE:
            bases = np.array([replace(term, scale=1.0).basis(self._n) for term in terms])
            return bases.swapaxes(1, 2) @ hessian @ bases, gradient @ bases
        if first.joint == EACH:
            return hessian[None], gradient[None]
        joints = [term.joint for term in terms]
        by_joint = gradient.reshape(self._n, -1)
        return hessian.reshape(by_joint.shape * 2)[joints, :, joints], by_joint[joints]

    def _penalty(self, term: Term) -> float:
        """A term for one joint had as many chances as there are joints."""
        chances = np.log(self._n) if term.joint >= 0 else 0.0
        return float(chances + FITTED_GRAVITY_COST * (term.along not in ((), self._first_axis)))


def _winner(scored: Scored, given: list[Term]) -> Term | None:
    """The best candidate at its likeliest scale, if it passes the threshold."""
    best = max(scored, key=lambda term: scored[term][0])
    factor, scale = scored[best]
    passes = factor > (LATER_THRESHOLD if given else FIRST_THRESHOLD)
    return replace(best, scale=scale) if passes else None
