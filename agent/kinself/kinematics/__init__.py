"""Forward kinematics, robust least squares and registration. Plugins may use them too."""

from kinself.kinematics.chain import Blueprint, Chain
from kinself.kinematics.registration import RegisteredChain, register
from kinself.kinematics.solver import Residual, Solution, least_squares

__all__ = [
    "Blueprint",
    "Chain",
    "RegisteredChain",
    "Residual",
    "Solution",
    "least_squares",
    "register",
]
