"""A JSON Schema for each topic."""

from __future__ import annotations

from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from kinself.protocol import agent, camera, devices, stop
from kinself.protocol.envelope import Response
from kinself.protocol.goals import GOALS
from kinself.protocol.requests import VERBS

_TOPICS: dict[str, type[BaseModel]] = {
    "arm/info": devices.ArmInfo,
    "arm/status": devices.ArmStatus,
    "arm/state": devices.ArmState,
    "arm/command": devices.ArmCommand,
    "arm/limp": devices.ArmLimp,
    "arm/halt": stop.Halt,
    "arm/result": devices.ArmResult,
    "camera/+/observation": camera.Observation,
    "stop": stop.Stop,
    "response/stop": Response,
    "goal/status": agent.GoalStatus,
    "status": agent.Status,
    "state": agent.State,
    "event": agent.Event,
    "health": agent.Health,
    **{f"request/{verb}": request for verb, (request, _) in VERBS.items()},
    **{f"response/{verb}": response for verb, (_, response) in VERBS.items()},
}


def schemas() -> dict[str, dict[str, Any]]:
    """By topic, without the `kinself/<robot>/` in front. Each stands on its own."""
    kinds, shared = models_json_schema([(goal, "validation") for goal in GOALS.values()])
    found = {
        "goal": {"type": "object", "required": ["kind"], "oneOf": list(kinds.values()), **shared},
        **{topic: model.model_json_schema() for topic, model in _TOPICS.items()},
    }
    dialect = {"$schema": GenerateJsonSchema.schema_dialect}
    return {topic: dialect | schema for topic, schema in found.items()}
