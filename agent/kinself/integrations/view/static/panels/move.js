// The panel "Move": choose a thing, choose where it goes, see the path, and confirm.

import * as controls from "../core/controls.js";
import { h, reveal } from "../core/dom.js";
import {
  baseIsCamera,
  busy,
  changed,
  handTool,
  hasGripper,
  robot,
  trained,
} from "../core/store.js";
import { capital, destination, objectName, plain } from "../core/words.js";
import { paint } from "../stage/world.js";
import {
  carrying,
  choice,
  chooseObject,
  chooseSpot,
  onto,
  position,
  preview,
  purpose,
  reachTool,
  startOver,
  thing,
  typedSpot,
} from "./choice.js";

const { asText, button, checkbox, command, feedback, goalButton, lengthField, note } = controls;
const HEIGHTS = {
  reach: ["Height", 400],
  pick: ["Its height", 150],
  place: ["Surface height", 200],
};

export function moveTool() {
  if (!trained()) return {};
  const next = carrying()
    ? "Now choose where it should go"
    : robot.objects.length
      ? "Choose a thing, or a spot"
      : "Choose a spot";
  return {
    hint: !(busy() || baseIsCamera() || choice.spot || onto()) && next,
    marks: {
      objects: { [choice.onto]: "target", [choice.thing]: "chosen" },
      spot: position(),
      path: preview().path,
    },
    onPoint: (ray, object) => (object && hasGripper() ? chooseObject(object) : chooseSpot({ ray })),
  };
}

function chips() {
  const others = robot.objects.filter(({ id }) => id !== choice.thing);
  const chip = (each) =>
    button(
      [h("i", { style: paint(each) }), capital(objectName(each.id))],
      () => chooseObject(each),
      {
        key: each.id,
        class: "chip",
        "aria-pressed": each.id === choice.onto,
      },
    );
  const label = carrying() ? "Where it can go" : "Things on the table";
  return h(
    "div.chips",
    { role: "group", "aria-label": label },
    hasGripper() ? others.map(chip) : [],
  );
}

function typeSpot() {
  const hand = (robot.scene.tools.find(({ id }) => id === handTool()) ?? robot.scene.tip).position;
  chooseSpot({ typed: hand.slice(0, 2).map(asText), exact: true });
  if (purpose() === "reach") choice.heights.reach = asText(hand[2]);
}

function exactSpot() {
  const field = (label, axis) =>
    h(
      "div.field",
      null,
      h("span", null, label),
      lengthField(
        label,
        typedSpot()[axis],
        (text) => (choice.spot = { ...choice.spot, typed: typedSpot().with(axis, text) }),
      ),
    );
  const tools = [null, ...robot.tools.map(({ name }) => name)];
  const onchange = (event) => ((choice.tool = tools[event.target.selectedIndex]), changed());
  return h(
    "details",
    { open: choice.spot.exact ? "" : null },
    h("summary", null, "Exact position"),
    h("div.row", null, field("x", 0), field("y", 1)),
    purpose() === "reach" &&
      h(
        "div.stack",
        null,
        h(
          "label.field",
          null,
          h("span", null, "Move the"),
          h(
            "select",
            { onchange, value: reachTool() ?? "" },
            tools.map((name) => h("option", { value: name ?? "" }, name ?? "marker")),
          ),
        ),
        checkbox("Pointing down", choice.down, (on) => (choice.down = on)),
        checkbox("Or as near as it gets", choice.orClosest, (on) => (choice.orClosest = on)),
      ),
  );
}

function spotOptions() {
  const [label, max] = HEIGHTS[purpose()];
  const wishes = [
    ["reach", "Go to this spot"],
    ["pick", "Pick up here"],
  ];
  return h(
    "div.stack",
    null,
    !carrying() &&
      hasGripper() &&
      controls.segments("What to do", wishes, purpose(), (wish) => (choice.wish = wish)),
    controls.heightSlider(
      label,
      choice.heights[purpose()],
      max,
      (text) => (choice.heights[purpose()] = text),
    ),
  );
}

