"""Keeps the base frame in its place in the room, whether a camera or the base marker moves.

The base frame is where its marker lay at first. Every view passes through `corrected`, which puts
the base marker where it would be seen had it never moved, or takes it out where that is not known.
Samples are stored so, and whatever is derived from them later needs to know nothing of this.

| the base marker is  | and                                    | then the camera is placed   |
|---------------------|----------------------------------------|-----------------------------|
| where it was        |                                        | as before                   |
| hidden or shifted   | a witness shows the camera unmoved     | as before                   |
| shifted             | a witness has shifted with it          | by the base marker          |
| shifted             | two witnesses agree on something else  | by those                    |
| hidden or shifted   | none of these                          | nowhere                     |
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from pydantic import BaseModel

from kinself.geometry import Array, compose, invert, norm
from kinself.perception.camera_station import CameraStation, same_joints
from kinself.perception.frames import BaseFramePoses, FrameResolver, oriented
from kinself.perception.sighting import Numbers, Sighting, View
from kinself.perception.table import level_marker
from kinself.perception.witness_residuals import ExpectedHand, Witness
from kinself.perception.witnesses import MAX_SIGHTINGS, Hypotheses, Verdict, is_slide
from kinself.protocol.values import CAMERA

MAX_STATIONS = 8
DEPTH_ERROR = np.array([0.003, 0.015])  # metres and radians by which one marker is always misread
POSITION_NOISE = 0.003  # metres by which a good camera and a good model may differ
MAX_SIGMAS = 3
MAX_HIDDEN_MISS = 0.01  # metres: the most that a bump can go unnoticed, while the base is hidden


class BaseFrameState(BaseModel):
    """What is saved, as the fact `base_frame`."""

    base: str
    base_from_marker: Numbers | None = None  # None: the marker has never moved
    nudges: int = 0
    stations: dict[str, CameraStation] = {}


@dataclass(eq=False)
class Doubt:
    """A shift that is not explained yet, and the hand as seen and as expected since."""

    base: Sighting
    likeliest: Verdict  # by each step of the shift so far
    joints: Array | None = None
    hands: list[Witness] = field(default_factory=list)


class BaseFrame:
    """Follows the table above. It does nothing unless fixed cameras look at a base marker."""

    def __init__(self, frames: FrameResolver, saved: BaseFrameState | None = None) -> None:
        self._frames = frames
        self._base = frames.base
        self.active = CAMERA not in (frames.tip, frames.base)
        usable = saved and self.active and saved.base == frames.base
        self.state = saved if saved and usable else BaseFrameState(base=frames.base)
        self.doubts: dict[str, Doubt] = {}  # by camera

    def forget(self) -> None:
        """Makes the marker's present place the base frame."""
        self.state = BaseFrameState(base=self._base)
        self.doubts.clear()

    def _marker(self, view: View) -> Sighting | None:
        seen = view.markers.get(self._base)
        return seen if seen and oriented(seen.pose) else None

    def _station(self, view: View) -> CameraStation | None:
        """None also if the camera now sends pictures that cannot be compared with the old."""
        station, seen = self.state.stations.get(view.camera), self._marker(view)
        if station is None or self._frames.moves(view.camera):
            return None
        if view.markers and station.witnesses.size != view.size:
            return None
        resized = seen and seen.side and station.marker.side not in (0, seen.side)
        return None if resized else station

    def shows_both(self, view: View) -> bool:
        """The base marker, and the hand's."""
        return bool(self._marker(view)) and self._frames.tip in view.markers

    def has_shifted(self, view: View) -> bool:
        station, seen = self._station(view), self._marker(view)
        return bool(station and seen and station.has_shifted(seen))

    def needs_witness(self, view: View) -> bool:
        """Whether the base marker cannot vouch for the camera's place, though others might."""
        hidden = self._marker(view) is None and bool(view.markers)
        return self.has_shifted(view) or (hidden and self._station(view) is not None)

    def corrected(self, view: View, *, confirmed: bool) -> View:
        """`confirmed`: `confirm` or `decide` has placed the camera at the time of this view."""
        station, seen = self._station(view), self._marker(view)
        origin = None
        if station and (confirmed or (seen and not station.has_shifted(seen))):
            plain = station.origin is None and self.state.base_from_marker is None
            if plain and seen and station.is_noise(seen):
                return view
            origin = self._origin(view, station)
        elif seen and not station:
            # A camera on the arm cannot tell whether the marker is what has moved.
            doubted = self.doubts and self._frames.moves(view.camera)
            origin = None if doubted else self._implied_origin(view, seen)
        elif not station:
            return view
        others = self._others(view).markers
        return view.with_markers(others | {self._base: origin} if origin else others)

    def confirm(self, view: View, joints: Array | None, hand: ExpectedHand | None = None) -> bool:
        """Whether the camera is known to be where it was. `joints` are None during a move."""
        station, seen = self._station(view), self._marker(view)
        if self._frames.moves(view.camera):
            return False
        if station is None:
            if seen and self.active:
                self._begin(view, seen, joints)
            return seen is not None
        if seen:
            if station.has_shifted(seen):
                return False
            station.rests_on_model = False
        elif not station.unmoved(view):
            if not self._hand_confirms(view, station, joints, hand):
                return False
            station.rests_on_model = True
        self.doubts.pop(view.camera, None)
        station.disturbed = False
        station.remember(self._others(view), self._frames.tip, joints)
        return True

    def add_sample(self, view: View, joints: Array) -> None:
        """Call it with each sample's view, before `confirm` and `decide`."""
        station, seen = self._station(view), self._marker(view)
        if station and seen:
            station.add_sample(seen, joints)
            if station.origin and station.nudges == self.state.nudges:
                self._locate_marker(view, station)

    def decide(
        self,
        view: View,
        joints: Array | None,
        hand: ExpectedHand | None,
        *,
        marker_known: bool = False,
        may_guess: bool = False,
        may_wait: bool = False,
    ) -> Verdict | None:
        """Explains a shift of the base marker, or notes a doubt and returns None.

        `marker_known`: another camera has just confirmed the marker's place. `may_guess`: there
        is no model to wait for. `may_wait`: the arm may move meanwhile.
        """
        station, seen = self._station(view), self._marker(view)
        assert station and seen
        if station.rests_on_model:  # a small bump may have come before these were seen
            station.witnesses = station.witnesses.with_markers({})
        before = self._placed(view, self._origin(view, station))
        after = self._placed(view, self._implied_origin(view, seen))
        if before.camera is None or after.camera is None:
            return None
        poses = {key: compose(invert(after.camera), at) for key, at in after.markers.items()}
        if_marker, if_camera = Verdict("marker", before.camera), Verdict("camera", after.camera)
        doubt = self._doubt(view, station, seen, if_marker, if_camera)
        usual = station.scatter.usual[1:]
        base = self._solved(view, seen)
        cases = Hypotheses(before.camera, after.camera, doubt.likeliest, base, usual)
        witnesses = self._witnesses(station, doubt, poses, joints, hand)
        unmoved = if_marker if station.unmoved(view) else None
        if marker_known:
            verdict = if_camera if station.nudges == self.state.nudges else if_marker
        elif unmoved and doubt.likeliest.moved == "marker":
            verdict = unmoved
        elif found := cases.judge(*witnesses, may_wait=may_wait) or unmoved:
            verdict = found
        elif may_guess:
            verdict = doubt.likeliest._replace(sure=False)
        else:
            return None
        self._apply(verdict, view, station, count=not marker_known)
        self.confirm(view, joints)
        return verdict

    def _doubt(
        self,
        view: View,
        station: CameraStation,
        seen: Sighting,
        if_marker: Verdict,
        if_camera: Verdict,
    ) -> Doubt:
        """The camera's doubt, with one more step if the marker has shifted again."""
        last = self.doubts.get(view.camera)
        if last and not last.base.has_moved_to(seen, station.scatter.limits()):
            return last
        before, now = (
            self._solved(view, each) for each in (last.base if last else station.marker, seen)
        )
        slid = is_slide(before, now, station.scatter.usual[1:])
        likeliest = if_marker if slid else if_camera
        if last and last.likeliest.moved != likeliest.moved:
            camera = last.likeliest.camera
            likeliest = Verdict("both", camera if slid else camera @ before @ invert(now))
        self.doubts[view.camera] = Doubt(seen, likeliest)
        return self.doubts[view.camera]

    def _witnesses(
        self,
        station: CameraStation,
        doubt: Doubt,
        poses: dict[str, Array],
        joints: Array | None,
        hand: ExpectedHand | None,
    ) -> tuple[list[Witness], list[Witness]]:
        """The arguments of `Hypotheses.judge`. It adds this sighting of the hand to the doubt."""
        tip, before = self._frames.tip, station.witnesses
        earlier = self._placed(before, self._origin(before, station)).markers
        seen = before.markers.keys() & poses.keys() & earlier.keys()
        others = {key: Witness(poses[key], earlier[key]) for key in sorted(seen)}
        at_rest = others.pop(tip, None)
        if hand and tip in poses:
            kept = doubt.hands[: -1 if same_joints(joints, doubt.joints) else None]
            sighting = Witness(poses[tip], hand.poses[0], hand.sigma, hand.twists)
            doubt.hands = [*kept, sighting][-MAX_SIGHTINGS:]
            doubt.joints = joints
        hands = doubt.hands
        if at_rest and same_joints(joints, station.joints) and len(hands) <= 1:
            # Where the standing hand was seen before is surer than any model.
            hands = [at_rest._replace(twists=hand.twists) if hand else at_rest]
        return hands, list(others.values())

    def _apply(self, verdict: Verdict, view: View, station: CameraStation, *, count: bool) -> None:
        moved, camera, _ = verdict
        state = self.state
        if moved != "camera" and count:
            for each in state.stations.values():  # before they lose the marker's old place
                each.origin = self._origin(each.witnesses, each)
            state.nudges += 1
        seen = view.markers[self._base]
        station.nudges = state.nudges
        station.restart_average(seen)
        if moved != "marker":
            station.origin = (
                self._projected(view, seen, invert(camera)) if moved == "both" else None
            )
            station.witnesses = view.with_markers({})
        if moved != "camera":
            self._locate_marker(view, station)

    def _begin(self, view: View, seen: Sighting, joints: Array | None) -> None:
        stations = self.state.stations
        stations.pop(view.camera, None)
        station = CameraStation(
            marker=seen, nudges=self.state.nudges, witnesses=view.with_markers({})
        )
        station.remember(self._others(view), self._frames.tip, joints)
        self.doubts.pop(view.camera, None)
        self.state.stations = dict([*stations.items(), (view.camera, station)][-MAX_STATIONS:])

    def _hand_confirms(
        self, view: View, station: CameraStation, joints: Array | None, hand: ExpectedHand | None
    ) -> bool:
        """By the model, unless the standing hand has shifted in the picture, which is surer."""
        if self._frames.tip not in view.markers:
            return False
        station.disturbed |= same_joints(joints, station.joints)
        if hand is None or station.disturbed:
            return False
        seen = self._placed(view, self._origin(view, station)).markers.get(self._frames.tip)
        tolerance = min(POSITION_NOISE + MAX_SIGMAS * hand.sigma, MAX_HIDDEN_MISS)
        return seen is not None and bool(norm((seen - hand.poses[0])[:3, 3]) < tolerance)

    def _locate_marker(self, view: View, station: CameraStation) -> None:
        """A marker that lies on the table is placed by its rays, which needs no depth."""
        camera = self._placed(view.with_markers({}), station.origin).camera
        if camera is None:
            return
        pose: Array | None = camera @ self._solved(view, station.marker)
        level = pose is not None and is_slide(
            np.eye(4), pose, station.scatter.usual[1:] + DEPTH_ERROR
        )
        corners = station.marker.corners
        if level and corners is not None and (image := view.image):
            pose = level_marker(
                camera, self._frames.calibration(view.camera, image).rays(corners), 0
            )
        if pose is not None and np.isfinite(pose).all():
            self.state.base_from_marker = pose

    def _others(self, view: View) -> View:
        return view.with_markers({k: seen for k, seen in view.markers.items() if k != self._base})

    def _placed(self, view: View, origin: Sighting | None) -> BaseFramePoses:
        assert origin
        view = view.with_markers(view.markers | {self._base: origin})
        return self._frames.view(view.camera, view.poses, view.image)

    def _origin(self, view: View, station: CameraStation) -> Sighting:
        return station.origin or self._implied_origin(view, station.marker)

    def _implied_origin(self, view: View, seen: Sighting) -> Sighting:
        base_from_marker = self.state.base_from_marker
        if base_from_marker is None:
            return seen
        return self._projected(view, seen, self._solved(view, seen) @ invert(base_from_marker))

    def _solved(self, view: View, seen: Sighting) -> Array:
        """camera_from_marker under the calibration in use."""
        image = view.with_markers({self._base: seen}).image
        if image is None or seen.corners is None:
            return seen.pose
        calibration = self._frames.calibration(view.camera, image)
        pose = calibration.poses(seen.corners[None], np.array([seen.side]), seen.pose[None])[0]
        return pose if oriented(pose) else seen.pose

    def _projected(self, view: View, like: Sighting, pose: Array) -> Sighting:
        """The base marker as the camera would see it at this pose."""
        image = view.with_markers({self._base: like}).image
        corners = image and self._frames.calibration(view.camera, image).corners(pose, like.side)
        return Sighting(pose=pose, corners=corners, side=like.side)
