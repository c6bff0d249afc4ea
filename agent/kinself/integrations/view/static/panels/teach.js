// The panel "Teach": show the arm a job by hand, and run the routines.

import {
  button,
  checkbox,
  command,
  feedback,
  freeName,
  goalButton,
  nameField,
  sendGoals,
} from "../core/controls.js";
import { h, reveal } from "../core/dom.js";
import { request } from "../core/link.js";
import { busy, onChange, robot, trained } from "../core/store.js";
import { count } from "../core/words.js";

const form = { name: "", mustHold: false, slowly: false, deleting: null };

// The question must be answered for the arm as it stands.
onChange(() => (form.mustHold &&= !robot.arm?.moving));

function teacher() {
  const suggested = freeName("Routine", robot.routines);
  const name = form.name.trim() || suggested;
  const replaces = robot.routines.some((each) => each.name === name);
  async function teach(held) {
    form.mustHold = false;
    try {
      await sendGoals([{ kind: "teach", name, held }]);
      form.name = "";
    } catch (refusal) {
      if (refusal.reason !== "not_at_rest") throw refusal;
      form.mustHold = true;
    }
  }
  return h(
    "section.card",
    null,
    h("h2", null, "Show it a job"),
    h(
      "p.hint",
      null,
      trained()
        ? "The arm goes limp. Move it and its gripper through the job, and it will repeat that."
        : "The arm has to learn first.",
    ),
    nameField("Name", form.name, suggested, (text) => (form.name = text)),
    command("teach", replaces ? "Teach it anew" : "Start teaching", () => teach(false), {
      class: "primary wide",
      off: busy() || !trained(),
    }),
    form.mustHold &&
      h(
        "div.note.warn",
        { role: "alert", created: reveal },
        h("strong", null, "Hold the arm first, or it will fall."),
        h("p", null, "It is not lying at rest, and its motors will let go at once."),
        h(
          "div.row",
          null,
          command("teach", "I am holding it", () => teach(true), { class: "primary", off: busy() }),
          button("Not now", () => (form.mustHold = false)),
        ),
      ),
    feedback("teach"),
  );
}

function routineRow({ name, steps }) {
  const key = `routine ${JSON.stringify(name)}`;
  const goal = { kind: "run", name, speed: form.slowly ? 0.5 : 1 };
  async function remove() {
    form.deleting = null;
    await request("routine/remove", { name });
  }
  return h(
    "li",
    { key: name },
    h(
      "div.item",
      null,
      h("div.grow", null, h("strong", null, name), h("small", null, count(steps, "step"))),
      button("Delete", () => (form.deleting = name), {
        class: "quiet",
        "aria-label": `Delete ${name}`,
      }),
      goalButton(key, "Run", goal, { class: "primary", "aria-label": `Run ${name}` }),
    ),
    form.deleting === name &&
      h(
        "div.note.warn",
        { role: "alert", created: reveal },
        h("p", null, "A deleted routine cannot be brought back."),
        h(
          "div.row",
          null,
          command(`${key} delete`, "Delete it", remove),
          button("Keep it", () => (form.deleting = null)),
        ),
      ),
    feedback(key),
  );
}

export function teachPanel() {
  return [
    robot.routines.length > 0 &&
      h(
        "section.card",
        null,
        h(
          "div.heading",
          null,
          h("h2", null, "Routines"),
          checkbox("Half speed", form.slowly, (on) => (form.slowly = on)),
        ),
        h("ul.items", { "aria-label": "Routines" }, robot.routines.map(routineRow)),
      ),
    teacher(),
  ];
}
