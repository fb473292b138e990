//! The Wi-Fi thread: turns what nl80211 and hostapd say into events for the node.

use std::{collections::BTreeMap, future::poll_fn, io, task::Poll, time::Duration};

use anyhow::{Context, Result};
use baton_proto::{Bss, CommunityError, Event, PortId, StationEvent};
use baton_schema::Mac;
use tokio::{
    io::{Interest, unix::AsyncFd},
    sync::{mpsc, watch},
    time::{self, Instant},
};
use tracing::{debug, info, warn};

use super::{
    Radio, Request,
    hostapd::{self, Hostapd, Notification},
    nl80211::{self, Change, Mode, Nl80211},
    pacing::{PendingStations, ProbeLimiter},
    passphrases::{self, KeyReport},
};

/// Between two readings of every radio's mode and stations.
const POLL_INTERVAL: Duration = Duration::from_secs(2);

/// A peer that has been silent for longer has no signal worth reporting.
const MAX_PEER_SILENCE: Duration = Duration::from_secs(4);

/// A station that was heard more recently than this is here after all, and is not forgotten.
const MIN_SILENCE_TO_FORGET: Duration = Duration::from_millis(500);

/// Between two readings of the stations' passphrases, which make up for any event that was lost.
const LISTING_INTERVAL: Duration = Duration::from_secs(30);

struct Reporter {
    kernel: Nl80211,
    radios: BTreeMap<PortId, RadioState>,
    probes: ProbeLimiter,
    pending: PendingStations,
    next_poll: Instant,
    events: Vec<Event<'static>>,
}

struct RadioState {
    radio: Radio,
    /// Set while this is an access point with the access role.
    bss: Option<Bss>,
    hostapd: Option<Hostapd>,
    /// `None` until this hostapd has been asked for its stations.
    listed_at: Option<Instant>,
    /// What the operator has been told, so that it is said once.
    lacks_hostapd: bool,
    forwards: bool,
}

/// Returns when the node has dropped its ends of the channels.
pub async fn run(
    mut radios: watch::Receiver<Vec<Radio>>,
    mut requests: mpsc::Receiver<(PortId, Mac, Request)>,
    events: mpsc::Sender<Event<'static>>,
) -> Result<()> {
    let kernel = Nl80211::open().context("cannot open nl80211")?;
    let socket = kernel.subscribe().context("cannot subscribe to nl80211's events")?;
    // SAFETY: the socket owns its descriptor, and keeps it for as long as it lives.
    let changes = unsafe { AsyncFd::register_with_interest(socket, Interest::READABLE) }.map_err(io::Error::from)?;
    let mut reporter = Reporter {
        kernel,
        radios: BTreeMap::new(),
        probes: ProbeLimiter::default(),
        pending: PendingStations::default(),
        next_poll: Instant::now(),
        events: Vec::new(),
    };
    loop {
        let deadline = reporter.pending.deadline().map_or(reporter.next_poll, |due| due.min(reporter.next_poll));
        tokio::select! {
            // The kernel hears of a station before hostapd has finished with it, and the node should too.
            biased;
            changed = radios.changed() => match changed {
                Ok(()) => reporter.watch(radios.borrow_and_update().clone()),
                Err(_) => return Ok(()),
            },
            Some((port, mac, request)) = requests.recv() => reporter.forward_request(port, mac, request),
            () = time::sleep_until(deadline) => {}
            // The one error is that events were lost. Such a station is found by the next poll, or when it sends.
            datagram = changes.async_io(Interest::READABLE | Interest::ERROR, |socket| socket.recv_from_full()) => {
                for (port, mac, change) in nl80211::changes(&datagram.map(|(bytes, _)| bytes).unwrap_or_default()) {
                    reporter.on_change(port, mac, change);
                }
            }
            (port, message) = any_hostapd(&reporter.radios) => reporter.on_hostapd(port, message),
        }
        reporter.poll_pending();
        if reporter.next_poll <= Instant::now() {
            reporter.poll_radios();
        }
        for event in reporter.events.drain(..) {
            events.send(event).await.ok();
        }
    }
}

