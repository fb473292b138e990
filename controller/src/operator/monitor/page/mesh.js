// The types of what the node sends, and how the page names things. `Mesh` in live_map.rs is the other end.

/**
 * @typedef {{id: string, name: string}} Named
 * @typedef {Named & {gateway: boolean, ipv4: ?string, ipv6: ?string}} MeshNode
 * @typedef {{a: string, b: string, etx: number, wired: boolean, shunned: boolean}} Link
 * @typedef {{host_name: ?string, name: ?string, community: ?string}} Names
 * @typedef {Names & {mac: string, ipv4: ?string, ipv6: string[], serving_set: string[]}} Client
 * @typedef {{client: string, gateway: string, owner: string, flows: number}} Redirect
 * @typedef {{time_ms: number, kind: string, text: string, client: ?string, from: ?Named, to: Named[]}} MeshEvent
 * @typedef {object} Mesh
 * @property {Named} seen_from
 * @property {MeshNode[]} nodes
 * @property {Link[]} links
 * @property {Client[]} clients
 * @property {Redirect[]} redirects
 * @property {MeshEvent[]} events The oldest first.
 * @property {number} event_count Of all events so far, of which `events` are the last.
 * @typedef {{x: number, y: number}} Point
 */

/** Expected transmissions: 30% and 50% of frames lost each way, or a sound link at 50 and 17 Mb/s. */
const FAIR_ETX = 2;
const POOR_ETX = 4;

/** @param {Link} link */
export function quality(link) {
  if (link.shunned) return "poor";
  if (link.wired) return "wired";
  return link.etx < FAIR_ETX ? "good" : link.etx < POOR_ETX ? "fair" : "poor";
}

/**
 * Picks out the tunnels between gateways. They cross the Internet, and so say nothing of where the nodes stand.
 * @param {Mesh} mesh
 * @returns {(link: Link) => boolean}
 */
export function tunnelsOf(mesh) {
  const gateways = new Set(mesh.nodes.filter((node) => node.gateway).map((node) => node.id));
  return (link) => link.wired && gateways.has(link.a) && gateways.has(link.b);
}

/** @param {Client} client */
export function nameOf(client) {
  return client.host_name || client.ipv4 || client.mac;
}

/**
 * @param {number} count
 * @param {string} noun
 */
export function plural(count, noun) {
  return count === 1 ? noun : `${noun}s`;
}
