// The only ways in which the page makes elements. Names come from strangers' devices, so nothing here parses markup.

/** @param {string} id */
export function byId(id) {
  const element = document.getElementById(id);
  if (!element) throw new Error(`the page has no #${id}`);
  return element;
}

/**
 * @param {string} tag
 * @param {...(Node | string)} children
 */
export function html(tag, ...children) {
  const element = document.createElement(tag);
  element.append(...children);
  return element;
}

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 */
export function svg(tag, attributes = {}) {
  return set(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes);
}

/**
 * @template {Element} E
 * @param {E} element
 * @param {Record<string, string | number>} attributes
 */
export function set(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) {
    if (element.getAttribute(name) !== String(value)) element.setAttribute(name, String(value));
  }
  return element;
}

/** A group of the map whose elements last from frame to frame, so that their animations do not start again. */
export class Layer {
  /** @param {string} id */
  constructor(id) {
    this.group = byId(id);
    /** @type {Map<string, SVGElement>} */
    this.drawn = new Map();
    /** @type {Map<string, SVGElement>} */
    this.earlier = new Map();
  }

  /**
   * Keeps or makes the element for `key`.
   * @param {string} key
   * @param {() => SVGElement} make
   */
  draw(key, make) {
    const element = this.earlier.get(key) || this.drawn.get(key) || this.group.appendChild(make());
    this.earlier.delete(key);
    this.drawn.set(key, element);
    return element;
  }

  /** Removes whatever was not drawn since the last call. */
  sweep() {
    this.earlier.forEach((element) => element.remove());
    this.earlier = this.drawn;
    this.drawn = new Map();
  }
}
