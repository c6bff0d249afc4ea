"""Objects on five rendered tables: how many are found, how well, and in what time."""

import colorsys
import time

import cv2
import numpy as np

from kinself.devices.camera.detector import MarkerDetector
from kinself.devices.camera.options import CameraOptions
from kinself.devices.camera.outliner import Outliner
from kinself.geometry import norm
from kinself.objects.finder import find_objects
from tests.support.desks import (
    BUMPED,
    CAMERA,
    DAY,
    DUSK,
    GLARING,
    HARD,
    LENS,
    TABLES,
    Desk,
    Thing,
    look_from,
)

SEED = 2024
SCENES = 12  # for each table
FOUND = 0.01  # metres, of a top's middle from its true place


def random_things(rng):
    """Four, on a coarse grid. A quarter are grey, and a quarter have a label."""
    places = [(x, y) for x in (0.12, 0.22, 0.32) for y in (-0.14, -0.02, 0.1)]
    things = []
    for place in rng.permutation(places)[:4] + rng.uniform(-0.01, 0.01, (4, 2)):
        saturation = rng.uniform(0.4, 0.9) if rng.random() < 0.75 else 0.02
        colour = 255 * np.array(
            colorsys.hsv_to_rgb(rng.random(), saturation, rng.uniform(0.2, 0.9))
        )
        size = *rng.uniform(0.02, 0.05, rng.integers(1, 3)), rng.uniform(0.012, 0.06)
        things.append(Thing(place, colour, size, rng.uniform(0, np.pi), label=rng.random() < 0.25))
    return things


def scenes(table, rng, *, bare):
    """Without `bare`, each picture is the first that the camera sees."""
    desk = Desk(Outliner(), table)
    desk.look()
    for number in range(SCENES):
        camera = CAMERA if number < SCENES / 2 else BUMPED
        things = random_things(rng)
        image = desk.photo(*things, light=(DAY, HARD, DUSK, GLARING)[number % 4], camera=camera)
        markers = MarkerDetector(LENS, CameraOptions()).detect(image).markers
        outliner, look = desk.outliner if bare else Outliner(), look_from(camera)
        began = time.process_time()
        outlines = outliner.look(image, look, markers)
        outlined = time.process_time()
        objects = find_objects(outlines, camera)
        yield things, objects, (outlined - began, time.process_time() - outlined), (image, outlines)


def main():
    cv2.setNumThreads(1)
    print("| table | seen bare | found | not there | place, mm | height, mm | outlines + fit, ms |")
    print("|---" * 7 + "|")
    for bare in True, False:
        for table in TABLES:
            errors, extra, seconds = [], 0, []
            for things, objects, took, _ in scenes(table, np.random.default_rng(SEED), bare=bare):
                tops = np.array([[*thing.at, thing.size[-1]] for thing in things])
                gaps = np.reshape([each.position for each in objects], (-1, 1, 3)) - tops
                near = norm(gaps) < FOUND
                errors += [[norm(gap[:2]), abs(gap[2])] for gap in gaps[near]]
                extra += int((norm(gaps[..., :2]) > 4 * FOUND).all(axis=1).sum())
                seconds.append(took)
            place, height = 1000 * np.median(errors, axis=0)
            outlining, fitting = 1000 * np.median(seconds, axis=0)
            print(
                f"| {table} | {'yes' if bare else 'no'} | {len(errors)} of {4 * SCENES} | {extra} "
                f"| {place:.1f} | {height:.1f} | {outlining:.0f} + {fitting:.0f} |"
            )


if __name__ == "__main__":
    main()
