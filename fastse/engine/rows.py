"""All the rows of an estimation problem: meters, zero injections, switch statuses and a priori values."""

from copy import copy
from dataclasses import dataclass

import numpy as np

from fastse.columns import Flags, Floats, Indices
from fastse.engine.arrays import first_of_each, flags, offsets
from fastse.engine.grid import STIFF, usual_admittance
from fastse.engine.meters import Meters
from fastse.engine.places import Places, site_of_entry, touching
from fastse.engine.topology import Topology
from fastse_kernels.equations import CURRENT, LOCAL, POWER, Grid

_NO_VOLTAGE = 0.1  # pu
_NIL = 3.0  # deviations
_FIRM = 1e-6
_USUAL_WEIGHT = 1e4  # of a power meter, where the scan has none to go by


@dataclass(frozen=True)
class PriorStates:
    """A priori means and variances, (variables, 2) in pu and radians. An infinite variance says nothing."""

    mean: Floats
    variance: Floats


def both_rows(sites: Indices) -> Indices:
    """The rows of these sites, (sites, 2)."""
    return 2 * sites[:, None] + np.arange(2)


def any_row(rows: Flags) -> Flags:
    """The sites with either row marked."""
    return rows[::2] | rows[1::2]


class Rows:
    """The sites of a problem, with the variance of each row and what it stands for.

    `zero_injection` is the buses to hold at zero, or None for the passive ones that have no meter.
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
    ) -> None:
        self.meters, self._island = meters, topology.island
        self._switch_count = topology.closed.size
        self._automatic = zero_injection is None
        self.zero_buses: Indices = (
            np.flatnonzero(topology.passive) if zero_injection is None else zero_injection
        )
        self.known_switches: Indices = np.flatnonzero(topology.closed | topology.open)
        informed = np.flatnonzero(np.isfinite(prior.variance).any(1)) if prior else np.zeros(0, int)

        meter_places, current, self.of_meter = meters.gather()
        groups = [
            meter_places,
            places.injection[self.zero_buses],
            np.where(topology.closed, places.switch_drop, places.switch_end[:, 0])[self.known_switches],
            places.of_variable[informed],
        ]
        self.place: Indices = np.concatenate(groups)
        self.sites = places.sites(
            self.place, np.append(current, np.zeros(self.place.size - current.size, bool))
        )
        bounds = offsets(np.array([group.size for group in groups]))
        _, self.zero_sites, self.status_sites, prior_sites = np.split(np.arange(bounds[-1]), bounds[1:-1])
        self.count = 2 * self.place.size
        self.quantity: Indices = np.repeat(self.sites.quantity, 2)
        self.has_currents = bool(current.any())
        self._phasor_sites = np.arange(meter_places.size * phasors_only)
        # For observability: a current phasor is linear in the voltage phasors, as a power is when decoupled.
        as_power = np.where(self.sites.quantity == CURRENT, POWER, self.sites.quantity)
        self.generic_sites = self.sites._replace(quantity=as_power) if phasors_only else self.sites
        self.is_prior = flags(self.count, both_rows(prior_sites))
        self.in_doubt = flags(
            self.count, both_rows(self.status_sites[topology.in_doubt[self.known_switches]])
        )
        # Judging a status takes the covariance of its multipliers with the switch's flow and voltages.
        at_switch = np.column_stack(
            [topology.network._switch_ends, topology.size + np.arange(topology.open.size)]
        )
        self.status_links = np.column_stack(
            [self.status_sites.repeat(3), at_switch[self.known_switches].ravel()]
        )
        implied = (topology.closes_loop & ~topology.in_doubt)[self.known_switches]
        self.implied = flags(self.count, both_rows(self.status_sites[implied]))

        self.fixed_target = np.zeros(self.count)
        self.variance: Floats = np.full(self.count, np.inf)
        self.variance[both_rows(self.zero_sites)] = self.variance[both_rows(self.status_sites)] = 0.0
        with np.errstate(over="ignore"):  # a deviation of 1e300 is as good as infinite
            variance = (meters.scan.std_dev * meters.scale) ** 2
        self.variance[self.of_meter] = np.nan_to_num(variance, nan=np.inf, posinf=np.inf)
        if prior:
            self.fixed_target[both_rows(prior_sites)] = np.nan_to_num(prior.mean[informed])
            self.variance[both_rows(prior_sites)] = prior.variance[informed]

        self.on_dead_part: Flags = ~places.alive[meters.place] | ~places.alive[meters.power_place]
        self.representable: Flags = np.repeat(places.alive[self.place], 2)
        self.representable[self.of_meter] = ~self.on_dead_part
        if grid.linear:  # the DC model knows only angles and active powers
            self.representable &= (np.arange(self.count) % 2 == 0) & (self.quantity != CURRENT)
        self.usable = self.representable & np.isfinite(self.variance)
        flows = (self.quantity == POWER) | (self.quantity == LOCAL)
        if phasors_only:
            self.usable[self.of_meter] &= ~flows[self.of_meter]
            self.usable, flows = (
                self.paired(self.usable),
                (self.quantity == CURRENT) & (np.arange(self.count) % 2 == 1),
            )
        powers = self.usable & flows & (self.variance > 0) & ~self.is_prior
        self.power_weight = 1 / float(np.median(self.variance[powers])) if powers.any() else _USUAL_WEIGHT
        self.usual_weight, self.stiff = self._usual_weights(topology, grid)
        # A row far more precise than the rest would swamp the gain, so it is solved as an exact one is.
        self.firm: Flags = self.variance * self.usual_weight < _FIRM

    def _usual_weights(self, topology: Topology, grid: Grid) -> tuple[Floats, Flags]:
        """The weight that makes each row about as stiff as an ordinary power meter; and the stiff sites."""
        admittance, usual = np.abs(grid.series), usual_admittance(grid, topology.branch_on)
        scale = np.where(np.isin(self.generic_sites.quantity, (POWER, LOCAL)), 1.0, usual)
        on_stiff = np.flatnonzero(np.append(admittance > STIFF * usual, False)[self.sites.term.clip(-1)])
        stiff = site_of_entry(self.sites)[on_stiff]
        scale[stiff] = usual / admittance[self.sites.term[on_stiff]]
        return np.repeat(self.power_weight * scale**2, 2), flags(scale.size, stiff)

    def with_deviations(self, std_dev: Floats) -> "Rows | None":
        """The same rows with other deviations for the meters, or None if those need another schedule."""
        rows, variance = copy(self), (std_dev * self.meters.scale) ** 2
        rows.variance = self.variance.copy()
        np.copyto(variance, self.variance[self.of_meter], where=~np.isfinite(variance))
        rows.variance[self.of_meter] = variance
        changed = ((rows.variance == 0) != (self.variance == 0)) | (
            np.isinf(rows.variance) != np.isinf(self.variance)
        )
        changed |= (rows.variance * self.usual_weight < _FIRM) & ~self.firm
        return None if changed.any() else rows

    def targets(self, values: Floats) -> Floats:
        """Every row's value in per unit, from one value a meter in its own unit."""
        target = self.fixed_target.copy()
        target[self.of_meter] = np.nan_to_num(values * self.meters.scale, copy=False)
        return target

    def present(self, values: Floats) -> Flags:
        """The rows that a scan with these values has. A missing meter counts as if it had no row."""
        reading = ~np.isnan(values) & np.isfinite(self.meters.scan.std_dev)
        present = self.given(reading & ~self._arbitrary_angles(values, reading))
        if (silent := self.without_voltage(values)).any():
            present &= ~np.repeat(
                touching(self.sites, np.append(silent, np.zeros(self._switch_count, bool))), 2
            )
        return present

    def paired(self, rows: Flags) -> Flags:
        """These rows, without any that the PMU model cannot use for lack of their phasor's other half."""
        if not self._phasor_sites.size:
            return rows
        pairs = rows.reshape(-1, 2).copy()
        pairs[self._phasor_sites] &= pairs[self._phasor_sites, ::-1]
        return pairs.ravel()

    def given(self, reading: Flags) -> Flags:
        """The rows that there are with these meters, whatever they read."""
        present = self.usable.copy()
        present[self.of_meter[~reading]] = False
        if self._automatic:
            metered = flags(self._island.size, self.meters.bus[reading & self.meters.is_injection])[
                self.zero_buses
            ]
            present[both_rows(self.zero_sites[metered])] = False
        return self.paired(present)

    def ordinary_above(self, reading: Flags) -> Floats:
        """For each meter a value above which `present` takes no interest in it; NaN if it has no reading."""
        meters, floor = self.meters, np.where(reading, -np.inf, np.nan)
        voltmeters = meters.voltmeters[(reading & self.usable[self.of_meter])[meters.voltmeters]]
        floor[voltmeters] = _NO_VOLTAGE / meters.scale[voltmeters]
        island, angles = self._island[meters.bus], reading & meters.is_angle
        if self.has_currents and angles.any():
            unframed = ~np.isin(island, island[angles & ~meters.is_current])
            ammeters = reading & meters.is_current & ~meters.is_angle & unframed
            floor[ammeters] = _NIL * meters.scan.std_dev[ammeters]
        return floor

    def without_voltage(self, values: Floats) -> Flags:
        """The buses of islands whose voltmeters all read nothing, as behind a generator that has stopped."""
        voltmeters = self.meters.voltmeters
        reading, island = values[voltmeters] * self.meters.scale[voltmeters], self._island
        read = self.usable[self.of_meter[voltmeters]]
        low, high = (
            island[self.meters.bus[voltmeters[read & side]]]
            for side in (reading < _NO_VOLTAGE, reading >= _NO_VOLTAGE)
        )
        return (
            flags(island.size, np.setdiff1d(low, high))[island] if low.size else np.zeros(island.size, bool)
        )

    def _arbitrary_angles(self, values: Floats, reading: Flags) -> Flags:
        """The angles of currents that read nothing, in an island where they alone would set the frame."""
        meters = self.meters
        nil = reading & meters.is_current & ~meters.is_angle
        if not nil.any():
            return nil
        nil &= values <= _NIL * meters.scan.std_dev
        angles = reading & meters.is_angle
        arbitrary = angles & meters.is_current & np.isin(meters.place, meters.place[nil])
        island = self._island[meters.bus]
        return arbitrary & ~np.isin(island, island[angles & ~arbitrary])

    def injection_sites(self, places: Places, present: Flags) -> Indices:
        """For each bus, the one site of its injected power to pair it with, or -1."""
        bus = places.home[self.place]
        candidate = (self.place == places.injection[bus]) & (self.sites.quantity == POWER)
        in_use = any_row(present)
        sites = np.flatnonzero(candidate & any_row(self.usable))
        preference = np.lexsort(
            (np.minimum(self.variance[2 * sites], self.variance[2 * sites + 1]), ~in_use[sites])
        )
        chosen = first_of_each(bus, sites[preference])
        site = np.full(places.voltage.size, -1)
        site[bus[chosen]] = chosen
        return site
