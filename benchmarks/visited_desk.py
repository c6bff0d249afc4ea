"""The MuJoCo desk with shadows, a cable, a visitor and a passer-by, posed and rendered."""

import kinself.devices.mujoco  # noqa: F401  it chooses how MuJoCo draws

# isort: split
import cv2
import mujoco
import numpy as np

from kinself.devices.camera.detector import MarkerDetector
from kinself.devices.mujoco import world
from kinself.devices.mujoco.options import MujocoOptions
from kinself.devices.mujoco.webcam import lens_of
from kinself.geometry import cross, norm, normalize, quaternion_from_rotation, transform
from kinself.perception.placed_camera import PlacedCamera

SIZE = 1280, 720
SMALL = 160, 90  # as the camera decodes a frame for this purpose
SHOULDER = np.array([0.0, 0.0, 0.123])
REACH = 0.42  # from the shoulder to the fingertips
AWAY = 0, 0, -9
CAPSULE = mujoco.mjtGeom.mjGEOM_CAPSULE
FINGERS = np.array([[0.012, -0.028, 0], [0, -0.009, 0], [0.004, 0.01, 0], [0.02, 0.028, 0]])


class VisitedDesk:
    """The table's colour and grain, the lamp and the camera's place are drawn at random."""

    def __init__(self, rng):
        self.rng = rng
        options = MujocoOptions()
        spec = world._read_spec(options.model)
        self._furnish(spec)
        self.world = world._prepare(spec, options)
        model = self.model = self.world.model
        model.vis.global_.offwidth, model.vis.global_.offheight = SIZE
        model.vis.quality.shadowsize, model.vis.quality.offsamples = 1024, 0
        self.data = mujoco.MjData(model)
        self.lens = lens_of(self.world, SIZE)
        self.detector = MarkerDetector(self.lens, self.world.markers)
        self._renderers = {
            shrink: mujoco.Renderer(model, SIZE[1] // shrink, SIZE[0] // shrink)
            for shrink in (1, 2)
        }
        self._shown = mujoco.MjvOption()
        self._shown.sitegroup[:] = 0
        self._arm = model.body_rootid[model.geom_bodyid] == model.body("foot").id
        self._arm &= (model.geom_type != CAPSULE) & (model.geom_type != mujoco.mjtGeom.mjGEOM_MESH)
        self.low, self.high = model.jnt_range[self.world.joints].T
        self.pose(np.zeros(6))

    def _furnish(self, spec):
        rng, room = self.rng, spec.worldbody
        tint = rng.uniform(90, 220) * np.array([1, rng.uniform(0.8, 1), rng.uniform(0.6, 1)])
        grain = cv2.resize(rng.normal(1, 0.05, (200, 20)), (512, 512))[..., None]
        texture = spec.add_texture(name="wood", type=mujoco.mjtTexture.mjTEXTURE_2D, nchannel=3)
        texture.width = texture.height = 512
        texture.data = (grain * tint).clip(0, 255).astype(np.uint8).tobytes()
        spec.add_material(name="wood").textures[mujoco.mjtTextureRole.mjTEXROLE_RGB] = "wood"
        table = spec.geom("table")
        table.material, table.rgba, table.size[:2] = "wood", [1, 1, 1, 1], 0.7
        lamp = spec.lights[0]
        lamp.type, lamp.cutoff, lamp.exponent = mujoco.mjtLightType.mjLIGHT_SPOT, 50, 2
        lamp.pos = [*rng.uniform(-0.9, 0.9, 2), 1.6]
        lamp.dir = normalize([0.2, 0, 0] - lamp.pos)
        bearing, pitch = rng.uniform(-1.2, 1.2), rng.uniform(0.55, 0.95)
        back = np.array([np.cos(bearing), np.sin(bearing), np.tan(pitch)]) * np.cos(pitch)
        right = normalize(cross(np.array([0, 0, 1.0]), back))
        camera = spec.camera("webcam")
        camera.pos = [0.14, 0, 0.08] + rng.uniform(0.75, 0.95) * back
        camera.alt.type = mujoco.mjtOrientation.mjORIENTATION_QUAT
        axes = np.column_stack([right, cross(back, right), back])
        camera.quat = np.roll(quaternion_from_rotation(axes), 1)

        def capsule(body, radius, ends, **more):
            seen_only = {"contype": 0, "conaffinity": 0, "mass": 1e-3}
            body.add_geom(type=CAPSULE, size=[radius, 0, 0], fromto=ends, **seen_only, **more)

        for name, ends in ("upper_arm", [0, 0, 0.14]), ("forearm", [0.14, 0, 0]):
            slack = np.array(ends) / 2 + [-0.03, 0.045, 0.03]
            for end in [0, 0, 0], ends:
                capsule(spec.body(name), 0.003, [*end, *slack], rgba=[0.1, 0.1, 0.1, 1])
        for name in "skin", "sleeve":
            spec.add_material(name=name)
        visitor = room.add_body(name="visitor", pos=AWAY, mocap=True)
        for tip in FINGERS:
            knuckle = [0.085, 0.9 * tip[1], 0.01]
            capsule(visitor, 0.0085, [*np.add(tip, [0.008, 0, 0]), *knuckle], material="skin")
            capsule(visitor, 0.014, [*knuckle, 0.17, tip[1] / 2, 0.015], material="skin")
        capsule(visitor, 0.01, [0.08, -0.065, 0, 0.15, -0.025, 0.01], material="skin")
        capsule(visitor, 0.025, [0.18, 0, 0.015, 0.27, 0, 0.03], material="skin")
        capsule(visitor, 0.038, [0.25, 0, 0.03, 0.75, 0, 0.17], material="sleeve")
        walker = room.add_body(name="walker", pos=AWAY, mocap=True)
        for y in -0.07, 0.07:
            capsule(walker, 0.11, [0, y, 0.1, 0, y, 0.6], material="sleeve")
            capsule(walker, 0.08, [0, 1.3 * y, -0.7, 0, 1.3 * y, 0.1], material="sleeve")
            capsule(walker, 0.04, [0, 3.3 * y, 0.05, 0, 3.1 * y, 0.6], material="skin")

    def dress(self):
        """Any skin from dark to pale, and any sleeve, or none."""
        skin = np.array([0.3, 0.19, 0.13]) + self.rng.random() * np.array([0.66, 0.61, 0.57])
        self.model.material("skin").rgba[:3] = skin
        bare = self.rng.random() < 0.25
        self.model.material("sleeve").rgba[:3] = skin if bare else self.rng.uniform(0.05, 0.95, 3)

    def put(self, who, position=AWAY, bearing=0.0):
        """A visitor's `position` is that of the fingertips, and the arm lies towards `bearing`."""
        index = self.model.body(who).mocapid[0]
        self.data.mocap_pos[index] = position
        self.data.mocap_quat[index] = np.cos(bearing / 2), 0, 0, np.sin(bearing / 2)

    def pose(self, joints):
        """Returns the arm's capsules (c, 7): one along the longest side of each of its boxes."""
        model, data = self.model, self.data
        data.qpos[model.jnt_qposadr[self.world.joints]] = joints
        mujoco.mj_fwdPosition(model, data)
        sizes = model.geom_size[self._arm]
        axes = data.geom_xmat[self._arm].reshape(-1, 3, 3)[
            np.arange(len(sizes)), :, sizes.argmax(1)
        ]
        sizes = np.sort(sizes)
        halves, middles = axes * sizes[:, 2:], data.geom_xpos[self._arm]
        return np.column_stack([middles - halves, middles + halves, norm(sizes[:, :2])])

    def random_joints(self):
        while self.pose(joints := self.rng.uniform(self.low, self.high))[1:, [2, 5]].min() < 0.04:
            pass
        return joints

    @property
    def camera(self):
        camera = self.data.camera("webcam")
        return PlacedCamera(
            self.lens, transform(camera.xpos, camera.xmat.reshape(3, 3) * [1, -1, -1])
        )

    def picture(self, *, small=True):
        renderer = self._renderers[2 if small else 1]
        renderer.update_scene(self.data, "webcam", self._shown)
        picture = cv2.cvtColor(renderer.render(), cv2.COLOR_RGB2BGR)
        return cv2.resize(picture, SMALL, interpolation=cv2.INTER_AREA) if small else picture

    def close(self):
        for renderer in self._renderers.values():
            renderer.close()
