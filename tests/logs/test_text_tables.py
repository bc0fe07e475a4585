import os
import threading

import numpy as np
import pytest
from logs.log_samples import (
    NAMES,
    POSITIONS,
    TIME,
    arm,
    assert_follows_motion,
    exact_jets,
    read,
    text,
)

import jaxkin as jk
from jaxkin.logs.writing import jet_headings, write_header, write_rows

CLEAN = text()
LINES = CLEAN.splitlines(keepends=True)
BASE, ELBOW, SLIDE = POSITIONS.T
DEGREES = [TIME, np.degrees(BASE), np.degrees(ELBOW), SLIDE]
NANOSECONDS = [1_700_000_000_123_456_789 + 5_000_000 * row for row in range(len(TIME))]


def stamped(stamps, heading="t"):
    return text((heading, *NAMES), [stamps, *POSITIONS.T])


def replaced(line, new):
    return "".join([*LINES[: line - 1], new, *LINES[line:]])


def scope(delays=(0, 0, 0), stated=5):
    """A scope's export: a key before every property, and a time column before every channel."""
    properties = {"Name": NAMES, "SymbolComment": [""] * 3, "Data-Type": ["REAL64"] * 3}
    properties |= {
        "SampleTime[ms]": [stated] * 3,
        "Offset": [0] * 3,
        "Unit": ["deg", "°", "(None)"],
    }
    head = ["\t".join(f"{key}\t{cell}" for cell in cells) for key, cells in properties.items()]
    milliseconds = [5 * np.arange(len(TIME)) + delay for delay in delays]
    columns = [column for pair in zip(milliseconds, DEGREES[1:], strict=True) for column in pair]
    return "\n".join(["Name\tRun 3", "", *head, "", text(None, columns, "\t"), "EOF"])


