"""The result of a profile."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fastse.base.result_tables import Columns, frame
from fastse.profiling import wording
from fastse.profiling.comparison import Figures
from fastse.profiling.costs import PHASES
from fastse.results.result import Result, assessment_of

if TYPE_CHECKING:
    import pandas as pd

_ACCURACY = ("condition", "digits", "converged", "iterations", "remaining_step", "stopped_short")
_SIZES = (
    "unknowns",
    "matrix_entries",
    "factor_entries",
    "fill",
    "operations",
    "factor_bytes",
    "memory_bytes",
)
_SOLVER_COLUMNS = (
    *("method", "backend", "installed"),
    *(f"{phase}_ms" for phase in PHASES),
    *_SIZES,
    *_ACCURACY,
    *("constraint_violation", "objective"),
)
_SWEEP_COLUMNS = ("sweep", "change", "factor", "method", "backend", *_ACCURACY)


class Profile:
    """Each method on each back end, on one case. A figure that does not exist is NaN or None."""

    def __init__(
        self, estimate: Result, solvers: Sequence[Figures], sweep: Sequence[Figures], notes: Sequence[str]
    ) -> None:
        self._estimate, self._plan = estimate, assessment_of(estimate).plan
        self._solvers, self._sweep = _plain(solvers, _SOLVER_COLUMNS), _plain(sweep, _SWEEP_COLUMNS)
        self._messages = (*estimate.messages, *notes)

    @property
    def converged(self) -> bool:
        """Whether any solver has an estimate."""
        return self._estimate.converged

    @property
    def complete(self) -> bool:
        """Whether that estimate covers every energised bus."""
        return self._estimate.complete

    @property
    def messages(self) -> tuple[str, ...]:
        return self._messages

    @property
    def solvers(self) -> pd.DataFrame:
        """One row for each method on each back end."""
        return frame(_columns(self._solvers, _SOLVER_COLUMNS))

    @property
    def sweep(self) -> pd.DataFrame:
        """One row for each solver at each step of each sweep."""
        return frame(_columns(self._sweep, _SWEEP_COLUMNS))

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        estimate, settings = self._estimate, self._plan.settings
        return {
            "schema": 1,
            "model": settings.model,
            "converged": estimate.converged,
            "iterations": estimate.iterations,
            "objective": _value(estimate.objective),
            "dof": estimate.dof,
            "chi2_passed": estimate.chi2_passed,
            "tolerance": settings.tolerance,
            "messages": list(self.messages),
            "solvers": _plain(self._solvers, _SOLVER_COLUMNS),
            "sweep": _plain(self._sweep, _SWEEP_COLUMNS),
        }

    def summary(self) -> str:
        """The tables, for a person."""
        return wording.summarize(self._plan, self._solvers, self._sweep, self.messages)

    def __repr__(self) -> str:
        converged = sum(bool(solver["converged"]) for solver in self._solvers)
        return f"<Profile: {converged} of {sum(s['installed'] for s in self._solvers)} solvers converge>"


def profile_tables_of(profile: Profile) -> dict[str, Columns]:
    """For fastse's other packages. It is a function so that it is no part of the public class."""
    return {
        "solvers": _columns(profile._solvers, _SOLVER_COLUMNS),
        "sweep": _columns(profile._sweep, _SWEEP_COLUMNS),
    }


def _value(figure: Any) -> Any:
    if isinstance(figure, float):
        return float(figure) if np.isfinite(figure) else None
    return figure


def _plain(rows: Sequence[Figures], names: Sequence[str]) -> list[Figures]:
    return [{name: _value(row.get(name)) for name in names} for row in rows]


def _columns(rows: Sequence[Figures], names: Sequence[str]) -> Columns:
    return {
        name: np.array([row[name] for row in rows], object)
        if name in ("converged", "stopped_short")
        else np.array([np.nan if row[name] is None else row[name] for row in rows])
        for name in names
    }
