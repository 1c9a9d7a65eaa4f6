"""One record, saved in the many ways that people save them, must always read the same."""

import gzip
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from openpyxl import Workbook
from scipy.io import savemat

from autotune.api.fitting import fit
from autotune.errors import InputError
from autotune.records.formats import read_table
from autotune.records.reading import Request, to_record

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
    "a row for each tag": text("Time,Tag,Value,Quality", "{at},FIC.OP,{u},Good\n{at},FIC.PV,{y},Good"),
    "tags without a header": text("", "{t};valve;{u}\n{t};temp;{y}"),
    "one tag after the other": text("TagName,DateTime,Value", "PV,{at},{y}") + text("", "OP,{at},{u}"),
    "tags among others": text(
        "_time,_value,_field,Millitm", "{at},{u},u,{k}\n{at},{y},y,{k}\n{at},AUTO,mode,{k}"
    ),
    "serial stamps": text("08:00:00.000 -> pwm temp", "{at:%H:%M:%S}.250 -> {u} {y}").replace(
        "08:00:00", "23:59:09"
    ),
    "stamps in brackets": text("", "[{at:%H:%M:%S}.000] {u},{y}"),
    "serial labels": text("Rig ready, version: 2", "t={t} s  PWM: {u} %  Temp: {y} C"),
    "labels on their own lines": text("", "{at:%H:%M:%S}.000 -> pwm:{u}\n{at:%H:%M:%S}.004 -> temp:{y}"),
    "stray NUL bytes": "\0\0" + text().replace("\n20,", "\n\0" + "20,") + "\0" * 5000,
    "banner and footer": text("t u y", "{t} {u} {y}") * 1
    + "".join(["# idle\n"] * 600)
    + 'the test ended at 12 with "no fault\n',
    "sample time in the header": text("Valve,Flow", "{u},{y}", above="Sample interval,2 s\n\n"),
    "sample rate in the header": text("n,Valve,Flow", "{k},{u},{y}", above="Sampling rate: 0.5 Hz\n"),
    "oscilloscope": text("X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-4e1,2.0e0,", "{k},{u},{y},"),
    "properties above": text(
        "Name;Valve;Name;Flow\nData-Type;REAL;Data-Type;REAL\nUnit;%;Unit;-\n", "{t:g};{u};{t:g};{y}"
    ),
    "one zone": stamped("%Y-%m-%d %H:%M:%S JST"),
    "a place's zone": stamped("%Y-%m-%d %H:%M:%S Europe/Berlin"),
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
        (
            b"PK\x03\x04mimetypeapplication/vnd.oasis.opendocument.spreadsheet",
            {},
            "an OpenDocument spreadsheet",
        ),
        (b"MATLAB 7.3 MAT-file", {}, "MATLAB 7.3 file.*-v7"),
        (b"MATLAB 5.0 MAT-file", {}, "not a readable MATLAB file"),
        (b"PAR1\x15\x04", {}, "a Parquet file"),
        (b"TDSm\x0e\x00\x00\x00", {}, "a LabVIEW TDMS file"),
        (b"%PDF-1.7", {}, "a PDF"),
        (gzip.compress(b"1,2,3"), {}, "gzip archive"),
        ('{"t": [1, 2, 3],\n"u": [1, 2, 3]}', {}, "a JSON file"),
        ("<?xml version='1.0'?>\n<a>1 2</a>", {}, "an XML file"),
        (bytes(range(256)) * 9, {}, "not text|not valid"),
        (stamped("%Y-%m-%d %H:%M:%S CET").replace("00:00:00 CET", "00:00:00 XYZ"), {}, "XYZ is not known"),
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


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d %H:%M:%S %Z", "%d.%m.%Y %H:%M:%S (%Z)", "%Y-%m-%d %H:%M:%S PLACE"]
)
@pytest.mark.parametrize(
    ("place", "start"),
    [
        ("Europe/Berlin", "2026-03-29 00:20"),
        ("Europe/London", "2026-10-25 00:10"),
        ("America/Chicago", "2026-11-01 06:10"),
    ],
)
def test_stamps_that_name_their_zone_run_on_through_a_clock_change(read, place, start, form):
    stamps = (pd.Timestamp(start, tz="UTC") + pd.to_timedelta(T, "min")).tz_convert(place)
    rows = (
        f"{at.strftime(form).replace('PLACE', place)},{u},{y}" for at, u, y in zip(stamps, U, Y, strict=True)
    )
    assert read("Time,OP,PV\n" + "\n".join(rows)).time == pytest.approx(60 * T)


