import pytest

from kinself.client.accuracy import accuracy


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
