// Draws the chapters that writing.py has put into the page. content.py describes their fields.
"use strict";

const chapters = JSON.parse(document.getElementById("chapters").textContent);
const [view, slider, clock, playButton] = ["view", "time", "clock", "play"].map((id) =>
  document.getElementById(id),
);
const FONT = { family: getComputedStyle(document.body).fontFamily, size: 12, color: "#5b6675" };
const GRID_COLOUR = "#e8ebef";
const MARGIN = { l: 100, r: 8, t: 4, b: 6 };
const AXIS_HEIGHT = 36;
const LANE_HEIGHT = 18;
const LEGEND_HEIGHT = 19;
const MIN_PLOT_HEIGHT = 100;
// Frames that are further apart are not blended, since the motion between them is not known.
const MAX_BLEND_S = 0.25;
// The camera's height at first, and half of Plotly's vertical field of view.
const ELEVATION_RAD = 0.24;
const HALF_VIEW_RAD = Math.PI / 8;
const LINE_STYLES = {
  rod: { mode: "lines", line: { width: 11 } },
  path: { mode: "lines", line: { width: 6 } },
  trail: { mode: "lines", line: { width: 3 }, leavesItsWay: true },
  drawing: { mode: "lines", line: { width: 7 }, leavesItsWay: true },
  thin: { mode: "lines", line: { width: 3 } },
  dashed: { mode: "lines", line: { width: 3, dash: "dash" } },
  dot: { mode: "markers", marker: { size: 4.5 } },
  goal: { mode: "markers", marker: { size: 7, symbol: "circle-open" } },
};

let chapter;
let timeGraphs = [];
let nowS = 0;
let drawnS = null;
let isPlaying = false;
let isTurning = false;

