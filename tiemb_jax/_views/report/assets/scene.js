// The two pictures: the frame with its tracks, and the residual.

const MARGIN = { left: 46, right: 12, top: layout.axes ? 20 : 6, bottom: layout.axes ? 34 : 20 };
const DEVIATIONS = 2.4477; // This ellipse holds 95% of a Gaussian in the plane.
const GREYS = [[0, 0, 0], [255, 255, 255]];
const BLUE_TO_RED = [[20, 70, 150], [125, 175, 215], [247, 247, 247], [240, 150, 115], [165, 15, 40]];
const GROUND = "#262c35";
const NO_VALUE = { frame: [70, 45, 100], residual: [150, 150, 150] };
const PROFILE = layout.kind === "grid" && layout.shape.length === 1;
const buffer = element("canvas");

function scaleOf(name) {
  const gain = 2 ** -options.contrast.value;
  if (name === "residual") return { low: -5 * gain, high: 5 * gain, stops: BLUE_TO_RED };
  const [low, usual, high] = data.range;
  return { low: usual + gain * (low - usual), high: usual + gain * (high - usual), stops: GREYS };
}

const valueOf = (name, byte) => state.still[name].low + byte * state.still[name].step;

function shade(stops, share) {
  const place = clamp(share, 0, 1) * (stops.length - 1);
  const i = Math.min(Math.floor(place), stops.length - 2);
  return stops[i].map((own, c) => Math.round(own + (stops[i + 1][c] - own) * (place - i)));
}

// The colour of each byte of the picture on show.
function paletteOf(name) {
  const { low, high, stops } = scaleOf(name);
  return Array.from({ length: 256 }, (_, byte) =>
    byte === MISSING ? NO_VALUE[name] : shade(stops, (valueOf(name, byte) - low) / (high - low)));
}

function drawScale(figure, name) {
  const { low, high, stops } = scaleOf(name);
  const [least, bar, most] = figure.querySelector(".scale").children;
  const unit = name === "residual" ? " σ" : "";
  least.textContent = short(low) + unit;
  most.textContent = short(high) + unit;
  const { pen, width, height } = surface(bar);
  for (let x = 0; x < width; x++) {
    pen.fillStyle = `rgb(${shade(stops, x / width)})`;
    pen.fillRect(x, 0, 2, height);
  }
}

const ASPECT = layout.aspect ?? clamp(Math.abs((layout.box[3] - layout.box[2]) / (layout.box[1] - layout.box[0])), 0.2, 5);

function fitHeight(canvas) {
  const wanted = (canvas.clientWidth - MARGIN.left - MARGIN.right) * ASPECT;
  const most = Math.max(innerHeight - 300, 320);
  canvas.style.height = `${Math.round(Math.min(wanted, most)) + MARGIN.top + MARGIN.bottom}px`;
}

// Where the picture lies in its canvas, and the maps between the plane and the canvas.
function viewOf(canvas) {
  const room = canvas.clientWidth - MARGIN.left - MARGIN.right;
  const height = canvas.clientHeight - MARGIN.top - MARGIN.bottom;
  const width = Math.min(room, height / ASPECT);
  const [left, top] = [MARGIN.left + (room - width) / 2, MARGIN.top];
  const [x0, x1, y1, y0] = state.box;
  const [kx, ky] = [width / (x1 - x0), height / (y1 - y0)];
  return {
    left, top, width, height, kx, ky,
    x: (x) => left + (x - x0) * kx,
    y: (y) => top + (y - y0) * ky,
    point: (px, py) => [x0 + (px - left) / kx, y0 + (py - top) / ky],
    holds: (px, py) => px >= left && px < left + width && py >= top && py < top + height,
  };
}

