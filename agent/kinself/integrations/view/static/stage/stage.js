// The picture as a control, for mouse, thumb and keyboard.
//
// The open panel gives it a tool: {marks, hint, onPoint(ray, object), onDrag(from, to)}.
// A tool without `onDrag` leaves dragging to the view, which it turns or shifts.

import { button, segments } from "../core/controls.js";
import { h } from "../core/dom.js";
import { baseIsCamera, online, robot, set, trained } from "../core/store.js";
import { IN_3D, camera, cameras, photo, photoFitsPose, picture } from "./picture.js";
import { grid, polygon, silhouette, tag } from "./shapes.js";
import { add, clamp, distanceTo, mix, scale, subtract } from "./vectors.js";
import { Viewpoint, onScreen } from "./viewpoint.js";
import { legend, world } from "./world.js";

const DRAG_PIXELS = 6;
const SLACK_PIXELS = { mouse: 4, touch: 14 }; // around an object, within which a press means it
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

const stage = {
  size: [640, 360],
  zoomed: false,
  middle: [0.5, 0.6], // of the zoomed picture, as shares of its sides
  orbit: { turn: -0.7, tilt: 0.5, distance: 1 },
  press: null, // {from, last, dragging}
  cursor: null, // the keyboard's
  hovered: null,
};

/** Where the picture lies on the screen. */
function frameOf({ size: pixels }) {
  const zoom = Math.min(...stage.size.map((side, i) => side / pixels[i])) * (stage.zoomed ? 2 : 1);
  const [x, y] = stage.size.map((side, i) => {
    const spare = side - pixels[i] * zoom;
    return spare > 0 ? spare / 2 : clamp(side / 2 - stage.middle[i] * pixels[i] * zoom, spare, 0);
  });
  return { x, y, zoom, width: pixels[0] * zoom, height: pixels[1] * zoom };
}

function centre() {
  const foot = robot.scene?.outline[0] ?? [0, 0, baseIsCamera() ? 0.6 : 0];
  return baseIsCamera() ? foot : [foot[0], foot[1], 0.1];
}

function viewpoint() {
  if (camera()) return photoFitsPose() ? Viewpoint.of(camera(), frameOf(camera())) : null;
  const distance = stage.orbit.distance / (stage.zoomed ? 1.7 : 1);
  return Viewpoint.around(
    centre(),
    { ...stage.orbit, distance },
    baseIsCamera() ? [0, -1, 0] : [0, 0, 1],
    stage.size,
  );
}

/** Of those under the point the smallest, which may lie in or on another. */
function objectAt(view, at, slack) {
  const ranked = robot.objects.map((thing) => ({
    thing,
    gap: distanceTo(silhouette(view, thing).outline, at),
  }));
  const volume = ({ thing }) => thing.size[0] * thing.size[1] * thing.own_height;
  return ranked
    .filter(({ gap }) => gap <= slack)
    .sort((a, b) => a.gap - b.gap || volume(a) - volume(b))[0]?.thing;
}

function moveView([dx, dy]) {
  if (camera()) {
    const { width, height, x, y } = frameOf(camera());
    if (stage.zoomed)
      stage.middle = [(stage.size[0] / 2 - x - dx) / width, (stage.size[1] / 2 - y - dy) / height];
  } else {
    const { turn, tilt, distance } = stage.orbit;
    stage.orbit = { turn: turn - dx / 150, tilt: clamp(tilt + dy / 150, 0.05, 1.5), distance };
  }
}

function inPicture([u, v]) {
  if (!camera()) return true;
  const { x, y, width, height } = frameOf(camera());
  return u >= x && u <= x + width && v >= y && v <= y + height;
}

