// What is known of the robot. What this page is editing stays in the module that edits it.

export const robot = {
  // The parts that `kinself view` sends.
  view: null, // {robot, broker, camera}: how it was started
  link: null, // {broker, agent, why}: which of them are there
  state: null, // the topic `state`
  info: null, // the topic `arm/info`
  arm: null, // {joints, moving, limp}
  bridge_says: "",
  command: null, // the waypoints of the move under way
  statuses: 0, // changes with every goal's status
  next: null,
  stop: null,
  log: [], // events and final statuses, the newest first

  // The answers that feeds.js keeps fresh.
  goals: [],
  cameras: null,
  camerasAt: null, // `standstill()`, when they were asked for
  scene: null,
  objects: [],
  objectsAt: null, // `statuses`, when they were asked for
  objectsUnseen: null, // the refusal of the last look
  boxes: [],
  routines: [],
  poses: [],
  tools: [],
  learners: null,
  bodies: null,
  reach: [],
  moving: [], // the positions along `command`

  connected: null, // to `kinself view`; null at first
  silent: false, // the agent is said to be online, but does not answer
};

export const online = () => Boolean(robot.connected && robot.link?.agent && robot.state);
export const stopped = () => online() && robot.state.activity === "stopped";
export const busy = () => online() && !["idle", "stopped"].includes(robot.state.activity);
export const trained = () => Boolean(robot.scene?.tip);
export const objectsAreFresh = () => !busy() && robot.objectsAt === robot.statuses;

/** Names the present time between two goals. Null while the arm may be moving. */
export const standstill = () => (busy() ? null : robot.statuses);
export const hasGripper = () => Boolean(robot.info?.joints.some(({ kind }) => kind === "gripper"));

/** The base frame is then the camera's: its y axis points down, and z = 0 is no table. */
export const baseIsCamera = () => robot.cameras?.base === "camera";
export const fingertips = () => robot.tools.find(({ name }) => name === "fingertips");

/** The tool whose path is drawn. Null stands for the hand's marker. */
export const handTool = () => (fingertips() && !fingertips().problem ? "fingertips" : null);

const listeners = [];
let due = false;

/** Listeners run in the order in which they were added, once for any number of changes. */
export const onChange = (listener) => listeners.push(listener);

export function changed() {
  if (due) return;
  due = true;
  queueMicrotask(() => {
    due = false;
    for (const listener of listeners) listener();
  });
}

export function set(target, changes) {
  Object.assign(target, changes);
  changed();
}
