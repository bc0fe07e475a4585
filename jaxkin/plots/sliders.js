// Moves the drawing with the sliders. `model` comes from sliders.py. A pose is three rows [R | p].
const IDENTITY = [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0]];
const AXES = ["x", "y", "z"];
const figure = document.getElementById("scene");
const passive = [...model.names.keys()].filter((index) => !model.active.includes(index));
const units = model.slides.map((slides) => (slides ? model.scale : 1));

const dot = (a, b) => a.reduce((sum, value, i) => sum + value * b[i], 0);
const minus = (a, b) => a.map((value, i) => value - b[i]);
const column = (matrix, j) => matrix.map((row) => row[j]);
const apply = (pose, point) => pose.map((row) => dot(point, row) + row[3]);
const undo = (pose, point) => [0, 1, 2].map((j) => dot(column(pose, j), minus(point, column(pose, 3))));
const compose = (a, b) => a.map((row) => row.map((_, j) => dot(column(b, j), row) + (j === 3) * row[3]));

// Rodrigues' formula for the rotation vector (x, y, z), beside a shift.
function motion([x, y, z, ...shift]) {
  const angle = Math.hypot(x, y, z) || 1e-30;
  const axis = [x / angle, y / angle, z / angle];
  const skew = [[0, -z, y], [z, 0, -x], [-y, x, 0]];
  const [sine, cosine] = [Math.sin(angle) / angle, Math.cos(angle)];
  const entry = (i, j) => (i === j) * cosine + sine * skew[i][j] + (1 - cosine) * axis[i] * axis[j];
  return shift.map((along, i) => [entry(i, 0), entry(i, 1), entry(i, 2), along]);
}

// The poses of the joints' frames, and of both ends of each closure.
function place(q) {
  const bodies = [];
  for (const { parent, at, coordinates } of model.joints) {
    const moved = coordinates.map((index) => q[index] - model.zero[index]);
    const twist = [0, 1, 2, 3, 4, 5].map((k) => dot(moved, coordinates.map((c) => model.rates[c][k])));
    bodies.push(compose(compose(bodies[parent] ?? IDENTITY, at), motion(twist)));
  }
  const ends = model.closures.map(({ joints, at }) =>
    joints.map((joint, side) => compose(bodies[joint] ?? IDENTITY, at[side])));
  return { bodies, ends };
}

// What the closures and the couplings keep constant.
function invariants(q) {
  const gaps = place(q).ends.flatMap(([first, second], index) => {
    const gap = minus(column(first, 3), column(second, 3)).map((length) => length / model.scale);
    const kind = model.closures[index].kind;
    if (kind === "distance") return [Math.hypot(...gap)];
    const turned = [0, 1].flatMap((j) => minus(column(first, j), column(second, j)));
    return kind === "pose" ? [...gap, ...turned] : gap;
  });
  const sum = (terms) => terms.reduce((total, [c, power, factor]) => total + factor * q[c] ** power, 0);
  return [...gaps, ...model.couplings.map(sum)];
}
const closed = invariants(model.reference);

// Gauss-Newton on the passive coordinates. The slight damping holds idle freedoms still.
function assembled(start) {
  const q = [...start];
  for (let iteration = 0; iteration < 20; iteration++) {
    const values = invariants(q), residual = minus(values, closed);
    if (Math.hypot(...residual) < 1e-6) return q;
    const slopes = passive.map((c) =>
      minus(invariants(q.with(c, q[c] + 1e-7 * units[c])), values).map((change) => change / 1e-7));
    const rows = slopes.map((a, i) => [...slopes.map((b, j) => dot(a, b) + (i === j) * 1e-9), dot(a, residual)]);
    for (const [i, pivot] of rows.entries()) {
      for (const row of rows.filter((other) => other !== pivot)) {
        const factor = row[i] / pivot[i];
        pivot.forEach((value, j) => (row[j] -= factor * value));
      }
    }
    const step = rows.map((row, i) => row.at(-1) / row[i]);
    // A long step would leave the assembly mode.
    if (!step.every((size) => Math.abs(size) < 0.5)) return null;
    passive.forEach((c, i) => (q[c] -= step[i] * units[c]));
  }
  return null;
}

// A rod's frame is at its first end, with z toward the second.
function carriers(q) {
  const { bodies, ends } = place(q);
  return bodies.concat(ends.map(([first, second]) => {
    const [x, y, z] = minus(column(second, 3), column(first, 3));
    const heading = motion([0, 0, Math.atan2(y, x), ...column(first, 3)]);
    return compose(heading, motion([0, Math.atan2(Math.hypot(x, y), z), 0, 0, 0, 0]));
  }));
}

let current = model.reference, local;

function draw() {
  const traces = model.bodies.map((_, index) => model.firstTrace + index);
  const [before, now] = [carriers(model.reference), carriers(current)];
  local ??= model.bodies.map((bodies, layer) => {
    const drawn = figure.data[traces[layer]];
    const values = AXES.map((axis) => (drawn[axis].bdata ? figure._fullData[traces[layer]] : drawn)[axis]);
    return bodies.map((body, i) => (values[0][i] === null ? null : undo(before[body] ?? IDENTITY, column(values, i))));
  });
  const layers = model.bodies.map((bodies, layer) =>
    bodies.map((body, i) => local[layer][i] && apply(now[body] ?? IDENTITY, local[layer][i])));
  // The box grows to hold the mechanism, and keeps one scale on all its axes.
  const ranges = AXES.map((axis, k) => layers.flat().filter(Boolean).reduce(
    ([low, high], point) => [Math.min(low, point[k]), Math.max(high, point[k])],
    figure.layout.scene[`${axis}axis`].range));
  const widest = Math.max(...ranges.map(([low, high]) => high - low)), places = {}, box = {};
  AXES.forEach((axis, k) => {
    places[axis] = layers.map((points) => points.map((point) => point && point[k]));
    box[`scene.${axis}axis.range`] = ranges[k];
    box[`scene.aspectratio.${axis}`] = (1.3 * (ranges[k][1] - ranges[k][0])) / widest;
  });
  Plotly.update(figure, places, box, traces);
}

// Short steps stay in one assembly mode, and stop where the loops no longer close.
function moveTo(index, target) {
  while (current[index] !== target) {
    const left = target - current[index], stride = 0.02 * units[index];
    const value = Math.abs(left) > stride ? current[index] + Math.sign(left) * stride : target;
    const next = assembled(current.with(index, value));
    if (!next) return false;
    current = next;
  }
  return true;
}

for (const index of model.active) {
  const label = document.getElementById("sliders").appendChild(document.createElement("label"));
  const text = label.appendChild(document.createElement("div"));
  const [min, max] = model.ranges[index];
  const input = Object.assign(document.createElement("input"), { type: "range", step: "any", min, max });
  const show = (remark) => {
    input.value = current[index];
    const unit = model.slides[index] ? "m" : "rad";
    text.textContent = `${model.names[index]} = ${current[index].toFixed(3)} ${unit}${remark}`;
  };
  label.appendChild(input).oninput = () => {
    show(moveTo(index, input.valueAsNumber) ? "" : ": the loops close no further");
    draw();
  };
  show("");
}