function drawAxes(pen, view) {
  const [x0, x1, y1, y0] = state.box;
  const [ox, oy] = layout.origin;
  Object.assign(pen, { fillStyle: theme("faint"), textAlign: "center", textBaseline: "top" });
  for (const x of ticks(x0 + ox, x1 + ox, view.width / 60)) {
    pen.fillRect(view.x(x - ox) - 0.5, view.top + view.height, 1, 3);
    pen.fillText(x, view.x(x - ox), view.top + view.height + 6);
  }
  Object.assign(pen, { textAlign: "right", textBaseline: "middle" });
  for (const y of PROFILE ? [] : ticks(y0 + oy, y1 + oy, view.height / 60)) {
    pen.fillRect(view.left - 3, view.y(y - oy) - 0.5, 3, 1);
    pen.fillText(y, view.left - 6, view.y(y - oy), view.left - 7);
  }
  if (!layout.axes) return;
  pen.fillText(layout.axes[0], view.left + view.width, view.top + view.height + 26);
  Object.assign(pen, { textAlign: "left" }).fillText(layout.axes[1], Math.max(view.left - 40, 0), view.top - 11);
}

function drawGrid(pen, view, name) {
  const cells = state.cells[name];
  const [columns, rows] = [layout.columns, cells.length / layout.columns];
  const colours = new Uint32Array(Uint8Array.from(paletteOf(name).flatMap((c) => [...c, 255])).buffer);
  const image = new ImageData(columns, rows);
  const pixels = new Uint32Array(image.data.buffer);
  for (let i = 0; i < cells.length; i++) pixels[i] = colours[cells[i]];
  Object.assign(buffer, { width: columns, height: rows }).getContext("2d").putImageData(image, 0, 0);
  const [across, down] = [layout.cell[0] * view.kx, layout.cell[1] * view.ky];
  pen.imageSmoothingEnabled = across * devicePixelRatio < 1.5;
  pen.drawImage(buffer, view.x(0), view.y(0), columns * across, rows * down);
  if (PROFILE) drawCurve(pen, view, name);
}

// A profile is one row of cells, so its values are also drawn as heights.
function drawCurve(pen, view, name) {
  const { low, high } = scaleOf(name);
  Object.assign(pen, { strokeStyle: name === "frame" ? "#f0e442" : "#262c35", lineWidth: 1 });
  pen.beginPath();
  state.cells[name].forEach((byte, i) => {
    const share = clamp((valueOf(name, byte) - low) / (high - low), 0, 1);
    if (byte !== MISSING) pen.lineTo(view.x((i + 0.5) * layout.cell[0]), view.top + view.height * (1 - share));
  });
  pen.stroke();
}

const sensorRadius = (view) => clamp(0.3 * Math.sqrt((view.width * view.height) / layout.shape[0]), 2, 13);

function drawSensors(pen, view, name) {
  const palette = paletteOf(name);
  const radius = sensorRadius(view);
  Object.assign(pen, { strokeStyle: "#76808c", lineWidth: 1 });
  state.cells[name].forEach((byte, i) => {
    pen.beginPath();
    pen.arc(view.x(places[2 * i]), view.y(places[2 * i + 1]), radius, 0, 2 * Math.PI);
    pen.fillStyle = `rgb(${palette[byte]})`;
    pen.fill();
    pen.stroke();
  });
}

// Links overlap, so each is as opaque as its value is far from 0, and the farthest are on top.
function drawLinks(pen, view, name) {
  const [cells, palette, { low, high }] = [state.cells[name], paletteOf(name), scaleOf(name)];
  const size = (i) => Math.abs(valueOf(name, cells[i])) / Math.max(-low, high);
  const order = [...cells.keys()].filter((i) => cells[i] !== MISSING).sort((a, b) => size(a) - size(b));
  pen.lineWidth = 2;
  for (const i of order) {
    pen.globalAlpha = clamp(size(i) ** 2, 0.04, 1);
    pen.strokeStyle = name === "frame" ? "#fff" : `rgb(${palette[cells[i]]})`;
    pen.beginPath();
    for (const end of [4 * i, 4 * i + 2]) pen.lineTo(view.x(places[end]), view.y(places[end + 1]));
    pen.stroke();
  }
  Object.assign(pen, { globalAlpha: 1, fillStyle: "#9aa5b1" });
  for (let i = 0; i < places.length; i += 2) pen.fillRect(view.x(places[i]) - 4, view.y(places[i + 1]) - 4, 8, 8);
}

