"""`read_log`: from a recording to the jets of a mechanism's active coordinates."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Literal

from jaxkin.formats.files import PathLike
from jaxkin.logs.log import Log
from jaxkin.logs.options import checked
from jaxkin.model.mechanism import Mechanism

_NO_OPTIONS = ("mechanism", "path", "warn")


def read_log(
    mechanism: Mechanism,
    path: PathLike,
    *,
    order: int = 4,
    cutoff: float | None = None,
    columns: Mapping[str, str] | None = None,
    hold: Mapping[str, float | None] | Sequence[str] = (),
    time_column: str | None = None,
    time_unit: Literal["s", "ms", "us", "ns"] | None = None,
    rate: float | None = None,
    degrees: bool | None = None,
    max_gap: float | None = None,
    positions_only: bool = False,
    sort: bool = False,
    as_given: bool = False,
    scale: Mapping[str, float | tuple[float, float]] | None = None,
    topic: str | None = None,
    sheet: str | None = None,
    episode: int | None = None,
    progress: bool = False,
    warn: bool = True,
) -> Log:
    """Read a text table, a ROS bag or export, Parquet, a workbook or NumPy's arrays as jets.

    The log is checked against itself. Bunched stamps, held samples and bad rows are mended, and
    a derivative that disagrees with the order below it is set aside. Each order that is then
    missing is estimated by a smoothing spline, never across a gap. Messages name these options
    as `jaxkin eval` does.

    Args:
        order: the highest derivative to return.
        cutoff: the frequency in Hz above which the spline smooths; by default chosen from the data.
        columns: (`--map`) the heading of a coordinate's positions, where it is not its name.
            A key such as `elbow_vel` or `elbow_effort` names that of a derivative or an effort.
        hold: names or `*` patterns of coordinates that stay still if the log lacks them: at a
            given value, or else at the mechanism's reference.
        time_column: the heading of the time stamps, or their column's number from 1.
        time_unit: their unit, where neither heading nor size tells it.
        rate: rows per second, instead of time stamps.
        degrees: whether angles without a stated unit are in degrees. By default they are
            radians, and a log that looks like degrees is refused.
        max_gap: the longest step in seconds that a fit may bridge; by default ten usual steps.
        positions_only: ignore the file's derivatives.
        sort: put the rows in order of time, instead of refusing time that runs backwards.
        as_given: check and mend nothing, but use every row, stamp and derivative as it is.
        scale: by name or pattern, a factor, or a factor and an offset, that turns a coordinate's
            values into radians or metres. A key such as `elbow_effort` is for its efforts.
        topic: the topic of a bag, where several hold the joints.
        sheet: the sheet of a workbook, where several do.
        episode: the one `episode_index` to read, instead of all.
        progress: show progress bars if standard error is a terminal.
        warn: also issue `Log.warnings` as Python warnings.
    """
    given = {name: value for name, value in locals().items() if name not in _NO_OPTIONS}
    # SciPy takes a while to import, and most programs read no log.
    from jaxkin.logs import stages

    log = stages.read(mechanism, os.fspath(path), checked(mechanism.active, **given))
    for warning in log.warnings if warn else ():
        warnings.warn(f"{os.fspath(path)}: {warning}", stacklevel=2)
    return log
