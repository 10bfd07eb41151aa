"""All the rows of an estimation problem: meters, zero injections, switch statuses and a priori values."""

from copy import copy
from functools import cached_property

import numpy as np

from fastse.base.arrays import fill_nan, flags, middle, numbered, where
from fastse.base.caching import forget
from fastse.base.columns import Flags, Floats, Indices
from fastse.engine.grid import STIFF
from fastse.engine.meters import Meters
from fastse.engine.parameters import Parameters
from fastse.engine.places import Places, touching
from fastse.engine.topology import Topology
from fastse.model.prior import PriorStates
from fastse_kernels.equations import CURRENT, LOCAL, POWER, Grid

_PARTS = np.arange(2)
NO_VOLTAGE = 0.1  # pu; a voltmeter that reads less shows its bus to be dead
_ZERO_CURRENT = 3.0  # standard deviations; a smaller current may be zero, so its angle means nothing
_NEGLIGIBLE_VARIANCE = 1e-6  # relative to the usual variance; a more precise row counts as a constraint
_USUAL_WEIGHT = 1e4  # pu⁻², a deviation of 0.01 pu; for a scan that has no power meter to go by


def both_rows(sites: Indices) -> Indices:
    """The rows of these sites, (sites, 2)."""
    return 2 * sites[:, None] + _PARTS


def any_row(rows: Flags) -> Flags:
    """The sites with either row marked."""
    return np.ascontiguousarray(rows).view(np.int16) != 0  # both at once


