"""Each tool's arguments, and the description that the language model reads about that tool."""

from __future__ import annotations

from typing import Annotated, Any

from pydantic import Field, create_model
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core.core_schema import TupleSchema

from kinself.protocol import goals
from kinself.protocol.values import Flag, Name, Number, Pixel, StrictMessage

Camera = Annotated[Name | None, Field(description="Its name; by default the fixed camera.")]


class SchemaWithoutTuples(GenerateJsonSchema):
    """Writes a tuple as a list of fixed length, since some models' dialects have no tuples."""

    def tuple_schema(self, schema: TupleSchema) -> JsonSchemaValue:
        written = super().tuple_schema(schema)
        written["items"] = written.pop("prefixItems")[0]
        return written


class Status(StrictMessage):
    """What the arm is doing, whether it holds something, and the names that goals may use."""


class Look(StrictMessage):
    """A fresh picture, and the objects on the table. A yellow tag in it is an object's id."""

    camera: Camera = None
    grid: Annotated[Flag, Field(description="False leaves the grid out.")] = True


class Locate(StrictMessage):
    """The position that a pixel shows. Nothing moves."""

    pixel: Annotated[Pixel, Field(description="[u, v], as the grid of `look` numbers them.")]
    height: Annotated[Number, Field(description="Of what it shows, above the table: metres.")] = 0
    camera: Camera = None


def _tool(goal: type[goals.Goal], description: str) -> type[StrictMessage]:
    """With the goal's own fields. That withholds `preempt`, which cancels the owner's goals."""
    fields: dict[str, Any] = {name: (f.annotation, f) for name, f in goal.own_fields().items()}
    return create_model(goal.__name__, __base__=StrictMessage, __doc__=description, **fields)


_DESCRIPTIONS = {
    "reach": "Move the hand to a `position`, or to what a `pixel` shows at `height`. "
    "It grasps nothing.",
    "follow": "Move the hand along straight lines, through the corners of `path`.",
    "pick": "Grasp an object and lift it. Give its id from `look` as `object`.\n\nFor one that "
    "`look` does not list, give the `pixel` of the middle of its TOP, and its `height`.",
    "place": "Set the held object down. Give an id as `object` to put it on that one, or into it "
    "if it is hollow. Or give the `pixel` or `position` of a free spot on the table.",
    "go": 'Move to a saved pose. "home" always exists, and `status` lists the others.',
    "run": "Carry out a routine that the owner has taught or written. `status` lists them.",
    "grip": "Open or close the gripper where it is. Opening drops whatever it holds.",
}
GOALS = {kind: _tool(goals.GOALS[kind], text) for kind, text in _DESCRIPTIONS.items()}


class Stop(StrictMessage):
    """Halt the arm at once, also during a move. Only the owner can let it move again."""
