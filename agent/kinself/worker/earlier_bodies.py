"""The models of the bodies that the arm had before, which return when a change is undone."""

from __future__ import annotations

from collections.abc import Callable

from kinself.geometry import Array
from kinself.learning import Notice
from kinself.learning.change_detection import CHI2_SATURATION
from kinself.learning.validation import ValidatedLearner
from kinself.store.bodies import BodyHistory, BodyRecord
from kinself.worker.model_loader import BodyModel, ModelLoader

MAX_BODIES = 8  # the most recent ones
MAX_SURPRISE = 8.0  # the mean χ² of samples that belong to a body, for which 3 is expected
MIN_ADVANTAGE = 2 * CHI2_SATURATION  # in summed χ², over the present body


class EarlierBodies:
    """Builds each earlier body's model when it is first needed, and keeps a few in memory."""

    def __init__(self, loader: ModelLoader, history: BodyHistory) -> None:
        self._loader = loader
        self._history = history
        self._models: dict[int, BodyModel] = {}  # by body id, the oldest entry first

    def model(self, body: BodyRecord, last_id: int) -> BodyModel:
        if body.id in self._models:
            return self._models[body.id]
        loader = self._loader
        training = loader.training_set(loader.of_body(self._history, body, last_id))
        learner = loader.learner(self._history, body, training)
        self._models[body.id] = BodyModel(learner, training.ids.tolist())
        return self._models[body.id]

    def keep(self, body: BodyRecord, model: BodyModel) -> None:
        self._models[body.id] = model

    def take(self, body: BodyRecord) -> BodyModel:
        return self._models.pop(body.id)

    def trim(self) -> None:
        while len(self._models) > MAX_BODIES:
            del self._models[next(iter(self._models))]

    def best_match(
        self,
        surprise: Callable[[ValidatedLearner], Array],
        present: ValidatedLearner,
        last_id: int,
    ) -> BodyRecord | None:
        """The body that explains some samples, and clearly better than the `present` model.

        `surprise` gives those samples' χ² (k, 2) under a model, and zero where it cannot tell.
        """
        matches = []
        for body in self._history.earlier()[:MAX_BODIES]:
            learner = self.model(body, last_id).learner
            if learner.trained:
                values = surprise(learner)
                if values[:, 0].all() and values[values > 0].mean() < MAX_SURPRISE:
                    matches.append((float(values.sum()), body.id))
        if not matches:
            return None
        total, body_id = min(matches)
        if surprise(present).sum() < total + MIN_ADVANTAGE:
            return None
        return self._history.body(body_id)


def return_notices(left: BodyRecord, body: BodyRecord) -> list[Notice]:
    """For the return from the body `left` to an earlier one."""
    changed = left if left.parent == body.id or not body.cause else body
    fields = {"cause": changed.cause or "unknown", "joint": changed.joint, "body": body.id}
    was = f" ({body.message})" if body.message else ""
    return [
        Notice("body_changed", f"The arm is as it was before: body {body.id}{was}.", fields),
        Notice("body_recovered", f"The model of body {body.id} is in use again.", fields),
    ]