// Without their places, the sensors' values are drawn against their numbers.
function drawInOrder(canvas) {
  const { pen, width, height } = surface(canvas);
  const [cells, { low, high }] = [state.cells.frame, scaleOf("frame")];
  const [room, floor] = [width - MARGIN.left - MARGIN.right, height - MARGIN.bottom];
  const x = (i) => MARGIN.left + ((i + 0.5) * room) / cells.length;
  const y = (value) => floor - clamp((value - low) / (high - low), 0, 1) * (floor - MARGIN.top);
  Object.assign(pen, { fillStyle: theme("faint"), textAlign: "center" });
  for (const i of ticks(0, cells.length - 1, room / 70, 1)) pen.fillText(i, x(i), height - 4);
  Object.assign(pen, { textAlign: "right", textBaseline: "middle" });
  for (const value of ticks(low, high, 5)) pen.fillText(value, MARGIN.left - 6, y(value), MARGIN.left - 7);
  pen.fillStyle = theme("accent");
  const bar = Math.max((0.7 * room) / cells.length, 1);
  cells.forEach((byte, i) => {
    if (byte !== MISSING) pen.fillRect(x(i) - bar / 2, y(0), bar, y(valueOf("frame", byte)) - y(0));
  });
}

function tracePath(pen, view, table, from, to) {
  pen.beginPath();
  const [left, right, bottom, top] = layout.box;
  const jumps = (values, row, side) => Math.abs(values[row] - values[row - 1]) > 0.7 * Math.abs(side);
  for (let row = from; row <= to; row++) {
    // A path that jumps across the frame has gone round an axis that wraps.
    const wraps = layout.kind === "grid" && (jumps(table.x, row, right - left) || jumps(table.y, row, top - bottom));
    pen[wraps ? "moveTo" : "lineTo"](view.x(table.x[row]), view.y(table.y[row]));
  }
}

function traceEllipse(pen, view, row) {
  const [sx, sy] = [tracks.sigma_x[row] * view.kx, tracks.sigma_y[row] * view.ky];
  const cross = (tracks.correlation?.[row] || 0) * sx * sy;
  const [middle, half] = [(sx * sx + sy * sy) / 2, Math.hypot((sx * sx - sy * sy) / 2, cross)];
  const radii = [middle + half, Math.max(middle - half, 0)].map((v) => DEVIATIONS * Math.sqrt(v));
  const angle = Math.atan2(2 * cross, sx * sx - sy * sy) / 2;
  pen.beginPath();
  pen.ellipse(view.x(tracks.x[row]), view.y(tracks.y[row]), ...radii, angle, 0, 2 * Math.PI);
}

// A dark edge keeps a line visible on bright cells.
function strokeEdged(pen, colour, width) {
  Object.assign(pen, { strokeStyle: "#0007", lineWidth: width * 1.8 }).stroke();
  Object.assign(pen, { strokeStyle: colour, lineWidth: width }).stroke();
}

const trailStart = (table, track) => rowAt(table, track, state.still.number - Number(options.trail.value));

function drawTruth(pen, view, trails) {
  for (const [track, row] of present(truth)) {
    if (trails) {
      pen.setLineDash([4, 4]);
      tracePath(pen, view, truth, trailStart(truth, track), row);
      strokeEdged(pen, "#fff", 1.1);
      pen.setLineDash([]);
    }
    const [x, y] = [view.x(truth.x[row]), view.y(truth.y[row])];
    pen.beginPath();
    pen.rect(x - 5, y, 10, 0);
    pen.rect(x, y - 5, 0, 10);
    if (trails) strokeEdged(pen, "#fff", 1.3);
    else Object.assign(pen, { strokeStyle: layout.kind === "grid" ? "#000" : "#fff", lineWidth: 1 }).stroke();
  }
}

