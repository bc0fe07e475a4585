"""A log's torques and forces. Faulty ones are left out with a warning, and the rest opens."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxkin.errors import JaxkinError, listing
from jaxkin.logs.columns import Column, find_column
from jaxkin.logs.options import Options
from jaxkin.logs.remarks import Remarks
from jaxkin.logs.selection import Selection, by_pattern
from jaxkin.logs.table import EFFORT, Table
from jaxkin.model.mechanism import Mechanism


class Efforts(NamedTuple):
    """For each of the file's `places`, the effort of each active coordinate, or NaN."""

    places: np.ndarray
    values: np.ndarray

    def at(self, places: np.ndarray) -> np.ndarray:
        order = np.argsort(self.places, kind="stable")
        rows = order[np.searchsorted(self.places, places, sorter=order).clip(0, len(order) - 1)]
        return np.where((self.places[rows] == places)[:, None], self.values[rows], np.nan)


def read_efforts(
    mechanism: Mechanism, table: Table, chosen: Selection, options: Options, remarks: Remarks
) -> Efforts | None:
    """In newton metres and newtons, or None if the log has none."""
    scales = by_pattern(mechanism, options.effort_scale)
    try:
        columns = _columns(mechanism, chosen)
        if not columns:
            return None
        if len(set(chosen.own_clocks)) > 1:
            raise JaxkinError("the joints have time columns of their own")
        _check_units(mechanism, table, {j: own for j, own in columns.items() if j not in scales})
        rows = table.load(None, [column.position for column in columns.values()])
    except JaxkinError as error:
        if scales or any(order == EFFORT for order, _ in chosen.mapped):
            raise
        remarks.warnings.append(f"the efforts are left out: {error}".replace(f"{table.path}: ", ""))
        return None
    values = np.full((len(rows.places), len(mechanism.active)), np.nan)
    values[:, list(columns)] = np.where(np.isfinite(rows.values), rows.values, np.nan)
    for joint, (factor, offset) in scales.items():
        values[:, joint] = values[:, joint] * factor + offset
    present = np.isfinite(values).any(0)
    scaled = by_pattern(mechanism, options.scale).keys() - scales.keys()
    if unsure := [mechanism.active[joint] for joint in sorted(scaled) if present[joint]]:
        remarks.notes.append(
            f"the efforts of {listing(unsure, 8)} are not scaled as the positions are. If a gear "
            "or a sign lies between, give --scale JOINT_effort=FACTOR"
        )
    return Efforts(rows.places, values) if present.any() else None


def _columns(mechanism: Mechanism, chosen: Selection) -> dict[int, Column]:
    used = {column.position for column in chosen.joints.values()}
    found = (find_column(chosen.headings, chosen.mapped, name, EFFORT) for name in mechanism.active)
    return {joint: own for joint, own in enumerate(found) if own and own.position not in used}


def _check_units(mechanism: Mechanism, table: Table, columns: Mapping[int, Column]) -> None:
    for joint, (position, unit) in columns.items():
        slides = mechanism.topology.slides[mechanism.topology.active[joint]]
        if re.sub(r"\W", "", unit) != ("n" if slides else "nm") and unit:
            raise JaxkinError(
                f"{table.path}: the column {table.labels[position]!r} is not in "
                f"{'N' if slides else 'N m'}. --scale JOINT_effort=FACTOR converts it"
            )
