"""Seeded properties: however a table is saved, it reads as the table that was saved."""

import csv
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from table_files import read_table

from stratgm.tables import write_table

WORDS = ["control", "São Paulo", "a,b", "x;y", 'say "hi"', "two\nlines", "<b>", "$x$", "Zoë"]
FORMULAS = ["=1+1", "+cmd", "-2+3", "@SUM(A1)", "'=quoted"]


def random_frame(rng, words=WORDS):
    size = rng.integers(3, 30)
    days = pd.to_datetime(rng.integers(0, 20_000, size), unit="D").as_unit("us")
    columns = {
        "group": rng.choice(rng.choice(words, 3), size).tolist(),
        "age": rng.integers(-5, 100, size),
        "größe": rng.integers(-(10**5), 10**5, size) + rng.choice([0.25, 0.5], size),
        "day": days,
        "flag": rng.random(size) < 0.5,
    }
    return pd.DataFrame(columns)[list(rng.permutation(list(columns)))]


def save_messily(frame, path, rng, damage=None):
    """Save with random habits. Return each row's line. `damage` is (row, column, text)."""

    def sometimes():
        return rng.random() < 0.35

    delimiter = str(rng.choice(list(",;\t|")))
    point = "," if sometimes() else "."
    spell = {
        "group": str,
        "flag": (lambda value: str(value).upper()) if sometimes() else str,
        "age": f"{{}}{point}0".format if sometimes() else str,
        "größe": lambda value: str(value).replace(".", point),
        "day": str(rng.choice(["{:%Y-%m-%d}", "{:%d.%m.%Y}", "{:%Y/%m/%d}", "{:%d %b %Y}"])).format,
    }
    rows = [[spell[name](row[name]) for name in frame] for row in frame.to_dict("records")]
    if damage:
        rows[damage[0]][list(frame).index(damage[1])] = damage[2]
    rows.insert(0, list(frame))
    if sometimes():
        rows = [[f" {cell} " for cell in row] for row in rows]
    if sometimes():
        rows = [[str(number) if number else "", *row] for number, row in enumerate(rows)]
    if sometimes():
        rows = [[*row, ""] for row in rows]
    text, lines, gaps = io.StringIO(), [], sometimes()
    quoting = csv.QUOTE_ALL if sometimes() else csv.QUOTE_MINIMAL
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator="\n")
    if sometimes():
        text.write(f"Report, 2024{delimiter * int(rng.integers(3))}\n\n")
    for row in rows:
        lines.append(text.getvalue().count("\n") + 1)
        writer.writerow(row)
        if gaps and sometimes():
            text.write(str(rng.choice(["", "  ", delimiter * (len(row) - 1)])) + "\n")
    encoding = str(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    newline = str(rng.choice(["\n", "\r\n", "\r"]))
    path.write_text(text.getvalue(), encoding=encoding, newline=newline)
    return lines[1:]


@pytest.mark.parametrize("seed", range(100))
def test_a_messy_file_reads_as_the_clean_table(tmp_path, seed):
    rng = np.random.default_rng(seed)
    frame = random_frame(rng)
    lines = save_messily(frame, tmp_path / "a.csv", rng)
    table = read_table(tmp_path / "a.csv")
    assert_frame_equal(table.frame, frame, check_exact=True)
    assert table.lines.tolist() == lines


@pytest.mark.parametrize("seed", range(40))
def test_one_bad_cell_is_located_and_one_missing_cell_is_counted(tmp_path, seed):
    rng, path = np.random.default_rng(seed), tmp_path / "a.csv"
    frame = random_frame(rng)
    row, column = rng.integers(len(frame)), str(rng.choice(["age", "größe", "day"]))
    lines = save_messily(frame, path, rng, (row, column, "oops"))
    with pytest.raises(ValueError, match=f"line {lines[row]}, column '{column}': ' ?oops"):
        read_table(path, drop_missing=True)
    lines = save_messily(frame, path, rng, (row, column, str(rng.choice(["", "NA", "#N/A"]))))
    table = read_table(path, drop_missing=True)
    assert table.dropped_lines.tolist() == [lines[row]]
    assert_frame_equal(table.frame, frame.drop(index=row).reset_index(drop=True))


def test_random_damage_raises_only_value_errors(tmp_path):
    rng, path, refused = np.random.default_rng(0), tmp_path / "a.csv", 0
    for _ in range(150):
        save_messily(random_frame(rng).head(4), path, rng)
        data = bytearray(path.read_bytes())
        for position in rng.integers(len(data), size=rng.integers(1, 4)):
            data[position] = rng.choice(list(b'",;\n\0 .-9\xff'))
        path.write_bytes(data[: rng.integers(2 * len(data))])
        try:
            assert not read_table(path).frame.isna().any(axis=None)
        except ValueError as error:
            assert str(path) in str(error)  # noqa: PT017 (either outcome is allowed)
            refused += 1
    assert 0 < refused < 150


@pytest.mark.parametrize("suffix", ["csv", "tsv", "parquet", "xlsx"])
@pytest.mark.parametrize("seed", range(8))
def test_what_is_written_reads_back(tmp_path, suffix, seed):
    frame = random_frame(np.random.default_rng(seed), WORDS + FORMULAS)
    frame = frame.rename(columns={"age": "=age"})
    before = frame.copy()
    write_table(frame, tmp_path / f"a.{suffix}")
    assert_frame_equal(frame, before)
    assert_frame_equal(read_table(tmp_path / f"a.{suffix}").frame, frame, check_exact=True)


def test_a_spreadsheet_runs_no_label(tmp_path):
    frame = pd.DataFrame({"=name": pd.Categorical(FORMULAS), "value": -1.5})
    write_table(frame, tmp_path / "a.xlsx")
    cells = openpyxl.load_workbook(tmp_path / "a.xlsx").active["A"]
    assert [(cell.value, cell.data_type) for cell in cells] == [
        (text, "s") for text in ["=name", *FORMULAS]
    ]
    write_table(frame, tmp_path / "a.csv")
    lines = (tmp_path / "a.csv").read_text().splitlines()
    assert lines == ["'=name,value", *(f"'{text},-1.5" for text in FORMULAS)]


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
def test_tuples_are_written_as_text(tmp_path, suffix):
    write_table(pd.DataFrame({"vertex": [(1, "f"), (2, "m")]}), tmp_path / f"a.{suffix}")
    assert read_table(tmp_path / f"a.{suffix}").frame["vertex"].tolist() == ["(1, 'f')", "(2, 'm')"]


def test_a_failed_write_leaves_nothing(tmp_path):
    with pytest.raises(ValueError, match="must end in .csv"):
        write_table(pd.DataFrame({"x": [1]}), tmp_path / "a.doc")
    with pytest.raises(ValueError, match="a sheet cannot hold"):
        write_table(pd.DataFrame({"x": ["bell\a"]}), tmp_path / "a.xlsx")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_intervals_and_periods_are_written_as_text(tmp_path, suffix):
    frame = pd.DataFrame(
        {"bin": pd.interval_range(0, 2), "quarter": pd.period_range("2020", periods=2, freq="Q")}
    )
    write_table(frame.assign(label=[" =1", "b"]), tmp_path / f"a.{suffix}")
    found = read_table(tmp_path / f"a.{suffix}").frame
    assert found[["bin", "quarter"]].values.tolist() == frame.map(str).values.tolist()
    assert found.label[0].strip() == "=1"
