// Asks the agent for what the page shows, but only while somebody looks: each answer costs it time.

import { call, request } from "./link.js";
import {
  busy,
  changed,
  handTool,
  onChange,
  online,
  robot,
  set,
  standstill,
  trained,
} from "./store.js";

const IDLE_MS = 10 * 60 * 1000; // a page that was left open must not film the room all day
const PAUSE_MS = 100; // between two questions of one feed
const WORKER_PAUSE_MS = 400; // the same for those that take time from the running goal
const RETRY_MS = 2000;
const PATH_POINTS = 160;

let touched = Date.now();
for (const type of ["pointerdown", "pointermove", "keydown"]) {
  addEventListener(type, () => {
    if (!watched()) changed();
    touched = Date.now();
  });
}
document.addEventListener("visibilitychange", changed);

export const watched = () => !document.hidden && Date.now() - touched < IDLE_MS;

/**
 * Runs `ask` whenever `cause()` has changed, and also `every` so many ms, one at a time. A cause of
 * false means that there is nothing to ask. `failed` gets a refusal, and the feed tries again.
 */
export function feed({ cause, ask, every, failed, pause = PAUSE_MS }) {
  let asked;
  let running = false;
  let timer;
  async function check() {
    if (!online()) asked = undefined;
    const now = online() && !document.hidden && JSON.stringify(cause());
    if (now === "false") asked = undefined;
    if (running || !now || now === "false" || now === asked) return;
    [asked, running] = [now, true];
    clearTimeout(timer);
    let again = every;
    try {
      await ask();
    } catch (refusal) {
      if (refusal instanceof Error) reportError(refusal);
      else failed?.(refusal);
      again = RETRY_MS;
    }
    if (again) timer = setTimeout(() => ((asked = undefined), changed()), again);
    changed();
    setTimeout(() => ((running = false), check()), pause);
  }
  onChange(check);
}

/** The positions of a tool along waypoints, between which the joints move straight. */
export async function trace(waypoints, tool) {
  const corners = waypoints.filter((row) => row.length === waypoints.at(-1).length);
  const kept = corners.filter((_, i) => i % Math.ceil(corners.length / PATH_POINTS) === 0);
  kept.push(corners.at(-1));
  const joints = [kept[0]];
  const lengths = kept.slice(1).map((to, i) => Math.hypot(...to.map((q, j) => q - kept[i][j])));
  const step = lengths.reduce((a, b) => a + b, 1e-6) / PATH_POINTS;
  lengths.forEach((length, i) => {
    const count = Math.ceil(length / step);
    for (let n = 1; n <= count; n++) {
      joints.push(kept[i].map((q, j) => q + ((kept[i + 1][j] - q) * n) / count));
    }
  });
  return (await request("predict", { joints, tool })).poses.map(({ position }) => position);
}

const lastEvent = (pattern) => robot.log.find(({ type }) => pattern.test(type))?.key ?? null;

/** `name` is both the answer's field and the store's. */
function list(verb, name, cause) {
  feed({ cause, ask: async () => (robot[name] = (await request(verb))[name]) });
}

list("keepout/list", "boxes", () => lastEvent(/^boxes_|^restored/));
list("routine/list", "routines", () => lastEvent(/^routines_|^restored/));
list("pose/list", "poses", () => lastEvent(/^poses_|^restored/));

let toolsAreKnown = false;
feed({
  cause: () => [trained(), robot.state.activity, lastEvent(/^(tools|body|zero|learner)_/)],
  every: 10000,
  async ask() {
    robot.tools = (await request("tool/list")).tools;
    toolsAreKnown = true;
  },
});

let unanswered = 0; // in a row. One alone may be the broker's doing.
onChange(() => {
  if (!online()) [unanswered, robot.silent, robot.goals] = [0, false, []];
});
feed({
  cause: () => [robot.statuses, robot.state.activity],
  every: 5000, // which also finds a dead agent whose retained status says "online"
  async ask() {
    set(robot, { goals: (await request("goal/list")).goals, silent: false });
    unanswered = 0;
  },
  failed: ({ reason }) => (robot.silent = reason === "no_answer" && ++unanswered > 1),
});
feed({
  cause: () => watched() && [robot.state.camera_online, standstill()],
  every: 1000,
  async ask() {
    const camerasAt = standstill();
    set(robot, { cameras: await request("camera/list"), camerasAt });
  },
});
feed({
  cause: () => [robot.arm?.joints, robot.state, lastEvent(/./)],
  every: 10000,
  pause: WORKER_PAUSE_MS,
  ask: async () => (robot.scene = await request("scene")),
});
feed({
  cause: () => [robot.state.learner],
  ask: async () => (robot.learners = await request("learner/list")),
});
feed({
  cause: () => [robot.state.expected_error, lastEvent(/^body_/)],
  every: 10000,
  pause: WORKER_PAUSE_MS,
  ask: async () => (robot.bodies = await request("body/list")),
});
feed({
  // A goal takes its own looks, and is not to wait for the page's.
  cause: () => watched() && !busy() && trained() && [robot.statuses, robot.state.camera_online],
  every: 3000,
  async ask() {
    const objectsAt = robot.statuses;
    set(robot, { objects: (await request("objects")).objects, objectsAt, objectsUnseen: null });
  },
  failed: (refusal) =>
    !["busy", "no_answer"].includes(refusal.reason) &&
    set(robot, { objects: [], objectsUnseen: refusal }),
});

let reachIsFor;
feed({
  cause: () =>
    !busy() &&
    toolsAreKnown &&
    trained() &&
    robot.scene.table === true && [handTool(), robot.statuses],
  async ask() {
    const growth = Math.round(4 * Math.log(robot.state.samples));
    const model = JSON.stringify([handTool(), growth, lastEvent(/^(body|learner)_/)]);
    if (model !== reachIsFor) robot.reach = await call("reach", { tool: handTool() });
    reachIsFor = model;
  },
});

let traced;
onChange(() => {
  if (traced !== robot.command) robot.moving = [];
});
feed({
  cause: () => Boolean(robot.command) && trained() && robot.command,
  pause: WORKER_PAUSE_MS,
  async ask() {
    const { command } = robot;
    const positions = await trace(command, handTool());
    if (command === robot.command) [traced, robot.moving] = [command, positions];
  },
});
