"""What an owner publishes on `request/<verb>`, and what comes back on `response/<verb>`."""

from __future__ import annotations

from kinself.protocol import goals, stop
from kinself.protocol.camera import CameraList, Locate, Located
from kinself.protocol.envelope import Named, Request, Response
from kinself.protocol.requests import learners, model, objects, places, routines, scene, tools

VERBS: dict[str, tuple[type[Request], type[Response]]] = {
    "predict": (model.Predict, model.Predicted),
    "solve": (model.Solve, model.Solved),
    "plan": (model.Plan, model.Planned),
    "preview": (model.PreviewGoals, model.Planned),
    "scene": (Request, scene.Scene),
    "export": (model.Export, model.Exported),
    "goal/list": (Request, goals.GoalList),
    "cancel": (stop.Cancel, stop.Cancelled),
    "resume": (Request, Response),
    "unpause": (Request, Response),
    "pose/save": (Named, Response),
    "pose/remove": (Named, Response),
    "pose/list": (Request, places.PoseList),
    "teach/end": (Request, Response),
    "routine/set": (routines.SetRoutine, Response),
    "routine/show": (Named, routines.ShownRoutine),
    "routine/list": (Request, routines.RoutineList),
    "routine/remove": (Named, Response),
    "keepout/set": (places.SetBox, places.BoxSet),
    "keepout/remove": (Named, Response),
    "keepout/list": (Request, places.BoxList),
    "contact/list": (Request, places.ContactList),
    "contact/clear": (Request, Response),
    "locate": (Locate, Located),
    "objects": (Request, objects.ObjectList),
    "camera/list": (Request, CameraList),
    "tool/set": (tools.SetTool, Response),
    "tool/touch": (tools.TouchTool, tools.Touched),
    "tool/list": (Request, tools.ToolList),
    "tool/remove": (Named, Response),
    "learner/list": (Request, learners.LearnerList),
    "learner/use": (learners.UseLearner, learners.LearnerList),
    "learner/reload": (Request, learners.LearnerList),
    "learner/describe": (Request, learners.Described),
    "body/list": (Request, learners.BodyList),
    "body/reset": (Request, learners.BodyList),
}