@pytest.mark.parametrize(("hours", "mended"), [(-1, True), (1, False)])
def test_a_jump_of_an_hour_in_plain_stamps_is_never_passed_over(read, hours, mended):
    stamps = START + pd.to_timedelta(T + 60 * hours * (T > 70), "min")
    record = read(pd.DataFrame({"Time": stamps, "OP": U, "PV": Y}).to_csv(index=False))
    assert "just an hour" in record.warnings[0] and np.allclose(record.time, 60 * T) == mended


PLANT = {"K": 10, "T": 15, "L": 5}


def _fitted(path, content=None, **options):
    if content is not None:
        path.write_text(content)
    result = fit(path, model="fopdt", **options)
    assert dict(result.elements[0][0].values) == pytest.approx(PLANT, rel=2e-3)
    return result


def _flow(t):
    return -20.5 + 2500 * (1 - np.exp(-np.maximum(t - 25, 0) / 15))


def test_signals_on_their_own_clocks_and_logged_on_change(tmp_path):
    times = np.append([0.7, 9.1], np.arange(24.3, 118, 1.7))
    tall = ["0,OP,950", "20,OP,1200", *(f"{t},PV,{_flow(t)}" for t in times)]
    assert not _fitted(tmp_path / "tall.csv", "t,tag,value\n" + "\n".join(tall)).warnings
    wide = (f"{('0,950', '20,1200', ',')[min(k, 2)]},{t},{_flow(t)}" for k, t in enumerate(times))
    _fitted(tmp_path / "wide.csv", "Time,Valve,Time,Flow\n" + "\n".join(wide), inputs=2, outputs=4)
    odd = (f"{t},{k},{value},{7 + j}" for j, t in enumerate(T) for k, value in ((11, U[j]), (12, Y[j])))
    _fitted(tmp_path / "odd.csv", "t,a,b,c\n" + "\n".join(odd), tag="a", value="b", inputs="11", outputs="12")


def test_of_a_clock_that_restarts_the_run_with_the_test_is_kept(tmp_path):
    idle = "".join(f"{t},950,-20.5\n" for t in range(0, 30, 2))
    assert (
        "as after a restart" in _fitted(tmp_path / "log.csv", "t,u,y\n" + idle + text("t,u,y")).warnings[-1]
    )
    with pytest.raises(InputError, match="time goes back"):
        _fitted(tmp_path / "two.csv", text() + text(""))


def test_steps_that_were_not_logged_may_fall_between_the_rows(tmp_path):
    rows = "".join(f"{t},{_flow(t)}\n" for t in T + 0.6)
    _fitted(tmp_path / "y.csv", "t,y\n" + rows, steps={20: 1200}, input_before=950)
    with pytest.raises(InputError, match="--step TIME=VALUE"):
        fit(tmp_path / "y.csv")


@pytest.mark.parametrize(
    ("variables", "options"),
    [
        ({"t": T, "u": U, "y": Y, "note": "a test"}, {}),
        ({"data": np.c_[T, U, Y]}, {}),
        ({"u": U, "y": Y, "Ts": 2}, {}),
        ({"log": {"time": T, "signals": {"values": np.c_[U, Y], "label": "loop"}}}, {"inputs": "loop_1"}),
    ],
)
def test_matlab_files(tmp_path, variables, options):
    savemat(tmp_path / "test.mat", variables, do_compression=True)
    _fitted(tmp_path / "test.mat", **options)


def test_a_workbook_is_read_as_it_is_shown(tmp_path):
    book = Workbook()
    book.active.append(["Time", "Valve", "Flow"])
    for t, u, y in zip(T, U, Y, strict=True):
        book.active.append([1 + (t - 50) / 86400, u / 100, y])
        row = book.active[book.active.max_row]
        row[0].number_format, row[1].number_format = "h:mm:ss", "0.0%"
    book.save(tmp_path / "shown.xlsx")
    _fitted(tmp_path / "shown.xlsx")


def test_times_in_milliseconds_are_shown_in_seconds(tmp_path):
    result = fit(pd.DataFrame({"time_ms": 1000 * T, "u": U, "y": Y}), model="fopdt")
    assert result.time_unit == "ms" and result.elements[0][0].lags == pytest.approx([15_000], rel=1e-3)
    assert result.elements[0][0].rows("ms")[1][:2] == ("lag (s)", pytest.approx(15, rel=1e-3))