async fn any_hostapd(radios: &BTreeMap<PortId, RadioState>) -> (PortId, io::Result<Vec<u8>>) {
    poll_fn(|cx| {
        let mut polls =
            radios.iter().filter_map(|(port, it)| Some(it.hostapd.as_ref()?.poll(cx).map(|it| (*port, it))));
        polls.find(Poll::is_ready).unwrap_or(Poll::Pending)
    })
    .await
}

impl Reporter {
    fn watch(&mut self, radios: Vec<Radio>) {
        for (port, gone) in self.radios.extract_if(.., |_, watched| !radios.contains(&watched.radio)) {
            self.events.extend(gone.bss.map(|_| Event::AccessPoint { port, bss: None }));
        }
        for radio in radios {
            let new =
                RadioState { radio, bss: None, hostapd: None, listed_at: None, lacks_hostapd: false, forwards: false };
            self.radios.entry(new.radio.port).or_insert(new);
        }
        self.next_poll = Instant::now();
    }

    fn on_change(&mut self, port: PortId, mac: Mac, change: Change) {
        let Some(access_point) = self.radios.get(&port).filter(|it| it.bss.is_some()) else { return };
        self.pending.end((port, mac));
        if change == Change::Added && access_point.hostapd.is_none() {
            self.pending.begin(Instant::now(), (port, mac));
        }
        self.report(port, mac, if change == Change::Added { StationEvent::Authenticating } else { StationEvent::Left });
    }

    fn on_hostapd(&mut self, port: PortId, message: io::Result<Vec<u8>>) {
        if let Some(report) = message.as_deref().ok().and_then(passphrases::parse) {
            self.events.extend(self.radios.get(&port).and_then(|watched| watched.admit(report)));
        }
        match message.map(|bytes| hostapd::parse(&bytes)) {
            Ok(Some((mac, Notification::Probe { signal_dbm }))) if self.probes.admit(Instant::now(), (port, mac)) => {
                self.report(port, mac, StationEvent::Probed { signal_dbm });
            }
            // hostapd says so just before it tells the kernel, which until then drops what is sent to the station.
            Ok(Some((mac, Notification::Connected))) => self.pending.begin(Instant::now(), (port, mac)),
            Ok(Some((mac, Notification::RefusalToMove))) => self.report(port, mac, StationEvent::RefusedToMove),
            Ok(_) => {}
            Err(_) => {
                if let Some(radio) = self.radios.get_mut(&port) {
                    radio.hostapd = None;
                }
            }
        }
    }

    fn poll_pending(&mut self) {
        for (port, mac) in self.pending.take_due(Instant::now()) {
            let is_vouched_for = self.radios.get(&port).is_some_and(|it| it.hostapd.is_some());
            if self.kernel.station(port, mac).is_some_and(|it| it.is_authorized.unwrap_or(is_vouched_for)) {
                self.pending.end((port, mac));
                self.report(port, mac, StationEvent::Authorized);
            }
        }
    }

    fn forward_request(&self, port: PortId, mac: Mac, request: Request) {
        let Some(hostapd) = self.radios.get(&port).and_then(|it| it.hostapd.as_ref()) else { return };
        if request != Request::Forget
            || self.kernel.station(port, mac).is_some_and(|it| it.silent_for >= MIN_SILENCE_TO_FORGET)
        {
            let outcome = hostapd.request(mac, request);
            debug!(%mac, ?request, ?outcome, "asked hostapd");
        }
    }

