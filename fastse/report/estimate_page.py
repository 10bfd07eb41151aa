"""The report of an estimate, a coestimate or a diagnosis."""

from functools import partial

import numpy as np

from fastse.base.columns import Indices
from fastse.base.ids import locate
from fastse.base.rounding import fixed
from fastse.base.significance import chi2_limit
from fastse.base.text import counting
from fastse.diagnosis.result import Diagnosis
from fastse.engine.setup import Setup
from fastse.model.element_names import ElementNames
from fastse.report import substations
from fastse.report.maps import Map
from fastse.report.marks import Mark, Zone, finding_marks
from fastse.report.page import Fact, Listing, Page, Part, Plot, Section, Tone, size_fact
from fastse.report.residuals import Residuals
from fastse.report.voltages import Voltages
from fastse.results.assessment import Assessment
from fastse.results.result import Result, assessment_of, tables_of
from fastse.results.summary import verdict_counts, voltage_extremes
from fastse.results.tables import Tables

_MOST_ISLANDS = 20


def compose(result: Result) -> Page:
    assessment, tables = assessment_of(result), tables_of(result)
    plan = assessment.plan
    title = f"{plan.settings.model.upper()} {assessment.command} of {plan.network.name or 'the network'}"
    if not np.isnat(time := plan.meters.scan.time[:1]).all():
        title += f", at {np.datetime_as_string(time[0], 's').replace('T', ' ')}"
    verdict, facts = _verdict(result, assessment, tables), _facts(result, assessment, tables)
    findings = [finding.text for finding in assessment.in_reading_order]
    return Page(title, *verdict, findings, result.messages, facts, sections(result))


def _verdict(result: Result, assessment: Assessment, tables: Tables) -> tuple[Tone, str, str]:
    estimated, own = assessment.setup.estimated, ElementNames(result.network).own("bus")
    if misreadings := assessment.misreadings:
        only_signs = all(misreading.is_sign for misreading in misreadings)
        verdict = "The signs look reversed" if only_signs else "Readings seem to be in the wrong unit"
        return "bad", verdict, "Until that is put right, nothing else can be judged and no meter is blamed."
    if not result.converged:
        why = "The solver did not converge" if estimated.any() else "The meters in use determine no bus"
        leads = " The findings come from an unfinished estimate, and are only leads." * bool(result.findings)
        return "bad", "No estimate", f"{why}, so there are no voltages or flows.{leads}"
    live = own & assessment.plan.topology.live
    share = f"{(estimated & own).sum():,} of the {counting(live.sum(), 'energised bus')}"
    partial = "" if result.complete else f" The estimate covers {share}."
    found = f"{counting(len(result.findings), 'problem')} found"
    if not result.chi2_passed:
        advice = "" if isinstance(result, Diagnosis) else " fastse diagnose looks for the cause."
        misfit = (
            "The readings disagree with the model by more than their noise, so do not rely on this estimate."
        )
        return "bad", "The scan does not fit the model", misfit + partial + advice
    if result.findings:
        status, used = (tables.measurements[name] for name in ("status", "used"))
        if (used & (status == "bad")).any():
            in_use = "The scan as a whole fits, but suspect meters are still in use."
            return "warning", found, in_use + partial
        return "warning", found, f"The final estimate fits the scan.{partial}"
    if not result.complete:
        return "warning", "Only part of the network is estimated", f"{partial} Nothing was found wrong there."
    if assessment.plan.is_pseudo.any():
        return (
            "warning",
            "Estimated partly from assumed loads",
            "It leans on the loads and generation that the network states.",
        )
    if result.dof <= 0:
        return "warning", "Estimated, but unchecked", "There is no meter to spare, so no error could show."
    if any(verdict is None for verdict in assessment.review.verdict):
        return "warning", "A switch status is in doubt", "The scan as a whole fits the model."
    return "good", "Nothing was found wrong", "The readings agree with the model to within their noise."


def _facts(result: Result, assessment: Assessment, tables: Tables) -> list[Fact]:
    network, columns = result.network, tables.measurements
    critical = int((columns["status"] == "critical").sum())
    remarks = [f"of {columns['used'].size:,}", *[f"{critical:,} with no check"] * bool(critical)]
    facts = [size_fact(network), ("Meters in use", f"{columns['used'].sum():,}", *remarks)]
    if not result.converged:
        return facts
    remarks = [
        f"objective {fixed(assessment.least_objective, 1)}",
        f"limit {fixed(chi2_limit(result.dof), 1)}",
    ]
    facts.append(("χ² test", "Passed" if result.chi2_passed else "Failed", *remarks))
    if np.isfinite(result.vm_pu).any():
        ends = voltage_extremes(assessment)
        low, high = (ElementNames(network).short("bus", bus) for bus in ends)
        span = "{:.3f} – {:.3f}".format(*result.vm_pu[ends])
        facts.append(("Voltages, pu", span, f"lowest at {low}", f"highest at {high}"))
    if verdicts := verdict_counts(assessment):
        facts.append(
            ("Switches", *(f"{verdicts[word]:,} {word}" for word in ("corrected", "confirmed", "untestable")))
        )
    return facts


