// Follows the node's stream, and hands each state of the mesh to the map and the panel.

import { byId } from "./dom.js";
import { Panel } from "./panel.js";
import { Scene } from "./scene.js";

const RETRY_MS = 2000;
/** The node sends something every few seconds. A stream that is silent for this long has been cut. */
const SILENCE_MS = 12000;
/** Events older than this are listed, but not played. */
const STALE_MS = 3000;
const ZOOM_STEP = 1.5;

const scene = new Scene(choose);
const panel = new Panel((key) => {
  choose(key);
  scene.focus(key);
});
let clockOffset = 0;

/** @param {?string} key */
function choose(key) {
  scene.chosen = key;
  scene.redraw();
  showPanel();
}

function showPanel() {
  if (scene.mesh) panel.update(scene.mesh, scene.chosen, clockOffset);
}

/**
 * @param {boolean} isLive
 * @param {string} text
 */
function showState(isLive, text) {
  document.body.classList.toggle("live", isLive);
  byId("state").textContent = text;
}

function follow() {
  const stream = new EventSource("live");
  let played = 0;
  const retry = () => {
    stream.close();
    clearTimeout(watchdog);
    showState(false, "the node does not answer; trying again");
    setTimeout(follow, RETRY_MS);
  };
  let watchdog = setTimeout(retry, SILENCE_MS);
  stream.onerror = retry;
  stream.onmessage = (message) => {
    clearTimeout(watchdog);
    watchdog = setTimeout(retry, SILENCE_MS);
    /** @type {{now_ms: number, mesh: import("./mesh.js").Mesh}} */
    const { now_ms, mesh } = JSON.parse(message.data);
    // A router may have no idea of the date. Smaller differences are only the stream's delay.
    if (Math.abs(Date.now() - now_ms - clockOffset) > STALE_MS) clockOffset = Date.now() - now_ms;
    const unplayed = mesh.events.slice(Math.max(0, mesh.events.length - (mesh.event_count - played)));
    played = mesh.event_count;
    scene.update(mesh, unplayed.filter((event) => now_ms - event.time_ms < STALE_MS));
    showPanel();
    showState(true, `live from ${mesh.seen_from.name}`);
    document.title = `${mesh.seen_from.name} · Baton`;
  };
}

panel.search.addEventListener("input", showPanel);
byId("zoom-in").addEventListener("click", () => scene.camera.zoom(ZOOM_STEP));
byId("zoom-out").addEventListener("click", () => scene.camera.zoom(1 / ZOOM_STEP));
byId("fit").addEventListener("click", () => scene.camera.fit());
window.addEventListener("keydown", (event) => event.key === "Escape" && choose(null));
follow();
