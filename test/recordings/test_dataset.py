import numpy as np
import pytest

from prb_net_ros.common.errors import FileError
from prb_net_ros.common.files import atomic
from prb_net_ros.recordings import table
from prb_net_ros.recordings.dataset import read_dataset, write_dataset
from support.data import ROOT, SOURCES, measured


@pytest.fixture
def rows(simulated, tmp_path):
    write_dataset(tmp_path / "clean.csv", simulated[1000:1100])
    return [line.split(",") for line in (tmp_path / "clean.csv").read_text().splitlines()]


def text(rows, delimiter=","):
    return "".join(delimiter.join(row) + "\n" for row in rows)


def scaled(rows, factor, *prefixes):
    hit = [name.startswith(prefixes) for name in rows[0]]
    body = [
        [repr(float(x) * factor) if h else x for x, h in zip(row, hit, strict=True)]
        for row in rows[1:]
    ]
    return [rows[0], *body]


def with_cell(rows, line, column, value):
    rows[line - 1][rows[0].index(column)] = value
    return rows


SAVED = {
    "byte-order mark": lambda r: text(r).encode("utf-8-sig"),
    "UTF-16": lambda r: text(r, "\t").encode("utf-16"),
    "UTF-16 unmarked": lambda r: text(r).encode("utf-16-le"),
    "decimal commas": lambda r: text(r, ";").replace(".", ",").encode(),
    "title": lambda r: ("Stäbchen; take 1\n\n" + text(r)).encode("cp1252"),
    "blank rows": lambda r: text([*r[:9], [""], [""] * 31, *r[9:]]).replace("\n", "\r\n").encode(),
    "index": lambda r: text([[str(k or ""), *row] for k, row in enumerate(r)]).encode(),
    "order": lambda r: text([row[::-1] for row in r]).encode(),
    "case and spacing": lambda r: text([[f"{x.upper()} " for x in r[0]], *r[1:]], ", ").encode(),
}


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
def test_files_as_people_save_them_read_like_clean_ones(save, rows, tmp_path):
    (tmp_path / "saved.csv").write_bytes(save(rows))
    clean, saved = (read_dataset(tmp_path / f"{name}.csv") for name in ("clean", "saved"))
    np.testing.assert_array_equal(saved.tip, clean.tip)
    np.testing.assert_array_equal(saved.base.curve(), clean.base.curve())


BROKEN = {
    r"column p_b_\w, row 2: .*millimetres": lambda r: scaled(r, 1e3, "p_", "dp_", "ddp_"),
    r"column p_e_\w, row 2: .*millimetres": lambda r: scaled(r, 1e3, "p_e"),
    r"column phi_b_y, row 2: .*degrees": lambda r: scaled(r, 57.3, "phi", "dphi", "ddphi"),
    r"column dphi_b_\w, row \d+: .*degrees": lambda r: scaled(r, 57.3, "dphi"),
    r"column t, row 3: .*in seconds": lambda r: scaled(r, 1e3, "t"),
    "row 1: missing column p_b_x": lambda r: [row[:1] + row[2:] for row in r],
    "column p_e_y, row 7: the cell is empty": lambda r: with_cell(r, 7, "p_e_y", ""),
    "column dp_b_x, row 9: 'nan' is not": lambda r: with_cell(r, 9, "dp_b_x", "nan"),
    "column t, row 4: '#REF!' is not": lambda r: with_cell(r, 4, "t", "#REF!"),
    "column t, row 12: time runs backwards": lambda r: with_cell(r, 12, "t", "1"),
    "column p_b_x, row 1: unit 'mm'": lambda r: with_cell(r, 1, "p_b_x", "p_b_x [mm]"),
    "column t, row 1: the column appears twice": lambda r: [[*row, row[0]] for row in r],
    "row 5: 40 cells": lambda r: with_cell(r, 5, "t", "4,012"),
    "no data": lambda r: r[:1],
    "no header": lambda r: r[1:],
}


@pytest.mark.parametrize(("message", "damage"), BROKEN.items(), ids=list(BROKEN))
def test_bad_files_are_refused_with_the_place(message, damage, rows, tmp_path):
    (tmp_path / "bad.csv").write_text(text(damage(rows)))
    with pytest.raises(FileError, match=rf"bad\.csv.*{message}"):
        read_dataset(tmp_path / "bad.csv")


def test_another_rate_is_resampled(rows, tmp_path):
    (tmp_path / "slow.csv").write_text(text([rows[0], *rows[1::3]]))
    clean, slow = (read_dataset(tmp_path / f"{name}.csv") for name in ("clean", "slow"))
    np.testing.assert_allclose(slow.tip, clean.tip, atol=1e-4)
    np.testing.assert_allclose(slow.base.rotation, clean.base.rotation, atol=1e-6)


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(table.MAX_BYTES + 1)
    with pytest.raises(FileError, match="over the limit"):
        read_dataset(tmp_path / "huge.csv")


@pytest.mark.parametrize("source", SOURCES)
def test_a_file_in_the_authors_format_is_written_back_as_it_was(source, tmp_path):
    if source == "measured":
        original = measured("foam_cylinder/traj7.csv")
    else:
        original = ROOT / "test" / "released" / "take.csv"
    write_dataset(tmp_path / "copy.csv", read_dataset(original))
    theirs, ours = (
        np.genfromtxt(path, delimiter=",", names=True) for path in (original, tmp_path / "copy.csv")
    )
    assert set(ours.dtype.names) == set(theirs.dtype.names)
    for name in theirs.dtype.names:
        np.testing.assert_allclose(ours[name], theirs[name], atol=1e-9)


def test_an_interrupted_write_keeps_the_old_file(tmp_path):
    (tmp_path / "a.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic(tmp_path / "a.csv") as partial:
        partial.write_text("new")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
