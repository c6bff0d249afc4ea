"""The camera frames that the agent remembers."""

from __future__ import annotations

import time
from collections import OrderedDict, deque

from kinself.perception.camera_frame import CameraFrame

RECENT_SECONDS = 6.0
DROPOUT_SECONDS = 0.5  # a marker that its camera has missed for longer is not in view
PLACED_SECONDS = 0.75  # from one test of a camera's place to the next, and a little more
LAG_SECONDS = 1.0  # of one camera behind another, beyond which its frames are outdated
BUFFERED_FRAMES = 256
REMEMBERED_CAMERAS = 32
REMEMBERED_MARKERS = 1000


class FrameHistory:
    """The latest frames, and the newest of each camera and of each marker. All are bounded."""

    def __init__(self, base: str) -> None:
        self._base = base
        self.recent: deque[CameraFrame] = deque(maxlen=BUFFERED_FRAMES)
        self.newest: OrderedDict[str, CameraFrame] = OrderedDict()  # by camera
        self._last_seen: OrderedDict[tuple[str, str], CameraFrame] = OrderedDict()
        self._placed: dict[str, tuple[float, float]] = {}  # from when to when, by camera

    def add(self, frame: CameraFrame) -> str | None:
        """Returns the camera that was forgotten to make room, if any."""
        self.recent.append(frame)
        self.newest[frame.camera] = frame
        self.newest.move_to_end(frame.camera)
        for marker in frame.markers:
            self._last_seen[marker, frame.camera] = frame
            self._last_seen.move_to_end((marker, frame.camera))
        while len(self._last_seen) > REMEMBERED_MARKERS:
            self._last_seen.popitem(last=False)
        if len(self.newest) <= REMEMBERED_CAMERAS:
            return None
        oldest, _ = self.newest.popitem(last=False)
        self._placed.pop(oldest, None)
        return oldest

    def live(self) -> list[CameraFrame]:
        """The newest frame of each camera that is sending."""
        return list(filter(is_recent, self.newest.values()))

    def fixed(self) -> list[CameraFrame]:
        """The same without the cameras on the arm."""
        return [frame for frame in self.live() if not frame.on_arm]

    def showing(self, marker: str) -> list[CameraFrame]:
        """Of each camera that has the marker in view now, its last frame with it. Newest first."""
        frames = [
            frame
            for newest in self.live()
            if (frame := self._last_seen.get((marker, newest.camera)))
            and newest.exposed - frame.exposed <= DROPOUT_SECONDS
        ]
        frames.sort(key=lambda frame: -frame.exposed)
        # A camera that has just failed would go on showing the marker where it was.
        return [frame for frame in frames if frames[0].exposed - frame.exposed <= LAG_SECONDS]

    def in_view(self) -> list[str]:
        return [
            key for key in dict.fromkeys(key for key, _ in self._last_seen) if self.showing(key)
        ]

    def note_placed(self, frame: CameraFrame, placed: bool, *, anew: bool = False) -> None:
        """Whether the camera's place was known at this frame. `anew`: it was another before."""
        first, last = self._placed.pop(frame.camera, (frame.exposed, frame.exposed))
        if placed:
            self._placed[frame.camera] = frame.exposed if anew else first, max(last, frame.exposed)

    def is_placed(self, frame: CameraFrame) -> bool:
        """Whether that was tested for this frame, or just before if it lacks the base marker."""
        if frame.camera not in self._placed:
            return False
        first, last = self._placed[frame.camera]
        grace = 0.0 if self._base in frame.markers else PLACED_SECONDS
        return first <= frame.exposed <= last + grace


def is_recent(frame: CameraFrame) -> bool:
    return time.monotonic() - frame.exposed < RECENT_SECONDS
