// The robot's world as SVG, seen from a Viewpoint. style/stage.css gives the colours.

import { h } from "../core/dom.js";
import { add, clamp, hull, mix, range, scale, subtract } from "./vectors.js";

const ROUND = 28; // points of a circle
const AXIS_METRES = 0.06;
const STRAIGHT_METRES = 0.05; // of a box's edge, over which no lens bends it visibly

const text = (points) => points.map(([x, y]) => `${x.toFixed(1)},${y.toFixed(1)}`).join(" ");
const seen = (view, points) => points.map((point) => view.project(point)).filter(Boolean);
export const polygon = (kind, points, props) =>
  h("polygon", { class: kind, points: text(points), ...props });

/** A lens bends straight lines, and a line may pass behind the camera. */
function pathData(view, points, steps) {
  const fine = points.flatMap((point, i) =>
    i ? range(steps).map((n) => mix(points[i - 1], point, (n + 1) / steps)) : [point],
  );
  const screen = fine.map((point) => view.project(point));
  return screen.map((at, i) => (at ? (screen[i - 1] ? "L" : "M") + text([at]) : "")).join("");
}

export const curve = (view, kind, points, steps = 1) =>
  h("path", { class: kind, d: pathData(view, points, steps) });

function circle([x, y, z], length, width = length) {
  const angles = range(ROUND).map((n) => (2 * Math.PI * n) / ROUND);
  return angles.map((angle) => [x + length * Math.cos(angle), y + width * Math.sin(angle), z]);
}

export function tag(kind, [x, y], label) {
  return h("text.tag", { class: kind, x: x.toFixed(1), y: y.toFixed(1) }, label);
}

/** An object's {outline, top, depth} on the screen. */
export function silhouette(view, { shape, position, size: [length, width], yaw, own_height }) {
  const corners = [
    [1, 1],
    [1, -1],
    [-1, -1],
    [-1, 1],
  ].map(([a, b]) => [(a * length) / 2, (b * width) / 2]);
  const section = shape === "cylinder" ? circle([0, 0, 0], length / 2, width / 2) : corners;
  const [cos, sin] = [Math.cos(yaw), Math.sin(yaw)];
  const rim = section.map(([x, y]) => add(position, [cos * x - sin * y, sin * x + cos * y, 0]));
  const top = seen(view, rim);
  const outline = hull([
    ...top,
    ...seen(
      view,
      rim.map((point) => add(point, [0, 0, -own_height])),
    ),
  ]);
  return { outline, top, depth: view.project(position)?.[2] ?? 0 };
}

export function capsule(view, { start, end, radius, part }) {
  const ends = seen(view, [start, end]);
  if (ends.length < 2) return null;
  const depth = (ends[0][2] + ends[1][2]) / 2;
  const width = view.pixels(2 * radius, depth);
  const stroke = (kind, share) =>
    h("polyline", { class: kind, points: text(ends), "stroke-width": (width * share).toFixed(1) });
  return {
    depth,
    flat: stroke(part, 1),
    shaded: h("g.solid", { class: part }, stroke("", 1), stroke("light", 0.6)),
  };
}

export function box(view, kind, { min, max, name }) {
  const corner = (n) => range(3).map((axis) => ((n >> axis) & 1 ? max : min)[axis]);
  const edges = range(8).flatMap((n) =>
    [1, 2, 4].filter((bit) => !(n & bit)).map((bit) => [corner(n), corner(n | bit)]),
  );
  const corners = seen(view, range(8).map(corner));
  const steps = ([a, b]) =>
    clamp(Math.round(Math.hypot(...subtract(a, b)) / STRAIGHT_METRES), 1, 8);
  const middle = view.project([...mix(min, max, 0.5).slice(0, 2), max[2]]);
  return h(
    "g.box",
    { class: kind },
    corners.length === 8 && polygon("", hull(corners)),
    h("path", { d: edges.map((edge) => pathData(view, edge, steps(edge))).join("") }),
    middle && name && tag("", middle, name),
  );
}

/** A ring at a position and one on the table below it, by which to judge its height. */
export function spot(view, position, overTable) {
  const below = overTable ? [position[0], position[1], 0] : position;
  const ring = (centre) => [...circle(centre, 0.014), circle(centre, 0.014)[0]];
  return h(
    "g.spot",
    null,
    curve(view, "foot", ring(below)),
    curve(view, "foot", [below, position]),
    curve(view, "", ring(position)),
  );
}

export function path(view, kind, positions) {
  if (positions.length < 2) return null;
  return h("g", { class: kind }, curve(view, "halo", positions), curve(view, "line", positions));
}

export function axes(view) {
  return h(
    "g.axes",
    null,
    ["x", "y", "z"].map((name, axis) => {
      const end = range(3).map((n) => (n === axis ? AXIS_METRES : 0));
      const label = view.project(scale(end, 1.25));
      return h(
        "g",
        { class: name },
        curve(view, "", [[0, 0, 0], end]),
        label && tag("", label, name),
      );
    }),
  );
}

/** On the table, with lines 10 cm apart. */
export function grid(view, [x, y]) {
  const [cx, cy] = [x, y].map((value) => Math.round(value * 10) / 10);
  const lines = range(13)
    .map((n) => n / 10 - 0.6)
    .flatMap((at) => [
      [
        [cx + at, cy - 0.6, 0],
        [cx + at, cy + 0.6, 0],
      ],
      [
        [cx - 0.6, cy + at, 0],
        [cx + 0.6, cy + at, 0],
      ],
    ]);
  return h(
    "g.grid",
    null,
    lines.map((line) => curve(view, "", line, 12)),
  );
}

export function dot(view, kind, position, radius) {
  const at = view.project(position);
  return at && h("circle", { class: kind, cx: at[0].toFixed(1), cy: at[1].toFixed(1), r: radius });
}

export function samples(view, all) {
  const grade = (error) =>
    error == null
      ? ""
      : ["close", "near", "far"][clamp(Math.ceil(Math.log10(error / 0.005) * 2), 0, 2)];
  return h(
    "g.samples",
    null,
    all.map(({ position, error }) => dot(view, grade(error), position, 2.5)),
  );
}
