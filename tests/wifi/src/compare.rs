//! The measurement: a phone tours the house during a call and a download.

use std::fmt;
use std::thread::sleep;
use std::time::Duration;

use baton_lab::{Call, Connection, Download, Stack};
use serde::Serialize;

use crate::batman::BatmanHouse;
use crate::house::{BatonHouse, CELLAR, HALL, House, NAMES, ROOF};
use crate::phone::Phone;
use crate::stock::Security;

/// From the cellar, this has each of the six possible roams once.
const TOUR: [usize; 6] = [HALL, ROOF, CELLAR, ROOF, HALL, CELLAR];

/// The phone scans before every so many roams. The others come with no warning.
const ROAMS_PER_SCAN: usize = 4;

/// Packets of the call between two roams: two seconds.
const STAY_PACKETS: usize = 100;

/// 1 Mbit/s. The one emulated processor encrypts and decrypts it on each of up to three hops.
const DOWNLOAD_BYTES_PER_SECOND: usize = 125_000;

#[derive(Debug, Serialize)]
pub struct Figures {
    pub roams: usize,
    /// Packets of the call towards the phone. As many go the other way.
    pub sent: usize,
    pub lost_down: usize,
    pub lost_up: usize,
    pub duplicates: usize,
    /// Each roam's losses, from the fewest to the most.
    #[serde(skip)]
    pub losses_down: Vec<usize>,
    #[serde(skip)]
    pub losses_up: Vec<usize>,
    /// Packets that took more than 100 ms.
    #[serde(skip)]
    pub late_down: usize,
    #[serde(skip)]
    pub late_up: usize,
    #[serde(skip)]
    pub longest_gap_up: Duration,
    #[serde(skip)]
    pub longest_gap_down: Duration,
    #[serde(skip)]
    pub longest_tcp_stall: Duration,
}

#[derive(Serialize)]
pub struct Comparison {
    pub baton: Figures,
    #[serde(rename = "batman-adv")]
    pub batman: Figures,
}

pub fn both(security: Security, roams: usize) -> Comparison {
    Comparison { batman: batman(security, roams), baton: baton(security, Stack::Ipv4, roams) }
}

pub fn baton(security: Security, stack: Stack, roams: usize) -> Figures {
    eprintln!("Baton: {roams} roams");
    let mesh = BatonHouse::with(security, stack, "");
    let phone = mesh.house.phone();
    tour(&mesh.house, &phone, roams, |place| {
        // The gateway has really changed: a new flow leaves by the nearest, while the call and the download go on.
        let nearest = [Some(&mesh.cellar_uplink), None, Some(&mesh.roof_uplink)][place];
        let source = Connection::open(&phone, mesh.house.internet.server()).source();
        assert!(nearest.is_none_or(|uplink| uplink.public() == source.ip()), "{}: left by {source}", NAMES[place]);
    })
}

fn batman(security: Security, roams: usize) -> Figures {
    eprintln!("batman-adv: {roams} roams");
    let mesh = BatmanHouse::new(security);
    let phone = mesh.house.phone();
    tour(&mesh.house, &phone, roams, |_| drop(Connection::open(&phone, mesh.house.internet.server())))
}

/// Calls `at_rest` at the end of each stay. Panics unless the download survives.
fn tour(house: &House, phone: &Phone, roams: usize, at_rest: impl Fn(usize)) -> Figures {
    let download = Download::paced(DOWNLOAD_BYTES_PER_SECOND, phone, house.internet.server());
    let call = Call::start(phone, house.internet.server());
    call.talk(STAY_PACKETS / 2);
    let mut before = call.so_far();
    let (mut losses_down, mut losses_up) = (Vec::new(), Vec::new());
    for (roam, place) in TOUR.into_iter().cycle().take(roams).enumerate() {
        if roam % ROAMS_PER_SCAN == 0 {
            phone.scan(&house.access_points);
        }
        // Spreads the roams over the 20 ms between two packets.
        call.talk(1);
        sleep(Duration::from_millis(roam as u64 * 7 % 20));
        phone.roam(&house.access_points[place]);
        call.talk(STAY_PACKETS);
        at_rest(place);

        let now = call.so_far();
        let (down, up) = (now.down.lost.saturating_sub(before.down.lost), now.up.lost.saturating_sub(before.up.lost));
        let twice = now.duplicated() - before.duplicated();
        eprintln!("  to the {:<7} lost {down} towards the phone and {up} from it, {twice} duplicated", NAMES[place]);
        losses_down.push(down);
        losses_up.push(up);
        before = now;
    }
    losses_down.sort_unstable();
    losses_up.sort_unstable();
    let (call, download) = (call.hang_up(), download.finish().expect("the download survives every roam"));
    Figures {
        roams,
        sent: call.down.sent,
        lost_down: call.down.lost,
        lost_up: call.up.lost,
        duplicates: call.duplicated(),
        losses_down,
        losses_up,
        late_down: call.down.late,
        late_up: call.up.late,
        longest_gap_up: call.up.longest_gap,
        longest_gap_down: call.down.longest_gap,
        longest_tcp_stall: download.longest_gap,
    }
}

/// Of an even number of roams, the higher of the two in the middle.
fn median(sorted: &[usize]) -> usize {
    sorted.get(sorted.len() / 2).copied().unwrap_or(0)
}

fn worst(sorted: &[usize]) -> usize {
    sorted.last().copied().unwrap_or(0)
}

impl fmt::Display for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:<36}{:>8}{:>12}", "", "Baton", "batman-adv")?;
        let mut row = |name: &str, figure: fn(&Figures) -> usize| {
            write!(f, "\n{name:<36}{:>8}{:>12}", figure(&self.baton), figure(&self.batman))
        };
        row("roams", |it| it.roams)?;
        row("packets sent each way", |it| it.sent)?;
        row("lost towards the phone", |it| it.lost_down)?;
        row("  in the median roam", |it| median(&it.losses_down))?;
        row("  in the worst roam", |it| worst(&it.losses_down))?;
        row("lost from the phone", |it| it.lost_up)?;
        row("  in the median roam", |it| median(&it.losses_up))?;
        row("  in the worst roam", |it| worst(&it.losses_up))?;
        row("duplicated", |it| it.duplicates)?;
        row("towards the phone, over 100 ms late", |it| it.late_down)?;
        row("from the phone, over 100 ms late", |it| it.late_up)?;
        row("longest gap towards the phone, ms", |it| it.longest_gap_down.as_millis() as usize)?;
        row("longest gap from the phone, ms", |it| it.longest_gap_up.as_millis() as usize)?;
        row("longest stall of the download, ms", |it| it.longest_tcp_stall.as_millis() as usize)
    }
}
