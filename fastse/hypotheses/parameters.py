"""What every kind of wrong parameter shares: its columns, its fit by Newton's method, and its sentence."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from fastse.base.arrays import quotient
from fastse.base.columns import Flags, Floats, Indices
from fastse.base.rounding import plus_minus
from fastse.base.significance import CLEAR
from fastse.hypotheses.columns import Terminals, to_rows
from fastse.hypotheses.corrected import CorrectedEstimate, Hypothesis
from fastse.hypotheses.evidence import Evidence
from fastse.hypotheses.findings import Claim, Finding, Size, stated
from fastse.hypotheses.limits import SEVERAL
from fastse.hypotheses.screen import Lead, Screen
from fastse.hypotheses.search import NEGLIGIBLE
from fastse.model.element_names import ElementNames
from fastse.model.elements import table_named, with_values
from fastse.model.network import Network

_NUDGE = 1e-6  # for derivatives by differences
_LONGEST_STEP = 5.0  # the factor by which one Newton step may change an admittance or a ratio


def divisor(step: Floats) -> Floats:
    """For an impedance or a tap. A flow is nearly linear in their inverses, and so in this step."""
    return np.clip(1 - step, 1 / _LONGEST_STEP, _LONGEST_STEP)


@dataclass(frozen=True)
class WrongParameter(Hypothesis):
    """A kind names its `figures`, which are columns of the network's table, and the ways they may be off."""

    cause: ClassVar[str]  # such as "a wrong tap on"
    figures: ClassVar[Mapping[str, tuple[str, str]]]  # by column: its name in a sentence, and its unit

    variant: str = ""
    unknowns: int = 1
    values: tuple[float, ...] = ()  # of the figures, once they are fitted

    @classmethod
    def variants(cls, estimate: CorrectedEstimate) -> Iterator[tuple[str, int, Flags]]:
        """Each one's name, its unknowns and where it may be. If there are several, "both" covers all."""
        raise NotImplementedError

    def adjusted(self, values: Floats, step: Floats) -> Floats:
        """The figures (figures, ...) after a step in this variant's unknowns."""
        return values + step

    def prior_for(self, estimate: CorrectedEstimate, modelled: Floats, fitted: Floats, std: Floats) -> float:
        """The `prior` for these figures; infinite if they are impossible."""
        return 0.0

    @classmethod
    def leads(cls, screen: Screen) -> Iterator[Lead]:
        terminals, estimate = screen.terminals[cls.element_type], screen.estimate
        for variant, unknowns, applies in cls.variants(estimate):
            if not (chosen := np.flatnonzero(applies[terminals.elements])).size:
                continue
            of_any = partial(cls, penalty=screen.case.critical(unknowns), variant=variant, unknowns=unknowns)
            directions = of_any(0).directions(estimate.network, terminals)
            for index, element in zip(chosen.tolist(), terminals.elements[chosen].tolist(), strict=True):
                yield Lead(of_any(element), screen.basis(cls.element_type, index, directions[index]))

    def _values(self, network: Network, elements: Indices | int) -> Floats:
        table = table_named(network, self.element_type)
        return np.array([getattr(table, column)[elements] for column in self.figures])

    def modelled(self, network: Network) -> Floats:
        """The element's figures in this network."""
        return self._values(network, self.element)

    def directions(self, network: Network, terminals: Terminals) -> Floats:
        """(elements, 2·terminals, unknowns): the derivative of the terminals' powers by the unknowns."""
        values = self._values(network, terminals.elements)
        nudged = (self.adjusted(values, step) for step in _NUDGE * np.eye(self.unknowns))
        powers = [terminals.powers(**dict(zip(self.figures, each, strict=True))) for each in nudged]
        return (np.stack(powers, axis=-1) - terminals.as_modelled[..., None]) / _NUDGE

    def _evidence(self, estimate: CorrectedEstimate) -> Evidence:
        element, by_scan = np.array([self.element]), []
        for covariance in (solution.fresh_covariance() for solution in estimate.solutions):
            columns = to_rows(covariance.setup, self.element_type, element, covariance)
            directions = self.directions(estimate.network, Terminals(covariance, self.element_type, element))
            by_scan.append(Evidence.of_columns(covariance, columns).along(directions[0]))
        return Evidence.pooled(by_scan)

    def _deviations(self, values: Floats, evidence: Evidence) -> Floats:
        slopes = ([self.adjusted(values, step) for step in _NUDGE * np.eye(self.unknowns)] - values) / _NUDGE
        return np.linalg.norm(evidence.root @ slopes, axis=0)

    def applied_to(self, network: Network) -> Network:
        values = dict(zip(self.figures, self.values, strict=True))
        return with_values(network, self.element_type, self.element, **values)

    def confirm(self, estimate: CorrectedEstimate) -> CorrectedEstimate | None:
        """By Newton's method, with an estimate at each step. An earlier fit of the same figures gives way."""
        others = [c for c in estimate.corrections if not self.repeats(c)]
        variants = {c.variant for c in estimate.corrections if isinstance(c, type(self)) and self.repeats(c)}
        if self.unknowns == 1 and variants - {self.variant}:  # what that fit moved must be fitted again too
            both = replace(self, variant="both", unknowns=2, penalty=estimate.case.critical(2))
            return both.confirm(estimate)
        modelled, fit = self.modelled(estimate.case.network), estimate
        for _ in range(SEVERAL):
            evidence, values = self._evidence(fit), self.modelled(fit.network)
            if not np.isfinite(evidence.information).all():
                return None
            if fit is not estimate and evidence.reduction < NEGLIGIBLE:
                break
            values = self.adjusted(values, evidence.size)
            if (prior := self.prior_for(estimate, modelled, values, np.inf + values)) == np.inf:
                return None
            fitted = replace(self, values=tuple(values.tolist()), prior=prior)
            fit = CorrectedEstimate(estimate.case, (*others, fitted), fit)
        std = self._deviations(values, evidence)
        return fit if self.prior_for(estimate, modelled, values, std) < np.inf else None

    def findings(self, corrected: CorrectedEstimate, statistic: float) -> list[Finding]:
        fitted = np.array(self.values)
        std = self._deviations(fitted, self._evidence(corrected))
        return [self.finding(corrected.case.network, fitted, std, statistic)]

    def finding(self, network: Network, fitted: Floats, std: Floats, statistic: float) -> Finding:
        """It names each figure that has clearly moved. Its size is the clearest less the model's value."""
        modelled, figures = self.modelled(network), list(self.figures.values())
        moved = quotient(np.abs(fitted - modelled), std)
        lead, names = int(np.argmax(moved > moved.max() - 1)), ElementNames(network)
        facts = (
            f"{name} of {plus_minus(fitted[k], std[k], unit).strip()}, not {modelled[k]:.5g}"
            for k, (name, unit) in enumerate(figures)
            if k == lead or moved[k] > CLEAR
        )
        subject = names.one(self.element_type, self.element)
        statement = f"{names.in_full(self.element_type, self.element)} has {', and '.join(facts)}"
        size = Size(float((fitted - modelled)[lead]), float(std[lead]), figures[lead][1] or "pu")
        element = table_named(network, self.element_type).id[self.element]
        claim = Claim(subject, f"{self.cause} {subject}", statement)
        return stated(claim, self.kind, self.element_type, element, size, statistic)
