// The websocket to `kinself view`. Its calls are in calls.py.

import { robot, set } from "./store.js";

const RECONNECT_MS = 500;
const LOST = { reason: "no_answer", message: "This page has lost kinself view." };

const waiting = new Map();
let socket;
let calls = 0;
let stopIsOwed = false;

/** Rejects with {reason, message}. */
export function call(name, fields = {}) {
  return new Promise((resolve, reject) => {
    if (socket.readyState !== WebSocket.OPEN) return reject(LOST);
    waiting.set(++calls, { resolve, reject });
    socket.send(JSON.stringify({ id: calls, call: name, ...fields }));
  });
}

export const request = (verb, fields = {}) => call("request", { verb, fields });

/** A stop that may not have arrived is sent again as soon as it can be. */
export function stop() {
  stopIsOwed = false;
  call("stop").catch((refusal) => (stopIsOwed ||= refusal === LOST));
}

export function connect() {
  socket = new WebSocket(`ws://${location.host}/`);
  socket.onopen = () => {
    if (stopIsOwed) stop();
    set(robot, { connected: true, link: null });
  };
  socket.onmessage = ({ data }) => {
    const { part, value, id, answer, refusal } = JSON.parse(data);
    if (part) return set(robot, { [part]: value });
    if (refusal) waiting.get(id).reject(refusal);
    else waiting.get(id).resolve(answer);
    waiting.delete(id);
  };
  socket.onclose = () => {
    for (const { reject } of waiting.values()) reject(LOST);
    waiting.clear();
    set(robot, { connected: false });
    setTimeout(connect, RECONNECT_MS);
  };
}