// Plotly takes its labels for a kind of HTML.
function asText(name) {
  return name.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

function element(tag, className, parent) {
  return parent.appendChild(Object.assign(document.createElement(tag), { className }));
}

// A legend stands above its plot, so that it covers no data.
function fillLegend(legend, entries) {
  legend.replaceChildren();
  for (const { name, colour, style } of entries.filter((entry) => entry.name)) {
    const entry = element("span", "", legend);
    element("i", style, entry).style.color = colour;
    entry.append(name);
  }
}

// The 3-D view.

function frameAt(timeS) {
  const times = chapter.times_s;
  const frame = Math.max(times.findLastIndex((each) => each <= timeS), 0);
  const stepS = times[frame + 1] - times[frame];
  return { frame, fraction: stepS <= MAX_BLEND_S ? (timeS - times[frame]) / stepS : 0 };
}

function blend(a, b, fraction) {
  if (Array.isArray(a)) return a.map((each, k) => blend(each, b[k], fraction));
  return a === null || b === null ? a : a + fraction * (b - a);
}

function valueAt(frames, { frame, fraction }) {
  if (frames.length === 1) return frames[0];
  return fraction > 0 ? blend(frames[frame], frames[frame + 1], fraction) : frames[frame];
}

function solidPoints(solid, at) {
  if (!solid.transforms) return solid.vertices_m;
  const transforms = valueAt(solid.transforms, at);
  return solid.vertices_m.map(([x, y, z], vertex) =>
    transforms[solid.parts[vertex]].map((row) => row[0] * x + row[1] * y + row[2] * z + row[3]),
  );
}

function linePoints(line, at) {
  const now = valueAt(line.points_m, at);
  if (!LINE_STYLES[line.style].leavesItsWay) return now;
  return [...line.points_m.slice(0, at.frame + 1).flat(), ...now];
}

function columns(rows, names) {
  return Object.fromEntries([...names].map((name, k) => [name, rows.map((row) => row[k])]));
}

function solidTrace(solid, at) {
  return {
    type: "mesh3d",
    ...columns(solidPoints(solid, at), "xyz"),
    ...columns(solid.triangles, "ijk"),
    color: solid.colour,
    opacity: solid.opacity,
    flatshading: solid.labels.length > 0,
    // Plotly leaves triangles unlit that are smaller than these, and an arm's are small.
    lighting: {
      ambient: 0.5, diffuse: 0.55, specular: 0.15, roughness: 0.6, fresnel: 0.1,
      vertexnormalsepsilon: 0, facenormalsepsilon: 0,
    },
    lightposition: { x: 1e4, y: 2e4, z: 3e4 },
    text: solid.labels.map(asText),
    hoverinfo: solid.labels.length ? "text" : "skip",
  };
}

function lineTrace(line, at) {
  const style = LINE_STYLES[line.style];
  return {
    type: "scatter3d",
    ...columns(linePoints(line, at), "xyz"),
    mode: style.mode,
    line: { ...style.line, color: line.colour },
    marker: { ...style.marker, color: line.colour },
    hoverinfo: "skip",
  };
}

// Returns each axis's range. It holds all that moves, and what is near of the scene.
function viewRanges() {
  const ranges = [0, 1, 2].map(() => [Infinity, -Infinity]);
  const include = (point) =>
    point.forEach((value, axis) => {
      if (value === null) return;
      ranges[axis] = [Math.min(ranges[axis][0], value), Math.max(ranges[axis][1], value)];
    });
  chapter.lines.forEach((line) => line.points_m.flat().forEach(include));
  for (const solid of chapter.solids.filter((each) => each.transforms && each.opacity === 1)) {
    for (let frame = 0; frame < chapter.times_s.length; frame += 10) {
      solidPoints(solid, { frame, fraction: 0 }).forEach(include);
    }
  }
  const sizeM = Math.max(...ranges.map(([low, high]) => high - low), 0.1);
  const near = ranges.map(([low, high]) => [low - sizeM / 2, high + sizeM / 2]);
  for (const solid of chapter.solids.filter((each) => !each.transforms)) {
    for (const point of solid.vertices_m) {
      include(point.map((value, k) => Math.min(Math.max(value, near[k][0]), near[k][1])));
    }
  }
  return ranges.map(([low, high]) => [low - 0.03 * sizeM, high + 0.03 * sizeM]);
}

// Returns a camera that sees the rod from the side, from just far enough to see the whole box.
function camera(at, sides) {
  const rod = chapter.lines.find((line) => line.style === "rod");
  const [x, y] = valueAt(rod.points_m, at).at(-1);
  const azimuth = Math.atan2(y, x) - chapter.azimuth_rad;
  const [cosA, sinA] = [Math.cos(azimuth), Math.sin(azimuth)];
  const [cosE, sinE] = [Math.cos(ELEVATION_RAD), Math.sin(ELEVATION_RAD)];
  const back = [cosE * cosA, cosE * sinA, sinE];
  const right = [-sinA, cosA, 0];
  const up = [-sinE * cosA, -sinE * sinA, cosE];
  const centre = [0, 0, -0.1 * sides[2]];
  let distance = 0;
  for (let signs = 0; signs < 8; signs++) {
    const corner = sides.map((side, k) => (((signs >> k) & 1) - 0.5) * side - centre[k]);
    const along = (direction) => direction.reduce((sum, value, k) => sum + value * corner[k], 0);
    const sideways = (Math.abs(along(right)) * view.clientHeight) / view.clientWidth;
    const offset = Math.max(1.1 * sideways, 1.03 * Math.abs(along(up)));
    distance = Math.max(distance, along(back) + offset / Math.tan(HALF_VIEW_RAD));
  }
  const point = ([x, y, z]) => ({ x, y, z });
  return { center: point(centre), eye: point(centre.map((value, k) => value + distance * back[k])) };
}

function buildView() {
  const at = frameAt(nowS);
  const ranges = viewRanges();
  const sizes = ranges.map(([low, high]) => high - low);
  const diagonal = Math.hypot(...sizes);
  const [x, y, z] = sizes.map((size) => (2 * size) / diagonal);
  const axis = (k) => ({
    range: ranges[k],
    title: { text: `${"xyz"[k]} (m)`, font: { size: 11 } },
    tickfont: { size: 10, color: "#8a93a1" },
    tickangle: 0,
    dtick: diagonal > 1.5 ? 0.5 * Math.ceil(diagonal / 5) : 0.2,
    gridcolor: k === 2 ? GRID_COLOUR : "#dde1e7",
    zeroline: false,
    showspikes: false,
    showbackground: k === 2,
    backgroundcolor: "#f1f3f6",
  });
  const scene = {
    xaxis: axis(0), yaxis: axis(1), zaxis: axis(2),
    aspectmode: "manual", aspectratio: { x, y, z },
    camera: camera(at, [x, y, z]), dragmode: "turntable",
  };
  const traces = [
    ...chapter.solids.map((solid) => solidTrace(solid, at)),
    ...chapter.lines.map((line) => lineTrace(line, at)),
  ];
  const layout = { scene, font: FONT, showlegend: false, margin: { l: 0, r: 0, t: 0, b: 0 } };
  // Plotly's default draws four times the screen's pixels, which is slow without a graphics card.
  const config = { displayModeBar: false, responsive: true, plotGlPixelRatio: devicePixelRatio };
  Plotly.newPlot(view, traces, layout, config);
  // Plotly sets up its turntable at every redraw, and then ignores the pointer for half a second.
  const drawn = view._fullLayout?.scene?._scene;
  if (drawn) drawn.updateFx = () => {};
  const areas = chapter.solids.map((solid) => ({ ...solid, style: "area" }));
  fillLegend(document.getElementById("view-legend"), [...chapter.lines, ...areas]);
}

function moveView() {
  const at = frameAt(nowS);
  const update = { x: [], y: [], z: [] };
  const moved = [];
  [...chapter.solids, ...chapter.lines].forEach((item, trace) => {
    if (!item.points_m && !item.transforms) return;
    const points = columns(item.points_m ? linePoints(item, at) : solidPoints(item, at), "xyz");
    for (const axis of "xyz") update[axis].push(points[axis]);
    moved.push(trace);
  });
  Plotly.restyle(view, update, moved);
}

// The plots.

// Returns a band's outline, with a closed piece for each stretch without a gap.
function outline({ x, y, y_high }) {
  const points = [];
  let back = [];
  for (let k = 0; k <= x.length; k++) {
    if (k < x.length && y[k] !== null && y_high[k] !== null) {
      points.push([x[k], y[k]]);
      back.push([x[k], y_high[k]]);
    } else if (back.length) {
      points.push(...back.reverse(), [null, null]);
      back = [];
    }
  }
  return columns(points, "xy");
}

function curveTrace(curve) {
  if (curve.y_high) {
    const fill = { fill: "toself", fillcolor: `${curve.colour}30`, hoverinfo: "skip" };
    return { ...outline(curve), mode: "none", ...fill };
  }
  const isAlone = (y, k) => y !== null && (curve.y[k - 1] ?? curve.y[k + 1] ?? null) === null;
  return {
    x: curve.x,
    y: curve.y,
    mode: curve.y.some(isAlone) ? "lines+markers" : "lines",
    line: { color: curve.colour, width: 1.6, dash: curve.is_dashed ? "dot" : "solid" },
    marker: { size: curve.y.map((y, k) => (isAlone(y, k) ? 6 : 0)), opacity: 1 },
    hoverinfo: "x+y",
  };
}

function addGraph(figure, traces, height, xaxis, yaxis) {
  const graph = element("div", "graph", figure);
  const margin = { ...MARGIN, b: xaxis.title ? AXIS_HEIGHT : MARGIN.b };
  graph.style.height = `${height + margin.b}px`;
  const common = { gridcolor: GRID_COLOUR, zeroline: false, automargin: false };
  const layout = {
    font: FONT, showlegend: false, margin, hovermode: "closest",
    xaxis: { ...common, showticklabels: Boolean(xaxis.title), ...xaxis },
    yaxis: { ...common, ...yaxis },
  };
  const config = { displayModeBar: false, responsive: true, showTips: false, doubleClick: "reset" };
  Plotly.newPlot(graph, traces, layout, config);
  return graph;
}

function addPlot(parent, plot, height, xaxis) {
  const figure = element("figure", "", parent);
  const style = (curve) => (curve.y_high ? "area" : curve.is_dashed ? "dashed" : "");
  const entries = plot.curves.map((curve) => ({ ...curve, style: style(curve) }));
  fillLegend(element("figcaption", "legend", figure), entries);
  const yaxis = { title: { text: asText(plot.y_label), standoff: 8 }, fixedrange: true, nticks: 6 };
  if (plot.from_zero) yaxis.rangemode = "tozero";
  return addGraph(figure, plot.curves.map(curveTrace), height, xaxis, yaxis);
}

function addLanes(parent, lanes, xaxis) {
  const figure = element("figure", "", parent);
  const spans = chapter.spans;
  const colours = spans.map((span) => span.colour);
  const bars = {
    type: "bar",
    orientation: "h",
    base: spans.map((span) => span.first_s),
    x: spans.map((span) => span.last_s - span.first_s),
    y: spans.map((span) => lanes.indexOf(span.lane)),
    width: 0.75,
    marker: { color: colours, line: { color: colours, width: 1 } },
    hovertext: spans.map((span) => asText(span.text || span.lane).replace(/.{45,}? /g, "$&<br>")),
    hoverinfo: "text",
  };
  const yaxis = {
    range: [lanes.length - 0.5, -0.5],
    tickvals: [...lanes.keys()],
    ticktext: lanes.map((lane) => `${asText(lane)} `),
    tickfont: { size: 11 },
    fixedrange: true,
  };
  return addGraph(figure, [bars], lanes.length * LANE_HEIGHT + MARGIN.t, xaxis, yaxis);
}

// Zooming one plot zooms all of them.
function shareZoom(graph) {
  const range = graph.layout.xaxis.range;
  for (const other of timeGraphs) {
    if (String(other.layout.xaxis.range) !== String(range)) {
      Plotly.relayout(other, { "xaxis.range": [...range] });
    }
  }
  moveCursors();
}

function buildPlots() {
  const [beside, below] = ["plots", "other-plots"].map((id) => document.getElementById(id));
  document.querySelectorAll(".graph").forEach((graph) => Plotly.purge(graph));
  beside.replaceChildren();
  below.replaceChildren();

  const overTime = chapter.plots.filter((plot) => !plot.x_label);
  const lanes = [...new Set(chapter.spans.map((span) => span.lane))];
  const timeAxis = (isLast) => ({
    range: [chapter.times_s[0], chapter.times_s.at(-1)],
    ...(isLast && { title: { text: "time (s)" } }),
  });
  const room = view.clientHeight - AXIS_HEIGHT - lanes.length * LANE_HEIGHT;
  const height = Math.max(room / overTime.length - LEGEND_HEIGHT - MARGIN.b, MIN_PLOT_HEIGHT);
  timeGraphs = overTime.map((plot) =>
    addPlot(beside, plot, height, timeAxis(!lanes.length && plot === overTime.at(-1))),
  );
  if (lanes.length) timeGraphs.push(addLanes(beside, lanes, timeAxis(true)));
  for (const graph of timeGraphs) {
    element("div", "cursor", graph);
    graph.on("plotly_relayout", () => shareZoom(graph));
    graph.on("plotly_click", (event) => seek(timeUnder(graph, event.event)));
  }
  for (const plot of chapter.plots.filter((each) => each.x_label)) {
    addPlot(below, plot, 210, { title: { text: asText(plot.x_label) } });
  }
}

function plotWidth(graph) {
  return graph.clientWidth - MARGIN.l - MARGIN.r;
}

function timeUnder(graph, pointer) {
  const [firstS, lastS] = graph.layout.xaxis.range;
  const pixels = pointer.clientX - graph.getBoundingClientRect().left - MARGIN.l;
  return firstS + (pixels / plotWidth(graph)) * (lastS - firstS);
}

function moveCursors() {
  for (const graph of timeGraphs) {
    const [firstS, lastS] = graph.layout.xaxis.range;
    const fraction = (nowS - firstS) / (lastS - firstS);
    const cursor = graph.querySelector(".cursor");
    cursor.hidden = !(fraction >= 0 && fraction <= 1);
    cursor.style.left = `${MARGIN.l + fraction * plotWidth(graph)}px`;
    cursor.style.bottom = `${graph.layout.margin.b}px`;
  }
}

// The player.

function seek(timeS) {
  nowS = Math.min(Math.max(timeS, chapter.times_s[0]), chapter.times_s.at(-1));
  slider.value = nowS;
  clock.value = `${nowS.toFixed(2)} s`;
  moveCursors();
}

function setPlaying(wanted) {
  isPlaying = wanted;
  playButton.textContent = wanted ? "Pause" : "Play";
}

function animate(beforeMs, nowMs) {
  // Drawing anew would snatch the camera from the hand that turns it.
  if (!isTurning) {
    if (isPlaying) {
      const isOver = nowS >= chapter.times_s.at(-1);
      seek(isOver ? chapter.times_s[0] : nowS + (nowMs - beforeMs) / 1000);
    }
    if (drawnS !== nowS) moveView();
    drawnS = nowS;
  }
  requestAnimationFrame((nextMs) => animate(nowMs, nextMs));
}

function openChapter(number) {
  chapter = chapters[number];
  for (const selector of [".summary", ".details"]) {
    document.querySelectorAll(selector).forEach((section, k) => (section.hidden = k !== number));
  }
  document.querySelectorAll("nav button").forEach((tab, k) => {
    tab.setAttribute("aria-selected", k === number);
  });
  slider.min = chapter.times_s[0];
  slider.max = chapter.times_s.at(-1);
  buildPlots();
  seek(chapter.opens_at_s);
  buildView();
  drawnS = nowS;
}

document.querySelectorAll("nav button").forEach((tab, k) => (tab.onclick = () => openChapter(k)));
playButton.onclick = () => setPlaying(!isPlaying);
slider.oninput = () => seek(Number(slider.value));
view.addEventListener("pointerdown", () => (isTurning = true), true);
for (const ending of ["pointerup", "pointercancel"]) {
  addEventListener(ending, () => (isTurning = false), true);
}
addEventListener("resize", moveCursors);
openChapter(0);
requestAnimationFrame((nowMs) => animate(nowMs, nowMs));
