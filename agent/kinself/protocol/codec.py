"""Payloads to models and back. Whatever cannot be read becomes an `invalid` refusal."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from functools import cache
from typing import TYPE_CHECKING, Any, TypeVar, get_args

from pydantic import BaseModel, TypeAdapter, ValidationError
from pydantic_core import ErrorDetails, from_json, to_json

from kinself.errors import Refusal, suggest
from kinself.protocol.values import MAX_PAYLOAD_BYTES, Id

if TYPE_CHECKING:
    from kinself.protocol.goals import Goal

Fields = dict[str, Any]  # of a message, as JSON has them
M = TypeVar("M", bound=BaseModel)
_ID: TypeAdapter[str] = TypeAdapter(Id, config={"defer_build": True})
_MAX_FIELDS = 64
# What to send, by the type of pydantic's error.
_EXPECTED = {
    "float_type": "a number",
    "int_type": "an integer",
    "int_from_float": "an integer",
    "bool_type": "true or false",
    "string_type": "text, in quotes",
    "list_type": "a list, in square brackets",
    "tuple_type": "a list, in square brackets",
}
_UNQUOTED = "float_type", "int_type", "bool_type"


def encode(message: BaseModel) -> bytes:
    """Absent optional fields are left out; required ones, and the id, stay even when null."""
    fields = _nulls(type(message)) | message.model_dump(exclude_none=True)
    return to_json(fields, inf_nan_mode="null")


@cache
def _nulls(model: type[BaseModel]) -> dict[str, None]:
    fields = model.model_fields.items()
    return {name: None for name, field in fields if field.is_required() or name == "id"}


def read_object(payload: bytes) -> Fields:
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise Refusal("invalid", f"The payload has {len(payload):,} bytes. Send at most 1 MiB.")
    try:
        # By default pydantic would cache values too, and slowly fill up with ids that never recur.
        value = from_json(payload.decode("utf-8-sig"), allow_inf_nan=True, cache_strings="keys")
    except UnicodeDecodeError:
        wide = payload.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        found = "UTF-16" if wide else "not valid UTF-8"
        raise Refusal("invalid", f"The payload is {found}. Send JSON as UTF-8.") from None
    except ValueError as error:
        raise Refusal("invalid", f"The payload is not JSON ({error}). Send an object.") from None
    if not isinstance(value, dict):
        raise Refusal("invalid", "The payload must be a JSON object, in curly brackets.")
    if len(value) > _MAX_FIELDS:
        raise Refusal("invalid", f"The payload has over {_MAX_FIELDS} fields. Send fewer.")
    return value


def read_id(fields: Fields) -> str | None:
    try:
        return _ID.validate_python(fields.get("id"))
    except ValidationError:
        return None


def validate(model: type[M], fields: Fields) -> M:
    try:
        return model.model_validate(fields)
    except ValidationError as error:
        raise Refusal("invalid", explain(error, model)) from None


def decode(model: type[M], payload: bytes) -> M:
    return validate(model, read_object(payload))


def decode_or_default(model: type[M], payload: bytes) -> M:
    """For a message that counts whatever its payload, and whose fields are all optional."""
    try:
        return decode(model, payload)
    except Refusal:
        return model()


def validate_goal(fields: Fields) -> Goal:
    from kinself.protocol.goals import GOALS  # here, since `kinself stop` would wait for them
    from kinself.protocol.requests import VERBS

    kind = fields.get("kind")
    if not isinstance(kind, str):
        raise Refusal("invalid", f'A goal needs a "kind": one of {", ".join(GOALS)}.')
    if kind == "stop":
        raise Refusal(
            "invalid",
            "A stop is not a goal, and the arm was NOT stopped. Publish any message on the topic "
            "stop, or run: kinself stop",
        )
    if kind in VERBS:
        raise Refusal("invalid", f"{kind!r} is not a goal. Publish it on the topic request/{kind}.")
    if kind not in GOALS:
        raise Refusal("invalid", f"There is no goal {kind[:40]!r}. {suggest(kind, GOALS)}")
    return validate(GOALS[kind], fields)


def explain(error: ValidationError, model: type[BaseModel]) -> str:
    """The first objections as sentences that say what to send. No value is repeated in them."""
    details = error.errors(include_url=False)
    details.sort(key=lambda detail: detail["type"] != "extra_forbidden")
    return " ".join(_sentence(detail, model) for detail in details[:3])


def _sentence(detail: ErrorDetails, model: type[BaseModel]) -> str:
    path = detail["loc"]
    where = "".join(f"[{p}]" if isinstance(p, int) else f".{p[:40]}" for p in path).lstrip(".")
    if detail["type"] == "extra_forbidden":
        known = _model_at(model, path[:-1]).model_fields
        return f"{where!r} is unknown. {suggest(str(path[-1]), known)}"
    if detail["type"] == "missing":
        return f"{where!r} is missing."
    text = _objection(detail, model)
    text += "" if text.endswith((".", "?")) else "."
    return f"{where}: {text}" if where else text[0].upper() + text[1:]


def _objection(detail: ErrorDetails, model: type[BaseModel]) -> str:
    kind = detail["type"]
    if kind in _EXPECTED:
        quoted = kind in _UNQUOTED and isinstance(detail["input"], str)
        return f"must be {_EXPECTED[kind]}{', without quotes' if quoted else ''}"
    if kind == "model_type":
        fields = _model_at(model, detail["loc"]).model_fields
        names = [name for name, field in fields.items() if field.is_required()] or list(fields)
        example = ", ".join(f'"{name}": ...' for name in names[:4])
        return f"must have named fields, as in {{{example}}}"
    text = detail["msg"].removeprefix("Value error, ").replace(" after validation", "")
    return re.sub(r"^(Input|List|Tuple|String|Dictionary) should", "must", text)


def _model_at(model: type[BaseModel], path: tuple[int | str, ...]) -> type[BaseModel]:
    for part in path:
        if isinstance(part, str) and part in model.model_fields:
            model = next(_models_in(model.model_fields[part].annotation), model)
    return model


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for inner in get_args(annotation):
        yield from _models_in(inner)
