"""Takes tremor and idle time out of a recording of the limp arm, and cuts it into steps.

Joint values are scaled so that a radian and a quarter of a metre count alike. Times are seconds,
and openings run from 0 (closed) to 1.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kinself.geometry import Array, Indices
from kinself.planning.jaws import NEARLY_CLOSED

PERIOD = 0.04  # between two samples
SMOOTHING = 0.06  # the Gaussian's sigma. It leaves 8% of a tremor of 6 Hz, and 93% at 1 Hz
IDLE_RANGE = 0.015  # an arm that stays within this for IDLE_SECONDS is only being held
IDLE_SECONDS = 0.5
DWELL_SECONDS = 0.4  # that are left of such a pause
TOLERANCE = 0.003  # of the simplified path from the smooth one: about a millimetre at the hand
LONGEST_PATH = 60.0  # a longer one is cut where it is slowest

MIN_JAW_TRAVEL = 0.04  # less is the owner's fingers shifting
JAW_NOISE = 0.005
JAW_PAUSE_SECONDS = 0.4  # without progress, after which the jaws have arrived
OVERLAP_SECONDS = 0.3  # by which a stroke may be early or late for the arm's halt
SAME_PLACE = 0.05  # of the arm, for two strokes of the jaws to be one


@dataclass(frozen=True, eq=False)
class Stroke:
    """The jaws go to `opening`, at the sample `at`."""

    at: int
    kind: Literal["grip", "grasp", "release"]
    opening: float


def spread_bursts(times: Array) -> Array:
    """Readings that were held up arrive together. Each is dated back to keep the usual spacing."""
    usual = 0.8 * np.ptp(times) / len(times) * np.arange(len(times))
    return np.asarray(np.minimum.accumulate((times - usual)[::-1])[::-1] + usual)


def resample(times: Array, values: Array) -> Array:
    """The values (k, n) at even steps of about PERIOD, from the first time to the last."""
    even = np.linspace(times[0], times[-1], 2 + int((times[-1] - times[0]) / PERIOD))
    return np.column_stack([np.interp(even, times, column) for column in values.T])


def smooth(samples: Array, seconds: float = SMOOTHING) -> Array:
    """A Gaussian filter. The samples are mirrored through each end, which so stays where it is."""
    reach = int(np.ceil(3 * seconds / PERIOD))
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) * PERIOD / seconds) ** 2)
    padded = np.pad(samples, ((reach, reach), (0, 0)), "reflect", reflect_type="odd")
    return np.asarray(sliding_window_view(padded, len(kernel), axis=0) @ (kernel / kernel.sum()))


def without_idling(samples: Array) -> tuple[Array, Array]:
    """The samples with each pause put at its median, and their times with the pauses cut short."""
    samples = samples.copy()
    durations = np.full(len(samples), PERIOD)
    window = round(IDLE_SECONDS / PERIOD)
    if len(samples) >= window:
        ranges = np.ptp(sliding_window_view(samples, window, axis=0), axis=2).max(axis=1)
        end = 0
        for start in np.flatnonzero(ranges <= IDLE_RANGE).tolist():
            if start >= end:
                end = start + _still_for(samples[start:], 2 * window)
                samples[start:end] = np.median(samples[start:end], axis=0)
                durations[start:end] = DWELL_SECONDS / (end - start)
    return samples, np.cumsum(durations)


def _still_for(samples: Array, guess: int) -> int:
    """How many of the first samples lie within IDLE_RANGE of each other."""
    head = samples[:guess]
    ranges = (np.maximum.accumulate(head) - np.minimum.accumulate(head)).max(axis=1)
    count = int(ranges.searchsorted(IDLE_RANGE, "right"))
    return _still_for(samples, 4 * guess) if count == guess else count


def strokes(openings: Array, samples: Array, *, ends_empty: bool) -> list[Stroke]:
    """What the jaws did, in order.

    Jaws close once the hand has arrived, and open before it leaves. People overlap these, so each
    stroke is put where the arm was slowest, about the end of a closing or the start of an opening.
    The last closing before an opening, or before the end, is a grasp, unless it shuts them.
    """
    moves = _jaw_moves(openings, samples)
    first = float(openings[0])
    found = []
    # Jaws that were half open, and did not close, may have been meant to hold something.
    if first <= NEARLY_CLOSED or (moves and openings[moves[0][1]] < first):
        found.append(Stroke(0, "grip", first))
    closes = [bool(openings[end] < openings[start]) for start, end in moves] + [ends_empty]
    speeds = np.abs(np.gradient(samples, axis=0)).max(axis=1)
    overlap = round(OVERLAP_SECONDS / PERIOD)
    for index, (start, end) in enumerate(moves):
        opening = float(openings[end])
        about = end if closes[index] else start
        earliest = max(about - overlap, found[-1].at if found else 0)
        at = earliest + int(speeds[earliest : max(about, earliest) + overlap].argmin())
        if closes[index]:
            grasps = opening > NEARLY_CLOSED and not closes[index + 1]
            found.append(Stroke(at, "grasp" if grasps else "grip", opening))
        else:
            holds = bool(found) and found[-1].kind == "grasp"
            found.append(Stroke(at, "release" if holds else "grip", opening))
    return found


def _jaw_moves(openings: Array, samples: Array) -> list[tuple[int, int]]:
    """The first and last sample of each stretch in which the jaws moved one way."""
    values = openings.tolist()
    moves: list[tuple[int, int]] = []
    level = start = end = 0  # the samples of the last level, of leaving it, and of the furthest
    direction = before = 0.0
    for index, opening in enumerate([*values, None]):
        if direction and opening is not None:
            if direction * (opening - values[end]) > JAW_NOISE:
                end = index
            if (index - end) * PERIOD < JAW_PAUSE_SECONDS:
                continue
        if direction:
            if (
                direction == before
                and np.ptp(samples[moves[-1][1] : end], axis=0).max() < SAME_PLACE
            ):
                start = moves.pop()[0]
            moves.append((start, end))
            level = start = end
            before, direction = direction, 0.0
        if opening is None:
            break
        if abs(travel := opening - values[level]) >= MIN_JAW_TRAVEL:
            direction, end = float(np.sign(travel)), index
        elif abs(travel) <= MIN_JAW_TRAVEL / 4:
            start = index
    return moves


def cuts(times: Array, samples: Array, start: int, end: int) -> list[int]:
    """The samples from `start` to `end` at which to cut, so that no piece is too long."""
    found = [start]
    while times[end] - times[found[-1]] > LONGEST_PATH:
        low, high = times.searchsorted(times[found[-1]] + np.array([0.5, 1]) * LONGEST_PATH)
        steps = np.abs(np.diff(samples[low:high], axis=0)).max(axis=1)
        found.append(int(low + steps.argmin()))
    return [*found, end]


def significance(times: Array, samples: Array) -> Array:
    """For each sample, the tolerance below which a simplified path has to keep it.

    This is the Ramer-Douglas-Peucker algorithm, down to TOLERANCE. A sample's distance from a chord
    is taken to the chord's point at the same time, so that the path also keeps its pace.
    """
    found = np.zeros(len(samples))
    found[[0, -1]] = np.inf
    chords = [(0, len(samples) - 1)]
    while chords:
        start, end = chords.pop()
        if end - start < 2:
            continue
        shares = (times[start:end] - times[start]) / (times[end] - times[start])
        chord = samples[start] + shares[:, None] * (samples[end] - samples[start])
        distances = np.abs(samples[start:end] - chord).max(axis=1)
        worst = start + int(distances.argmax())
        if (distance := distances[worst - start]) > TOLERANCE:
            found[worst] = min(distance, found[start], found[end])
            chords += [(start, worst), (worst, end)]
    return found


def simplified(times: Array, samples: Array, pieces: list[slice], most: int) -> list[Indices]:
    """The samples that each piece keeps: no more than `most` in all, besides their ends."""
    each = [significance(times[piece], samples[piece]) for piece in pieces]
    inner = np.sort(np.concatenate([np.zeros(most + 1), *(found[1:-1] for found in each)]))
    threshold = inner[-most - 1]
    return [p.start + np.flatnonzero(f > threshold) for p, f in zip(pieces, each, strict=True)]