function handlers(tool, view) {
  const usable = view && online() && !baseIsCamera();
  const place = ({ clientX, clientY, currentTarget }) => {
    const { left, top } = currentTarget.getBoundingClientRect();
    return [clientX - left, clientY - top];
  };
  function point(at, slack) {
    const ray = usable && inPicture(at) && view.ray(at);
    if (ray) tool.onPoint?.(ray, objectAt(view, at, slack));
  }
  return {
    onpointerdown(event) {
      if (event.button || !event.isPrimary) return;
      event.currentTarget.setPointerCapture(event.pointerId);
      set(stage, { press: { from: place(event), last: place(event) }, cursor: null });
    },
    onpointermove(event) {
      const { press } = stage;
      const at = place(event);
      if (!press) {
        const hovered =
          (usable && tool.onPoint && !tool.onDrag && objectAt(view, at, SLACK_PIXELS.mouse)?.id) ||
          null;
        return hovered !== stage.hovered && set(stage, { hovered });
      }
      if (!event.isPrimary) return;
      press.dragging ||= Math.hypot(...subtract(at, press.from)) > DRAG_PIXELS;
      if (!press.dragging) return;
      if (usable && tool.onDrag) tool.onDrag(view.ray(press.from), view.ray(at));
      else moveView(subtract(at, press.last));
      set(press, { last: at });
    },
    onpointerup(event) {
      const { press } = stage;
      if (press && !press.dragging)
        point(press.from, SLACK_PIXELS[event.pointerType] ?? SLACK_PIXELS.mouse);
      set(stage, { press: null });
    },
    onpointercancel: () => set(stage, { press: null }),
    onpointerleave: () => set(stage, { hovered: null }),
    onblur: () => set(stage, { cursor: null }),
    onwheel(event) {
      if (camera()) return;
      event.preventDefault();
      set(stage.orbit, { distance: clamp(stage.orbit.distance * 1.001 ** event.deltaY, 0.3, 6) });
    },
    onkeydown(event) {
      const arrow = ARROWS[event.key];
      if (!arrow && event.key !== "Enter" && event.key !== " ") return;
      event.preventDefault();
      const at = stage.cursor ?? scale(stage.size, 0.5);
      if (!arrow && stage.cursor && !event.repeat) point(at, SLACK_PIXELS.touch);
      if (arrow && event.shiftKey) moveView(scale(arrow, -30));
      const moved = arrow && !event.shiftKey ? add(at, scale(arrow, stage.size[0] / 80)) : at;
      set(stage, { cursor: moved.map((value, i) => clamp(value, 0, stage.size[i])) });
    },
  };
}

/** The markers as the camera found them, which needs no model. */
function foundMarkers(frame) {
  return (camera().markers ?? [])
    .filter(({ corners }) => corners)
    .map(({ id, corners }) => {
      const points = corners.map((corner) => onScreen(frame, corner));
      const below = [mix(points[0], points[2], 0.5)[0], Math.max(...points.map(([, y]) => y)) + 14];
      return h("g.marker", { key: id }, polygon("", points), tag("", below, `marker ${id}`));
    });
}

function drawing(tool, view) {
  const marks = { ...tool.marks, objects: { [stage.hovered]: "hovered", ...tool.marks?.objects } };
  if (!camera())
    return h("g.model", null, !baseIsCamera() && grid(view, centre()), world(view, marks, true));
  const { url } = photo();
  if (!url) return null;
  const { x, y, width, height } = frameOf(camera());
  return h(
    "svg.photo",
    { x, y, width, height, viewBox: `${x} ${y} ${width} ${height}` },
    h("image", { href: url, x, y, width, height, preserveAspectRatio: "none" }),
    h("g", null, view && world(view, marks, false)),
    h("g", null, marks.markers && foundMarkers(frameOf(camera()))),
  );
}

function measure(element) {
  new ResizeObserver(() => {
    const { width, height } = element.getBoundingClientRect();
    if (width && height) set(stage, { size: [width, height] });
  }).observe(element);
}

/** `ribbon` is a word that nobody may miss, such as "Stopped". */
export function stagePart(tool, ribbon) {
  const view = viewpoint();
  const [x, y] = stage.cursor ?? [];
  const names = cameras().map(({ name }, _, all) => [name, all.length > 1 ? name : "Camera"]);
  const label = `${camera() ? "The camera's picture" : "The arm in 3-D"}. Arrow keys move a cursor, and Enter chooses.`;
  const surface = {
    tabindex: 0,
    role: "application",
    "aria-label": label,
    class: stage.hovered && "over-thing",
  };
  const unplaced =
    camera() &&
    photoFitsPose() &&
    !view &&
    "This camera's place is not known yet, so the picture takes no clicks.";
  return h(
    "section.viewer",
    null,
    h(
      "div.stage",
      {
        created: measure,
        style: `--aspect: ${(camera() ?? cameras()[0])?.size.join(" / ") ?? "16 / 9"}`,
      },
      h(
        "svg.surface",
        { ...surface, ...handlers(tool, view) },
        drawing(tool, view),
        stage.cursor &&
          h("path.cursor", { d: `M${x - 14},${y}h10m8,0h10M${x},${y - 14}v10m0,8v10` }),
      ),
      camera() && photo().why && h("p.no-picture", null, photo().why),
      !camera() &&
        !trained() &&
        h("p.no-picture", null, "The arm appears here once it has learned."),
      h(
        "div.stage-bar",
        null,
        names.length
          ? segments(
              "View",
              [...names, [IN_3D, "3-D"]],
              camera()?.name ?? IN_3D,
              (chosen) => (picture.chosen = chosen),
            )
          : h("span"),
        button("Zoom", () => (stage.zoomed = !stage.zoomed), { "aria-pressed": stage.zoomed }),
      ),
      ribbon && h("p.ribbon", { "aria-hidden": true }, ribbon),
      !ribbon && tool.hint && (view || unplaced) && h("p.stage-hint", null, unplaced || tool.hint),
    ),
    legend(!camera() || tool.marks?.samples),
  );
}