function buttonLabel(goals) {
  if (!carrying() && choice.spot)
    return purpose() === "pick" ? "Pick it up" : busy() ? "Go there next" : "Go there";
  if (onto()) return `Put it ${destination(choice.onto)}`;
  return choice.spot || (robot.state.holding && !goals.length) ? "Put it there" : "Pick it up";
}

function verdict({ goals, refusal, ready, path, message }) {
  if (refusal) return note(refusal, "bad", "remedy preview");
  if (!goals.length) return null;
  let text = "Planning the path…";
  if (busy())
    text = ready
      ? "It will wait its turn, and plan its path then."
      : "Wait until the arm has finished.";
  else if (ready)
    text = path ? (message ?? "The purple line is its path.") : "Checking the path again…";
  return h("p.hint", { role: "status" }, text);
}

function heading() {
  const next =
    onto() || choice.spot
      ? "Check the path, and confirm."
      : "Choose where it should go, in the picture or here.";
  if (robot.state.holding) return ["The hand holds something", next];
  if (thing()) return [capital(objectName(choice.thing)), next];
  if (baseIsCamera()) {
    return [
      "Type a position",
      "Positions are the camera's, and their height is the distance from it. With a marker on the table, you can click.",
    ];
  }
  if (choice.spot) {
    return [
      "A spot on the table",
      purpose() === "pick"
        ? "The lower ring should lie under the thing."
        : "The hand stops above it.",
    ];
  }
  if (robot.objects.length)
    return ["What shall it move?", "Choose a thing, in the picture or here."];
  const why = robot.objectsUnseen
    ? plain(robot.objectsUnseen.message).text
    : "Things that you put within its reach appear here.";
  return ["Choose a spot in the picture", why];
}

export function movePanel(openTab) {
  if (!trained()) {
    return h(
      "section.card",
      null,
      h("h2", null, "The arm has to learn first"),
      h("p.hint", null, "It finds out how it is built by watching itself move."),
      button("Set it up", () => openTab("Learn"), { class: "primary wide" }),
    );
  }
  const planned = preview();
  const [title, hint] = heading();
  const chosen = thing() || onto() || choice.spot;
  function confirm() {
    startOver();
    return controls.sendGoals(planned.goals);
  }
  // Each set of goals has its own key, so that one may be sent while another runs.
  const key = `move ${JSON.stringify(planned.goals)}`;
  return h(
    "section.card",
    null,
    h(
      "div.heading",
      null,
      h("h2", null, title),
      chosen
        ? button("Start over", startOver, { class: "quiet", key: "other" })
        : button("Type a spot", typeSpot, { class: "quiet", key: "other" }),
    ),
    h("p.hint", null, hint),
    (carrying() || !choice.spot) && chips(),
    choice.spot && spotOptions(),
    h(
      "div.stack",
      null,
      command(key, buttonLabel(planned.goals), confirm, {
        key: "confirm",
        class: "primary wide",
        off: !planned.ready,
      }),
      verdict(planned),
      feedback("move"),
      planned.ready && h("span", { key, created: (mark) => reveal(mark.parentElement) }),
    ),
    choice.spot && exactSpot(),
  );
}

/** Home, rest, the saved poses and the gripper. */
export function armControls() {
  const saved = robot.poses.map(({ name }) => name);
  const poses = [...new Set(["home", ...(robot.info?.rest ? ["rest"] : []), ...saved])];
  const go = (pose) =>
    goalButton(`arm go ${pose}`, ["home", "rest"].includes(pose) ? capital(pose) : pose, {
      kind: "go",
      pose,
    });
  const grip = (label, opening) =>
    goalButton(`arm grip ${opening}`, label, { kind: "grip", opening });
  const group = (label, buttons) =>
    h(
      "div.group",
      { role: "group", "aria-label": label },
      h("h3", null, label),
      h("div.row", null, buttons),
    );
  return h(
    "section.card.arm-controls",
    null,
    h(
      "div.groups",
      null,
      group("Go to", poses.map(go)),
      hasGripper() &&
        group("Gripper", [grip(robot.state?.holding ? "Let go" : "Open", 1), grip("Close", 0)]),
    ),
    feedback("arm"),
  );
}
