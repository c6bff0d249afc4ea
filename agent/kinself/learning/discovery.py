"""Finds learners: through entry points, and as `.py` files in a folder. Never over MQTT."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable, Mapping
from functools import partial
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType
from typing import Any, get_type_hints

from pydantic import ConfigDict, ValidationError, create_model

from kinself.errors import BadOption, KinselfError, suggest
from kinself.learning.contract import Learner
from kinself.learning.types import Arm
from kinself.protocol.codec import explain

GROUP = "kinself.learners"


def in_folder(folder: Path | None) -> dict[str, Path]:
    """The learners that are files, by name."""
    found = folder.glob("*.py") if folder else []
    return {path.stem: path for path in found if not path.name.startswith(("_", "."))}


def available(folder: Path | None = None) -> list[str]:
    return sorted(entry_points(group=GROUP).names | in_folder(folder).keys())


def require(name: str, folder: Path | None = None) -> None:
    if name not in (names := available(folder)):
        raise KinselfError(f"There is no learner {name!r}. {suggest(name, names)}")


def source(name: str, folder: Path | None) -> str | None:
    """The text of a learner that is a file. An installed learner of the same name comes first."""
    if name in entry_points(group=GROUP).names:
        return None
    require(name, folder)
    path = in_folder(folder)[name]
    try:
        return path.read_text(encoding="utf-8-sig")
    except (OSError, UnicodeDecodeError) as error:
        raise KinselfError(f"Cannot read {path}: {error}. It must be readable UTF-8.") from None


def load(name: str, folder: Path | None = None, text: str | None = None) -> type[Learner]:
    """`text` is what `source` returned earlier, to run that version and not the file's latest."""
    installed = entry_points(group=GROUP)  # slow: it reads every package's metadata
    if text is None and name not in installed.names:
        text = source(name, folder)
    try:
        if text is None:
            found = [installed[name].load()]
        else:
            found = _classes_in(_module(name, text, str((folder or Path()) / f"{name}.py")))
    except SyntaxError as error:
        where = f"{error.filename}, line {error.lineno}"
        message = f"The learner {name!r} failed to import: SyntaxError, {error.msg} ({where})."
        raise KinselfError(message) from error
    except (Exception, SystemExit) as error:
        raise KinselfError(f"The learner {name!r} failed to import: {error!r}.") from error
    if len(found) != 1 or not (isinstance(found[0], type) and issubclass(found[0], Learner)):
        raise KinselfError(
            f"The learner {name!r} must be one subclass of kinself.learning.Learner."
        )
    if inspect.isabstract(found[0]):
        raise KinselfError(f"The learner {name!r} must define both learn and predict.")
    return found[0]


def _module(name: str, text: str, filename: str) -> ModuleType:
    module = sys.modules[f"kinself_plugin_{name}"] = ModuleType(f"kinself_plugin_{name}")
    module.__file__ = filename
    exec(compile(text, filename, "exec", dont_inherit=True), vars(module))
    return module


def _classes_in(module: ModuleType) -> list[Any]:
    """The learners that the module defines, but not those that are only a base of another."""
    own = {
        value
        for value in vars(module).values()
        if isinstance(value, type)
        and issubclass(value, Learner)
        and value.__module__ == module.__name__
    }
    return [kind for kind in own if not any(kind in other.__mro__[1:] for other in own)]


def with_options(kind: type[Learner], options: Mapping[str, Any]) -> Callable[[Arm], Learner]:
    """Checks the options against the keyword arguments of the learner's `__init__`."""
    hints = get_type_hints(kind.__init__, include_extras=True)
    parameters = list(inspect.signature(kind).parameters.values())[1:]
    fields: dict[str, Any] = {
        p.name: (hints.get(p.name, Any), ... if p.default is p.empty else p.default)
        for p in parameters
        if p.kind in (p.KEYWORD_ONLY, p.POSITIONAL_OR_KEYWORD)
    }
    open_ended = any(p.kind is p.VAR_KEYWORD for p in parameters)
    config = ConfigDict(
        extra="allow" if open_ended else "forbid", arbitrary_types_allowed=True, allow_inf_nan=False
    )
    model = create_model("Options", __config__=config, **fields)
    try:
        checked = dict(model.model_validate(dict(options)))
    except ValidationError as error:
        raise BadOption(f"Bad option. {explain(error, model)}") from None
    return partial(kind, **{name: checked[name] for name in options})
