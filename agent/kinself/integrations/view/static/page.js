// The panel. It shows each [part, value] that the server sends, and sends each action together
// with the values that are on the screen at that moment.

import { Point, byId, html, say, setChoices, svg, tabs } from "./elements.js";
import { Picture } from "./picture.js";

const RECONNECT_MS = 1000;
let socket;

function send(action, fields = {}) {
  const open = socket?.readyState === WebSocket.OPEN;
  if (open) socket.send(JSON.stringify({ action, ...fields }));
  return open;
}

function connect() {
  socket = new WebSocket(`ws://${location.host}/`);
  socket.onopen = () => picture.tellServer();
  socket.onmessage = ({ data }) => {
    if (data instanceof Blob) return picture.showPhoto(data);
    const [part, value] = JSON.parse(data);
    show[part](value);
  };
  socket.onclose = () => {
    const fault = "This page has lost `kinself view`, so STOP does not work here.";
    show.state({ summary: "", faults: [fault] });
    setTimeout(connect, RECONNECT_MS);
  };
}

const picture = new Picture(send, () => selectTab("picking"));
const target = new Point("target", aim);
const corners = [new Point("corner", drawBox), new Point("opposite", drawBox)];

let viewChosen = false;
const selectView = tabs("views", (section) => {
  viewChosen = true;
  const frame = document.querySelector("iframe");
  if (section === "scene" && !frame.src) frame.src = "3d"; // megabytes, so only when wanted
  picture.tellServer();
});
const selectTab = tabs("tabs", (section) => {
  if (section === "picking") selectView("camera");
});
selectTab("moving");

function goalAt(position) {
  return {
    position,
    tool: byId("tool").value || null,
    down: byId("down").checked,
    or_closest: byId("or-closest").checked,
  };
}

function aim() {
  const position = target.read();
  if (position) send("aim", goalAt(position));
}

function drawBox() {
  const positions = corners.map((corner) => corner.read());
  if (!positions.includes(null)) send("draw_box", { corners: positions });
}

function openDraft(open) {
  byId("draft").hidden = !open;
  byId("draw").hidden = open;
}

const presses = {
  stop: () => send("stop"),
  resume: () => send("resume"),
  home: () => send("home"),
  learn: () => send("learn"),
  reach() {
    const position = target.require();
    if (position) send("reach", goalAt(position));
  },
  draw() {
    const middle = target.read() ?? [0, 0, 0];
    corners.forEach((corner, index) => {
      const position = middle.map((value) => +(value + (index ? 0.05 : -0.05)).toFixed(3));
      corner.show({ position, dragged: true });
    });
    byId("box-name").value = "";
    openDraft(true);
    drawBox();
  },
  "save-box"() {
    const positions = corners.map((corner) => corner.require());
    if (positions.includes(null) || !byId("box-name").reportValidity()) return;
    send("save_box", { name: byId("box-name").value.trim(), corners: positions });
  },
  discard() {
    openDraft(false);
    send("discard_box");
  },
  "remove-box": () => send("remove_box", { name: byId("box").value }),
};
for (const [id, press] of Object.entries(presses)) byId(id).onclick = press;
for (const id of ["tool", "down", "or-closest"]) byId(id).onchange = aim;
byId("learner").onchange = () => send("use_learner", { name: byId("learner").value });

const named = (names) => names.map((name) => [name, name]);

const show = {
  robot: (name) => (document.title = `kinself: ${name}`),
  state({ summary, faults, stopped, holding }) {
    const lines = faults.map((fault) => html("div", fault, "bad"));
    byId("state").replaceChildren(html("div", summary), ...lines);
    byId("resume").hidden = !stopped;
    picture.setHolding(Boolean(holding));
  },
  stop_failed: (why) => say(byId("stop-failed"), why, true),
  events(events) {
    const items = events.map(({ time, text, bad }) => {
      const item = html("li", text, bad ? "bad" : "");
      item.prepend(html("time", time));
      return item;
    });
    byId("events").replaceChildren(...items);
  },
  target: (point) => target.show(point),
  corner: (point) => corners[0].show(point),
  opposite: (point) => corners[1].show(point),
  box_saved: () => openDraft(false),
  plan: ({ text, bad }) => say(byId("plan"), text, bad),
  tools: (names) => setChoices(byId("tool"), [["", "marker"], ...named(names)]),
  learners: ({ active, available }) => setChoices(byId("learner"), named(available), active),
  routines(names) {
    const buttons = names.map((name) =>
      Object.assign(html("button", `Run ${name}`), { onclick: () => send("run", { name }) }),
    );
    byId("routines").replaceChildren(...buttons);
  },
  boxes(names) {
    setChoices(byId("box"), named(names));
    byId("remove-box").disabled = !names.length;
  },
  legend(marks) {
    const dots = marks.flatMap(([colour, text]) => {
      const dot = html("span", " ● ");
      dot.style.color = `rgb(${colour})`;
      return [dot, text];
    });
    byId("legend").replaceChildren("Samples by their error:", ...dots);
  },
  curve: showCurve,
  has_camera(has) {
    if (!viewChosen) selectView(has ? "camera" : "scene");
  },
  overlay: (overlay) => picture.showOverlay(overlay),
  no_picture: (why) => picture.showProblem(why),
  preview: (preview) => picture.showPreview(preview),
};

/** Points are [samples, millimetres]. The error's scale is logarithmic. */
function showCurve(points) {
  byId("curve").hidden = points.length < 2;
  if (points.length < 2) return;
  const first = points[0][0];
  const last = points.at(-1)[0];
  const powers = points.map(([, error]) => Math.log10(error));
  const low = Math.floor(Math.min(...powers));
  const high = Math.floor(Math.max(...powers)) + 1;
  const x = (samples) => 62 + (245 * (samples - first)) / (last - first);
  const y = (power) => 128 - (120 * (power - low)) / (high - low);
  const parts = [first, last].map((n) => svg("text", { x: x(n), y: 145, "text-anchor": "middle" }, n));
  for (let power = low; power <= high; power++) {
    const label = `${Number(`1e${power}`)} mm`;
    parts.push(svg("line", { x1: x(first), x2: x(last), y1: y(power), y2: y(power) }));
    parts.push(svg("text", { x: 56, y: y(power) + 4, "text-anchor": "end" }, label));
  }
  parts.push(svg("polyline", { points: points.map(([n], i) => [x(n), y(powers[i])]).join(" ") }));
  byId("curve").querySelector("svg").replaceChildren(...parts);
}

connect();
