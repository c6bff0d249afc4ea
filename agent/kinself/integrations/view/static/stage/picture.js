// Which camera this page shows, and its latest picture. Pictures are asked for only while shown.

import { feed, watched } from "../core/feeds.js";
import { call } from "../core/link.js";
import { online, robot, standstill } from "../core/store.js";
import { plain } from "../core/words.js";

export const IN_3D = Symbol("3-D");
export const picture = { chosen: null, photo: null, failure: null };

export const cameras = () => (robot.cameras?.cameras ?? []).filter(({ size }) => size);

/** The camera that is shown, or null for the 3-D view. */
export function camera() {
  const name = picture.chosen ?? robot.view?.camera;
  if (name === IN_3D) return null;
  const rank = (each) =>
    4 * (each.name === name) + 2 * Boolean(each.default) + (each.mount !== "arm");
  return cameras().sort((a, b) => rank(b) - rank(a))[0] ?? null;
}

/** An old picture is never shown, so that nobody picks by it. Returns {url} or {why}. */
export function photo() {
  const { name, online: sending } = camera();
  if (!online() || !robot.state.camera_online || !sending) {
    picture.photo = picture.failure = null;
    return {
      why:
        online() && robot.state.camera_online
          ? `The camera “${name}” is not sending.`
          : "No picture",
    };
  }
  if (!watched()) {
    picture.photo = null;
    return { why: "The picture is paused. Touch the page to go on." };
  }
  if (picture.photo?.name === name) return picture.photo;
  return { why: picture.failure?.name === name ? picture.failure.why : "Waiting for the picture…" };
}

/** A camera on the arm moves, so its picture and its pose must both be of this standstill. */
export function photoFitsPose() {
  const now = standstill();
  const fresh = now !== null && photo().takenAt === now && robot.camerasAt === now;
  return Boolean(photo().url) && (camera().mount !== "arm" || fresh);
}

feed({
  cause: () => watched() && robot.state.camera_online && Boolean(camera()?.online) && camera().name,
  every: 1, // the camera sets the pace
  async ask() {
    const { name } = camera();
    const takenAt = standstill();
    try {
      const url = `data:image/jpeg;base64,${await call("snapshot", { camera: name })}`;
      await Object.assign(new Image(), { src: url }).decode(); // first, or the picture would flicker
      Object.assign(picture, { photo: { name, url, takenAt }, failure: null });
    } catch ({ reason, message }) {
      // Whether the broker, the agent or the camera has gone is said elsewhere.
      const why =
        reason === "snapshots_off" ? plain(message).text : "No picture has come. Trying again…";
      Object.assign(picture, { photo: null, failure: { name, why } });
      throw { reason };
    }
  },
});
