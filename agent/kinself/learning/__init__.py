"""What a learner plugin is written against. See docs/plugins.md."""

from kinself.kinematics import Blueprint
from kinself.learning.contract import Learner, Unsuitable
from kinself.learning.types import (
    Aim,
    Arm,
    Diagnosis,
    Motion,
    Notice,
    Outline,
    Prediction,
    Samples,
)

__all__ = [
    "Aim",
    "Arm",
    "Blueprint",
    "Diagnosis",
    "Learner",
    "Motion",
    "Notice",
    "Outline",
    "Prediction",
    "Samples",
    "Unsuitable",
]
