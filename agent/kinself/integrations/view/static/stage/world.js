// What is drawn over the picture, or in its place, and the legend for it.

import { h } from "../core/dom.js";
import { baseIsCamera, busy, handTool, objectsAreFresh, robot } from "../core/store.js";
import { objectName } from "../core/words.js";
import * as shapes from "./shapes.js";

/** The colour's word is the agent's. CSS knows all of them, and ignores any other text. */
export const paint = ({ colour }) => (/^[a-z]+$/.test(colour ?? "") ? `--paint: ${colour}` : "");

function thing(view, each, kind, solid) {
  const { outline, top, depth } = shapes.silhouette(view, each);
  if (outline.length < 3) return null;
  const classes = [kind, solid && "solid", each.hollow && "hollow", each.hidden && "hidden"];
  const props = { key: each.id, class: classes.filter(Boolean).join(" "), style: paint(each) };
  const shaded = h(
    "g.thing",
    props,
    shapes.polygon("outline", outline),
    solid && shapes.polygon("top", top),
  );
  const below = [
    (Math.min(...outline.map(([x]) => x)) + Math.max(...outline.map(([x]) => x))) / 2,
    Math.max(...outline.map(([, y]) => y)) + 12,
  ];
  return { depth, shaded, label: kind && shapes.tag("name", below, objectName(each.id)) };
}

/**
 * `marks` is what this page is editing: {objects: {id: kind}, spot, path, box, samples}.
 * Without a picture, the arm and the things are `solid`, and the farthest is painted first.
 */
export function world(view, marks, solid) {
  const { scene } = robot;
  const capsules = (scene?.capsules ?? [])
    .map((each) => shapes.capsule(view, each))
    .filter(Boolean);
  // While a goal runs, the things are not looked at, and the picture shows them better.
  const listed = solid || objectsAreFresh() ? robot.objects : [];
  const things = listed
    .map((each) => thing(view, each, marks.objects?.[each.id], solid))
    .filter(Boolean);
  const bodies = [...things, ...(solid ? capsules : [])].sort((a, b) => b.depth - a.depth);
  const hand = scene?.tools.find(({ id }) => id === handTool()) ?? scene?.tip;
  return [
    h("g", null, scene?.tip && shapes.curve(view, "reach", robot.reach, 4), shapes.axes(view)),
    h("g.arm", null, solid ? [] : capsules.map(({ flat }) => flat)),
    h(
      "g",
      null,
      bodies.map(({ shaded }) => shaded),
    ),
    h("g", null, (solid || marks.samples) && shapes.samples(view, scene?.samples ?? [])),
    h(
      "g",
      null,
      robot.boxes.map((each) => shapes.box(view, "", each)),
    ),
    h("g", null, marks.box && shapes.box(view, "draft", marks.box)),
    h(
      "g",
      null,
      busy()
        ? shapes.path(view, "path moving", robot.moving)
        : shapes.path(view, "path planned", marks.path ?? []),
    ),
    h(
      "g",
      null,
      hand && shapes.dot(view, "hand", hand.position, 4),
      marks.spot && shapes.spot(view, marks.spot, !baseIsCamera()),
    ),
    h(
      "g",
      null,
      things.map(({ label }) => label),
    ),
  ];
}

export function legend(withSamples) {
  const usual = {
    arm: "Learned arm",
    thing: "Thing",
    path: "Path",
    box: "Keep out",
    reach: "Reach",
    axes: "Origin",
  };
  const errors = { close: "Sample under 5 mm off", near: "under 16 mm", far: "more" };
  const entries = Object.entries({ ...usual, ...(withSamples ? errors : {}) });
  return h(
    "ul.legend",
    { "aria-label": "Legend" },
    entries.map(([kind, label]) => h("li", { class: `key-${kind}` }, label)),
  );
}
