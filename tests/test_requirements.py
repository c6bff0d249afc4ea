"""kinself with its camera and servos can be installed beside LeRobot."""

import tomllib
from importlib.metadata import requires
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet
from packaging.utils import canonicalize_name
from packaging.version import Version

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
# From the metadata of LeRobot 0.7.1 and its extras: all that kinself needs too, directly or not.
LEROBOT = {
    "contourpy": ">=1.3.0,<2.0.0",
    "matplotlib": ">=3.10.3,<4.0.0",
    "numpy": ">=2.0.0,<2.6.0",
    "opencv-python-headless": ">=4.10.0.84,<4.15.0",
    "packaging": ">=24.2,<27.0",
    "pillow": ">=10.0.0,<14.0.0",
    "pydantic": ">=2.0.0,<3.0.0",
    "pyserial": ">=3.5,<4.0",
    "rustypot": ">=1.13.1,<2.0.0",
    "scipy": ">=1.14.0,<2.0.0",
}


def pins():
    """Ours, and those of the packages that we name."""
    extras = PROJECT["optional-dependencies"]
    lines = PROJECT["dependencies"] + extras["camera"] + extras["plot"] + extras["servos"]
    ours = [pin for pin in map(Requirement, lines) if pin.name != "kinself"]
    theirs = [Requirement(line) for pin in ours for line in requires(pin.name) or []]
    return ours + [pin for pin in theirs if not pin.marker or pin.marker.evaluate({"extra": ""})]


@pytest.mark.parametrize("name", LEROBOT)
def test_each_pin_shares_a_version_with_lerobots(name):
    ours = [pin.specifier for pin in pins() if canonicalize_name(pin.name) == name]
    both = SpecifierSet(",".join([LEROBOT[name], *map(str, ours)]))
    lowest = max(Version(each.version) for each in both if each.operator in (">=", "=="))
    assert ours and lowest in both
