import numpy as np

from kinself.geometry import transform
from kinself.perception.camera_station import CameraStation
from kinself.perception.sighting import Sighting, View


def test_a_nudge_among_the_first_samples_is_not_averaged_into_the_markers_place():
    def at(x):
        return Sighting(pose=transform(np.array([x, 0, 1]), np.eye(3)))

    station = CameraStation(marker=at(0), witnesses=View(camera="top", markers={}))
    for move, x in enumerate([0, 0.03, 0.03, 0.03, 0.03]):
        station.add_sample(at(x), np.full(3, 0.1 * move))
        assert station.marker.pose[0, 3] == 0
    assert station.has_shifted(at(0.03))
