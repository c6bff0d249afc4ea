// Names and sentences for an owner. The agent's own are written for a terminal or a program.

import { robot } from "./store.js";

// A quoted name is the owner's text, and stays as it is. One with an apostrophe has double quotes.
const QUOTED = /((?<!\w)(?:'(?:[^'\\]|\\.)*'|"[^"']*'[^"]*")(?!\w))/;
const COMMAND = /: kinself (learn(?: --moves 1)?|resume|unpause|go home|grip 1|objects)(?:\.|$)/;
const REWORDED = [
  [/\[Errno -?\d+\] |`/g, ""],
  [/(, as with|, and run| ?Run| To speed that up)\.$/, "."],
  [/Send a learn goal/g, "Let it learn"],
  [/[Ss]end (the goal|it) again/g, (text) => (text[0] === "S" ? "Try again" : "try again")],
  [
    / (Look what is there|For the reason, run)\.| Try another "yaw"\.|, or give [^.]*"[^.]*(?=\.)/g,
    "",
  ],
  [/with kinself keepout set/, "under Boxes"],
  [/, and check --robot/, ""],
  [/\.\.$/, "."],
];

/** Returns {text, remedy}. The remedy is the command that the message named, if a button can do it. */
export function plain(message = "") {
  let remedy = null;
  const pieces = message.split(QUOTED).map((piece, index) => {
    if (index % 2) return piece;
    remedy ??= piece.match(COMMAND)?.[1].replace(" --moves 1", "") ?? null;
    const said = piece.replace(COMMAND, ".");
    return REWORDED.reduce((text, [from, to]) => text.replace(from, to), said);
  });
  return { text: pieces.join(""), remedy };
}

const BY_REASON = {
  unreachable: "That is out of the arm's reach. Choose a place nearer to it.",
  stopped: "The arm is stopped: kinself resume",
  no_answer: "The connection was lost. Try again when it is back.",
};

export function refusalWords({ reason, message }) {
  return plain(BY_REASON[reason] ?? message);
}

export const capital = (text) => text[0].toUpperCase() + text.slice(1);
export const count = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;
export const millimetres = (metres) => `${(metres * 1000).toFixed(metres < 0.01 ? 1 : 0)} mm`;

export function clock(seconds) {
  const date = new Date(seconds * 1000);
  const today = date.toDateString() === new Date().toDateString();
  return date.toLocaleString([], { timeStyle: "short", dateStyle: today ? undefined : "medium" });
}

function looks({ colour, label, hollow, shape, size, own_height }) {
  const vessel = own_height > 0.7 * size[1] ? "cup" : "bowl";
  const kind = label ?? (hollow ? vessel : { box: "block", cylinder: "cylinder" }[shape]);
  return [colour, kind ?? "thing"].filter(Boolean).join(" ");
}

const known = new Map(); // a thing keeps its name after it has left the table

export function objectName(id) {
  const thing = robot.objects.find((each) => each.id === id);
  if (thing) {
    const twin = robot.objects.some((other) => other !== thing && looks(other) === looks(thing));
    known.set(id, { name: twin ? `${looks(thing)} ${id}` : looks(thing), hollow: thing.hollow });
  }
  return known.get(id)?.name ?? "object";
}

export function destination(id) {
  if (id == null) return "down";
  const name = objectName(id);
  return `${known.get(id)?.hollow ? "into" : "onto"} the ${name}`;
}

/** [while it runs, once it has succeeded] */
export function goalTitles(goal) {
  const { kind, name, pose, object, opening } = goal ?? {};
  const place = pose === "home" ? "home" : pose === "rest" ? "to rest" : `to “${pose}”`;
  const thing = `up the ${objectName(object)}`;
  const titles = {
    learn: ["Learning", "Finished learning"],
    reach: ["Going to the spot", "Reached the spot"],
    look_at: ["Turning to look", "Turned to look"],
    follow: ["Following a path", "Followed the path"],
    move_joints: ["Moving the joints", "Moved the joints"],
    go: [`Going ${place}`, `Went ${place}`],
    grip: opening
      ? ["Opening the gripper", "Opened the gripper"]
      : ["Closing the gripper", "Closed the gripper"],
    pick: [`Picking ${thing}`, `Picked ${thing}`],
    place: [`Putting it ${destination(object)}`, `Put it ${destination(object)}`],
    run: [`Running “${name}”`, `Ran “${name}”`],
    teach: [`Recording “${name}”`, `Recorded “${name}”`],
    limp: ["Moving by hand", "Moved by hand"],
  };
  return titles[kind] ?? ["Another program's goal", "Finished another program's goal"];
}

function accuracy({ error, verified }) {
  if (verified === false) return "The camera could not check the result.";
  if (!verified) return "";
  return error >= 0.0005
    ? `The camera sees it ${millimetres(error)} off.`
    : "The camera confirms it.";
}

const GOOD =
  /^(body_recovered|resumed|continued|zero_found|lens_measured|camera_mounted|restored)$/;
const NEUTRAL = /_changed$|^(stopped|paused|body_reset|duplicate_goal|more_markers)$/;
const WARNING_CHANGES = /^(body|lens|protection)_changed$/;

/** An entry of the log as {text, remedy, tone}. A goal's warnings are events too, and are left out. */
export function entryWords({ type, message, status, goal }) {
  if (!status) {
    const neutral = NEUTRAL.test(type) && !WARNING_CHANGES.test(type);
    return { ...plain(message), tone: GOOD.test(type) ? "good" : neutral ? "plain" : "warn" };
  }
  const [doing, done] = goalTitles(goal);
  if (status.state === "cancelled") {
    return {
      text: `${doing} was ${status.reason === "stopped" ? "stopped" : "cancelled"}.`,
      tone: "plain",
    };
  }
  if (status.state === "succeeded") {
    return {
      text: plain(status.message).text || `${done}. ${accuracy(status)}`.trim(),
      tone: "good",
    };
  }
  const { text, remedy } = refusalWords(status);
  const step = status.step ? ` at step ${status.step}` : "";
  return { text: `${doing} failed${step}. ${text}`, remedy, tone: "bad" };
}
