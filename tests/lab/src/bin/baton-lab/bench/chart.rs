//! The cost per packet as an SVG bar chart.

use super::forwarding::Cost;
use super::report::Spread;
use super::system::System;

// In pixels.
const WIDTH: usize = 720;
const LABELS: f64 = 190.0;
const LONGEST_BAR: f64 = 370.0;
const TOP: usize = 64;
const ROW: usize = 52;

pub fn draw(costs: &[Cost]) -> String {
    let scale = LONGEST_BAR / costs.iter().flat_map(|(_, both)| both).map(|cost| cost.high).fold(1.0, f64::max);
    let height = TOP + ROW * costs.len();
    let mut lines = vec![
        format!(r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="13">"#),
        format!(r#"<rect width="{WIDTH}" height="{height}" fill="white"/>"#),
        r#"<text x="16" y="26" font-size="16" font-weight="bold">CPU per 64-byte packet, node and gateway together</text>"#.into(),
        r##"<text x="16" y="45" fill="#555">IPv4 on veth, NAT included, in the dearer direction. Medians and quartiles; shorter is better.</text>"##.into(),
    ];
    for (row, (system, both)) in costs.iter().enumerate() {
        let top = TOP + ROW * row;
        let colours = if matches!(system, System::Baton(_)) { ["#1565c0", "#64a5e8"] } else { ["#757575", "#b5b5b5"] };
        lines.push(format!(
            r#"<text x="{}" y="{}" text-anchor="end">{}</text>"#,
            LABELS - 10.0,
            top + 24,
            system.name()
        ));
        for (index, (&Spread { value, low, high }, way)) in both.iter().zip(["one at a time", "in bursts"]).enumerate()
        {
            let (y, colour) = (top + 20 * index, colours[index]);
            let [length, left, right] = [value * scale, LABELS + low * scale, LABELS + high * scale].map(f64::round);
            lines.push(format!(r#"<rect x="{LABELS}" y="{y}" width="{length}" height="18" fill="{colour}"/>"#));
            lines.push(format!(r#"<path d="M{left} {}H{right}" stroke="black"/>"#, y + 9));
            lines.push(format!(r#"<text x="{}" y="{}">{value:.0} ns {way}</text>"#, right + 8.0, y + 14));
        }
    }
    lines.join("\n") + "\n</svg>\n"
}
