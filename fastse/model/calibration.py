"""What a series has shown of each meter, for use on later scans."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fastse.base.columns import Flags, Floats, Texts
from fastse.base.errors import InputError
from fastse.base.ids import locate
from fastse.base.result_tables import Columns, frame
from fastse.model.measurements import Measurements, rows_with
from fastse.model.series import Series

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Calibration:
    """One value a meter. It reads `gain` times the truth, or if it reads an angle, `phase_error_deg` too
    much.

    Its real standard deviation is `std_factor` times the stated one. One that has `failed` is not used.
    A meter is known by its `place`, such as "p branch 7 from", and by its `id` only if several share that.
    """

    id: Texts
    place: Texts
    gain: Floats
    phase_error_deg: Floats
    std_factor: Floats
    failed: Flags

    @property
    def meters(self) -> pd.DataFrame:
        return frame(columns_of(self))

    def apply(self, measurements: Measurements) -> Measurements:
        """A scan or series with the readings corrected and their real deviations. A failed meter's readings
        get the quality "bad". Meters that the calibration does not know stay as they are."""
        series = Series(measurements)
        place = places_of(series.plan)
        places, counts = np.unique(self.place, return_counts=True)

        def keys(place: Texts, ids: Texts) -> Texts:
            return np.where(np.isin(place, places[counts > 1]), place + " " + ids, place)

        own = locate(keys(self.place, self.id), keys(place, series.plan.id.astype(str)))[series.meter]
        if len(measurements) and (own < 0).all():
            raise InputError(f"{measurements.origin.name}: the calibration has none of these meters")
        failed, given = np.append(self.failed, False)[own], measurements.columns()
        own = np.where(failed, -1, own)
        gain, factor, phase = (
            np.append(*each)[own]
            for each in ((self.gain, 1), (self.std_factor, 1), (self.phase_error_deg, 0))
        )
        return measurements.replace(
            value=given["value"] / gain
            - np.where(rows_with(measurements, "unit", "rad"), np.radians(phase), phase),
            std_dev=given["std_dev"] * factor,
            quality=np.where(failed, "bad", measurements.quality),
        )


def calibration_of(plan: Measurements, error: Floats, std_factor: Floats, failed: Flags) -> Calibration:
    """`error` is each meter's gain less 1, or for an angle its phase error in radians."""
    is_angle = rows_with(plan, "kind", "va", "ia")
    gain, phase = 1 + np.where(is_angle, 0, error), np.degrees(np.where(is_angle, error, 0))
    return Calibration(plan.id.astype(str), places_of(plan), gain, phase, std_factor, failed)


def columns_of(calibration: Calibration) -> Columns:
    return dict(vars(calibration))


def places_of(plan: Measurements) -> Texts:
    return np.strings.rstrip(
        plan.kind + " " + plan.element_type + " " + plan.element.astype(str) + " " + plan.side
    )
