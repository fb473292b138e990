// Draws the mesh, and its handoffs as they happen. Marks are sized in pixels, so zooming spreads them out.

import { Camera, distance } from "./camera.js";
import { Layer, byId, set, svg } from "./dom.js";
import { Labels } from "./labels.js";
import { Layout } from "./layout.js";
import { nameOf, plural, quality, tunnelsOf } from "./mesh.js";

/** @typedef {import("./mesh.js").Point} Point */
/** @typedef {import("./mesh.js").Mesh} Mesh */

/** A bi-cast can be over in a millisecond, so it stays on the map for this long. */
const BICAST_MS = 1800;
const HANDOFF_MS = 3500;
/** The time in which a moving mark covers two thirds of its way. */
const ANIMATION_MS = 170;
/** Marks have their full size where a hop is this many pixels long. */
const FULL_SIZE_HOP = 110;
/** Below this share of their full size, marks lose their detail and names thin out. */
const CROWDED = 0.6;
/** Below this one, only the clients that are on the move are drawn. */
const PACKED = 0.33;
const NODE_RADIUS = 14;
const FIRST_RING = 9;

const ANTENNA = "M0 1.5v.01M-3.5 -2a5 5 0 0 1 7 0M-6.3 -4.8a9 9 0 0 1 12.6 0M0 2v5";
const ARROW_UP = "M0 7V-6M-5.5 -1 0 -6.5 5.5 -1";

export class Scene {
  /** @param {(key: ?string) => void} onChoose Gets a node's id, a client's MAC, or nothing. */
  constructor(onChoose) {
    /** @type {?Mesh} */
    this.mesh = null;
    /** @type {?string} */
    this.chosen = null;
    this.layout = new Layout();
    this.labels = new Labels();
    this.layers = {
      links: new Layer("links"),
      redirects: new Layer("redirects"),
      effects: new Layer("effects"),
      nodes: new Layer("nodes"),
      clients: new Layer("clients"),
    };
    /** @type {Map<string, {nodes: string[], start: number}>} Each by its client's MAC. */
    this.bicasts = new Map();
    /** @type {Map<string, {nodes: string[], start: number}>} */
    this.handoffs = new Map();
    /** @type {Map<string, Point>} Where each mark is on its way to its place in the layout. */
    this.shown = new Map();
    this.lastFrame = 0;
    this.isDue = false;
    this.surface = byId("map");
    this.camera = new Camera(this.surface, () => this.redraw(), (target) => {
      const mark = target.closest("[data-key]");
      onChoose(mark && mark.getAttribute("data-key"));
    });
  }

  /**
   * @param {Mesh} mesh
   * @param {import("./mesh.js").MeshEvent[]} events
   */
  update(mesh, events) {
    this.mesh = mesh;
    this.layout.update(mesh);
    for (const { kind, client, from, to } of events) {
      const effect = { nodes: [...to, ...(from ? [from] : [])].map((node) => node.id), start: performance.now() };
      if (client && kind === "bicast") this.bicasts.set(client, effect);
      if (client && kind === "handoff") this.handoffs.set(client, effect);
    }
    this.redraw();
  }

  /** @param {string} key A node's id or a client's MAC. */
  focus(key) {
    const place = this.shown.get(key);
    if (place) this.camera.focus(place);
  }

  redraw() {
    if (this.isDue) return;
    this.isDue = true;
    requestAnimationFrame(() => {
      this.isDue = false;
      if (this.mesh && new Frame(this, this.mesh).draw()) this.redraw();
    });
  }
}

/** One drawing of a scene. */
class Frame {
  /**
   * @param {Scene} scene
   * @param {Mesh} mesh
   */
  constructor(scene, mesh) {
    this.scene = scene;
    this.mesh = mesh;
    this.now = performance.now();
    const isStill = matchMedia("(prefers-reduced-motion: reduce)").matches;
    this.progress = isStill ? 1 : 1 - Math.exp(-Math.min(this.now - scene.lastFrame, 50) / ANIMATION_MS);
    this.isMoving = false;
    /** @type {Map<string, Point>} */
    this.shown = new Map();
    /** @type {import("./labels.js").Label[]} */
    this.labels = [];
    /** @type {import("./labels.js").Box[]} */
    this.marks = [];
    scene.layout.places.forEach((place, id) => this.animate(id, place));
    scene.camera.frame([...this.shown.values()]);
    this.size = Math.min(Math.max(scene.camera.hop / FULL_SIZE_HOP, 0.25), 1);
  }

