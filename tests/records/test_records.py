"""One record, saved in the many ways that people save them, must always read the same."""

from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from autotune.api.fitting import fit
from autotune.errors import InputError
from autotune.records.reading import Request, to_record
from autotune.records.table import read_table

T = 2.0 * np.arange(60)
U = np.where(T < 20, 950.0, 1200.0)
Y = np.round(-20.5 + 2500 * (1 - np.exp(-np.maximum(T - 25, 0) / 15)), 2)
START = datetime(2024, 1, 31, 23, 59, 10)


def text(header="Time (s),Valve,Flow", row="{t:g},{u:g},{y:.2f}", above=""):
    rows = [
        row.format(t=t, u=u, y=y, k=k, at=START + timedelta(seconds=t), epoch=1.7e9 + t, ms=1.7e12 + 1e3 * t)
        for k, (t, u, y) in enumerate(zip(T, U, Y, strict=True))
    ]
    return above + "\n".join([header] * bool(header) + rows) + "\n"


def european(content):
    return content.translate(str.maketrans(",.", ".,"))


@pytest.fixture
def read(tmp_path):
    def read(content, decimal=None, **request):
        path = tmp_path / "record.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return to_record(read_table(path, decimal), "record", Request(**request))

    return read


def stamped(form):
    return text("Stamp\tValve\tFlow", "{at:" + form + "}\t{u:g}\t{y}")


