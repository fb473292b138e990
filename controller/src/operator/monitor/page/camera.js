// Which part of the layout is on the screen: all of it, until the user drags, scrolls or pinches.

import { boundsOf } from "./layout.js";

/** @typedef {import("./mesh.js").Point} Point */

/** The length of a hop, in pixels. */
const SHORTEST_HOP = 4;
const LONGEST_HOP = 600;
const LONGEST_FITTED_HOP = 190;
/** Pixels that a pointer may move and still make a click. */
const CLICK_SLACK = 5;

export class Camera {
  /**
   * @param {HTMLElement} surface
   * @param {() => void} onMove
   * @param {(target: Element) => void} onTap
   */
  constructor(surface, onMove, onTap) {
    this.onMove = onMove;
    this.centre = { x: 0, y: 0 };
    this.hop = LONGEST_FITTED_HOP;
    this.width = surface.clientWidth;
    this.height = surface.clientHeight;
    this.fits = true;
    new ResizeObserver(() => {
      [this.width, this.height] = [surface.clientWidth, surface.clientHeight];
      onMove();
    }).observe(surface);

    /** @type {Map<number, Point>} */
    const pointers = new Map();
    let travelled = 0;
    /** @param {MouseEvent} event */
    const spot = (event) => {
      const { left, top } = surface.getBoundingClientRect();
      return { x: event.clientX - left, y: event.clientY - top };
    };
    surface.addEventListener("pointerdown", (event) => {
      pointers.set(event.pointerId, spot(event));
      travelled = 0;
    });
    window.addEventListener("pointermove", (event) => {
      const [before, now] = [pointers.get(event.pointerId), spot(event)];
      if (!before) return;
      pointers.set(event.pointerId, now);
      travelled += distance(before, now);
      if (travelled < CLICK_SLACK) return;
      const other = [...pointers.values()].find((pointer) => pointer !== now);
      if (other) this.zoom(distance(now, other) / (distance(before, other) || 1), other);
      else this.pan(now.x - before.x, now.y - before.y);
    });
    window.addEventListener("pointerup", (event) => pointers.delete(event.pointerId));
    window.addEventListener("pointercancel", (event) => pointers.delete(event.pointerId));
    surface.addEventListener("click", ({ target }) => {
      if (travelled < CLICK_SLACK && target instanceof Element) onTap(target);
    });
    surface.addEventListener("wheel", (event) => {
      event.preventDefault();
      this.zoom(Math.exp(-event.deltaY / (event.deltaMode ? 20 : 400)), spot(event));
    });
  }

  /**
   * The layout is wide, so on an upright screen it is stood on end.
   * @param {Point} place
   */
  orient(place) {
    return this.height > this.width ? { x: place.y, y: place.x } : place;
  }

  /** @param {Point} place */
  project(place) {
    const { x, y } = this.orient(place);
    return {
      x: this.width / 2 + (x - this.centre.x) * this.hop,
      y: this.height / 2 + (y - this.centre.y) * this.hop,
    };
  }

  /** @param {Point[]} places */
  frame(places) {
    if (!this.fits || places.length === 0) return;
    const { x, y, width, height } = boundsOf(places.map((place) => this.orient(place)));
    const margin = Math.min(this.width, this.height) * (places.length > 50 ? 0.12 : 0.24);
    const hop = Math.min((this.width - margin) / width, (this.height - margin) / height, LONGEST_FITTED_HOP);
    this.centre = { x, y };
    this.hop = Math.max(hop, SHORTEST_HOP);
  }

  fit() {
    this.fits = true;
    this.onMove();
  }

  /**
   * Comes close enough to a place to read the names around it.
   * @param {Point} place
   */
  focus(place) {
    this.centre = { ...this.orient(place) };
    this.zoom(Math.max(1, LONGEST_FITTED_HOP / 2 / this.hop));
  }

  /**
   * @param {number} factor
   * @param {Point} about The spot of the screen that stays where it is.
   */
  zoom(factor, about = { x: this.width / 2, y: this.height / 2 }) {
    const hop = Math.min(Math.max(this.hop * factor, SHORTEST_HOP), LONGEST_HOP);
    const shift = 1 - hop / this.hop;
    this.hop = hop;
    this.pan((about.x - this.width / 2) * shift, (about.y - this.height / 2) * shift);
  }

  /**
   * @param {number} dx
   * @param {number} dy
   */
  pan(dx, dy) {
    this.fits = false;
    this.centre = { x: this.centre.x - dx / this.hop, y: this.centre.y - dy / this.hop };
    this.onMove();
  }
}

/**
 * @param {Point} a
 * @param {Point} b
 */
export function distance(a, b) {
  return Math.hypot(a.x - b.x, a.y - b.y);
}
