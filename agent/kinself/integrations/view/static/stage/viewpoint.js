// Between the base frame and the screen, for a real camera and for the one of the 3-D view.

import { pixelOf, rayOf } from "./lens.js";
import { add, axesOf, cross, dot, scale, subtract, unit } from "./vectors.js";

const NEAREST = 0.02; // metres in front of the camera

export class Viewpoint {
  /** `frame` is where the picture lies on the screen: {x, y, zoom}. */
  constructor(eye, axes, lens, frame) {
    Object.assign(this, { eye, axes, lens, frame });
  }

  /** Null while the agent does not know where that camera is. */
  static of({ position, orientation, lens }, frame) {
    return position && lens ? new Viewpoint(position, axesOf(orientation), lens, frame) : null;
  }

  /** It looks at `centre` from an `orbit` {turn, tilt, distance}, and fills `size`. */
  static around(centre, { turn, tilt, distance }, up, [width, height]) {
    const level = add(
      scale([1, 0, 0], Math.cos(turn)),
      scale(cross(up, [1, 0, 0]), Math.sin(turn)),
    );
    const back = add(scale(level, Math.cos(tilt)), scale(up, Math.sin(tilt)));
    const right = unit(cross(up, back));
    const focal = 1.5 * Math.min(height, width);
    const lens = { fx: focal, fy: focal, cx: width / 2, cy: height / 2 };
    const axes = [right, cross(right, back), scale(back, -1)];
    return new Viewpoint(add(centre, scale(back, distance)), axes, lens, { x: 0, y: 0, zoom: 1 });
  }

  /** [x, y, depth] on the screen, or null. */
  project(point) {
    const offset = subtract(point, this.eye);
    const [x, y, depth] = this.axes.map((axis) => dot(axis, offset));
    const pixel = depth > NEAREST && pixelOf(this.lens, [x / depth, y / depth]);
    return pixel ? [...onScreen(this.frame, pixel), depth] : null;
  }

  /** Of a length at that depth. */
  pixels(length, depth) {
    return (length * this.lens.fx * this.frame.zoom) / depth;
  }

  /** {eye, direction} through a point of the screen, or null. */
  ray([x, y]) {
    const { frame, eye } = this;
    const ray = rayOf(this.lens, [
      (x - frame.x) / frame.zoom - 0.5,
      (y - frame.y) / frame.zoom - 0.5,
    ]);
    if (!ray) return null;
    const [right, down, forward] = this.axes;
    return { eye, direction: add(add(scale(right, ray[0]), scale(down, ray[1])), forward) };
  }
}

/** Whole numbers are the centres of a picture's pixels. */
export const onScreen = ({ x, y, zoom }, [u, v]) => [x + (u + 0.5) * zoom, y + (v + 0.5) * zoom];
