// Points as arrays, and the little geometry that the picture needs.

export const add = (a, b) => a.map((value, i) => value + b[i]);
export const scale = (a, factor) => a.map((value) => value * factor);
export const subtract = (a, b) => add(a, scale(b, -1));
export const dot = (a, b) => a.reduce((sum, value, i) => sum + value * b[i], 0);
export const unit = (a) => scale(a, 1 / Math.hypot(...a));
export const cross = ([a, b, c], [x, y, z]) => [b * z - c * y, c * x - a * z, a * y - b * x];
export const mix = (a, b, share) => add(a, scale(subtract(b, a), share));
export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
export const range = (count) => [...Array(count).keys()];

/** A rotation's three columns. */
export function axesOf({ x, y, z, w }) {
  return [
    [1 - 2 * (y * y + z * z), 2 * (x * y + z * w), 2 * (x * z - y * w)],
    [2 * (x * y - z * w), 1 - 2 * (x * x + z * z), 2 * (y * z + x * w)],
    [2 * (x * z + y * w), 2 * (y * z - x * w), 1 - 2 * (x * x + y * y)],
  ];
}

/** Where a ray {eye, direction} is at that height, or null if it never is. */
export function atHeight({ eye, direction }, height) {
  const along = (height - eye[2]) / direction[2];
  return along > 0 && along < 20 ? add(eye, scale(direction, along)) : null;
}

const turn = (o, a, b) => (a[0] - o[0]) * (b[1] - o[1]) - (a[1] - o[1]) * (b[0] - o[0]);

/** The convex hull of points in the plane, by Andrew's monotone chain. */
export function hull(points) {
  const sorted = [...points].sort((a, b) => a[0] - b[0] || a[1] - b[1]);
  function half(ordered) {
    const chain = [];
    for (const point of ordered) {
      while (chain.length > 1 && turn(chain.at(-2), chain.at(-1), point) <= 0) chain.pop();
      chain.push(point);
    }
    return chain.slice(0, -1);
  }
  return [...half(sorted), ...half(sorted.reverse())];
}

/** How far a point is outside a `hull`. Zero inside it. */
export function distanceTo(polygon, [x, y]) {
  const edges = polygon.map((a, i) => [a.slice(0, 2), polygon.at(i - 1).slice(0, 2)]);
  if (edges.length > 2 && edges.every(([a, b]) => turn(b, a, [x, y]) >= 0)) return 0;
  const gaps = edges.map(([a, b]) => {
    const edge = subtract(b, a);
    const share = clamp(dot(subtract([x, y], a), edge) / dot(edge, edge), 0, 1);
    return Math.hypot(...subtract([x, y], mix(a, b, share)));
  });
  return Math.min(...gaps);
}
