// What the owner has chosen in this page's picture, the goals that follow from it, and their preview.

import { asText, forgetRefusal, metres } from "../core/controls.js";
import { feed, trace } from "../core/feeds.js";
import { request } from "../core/link.js";
import { busy, handTool, hasGripper, onChange, robot, trained } from "../core/store.js";
import { refusalWords } from "../core/words.js";
import { atHeight } from "../stage/vectors.js";

const MIN_TOP = 0.003; // metres: anything lower cannot be grasped

export const choice = {
  thing: null, // the id of what is to be picked
  onto: null, // the id of what it is to be put on or in
  spot: null, // {ray} from a click, or {typed: [x, y]} as texts in millimetres
  wish: null, // "reach" or "pick", for a spot alone
  heights: { reach: "80", pick: "30", place: "0" },
  tool: undefined, // for a reach; null is the marker
  down: false,
  orClosest: false,
};

export function startOver() {
  Object.assign(choice, { thing: null, onto: null, spot: null });
  choice.heights.place = "0";
}

const listed = (id) => robot.objects.find((each) => each.id === id);
export const thing = () => listed(choice.thing);
export const onto = () => listed(choice.onto);
export const carrying = () => Boolean(robot.state?.holding || thing());
export const reachTool = () => (choice.tool === undefined ? handTool() : choice.tool);

/** What a spot is for. Where things are not outlined, a click is most likely on one. */
export function purpose() {
  if (carrying()) return "place";
  if (!hasGripper()) return "reach";
  return choice.wish ?? (robot.state.sees_objects || !handTool() ? "reach" : "pick");
}

export function chooseObject({ id }) {
  forgetRefusal();
  if (id === choice.thing) return;
  Object.assign(
    choice,
    carrying() ? { onto: id, spot: null } : { thing: id, onto: null, spot: null },
  );
}

export function chooseSpot(spot) {
  forgetRefusal();
  Object.assign(choice, { spot, onto: null });
}

/** A reach goes above the spot that was clicked. The others mean what the click shows. */
export function position() {
  const height = metres(choice.heights[purpose()]);
  if (!choice.spot || height === null) return null;
  const { ray, typed } = choice.spot;
  const [x, y] = typed?.map(metres) ??
    atHeight(ray, purpose() === "reach" ? 0 : height) ?? [null, null];
  return x === null || y === null ? null : [x, y, height];
}

export const typedSpot = () => choice.spot.typed ?? (position() ?? [0, 0]).slice(0, 2).map(asText);

/** Returns {goals}, or {refusal} for a choice that makes no goal. */
export function wanted() {
  const first = thing() ? [{ kind: "pick", object: choice.thing }] : [];
  if (onto() && carrying()) return { goals: [...first, { kind: "place", object: choice.onto }] };
  if (!choice.spot) return { goals: first };
  const refuse = (text) => ({ goals: [], refusal: { text } });
  const at = position();
  const texts = [choice.heights[purpose()], ...(choice.spot.typed ?? [])];
  if (texts.some((text) => metres(text) === null))
    return refuse("Type a number of millimetres, such as -150.");
  if (!at) return refuse("That is not on the table. Choose another spot.");
  if (at[2] < 0 && robot.scene?.table)
    return refuse("That is below the table. Give a height above it.");
  if (Math.hypot(...at) > 5) return refuse(refusalWords({ reason: "unreachable" }).text);
  if (purpose() === "place") return { goals: [...first, { kind: "place", position: at }] };
  if (purpose() === "pick") {
    return at[2] < MIN_TOP
      ? refuse("That is too flat to pick up.")
      : { goals: [{ kind: "pick", position: at, height: at[2] }] };
  }
  const direction = choice.down ? [0, 0, -1] : null;
  return {
    goals: [
      { kind: "reach", position: at, tool: reachTool(), direction, or_closest: choice.orClosest },
    ],
  };
}

let answer = {};

/** All that a path depends on besides its goals. */
function surroundings() {
  const things = robot.objects.map(({ id, position: at }) => [id, at.map(asText)]);
  return JSON.stringify([
    robot.arm?.joints,
    robot.boxes,
    things,
    robot.state.samples,
    robot.state.learner,
  ]);
}

/** {goals, refusal, ready, path, message}. The path is only ever that of these goals from here. */
export function preview() {
  const { goals, refusal } = wanted();
  if (refusal || !goals.length) return { goals, refusal };
  if (busy()) return { goals, ready: goals[0].kind === "reach" };
  if (answer.goals !== JSON.stringify(goals)) return { goals };
  return {
    ...answer,
    goals,
    ready: !answer.refusal,
    path: answer.from === surroundings() ? answer.path : null,
  };
}

feed({
  cause: () =>
    !busy() && trained() && wanted().goals.length > 0 && [wanted().goals, surroundings()],
  async ask() {
    const { goals } = wanted();
    const asked = { goals: JSON.stringify(goals), from: surroundings() };
    try {
      const { waypoints, message } = await request("preview", { goals });
      answer = {
        ...asked,
        message,
        path: await trace(waypoints, goals[0].kind === "reach" ? goals[0].tool : handTool()),
      };
    } catch (refusal) {
      if (refusal instanceof Error || refusal.reason === "no_answer") throw refusal;
      answer = { ...asked, refusal: refusalWords(refusal) };
    }
  },
});

// A choice must not change its meaning, as from "put it there" to "go there".
let held = false;
onChange(() => {
  const holding = Boolean(robot.state?.holding);
  if (holding !== held || (choice.thing !== null && !thing())) startOver();
  held = holding;
});
