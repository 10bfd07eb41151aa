"""The exact linear test of every hypothesis on the shortlist, without an estimate for any."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from fastse.base.columns import Floats
from fastse.base.significance import ABOUT_AS_WELL
from fastse.engine.covariance import Covariance
from fastse.hypotheses.columns import Terminals, to_rows
from fastse.hypotheses.corrected import CorrectedEstimate, Hypothesis
from fastse.hypotheses.evidence import Evidence
from fastse.hypotheses.shortlist import Shortlist, shortlist


class Lead(NamedTuple):
    """A hypothesis that has yet to be confirmed by an estimate.

    Its columns are a `basis`, (the screen's columns, 2), whose second direction is zero if it has one
    unknown. One that rests on readings which the estimate does not use has none, and states its `reduction`.
    """

    hypothesis: Hypothesis
    basis: Floats = np.zeros((0, 2))
    reduction: float = 0.0

    @property
    def promise(self) -> float:
        return self.reduction - self.hypothesis.penalty


class Screen:
    """One scan's `evidence` on the shortlist: four columns a branch, two a bus, and one a meter."""

    def __init__(self, estimate: CorrectedEstimate, listed: Shortlist, covariance: Covariance) -> None:
        self.estimate, self.listed, self.case, setup = estimate, listed, estimate.case, covariance.setup
        self.branches = Terminals(covariance, "branch", listed.branches)
        self.terminals = {"branch": self.branches, "bus": Terminals(covariance, "bus", listed.buses)}
        rows = setup.plan.rows.of_meter[listed.meters]
        entries = setup.analysis.used[rows] * 1.0, (rows, np.arange(rows.size))
        parts = [to_rows(setup, name, own.elements, covariance) for name, own in self.terminals.items()]
        parts.append(sparse.csc_array(entries, shape=(setup.plan.rows.count, rows.size)))
        self._first = {"branch": 0, "bus": parts[0].shape[1], "meter": parts[0].shape[1] + parts[1].shape[1]}
        self.evidence = Evidence.of_columns(covariance, sparse.hstack(parts, format="csc"))

    def basis(self, element_type: str, index: int, directions: Floats, column: int = 0) -> Floats:
        """For `directions` (its columns, unknowns) on the index-th listed element of that type."""
        basis, first = np.zeros((self.evidence.score.size, 2)), self._first[element_type]
        (size, unknowns), start = directions.shape, first + index * len(directions)
        basis[start : start + size, column : column + unknowns] = directions
        return basis

    def explain_the_same(self, first: Lead, second: Lead) -> bool:
        """Whether the two together do little better than the stronger alone."""
        if not (first.basis.size and second.basis.size):
            return True
        bases = first.basis, second.basis, np.hstack([first.basis, second.basis])
        one, other, both = (float(self.evidence.along(basis).reduction) for basis in bases)
        return both - max(one, other) < min(one, other) / 2 + ABOUT_AS_WELL * self.case.is_series


class Kind(Protocol):
    def leads(self, screen: Screen) -> Iterator[Lead]:
        """For each scan of a series, it must give the same hypotheses in the same order."""


def significant_leads(
    estimate: CorrectedEstimate, kinds: Iterable[Kind]
) -> tuple[list[Lead], Callable[[Lead, Lead], bool]]:
    """The most promising first, with their evidence pooled over the scans; and `explain_the_same`."""
    listed, evidence = shortlist(estimate), []
    if not (any(each.size for each in listed) or estimate.disputes_energising):
        return [], lambda *_: True
    for covariance in estimate.covariances():
        screen = Screen(estimate, listed, covariance)
        leads = [lead for kind in kinds for lead in kind.leads(screen)]
        bases = [lead.basis for lead in leads if lead.basis.size]
        evidence.append(screen.evidence.along(np.reshape(bases, (len(bases), screen.evidence.score.size, 2))))
    reductions = iter(Evidence.pooled(evidence).reduction.tolist())
    leads = [lead._replace(reduction=next(reductions)) if lead.basis.size else lead for lead in leads]
    leads = [lead for lead in leads if lead.promise > 0]
    return sorted(leads, key=lambda lead: -lead.promise), screen.explain_the_same
