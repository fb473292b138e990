// Everything around the map: the counts, the search, the details of what was chosen, and the latest events.

import { byId, html } from "./dom.js";
import { nameOf, plural } from "./mesh.js";

/** @typedef {import("./mesh.js").Mesh} Mesh */
/** @typedef {[string, (Node | string | null)[]]} Row */

const MAX_FOUND = 12;
/** @type {Record<string, string | undefined>} */
const KIND_NAMES = { bicast: "bi-cast" };

export class Panel {
  /** @param {(key: string) => void} onChoose Gets a node's id or a client's MAC. */
  constructor(onChoose) {
    this.onChoose = onChoose;
    this.search = /** @type {HTMLInputElement} */ (byId("search"));
  }

  /**
   * @param {Mesh} mesh
   * @param {?string} chosen
   * @param {number} clockOffset How far this browser's clock is ahead of the node's, in milliseconds.
   */
  update(mesh, chosen, clockOffset) {
    const counts = {
      node: mesh.nodes.length,
      gateway: mesh.nodes.filter((node) => node.gateway).length,
      link: mesh.links.length,
      client: mesh.clients.length,
    };
    fill("counts", Object.entries(counts).map(([noun, count]) => {
      return html("div", html("dt", plural(count, noun)), html("dd", String(count)));
    }));
    fill("found", this.found(mesh));
    const details = this.aboutNode(mesh, chosen) || this.aboutClient(mesh, chosen) || [];
    fill("details", details).hidden = details.length === 0;
    fill("activity", [...mesh.events].reverse().map(({ time_ms, kind, text }) => {
      const time = new Date(time_ms + clockOffset).toLocaleTimeString([], { hourCycle: "h23" });
      const item = html("li", html("time", time), html("b", KIND_NAMES[kind] || kind), html("p", text));
      item.className = kind;
      return item;
    }));
  }

  /** @param {Mesh} mesh */
  found(mesh) {
    const wanted = this.search.value.trim().toLowerCase();
    if (!wanted) return [];
    /** @param {(?string)[]} fields */
    const match = (...fields) => fields.some((field) => field && field.toLowerCase().includes(wanted));
    const nodes = mesh.nodes.filter((it) => match(it.name, it.id, it.ipv4, it.ipv6));
    const clients = mesh.clients.filter((it) => match(nameOf(it), it.name, it.community, it.mac, it.ipv4, ...it.ipv6));
    const hits = [...nodes.map((it) => [it.id, it.name]), ...clients.map((it) => [it.mac, nameOf(it)])];
    const rest = hits.length > MAX_FOUND ? `and ${hits.length - MAX_FOUND} more` : hits.length ? "" : "nothing matches";
    return [...hits.slice(0, MAX_FOUND).map(([key, name]) => this.button(key, name)), html("span", rest)];
  }

  /**
   * @param {Mesh} mesh
   * @param {?string} id
   */
  aboutNode(mesh, id) {
    const node = mesh.nodes.find((it) => it.id === id);
    if (!node) return null;
    const links = mesh.links.filter((link) => link.a === id || link.b === id).map((link) => {
      const peer = link.a === id ? link.b : link.a;
      return this.button(peer, `${nodeName(mesh, peer)} · ${link.wired ? "wired" : link.etx.toFixed(1)}`);
    });
    const clients = mesh.clients.filter((client) => client.serving_set.includes(node.id));
    return card(node.name, [
      [node.gateway ? "Gateway" : "Node", [node.id]],
      ["IPv4", [node.ipv4]],
      ["IPv6", [node.ipv6]],
      ["Links, ETX", links],
      ["Clients", clients.map((client) => this.button(client.mac, nameOf(client)))],
    ]);
  }

  /**
   * @param {Mesh} mesh
   * @param {?string} mac
   */
  aboutClient(mesh, mac) {
    const client = mesh.clients.find((it) => it.mac === mac);
    if (!client) return null;
    const redirects = mesh.redirects.filter((it) => it.client === mac);
    const handoff = mesh.events.filter((it) => it.client === mac && it.kind === "handoff").pop();
    return card(nameOf(client), [
      ["Client", [client.mac]],
      ["DNS name", [client.name]],
      ["Community", [client.community]],
      ["IPv4", [client.ipv4]],
      ["IPv6", client.ipv6],
      ["Served by", client.serving_set.map((id) => this.button(id, nodeName(mesh, id)))],
      ["Redirected", redirects.map((it) => `${it.flows} ${plural(it.flows, "flow")} to ${nodeName(mesh, it.owner)}`)],
      ["Last move", [handoff ? handoff.text : null]],
    ]);
  }

  /**
   * @param {string} key
   * @param {string} text
   */
  button(key, text) {
    const button = html("button", text);
    button.dataset.key = key;
    button.addEventListener("click", () => this.onChoose(key));
    return button;
  }
}

/**
 * @param {Mesh} mesh
 * @param {string} id
 */
function nodeName(mesh, id) {
  return (mesh.nodes.find((node) => node.id === id) || { name: id }).name;
}

/**
 * @param {string} title
 * @param {Row[]} rows Those with no value are left out.
 */
function card(title, rows) {
  const cells = rows.flatMap(([name, values]) => {
    const present = values.flatMap((value) => (value ? [html("span", value)] : []));
    return present.length ? [html("dt", name), html("dd", ...present)] : [];
  });
  return [html("h3", title), html("dl", ...cells)];
}

/**
 * Leaves an element alone that has this content already, so that a selection or the focus in it lasts.
 * @param {string} id
 * @param {Node[]} children
 */
function fill(id, children) {
  const element = byId(id);
  const old = element.childNodes;
  if (old.length !== children.length || children.some((child, index) => !child.isEqualNode(old[index]))) {
    element.replaceChildren(...children);
  }
  return element;
}