SAME_AS_CLEAN = {
    "a scope's export": scope(),
    "rows of types and units": text(
        ("t,base,Elbow,slide\nfloat,float,float,float\ns", "deg", "deg", "m"), DEGREES
    ),
    "a time for each joint": text(
        [label for name in NAMES for label in (f"{name}_time", name)],
        [column for positions in POSITIONS.T for column in (TIME, positions)],
    ),
    "spaces": text(separator=" "),
    "aligned spaces": "".join("  " + line.replace(",", "    ") for line in LINES),
    "tabs": text(separator="\t"),
    "semicolons": text(separator=";"),
    "bars": text(separator="|"),
    "comma and space": text(separator=", "),
    "decimal commas, semicolons": text(separator=";").replace(".", ","),
    "decimal commas, tabs": text(separator="\t").replace(".", ","),
    "decimal commas, spaces": text(separator=" ").replace(".", ","),
    "decimal commas, quoted": "".join(
        '"' + line.strip().replace(",", '","').replace(".", ",") + '"\n' for line in LINES
    ),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page in a title": ("Prüfstand 3\n" + CLEAN).encode("cp1252"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "typographic minus": CLEAN.replace("-", "−"),
    "title": 'Run 3 of the "long test\nExported,2024\n\n' + CLEAN,
    "padded title": "Robot log,,,\n,,,\n" + CLEAN,
    "Excel's separator line": "sep=;\n" + text(separator=";"),
    "empty rows": "\n" + "\n,,,\n".join(CLEAN.splitlines()) + "\n\n \n",
    "comments": "# one, two, three, four\n" + LINES[0] + "# a, b, c, d\n" + "".join(LINES[1:]),
    "savetxt header": "# " + text(separator=" "),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "header twice": "".join([*LINES[:100], LINES[0], *LINES[100:]]),
    "another order and case": text(("SLIDE", "elbow", "Time", "Base"), [SLIDE, ELBOW, TIME, BASE]),
    "extra columns": text(
        ("", "mode", "t", *NAMES, "base_effort"),
        [range(len(TIME)), ['"run, fast"'] * len(TIME), TIME, *POSITIONS.T, BASE * 9],
    ),
    "suffixes": text(("__time", "base_pos", "Elbow.position", "/arm/joint_states/slide/position")),
    "units in headings": text(("t [s]", "base [deg]", "Elbow (°)", "slide_m"), DEGREES),
    "units, spaces": text(("t [s]", "base [deg]", "Elbow_deg", "slide"), DEGREES, " "),
    "row of units": text(
        ("t,base,Elbow,slide\ns", "deg", "deg", "mm"), [*DEGREES[:3], SLIDE * 1e3]
    ),
    "row of dashes for units": replaced(1, LINES[0] + "s,-,-,\n"),
    "milliseconds": stamped(5 * np.arange(len(TIME)), "time_ms"),
    "nanosecond stamps": stamped(NANOSECONDS, "timestamp"),
    "microsecond stamps": stamped([stamp // 1000 for stamp in NANOSECONDS]),
    "epoch seconds": stamped([f"{n // 10**9}.{n % 10**9:09}" for n in NANOSECONDS]),
    "dates": stamped(np.array(NANOSECONDS, "datetime64[ns]").astype(str)),
    "dates with the day first": text(
        columns=[[f"31@01@2025 12:00:{t:06.3f}" for t in TIME], *POSITIONS.T], separator=";"
    )
    .replace(".", ",")
    .replace("@", "."),
    "dates with the month first": stamped([f"1/31/2025 12:00:{t:06.3f} AM" for t in TIME]),
    "clock times beside decimal commas": text(
        columns=[[f"00:00:{t:06.3f}".replace(".", "@") for t in TIME], *POSITIONS.T], separator=";"
    )
    .replace(".", ",")
    .replace("@", "."),
    "MATLAB's dates": stamped([f"04-Mar-2025 12:00:{t:06.3f}" for t in TIME]),
    "clock times": stamped([f"00:00:{t:06.3f}" for t in TIME]),
    "a repeated row": replaced(50, LINES[49] * 2),
}


@pytest.mark.parametrize("form", SAME_AS_CLEAN)
def test_form_gives_the_clean_result(tmp_path, form):
    log = read(tmp_path, SAME_AS_CLEAN[form])
    assert_follows_motion(log)
    assert not log.warnings


WARNED = {
    "no header": (text(None), "no header.*--map"),
    "title and no header": ("Run 3\n" + text(None), "no header"),
    "a stuck stamp": (replaced(50, LINES[49] + f"{TIME[48]},0,0,0\n"), "line 51"),
    "a stuck stamp, wrong row first": (replaced(50, f"{TIME[48]},0,0,0\n" + LINES[49]), "line 51"),
    "a cut last row": (CLEAN + "2.0,0.1", "line 402.*cut short"),
    "another topic's row": (replaced(50, LINES[49] + "0.2401,,,\n"), "line 51"),
}


@pytest.mark.parametrize("form", WARNED)
def test_form_gives_the_clean_result_and_a_warning(tmp_path, form):
    content, message = WARNED[form]
    (tmp_path / "log.csv").write_text(content)
    with pytest.warns(UserWarning, match=message):
        assert_follows_motion(jk.read_log(arm(), tmp_path / "log.csv"))


AMBIGUOUS = {
    "a scope's clock ticks": (scope(stated=0.0005), "--time-unit", {"time_unit": "ms"}),
    "encoder counts": (
        text(("t", "base [inc]", "Elbow", "slide"), [TIME, BASE * 4096, ELBOW, SLIDE]),
        "'inc'.*--scale",
        {"scale": {"base": 1 / 4096}},
    ),
    "no time": (text(NAMES, POSITIONS.T), "--rate", {"rate": 200}),
    "no time or header": (text(None, POSITIONS.T), "--rate", {"rate": 200}),
    "odd time heading": (stamped(TIME, "Zeit"), "--time-column", {"time_column": "zeit"}),
    "unnamed time": (stamped(TIME, ""), "--time-column", {"time_column": "1"}),
    "a data frame's numbers for a header": (
        text(("", 0, 1, 2), [range(400), *POSITIONS.T]),
        "--rate",
        {"rate": 200, "columns": dict(zip(NAMES, "234", strict=True))},
    ),
    "whole stamps": (stamped(5 * np.arange(len(TIME))), "--time-unit", {"time_unit": "ms"}),
    "unknown time unit": (stamped(TIME, "t [ticks]"), "--time-unit", {"time_unit": "s"}),
    "coarse clock": (stamped(TIME.round(1)), "too coarse.*--rate", {"rate": 200}),
    "reversed": (LINES[0] + "".join(LINES[:0:-1]), "line 3.*--sort", {"sort": True}),
    "degrees": (text(columns=DEGREES), "'base'.*--degrees", {"degrees": True}),
    "other names": (
        text(("t", "A1 [deg]", "A2_deg", "slide"), DEGREES),
        "no column for 'base', 'Elbow'.*--map",
        {"columns": {"base": "a1", "Elbow": "A2_deg"}},
    ),
    "two spellings": (
        text(("t", "base", "ELBOW", "slide", "elbow"), [TIME, *POSITIONS.T, BASE]),
        "'ELBOW', 'elbow'.*--map",
        {"columns": {"Elbow": "ELBOW"}},
    ),
    "no header, extra columns": (
        text(None, [TIME, SLIDE, BASE, ELBOW, BASE]),
        "no header.*--map",
        {"columns": {"base": "3", "Elbow": "4", "slide": "2"}},
    ),
}


@pytest.mark.parametrize("form", AMBIGUOUS)
def test_ambiguous_form_names_the_option_that_settles_it(tmp_path, form):
    content, message, options = AMBIGUOUS[form]
    with pytest.raises(jk.JaxkinError, match=message):
        read(tmp_path, content)
    assert_follows_motion(read(tmp_path, content, **options))


REFUSED = {
    scope(delays=(0, 0, 2)): "not sampled at the same moments",
    "": "empty",
    LINES[0]: "no row of numbers",
    replaced(2, "0.0,1zzz,0,0\n"): "line 2, column 'base'.*1zzz",
    replaced(300, "1.49,0,0,x\n"): "line 300, column 'slide'",
    replaced(9, "#DIV/0!,0,0,0\n"): "line 9, column 't'",
    "about " + text(None): "line 1, column '1'",
    stamped(45244 + TIME / 86400): "days since 1900",
    text(columns=[TIME, BASE, ELBOW, [""] * 400]): "'slide' is empty",
    replaced(9, "0.035,0\n"): "line 9: 2 cells",
    replaced(9, "0,035,0,1,0,2,0,3\n"): "line 9: 8 cells.*Decimal commas",
    replaced(9, ",0,0,0\n"): "line 9: the time stamp",
    replaced(9, "0.035,1e200,0,0\n"): "line 9: a value is absurdly large",
    replaced(9, '0.035,"1,234",0,0\n'): "line 9.*thousands",
    text(
        ("t", *NAMES, "note"), [TIME, *POSITIONS.T, [""] * 7 + ['"oh'] + [""] * 392]
    ): "line 9: a q",
    text(("t", "base [mm]", "Elbow", "slide")): "holds an angle",
    "".join(LINES[:5]): "takes 7 rows.*--order 1",
    "t,base\n" + "1" * 2**21: "line 2: longer than",
    "t,base\n\0\0\1": "not text",
}


@pytest.mark.parametrize(("content", "message"), REFUSED.items(), ids=REFUSED.values())
def test_fault_is_named_with_its_place(tmp_path, content, message):
    with pytest.raises(jk.JaxkinError, match=f"log.csv.*{message}"):
        read(tmp_path, content)


def test_unreadable_and_oversized_files(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as stream:
        stream.truncate(8 * 2**30 + 1)
    for name, message in [("none.csv", "no such file"), (".", "directory"), ("huge.csv", "8 GiB")]:
        with pytest.raises(jk.JaxkinError, match=message):
            jk.read_log(arm(), tmp_path / name)


@pytest.mark.parametrize(
    "option", [{"order": -1}, {"cutoff": 0}, {"rate": np.nan}, {"hold": ["x"]}]
)
def test_bad_option(tmp_path, option):
    with pytest.raises(jk.JaxkinError):
        read(tmp_path, CLEAN, **option)


def test_pipe(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    threading.Thread(target=(tmp_path / "pipe").write_text, args=[CLEAN], daemon=True).start()
    assert_follows_motion(jk.read_log(arm(), tmp_path / "pipe"))


def test_epoch_seconds_with_jitter_keep_their_digits(tmp_path):
    offsets = 5_000_000 * np.arange(400) + np.random.default_rng(0).integers(0, 2_000_000, 400)
    offsets -= offsets[0]
    stamps = [f"{1_700_000_000 + n // 10**9}.{n % 10**9:09}" for n in offsets.tolist()]
    log = read(tmp_path, text(columns=[stamps, *exact_jets(offsets / 1e9)[:, 0].T]))
    assert log.start == 1_700_000_000
    assert_follows_motion(log, offsets / 1e9)


def test_dates_a_second_apart_need_no_unit_and_take_none(tmp_path):
    content = stamped((np.datetime64("2025-01-02T03:04:00") + np.arange(400)).astype(str))
    peak = np.abs(read(tmp_path, content, order=1).jets[:, 1, 0]).max()
    assert peak == pytest.approx(0.8 * 2 * np.pi * 0.4 / 200, rel=1e-4)
    with pytest.raises(jk.JaxkinError, match="carry their own unit"):
        read(tmp_path, content, time_unit="ms")


@pytest.mark.parametrize(
    ("today", "tomorrow", "start"),
    [
        ("04/03/2025", "04/03/2025", np.nan),
        ("04/03/2025", "05/03/2025", "2025-03-04"),
        ("04/03/2025", "04/04/2025", "2025-04-03"),
        ("13/03/2025", "14/03/2025", "2025-03-13"),
    ],
)
def test_a_dates_month_is_known_or_said_to_be_unknown(tmp_path, today, tomorrow, start):
    late = 59 if today != tomorrow else 57
    before = [f"{today} 23:59:{late + t:06.3f}" for t in TIME if late + t < 60]
    after = [f"{tomorrow} 00:00:{late + t - 60:06.3f}" for t in TIME[len(before) :]]
    log = read(tmp_path, stamped(before + after))
    assert_follows_motion(log)
    if isinstance(start, str):
        start = np.datetime64(f"{start}T23:59:59").astype(int)
    np.testing.assert_equal(log.start, start)
    assert np.isnan(start) == ("month" in log.notes[0])


def test_channels_at_different_rates_are_read_at_the_moments_they_share(tmp_path):
    slow = [[*column[::2], *[""] * 200] for column in (TIME, SLIDE)]
    content = text(("t", "base", "t", "Elbow", "t", "slide"), [TIME, BASE, TIME, ELBOW, *slow])
    log = read(tmp_path, content)
    assert_follows_motion(log, TIME[::2])
    assert "only the 200" in log.warnings[0]


def test_no_fit_crosses_a_gap(tmp_path):
    time = np.r_[TIME, TIME + 122.3]
    log = read(tmp_path, text(columns=[time, *exact_jets(time)[:, 0].T]))
    assert_follows_motion(log, time)
    assert log.segments == ((0, 400), (400, 800))
    np.testing.assert_array_equal(log.jets[:400], read(tmp_path, CLEAN).jets)
    assert any("gap" in note for note in log.notes)


def test_rows_stranded_between_gaps_get_no_derivatives(tmp_path):
    time = np.r_[TIME, 50, 50.005]
    log = read(tmp_path, text(columns=[time, *exact_jets(time)[:, 0].T]))
    assert np.isnan(log.jets[400:, 1:]).all() and np.isfinite(log.jets[:400]).all()
    assert "--max-gap" in log.warnings[0]


def test_a_missing_cell_spoils_only_its_own_entry(tmp_path):
    log = read(tmp_path, replaced(102, f"0.5,{BASE[100]},,{SLIDE[100]}\n"))
    assert np.isnan(log.jets[100, :, 1]).all() and np.isnan(log.jets).sum() == 5
    np.testing.assert_allclose(log.jets[101], exact_jets(TIME)[101], rtol=1e-4)
    assert "line 102" in log.warnings[0]


@pytest.mark.parametrize("lowest", [-np.pi, 0])
@pytest.mark.parametrize("with_rate", [False, True])
def test_wrapped_angle(tmp_path, lowest, with_rate):
    exact = exact_jets(TIME)
    exact[:, 0, 0] += 9 * TIME
    exact[:, 1, 0] += 9
    wrapped = (exact[:, 0, 0] - lowest) % (2 * np.pi) + lowest
    columns = [TIME, wrapped, ELBOW, SLIDE, exact[:, 1, 0]][: 4 + with_rate]
    log = read(tmp_path, text(("t", *NAMES, "base_vel")[: len(columns)], columns))
    np.testing.assert_allclose(log.jets[40:-40], exact[40:-40], atol=1e-3)
    assert not log.warnings and "unwrapped" in log.notes[0]


def test_large_angles_never_pass_in_silence(tmp_path):
    crank = text(columns=[TIME, 20 * TIME, ELBOW, SLIDE])
    assert "--degrees" in read(tmp_path, crank).warnings[0]
    assert not read(tmp_path, crank, degrees=False).warnings
    small = text(columns=[TIME, BASE, 8 * ELBOW, SLIDE])
    assert "outside its limits" in read(tmp_path, small, arm(limits=(-2, 2))).warnings[0]
    with pytest.raises(jk.JaxkinError, match="outside its limits.*--degrees"):
        read(tmp_path, text(columns=[TIME, BASE, 5 * TIME, SLIDE]), arm(limits=(-2, 2)))


def test_held_joints(tmp_path):
    content = text(("t", "base"), [TIME, BASE])
    log = read(tmp_path, content, hold={"slide": 0.2, "*": None})
    np.testing.assert_array_equal(log.jets[:, 0], np.c_[BASE, 0 * BASE, 0 * BASE + 0.2])
    assert not log.jets[:, 1:, 1:].any()


def test_given_derivatives_are_kept_and_the_rest_estimated(tmp_path):
    exact = exact_jets(TIME)
    header = ("t", *NAMES, "base_vel", "BASE_ACC", "slide_acc", "Elbow_vel")
    given = [exact[:, 1, 0], exact[:, 2, 0], exact[:, 2, 2], [""] * len(TIME)]
    log = read(tmp_path, text(header, [TIME, *POSITIONS.T, *given]))
    assert_follows_motion(log)
    assert log.estimated.T.tolist() == [[0, 0, 0, 1, 1], [0, 1, 1, 1, 1], [0, 1, 0, 1, 1]]
    np.testing.assert_array_equal(log.jets[:, ~log.estimated], exact[:, ~log.estimated])
    assert "estimated jerk, snap of 'base', 'slide' from the acceleration" in log.notes[0]


def test_velocities_that_a_driver_left_at_zero(tmp_path):
    content = text(("t", *NAMES, "base_vel"), [TIME, *POSITIONS.T, 0 * TIME])
    assert "--positions-only" in read(tmp_path, content).warnings[0]
    assert_follows_motion(read(tmp_path, content, positions_only=True))


@pytest.mark.parametrize(
    "names", [NAMES, ("=cmd|x", "a,b", 'say "hi"'), ("q", "Q", "arm (left)"), ("t", "1", "-2")]
)
@pytest.mark.parametrize("rows", [1, 30])
def test_written_table_reads_back_exactly(tmp_path, names, rows):
    jets = np.random.default_rng(0).normal(size=(rows, 7, 3)) * 30
    with open(tmp_path / "plan.csv", "w", newline="") as stream:
        write_header(stream, ["t", *jet_headings(names, 6)])
        write_rows(stream, np.arange(rows) / 3, jets)
    assert not any(
        cell[0] in "=-" for cell in (tmp_path / "plan.csv").read_text().split("\n")[0].split(",")
    )
    log = jk.read_log(arm(names), tmp_path / "plan.csv", order=6, warn=False)
    np.testing.assert_array_equal(log.jets, jets)
    np.testing.assert_array_equal(log.time, np.arange(rows) / 3)
    assert not log.estimated.any()
