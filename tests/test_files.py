from pathlib import Path

import pytest

from kinself.errors import KinselfError
from kinself.files import read_text, read_toml, write_bytes


@pytest.mark.parametrize(
    "text", ["a = " + "9" * 9000, "a." * 20_000 + "a = 1", "a = " + "[" * 9000], ids=len
)
def test_toml_that_its_parser_cannot_bear_is_refused(tmp_path, text):
    (path := tmp_path / "a.toml").write_text(text)
    with pytest.raises(KinselfError, match="not valid TOML"):
        read_toml(path)


def test_a_replaced_file_keeps_its_permissions_and_a_private_one_is_closed(tmp_path):
    (path := tmp_path / "a").touch(0o640)
    write_bytes(path, b"1")
    assert path.stat().st_mode & 0o777 == 0o640
    write_bytes(path, b"2", private=True)
    assert (path.stat().st_mode & 0o777, path.read_bytes()) == (0o600, b"2")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "latin-1"])
def test_a_degree_sign_is_read_in_any_encoding(tmp_path, encoding):
    text = "q1°\tq2°\tx\ty\tz\n2.7\t-0.9\t1.4\t-2.9\t-2.3\n"
    (path := tmp_path / "a").write_text(text, encoding)
    assert read_text(path, 1, any_code_page=True) == text


def test_an_impossible_name_is_refused():
    with pytest.raises(KinselfError, match="no file's name"):
        read_text(Path("a\0"), 1)