  /** Returns whether another frame must follow. */
  draw() {
    const { scene } = this;
    scene.bicasts.forEach(({ start }, mac) => this.now - start > BICAST_MS && scene.bicasts.delete(mac));
    scene.handoffs.forEach(({ start }, mac) => this.now - start > HANDOFF_MS && scene.handoffs.delete(mac));
    scene.surface.style.setProperty("--size", String(Math.max(this.size, 0.45)));
    scene.surface.classList.toggle("crowded", this.size < CROWDED);
    this.drawLinks();
    this.drawNodes();
    this.drawHandoffs();
    this.drawClients();
    this.drawRedirects();
    Object.values(scene.layers).forEach((layer) => layer.sweep());
    scene.labels.draw(this.labels, this.marks, scene.camera, this.size < CROWDED ? 14 : 0);
    [scene.shown, scene.lastFrame] = [this.shown, this.now];
    return this.isMoving || scene.bicasts.size + scene.handoffs.size > 0;
  }

  /**
   * Takes a mark one step towards its place.
   * @param {string} key
   * @param {Point} goal
   */
  animate(key, goal) {
    const last = this.scene.shown.get(key) || goal;
    const isThere = distance(last, goal) * this.scene.camera.hop < 0.5;
    this.isMoving = this.isMoving || !isThere;
    this.shown.set(key, between(last, goal, isThere ? 1 : this.progress));
  }

  /**
   * Where marks are on the screen; those that have gone are left out.
   * @param {...string} keys
   */
  spots(...keys) {
    return keys.flatMap((key) => this.shown.get(key) || []).map((place) => this.scene.camera.project(place));
  }

  drawLinks() {
    const isTunnel = tunnelsOf(this.mesh);
    for (const link of this.mesh.links) {
      const [[a, b], key] = [this.spots(link.a, link.b), link.a + link.b];
      if (!b) continue;
      const d = isTunnel(link) ? arc(a, b, 0.12, 0).d : line(a, b);
      const kind = `link ${quality(link)}${isTunnel(link) ? " tunnel" : ""}`;
      set(this.scene.layers.links.draw(key, () => svg("path")), { d, class: kind });
      const isChosen = link.a === this.scene.chosen || link.b === this.scene.chosen;
      if (!link.wired && (isChosen || (quality(link) !== "good" && this.size === 1))) {
        const text = `ETX ${link.etx.toFixed(1)}`;
        this.labels.push({ key, text, kind: "of-link", at: between(a, b, 0.5), clearance: 0, rank: 6 });
      }
    }
  }

  drawNodes() {
    for (const { id, name, gateway } of this.mesh.nodes) {
      const [[at], isChosen] = [this.spots(id), id === this.scene.chosen];
      const size = gateway || isChosen ? Math.max(this.size, 0.6) : this.size;
      set(this.scene.layers.nodes.draw(`${id} ${gateway}`, () => nodeMark(gateway)), {
        "data-key": id,
        class: `node${gateway ? " gateway" : ""}${isChosen ? " chosen" : ""}`,
        transform: `translate(${at.x} ${at.y}) scale(${size})`,
      });
      const radius = (NODE_RADIUS + 1) * size;
      const [rank, kind] = [isChosen ? 0 : gateway ? 2 : 4, gateway ? "of-gateway" : "of-node"];
      this.marks.push({ ...at, width: 2 * radius, height: 2 * radius });
      this.labels.push({ key: id, text: name, kind, at, clearance: radius + 3, rank });
    }
  }

  drawHandoffs() {
    const { effects } = this.scene.layers;
    for (const [mac, { nodes, start }] of this.scene.handoffs) {
      const [[to, from], age] = [this.spots(...nodes), (this.now - start) / HANDOFF_MS];
      if (!to) continue;
      const wave = (age * 3) % 1;
      const ripple = effects.draw(`ripple ${mac}`, () => svg("circle", { class: "ripple" }));
      set(ripple, { cx: to.x, cy: to.y, r: NODE_RADIUS * this.size + 32 * wave, opacity: 1 - wave });
      if (!from) continue;
      const trail = effects.draw(`trail ${mac}`, () => svg("path", { class: "trail" }));
      set(trail, { d: line(from, to), opacity: 0.4 * (1 - age) });
    }
  }