    fn poll_radios(&mut self) {
        self.next_poll = Instant::now() + POLL_INTERVAL;
        let Ok(modes) = self.kernel.modes() else { return };
        for (&port, watched) in &mut self.radios {
            let mode = modes.iter().find(|(found, _)| *found == port).map_or(Mode::Other, |(_, mode)| *mode);
            let bss = match mode {
                Mode::AccessPoint(bss) if watched.radio.hostapd_socket.is_some() => bss,
                _ => None,
            };
            if std::mem::replace(&mut watched.bss, bss) != bss {
                self.events.push(Event::AccessPoint { port, bss });
            }
            watched.connect_hostapd();
            watched.list_stations();
            watched.warn_of_forwarding(
                mode == Mode::MeshPoint && watched.radio.is_backbone && self.kernel.mesh_forwards(port),
            );

            // An access point's silent stations count too: that is how a node that starts late finds them.
            let stations = self.kernel.stations(port).unwrap_or_default().into_iter();
            for station in stations.filter(|it| it.is_authorized != Some(false)) {
                if let Some(signal_dbm) =
                    station.signal_dbm.filter(|_| bss.is_some() || station.silent_for < MAX_PEER_SILENCE)
                {
                    let news = StationEvent::Measured { signal_dbm, bit_rate_kbps: station.bit_rate_kbps };
                    self.events.push(Event::Station { port, mac: station.mac, news });
                }
            }
        }
    }

    fn report(&mut self, port: PortId, mac: Mac, news: StationEvent) {
        debug!(%mac, ?news, "station");
        self.events.push(Event::Station { port, mac, news });
    }
}

impl RadioState {
    fn connect_hostapd(&mut self) {
        self.hostapd.take_if(|hostapd| self.bss.is_none() || hostapd.subscribe().is_err());
        let path = self.radio.hostapd_socket.as_ref().filter(|_| self.bss.is_some() && self.hostapd.is_none());
        let (Some(path), name) = (path, &self.radio.name) else { return };
        match Hostapd::connect(path) {
            Ok(hostapd) => {
                info!("{name}: listening to hostapd");
                (self.hostapd, self.listed_at) = (Some(hostapd), None);
            }
            Err(error) if !self.lacks_hostapd => warn!(
                "{name}: cannot reach hostapd at {}: {error}; roams work, but probes go unseen and no client is asked \
                 to move; set ctrl_interface in hostapd's config, or access.hostapd_socket in Baton's",
                path.display()
            ),
            Err(_) => {}
        }
        self.lacks_hostapd = self.hostapd.is_none();
    }

    fn list_stations(&mut self) {
        let is_due =
            self.listed_at.is_none_or(|at| self.radio.community_from_keyid && at.elapsed() >= LISTING_INTERVAL);
        if is_due && self.hostapd.as_ref().is_some_and(|hostapd| hostapd.list_station(None).is_ok()) {
            self.listed_at = Some(Instant::now());
        }
    }

    fn admit(&self, report: KeyReport) -> Option<Event<'static>> {
        if let KeyReport::Listed { mac, .. } | KeyReport::Unproved { mac } = report {
            let _ = self.hostapd.as_ref()?.list_station(Some(mac));
        }
        let is_new = matches!(report, KeyReport::Connected { .. });
        let (KeyReport::Connected { mac, key_id } | KeyReport::Listed { mac, key_id }) = report else { return None };
        let community = key_id.filter(|_| self.radio.community_from_keyid).and_then(|id| {
            let log = |error: &CommunityError| {
                if is_new {
                    warn!("{}: {mac} has used keyid {id:?}, but {error}; change it in wpa_psk_file", self.radio.name)
                }
            };
            id.parse().inspect_err(log).ok()
        });
        Some(Event::Admit { port: self.radio.port, station: Some(mac), community })
    }

    fn warn_of_forwarding(&mut self, forwards: bool) {
        if forwards && !self.forwards {
            let name = &self.radio.name;
            warn!(
                "{name}: 802.11s forwards frames by itself, so distant nodes look like neighbours and Baton cannot \
                 choose the path; run: iw dev {name} set mesh_param mesh_fwding=0"
            );
        }
        self.forwards = forwards;
    }
}