function drawTracks(pen, view, trails) {
  const { picked } = state;
  const shown = present(tracks).filter(([, row]) => view.holds(view.x(tracks.x[row]), view.y(tracks.y[row])));
  const width = shown.length > 60 ? 1 : 1.8;
  const ellipses = options.ellipses.checked && tracks.sigma_x && tracks.sigma_y;
  if (picked && trails) {
    tracePath(pen, view, tracks, picked.from, picked.to - 1);
    strokeEdged(pen, picked.colour, 1);
  }
  Object.assign(pen, { textAlign: "left", textBaseline: "bottom", font: "600 12px system-ui, sans-serif" });
  for (const [track, row] of shown) {
    const [x, y] = [view.x(tracks.x[row]), view.y(tracks.y[row])];
    pen.globalAlpha = picked && picked !== track ? 0.45 : 1;
    if (trails) {
      tracePath(pen, view, tracks, trailStart(tracks, track), row);
      strokeEdged(pen, track.colour, width);
    }
    if (ellipses) traceEllipse(pen, view, row);
    else {
      pen.beginPath();
      pen.arc(x, y, 4 * width, 0, 2 * Math.PI);
    }
    if (trails) strokeEdged(pen, track.colour, 0.8 * width);
    else Object.assign(pen, { strokeStyle: track.colour, lineWidth: width }).stroke();
    pen.fillStyle = track.colour;
    pen.beginPath();
    pen.arc(x, y, 1.3 * width, 0, 2 * Math.PI);
    pen.fill();
    if (trails && (options.numbers.checked || picked === track)) {
      Object.assign(pen, { strokeStyle: "#000c", lineWidth: 3 }).strokeText(track.name, x + 7, y - 5);
      pen.fillText(track.name, x + 7, y - 5);
    }
  }
  pen.globalAlpha = 1;
}

function drawScene(name) {
  const canvas = byId(name);
  const [{ pen }, view] = [surface(canvas), viewOf(canvas)];
  drawAxes(pen, view);
  pen.beginPath();
  pen.rect(view.left, view.top, view.width, view.height);
  pen.clip();
  Object.assign(pen, { fillStyle: GROUND }).fill();
  ({ grid: drawGrid, sensors: drawSensors, links: drawLinks })[layout.kind]?.(pen, view, name);
  if (truth && options.truth.checked) drawTruth(pen, view, name === "frame");
  if (options.tracks.checked) drawTracks(pen, view, name === "frame");
}

function drawScenes() {
  drawScene("frame");
  if (layout.kind === "unplaced") return drawInOrder(byId("residual"));
  drawScale(byId("left"), "frame");
  if (!state.still.residual) return;
  drawScene("residual");
  drawScale(byId("right"), "residual");
}

// The track, with its row, that is nearest to a point of the canvas, if any is near.
function trackNear(view, px, py) {
  let [best, least] = [null, 14];
  for (const [track, row] of options.tracks.checked ? present(tracks) : []) {
    const distance = Math.hypot(view.x(tracks.x[row]) - px, view.y(tracks.y[row]) - py);
    if (distance < least) [best, least] = [[track, row], distance];
  }
  return best;
}

// The index of the cell or sensor under a point of the canvas, or -1.
function cellUnder(view, px, py) {
  if (layout.kind === "grid") {
    const [column, row] = view.point(px, py).map((v, axis) => Math.floor(v / layout.cell[axis]));
    return row * layout.columns + column;
  }
  if (layout.kind !== "sensors") return -1;
  const distance = (i) => Math.hypot(view.x(places[2 * i]) - px, view.y(places[2 * i + 1]) - py);
  return state.cells.frame.findIndex((_, i) => distance(i) <= sensorRadius(view));
}
