//! The live map, in a real browser.

use baton_lab::*;
use serde_json::{Value, json};

use super::{LISTEN, browser::Browser, get};
use crate::diagnostics::{output_of, wait_for_line, watch};

const DESKTOP: (u32, u32) = (1280, 800);
const PHONE: (u32, u32) = (390, 800);

/// What a client calls itself, and what may be shown of that.
const HOSTILE: &str = "<img/src=x>\x1b[2J\"&lt;\\";
const TAMED: &str = "<img/src=x>?[2J\"&lt;\\";

/// Notes the marks that come and go faster than a test could look.
const NOTE_EFFECTS: &str = "window.seen = new Set(); new MutationObserver(() =>
    document.querySelectorAll('#effects *').forEach((it) => seen.add(it.getAttribute('class')))
).observe(document.getElementById('effects'), { childList: true })";

fn a_roam_shows_as_it_happens(routing: &str) {
    let lab = Lab::new();
    lab.set("mesh.routing", routing);
    lab.set("monitor.listen", LISTEN);
    let mesh = Mesh::new(&lab, Handoff::Steered, "one* - two*, one - office");
    let (office, phone) = (&mesh["office"], lab.client("phone").near(&mesh.access, &mesh["one"]).without_dhcp());
    let _dhcp = phone.spawn(&["udhcpc", "-f", "-i", "wlan0", "-x", &format!("hostname:{HOSTILE}")]);
    phone.address();
    let connection = Connection::open(&phone, mesh.server());

    let mut browser = Browser::start(office);
    browser.open(&format!("http://{LISTEN}/"), DESKTOP, "light");
    browser.wait_until("document.querySelector('.client') && document.querySelectorAll('.node').length == 3");
    assert_eq!(browser.texts(".of-gateway").len(), 2);
    browser.eval(NOTE_EFFECTS);

    Walk { overlap: Walk::STROLL.overlap / 4, ..Walk::STROLL }.go(&mesh.access, &phone, &mesh["one"], &mesh["two"]);
    connection.exchange(1_000);
    browser.wait_until("['trail', 'ripple', 'beam'].every((effect) => seen.has(effect))");
    browser.wait_until("document.querySelector('#redirects path') && !document.querySelector('#effects *')");
    assert_eq!(browser.texts(".of-redirect"), ["1 flow redirected"]);
    let handoff = &browser.texts("#activity .handoff p")[0];
    assert!(handoff.starts_with(&format!("{TAMED} moved from one to two: ")), "{handoff}");

    browser.click(".client");
    assert_eq!([browser.texts("#details h3"), browser.texts("#details button")], [[TAMED], ["two"]]);
    assert_eq!(browser.texts(".of-client"), [TAMED]);
    assert_eq!(browser.eval("document.images.length"), 1, "only the logo");
    wait_for_line(&watch(office, &["handoff", "--history"]), TAMED);
    for args in [&["clients"][..], &["handoffs"], &["trace", TAMED, "203.0.113.10"]] {
        assert!(output_of(office, args, 0).contains(TAMED), "{args:?}");
    }
    assert_eq!(browser.complaints, [Value::Null; 0]);

    office.kill();
    browser.wait_until("document.getElementById('state').textContent.includes('does not answer')");
}
variants!(a_roam_shows_as_it_happens { link_state("link-state"), on_demand("on-demand") });

/// A grid of 20 by 10, with a client at each node.
fn large_mesh() -> Value {
    let id = |node: usize| format!("{node:08x}");
    let nodes = (0..200).map(|n| json!({ "id": id(n), "name": format!("node-{n}"), "gateway": n % 47 == 23 }));
    let ends = (0..200).flat_map(|n| [(n % 20 < 19).then_some((n, n + 1)), (n < 180).then_some((n, n + 20))]).flatten();
    let links = ends.map(|(a, b)| json!({ "a": id(a), "b": id(b), "etx": 1 + a % 5, "wired": false }));
    let clients =
        (0..200).map(|n| json!({ "mac": format!("02:00:00:00:00:{n:02x}"), "ipv6": [], "serving_set": [id(n)] }));
    let [nodes, links, clients]: [Value; 3] = [nodes.collect(), links.collect(), clients.collect()];
    json!({
        "seen_from": nodes[0], "nodes": nodes, "links": links, "clients": clients,
        "redirects": [], "events": [], "event_count": 0,
    })
}

/// Counts the elements that lie partly outside the map, or on one another.
const CLASHES: &str = "(selector) => {
    const boxes = [...document.querySelectorAll(selector)].map((it) => it.getBoundingClientRect());
    const map = document.getElementById('map').getBoundingClientRect();
    const touch = (a, b) => a.left < b.right - 1 && b.left < a.right - 1 && a.top < b.bottom - 1 && b.top < a.bottom - 1;
    return boxes.filter((a) => a.left < map.left || a.right > map.right || a.top < map.top || a.bottom > map.bottom
        || boxes.some((b) => a !== b && touch(a, b))).length;
}";

/// The page is the node's, and only its stream is replaced: two hundred real nodes would not fit a test.
pub fn two_hundred_nodes_stay_legible(node: &Node) {
    let mut browser = Browser::start(node);
    let message = json!({ "data": json!({ "now_ms": 0, "mesh": large_mesh() }).to_string() });
    let stream = format!(
        "EventSource = class {{ constructor() {{ setTimeout(() => this.onmessage({message})) }} close() {{}} }}"
    );
    browser.call("Page.addScriptToEvaluateOnNewDocument", json!({ "source": stream }));
    let mut papers = Vec::new();
    for (screen, scheme) in [(DESKTOP, "light"), (PHONE, "dark")] {
        browser.open(&format!("http://{LISTEN}/"), screen, scheme);
        assert_eq!((browser.texts(".node").len(), browser.texts(".of-gateway").len()), (200, 4));
        for selector in [".node .body", "#labels text"] {
            assert_eq!(browser.eval(&format!("({CLASHES})({selector:?})")), 0, "{selector} on {screen:?}");
        }
        assert_eq!(browser.eval("document.documentElement.scrollWidth"), screen.0);
        papers.push(browser.eval("getComputedStyle(document.body).backgroundColor"));

        browser.click("#search");
        browser.call("Input.insertText", json!({ "text": "node-111" }));
        browser.click("#found button");
        assert_eq!(browser.texts("#details h3"), ["node-111"]);
        browser.wait_until("['node-111', 'node-112'].every((name) => labels.textContent.includes(name))");
    }
    assert_ne!(papers[0], papers[1]);
    assert_eq!(browser.complaints, [Value::Null; 0]);
    assert!(get(node, "/").0.contains("Content-Security-Policy: default-src 'self'"));
}
