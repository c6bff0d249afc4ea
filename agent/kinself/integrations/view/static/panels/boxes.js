// The panel "Boxes": places that the arm keeps out of, drawn on the picture.

import * as controls from "../core/controls.js";
import { h } from "../core/dom.js";
import { request } from "../core/link.js";
import { robot } from "../core/store.js";
import { atHeight } from "../stage/vectors.js";

const { asText, button, command, feedback, lengthField, metres } = controls;

// {corners: none, one or two [x, y, z] as texts in millimetres, name}
let draft = null;
const removed = new Map(); // by name. Their rows stay, so that no other row takes their place.

const BY_NAME = new Intl.Collator([], { numeric: true }).compare;
const HEIGHT = "120";
const onTable = (ray, z) => {
  const point = ray && atHeight(ray, 0);
  return point && [asText(point[0]), asText(point[1]), z];
};

function bounds() {
  const corners = draft?.corners.map((corner) => corner.map(metres)) ?? [];
  if (corners.length < 2 || corners.flat().includes(null)) return null;
  const [min, max] = [Math.min, Math.max].map((pick) =>
    corners[0].map((value, i) => pick(value, corners[1][i])),
  );
  return { min, max };
}

export function boxTool() {
  if (!draft) return {};
  const { corners } = draft;
  const height = corners[1]?.[2] ?? HEIGHT;
  return {
    hint: ["Drag across the table, or choose two corners", "Now the opposite corner"][
      corners.length
    ],
    marks: { box: bounds(), spot: corners.length === 1 && corners[0].map(metres) },
    onPoint(ray) {
      const corner = onTable(ray, corners.length === 1 ? height : "0");
      const again =
        corners.length === 1 && corner?.[0] === corners[0][0] && corner[1] === corners[0][1];
      if (corner && !again) draft.corners = corners.length === 1 ? [corners[0], corner] : [corner];
    },
    onDrag(from, to) {
      const both = [onTable(from, "0"), onTable(to, height)];
      if (both.every(Boolean)) draft.corners = both;
    },
  };
}

function exactCorners() {
  const row = (label, index) =>
    h(
      "div.corner",
      null,
      h("span", null, label),
      ["x", "y", "z"].map((axis, i) =>
        lengthField(
          `${label} ${axis}`,
          draft.corners[index][i],
          (text) => (draft.corners[index][i] = text),
        ),
      ),
    );
  return h(
    "details",
    { open: draft.exact ? "" : null },
    h("summary", null, "Exact corners (x, y, z)"),
    row("From", 0),
    row("To", 1),
  );
}

function editor() {
  const box = bounds();
  const drawn = draft.corners.length === 2;
  const suggested = controls.freeName("Box", robot.boxes);
  const name = draft.name.trim() || suggested;
  const replaces = robot.boxes.some((each) => each.name === name);
  async function save() {
    await request("keepout/set", { name, ...box });
    draft = null;
  }
  const type = () =>
    Object.assign(draft, {
      corners: [
        ["100", "100", "0"],
        ["200", "200", HEIGHT],
      ],
      exact: true,
    });
  return [
    drawn
      ? h(
          "div.stack",
          null,
          controls.heightSlider(
            "Height",
            draft.corners[1][2],
            500,
            (text) => (draft.corners[1][2] = text),
          ),
          controls.nameField("Name", draft.name, suggested, (text) => (draft.name = text)),
        )
      : h("p.hint", null, "Mark its footprint on the table, in the picture."),
    h(
      "div.row",
      null,
      command("box save", replaces ? "Replace that box" : "Keep the arm out", save, {
        key: "main",
        class: "primary",
        off: !box,
      }),
      button("Discard", () => (draft = null)),
    ),
    drawn && !box && controls.note({ text: "Type a number of millimetres, such as -150." }, "bad"),
    feedback("box save"),
    drawn ? exactCorners() : button("Type its corners", type, { class: "quiet" }),
  ];
}

function boxRow(box) {
  const { name, min, max } = box;
  const gone = !robot.boxes.includes(box);
  const key = `box ${JSON.stringify(name)}`;
  async function remove() {
    removed.set(name, box);
    await request("keepout/remove", { name });
  }
  return h(
    "li",
    { key: name, class: gone && "gone" },
    h(
      "div.item",
      null,
      h(
        "div.grow",
        null,
        h("strong", null, name),
        h("small", null, `${max.map((high, i) => asText(high - min[i])).join(" × ")} mm`),
      ),
      gone &&
        command(`${key} back`, "Bring back", () => request("keepout/set", { name, min, max }), {
          "aria-label": `Bring back ${name}`,
        }),
      command(key, gone ? "Removed" : "Remove", remove, {
        off: gone,
        class: "fixed",
        "aria-label": `Remove ${name}`,
      }),
    ),
    feedback(key),
  );
}

export function boxesPanel() {
  const all = new Map([...removed, ...robot.boxes.map((box) => [box.name, box])]);
  const rows = [...all.keys()].sort(BY_NAME).map((name) => boxRow(all.get(name)));
  const start = button("Draw a box", () => (draft = { corners: [], name: "" }), {
    key: "main",
    class: "primary",
  });
  return [
    h(
      "section.card",
      null,
      h("h2", null, draft ? "A new box" : "Keep-out boxes"),
      draft
        ? editor()
        : [
            h(
              "p.hint",
              null,
              "The arm never enters a box. Put one around a lamp, a screen or a wall.",
            ),
            h("div.row", null, start),
          ],
    ),
    rows.length > 0 && h("section.card", null, h("ul.items", { "aria-label": "Boxes" }, rows)),
  ];
}
