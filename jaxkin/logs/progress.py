"""The progress bar of long jobs."""

from typing import Any


def progress_bar(what: str, total: float, wanted: bool = True, **options: Any) -> Any:
    """A bar on standard error, drawn on a terminal after a second. `options` are tqdm's."""
    from tqdm import tqdm

    return tqdm(
        desc=what,
        total=total or None,
        disable=None if wanted else True,
        leave=False,
        bar_format="{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}",
        **{"delay": 1.0} | options,
    )
