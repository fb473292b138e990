// The names on the map: as many as fit without touching a node or each other, the most important first.

import { Layer, set, svg } from "./dom.js";

/** @typedef {import("./mesh.js").Point} Point */
/** @typedef {Point & {width: number, height: number}} Box Its point is its centre. */
/**
 * @typedef {object} Label
 * @property {string} key
 * @property {string} text
 * @property {string} kind Its class.
 * @property {Point} at What it names.
 * @property {number} clearance Pixels to keep from there.
 * @property {number} rank The lowest is placed first.
 */

const LINE = 14;
const MAX_LETTERS = 22;
const MAX_LABELS = 250;
/** Labels up to this rank may cover a node, if they must. */
const ESSENTIAL_RANK = 3;
/** The corner that the zoom buttons take. */
const BUTTONS = { width: 50, height: 126 };

export class Labels {
  constructor() {
    this.layer = new Layer("labels");
    this.canvas = /** @type {CanvasRenderingContext2D} */ (document.createElement("canvas").getContext("2d"));
    this.canvas.font = "bold 12px system-ui, sans-serif";
  }

  /**
   * @param {Label[]} labels
   * @param {Box[]} marks What no label may cover.
   * @param {{width: number, height: number}} screen
   * @param {number} margin Pixels to leave around a label that is not essential.
   */
  draw(labels, marks, screen, margin) {
    /** @param {Box} box */
    const isOnScreen = ({ x, y, width, height }) =>
      x > width / 2 && y > height / 2 && x < screen.width - width / 2 && y < screen.height - height / 2;
    const nodes = marks.filter(isOnScreen);
    const taken = [{ ...BUTTONS, x: screen.width - BUTTONS.width / 2, y: BUTTONS.height / 2 }];
    const visible = labels.filter(({ at }) => isOnScreen({ ...at, width: 0, height: 0 }));
    for (const label of visible.sort((a, b) => a.rank - b.rank).slice(0, MAX_LABELS)) {
      const letters = [...label.text];
      const text = letters.length > MAX_LETTERS ? `${letters.slice(0, MAX_LETTERS - 1).join("")}…` : label.text;
      const spots = spotsFor(label, this.canvas.measureText(text).width).filter(isOnScreen);
      const isEssential = label.rank <= ESSENTIAL_RANK;
      const open = spots.filter((spot) => !taken.some((box) => overlap(box, spot, isEssential ? 0 : margin)));
      const free = open.find((spot) => !nodes.some((box) => overlap(box, spot, 0))) || (isEssential && open[0]);
      if (!free) continue;
      taken.push(free);
      const element = this.layer.draw(label.key, () => svg("text"));
      set(element, { x: free.x, y: free.y + 4, class: label.kind }).textContent = text;
    }
    this.layer.sweep();
  }
}

/**
 * Below, above, right and left.
 * @param {Label} label
 * @param {number} width
 * @returns {Box[]}
 */
function spotsFor({ at, clearance }, width) {
  const [across, down] = clearance ? [clearance + width / 2, clearance + LINE / 2] : [0, 0];
  const shifts = [[0, down], [0, -down], [across, 0], [-across, 0]];
  return shifts.map(([dx, dy]) => ({ x: at.x + dx, y: at.y + dy, width, height: LINE }));
}

/**
 * @param {Box} a
 * @param {Box} b
 * @param {number} margin
 */
function overlap(a, b, margin) {
  const [across, down] = [(a.width + b.width) / 2 + margin, (a.height + b.height) / 2 + margin];
  return Math.abs(a.x - b.x) < across && Math.abs(a.y - b.y) < down;
}
