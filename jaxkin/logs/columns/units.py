"""What turns a log's columns into SI units, and the size of their last digit."""

import math
import re
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from jaxkin.errors import listing
from jaxkin.logs.checks.roughness import COARSEST_COUNT
from jaxkin.logs.columns.headings import ANGLE_UNITS, LENGTH_UNITS, Column
from jaxkin.logs.columns.selection import by_pattern
from jaxkin.logs.findings import Finding, note
from jaxkin.logs.options import Options
from jaxkin.logs.readers.table import EFFORT, Table
from jaxkin.model.mechanism import Mechanism

_MOST_DIGITS, _PROBED_ROWS = 9, 2000


def conversions(
    mechanism: Mechanism,
    table: Table,
    columns: Mapping[tuple[int, int], Column],
    options: Options,
    findings: list[Finding],
) -> tuple[dict[tuple[int, int], tuple[float, float]], list[int]]:
    """Each column's factor and offset, by options or headings; and the angles that have neither."""
    scales = by_pattern(mechanism, options.scale)
    of_efforts, topology = by_pattern(mechanism, options.effort_scale), mechanism.topology
    found, converted, assumed, unknown, unscaled = {}, [], [], [], []
    for (order, joint), column in columns.items():
        name, slides = mechanism.active[joint], topology.slides[topology.active[joint]]
        if order == EFFORT:
            found[order, joint] = of_efforts.get(joint, (1.0, 0.0))
            unscaled += [name] * (joint in scales and joint not in of_efforts)
        elif joint in scales:
            found[order, joint] = scales[joint][0], 0.0 if order else scales[joint][1]
        elif column.unit:
            found[order, joint] = _factor(table, column, order, slides), 0.0
            converted += [f"{name} from {column.unit}"] * (not order and found[0, joint][0] != 1)
        elif order:
            found[order, joint] = found[0, joint]
        else:
            found[0, joint] = math.pi / 180 if options.degrees and not slides else 1.0, 0.0
            if table.units_unknown and (options.degrees is None or (slides and options.degrees)):
                unknown.append(name)
            assumed += [joint] * (options.degrees is None and not slides)
    if unknown:
        raise table.error(
            f"{table.units_unknown}. For {listing(unknown, 8)}, give --radians (with slides in "
            "metres), --degrees (for angles), or --scale JOINT=FACTOR[,OFFSET]"
        )
    findings += [note(f"converted {', '.join(converted)}")] if converted else []
    if unscaled:
        text = f"the efforts of {listing(unscaled, 8)} are not scaled as the positions are. If a"
        findings.append(note(f"{text} gear lies between, give --scale JOINT_effort=FACTOR"))
    return found, assumed


def _factor(table: Table, column: Column, order: int, slides: bool) -> float:
    """What turns a column that states its unit into metres or radians, and seconds."""
    units = LENGTH_UNITS if slides else ANGLE_UNITS
    amount, _, per = column.unit.replace(" ", "").partition("/")
    if amount not in units or not re.fullmatch(r"(s(ec)?(\^?\d+|\*\*\d+|[²³⁴])?)?", per):
        raise table.error(
            f"the column {table.labels[column.position]!r} states the unit {column.unit!r}, but "
            f"holds {'a length' if slides else 'an angle'}{' per second' if order else ''}. Valid "
            f"units: {listing(list(units))}; --scale JOINT=FACTOR converts any other"
            + ". Save the file as UTF-8"
            * ("\ufffd" in column.unit)
        )
    return units[amount]


def last_digit(values: Float[np.ndarray, " rows"], factor: float) -> Float[np.ndarray, " rows"]:
    """Its size times `factor`, if the column has few significant digits or is float32; else 0.

    Unlike an encoder's count, such a digit grows with the value.
    """
    sizes, found = np.abs(np.nan_to_num(values)), np.zeros(len(values))
    probed = sizes[sizes > 1e-30][:: len(values) // _PROBED_ROWS + 1]
    leading = probed / 10 ** np.floor(np.log10(probed))
    for decimals in range(_MOST_DIGITS):
        if np.abs(leading.round(decimals) - leading).max(initial=0) < 1e-12:
            found = 10 ** (np.floor(np.log10(sizes.clip(1e-30))) - decimals)
            break
    # In a text, a float32 may have just the digits that tell it from its neighbours.
    single = probed.astype(np.float32)
    if (single == probed).all() or (single.astype(str).astype(float) == probed).all():
        found = np.maximum(found, np.spacing(sizes.astype(np.float32)))
    return np.where(found * abs(factor) <= COARSEST_COUNT, found * abs(factor), 0.0)
