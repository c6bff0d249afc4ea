"""Finds the objects that a routine's steps choose by their looks."""

from __future__ import annotations

from kinself.errors import Refusal
from kinself.geometry import norm
from kinself.goals.robot import Robot
from kinself.protocol.goals import Goal, Place
from kinself.protocol.steps import Choice, Loop, Step, flattened
from kinself.scene.objects import TableObject
from kinself.scene.solids import depth_in

NUDGED = 0.03  # metres: an object within this of where another was is the same, under a new id


def filled_in(step: Step, goal: Goal, robot: Robot, turn: TableObject | None) -> Goal:
    """With its `object`. `turn` is that of the loop which it stands in."""
    if step.choice is None:
        return goal
    chosen = _one(step.choice, goal, robot) if isinstance(step.choice, Choice) else turn
    assert chosen
    return goal.model_copy(update={"object": chosen.id})


def each_of(loop: Loop, robot: Robot) -> list[TableObject]:
    """The highest first. What the loop puts things on or into is left out, with its contents."""
    targets = []
    for step in flattened(loop.steps):
        if isinstance(step.action, Place) and isinstance(step.choice, Choice):
            with step.naming():
                targets.append(_one(step.choice, step.action, robot))
    matching = _matching(loop.each, robot)
    loose = [each for each in matching if all(depth_in(at, each.position) <= 0 for at in targets)]
    return sorted(loose, key=lambda each: (-each.bottom, each.id))


def found_again(thing: TableObject, robot: Robot) -> TableObject | None:
    """None if it has gone since."""
    present = _seen(robot)
    same = [each for each in present if each.id == thing.id]
    near = [
        each
        for each in present
        if each.colour == thing.colour and norm(each.position - thing.position) < NUDGED
    ]
    return min(same or near, key=lambda each: norm(each.position - thing.position), default=None)


def _one(choice: Choice, goal: Goal, robot: Robot) -> TableObject:
    """Of several, a thing is put on the largest, and the smallest is picked."""
    matching = sorted(_matching(choice, robot), key=lambda each: float(each.size[:2].prod()))
    if not matching:
        others = ", ".join(each.name for each in _seen(robot)[:10]) or "none"
        raise Refusal("unseen", f"There is no object with {choice}. In sight are: {others}.")
    return matching[-1 if isinstance(goal, Place) else 0]


def _matching(choice: Choice, robot: Robot) -> list[TableObject]:
    return [
        each
        for each in _seen(robot)
        if choice.colour in (None, each.colour)
        and (choice.label is None or choice.label.casefold() == (each.label or "").casefold())
        and choice.hollow in (None, each.hollow)
        and each.size[0] <= (choice.max_size or each.size[0])
    ]


def _seen(robot: Robot) -> list[TableObject]:
    if robot.objects is None:
        raise Refusal("unseen", "No camera sees objects. For the reason, run: kinself objects")
    return robot.objects
