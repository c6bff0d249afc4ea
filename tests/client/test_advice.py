import pytest
from hypothesis import given
from hypothesis import strategies as st

from kinself.client.advice import accuracy, rephrase

WORDS = {"or_closest": "--or-closest", "height": "--height", "tool/touch": "`kinself tool touch`"}


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Choose the arm's own, or set or_closest.", "Choose the arm's own, or set --or-closest."),
        ('Give "height", the height of its top.', "Give --height, the height of its top."),
        ("height: too large. height: no.", "--height: too large. --height: no."),
        ("It has this height: 3.", "It has this height: 3."),
        ("Use request/tool/touch.", "Use `kinself tool touch`."),
        ("Use `tool/touch` first.", "Use `kinself tool touch` first."),
        ("Set --or_closest.", "Set --or_closest."),
    ],
)
def test_fields_become_flags_and_english_stays(message, expected):
    assert rephrase(message, WORDS) == expected


@pytest.mark.parametrize(
    ("status", "said"),
    [
        ({"error": 0.002, "verified": True}, "2.0 mm from the target, as the camera sees it."),
        ({"error": 0.002, "verified": False}, "The model predicts that it is 2.0 mm from the"),
        ({"verified": False}, "The camera did not see where the tip ended."),
    ],
)
def test_only_a_verified_error_is_called_seen(status, said):
    assert said in accuracy(status)


def test_the_distance_to_an_unreachable_target_is_not_called_the_tips():
    assert accuracy({"reason": "unreachable", "error": 0.2}) == ""


@given(st.lists(st.sampled_from([*WORDS, '"height"', " ", "\\", "x"])).map("".join))
def test_a_users_name_is_never_rewritten(name):
    message = f"The arm's box {name!r} is in the way."
    assert rephrase(message, WORDS) == message