FORMS = {
    "plain": text(),
    "no header": text(""),
    "title and details": text(above="Bump test, loop 4\nDate,2024-01-31\nGain,1,2\n\n"),
    "title without header": text("", above="Bump test\n"),
    "units row": text("Time,Valve,Flow\ns,%,l/min"),
    "comments": text("# time valve flow", "{t} {u} {y}").replace("\n40.0", "\n# 1 2 3 4\n40.0"),
    "spaces with units": text("Time (s) Valve (%) Flow (l/h)", "  {t:8.1f} {u:8.1f} {y:10.2f}"),
    "padded tabs": text("Time\tValve\tFlow", "{t}\t\t{u}\t\t{y}"),
    "markdown": text("| t | u | y |\n|---|---|---|", "| {t} | {u} | {y} |"),
    "index columns": text(",Unnamed: 0,Time,Valve,Flow", "{k},{k},{t},{u},{y}"),
    "row names": text('"t" "u" "y"', '"{k}" {t} {u} {y}'),
    "numbered header": text("0,1,2"),
    "decimal commas": european(text("Zeit;Ventil;Fluss", "{t};{u};{y}")),
    "decimal commas and spaces": european(text("", "{t} {u} {y}")),
    "grouped with points": european(text("t;u;y", "{t:g};{u:,.0f};{y:,.2f}")),
    "grouped with commas": text(row='{t:g},"{u:,.0f}","{y:,.2f}"'),
    "units in cells": text(row="{t:g} s,{u:g} rpm,{y} °C").replace("-", "−"),
    "set point": text("Time,FIC.SP,FIC.PV,FIC.OP", "{t},{k},{y},{u}"),
    "utf-16": text().encode("utf-16"),
    "code page": text("Time,Válvula,°C").encode("cp1252"),
    "empty rows": text().replace("\n20,", "\n\n,,\n20,") + ",,\n",
    "iso": stamped("%Y-%m-%dT%H:%M:%S+01:00"),
    "day first": stamped("%d.%m.%Y %H:%M:%S,000"),
    "month first": stamped("%m/%d/%y %I:%M:%S %p"),
    "month name": stamped("%d-%b-%y %H:%M:%S"),
    "clock past midnight": stamped("%H:%M:%S"),
    "minutes and seconds": stamped("%M:%S.0"),
    "compact": stamped("%Y%m%d%H%M%S"),
    "date and time apart": text("Date,Time,Valve,Flow", "{at:%d/%m/%Y},{at:%H:%M:%S},{u},{y}"),
    "stamp split by spaces": text("Time Valve Flow", "{at} {u} {y}"),
    "epoch": text("timestamp,u,y", "{epoch},{u},{y}"),
    "epoch in ms": text("timestamp,u,y", "{ms:.0f},{u},{y}"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_the_same(read, form):
    record = read(FORMS[form])
    assert np.c_[record.time, record.inputs, record.outputs] == pytest.approx(np.c_[T, U, Y])
    assert any("took" in message for message in [*record.notes, *record.warnings])


def test_columns_by_name_in_any_case_or_by_number(read):
    record = read(text("Time [min],Valve (%),Flow"), time="time", inputs=["VALVE"], outputs=["3"])
    assert (record.input_names, record.output_names, record.time_unit) == (["Valve (%)"], ["Flow"], "min")


def test_bad_cells_are_missing_and_reported(read):
    lines = text("Time,Valve,Flow,Quality", "{t},{u},{y},Good").splitlines()
    lines[1], lines[4], lines[6] = "0,950,Bad,Good", "6,950,0,Bad", "10,-9999,-20.5,Good"
    record = read("\n".join(lines))
    assert np.flatnonzero(np.isnan(record.outputs)).tolist() == [0, 3]
    assert np.flatnonzero(np.isnan(record.inputs)).tolist() == [3, 5]
    assert "line 2: 'Bad'" in " ".join(record.warnings)


def test_a_missing_cell_between_spaces_does_not_shift_its_neighbour(read):
    record = read(text("t u y", "{t:g} {u:g} {y}").replace("\n4 950 ", "\n4 "))
    assert np.isnan(record.inputs[2, 0])
    assert "line 4" in record.warnings[0]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("Time,u,y\n", {}, "no table"),
        (text("t,Q1,T1,T2", "{t},{u},{y},{y}"), {}, r"candidates are 2 \(Q1\), 3 \(T1\), 4 \(T2\)"),
        (text("t,Output,PV,Load", "{t},{u},{y},{y}"), {}, "cannot tell"),
        (text("", "{u},{y}"), {}, "--dt"),
        (text("sample,u,y", "{k},{u},{y}"), {}, "--dt"),
        (text(), {"inputs": ["Valv"]}, "did you mean 'Valve'"),
        (text(), {"inputs": [0]}, "from 1 to 3"),
        (text(), {"inputs": [2], "outputs": ["valve"]}, "twice"),
        (text("t,Flow (%),Flow (l/h)"), {"outputs": ["flow"]}, "matches the columns"),
        (text("t,Tag,y", "{t},FIC,{y}"), {"inputs": [2], "outputs": [3]}, "does not hold numbers"),
        (text(row="{t:g},{u:g},{y:.2f}").replace(".", ","), {}, "decimal commas"),
        (text().replace("\n8,950,-20.50", "\n8,950,-20,50"), {}, "line 6 has more cells"),
        (text(row='{t:g},"{u:,.0f}",{y:.0f}'), {}, "1,200 may mean 1.200 or 1200"),
        (text(row="0:{k:02d},{u},{y}"), {}, "--time-format %H:%M"),
        (b"PK\x03\x04junk", {}, "not a readable xlsx"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_unclear_records_are_refused_with_the_cause(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_options_settle_what_is_unclear(read):
    assert read(text(row='{t:g},"{u:,.0f}",{y:.0f}'), decimal=".").inputs[:, 0] == pytest.approx(U)
    assert read(text(row="0:{k:02d},{u},{y}"), time_format="%H:%M").time == pytest.approx(30 * T)
    assert read(text("", "{u},{y}"), dt=2).time == pytest.approx(T)


def test_frames_workbooks_and_units_of_time(tmp_path):
    frame = pd.DataFrame({"u": U, "y": Y}, index=START + pd.to_timedelta(T, unit="s"))
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"About": ["a test"]}).to_excel(book, sheet_name="Notes")
        frame.to_excel(book, sheet_name="Data", startrow=2)
    in_minutes = pd.DataFrame({"time_min": T / 60, "u": U, "y": Y})
    result = fit([frame, tmp_path / "book.xlsx", in_minutes], model="fopdt", time_unit="min")
    assert result.problem()["time_unit"] == "min"
    for record in result.records:
        assert dict(record.elements[0][0].values) == pytest.approx(
            {"K": 10, "T": 0.25, "L": 5 / 60}, rel=1e-3
        )
    with pytest.raises(InputError, match="did you mean 'Data'"):
        fit(tmp_path / "book.xlsx", sheet="Date")
