import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kinself.cli.routine_file import RoutineFile, text_of
from kinself.errors import KinselfError

FILE = """\
# tidy
[[step]]
kind = "go"
pose = "home"

[[step]]
each = {colour = "red"}

[[step.steps]]
kind = "pick"
object = "each"

[[step.steps]]
kind = "place"
position = [0.1, 0.2, 0]

[[step]]
kind = "path"
points = [
    {time = 0, position = [0.1, 0, 0.1], joints = [0, 0]},
    {time = 1, position = [0.2, 0, 0.1], joints = [0, 1]},
]

[[step]]
wait = 2
"""


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (path := tmp_path / "a.toml").write_bytes(text.encode(encoding))
        return RoutineFile(path).steps

    return read


def test_what_is_shown_loads_back_however_it_is_saved(read):
    steps = read(FILE)
    assert read(text_of(steps).replace("\n", "\r\n"), "utf-16") == steps


@given(st.text(min_size=1))
def test_any_name_stays_text(name):
    steps = [{"kind": "go", "pose": name}, {"each": {"label": name}, "steps": [{"wait": 1e-7}]}]
    assert tomllib.loads(text_of(steps))["step"] == steps


@pytest.mark.parametrize(
    ("old", "new", "line", "said"),
    [
        ('"go"', '"goo"', 2, "Did you mean 'go'"),
        ('"go"', '"teach"', 2, "cannot be of the kind"),
        ('"go"', "[1]", 2, "cannot be of the kind"),
        ("pose =", "poze =", 4, "Did you mean 'pose'"),
        ('pose = "home"', 'pose = "home"\npreempt = true', 2, "belongs to the goal"),
        ('pose = "home"', "pose = home", 4, "not valid TOML"),
        ("{colour", "{color", 7, "Did you mean 'colour'"),
        ('"each"', "3", 11, "ids do not last"),
        ("0.2, 0]\n", "0.2]\n", 15, "Step 2.2: position"),
        ("time = 1", "time = 0", 21, "must be later"),
        ("[0.2, 0, 0.1]", '[0.2, "0", 0.1]', 21, "without quotes"),
        ("wait = 2", "wait = nan", 25, "Step 4"),
        ("wait = 2", "wait = 1979-05-27", 25, "must be a number"),
        ("[[step]]\nwait", "[[steps]]\nwait", 24, "in no step"),
    ],
)
def test_a_bad_step_is_refused_with_its_line(read, old, new, line, said):
    with pytest.raises(KinselfError, match=rf"line {line}\b") as error:
        read(FILE.replace(old, new))
    assert said in str(error.value)


def test_steps_in_a_list_have_lines_too(read):
    with pytest.raises(KinselfError, match="line 3: Step 2"):
        read('step = [\n  {wait = 1},\n  {kind = "grip"},\n]')


@pytest.mark.parametrize("text", ["", "[step]\nwait = 1", "[[step]]\nwait = 1\n" * 2001])
def test_no_steps_and_too_many_are_refused(read, text):
    with pytest.raises(KinselfError, match=r"no steps|at most 2,000"):
        read(text)
