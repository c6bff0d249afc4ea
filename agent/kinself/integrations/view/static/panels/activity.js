// What is going on: a lost link, a stop, a pause, the running goal and those that wait.

import { command, feedback, remedyButton, strayRefusal } from "../core/controls.js";
import { h } from "../core/dom.js";
import { request } from "../core/link.js";
import { busy, online, robot, stopped, trained } from "../core/store.js";
import { clock, count, entryWords, goalTitles, millimetres, plain } from "../core/words.js";
import { problemCount } from "./problems.js";

const CUT_POWER = "Cut the arm's power if need be.";

/** Only the first link that is down can be told: nothing is known of those behind it. */
function outage() {
  const { connected, link, view } = robot;
  if (connected === false) {
    return {
      title: "This page has lost its connection",
      text: `STOP does not work here until “kinself view” is back. ${CUT_POWER}`,
    };
  }
  if (!link) return null;
  if (!link.broker) {
    const text = link.why
      ? plain(link.why).text
      : `Nothing answers at ${view.broker}. Start it again, as with “kinself up”.`;
    return { title: "The broker is offline", text };
  }
  if (!link.agent || robot.silent) {
    return {
      title: "The agent is offline",
      text: "Start it with “kinself up” or “kinself run”. STOP works without it.",
    };
  }
  return null;
}

/** How the last press of STOP stands, as {bad, text}. */
function stopNews() {
  const { stop, link, arm } = robot;
  if (!stop || !robot.connected) return null;
  if (stop.phase === "sending") return { text: stopped() ? "" : "Stopping…" };
  if (stop.phase === "undelivered") {
    const refused = link?.broker && stop.message?.startsWith("The broker");
    return {
      bad: true,
      text: refused
        ? plain(stop.message).text
        : `The stop has not reached the arm. It will be delivered as soon as the broker is back. ${CUT_POWER}`,
    };
  }
  const late = stop.delivered_late
    ? `The stop was delivered at ${clock(stop.delivered_late)}, when the broker was back. `
    : "";
  if (stop.phase === "confirmed" || (stopped() && !arm?.moving))
    return { text: late || (stopped() ? "" : "The arm has confirmed the stop.") };
  return {
    bad: true,
    text: `${late}${arm?.moving ? "The arm still reports that it moves." : "Nobody has confirmed the stop yet."} ${CUT_POWER}`,
  };
}

/** {tone, title, text, ribbon}. The tone colours the whole page's frame. */
export function situation() {
  const lost = outage();
  if (lost) return { tone: "offline", ...lost };
  if (!online()) return { tone: "idle", title: "Connecting…" };
  if (stopped())
    return {
      tone: "stopped",
      ribbon: "Stopped",
      title: "Stopped",
      text: "The arm takes no goal until you resume.",
    };
  if (busy()) {
    const [running] = robot.goals;
    const title = running ? goalTitles(running)[0] : "Starting…";
    if (robot.state.paused) {
      const { text, remedy } = plain(
        robot.log.find(({ type }) => type === "paused")?.message.replace(/^Paused\. /, ""),
      );
      const said = text.replace(
        /Keep clear, or .*/,
        "It goes on by itself once the place is clear.",
      );
      return {
        tone: "paused",
        ribbon: "Paused",
        title: `Paused: ${title}`,
        text: said || "It goes on once the place is clear.",
        remedy,
      };
    }
    if (robot.arm?.limp && ["teach", "limp"].includes(robot.state.activity)) {
      return {
        tone: "limp",
        ribbon: "In your hands",
        title,
        text: "The arm is limp. Move it through the job, and keep hold of it until you have finished.",
      };
    }
    const next = running && robot.next?.after === running.id && robot.next.goal;
    return {
      tone: "busy",
      title,
      text: next && `Then: ${goalTitles(next)[0].replace(/^./, (first) => first.toLowerCase())}`,
    };
  }
  const ended = robot.log.find(({ status }) => status);
  const last = ended && entryWords(ended);
  const text = last && last.tone !== "bad" ? last.text : "";
  if (problemCount())
    return { tone: "attention", title: `${count(problemCount(), "problem")} to look at`, text };
  if (!robot.scene && robot.state.samples) return { tone: "idle", title: "Connecting…" };
  if (!trained())
    return {
      tone: "idle",
      title: "Not learned yet",
      text: text || "It moves only when you press a button.",
    };
  return {
    tone: "ready",
    title: robot.state.holding ? "Ready, and holding something" : "Ready",
    text: text || "It moves only when you press a button.",
  };
}

function cancelButton(goal) {
  const cancel = () => request("cancel", { goal: goal.id });
  return command(`activity cancel ${goal.id}`, "Cancel", cancel, {
    "aria-label": `Cancel: ${goalTitles(goal)[0]}`,
  });
}

function facts() {
  const { expected_error: error, sees_objects, holding, samples } = robot.state;
  const shown = {
    "Expected error": error === null ? "unknown" : millimetres(error),
    "Things in reach": sees_objects ? robot.objects.length : "not seen",
    Hand: holding ? "holding" : "empty",
    Samples: samples,
  };
  return h(
    "dl.facts",
    null,
    Object.entries(shown).map(([name, value]) =>
      h("div", null, h("dt", null, name), h("dd", null, value)),
    ),
  );
}

export function activityPart({ tone, title, text, remedy }) {
  const [running, ...waiting] = busy() && tone !== "offline" ? robot.goals : [];
  const stop = stopNews();
  const percent = Math.round(100 * (running?.progress ?? 0));
  const bar = {
    role: "progressbar",
    "aria-label": "Progress",
    "aria-valuenow": percent,
    style: `--done: ${percent}%`,
  };
  return h(
    "section.card.activity",
    { "aria-label": "What is going on" },
    h(
      "div.item",
      null,
      h("i.lamp"),
      h(
        "div.grow",
        { role: "status" },
        h("h2", null, title),
        h("p.hint", null, stop && !stop.bad && tone === "stopped" ? stop.text || text : text),
      ),
      tone === "stopped" &&
        command("activity resume", "Resume", () => request("resume"), {
          class: "primary",
          off: ["sending", "undelivered"].includes(robot.stop?.phase),
        }),
      tone === "limp" &&
        command("activity finish", "Finish", () => request("teach/end"), { class: "primary" }),
      running && cancelButton(running),
    ),
    running && tone !== "limp" && h("div.progress", bar),
    stop?.text &&
      (stop.bad || tone !== "stopped") &&
      h("p.note", { class: stop.bad ? "bad" : "plain", role: "alert" }, stop.text),
    remedyButton(remedy, "pause"),
    feedback("activity"),
    online() && strayRefusal(),
    waiting.length > 0 &&
      h(
        "ol.items.waiting",
        { "aria-label": "Waiting goals" },
        waiting.map((goal) =>
          h(
            "li.item",
            { key: goal.id },
            h("span.grow", null, h("small", null, "Waiting: "), goalTitles(goal)[0]),
            cancelButton(goal),
          ),
        ),
      ),
    online() && !waiting.length && !remedy && !stop?.bad && facts(),
  );
}
