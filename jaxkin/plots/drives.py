"""Each drive's effort against its speed, inside its curve."""

from collections.abc import Sequence
from typing import IO, Any

import numpy as np

from jaxkin.plots.curves import COLOURS, LIMIT, drawing, printable


def plot_drives(stream: IO[bytes], suffix: str, drives: Sequence[Any]) -> None:
    """A panel for each `jaxkin.sizing.Drive`, with all four quadrants."""
    rows = -(-len(drives) // 4)
    columns = -(-len(drives) // rows)
    with drawing(stream, suffix, (max(3.2 * columns, 5), 3 * rows + 0.4)) as figure:
        key: dict[str, Any] = {}
        for place, drive in enumerate(drives, 1):
            axes = figure.add_subplot(rows, columns, place)
            speeds, most = drive.envelope.T
            if np.isfinite(most).all():
                speeds, most = np.append(-speeds[::-1], speeds), np.append(most[::-1], most)
                axes.fill_between(speeds, -most, most, color=LIMIT, alpha=0.06, linewidth=0)
                # Without a highest speed, the outline has no sides.
                side = 0.0 if drive.speed_limit < np.inf else np.nan
                outline = np.r_[most, side, -most[::-1], side, most[0]]
                across = np.r_[speeds, speeds[-1], speeds[::-1], speeds[0], speeds[0]]
                axes.plot(across, outline, "--", color=LIMIT, linewidth=0.9, label="limit")
            axes.plot(drive.speeds, drive.efforts, color=COLOURS[0], linewidth=1.0, label="plan")
            axes.axhline(drive.rms, color=COLOURS[2], linewidth=0.9, label="RMS")
            if drive.rms_limit < np.inf:
                axes.axhline(drive.rms_limit, color=LIMIT, linestyle=":", label="RMS limit")
            axes.set_title(printable(drive.title), loc="left", fontsize=9)
            axes.set(xlabel=f"speed ({drive.units[1]})", ylabel=f"effort ({drive.units[0]})")
            axes.grid(alpha=0.25)
            key |= {line.get_label(): line for line in axes.lines}
        figure.legend(key.values(), key, loc="outside lower center", ncols=4, frameon=False)