  drawClients() {
    const { scene } = this;
    /** @type {Map<string, number>} */
    const slotsUsed = new Map();
    for (const client of this.mesh.clients) {
      const { mac, serving_set: servers } = client;
      const recent = scene.bicasts.get(mac);
      const members = servers.length === 1 && recent ? recent.nodes : servers;
      const [first, second] = [...members].sort().flatMap((id) => this.shown.get(id) || []);
      if (!first) continue;
      const slot = slotsUsed.get(servers[0]) || 0;
      slotsUsed.set(servers[0], slot + 1);
      this.animate(mac, second ? arc(first, second, 0.3, 0).middle : this.placeAround(first, slot));

      const [[at], isChosen] = [this.spots(mac), mac === scene.chosen];
      const isActive = isChosen || Boolean(second) || scene.handoffs.has(mac);
      if (!isActive && this.size < PACKED) continue;
      const r = isActive ? 7 : Math.max(5.5 * this.size, 2.5);
      const kind = `client${second ? " bicast" : ""}${isChosen ? " chosen" : ""}`;
      const dot = scene.layers.clients.draw(mac, () => svg("circle", { "data-key": mac }));
      set(dot, { cx: at.x, cy: at.y, r, class: kind });
      if (second) {
        const d = this.spots(...members).map((node) => line(node, at)).join("");
        set(scene.layers.effects.draw(`beam ${mac}`, () => svg("path", { class: "beam" })), { d });
      }
      if (isActive || this.size > 0.75) {
        const rank = isActive ? 1 : 5;
        this.marks.push({ ...at, width: 2 * r, height: 2 * r });
        this.labels.push({ key: mac, text: nameOf(client), kind: "of-client", at, clearance: r + 2, rank });
      }
    }
  }

  /**
   * A client's place in the rings around its node. They leave the bottom free for the node's name.
   * @param {Point} node
   * @param {number} slot
   */
  placeAround(node, slot) {
    let [ring, slots] = [0, FIRST_RING];
    for (; slot >= slots; slots += 4) [ring, slot] = [ring + 1, slot - slots];
    // Every fourth slot in turn, so that the first few clients are far apart.
    const angle = -Math.PI / 2 + ((((slot * 4 + 6) % slots) + 0.5) / slots - 0.5) * 1.4 * Math.PI;
    const radius = ((NODE_RADIUS + 14 + 12 * ring) * this.size) / this.scene.camera.hop;
    const { x, y } = this.scene.camera.orient({ x: radius * Math.cos(angle), y: radius * Math.sin(angle) });
    return { x: node.x + x, y: node.y + y };
  }

  drawRedirects() {
    /** @type {Map<string, number>} */
    const totals = new Map();
    for (const { gateway, owner, flows } of this.mesh.redirects) {
      totals.set(`${gateway} ${owner}`, (totals.get(`${gateway} ${owner}`) || 0) + flows);
    }
    for (const [key, flows] of totals) {
      const [from, to] = this.spots(...key.split(" "));
      if (!to) continue;
      const { d, middle } = arc(from, to, 0.2, NODE_RADIUS * Math.max(this.size, 0.6) + 12);
      set(this.scene.layers.redirects.draw(key, () => svg("path", { class: "redirect" })), { d });
      const text = `${flows} ${plural(flows, "flow")} redirected`;
      this.labels.push({ key, text, kind: "of-redirect", at: middle, clearance: 5, rank: 3 });
    }
  }
}

/** @param {boolean} isGateway */
function nodeMark(isGateway) {
  const [mark, r] = [svg("g"), NODE_RADIUS];
  const body = isGateway ? svg("rect", { x: -r, y: -r, width: 2 * r, height: 2 * r, rx: 7 }) : svg("circle", { r });
  const sign = svg("path", { class: "sign", d: isGateway ? ARROW_UP : ANTENNA });
  mark.append(svg("circle", { class: "halo", r: 2 * r }), set(body, { class: "body" }), sign);
  return mark;
}

/**
 * @param {Point} a
 * @param {Point} b
 * @param {number} share
 */
function between(a, b, share) {
  return { x: a.x + (b.x - a.x) * share, y: a.y + (b.y - a.y) * share };
}

/**
 * @param {Point} a
 * @param {Point} b
 */
function line(a, b) {
  return `M${a.x} ${a.y}L${b.x} ${b.y}`;
}

/**
 * @param {Point} a
 * @param {Point} b
 * @param {number} bow How far it swings out, as a share of its length.
 * @param {number} gap How far short of `b` it ends.
 */
function arc(a, b, bow, gap) {
  const half = between(a, b, 0.5);
  const control = { x: half.x + (b.y - a.y) * 2 * bow, y: half.y - (b.x - a.x) * 2 * bow };
  const end = between(b, control, gap / (distance(b, control) || 1));
  return { d: `M${a.x} ${a.y}Q${control.x} ${control.y} ${end.x} ${end.y}`, middle: between(half, control, 0.5) };
}
