"""The webcam: run it, try it on one picture, print its markers, calibrate it."""

from __future__ import annotations

import json
import os
import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from kinself import settings
from kinself.cli.common import from_flags, log_to_stderr, need_extra, run_until_signal
from kinself.cli.flags import Broker, Config, RobotName
from kinself.errors import KinselfError, suggest
from kinself.files import read_text, write_text

if TYPE_CHECKING:
    from kinself.devices.camera.options import CameraOptions

Device = Annotated[
    str | None,
    Option(
        help="A device, rpicam, a stream's URL or a video file.", show_default="the first camera"
    ),
]
Calibration = Annotated[
    Path | None,
    Option(help="This camera's lens: YAML, JSON, XML or NPZ.", show_default="measured by `learn`"),
]
Dictionary = Annotated[
    str | None, Option(help="OpenCV's name, such as APRILTAG_36h11.", show_default="5X5_50")
]
MarkerSize = Annotated[
    list[str] | None,
    Option(
        help="The black square's side in metres. Repeat as ID=METRES for those that differ.",
        show_default="0.04",
        metavar="METRES",
    ),
]
Name = Annotated[str | None, Option(help="Which of several cameras in the settings.")]
Resolution = Annotated[str | None, Option(help="What to ask a device for, such as 1280x720.")]
Focus = Annotated[int | None, Option(help="Turn autofocus off, and focus here; 0 is far.")]


def camera(
    device: Device = None,
    calibration: Calibration = None,
    dictionary: Dictionary = None,
    marker_size: MarkerSize = None,
    name: Annotated[
        str | None,
        Option(help="Its name in its topic. Of several cameras: only this.", show_default="webcam"),
    ] = None,
    mount: Annotated[
        str | None, Option(help="What it is fixed to: room or arm.", show_default="room")
    ] = None,
    resolution: Resolution = None,
    fps: Annotated[
        float | None, Option(help="Frames a second to ask a device for.", show_default="30")
    ] = None,
    focus: Focus = None,
    latency: Annotated[
        float | None, Option(help="Seconds of delay that no timestamp shows.")
    ] = None,
    loop: Annotated[bool | None, Option("--loop", help="Repeat a video file.")] = None,
    broker: Broker = None,
    robot: RobotName = None,
    config: Config = None,
) -> None:
    """Publish the poses of the markers that the cameras see."""
    flags = dict(locals())
    address = settings.load(config, broker=flags.pop("broker"), robot=flags.pop("robot"))
    cameras = _cameras(**flags)
    if device or calibration or mount:
        _only(cameras)
    import cv2

    from kinself.devices.camera.service import serve_all

    cv2.setNumThreads(1)  # its pool costs processor time and memory, and small windows gain nothing
    log_to_stderr(address.log_level, address.log_format)
    run_until_signal(partial(serve_all, address, cameras))


def detect(
    image: Annotated[Path, Argument(help="A picture from the camera.")],
    calibration: Calibration = None,
    dictionary: Dictionary = None,
    marker_size: MarkerSize = None,
    name: Name = None,
    draw: Annotated[Path | None, Option(help="Draw what was seen into this PNG or JPEG.")] = None,
    objects: Annotated[
        bool, Option("--objects", help="Also find the objects on the table of marker 0.")
    ] = False,
    bare: Annotated[
        Path | None, Option(help="For --objects: a picture of that table without them.")
    ] = None,
    config: Config = None,
) -> None:
    """Print the markers in one picture as an observation, and the objects if asked."""
    options = _cameras(config, marker_size, name, calibration=calibration, dictionary=dictionary)[0]
    from kinself.devices.camera.detector import MarkerDetector
    from kinself.devices.camera.dictionaries import unreadable_markers, why_none_was_found
    from kinself.devices.camera.images import quieten_opencv, read_image, write_image
    from kinself.devices.camera.intrinsics_file import read_lens
    from kinself.devices.camera.overlay import draw_objects, draw_scene

    quieten_opencv()
    assumed: list[str] = []
    if options.calibration is None:
        assumed.append("There is no calibration, so the lens is a guess, and distances are rough.")
    lens = read_lens(options.calibration, assumed.append) if options.calibration else None
    picture = read_image(image)
    bare_picture = read_image(bare) if bare else None
    if draw and draw.exists() and any(map(draw.samefile, filter(None, (image, bare)))):
        raise KinselfError(f"Drawing into {draw} would spoil the original. Choose another name.")
    detections = MarkerDetector(lens, options).detect(picture)
    result = json.loads(detections.payload())
    drawing = draw_scene(picture, detections) if draw else None
    if objects or bare:
        from kinself.devices.camera.photo_objects import objects_in
        from kinself.objects.messages import seen_object

        earlier = None
        if bare_picture is None:
            assumed.append("Without --bare the table is a guess, and faint things may be missed.")
        else:
            earlier = bare_picture, MarkerDetector(lens, options).detect(bare_picture)
        things, outlines, placed = objects_in((picture, detections), earlier)
        result["objects"] = [seen_object(each).model_dump(exclude_none=True) for each in things]
        if drawing is not None:
            draw_objects(drawing, things, outlines, placed)
    if draw and drawing is not None:
        write_image(draw, drawing)
    print(json.dumps(result, separators=(",", ":")))
    notes = list(detections.warnings)
    if detections.markers:
        notes += unreadable_markers(picture, options.dictionary)
    if ambiguous := ", ".join(
        str(marker.id) for marker in detections.markers if not marker.unambiguous
    ):
        notes.append(f"The tilt may be mirrored for: {ambiguous}. Closer or larger is surer.")
    if not detections.markers and not notes:
        hint = why_none_was_found(picture, options.dictionary)
        notes.append(f"No {options.dictionary} marker was found. {hint}")
    for note in assumed + notes:
        print(f"kinself: {note}", file=sys.stderr)


