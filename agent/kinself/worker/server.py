"""The worker's end of `api`: carries out a call, and turns its outcome into an answer."""

from __future__ import annotations

import sqlite3
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from kinself.errors import BadOption, KinselfError, Refusal
from kinself.learning import discovery
from kinself.planning.api import PlanningApi
from kinself.store import integrity
from kinself.worker import ipc
from kinself.worker.api import StartupApi, WorkerApi
from kinself.worker.config import WorkerConfig
from kinself.worker.service import WorkerService


class WorkerServer(StartupApi):
    """Serves the methods of `StartupApi`, `WorkerApi` and `PlanningApi`, and no others."""

    def __init__(self) -> None:
        self._folder: Path | None = None
        self._service: WorkerService | None = None

    def import_learner(self, name: str, plugin_folder: str) -> None:
        discovery.load(name, Path(plugin_folder))

    def open(self, config: str) -> None:
        parsed = WorkerConfig.model_validate_json(config)
        self._folder = parsed.folder
        self._service = WorkerService(parsed)

    def answer(self, call: bytes) -> bytes:
        """A packed value, a refusal, or a fault, after which the daemon ends this worker."""
        name, arguments = ipc.unpack(call)
        try:
            return ipc.pack(["value", self._method(name)(*arguments)])
        except Refusal as refusal:
            return ipc.pack(["refusal", [refusal.reason, refusal.message, refusal.details]])
        except sqlite3.Error as error:  # no fault of the learner's
            if self._folder:
                integrity.request_check(self._folder, error)
            message = f"Cannot read the store ({error}). Check the disk, and try again."
            return ipc.pack(["refusal", ["storage", message, {}]])
        except KinselfError as error:
            return ipc.pack(["bad_option" if isinstance(error, BadOption) else "fault", str(error)])
        except (Exception, SystemExit) as error:
            traceback.print_exc()
            return ipc.pack(["fault", f"it raised {error!r}"[:500]])

    def _method(self, name: str) -> Callable[..., Any]:
        target: StartupApi | WorkerApi | PlanningApi
        if name in vars(StartupApi):
            target = self
        elif self._service and name in vars(WorkerApi):
            target = self._service
        elif self._service and name in vars(PlanningApi):
            target = self._service.planning
        else:
            raise LookupError(f"the worker cannot serve {name!r}")
        method: Callable[..., Any] = getattr(target, name)
        return method
