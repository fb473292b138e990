// Places the nodes so that distance on the map follows distance in hops, after Zheng, Pawar and Goodman, "Graph Drawing
// by Stochastic Gradient Descent". One hop is one unit.

import { tunnelsOf } from "./mesh.js";

/** @typedef {import("./mesh.js").Point} Point */
/** @typedef {{a: Point, b: Point, hops: number}} Pair */

const ROUNDS = 40;
/** The step of the last round, as a share of a pair's error. */
const LAST_STEP = 0.02;
/** A descent can end folded over itself, so the best of several is kept: as many as this many pairs allow. */
const PAIRS_TO_TRY = 40000;
const MAX_TRIES = 8;

export class Layout {
  constructor() {
    /** @type {Map<string, Point>} */
    this.places = new Map();
    this.shape = "";
  }

  /**
   * Moves the nodes only if a node or a link has come or gone, and then as little as it can.
   * @param {import("./mesh.js").Mesh} mesh
   */
  update(mesh) {
    const isTunnel = tunnelsOf(mesh);
    const links = mesh.links.filter((link) => !isTunnel(link));
    const ids = mesh.nodes.map((node) => node.id);
    const shape = [...ids, ...links.map((link) => link.a + link.b)].join();
    if (shape === this.shape) return;
    this.shape = shape;

    const random = seeded();
    const isFresh = ids.filter((id) => !this.places.has(id)).length > ids.length / 4;
    const scattered = () => ({ x: random(), y: random() });
    this.places = new Map(ids.map((id) => [id, this.places.get(id) || scattered()]));
    const points = [...this.places.values()];
    const pairs = pairsOf(this.places, links);
    if (!isFresh) {
      descend(pairs, 1, random);
      return;
    }
    const diameter = pairs.reduce((most, pair) => Math.max(most, pair.hops), 1);
    let best = { stress: Infinity, points };
    for (let tries = Math.min(MAX_TRIES, Math.ceil(PAIRS_TO_TRY / pairs.length)); tries > 0; tries--) {
      points.forEach((point) => Object.assign(point, scattered()));
      descend(pairs, diameter ** 2, random);
      const stress = pairs.reduce((sum, { a, b, hops }) => sum + (Math.hypot(a.x - b.x, a.y - b.y) / hops - 1) ** 2, 0);
      if (stress < best.stress) best = { stress, points: points.map((point) => ({ ...point })) };
    }
    points.forEach((point, index) => Object.assign(point, best.points[index]));
    rotateToFit(points);
  }
}

/**
 * Every two nodes, with the hops between them. Islands are set a little further apart than the widest is wide.
 * @param {Map<string, Point>} places
 * @param {import("./mesh.js").Link[]} links
 * @returns {Pair[]}
 */
function pairsOf(places, links) {
  const ids = [...places.keys()];
  const points = [...places.values()];
  const indices = new Map(ids.map((id, index) => [id, index]));
  const neighbours = ids.map(() => /** @type {number[]} */ ([]));
  for (const link of links) {
    const [a, b] = [indices.get(link.a), indices.get(link.b)];
    if (a === undefined || b === undefined) continue;
    neighbours[a].push(b);
    neighbours[b].push(a);
  }
  const pairs = points.flatMap((a, from) => {
    const hops = new Map([[from, 0]]);
    for (const [node, distance] of hops) {
      neighbours[node].forEach((next) => hops.has(next) || hops.set(next, distance + 1));
    }
    return points.slice(0, from).map((b, to) => ({ a, b, hops: hops.get(to) || 0 }));
  });
  const apart = pairs.reduce((most, pair) => Math.max(most, pair.hops), 0) + 1.5;
  pairs.forEach((pair) => (pair.hops = pair.hops || apart));
  return pairs;
}

/**
 * @param {Pair[]} pairs
 * @param {number} firstStep
 * @param {() => number} random
 */
function descend(pairs, firstStep, random) {
  for (let round = 0; round < ROUNDS; round++) {
    const step = firstStep * (LAST_STEP / firstStep) ** (round / (ROUNDS - 1));
    for (let left = pairs.length; left > 0; left--) {
      const drawn = Math.floor(random() * left);
      const pair = pairs[drawn];
      pairs[drawn] = pairs[left - 1];
      pairs[left - 1] = pair;

      const { a, b, hops } = pair;
      const dx = a.x - b.x;
      const dy = a.y - b.y;
      const distance = Math.sqrt(dx * dx + dy * dy) || 1;
      const pull = (Math.min(1, step / (hops * hops)) * (distance - hops)) / (2 * distance);
      a.x -= pull * dx;
      a.y -= pull * dy;
      b.x += pull * dx;
      b.y += pull * dy;
    }
  }
}

/**
 * Turns the drawing to the angle at which it is largest on a wide screen.
 * @param {Point[]} points
 */
function rotateToFit(points) {
  const WIDE = 1.5;
  const turns = Array.from({ length: 90 }, (_, index) => {
    const [sin, cos] = [Math.sin((index * Math.PI) / 90), Math.cos((index * Math.PI) / 90)];
    const turned = points.map(({ x, y }) => ({ x: x * cos - y * sin, y: x * sin + y * cos }));
    const { width, height } = boundsOf(turned);
    return { turned, room: Math.max(width / WIDE, height) + height };
  });
  const { turned } = turns.reduce((best, turn) => (turn.room < best.room ? turn : best));
  points.forEach((point, index) => Object.assign(point, turned[index]));
}

/** @param {Point[]} points */
export function boundsOf(points) {
  const [xs, ys] = [points.map((point) => point.x), points.map((point) => point.y)];
  const [left, right, top, bottom] = [Math.min(...xs), Math.max(...xs), Math.min(...ys), Math.max(...ys)];
  return { x: (left + right) / 2, y: (top + bottom) / 2, width: right - left, height: bottom - top };
}

/** Park and Miller's generator, so that a mesh looks the same on every visit. */
function seeded() {
  let state = 1;
  return () => (state = (state * 48271) % 0x7fffffff) / 0x7fffffff;
}
