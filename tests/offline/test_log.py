"""A log reads the same however it was saved, and a bad one is refused with its cause."""

import contextlib
import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kinself.errors import KinselfError
from kinself.offline.csv_table import MAX_MIB, MAX_ROWS
from kinself.offline.log_reader import read_joints, read_log
from kinself.offline.units import Units

HEADER = ["q1", "q2", "x", "y", "z"]
PLAIN = "q1,q2,x,y,z\n0.5,-1.25,0.1,0.2,0.3\n0.75,1,0.4,0.5,0.6\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **units):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_log(path, Units(**units))

    return read


@pytest.mark.slow
@settings(max_examples=60)
@given(
    rows=st.lists(st.lists(st.floats(-3, 3), min_size=5, max_size=5), min_size=1, max_size=6),
    columns=st.permutations(range(5)),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", "|.", " ."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from([[], ["Meßreihe of q1"], ["# a comment", ""]]),
    case=st.sampled_from([str.lower, str.upper]),
)
def test_any_way_of_saving(read, rows, columns, marks, encoding, newline, title, case):
    delimiter, decimal = marks
    cells = [HEADER, *([repr(value).replace(".", decimal) for value in row] for row in rows)]
    lines = [case(delimiter.join(row[i] for i in columns)) for row in cells]
    log = read(newline.join(title + lines).encode(encoding))
    assert np.hstack([log.values, log.positions]).tolist() == sorted(rows)


def test_rows_may_lack_an_orientation_or_a_position(read):
    log = read("q1,x,y,z,qx,qy,qz,qw,note\n1,1,2,3,0,0,0,1,a\n2,1,2,3,,,,,b\n3,,,,,,,,hidden\n")
    assert log.samples(np.zeros(1, bool)).oriented.tolist() == [True, False]
    assert (log.unseen, log.lines.tolist()) == (1, [2, 3])


def test_two_logs_joined_and_pasted_with_a_code_fence(read):
    assert len(read(f"```csv\n{PLAIN}{PLAIN}```\n").values) == 4


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ("", "It is empty"),
        ("a,b\n1,2\n", "no header with a column 'q1'"),
        (b"PK\x03\x04zip", "spreadsheet"),
        ("q1,x,y,z\n", "no row with a position"),
        ("q1,x,y\n1,2,3\n", "no column 'z'"),
        ("q1,q3,x,y,z\n1,2,3,4,5\n", "no column 'q2'"),
        ("q1,q999,x,y,z\n1,2,3,4,5\n", "The limit is"),
        ("q1,x,x,y,z\n1,2,3,4,5\n", "more than one column 'x'"),
        (PLAIN + "1,two,3,4,5\n", "line 4: q2 is 'two'"),
        (PLAIN + "1,inf,3,4,5\n", "line 4: q2"),
        (PLAIN + "1,,3,4,5\n", "line 4: q2 is empty"),
        (PLAIN + "0,5,1,5,3,4,5\n", "semicolons"),
        ("q1,x,y,z,qx,qy,qz,qw\n1,1,2,3,0,0,0,2\n", "unit quaternion"),
        ("q1,x,y,z,qx,qy,qz\n1,1,2,3,0,0,0\n", "no column 'qw'"),
        ('q1,x,y,z,orientation\n1,1,2,3,"[0, 0, 0, 1]"\n', "qx, qy, qz, qw"),
        ("q1,q2,x,y,z\n45,90,0.1,0.2,0.3\n", "looks like degrees. Add --degrees"),
        ("q1,q2,x,y,z\n1,1,100,200,300\n", "looks like millimetres. Add --millimetres"),
    ],
)
def test_a_bad_log_is_refused_with_its_cause(read, content, complaint):
    with pytest.raises(KinselfError, match=complaint):
        read(content)


def test_flags_convert_degrees_and_millimetres(read):
    log = read("q1,q2,x,y,z\n90,250,100,200,300\n", degrees=True, millimetres=True)
    samples = log.samples(np.array([False, True]))
    assert np.allclose(samples.joints, [[np.pi / 2, 0.25]])
    assert np.allclose(samples.positions, [[0.1, 0.2, 0.3]])


def test_joints_keep_their_order_and_must_suit_the_model(tmp_path):
    (path := tmp_path / "joints.csv").write_text("q2,q1\n1,3\n0,2\n")
    assert read_joints(path, np.zeros(2, bool), Units()).tolist() == [[3, 1], [2, 0]]
    with pytest.raises(KinselfError, match="Give q1 to q3"):
        read_joints(path, np.zeros(3, bool), Units())


@pytest.mark.slow
def test_limits(read, tmp_path):
    with pytest.raises(KinselfError, match="limit of 200,000 rows"):
        read("q1,x,y,z\n" + "0,0,0,0\n" * (MAX_ROWS + 1))
    os.truncate(tmp_path / "log.csv", (MAX_MIB << 20) + 1)
    with pytest.raises(KinselfError, match=f"limit of {MAX_MIB} MiB"):
        read_log(tmp_path / "log.csv", Units())


@pytest.mark.slow
@settings(max_examples=300)
@given(
    st.integers(0, len(PLAIN)),
    st.integers(0, 6),
    st.binary(max_size=6) | st.text('",;\n\t.-e1q#\0', max_size=8).map(str.encode),
)
def test_a_damaged_log_gives_finite_numbers_or_a_clear_error(read, at, cut, junk):
    with contextlib.suppress(KinselfError):
        log = read(PLAIN.encode()[:at] + junk + PLAIN.encode()[at + cut :])
        assert np.isfinite(np.hstack([log.values, log.positions])).all()


def test_a_spreadsheets_empty_columns_are_left_out(read):
    assert len(read(PLAIN.replace("z\n", "z" + "," * 16_379 + "\n")).lines) == 2


@pytest.mark.parametrize(
    ("columns", "rows", "said"),
    [(16_379, 250_000, "2,000 columns"), (1900, 6000, "10,000,000 cells"), (200_000, 1, "line")],
)
def test_a_log_that_is_too_wide_is_refused(read, columns, rows, said):
    header = ",".join([*HEADER, *(f"c{i}" for i in range(columns))])
    with pytest.raises(KinselfError, match=said):
        read(header + "\n1" * rows)
