// The panel "Learn", which leads a newcomer: what is found, learning, and whether it is good enough.

import { LEARN_MOVES, button, command, feedback, goalButton } from "../core/controls.js";
import { h, reveal } from "../core/dom.js";
import { request } from "../core/link.js";
import { changed, fingertips, hasGripper, robot, trained } from "../core/store.js";
import { count, millimetres, plain } from "../core/words.js";

export const GOOD_ENOUGH = 0.005; // metres of expected error: jaws open about that much beside a thing

const LEARNERS = {
  screw: "For ordinary arms, with one joint after another. It learns fastest, and names faults.",
  gp: "For an arm with a marker on every link. It tells which link broke.",
  lwpr: "For visiting a few places without exploring the rest. It is poor everywhere else.",
  decomposition:
    "For an arm with many joints, which it learns a few at a time. It needs hundreds of moves.",
  neighbors: "For an unusual mechanism of two or three joints. With more, it is centimetres off.",
};

export const learnTool = () => ({ marks: { markers: !learning(), samples: trained() } });
const learning = () => robot.state?.activity === "learn";

/** Each as {found, name, remedy}. One that is `optional` does not keep the arm from learning. */
export function devices() {
  const { arm_online, camera_online } = robot.state;
  const said = robot.bridge_says && ` It says: ${plain(robot.bridge_says).text}`;
  const all = robot.cameras?.cameras ?? [];
  const named = robot.view.camera; // by --camera, and perhaps never heard of
  const unheard = named && all.length && !all.some(({ name }) => name === named);
  const lost = all.filter(({ online }) => camera_online && !online);
  const cable = "Check its USB cable, and that “kinself up” is running.";
  return [
    { found: arm_online, name: "The arm", remedy: `Switch its power on. ${cable}${said}` },
    { found: camera_online, name: all.length > 1 ? "A camera" : "The camera", remedy: cable },
    ...[...(lost.length < all.length ? lost : []), ...(unheard ? [{ name: named }] : [])].map(
      ({ name }) => ({
        found: false,
        optional: true,
        name: `The camera “${name}”`,
        remedy: cable,
      }),
    ),
  ];
}

function markers() {
  const { cameras = [], tip, base } = robot.cameras ?? {};
  const sees = (id) =>
    robot.state.camera_online &&
    cameras.some((each) => each.online && each.markers?.some((marker) => marker.id === id));
  const byWrist = tip === "camera";
  return [
    base &&
      base !== "camera" && {
        found: sees(base),
        optional: byWrist || trained(),
        name: `Marker ${base} on the table`,
        remedy: byWrist
          ? "Lay it flat in front of the arm, which will look for it."
          : "Lay it flat beside the arm's foot, where the camera sees all of it.",
      },
    tip &&
      !byWrist && {
        found: sees(tip),
        optional: true,
        name: `Marker ${tip} on the hand`,
        remedy:
          "It belongs on the side that faces the camera. It may only show once the arm has risen.",
      },
  ].filter(Boolean);
}

function checkRow({ found, optional, name, remedy }) {
  return h(
    "li",
    { key: name, class: found ? "found" : optional ? "unsure" : "missing" },
    h("span", null, `${name} is ${found ? "found" : "not found"}`),
    !found && h("small", null, remedy),
  );
}

/** {tone, title, text} for an arm that has learned. */
export function verdict() {
  const error = robot.state.expected_error;
  if (error === null)
    return {
      tone: "plain",
      title: "It has learned",
      text: "This learner does not say how exact it is.",
    };
  const off = `It expects to be about ${millimetres(error)} off.`;
  if (robot.state.problems?.some(({ type }) => type === "body_changed")) {
    return { tone: "warn", title: "It has changed, and must learn again", text: off };
  }
  if (error > GOOD_ENOUGH) {
    return {
      tone: "warn",
      title: "Not good enough to pick yet",
      text: `${off} Picking needs ${GOOD_ENOUGH * 1000} mm or less. Learn more, or bring the camera closer.`,
    };
  }
  if (!hasGripper()) return { tone: "good", title: "Ready to move", text: off };
  if (fingertips() && !fingertips().problem)
    return { tone: "good", title: "Good enough to pick", text: off };
  const remedy =
    fingertips()?.problem ??
    "Learn more. Without a preset, show them with “kinself tool touch fingertips”.";
  return {
    tone: "warn",
    title: "It can move, but does not know its fingertips",
    text: `${off} ${plain(remedy).text}`,
  };
}

function step(number, title, done, ...content) {
  return h(
    "li.step",
    { class: done && "done" },
    h("span.number", { "aria-hidden": true }, done ? "✓" : number),
    h("div.stack", null, h("h2", null, title), content),
  );
}

function guide(openTab) {
  const checks = [...devices(), ...markers()];
  const ready = checks.every(({ found, optional }) => found || optional);
  const result = trained() && !learning() && verdict();
  const good = result && result.tone !== "warn";
  const moves = result ? LEARN_MOVES / 2 : LEARN_MOVES;
  const error = robot.state.expected_error;
  const sofar = `${count(robot.state.samples, "sample")} so far${error === null ? "" : `, and about ${millimetres(error)} off`}.`;
  return h(
    "ol.card.steps",
    null,
    step(1, "Check the parts", ready, h("ul.checks", null, checks.map(checkRow))),
    step(
      2,
      "Let it learn",
      Boolean(result),
      h(
        "p.hint",
        null,
        learning()
          ? sofar
          : `It makes ${moves} moves and watches itself, for about ${result ? "half a" : "a"} minute.`,
      ),
      goalButton(
        "learn",
        learning() ? "Learning…" : result ? "Learn more" : "Start learning",
        { kind: "learn", moves },
        { class: good ? "wide" : "primary wide", off: !ready || learning() },
      ),
      feedback("learn"),
    ),
    step(
      3,
      "See how well it knows itself",
      good,
      result &&
        h(
          "div.note",
          { class: result.tone, role: "status", key: result.title, created: reveal },
          h("strong", null, result.title),
          h("p", null, result.text),
          good && button("Move something", () => openTab("Move"), { class: "primary" }),
        ),
    ),
  );
}

let marked = null; // a learner that is marked is not yet in charge

function learners() {
  const { active, available } = robot.learners;
  const chosen = marked ?? active;
  const option = (name) =>
    h(
      "label.option",
      { key: name },
      h("input", {
        type: "radio",
        name: "learner",
        checked: name === chosen,
        onchange: () => ((marked = name), changed()),
      }),
      h(
        "span",
        null,
        h("strong", null, name, name === active && " (in use)"),
        h(
          "small",
          null,
          Object.hasOwn(LEARNERS, name) ? LEARNERS[name] : "One of your own plugins.",
        ),
      ),
    );
  async function use() {
    robot.learners = await request("learner/use", { name: chosen });
    marked = null;
  }
  return h(
    "details.card",
    null,
    h("summary", null, `Learner: ${active}`),
    h(
      "p.hint",
      null,
      "Another learner starts from the same samples, and may be far less exact. You can switch back.",
    ),
    h(
      "div.stack",
      { role: "radiogroup", "aria-label": "Learner" },
      [...new Set([...available, active])].map(option),
    ),
    command("use learner", chosen === active ? "Switch the learner" : `Switch to ${chosen}`, use, {
      class: "wide",
      off: chosen === active,
    }),
    feedback("use learner"),
  );
}

export const learnPanel = (openTab) => [guide(openTab), robot.learners && learners()];
