"""A URDF is untrusted XML."""

import contextlib
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kinself.description.urdf import read_urdf
from kinself.errors import KinselfError
from kinself.learning import Arm


def joint(name, kind, parent, child, inner=""):
    ends = f'<parent link="{parent}"/><child link="{child}"/>'
    return f'<joint name="{name}" type="{kind}">{ends}{inner}</joint>\n'


ARM = (
    '<?xml version="1.0" encoding="utf-8"?>\n<robot name="r">\n'
    + joint("lift", "prismatic", "b", "c", '<axis xyz="0 0 2"/>')
    + joint("bolt", "fixed", "world", "a", '<origin xyz="0 0 1" rpy="0 0 1.5707963267948966"/>')
    + joint("pan", "continuous", "a", "b", '<origin xyz="0.5 0 0"/>')
    + joint("flange", "fixed", "c", "tool", '<origin xyz="0 0 .1"/>')
    + joint("left", "prismatic", "c", "finger1")
    + joint("right", "prismatic", "c", "finger2", '<mimic joint="left"/>')
    + '<transmission><joint name="pan"/></transmission></robot>'
)
BOMB = '<!DOCTYPE r [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;&a;">]><robot name="&b;"/>'


@pytest.fixture
def read(tmp_path):
    def read(text, *arguments, encoding="utf-8"):
        (path := tmp_path / "arm.urdf").write_text(text, encoding=encoding, errors="replace")
        return read_urdf(path, *arguments)

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_fixed_joints_are_folded_in(read, encoding):
    drawing = read("\n" + ARM, "tool", encoding=encoding)
    assert (drawing.names, drawing.slides.tolist()) == (("pan", "lift"), [False, True])
    assert np.allclose(drawing.blueprint.origins[0, :3, 3], [0, 0.5, 1])
    assert np.allclose(drawing.blueprint.axes, [[1, 0, 0], [0, 0, 1]])
    assert np.allclose(drawing.blueprint.tip[:3, 3], [0, 0, 0.1])


def test_the_end_is_found_by_the_number_of_joints(read):
    assert read(ARM, None, 2).names == ("pan", "lift")
    with pytest.raises(KinselfError, match="branches, towards 'finger1', 'finger2'"):
        read(ARM)


def test_the_arm_must_have_the_same_joints(read):
    drawing = read(ARM, "tool")
    arm = Arm(("a", "b"), np.array([False, True]), *np.zeros((3, 2)))
    assert drawing.blueprint_for(arm) is drawing.blueprint
    for other in (replace(arm, names=("lift", "pan")), replace(arm, slides=np.zeros(2, bool))):
        with pytest.raises(KinselfError, match="'pan', 'lift' \\(sliding\\), but the arm has"):
            drawing.blueprint_for(other)


@pytest.mark.parametrize(
    ("text", "tip", "complaint"),
    [
        (BOMB, None, "XML entities"),
        (ARM[:200], None, "not XML.*line"),
        ("<mujoco/>", None, "<mujoco>"),
        ("<robot/>", None, "no joints"),
        ('<robot xmlns:xacro="urn:xacro"><xacro:arm/></robot>', None, "Expand it first"),
        (ARM, "tol", "Did you mean 'tool'"),
        (ARM, "a", "0 moving joints"),
        (ARM, "finger2", "mimics"),
        (ARM.replace("continuous", "floating"), "tool", "'floating'"),
        (ARM.replace('"world"', '"tool"'), "tool", "its own ancestor"),
        (ARM.replace("finger1", "tool"), "tool", "two joints lead"),
        (ARM.replace('"lift"', '"pan"'), "tool", "share a name"),
        (ARM.replace("0 0 2", "0 0 0"), "tool", "no length"),
        (ARM.replace("0.5 0 0", "0,5 0 0"), "tool", "three plain numbers"),
        (ARM.replace("0.5 0 0", "nan 0 0"), "tool", "three plain numbers"),
        (ARM.replace("0.5 0 0", "500 0 0"), "tool", "Use metres"),
        (ARM.replace("1.5707963267948966", "90"), "tool", "Use radians"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(read, text, tip, complaint):
    with pytest.raises(KinselfError, match=complaint):
        read(text, tip)


XACRO = ARM.replace('name="r">', 'name="r" xmlns:xacro="http://www.ros.org/wiki/xacro">{}')


def test_xacro_definitions_that_nothing_uses_are_passed_over(read):
    unused = '<xacro:property name="a" value="1"/><xacro:macro name="m"><b c="${a}"/></xacro:macro>'
    mesh = '<link name="a"><mesh filename="$(find arm)/a.stl"/></link>'
    assert read(XACRO.format(unused + mesh), "tool").names == ("pan", "lift")
    for used in ("<xacro:m/>", '<xacro:include filename="b"/>', '<link name="${a}"/>'):
        with pytest.raises(KinselfError, match="Expand it first"):
            read(XACRO.format(unused + used), "tool")
    with pytest.raises(KinselfError, match="Expand it first"):
        read(ARM.replace("0.5 0 0", "${reach} 0 0"), "tool")


def test_limits(read):
    chain = "".join(joint(f"j{i}", "revolute", i, i + 1) for i in range(3000))
    with pytest.raises(KinselfError, match="3000 moving joints"):
        read(f"<robot>{chain}</robot>")
    with pytest.raises(KinselfError, match="larger than the limit of 4 MiB"):
        read(ARM + " " * (4 << 20))
    with pytest.raises(KinselfError, match="nested over 50 deep"):
        read("<robot>" + "<a>" * 20_000 + "</a>" * 20_000 + "</robot>")


@pytest.mark.slow
@settings(max_examples=300)
@given(st.integers(0, len(ARM)), st.integers(0, 12), st.text('<>&"/ abc019.e-\0\n', max_size=6))
def test_a_damaged_file_gives_a_chain_or_a_clear_error(read, at, cut, junk):
    with contextlib.suppress(KinselfError):
        blueprint = read(ARM[:at] + junk + ARM[at + cut :], None, 2).blueprint
        assert np.isfinite(blueprint.origins).all()
        assert np.allclose(np.linalg.norm(blueprint.axes, axis=1), 1)
