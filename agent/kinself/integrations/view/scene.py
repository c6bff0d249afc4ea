"""What is drawn in 3-D. Nodes are numbered, since a user's name could hold viser's separator."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import trimesh
import viser

from kinself.geometry import Array, norm, rotation_with_z
from kinself.protocol.codec import Fields
from kinself.protocol.values import CAMERA

PART_COLOURS = {"link": (110, 140, 178), "hand": (62, 82, 118), "held": (235, 150, 40)}
PATH_COLOUR = 145, 60, 200
BOX_COLOUR = 230, 70, 60
UNKNOWN_COLOUR = 160, 160, 160
ERROR_MILLIMETRES = 1, 5, 25
ERROR_COLOURS = (35, 110, 220), (245, 190, 40), (200, 30, 30)
CAPSULE_FACETS = 10, 14  # from pole to pole, and around

# viser always has a panel of its own. Ours is beside the frame.
_ONLY_CANVAS = """<style>
body * { visibility: hidden !important }
body canvas { visibility: visible !important }
</style>"""


def error_colours(errors: Sequence[float | None]) -> Any:
    """RGB colours (k, 3) for errors in metres, on a logarithmic scale. Unknown ones are grey."""
    millimetres = np.array(errors, dtype=float) * 1000
    level = np.log(np.maximum(millimetres, 1e-6))
    marks = np.log(ERROR_MILLIMETRES)
    colours = np.column_stack([np.interp(level, marks, c) for c in np.transpose(ERROR_COLOURS)])
    return np.where(np.isnan(millimetres)[:, None], UNKNOWN_COLOUR, colours).astype(np.uint8)


def capsule_mesh(capsules: Sequence[Fields]) -> tuple[Array, Any]:
    """Vertices (v, 3) and triangles (t, 3): a unit capsule, stretched onto each."""
    unit = trimesh.creation.capsule(height=2, radius=1, count=CAPSULE_FACETS)
    at_end = unit.vertices[:, 2:] > 0
    sphere = unit.vertices - np.where(at_end, 1, -1) * [0, 0, 1]
    vertices = []
    for capsule in capsules:
        axis = np.subtract(capsule["end"], capsule["start"])
        rotation = rotation_with_z(axis) if norm(axis) > 1e-9 else np.eye(3)
        vertices.append(capsule["start"] + capsule["radius"] * sphere @ rotation.T + at_end * axis)
    faces = unit.faces + len(sphere) * np.arange(len(capsules))[:, None, None]
    return np.reshape(vertices, (-1, 3)), faces.reshape(-1, 3)


class SceneView:
    """The arm, its samples, the markers, the boxes and the path, in viser's scene."""

    def __init__(self, server: viser.ViserServer) -> None:
        server.gui.configure_theme(show_logo=False, show_share_button=False)
        server.gui.add_html(_ONLY_CANVAS)
        self._server = server
        self._scene = server.scene
        self._scene.configure_default_lights(cast_shadow=False)
        self._shown: dict[str, object] = {}
        self._nodes: dict[str, list[viser.SceneNodeHandle]] = {}
        self._path = self._scene.add_line_segments(
            "/path", np.zeros((0, 2, 3)), PATH_COLOUR, thickness=0.004
        )
        self._samples = self._scene.add_point_cloud(
            "/samples",
            np.zeros((0, 3)),
            UNKNOWN_COLOUR,
            point_size=0.006,
            point_shape="circle",
            precision="float32",
        )
        self._tip = self._axes("/tip", 0.05)
        self._tip.visible = False
        self._axes("/origin", 0.08)
        self._grid = self._scene.add_grid(
            "/grid",
            2,
            2,
            cell_size=0.1,
            section_size=0.5,
            cell_color=(215, 215, 215),
            section_color=(180, 180, 180),
        )

    def show_scene(self, scene: Fields) -> None:
        """Draws the agent's answer to `scene`. Only what has changed is sent to the browsers."""
        if self._is_new("base", scene["base"]):
            on_camera = scene["base"] == CAMERA  # whose y axis points down, and which is no floor
            self._scene.set_up_direction("-y" if on_camera else "+z")
            self._grid.visible = not on_camera
        outline = np.reshape(scene["outline"], (-1, 3))
        if self._is_new("capsules", capsules := scene.get("capsules", [])):
            self._show_capsules(capsules)
        if self._is_new("tip", tip := scene.get("tip")):
            self._tip.visible = tip is not None
            if tip:
                self._tip.position = tip["position"]
                self._tip.wxyz = _wxyz(tip)
        sample_positions = np.reshape([sample["position"] for sample in scene["samples"]], (-1, 3))
        if self._is_new("samples", scene["samples"]):
            colours = error_colours([sample.get("error") for sample in scene["samples"]])
            with self._server.atomic():
                self._samples.points = sample_positions.astype(np.float32)
                self._samples.colors = colours
        if self._is_new("markers", scene["markers"]):
            self._show_markers(scene["markers"])
        points = np.vstack([outline, sample_positions])
        if len(points) and self._is_new("framed", scene["base"]):
            self._fit_view(points, scene["base"] == CAMERA)

    def _show_capsules(self, capsules: list[Fields]) -> None:
        for part, colour in PART_COLOURS.items():
            name = f"/arm/{part}"
            if own := [capsule for capsule in capsules if capsule["part"] == part]:
                vertices, faces = capsule_mesh(own)
                self._nodes[name] = [
                    self._scene.add_mesh_simple(name, vertices, faces, color=colour)
                ]
            else:
                self._clear(name)

    def _show_markers(self, markers: list[Fields]) -> None:
        if self._is_new("marker ids", [marker["id"] for marker in markers]):
            self._clear("markers")
            for number, marker in enumerate(markers):
                node = f"/markers/{number}"
                self._nodes["markers"].append(
                    self._scene.add_box(node, (20, 20, 20), (0.03, 0.03, 0.003))
                )
                self._scene.add_label(f"{node}/name", marker["id"], position=(0.025, 0.025, 0))
        for tile, marker in zip(self._nodes["markers"], markers, strict=True):
            tile.position = marker["position"]
            tile.wxyz = _wxyz(marker)

    def show_boxes(self, boxes: list[Fields]) -> None:
        """Draws the keep-out boxes, with their names."""
        if self._is_new("boxes", boxes):
            self._clear("boxes")
            for number, box in enumerate(boxes):
                node = f"/boxes/{number}"
                low = np.array(box["min"])
                high = np.array(box["max"])
                self._nodes["boxes"].append(self._box(node, low, high, opacity=0.3))
                self._scene.add_label(f"{node}/name", box["name"], anchor="center-center")

    def show_draft(self, corners: tuple[Array, Array] | None) -> None:
        """Draws a box that is not saved yet, or removes it for None."""
        self._clear("draft")
        if corners:
            self._nodes["draft"].append(self._box("/draft", *corners, opacity=0.15))

    def show_path(self, positions: Array) -> None:
        """Draws a line through positions (k, 3)."""
        self._path.points = np.stack([positions[:-1], positions[1:]], axis=1).astype(np.float32)

    def _fit_view(self, points: Array, on_camera: bool) -> None:
        """Places the viewer's camera so that all points are in view."""
        centre = (points.min(0) + points.max(0)) / 2
        size = max(float(np.ptp(points, axis=0).max()), 0.4)
        eye = centre + 0.9 * size * np.array([0.4, -0.5, -1.2] if on_camera else [0.7, -1.0, 0.6])
        self._server.initial_camera.position = eye
        self._server.initial_camera.look_at = centre
        for client in self._server.get_clients().values():
            client.camera.position = eye
            client.camera.look_at = centre

    def _is_new(self, part: str, value: object) -> bool:
        """Records a part's value, and returns whether it has changed."""
        new = part not in self._shown or self._shown[part] != value
        self._shown[part] = value
        return new

    def _clear(self, part: str) -> None:
        for node in self._nodes.get(part, []):
            node.remove()
        self._nodes[part] = []

    def _box(self, name: str, low: Array, high: Array, opacity: float) -> viser.BoxHandle:
        size = np.maximum(high - low, 1e-3)
        return self._scene.add_box(
            name, BOX_COLOUR, size, position=(low + high) / 2, opacity=opacity
        )

    def _axes(self, name: str, length: float) -> viser.FrameHandle:
        return self._scene.add_frame(name, axes_length=length, axes_radius=0.002)


def _wxyz(pose: Fields) -> tuple[float, float, float, float]:
    parts = pose.get("orientation")
    return (parts["w"], parts["x"], parts["y"], parts["z"]) if parts else (1, 0, 0, 0)