class Rows:
    """The sites of a problem, with the variance of each row and what it stands for.

    A row is `representable` if it is energised and the model has its quantity, and `usable` if its variance
    is finite too. It is *present* if a given scan has a value for it. `zero_injection` is the buses to hold
    at zero, or None for the passive ones that have no meter.
    """

    def __init__(
        self,
        topology: Topology,
        places: Places,
        meters: Meters,
        grid: Grid,
        zero_injection: Indices | None,
        prior: PriorStates | None,
        phasors_only: bool,
        parameters: Parameters | None,
    ) -> None:
        self.meters, self._island = meters, topology.island
        self._variable_count = places.variable_count
        self._automatic = zero_injection is None
        self.zero_buses: Indices = where(topology.passive) if zero_injection is None else zero_injection
        self.known_switches: Indices = where(topology.closed | topology.open)
        informed = where(any_row(np.isfinite(prior.variance).ravel())) if prior else np.zeros(0, int)

        meter_places, current, self.of_meter = meters.gather()
        groups = [
            meter_places,
            places.injection[self.zero_buses],
            np.where(topology.closed, places.switch_drop, places.switch_end[:, 0])[self.known_switches],
            places.of_variable[informed],
            places.of_variable[places.switch_flows.stop :],
        ]
        self.place: Indices = np.concatenate(groups)
        self.count, self.meter_sites = 2 * self.place.size, meter_places.size  # the meters' sites come first
        self.sites = places.sites(self.place, flags(self.place.size, where(current)))
        _, self.zero_sites, self.status_sites, prior_sites, self.parameter_sites = numbered(
            [group.size for group in groups]
        )
        self.quantity: Indices = self.sites.quantity.repeat(2)
        self.has_currents = bool(current.any())
        self.phasor_sites = where(meter_places < places.first_parameter) if phasors_only else informed[:0]
        self.generic_sites = self.sites
        if phasors_only:  # a current phasor is linear in the voltage phasors, as a power is when decoupled
            as_power = np.where(self.sites.quantity == CURRENT, POWER, self.sites.quantity)
            self.generic_sites = self.sites._replace(quantity=as_power)
        self.is_prior = self._rows_of(prior_sites)
        self.in_doubt = self._rows_of(self.status_sites[topology.in_doubt[self.known_switches]])
        implied = (topology.closes_loop & ~topology.in_doubt)[self.known_switches]
        self.implied = self._rows_of(self.status_sites[implied])
        # Testing a status needs the covariance of its multipliers with the switch's flow and voltages.
        at_switch = [
            *topology.network.switch_ends[self.known_switches].T,
            topology.size + self.known_switches,
        ]
        self.status_links = np.array([self.status_sites.repeat(3), np.array(at_switch).T.ravel()]).T

        self.fixed_values, self.variance = np.zeros(self.count), np.zeros(self.count)
        self.variance[: 2 * meter_places.size] = np.inf
        with np.errstate(over="ignore"):  # a deviation of 1e300 is as good as infinite
            self.variance[self.of_meter] = fill_nan((meters.scan.std_dev * meters.scale) ** 2, np.inf)
        if prior:
            self.fixed_values[both_rows(prior_sites)] = fill_nan(prior.mean[informed], 0.0)
            self.variance[both_rows(prior_sites)] = prior.variance[informed]
        self.tap_priors = self.tap_variables = informed[:0]  # rows, and variables, of the estimated taps
        if parameters:
            own = both_rows(self.parameter_sites)
            self.variance[own] = np.where(parameters.std > 0, parameters.std**2, np.inf)
            self.tap_priors, self.tap_variables = (
                own[parameters.free],
                parameters.variables[parameters.free[:, 1]],
            )

        self.on_dead_part: Flags = ~places.alive[meters.place] | ~places.alive[meters.power_place]
        self.representable: Flags = np.repeat(places.alive[self.place], 2)
        self.representable[self.of_meter] = ~self.on_dead_part
        if grid.linear:  # the DC model knows only angles and active powers
            self.representable &= (np.arange(self.count) % 2 == 0) & (self.quantity != CURRENT)
        self.usable = self.representable & np.isfinite(self.variance)
        flows = (self.quantity == POWER) | (self.quantity == LOCAL)
        if phasors_only:
            self.usable[self.of_meter] &= ~flows[self.of_meter]
            self.usable = self.paired(self.usable)
            flows = (self.quantity == CURRENT) & (np.arange(self.count) % 2 == 1)
        powers = self.usable & flows & (self.variance > 0) & ~self.is_prior
        self.power_weight = 1 / middle(self.variance[powers], 1 / _USUAL_WEIGHT)
        admittance = np.abs(grid.series[::2])
        self.usual_admittance = middle(admittance[topology.branch_on], 1.0)
        self.usual_weight, self.stiff = self._usual_weights(admittance)
        # A row far more precise than the rest would swamp the gain matrix, so it is solved as a constraint.
        self.is_constraint: Flags = self.variance * self.usual_weight < _NEGLIGIBLE_VARIANCE

    def _rows_of(self, sites: Indices) -> Flags:
        return flags(self.place.size, sites).repeat(2)

    def _usual_weights(self, admittance: Floats) -> tuple[Floats, Flags]:
        """Weights with which each row adds as much to the gain as a median power meter; and stiff sites."""
        usual = self.usual_admittance
        quantity, term, stiff = self.generic_sites.quantity, self.sites.term, np.zeros(self.place.size, bool)
        scale = np.where((quantity == POWER) | (quantity == LOCAL), 1.0, usual)
        if (short := where(admittance > STIFF * usual)).size:
            entries = where(np.isin(term >> 1, short))
            sites = self.sites.start.searchsorted(entries, "right") - 1
            scale[sites], stiff[sites] = usual / admittance[term[entries] >> 1], True
        return (self.power_weight * scale**2).repeat(2), stiff

    def with_deviations(self, std_dev: Floats) -> "Rows | None":
        """The same rows with other deviations for the meters, or None if those need another schedule."""
        rows, variance = copy(self), (std_dev * self.meters.scale) ** 2
        given = np.isfinite(variance)
        rows.meters = self.meters.with_deviations(np.where(given, std_dev, self.meters.scan.std_dev))
        forget(rows, Rows.planned)  # the deviations decide which currents count as zero
        rows.variance = self.variance.copy()
        rows.variance[self.of_meter[given]] = variance[given]
        changed = (rows.variance * self.usual_weight < _NEGLIGIBLE_VARIANCE) != self.is_constraint
        for special in (0.0, np.inf):
            changed |= (rows.variance == special) != (self.variance == special)
        return None if changed.any() else rows

    def measured(self, values: Floats) -> Floats:
        """Every row's value in per unit, from one value a meter in its own unit."""
        measured = self.fixed_values.copy()
        measured[self.of_meter] = fill_nan(self.meters.in_per_unit(values), 0.0)
        return measured

    def present(self, values: Floats) -> Flags:
        """The rows that a scan with these values has. A missing meter counts as if it had no row."""
        return self.planned.copy() if values is self.meters.scan.value else self._find_present(values)

    def _find_present(self, values: Floats) -> Flags:
        reading = ~np.isnan(values) & np.isfinite(self.meters.scan.std_dev)
        present = self.given(reading & ~self._arbitrary_angles(values, reading))
        if (no_voltage := self.without_voltage(values)).any():
            present &= ~touching(self.sites, flags(self._variable_count, where(no_voltage))).repeat(2)
        return present

    @cached_property
    def planned(self) -> Flags:
        """The rows present in the scan that the plan was built from."""
        return self._find_present(self.meters.scan.value)

    def paired(self, rows: Flags) -> Flags:
        """These rows, without any that the PMU model cannot use for lack of their phasor's other half."""
        if not self.phasor_sites.size:
            return rows
        pairs = rows.reshape(-1, 2).copy()
        pairs[self.phasor_sites] &= pairs[self.phasor_sites, ::-1]
        return pairs.ravel()

    def given(self, reading: Flags) -> Flags:
        """The rows that are present if these meters have a reading, whatever its value."""
        present = self.usable.copy()
        present[self.of_meter[~reading]] = False
        if self._automatic:
            metered = flags(self._island.size, self.meters.bus[reading & self.meters.is_injection])
            present[both_rows(self.zero_sites[metered[self.zero_buses]])] = False
        return self.paired(present)

    def ordinary_above(self, reading: Flags) -> Floats:
        """For each meter, the value above which its reading cannot affect `present`; NaN if it has none."""
        meters, floor = self.meters, np.where(reading, -np.inf, np.nan)
        voltmeters = meters.voltmeters[(reading & self.usable[self.of_meter])[meters.voltmeters]]
        floor[voltmeters] = NO_VOLTAGE / meters.scale[voltmeters]
        if self.has_currents and (angles := reading & meters.is_angle).any():
            island = self._island[meters.bus]
            no_voltage_angle = ~np.isin(island, island[angles & ~meters.is_current])
            ammeters = reading & meters.is_current & ~meters.is_angle & no_voltage_angle
            floor[ammeters] = _ZERO_CURRENT * meters.scan.std_dev[ammeters]
        return floor

    def without_voltage(self, values: Floats) -> Flags:
        """The buses of islands whose voltmeters all read near zero, as behind a stopped generator."""
        voltmeters = self.meters.voltmeters
        reading, island = values[voltmeters] * self.meters.scale[voltmeters], self._island
        if not (reading < NO_VOLTAGE).any():
            return np.zeros(island.size, bool)
        read, of_voltmeter = self.usable[self.of_meter[voltmeters]], island[self.meters.bus[voltmeters]]
        low, high = (
            flags(island.size, of_voltmeter[read & side])
            for side in (reading < NO_VOLTAGE, reading >= NO_VOLTAGE)
        )
        return (low & ~high)[island]

    def _arbitrary_angles(self, values: Floats, reading: Flags) -> Flags:
        """The angle meters of near-zero currents, in islands where no other angle gives a reference."""
        meters = self.meters
        near_zero = reading & meters.is_current & ~meters.is_angle
        if not near_zero.any():
            return near_zero
        near_zero &= values <= _ZERO_CURRENT * meters.scan.std_dev
        angles = reading & meters.is_angle
        arbitrary = angles & meters.is_current & np.isin(meters.place, meters.place[near_zero])
        island = self._island[meters.bus]
        return arbitrary & ~np.isin(island, island[angles & ~arbitrary])

    def injection_sites(self, places: Places, present: Flags) -> Indices:
        """For each bus, the one site of its injected power to pair it with, or -1."""
        bus = places.home[self.place]
        candidate = (self.place == places.injection[bus]) & (self.sites.quantity == POWER)
        sites = where(candidate & any_row(self.usable))
        variance = np.minimum(self.variance[2 * sites], self.variance[2 * sites + 1])
        sites = sites[np.lexsort((variance, ~any_row(present)[sites]))][::-1]
        site = np.full(places.voltage.size, -1)
        site[bus[sites]] = sites  # the best is written last
        return site
