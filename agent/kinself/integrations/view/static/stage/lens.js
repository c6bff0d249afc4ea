// The protocol's `lens`: OpenCV's pinhole and fisheye models, as in perception/intrinsics.py.
// A ray is [x / z, y / z] in the camera's frame.

const STEP = 1e-6;
const ZEROS = Array(14).fill(0);

function distort({ model, distortion = [] }, [x, y]) {
  const k = ZEROS.map((zero, i) => distortion[i] ?? zero);
  const r2 = x * x + y * y;
  if (model === "fisheye") {
    const radius = Math.sqrt(r2) || STEP;
    const a2 = Math.atan(radius) ** 2;
    const factor =
      (Math.sqrt(a2) / radius) * (1 + a2 * (k[0] + a2 * (k[1] + a2 * (k[2] + a2 * k[3]))));
    return [x * factor, y * factor];
  }
  const [k1, k2, p1, p2, k3, k4, k5, k6, s1, s2, s3, s4, tiltX, tiltY] = k;
  const radial = (1 + r2 * (k1 + r2 * (k2 + r2 * k3))) / (1 + r2 * (k4 + r2 * (k5 + r2 * k6)));
  const u = x * radial + 2 * p1 * x * y + p2 * (r2 + 2 * x * x) + r2 * (s1 + r2 * s2);
  const v = y * radial + 2 * p2 * x * y + p1 * (r2 + 2 * y * y) + r2 * (s3 + r2 * s4);
  const [cx, sx, cy, sy] = [Math.cos(tiltX), Math.sin(tiltX), Math.cos(tiltY), Math.sin(tiltY)];
  const w = sy * u - cy * sx * v + cy * cx;
  return [(cx * u) / w, (cy * v - sx * sy * u) / w];
}

/** Null beyond the radius at which the distortion folds back. */
export function pixelOf(lens, ray) {
  const [x, y] = distort(lens, ray);
  const [nearX, nearY] = distort(lens, [ray[0] * 0.99, ray[1] * 0.99]);
  if ((x - nearX) * ray[0] + (y - nearY) * ray[1] < 0 || x * ray[0] + y * ray[1] < 0) return null;
  return [lens.fx * x + (lens.skew ?? 0) * y + lens.cx, lens.fy * y + lens.cy];
}

/** By Newton's method. Null for a pixel that no ray reaches. */
export function rayOf(lens, [u, v]) {
  const targetY = (v - lens.cy) / lens.fy;
  const targetX = (u - lens.cx - (lens.skew ?? 0) * targetY) / lens.fx;
  let [x, y] = [targetX, targetY];
  for (let steps = 0; steps < 25; steps++) {
    const here = distort(lens, [x, y]);
    const [ex, ey] = [targetX - here[0], targetY - here[1]];
    if (Math.hypot(ex, ey) < 1e-9) return pixelOf(lens, [x, y]) && [x, y];
    const [a, c] = distort(lens, [x + STEP, y]).map((value, i) => (value - here[i]) / STEP);
    const [b, d] = distort(lens, [x, y + STEP]).map((value, i) => (value - here[i]) / STEP);
    x += (d * ex - b * ey) / (a * d - b * c);
    y += (a * ey - c * ex) / (a * d - b * c);
  }
  return null;
}
