"""Ranking every explanation by the one test of hypotheses, without an estimate for any."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from fastse.base.columns import Floats
from fastse.base.significance import ABOUT_AS_WELL, fall
from fastse.diagnosis.cause import VARIANTS, Cause, Lead, is_transformer
from fastse.diagnosis.columns import THROUGH, BranchModel, ends_to_rows, project
from fastse.diagnosis.fit import Fit
from fastse.diagnosis.idle import idle_leads
from fastse.diagnosis.shortlist import shortlist
from fastse.diagnosis.splits import best_splits
from fastse.engine.covariance import Covariance

_SECOND_METER = 12.0  # what a pair must gain over its stronger member


class Screen:
    """The exact linear test of every hypothesis on the shortlist. `leads` are those that pass, best first.

    The screen's columns are four for each of its branches, then one for each of its meters. A hypothesis is
    a basis, (columns, 2), whose second direction is zero if it has one unknown.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit, self._limit, self._plan = fit, fit.inquiry.limit, fit.solution.setup.plan
        self._branches, self._meters, self._buses = shortlist(fit)
        self._size = 4 * self._branches.size + self._meters.size
        # Aᵀλ and AᵀVA of the columns, in the last scan.
        self._pull, self._information = np.zeros(0), np.zeros((0, 0))
        leads = [*self._tested(), *idle_leads(fit)]
        self.leads = sorted((lead for lead in leads if lead.promise > 0), key=lambda lead: -lead.promise)

    def explain_the_same(self, first: Lead, second: Lead) -> bool:
        """Whether the two together do little better than the stronger alone."""
        if first.basis is None or second.basis is None:
            return True
        bases = first.basis, second.basis, np.hstack([first.basis, second.basis])
        one, other, both = (float(fall(a.T @ self._pull, a.T @ self._information @ a)) for a in bases)
        return both - max(one, other) < 0.5 * min(one, other) + ABOUT_AS_WELL * self._fit.inquiry.is_series

    def _tested(self) -> Iterator[Lead]:
        if not self._size:
            return
        pulls, informations = [], []
        for covariance in self._fit.covariances():
            self._pull, self._information = project(covariance, self._columns(covariance))
            model = BranchModel(covariance, self._branches)
            hypotheses = dict([*self._branch_hypotheses(model), *self._meter_hypotheses()])
            bases = np.reshape(list(hypotheses.values()), (-1, self._size, 2))
            pulls.append(self._pull @ bases)
            informations.append(np.tensordot(bases, self._information, (1, 0)) @ bases)
        falls = dict(zip(hypotheses, fall(np.sum(pulls, 0), np.sum(informations, 0)).tolist(), strict=True))
        of_impedance: dict[int, float] = {}
        for cause, gain in falls.items():
            if cause.kind == "impedance":
                of_impedance[cause.element] = max(gain, of_impedance.get(cause.element, 0.0))
            elif cause.kind == "branch_status":  # these come later; an open branch is an impedance's limit
                gain = max(gain, of_impedance.get(cause.element, 0.0))
            yield Lead(cause, gain, hypotheses[cause])
        for bus in self._buses.tolist():
            yield self._split_lead(bus, model)

    def _columns(self, covariance: Covariance) -> sparse.csc_array:
        setup = covariance.setup
        rows = setup.plan.rows.of_meter[self._meters]
        entries = setup.analysis.used[rows] * 1.0, (rows, np.arange(rows.size))
        of_meters = sparse.csc_array(entries, shape=(setup.plan.rows.count, rows.size))
        return sparse.hstack([ends_to_rows(setup, covariance, self._branches), of_meters], format="csc")

    def _on_branch(self, index: int, directions: Floats) -> Floats:
        basis = np.zeros((self._size, 2))
        basis[4 * index : 4 * index + 4, : directions.shape[1]] = directions
        return basis

    def _on_meters(self, *indices: int) -> Floats:
        basis = np.zeros((self._size, 2))
        basis[4 * self._branches.size + np.array(indices), np.arange(len(indices))] = 1.0
        return basis

    def _branch_hypotheses(self, model: BranchModel) -> Iterator[tuple[Cause, Floats]]:
        network, on = self._plan.network, self._plan.topology.branch_on
        may_change = self._fit.may_change_status
        applies = {"tap": on & is_transformer(network), "length": on & (network.branches.r_pu != 0)}
        for variant in ["reactance"] if self._plan.dc else VARIANTS:
            kind, penalty = "tap" if variant == "tap" else "impedance", self._limit(VARIANTS[variant])
            directions = model.directions(variant)
            for index, k in enumerate(self._branches.tolist()):
                if applies.get(variant, on)[k]:
                    yield Cause(kind, k, penalty, variant=variant), self._on_branch(index, directions[index])
        for index, k in enumerate(self._branches.tolist()):
            if may_change[k]:
                yield Cause("branch_status", k, self._limit(0)), self._on_branch(index, THROUGH)

    def _meter_hypotheses(self) -> Iterator[tuple[Cause, Floats]]:
        meters, penalty = self._meters.tolist(), self._limit(1)
        rows = self._plan.rows.of_meter[self._meters].tolist()
        for index, (meter, row) in enumerate(zip(meters, rows, strict=True)):
            yield Cause("bad_measurement", meter, penalty, meters=(meter,)), self._on_meters(index)
            if row % 2 == 0 and row + 1 in rows:
                other = rows.index(row + 1)
                pair = Cause("bad_measurement", meter, penalty + _SECOND_METER, meters=(meter, meters[other]))
                yield pair, self._on_meters(index, other)

    def _split_lead(self, bus: int, model: BranchModel) -> Lead:
        network, on = self._plan.network, self._plan.topology.branch_on
        index, side = np.nonzero((network.branch_ends[self._branches] == bus) & on[self._branches, None])
        bases = np.stack([*map(self._on_branch, index.tolist(), model.parting[index, side])])
        parts, gain = best_splits(bases, self._pull, self._information)
        ends = 2 * self._branches[index] + side
        penalty = self._limit(1) + 2 * np.log(2.0) * min(ends.size, 12)  # for the choice among the subsets
        cause = Cause("bus_split", bus, penalty, feeders=tuple(ends[parts].tolist()))
        return Lead(cause, gain, bases[parts].sum(0))