def markers(
    ids: Annotated[
        list[int] | None, Argument(help="The markers to print.", show_default="0 to 8")
    ] = None,
    out: Annotated[Path, Option(help="The PDF to write.")] = Path("markers.pdf"),
    dictionary: Dictionary = None,
    marker_size: MarkerSize = None,
    paper: Annotated[str, Option(help="a4 or letter.")] = "a4",
    config: Config = None,
) -> None:
    """Make a PDF of markers, true to size, and the board for calibrating."""
    options = _cameras(config, marker_size, dictionary=dictionary)[0]
    need_extra("camera", "matplotlib")
    from kinself.devices.camera.marker_sheet import write_sheet

    pages = write_sheet(out, ids or sorted({*range(9), *options.marker_sizes}), options, paper)
    print(
        f"Wrote {out}: {pages} pages, the last with the board for `kinself calibrate`.\n"
        "Print at 100%, then measure the ruler and a black square. "
        "A wrong size scales every distance."
    )


def calibrate(
    photos: Annotated[
        Path | None, Argument(help="A folder of photos of the board.", show_default="live frames")
    ] = None,
    out: Annotated[
        Path | None,
        Option(help="The file to write.", show_default="as in the settings, or camera.yaml"),
    ] = None,
    device: Device = None,
    resolution: Resolution = None,
    focus: Focus = None,
    name: Name = None,
    config: Config = None,
) -> None:
    """Measure a camera's lens with the board that `markers` prints. This is optional."""
    options = _only(_cameras(config, None, name, device=device, resolution=resolution, focus=focus))
    from kinself.devices.camera import calibration_capture
    from kinself.devices.camera.images import quieten_opencv
    from kinself.devices.camera.intrinsics_file import write_lens
    from kinself.devices.camera.source import Source

    unnamed = None if out or options.calibration else settings.file_named(config)
    usual = f"camera-{name}.yaml" if name else "camera.yaml"
    out = out or options.calibration or (unnamed or Path()).parent / usual
    if out.is_dir() or not os.access(out.absolute().parent, os.W_OK):  # before the owner's work
        raise KinselfError(f"Cannot write {out}. Name a file in a folder that you may write to.")
    if photos and device:
        raise KinselfError("Give a folder of photos or --device, not both.")
    quieten_opencv()
    if photos:
        result = calibration_capture.from_photos(photos)
    else:
        with Source(options, size=(1280, 720)) as source:
            result = calibration_capture.from_frames(source)
    comment = f"kinself calibrate: {result}".replace("±", "+-")
    earlier = write_lens(out, result.lens, comment, options.focus)
    print(f"Wrote {out}: {result}." + (f" The earlier file is now {earlier}." if earlier else ""))
    if unnamed and name_calibration(unnamed, out, options.name):
        print(f"{unnamed} now names it. Start kinself again to use it.")
    elif settings.file_named(config) and out != options.calibration:
        print(f'To use it, set calibration = "{out.absolute()}" under [webcam] in the settings.')


def _cameras(
    config: Path | None, marker_size: list[str] | None = None, name: str | None = None, **flags: Any
) -> list[CameraOptions]:
    """Those of the settings, under the flags. `name` picks one of several, or renames the one."""
    need_extra("camera", "cv2", "yaml")
    from kinself.devices.camera.options import CameraOptions, webcams

    sizes = dict(text.rpartition("=")[::2] for text in marker_size or [])
    flags["marker_size"] = sizes.pop("", None)
    given = {key: value for key, value in (flags | {"name": name}).items() if value is not None}
    saved = webcams(config)
    if name and len(saved) > 1:
        hint = suggest(name, [each.name for each in saved])
        if not (saved := [each for each in saved if each.name == name]):
            raise KinselfError(f"The settings have no camera {name!r}. {hint}")
    cameras = []
    for each in saved:
        given["marker_sizes"] = {**each.marker_sizes, **sizes}
        cameras.append(from_flags(CameraOptions, **each.model_dump() | given))
    return cameras


def _only(cameras: list[CameraOptions]) -> CameraOptions:
    if len(cameras) > 1:
        names = ", ".join(camera.name for camera in cameras)
        raise KinselfError(f"The settings have several cameras. Say which, with --name: {names}.")
    return cameras[0]


def name_calibration(config: Path, calibration: Path, camera: str) -> bool:
    """Changes only that one setting. False if the file cannot be written."""
    import tomlkit

    try:
        document = tomlkit.parse(read_text(config, limit_mib=1))
        webcam = document.setdefault("webcam", tomlkit.table())
        if isinstance(webcam, list):
            webcam = next((t for t in webcam if t.get("name", "webcam") == camera), webcam[0])
        webcam["calibration"] = os.path.relpath(calibration, config.parent)
        write_text(config, document.as_string())
    except (KinselfError, ValueError):
        return False
    return True
