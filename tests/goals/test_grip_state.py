"""The gripper's state machine, with a bridge that reports `gripping` and with one that does not."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kinself.devices.servos.gripper import GENTLE_DEPTH
from kinself.goals.grip_state import CONTACT_MARGIN, MIN_LAG, GripState, Phase
from kinself.scene.scene import HeldObject

WIDTH = 0.2  # the opening at which the jaws meet the cube
CUBE = HeldObject(np.zeros(3), 0.03, 0.03, 0.0, WIDTH, np.eye(3)[0], np.eye(3)[2])
reports = pytest.mark.parametrize("reports", [True, False])


def settle(state, opening, presses, reports, completed=True):
    return state.measured(opening, presses if reports else None, completed=completed)


def picked(reports, opening=WIDTH):
    return settle(GripState().commanded(0.4, 0.12, CUBE), opening, True, reports)


@reports
@given(start=st.floats(0, 1), wanted=st.floats(0, 1), share=st.floats(0, 1))
def test_empty_jaws_stay_wherever_they_were_stopped(reports, start, wanted, share):
    opening = start + share * (wanted - start)
    state = settle(GripState().commanded(start, wanted), opening, False, reports, completed=False)
    assert state.commanded(opening, None) == GripState()


@reports
@pytest.mark.parametrize(("opening", "held"), [(WIDTH, True), (WIDTH + 3 * CONTACT_MARGIN, False)])
def test_a_stopped_pick_holds_if_the_jaws_have_met_the_object(reports, opening, held):
    closing = GripState().commanded(0.4, 0.12, CUBE)
    state = settle(closing, opening, held, reports, completed=False)
    assert (state.holding, state.load) == (held, CUBE if held else None)
    setpoint = state.commanded(opening, None).setpoint
    assert setpoint < WIDTH - MIN_LAG if held else setpoint is None


@reports
@pytest.mark.parametrize(("opening", "held"), [(WIDTH, True), (WIDTH + 3 * CONTACT_MARGIN, False)])
def test_a_stopped_release_has_let_go_if_the_jaws_have_opened(reports, opening, held):
    releasing = picked(reports).commanded(WIDTH, 0.4)
    assert releasing.holding
    state = settle(releasing, opening, held, reports, completed=False)
    assert state.holding == held
    setpoint = state.commanded(opening, None).setpoint
    assert setpoint < WIDTH - MIN_LAG if held else setpoint is None


@reports
def test_an_object_that_settles_in_the_jaws_is_still_held_and_squeezed_anew(reports):
    carrying = picked(reports, WIDTH + 0.08).commanded(WIDTH + 0.08, None)
    settled = settle(carrying, WIDTH, True, reports)
    assert (settled.phase, settled.load) == (Phase.HOLDING, CUBE)
    assert settled.commanded(WIDTH, None).setpoint < WIDTH - 2 * MIN_LAG


@reports
def test_jaws_that_reach_their_setpoint_have_lost_the_object(reports):
    state = picked(reports).commanded(WIDTH, None)
    assert not settle(state, state.setpoint, False, reports).holding


@reports
def test_what_a_plain_grip_takes_is_held_with_the_owners_setpoint(reports):
    state = settle(GripState().commanded(1.0, 0.0), WIDTH, True, reports)
    assert (state.holding, state.load) == (True, None)
    assert state.commanded(WIDTH, None).setpoint == 0.0
    assert state.commanded(WIDTH, WIDTH).phase is Phase.HOLDING  # as when a joint is jogged


@reports
def test_jaws_that_press_on_each_other_hold_nothing(reports):
    assert not settle(GripState().commanded(1.0, 0.0), 0.04, True, reports).holding


def test_the_bridges_word_beats_what_was_remembered():
    assert GripState().measured(WIDTH, True, completed=False).holding
    assert not replace(picked(True), setpoint=0.0).measured(WIDTH, False, completed=False).holding


@given(opening=st.floats(0.04, 1))
def test_a_light_object_is_squeezed_as_the_servos_take_for_gentle_and_others_are_not(opening):
    def setpoint(load):
        state = GripState().commanded(1, 0, load).measured(opening, True, completed=True)
        return state.commanded(opening, None).setpoint

    assert MIN_LAG < opening - setpoint(replace(CUBE, light=True)) < min(GENTLE_DEPTH, opening)
    assert setpoint(CUBE) == 0 or opening - setpoint(CUBE) > GENTLE_DEPTH
