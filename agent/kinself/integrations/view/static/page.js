// Puts the page together, and draws it anew after every change.

import { button } from "./core/controls.js";
import { h, patch } from "./core/dom.js";
import { connect, stop } from "./core/link.js";
import { busy, changed, onChange, online, robot, trained } from "./core/store.js";
import { activityPart, situation } from "./panels/activity.js";
import { boxTool, boxesPanel } from "./panels/boxes.js";
import { healthPanel } from "./panels/health.js";
import { learnPanel, learnTool } from "./panels/learn.js";
import { armControls, movePanel, moveTool } from "./panels/move.js";
import { problems } from "./panels/problems.js";
import { teachPanel } from "./panels/teach.js";
import { stagePart } from "./stage/stage.js";

const TABS = {
  Move: { panel: movePanel, tool: moveTool },
  Teach: { panel: teachPanel },
  Boxes: { panel: boxesPanel, tool: boxTool },
  Learn: { panel: learnPanel, tool: learnTool },
  Health: { panel: healthPanel, tool: () => ({ marks: { samples: true } }) },
};

let tab = null; // until it is known whether the arm has learned

function openTab(name) {
  tab = name;
  changed();
  queueMicrotask(() => document.getElementById(`tab-${name}`).focus());
}

function firstTab() {
  if (!online()) return null;
  if (robot.state.activity === "learn") return "Learn";
  if (robot.scene) return trained() ? "Move" : "Learn";
  return robot.state.samples ? null : "Learn";
}

function tabBar() {
  const names = Object.keys(TABS);
  function onkeydown({ key }) {
    const step = { ArrowLeft: -1, ArrowRight: 1 }[key];
    if (step) openTab(names.at((names.indexOf(tab) + step) % names.length));
  }
  const props = (name) => ({
    id: `tab-${name}`,
    role: "tab",
    "aria-selected": name === tab,
    tabindex: name === (tab ?? "Move") ? 0 : -1,
  });
  return h(
    "nav.tabs",
    { role: "tablist", onkeydown },
    names.map((name) => button(name, () => openTab(name), props(name))),
  );
}

function links() {
  const { connected, link, state } = robot;
  const known = {
    Broker: connected ? link?.broker : undefined,
    Agent: connected && link?.broker ? link.agent && !robot.silent : undefined,
    Arm: online() ? state.arm_online : undefined,
    Camera: online() ? state.camera_online : undefined,
  };
  return h(
    "ul.links",
    { "aria-label": "Connections" },
    Object.entries(known).map(([name, up]) => {
      const word = up === undefined ? "unknown" : up ? "online" : "offline";
      return h("li", { class: word, "aria-label": `${name}: ${word}`, title: word }, name);
    }),
  );
}

function panel() {
  if (!online())
    return h(
      "p.hint.waiting-for-robot",
      null,
      "The controls return as soon as the robot does. There is no need to reload.",
    );
  return [
    problems(tab, openTab),
    h("div.stack", null, tab && TABS[tab].panel(openTab)),
    (tab === "Move" || tab === "Teach") && armControls(),
  ];
}

function draw() {
  tab ??= firstTab();
  const now = situation();
  const name = robot.view?.robot ?? "";
  document.title = [now.tone !== "ready" && now.title, `kinself ${name}`]
    .filter(Boolean)
    .join(" · ");
  const tool = (online() && TABS[tab]?.tool?.()) || {};
  const content = panel(); // before the activity, which shows the refusals that no panel has
  patch(document.getElementById("root"), [
    h(
      "div.page",
      { class: now.tone },
      h(
        "button.stop",
        { type: "button", onclick: stop, "aria-keyshortcuts": "Escape" },
        "STOP",
        h("kbd", { "aria-hidden": true }, "Esc"),
      ),
      h(
        "header",
        null,
        h("img", { src: "icon.svg", alt: "" }),
        h("h1", null, "kinself ", h("span", null, name)),
        links(),
      ),
      h("main", null, stagePart(tool, now.ribbon), activityPart(now)),
      h(
        "aside",
        null,
        tabBar(),
        h("div.panel", { role: "tabpanel", key: tab, "aria-label": tab }, content),
      ),
    ),
  ]);
}

// A phone that locks its screen drops the page, and with it the goal.
let awake = null;
onChange(() => {
  const wanted = busy() && !document.hidden;
  if (wanted) awake ??= navigator.wakeLock?.request().catch(() => null) ?? Promise.resolve();
  else awake?.then((lock) => lock?.release());
  if (!wanted) awake = null;
});

addEventListener("keydown", ({ key, repeat }) => key === "Escape" && !repeat && stop(), true);
onChange(draw);
connect();
draw();
