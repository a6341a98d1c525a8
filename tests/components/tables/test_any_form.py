"""One known profile, written in random forms. Each is read right, at once or after the cures that it offers."""

import datetime
import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from table_support import with_cures, write

from packloop.components.demand.file_options import FileProfile
from packloop.components.demand.profile_file import read_profile
from support import fewer

STEP_S = 900
POWERS_W = np.array([1200, 3400, 800, 2600, 5000, 400, 1800, 7200, 2200, 600, 3000, 4400.0])
# A name, a factor from watts, what the values are, and the unit to give if asked.
VALUES = [
    ("Power (W)", 1, "power", "W"),
    ("load_kw", 1e-3, "power", "kW"),
    ("P/mW", 1e3, "power", "mW"),
    ("Leistung [MW]", 1e-6, "power", "MW"),
    ("Demand", 1e-3, "power", "kW"),
    ("Load (el. Leistung)", 1, "power", "W"),
    ("Energy (kW h)", 0.25e-3, "energy", "kWh"),
    ("Watt-hr", 0.25, "energy", "Wh"),
    ("Verbrauch in kWh", 0.25e-3, "energy", "kWh"),
    ("Meter reading (kWh)", 0.25e-3, "total", "kWh"),
    ("E/W.h", 0.25, "total", "Wh"),
]


def dated(names, *formats, end_formats=()):
    def cells(start, _):
        end = start + datetime.timedelta(seconds=STEP_S)
        return [*map(start.strftime, formats), *map(end.strftime, end_formats)]

    return names, cells, {"day_first": str(formats[0].startswith("%d")).lower()}


TIMES = [
    (["Time (s)"], lambda _, s: [s], {}),
    (["time/h"], lambda _, s: [s / 3600], {}),
    (["Elapsed (mins)"], lambda _, s: [s / 60], {}),
    (["Zeit (Min.)"], lambda _, s: [s / 60], {}),
    (["Time (tick)"], lambda _, s: [s * 1000], {"time_unit": "ms"}),
    (["x"], lambda _, s: [s], {"time_column": "x"}),
    (["timestamp"], lambda _, s: [str(1741820400 + s)], {}),
    (["timestamp"], lambda _, s: [f"{1741820400 + s}000"], {}),
    (["Total Time", "Step Time"], lambda _, s: [f"0d {s // 3600}:{s // 60 % 60:02}:00", f"0:{s // 60 % 60:02}:00"], {}),
    dated(["Time"], "%Y-%m-%d %H:%M:%S"),
    dated(["Time"], "%Y-%m-%dT%H:%M:%S.000+01:00"),
    dated(["Datum"], "%d.%m.%Y %H:%M"),
    dated(["When"], "%m/%d/%Y %I:%M %p"),
    dated(["When"], "%d/%m/%y %H:%M"),
    dated(["When"], "%d-%b-%Y %H:%M:%S"),
    dated(["time"], "%Y%m%d:%H%M"),
    dated(["time"], "%Y%m%d%H%M"),
    dated(["Date", "Time"], "%d/%m/%Y", "%H:%M"),
    dated(["Year", "Month", "Day", "Hour", "Minute"], "%Y", "%m", "%d", "%H", "%M"),
    dated(["From", "To"], "%Y-%m-%d %H:%M", end_formats=["%Y-%m-%d %H:%M"]),
    dated(["Date", "Start", "End"], "%d.%m.%Y", "%H:%M", end_formats=["%H:%M"]),
]
PREAMBLES = [[], [["An export"], []], [["Meter", "12345"], ["From", "2025-03-04"], []], [["# made by hand"]]]
FOOTERS = [[], [["Total", "1234"]], [[], ["Source: a meter (c) 2025"]], [["# end"]]]


def random_form(choose):
    """The file, the answers that its owner could give, and whether its rows are samples or means over a step."""
    (time_names, time_cells, answers), (name, factor, kind, unit) = choose.choice(TIMES), choose.choice(VALUES)
    separator, decimal = choose.choice([(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), ("|", ".")])
    quote = choose.choice(["", "", '"'])
    start = choose.choice([datetime.datetime(2025, 3, 4, 22), datetime.datetime(2024, 12, 31, 23)])
    values = factor * POWERS_W
    if kind == "total":
        values = choose.choice([0, 52_000 * factor]) + np.append(0, values.cumsum())
    answers = answers | {"unit": unit, "column": name, "decimal": decimal}
    answers["running_total"] = str(kind == "total").lower()

    header, body = [*time_names, name], []
    for row, value in enumerate(values):
        body.append([*time_cells(start + datetime.timedelta(seconds=row * STEP_S), row * STEP_S), value])
    if choose.random() < 0.3:
        header, body = [*header, "Wind (m/s)"], [[*row, choose.randint(0, 90) / 10] for row in body]
    if choose.random() < 0.3:
        labels, answers["where"] = ["import", "export"], "{Register: import}"
        header, copies = [*header, "Register"], [[[*row, label] for row in body] for label in labels]
        for row in copies[1]:
            row[len(time_names)] = 0
        body = [row for part in (zip(*copies, strict=True) if choose.random() < 0.5 else copies) for row in part]
    if choose.random() < 0.3:
        body.reverse()

    def text(cell):
        return quote + (cell if isinstance(cell, str) else f"{cell:.10g}".replace(".", decimal)) + quote

    lines = [separator.join(row) for row in choose.choice(PREAMBLES)]
    lines += [separator.join(map(text, row)) for row in (header, *body)]
    lines += [separator.join(row) for row in choose.choice(FOOTERS)]
    content = choose.choice(["\n", "\r\n"]).join([*lines, ""]).encode(choose.choice(["utf-8", "utf-8-sig", "utf-16"]))
    return content, answers, kind == "power" and time_names[-1] not in ("To", "End")


@fewer(200)
@given(st.integers(0, 2**32))
def test_a_profile_in_any_form_is_read_right_or_cured(seed):
    content, answers, samples = random_form(random.Random(seed))
    path = write(content)
    reading, _ = with_cures(lambda options: read_profile(FileProfile(path=path, **options)), answers)
    means_W = (POWERS_W[1:] + POWERS_W[:-1]) / 2 if samples else POWERS_W
    assert reading.series.duration_s == pytest.approx(STEP_S * len(means_W))
    assert reading.series.mean_power_W(STEP_S * np.arange(len(means_W) + 1.0)) == pytest.approx(means_W)
