// The panel "Health": the error over time, what broke and when, and the recent events.

import { h } from "../core/dom.js";
import { robot, trained } from "../core/store.js";
import { clock, count, entryWords, millimetres, plain } from "../core/words.js";
import { range } from "../stage/vectors.js";
import { GOOD_ENOUGH, verdict } from "./learn.js";

const [LEFT, RIGHT, TOP, BOTTOM] = [56, 332, 10, 126];

const CAUSES = {
  tool: () => "The hand's marker moved",
  joint_offset: (joint) => `The joint “${joint}” slipped`,
  joint_stuck: (joint) => `The joint “${joint}” got stuck`,
  link_bent: (joint) => `The link after “${joint}” bent`,
  camera_moved: () => "The arm or the camera was moved",
};

/** The error holds from each point to the next. Its scale is logarithmic. */
function chart(points, changes) {
  const start = points[0].time;
  const end = Math.max(Date.now() / 1000, points.at(-1).time + 1);
  const power = (error) => Math.log10(Math.max(error, 1e-5) * 1000);
  const powers = [GOOD_ENOUGH, ...points.map((point) => point.expected_error)].map(power);
  const [low, high] = [Math.floor(Math.min(...powers)), Math.ceil(Math.max(...powers))];
  const x = (time) => (LEFT + ((RIGHT - LEFT) * (time - start)) / (end - start)).toFixed(1);
  const y = (value) => BOTTOM - ((BOTTOM - TOP) * (value - low)) / (high - low);
  const steps =
    points
      .map((point, i) => `${i ? `H${x(point.time)}V` : `M${LEFT},`}${y(powers[i + 1])}`)
      .join("") + `H${RIGHT}`;
  const limit = y(power(GOOD_ENOUGH));
  return h(
    "svg.chart",
    { viewBox: "0 0 340 148", role: "img", "aria-label": "The expected error over time" },
    h("rect.enough", { x: LEFT, y: limit, width: RIGHT - LEFT, height: BOTTOM - limit }),
    h(
      "g",
      null,
      range(high - low + 1).map((n) =>
        h(
          "g",
          null,
          h("path.rule", { d: `M${LEFT},${y(low + n)}H${RIGHT}` }),
          h(
            "text",
            { x: LEFT - 6, y: y(low + n) + 4, "text-anchor": "end" },
            low + n >= 3 ? `${10 ** (low + n - 3)} m` : `${Number(`1e${low + n}`)} mm`,
          ),
        ),
      ),
    ),
    h(
      "g",
      null,
      changes
        .filter(({ since }) => since >= start)
        .map(({ since }) => h("path.change", { d: `M${x(since)},${TOP}V${BOTTOM}` })),
    ),
    h("path.error", { d: steps }),
    h("text", { x: LEFT, y: 144 }, clock(start)),
    h("text", { x: RIGHT, y: 144, "text-anchor": "end" }, "now"),
  );
}

const timed = (key, time, tone, ...content) =>
  h("li", { key, class: tone }, h("time", null, clock(time)), h("div", null, content));

function changeRow({ id, since, parent, cause, joint, message }) {
  const title = parent ? (CAUSES[cause]?.(joint) ?? "Something changed") : "It started afresh";
  return timed(
    id,
    since,
    parent ? "warn" : "plain",
    h("strong", null, title),
    h("small", null, plain(message).text),
  );
}

export function healthPanel() {
  const { bodies = [], errors = [] } = robot.bodies ?? {};
  const changes = bodies.filter(({ since }) => since).reverse();
  const { expected_error: error, samples } = robot.state;
  const result = trained() && verdict();
  const log = robot.log.map((entry) => {
    const { text, tone } = entryWords(entry);
    return timed(entry.key, entry.time, tone, text);
  });
  return [
    h(
      "section.card",
      null,
      h(
        "div.heading",
        null,
        h(
          "div",
          null,
          h("h2", null, "Expected error"),
          h(
            "p.hint",
            null,
            `${result ? result.title : "Not learned yet"} · ${count(samples, "sample")}`,
          ),
        ),
        error !== null && h("p.figure", null, millimetres(error)),
      ),
      errors.length > 0 && chart(errors, changes),
      errors.length > 0 &&
        h("small", null, "Green is good enough to pick. A dashed line is a change of the arm."),
    ),
    h(
      "section.card",
      null,
      h("h2", null, "What broke, and when"),
      changes.length
        ? h("ol.timeline", { "aria-label": "Changes of the arm" }, changes.map(changeRow))
        : h("p.hint", null, "Nothing so far."),
    ),
    h(
      "section.card",
      null,
      h("h2", null, "Recently"),
      log.length
        ? h("ol.timeline", { "aria-label": "Recent events" }, log)
        : h("p.hint", null, "Nothing since kinself view was started."),
    ),
  ];
}
