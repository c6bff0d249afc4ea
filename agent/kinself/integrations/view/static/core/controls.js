// Buttons and fields. A button that commands the robot takes one press at a time, and shows a
// refusal beside itself. Its `key` names it.

import { h, reveal } from "./dom.js";
import { call, request } from "./link.js";
import { changed, onChange, online, set, stopped, trained } from "./store.js";
import { refusalWords } from "./words.js";

export const LEARN_MOVES = 40;

const pending = new Set(); // the keys of those whose press has not ended
export const ownGoals = new Set(); // ids
const last = { refused: null, warned: null }; // each for one key

// The second half of a double click would hit whatever the first has brought under the pointer.
addEventListener(
  "click",
  (event) => {
    if (event.detail > 1 && event.target.closest("button:not(.stop)")) event.stopPropagation();
  },
  true,
);
// So would a key that is held down.
addEventListener("keydown", (event) => {
  if (event.repeat && event.key === "Enter") event.preventDefault();
});

/** One that is `off` keeps the keyboard's focus. */
export function button(label, press, { off = false, ...props } = {}) {
  const onclick = () => {
    if (!off) press();
    changed();
  };
  return h("button", { type: "button", "aria-disabled": off || null, onclick, ...props }, label);
}

/** `work` is async. Its refusal is shown by `feedback(key)`. */
export function command(key, label, work, { off = false, ...props } = {}) {
  const blocked = off || !online() || pending.has(key);
  return button(label, () => attempt(key, work), { key, off: blocked, ...props });
}

async function attempt(key, work) {
  pending.add(key);
  set(last, { refused: null, warned: null });
  try {
    await work();
  } catch (refusal) {
    if (refusal instanceof Error) throw refusal;
    if (refusal.state !== "cancelled") last.refused = { key, ...refusal };
  } finally {
    pending.delete(key);
    changed();
  }
}

export async function sendGoals(goals) {
  const named = goals.map((goal) => ({ id: crypto.randomUUID(), ...goal }));
  for (const { id } of named) ownGoals.add(id);
  await call("goals", { goals: named });
}

/** Learning swings the arm widely, and an untrained arm moves blind: both are asked twice. */
export function goalButton(key, label, goal, props = {}) {
  const risky = goal.kind === "learn" || (!trained() && goal.kind !== "grip");
  if (!risky) return command(key, label, () => sendGoals([goal]), props);
  const off = props.off || !online() || pending.has(key);
  const warn = () => set(last, { refused: null, warned: { key, goal } });
  return button(label, warn, { key, ...props, off });
}

function warning({ key, goal }) {
  const learning = goal.kind === "learn";
  return h(
    "div.note.warn",
    { role: "alert", created: reveal },
    h(
      "strong",
      null,
      learning ? "The arm will swing through its whole reach." : "The arm will move.",
    ),
    h(
      "p",
      null,
      trained() ? "" : "It cannot see obstacles yet, so clear the space in front of it. ",
      "Keep people and pets away, and a hand near its power switch.",
    ),
    h(
      "div.row",
      null,
      button("All clear, start", () => attempt(key, () => sendGoals([goal])), { class: "primary" }),
      button("Not now", () => (last.warned = null)),
    ),
  );
}

/** What follows the buttons whose keys begin so: a refusal, or the warning before a move. */
export function feedback(prefix) {
  if (last.warned?.key.startsWith(prefix)) return warning(last.warned);
  const { refused } = last;
  if (!refused?.key.startsWith(prefix)) return null;
  refusalIsShown = true;
  return note(refusalWords(refused), "bad", `remedy ${prefix}`);
}

let refusalIsShown = false;
let wasStopped = false;
onChange(() => {
  if (wasStopped && !stopped() && last.refused?.reason === "stopped") last.refused = null;
  [refusalIsShown, wasStopped] = [false, stopped()];
});

/** The last refusal, if its button is in a panel that is closed. Call it after the panels. */
export const strayRefusal = () => !refusalIsShown && last.refused && feedback(last.refused.key);

export const forgetRefusal = () => (last.refused = null);

export function note({ text, remedy }, tone, key) {
  const props = { class: tone, role: "alert", key: text, created: reveal };
  return h("div.note", props, h("p", null, text), key && remedyButton(remedy, key));
}

/** The button for a command that one of the agent's messages names. */
export function remedyButton(remedy, key) {
  const make = {
    learn: () => goalButton(key, "Learn", { kind: "learn", moves: LEARN_MOVES / 2 }),
    "go home": () => goalButton(key, "Go home", { kind: "go", pose: "home" }),
    "grip 1": () => goalButton(key, "Open the gripper", { kind: "grip", opening: 1 }),
    unpause: () => command(key, "Nobody is there, go on", () => request("unpause")),
  }[remedy];
  return make && h("div.remedy", null, make(), feedback(key));
}

/** Metres from a text in millimetres, or null. A decimal comma is taken. */
export function metres(text) {
  const number = text.trim().replace("−", "-").replace(",", ".");
  return /^[+-]?(\d{1,6}\.?\d*|\.\d+)$/.test(number) ? Number(number) / 1000 : null;
}

export const asText = (length) => String(Math.round(length * 1000));

/** The text stays as it was typed. */
export function lengthField(label, text, typed) {
  const oninput = (event) => (typed(event.target.value), changed());
  const props = {
    value: text,
    oninput,
    "aria-label": `${label} in mm`,
    "aria-invalid": metres(text) === null,
  };
  return h("label.length", null, h("input", props), h("span", { "aria-hidden": true }, "mm"));
}

export function heightSlider(label, text, max, typed) {
  const oninput = (event) => (typed(event.target.value), changed());
  const value = asText(Math.min(Math.max(metres(text) ?? 0, 0), max / 1000));
  return h(
    "div.slider",
    null,
    h("span", null, label),
    h("input", { type: "range", min: 0, max, value, oninput, "aria-label": label }),
    lengthField(label, text, typed),
  );
}

export function nameField(label, text, placeholder, typed) {
  const oninput = (event) => (typed(event.target.value), changed());
  const input = h("input", { value: text, placeholder, maxlength: 100, oninput });
  return h("label.field", null, h("span", null, label), input);
}

export function checkbox(label, checked, toggled) {
  const onchange = (event) => (toggled(event.target.checked), changed());
  return h("label.check", null, h("input", { type: "checkbox", checked, onchange }), label);
}

/** Buttons of which one is pressed. `choices` are [value, label]. */
export function segments(label, choices, chosen, choose) {
  const buttons = choices.map(([value, text]) =>
    button(text, () => choose(value), { key: String(value), "aria-pressed": value === chosen }),
  );
  return h("div.segments", { role: "group", "aria-label": label }, buttons);
}

/** The first of "Box 1", "Box 2", … that none of the `named` has. */
export function freeName(stem, named) {
  let number = 1;
  while (named.some(({ name }) => name === `${stem} ${number}`)) number++;
  return `${stem} ${number}`;
}
