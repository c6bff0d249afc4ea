// Each problem on a card of its own, with its remedy as a button where there is one.

import { button, ownGoals, remedyButton } from "../core/controls.js";
import { h } from "../core/dom.js";
import { robot } from "../core/store.js";
import { count, entryWords, plain } from "../core/words.js";
import { devices } from "./learn.js";

const NEWS_SECONDS = 120; // for which something that has passed is shown as a problem
const SHOWN_ELSEWHERE = ["camera_lost", "objects_unseen"]; // for as long as they last

const hidden = new Set(); // the keys of those that were dismissed on this page

/** With the Learn panel open, its list says which devices are missing. */
function lasting(withDevices) {
  const missing = withDevices ? devices().filter(({ found }) => !found) : [];
  const stated = (robot.state.problems ?? []).map(({ type, message }) => {
    const { text, remedy } = plain(message);
    return {
      key: `${type} ${message}`,
      type,
      text,
      remedy: type === "body_changed" ? "learn" : remedy,
    };
  });
  return [
    ...missing.map(({ name, remedy }) => ({
      key: name,
      title: `${name} is offline.`,
      text: remedy,
    })),
    ...stated,
  ];
}

/** Warnings, and failures that no button of this page shows. Of each kind, the latest. */
function news() {
  const latest = robot.log.filter(
    (entry, i, all) => all.findIndex(({ type }) => type === entry.type) === i,
  );
  return latest
    .filter(({ time }) => Date.now() / 1000 - time < NEWS_SECONDS)
    .filter(({ type, lasting }) => !lasting && !SHOWN_ELSEWHERE.includes(type))
    .filter(({ status }) => !ownGoals.has(status?.id))
    .map((entry) => ({ key: entry.key, ...entryWords(entry) }))
    .filter(({ tone }) => tone === "warn" || tone === "bad");
}

export const problemCount = () => lasting(true).length;

export function problems(tab, openTab) {
  const present = lasting(tab !== "Learn");
  const all = [...present, ...news()];
  for (const key of hidden) if (!all.some((each) => each.key === key)) hidden.delete(key);
  const folded = present.filter(({ key }) => hidden.has(key));
  const card = ({ key, type, title, text, remedy }) =>
    h(
      "li.note.warn.problem",
      { key },
      h(
        "div.stack",
        null,
        title && h("strong", null, title),
        h("p", null, text),
        remedyButton(remedy, `problem ${type ?? key}.`),
        type === "boxes_misplaced" &&
          h(
            "div.remedy",
            null,
            button("Show the boxes", () => openTab("Boxes")),
          ),
      ),
      button("×", () => hidden.add(key), { class: "quiet close", "aria-label": "Dismiss" }),
    );
  const unfold = () => folded.forEach(({ key }) => hidden.delete(key));
  return h(
    "div.problems",
    null,
    h(
      "ul.stack",
      { "aria-label": "Problems", "aria-live": "polite" },
      all.filter(({ key }) => !hidden.has(key)).map(card),
    ),
    folded.length > 0 &&
      button(`Show ${count(folded.length, "dismissed problem")}`, unfold, { class: "quiet" }),
  );
}
