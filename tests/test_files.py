from pathlib import Path

import pytest

from kinself.errors import KinselfError
from kinself.files import read_text, read_toml


@pytest.mark.parametrize(
    "text", ["a = " + "9" * 9000, "a." * 20_000 + "a = 1", "a = " + "[" * 9000], ids=len
)
def test_toml_that_its_parser_cannot_bear_is_refused(tmp_path, text):
    (path := tmp_path / "a.toml").write_text(text)
    with pytest.raises(KinselfError, match="not valid TOML"):
        read_toml(path)


def test_an_impossible_name_is_refused():
    with pytest.raises(KinselfError, match="no file's name"):
        read_text(Path("a\0"), 1)
