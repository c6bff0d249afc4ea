"""Objects as the tracker would report them, and the true distance of an arm from them."""

import numpy as np

from kinself.scene.objects import TableObject
from kinself.scene.solids import Solids, solids_of
from tests.support.arms import finely

SIGMAS = np.array([0.001, 0.001, 0.0015, 0.05])


def thing(number, at, size, shape="box", bottom=0.0, **fields):
    """`size` is in millimetres: length, width and height."""
    size = np.array(size) / 1000
    fields.setdefault("sigmas", SIGMAS)
    return TableObject(number, shape, np.array([*at, bottom + size[2]]), size, **fields)


def least_gap(robot, *things):
    """Between the arm's true links, on all its paths so far, and the objects' bare shapes."""
    exact = [TableObject(**vars(each) | {"sigmas": np.zeros(4)}) for each in things]
    solids = Solids([solid for each in exact for solid in solids_of(each, cavity=True)])
    ends, radii = robot.body.capsule_ends(np.vstack([finely(path, 0.02) for path in robot.paths]))
    return (solids.to_segments(ends[:, :, 0], ends[:, :, 1]) - radii).min()
