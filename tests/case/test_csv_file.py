"""CSV files as people save them, and those that could be read in two ways."""

import pytest

from qopt_mpi.case import csv_file
from qopt_mpi.errors import InputError

TABLE = [[0.5, 1.25, -1500.0], [2.0, 3.125, 0.002]]
PLAIN = "x,y,value\n0.5,1.25,-1500\n2,3.125,0.002\n"


@pytest.fixture
def read(tmp_path):
    def read(content, corners=1, dim=2, size=1):
        path = tmp_path / "a.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return csv_file.read_csv(path, corners, dim, size)

    return read


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("utf-16"),
        PLAIN.replace("\n", "\r").encode("utf-8-sig"),
        PLAIN.replace(",", ";"),
        PLAIN.replace(",", "\t").replace(".", ","),
        "sep=;\nBrunnen (x, y) in m;;\n\n" + PLAIN.replace(",", ";").replace(".", ",") + ";;\n",
        "Wells at x and y\n" + PLAIN.replace("\n", ",\n"),
        "# x y value\n  0.5   1.25 -1.5D3\n# the second\n2\t3.125 2E-3",
        'Name,VALUE,Y [m],X (m)\n"a, b","-1,500",1.25,0.5\n#2,0.002,3.125,2\n',
        "x;y;value;Ort\n0,5;1,25;-1.500,0;Köln\n2;3,125;0,002;St. Veit\n".encode("cp1252"),
        "x;y;value\nm;m;l/s\n0,5;1,25;−1\xa0500\n2;3,125;2e-3\nEnd of table\n",
        'x,y,value\n"0,5","1,25",-1500\n2,"3,125","0,002"\n',
        "x,y,value,name\n0.5,1.25,-1500,井戸\n2,3.125,0.002\n".encode("shift-jis"),
    ],
)
def test_the_same_table(read, content):
    corners, values, _ = read(content)
    assert [[*c[0], *v] for c, v in zip(corners.tolist(), values.tolist(), strict=True)] == TABLE


@pytest.mark.parametrize("header", ["x0,y0,x1,y1", "X_1,Y_1,X_2,Y_2"])
def test_segments_with_vectors(read, header):
    corners, values, _ = read(f"value_y,value_x,{header}\n6,5,1,2,3,4\n", corners=2, size=2)
    assert (corners.tolist(), values.tolist()) == ([[[1, 2], [3, 4]]], [[5, 6]])


def test_a_skipped_row_gets_a_note(read):
    assert "line 4" in read(PLAIN + "NA,NA,NA\n").notes[0]
    corners, _, notes = read("name,x,y\na,1,2\nb,3,4\nTotal,4,6\n")
    assert (len(corners), "line 4" in notes[0]) == (2, True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no header"),
        ("0.5,0.5,1\n", "no header names the columns x,y"),
        ("x,z,value\n1,2,3\n", "line 1 lacks y"),
        ("x,y\n\n", "no rows"),
        ("x,y,X\n1,2,3\n", "two columns called x"),
        ("x,y,value\n0,5,0,5,1\n", "line 2 has 5 columns.*semicolons"),
        (PLAIN + "1,,3\n", "line 4, column y: it is empty"),
        (PLAIN + "1,2\n", "line 4, column value: it is empty"),
        (PLAIN + "#N/A,1,3\n", 'line 4, column x: "#N/A"'),
        (PLAIN + "1,2,nan\n", "not a finite number"),
        (PLAIN + "1,2,1e999\n", "not a finite number"),
        (PLAIN + "1,2,5%\n", "not a finite number"),
        ("x;y;value\n1;2;1.500\n", 'line 2: "1.500" could be 1.5 or 1500'),
        ("x;y;value\n0,5;2;1.500\n", "could be"),
        ("x\ty\tvalue\n1\t2\t1,500\n", "could be"),
        (b"PK\x03\x04", "workbook"),
        (bytes(range(256)), "not text"),
    ],
)
def test_refusal(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_the_size_limit(read, monkeypatch):
    monkeypatch.setattr(csv_file, "MAX_BYTES", 10)
    with pytest.raises(InputError, match="too large for a CSV file"):
        read(PLAIN)
