"""CSV files as instruments and spreadsheets save them."""

import pytest

from mgsim.datafiles import sheets
from mgsim.datafiles.files import DataError

TIMES, CURRENTS = [0, 0.5, 1500], [1.125, -0.0025, 1234.5]
CLEAN = "t,i\n0,1.125\n0.5,-2.5e-3\n1500,1234.5\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "clean": CLEAN,
    "decimal commas": GERMAN,
    "tabs": GERMAN.replace(";", "\t"),
    "spaces": GERMAN.replace(";", "  ").replace("t  i", "t (s)  i [nA]"),
    "padded": CLEAN.replace(",", ", "),
    "quoted commas": '"t","i"\n"0","1,125"\n"0,5","-2,5E-3"\n"1500","1234,5"',
    "thousands": 't,i\n0,1.125\n0.5,\N{MINUS SIGN}2.5D-3\n"1,500","1,234.5"',
    "german thousands": "t;i\n0;1,125\n0,5;-0,0025\n1 500;1.234,5",
    "titles": f'Cell 3, run 2\n"Scan\nrate";0,1\n2024\n\n{GERMAN}\nEnd of data',
    "units": CLEAN.replace("t,i", "sep=,\nt/s,i (nA)"),
    "row of units": CLEAN.replace("t,i", "Sample,A\nt,i\ns,nA"),
    "comments": "# Saved by NumPy\n# " + CLEAN.replace("\n1500", "\n# paused\n1500"),
    "gaps": "t,note,i,\n,,\n0,ok,1.125,\n0.1,,\n0.2,,#N/A\n0.3\n\n0.5,,-2.5e-3\n1500,,1234.5",
    "margin": "".join(f",,{line}\n" for line in CLEAN.splitlines()),
}


def read(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    sheet = sheets.Sheet(path, ["i"])
    return [values.tolist() for values in sheet.pairs(sheet.find("i") or 1)[1:]]


@pytest.mark.parametrize("name", FORMS)
def test_a_form_gives_the_clean_values(name, tmp_path):
    for encoding, ending in [("utf-8-sig", "\r\n"), ("utf-16", "\n"), ("utf-16-be", "\r")]:
        content = FORMS[name].replace("\n", ending).encode(encoding)
        assert read(tmp_path / "a.csv", content) == [TIMES, CURRENTS]


def test_spaces_after_commas_do_not_make_them_decimal(tmp_path):
    assert read(tmp_path / "a.csv", "t, i, q\n1, 1.125, 5\n2, 2.375, 6") == [[1, 2], [1.125, 2.375]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t;i\n1;1,125\n2;2,375", "line 2: '1,125' may be 1.125 or 1125"),
        ("t\ti\n500\t1\n1.000\t2", "line 3: '1.000' may be"),
        ("t;i\n0;0.5\n1;1,234", "line 3: '1,234' may be"),
        ("t;i\n0;0,5\n1;0.7", "line 3: column 2 has another decimal mark than line 2"),
        ("t,i\n0,5,1,5\n1,5,2,5", "line 2: has 4 cells.*decimal commas"),
        ("0,5,1,5\n1,5,2,5", "line 1: its commas may be decimal"),
        ("t i q\n0 1 2\n1 3\n2 4 5", "line 3: has 2 cells for 3"),
        ("t,i\nO.5,1\n1,2\n2,3", "line 2: 'O.5' is not a number"),
        ("t,i\n0,1\n1,5%\n2,3", "line 3: '5%'"),
        ("t,i\n0,1\n#REF!,2\n2,3", "line 3: '#REF!'"),
        ("t,i\n0,1\n1,2\n2,1e999", "line 4: '1e999'"),
        ("t,i\n0,1\n1,2\n\nt,i\n0,3\n1,4", "line 5: 't'"),
        ("t,i\n0,1\n1,2\nTotal,3", "line 4: 'Total'"),
        ("t,i\n0,1\n,2\n2,3", "line 3: the first column is empty"),
        ('t,i,note\n0,1,"a\n1,2,b\n2,3,c', "line 2: a quotation mark"),
        (",t,i\n0,0.5,1\n1,0.7,2", "first column has no heading"),
        ("t,i (A),i (mA)\n0,1,2", "two columns"),
        ("t,i", "no row with two numbers"),
        (b"PK\3\4\0\0\1", "workbook"),
        ("0,1\n" * 300, "larger than"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_ambiguous_is_refused_with_its_line(content, message, tmp_path, monkeypatch):
    monkeypatch.setattr(sheets, "LARGEST_FILE", 1000)
    with pytest.raises(DataError, match=message):
        read(tmp_path / "a.csv", content)
