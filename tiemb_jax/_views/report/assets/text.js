// The words and tables around the pictures.

const MOST_LISTED = 300;

function writeHeader() {
  const size = layout.kind === "grid" ? `${[...layout.shape].reverse().join(" × ")} cells` : `${whole(layout.shape[0])} sensors`;
  const files = Object.entries(data.files).map(([role, name]) => `${role}: ${name}`);
  byId("files").textContent = [size, data.units.words, ...files].filter(Boolean).join("  ·  ");
  const figures = { Frames: whole(STOP - START), Tracks: whole(data.totals.tracks) };
  if (data.totals.tracks) figures["Mean length"] = short(data.totals.states / data.totals.tracks);
  const squares = stills.filter((still) => Number.isFinite(still.rms)).map((still) => still.rms ** 2);
  if (squares.length) figures["Residual RMS"] = Math.sqrt(squares.reduce((a, b) => a + b) / squares.length).toFixed(2);
  if (data.score) {
    const { total, ...parts } = data.score.summary;
    figures["T-GOSPA per frame"] = short(total);
    for (const [name, value] of Object.entries(parts)) figures[name] = short(value);
  }
  for (const [name, value] of Object.entries(figures)) {
    byId("figures").append(element("div", element("dt", name), element("dd", value)));
  }
  byId("notes").append(...data.notes.map((note) => element("li", note)));
  byId("model").textContent = data.model ?? "None was used.";
  byId("version").textContent = `Made with tiemb-jax ${data.version}.`;
}

// Leave out the controls and pictures for which there is nothing to show.
function fitToData() {
  const title = (id, text) => (byId(id).querySelector("h2").textContent = text);
  if (data.levelled) title("left", "Frame, less its background");
  if (layout.kind === "links") {
    byId("left").querySelector(".scale").hidden = true;
    title("left", "Links, brighter the further from 0");
  }
  if (layout.kind === "unplaced") {
    title("left", "Tracks");
    title("right", "Each sensor's value");
    for (const scale of document.querySelectorAll(".scale")) scale.hidden = true;
  } else byId("right").hidden = !stills[0].residual;
  byId("scenery").hidden = !data.scenery.length;
  for (const { title, hint, image } of data.scenery) {
    const note = Object.assign(element("p", hint), { className: "hint" });
    const picture = Object.assign(element("img"), { src: image, alt: title });
    byId("scenery").append(element("figure", element("h2", title), picture, note));
  }
  byId("reading").hidden = !stills[0].residual;
  options.truth.parentElement.hidden = !truth;
  options.ellipses.parentElement.hidden = !(tracks.sigma_x && tracks.sigma_y);
  options.numbers.checked = greatest(data.counts.tracks) <= 20;
  byId("now").style.minWidth = `${6 + whole(STOP - 1).length}ch`;
}

function displacement({ from, to }) {
  return Math.hypot(...[tracks.x, tracks.y].map((own, axis) => (own[to - 1] - own[from]) * layout.micrometres[axis]));
}

const COLUMNS = {
  Track: (track) => track.name,
  "First frame": (track) => track.first,
  "Last frame": (track) => track.last,
  States: (track) => track.to - track.from,
  ...(data.units.interval && { "Duration (s)": (track) => +((track.last - track.first) * data.units.interval).toPrecision(4) }),
  ...(layout.micrometres && { "Displacement (µm)": (track) => +displacement(track).toPrecision(4) }),
  ...(tracks.existence && { Existence: (track) => +tracks.existence[track.to - 1].toFixed(3) }),
  ...(tracks.false_probability && { "Chance that it is false": (track) => +tracks.false_probability[track.from].toFixed(3) }),
};

function listTracks(column, sign, pick) {
  const key = COLUMNS[column];
  const listed = [...tracks.list].sort((a, b) => sign * (key(a) - key(b))).slice(0, MOST_LISTED);
  const headings = Object.keys(COLUMNS).map((name) => {
    const button = element("button", name + (name !== column ? "" : sign > 0 ? " ↑" : " ↓"));
    button.onclick = () => listTracks(name, name === column ? -sign : 1, pick);
    return element("th", button);
  });
  const rows = listed.map((track) => {
    const cells = Object.values(COLUMNS).map((value) => element("td", value(track)));
    cells[0].prepend(swatch(track.colour));
    const row = (track.row = element("tr", ...cells));
    row.classList.toggle("picked", track === state.picked);
    row.tabIndex = 0;
    row.onclick = () => pick(track === state.picked ? null : track);
    row.onkeydown = (event) => event.key === "Enter" && row.click();
    return row;
  });
  byId("list").tHead.rows[0].replaceChildren(...headings);
  byId("list").tBodies[0].replaceChildren(...rows);
  const some = listed.length < tracks.list.length ? `The first ${MOST_LISTED} of ${whole(tracks.list.length)}. ` : "";
  byId("listed").textContent = listed.length ? `${some}Click a heading to sort, or a row to see that track.` : "There are none.";
}

// What lies under a point of a picture, as lines of text.
function describe(view, px, py) {
  const digits = clamp(Math.ceil(Math.log10(Math.abs(view.kx))) + 1, 0, 20);
  const place = (point) => point.map((v, axis) => `${"xy"[axis]} ${(v + layout.origin[axis]).toFixed(digits)}`).join(", ");
  const [near, cell] = [trackNear(view, px, py), cellUnder(view, px, py)];
  const lines = [];
  if (near) {
    const [track, row] = near;
    lines.push(`Track ${track.name}, frames ${track.first} to ${track.last}`, place([tracks.x[row], tracks.y[row]]));
    if (tracks.sigma_x && tracks.sigma_y) lines.push(`σ ${short(tracks.sigma_x[row], 2)}, ${short(tracks.sigma_y[row], 2)}`);
    if (tracks.existence) lines.push(`existence ${short(tracks.existence[row])}`);
  } else lines.push(place(view.point(px, py)));
  if (cell >= 0 && layout.kind === "sensors") lines.push(`sensor ${cell}`);
  for (const [name, cells] of cell >= 0 ? Object.entries(state.cells) : []) {
    const value = valueOf(name, cells[cell]);
    if (cells[cell] === MISSING) return [...lines, "no value"];
    const sign = "≈≤≥"[state.still[name].clipped.indexOf(cells[cell]) + 1];
    lines.push(name === "frame" ? `value ${sign} ${short(value, 4)}` : `residual ${sign} ${value.toFixed(1)} σ`);
  }
  return lines;
}