def _zone(result: Result) -> Zone | None:
    if not isinstance(result, Diagnosis) or (result.chi2_passed and not result.findings):
        return None
    branches = locate(
        result.network.branches.id, [branch for zone in result.zones for branch in zone.branches]
    )
    return Zone("anomaly zone", [Mark(0, result.network.branch_ends[k, 0], k) for k in branches.tolist()])


def sections(result: Result) -> list[Section]:
    assessment, tables = assessment_of(result), tables_of(result)
    topology, marks = assessment.plan.topology, finding_marks(assessment.plan, assessment.in_reading_order)
    unobservable = topology.live & ~assessment.setup.estimated
    around = "the findings" if marks else "the unobservable ones" if unobservable.any() else ""
    if not result.converged:
        chart = Map(topology, marks, np.flatnonzero(unobservable)[:1])
        caption = "The network as modelled." + chart.extent(around or "the first")
        plot = Plot("network", caption, partial(chart.draw, None, unobservable=unobservable))
        return [Section("Network", [plot]), _islands(assessment.setup)]

    residuals, voltages = Residuals(result), Voltages(tables.buses, assessment.plan)
    wrong = bool(marks) or not result.chi2_passed
    if unobservable.any():
        focus: Indices = np.flatnonzero(unobservable)
    else:
        focus = assessment.plan.meters.bus[residuals.largest] if wrong else voltages.known
    chart = Map(topology, marks, focus[:1])
    extent = chart.extent(around or ("the largest residual" if wrong else "the lowest voltage"))
    draw = partial(chart.draw, unobservable=unobservable, zone=_zone(result))
    when = " before any correction" if residuals.before else ""

    caption = f"The largest normalized residual at each bus and on each branch{when}.{extent}"
    misfit: list[Part] = [
        Plot("residuals", caption, lambda: draw(residuals.colouring), "" if wrong else "On the map")
    ]
    state: list[Part] = [
        Plot(
            "voltages",
            f"The estimate. Point at a bus for its figures.{extent}",
            lambda: draw(voltages.colouring(chart.buses)),
        )
    ]
    if chart.shown.size < chart.count:
        state.append(Plot("histogram", "All estimated buses.", voltages.draw_histogram))
    largest: list[Part] = ["No meter is checked by the others."]
    if residuals.largest.size:
        caption = (
            f"How far each reading is from what the others imply{when}. Beyond the limit, noise is unlikely."
        )
        largest = [Plot("largest_residuals", caption, residuals.draw), residuals.table()]
    at_fault = Section("Where the readings disagree with the model", misfit)
    voltage = Section("Voltages", [*state, voltages.table()])
    stations = substations.section(assessment, tables)
    ordered = (
        [at_fault, stations, Section("Largest residuals", largest), voltage]
        if wrong
        else [voltage, stations, Section("Residuals", [*largest, *misfit])]
    )
    return [*filter(None, ordered), _islands(assessment.setup)]


def _islands(setup: Setup) -> Section:
    topology, names, estimated = setup.plan.topology, ElementNames(setup.plan.network), setup.estimated
    own = names.own("bus")
    island = np.where(topology.live, topology.island, -1)  # the dead buses share a row
    labels, sizes = np.unique(island[own], return_counts=True)
    if labels.size == 1 and estimated[own | topology.live].all():
        return Section(
            "Islands", ["The network is one energised island, and the meters determine every bus."]
        )
    rows = []
    for chosen in labels[np.lexsort([-sizes, labels < 0])][:_MOST_ISLANDS].tolist():
        inside, unobservable = island == chosen, (island == chosen) & ~estimated
        reference = names.listed("bus", names.host[np.intersect1d(setup.references, np.flatnonzero(inside))])
        state = f"unobservable at {names.listed('bus', unobservable)}" if unobservable.any() else "observable"
        rows.append(
            (
                f"{(inside & own).sum():,}",
                names.listed("bus", inside),
                reference or "–",
                "dead" if chosen < 0 else state,
            )
        )
    headings = (">Size", "Buses", "Reference", "State")
    return Section("Islands", [Listing(headings, rows, omitted=labels.size - _MOST_ISLANDS)])
