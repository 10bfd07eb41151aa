"""The one progress bar."""

from typing import Any


def progress_bar(shown: bool, total: int | None, job: str, unit: str) -> Any:
    """A tqdm bar on standard error. It appears only once the job has taken a second, and leaves nothing."""
    from tqdm import tqdm

    return tqdm(total=total, desc=job, unit=f" {unit}", disable=not shown, delay=1.0, leave=False)
