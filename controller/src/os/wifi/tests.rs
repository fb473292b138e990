//! The parsers and the limits. `tests/wifi` has the real kernel and the real hostapd.

use std::{collections::BTreeSet, future::poll_fn, os::unix::net::UnixDatagram, time::Duration};

use baton_proto::{Bss, PortId};
use baton_schema::Mac;
use proptest::{collection::vec, prelude::*, test_runner::RngSeed};
use tokio::time::Instant;

use super::{
    Request,
    hostapd::{self, Hostapd, Notification},
    netlink::{self, Attributes, encode},
    nl80211::{self, Change, Mode, Station, number::*},
    pacing::{MAX_PENDING, MAX_WAIT, PROBERS_PER_PERIOD, PendingStations, ProbeLimiter},
};

const PHONE: Mac = Mac([0x02, 0, 0, 0, 0x0a, 0xff]);

fn stranger(number: u16) -> (PortId, Mac) {
    let [high, low] = number.to_be_bytes();
    (PortId(1), Mac([0x02, 1, 0, 0, high, low]))
}

fn station_answer(mac: Mac, is_authorized: bool, silent_ms: u32, signal_dbm: i8, rate: u32) -> Vec<u8> {
    let flags = [u32::MAX, u32::from(is_authorized) << STA_FLAG_AUTHORIZED].map(u32::to_ne_bytes);
    let info = [
        encode(STA_INFO_INACTIVE_TIME, &silent_ms.to_ne_bytes()),
        encode(STA_INFO_SIGNAL, &signal_dbm.to_ne_bytes()),
        encode(STA_INFO_TX_BITRATE, &encode(RATE_INFO_BITRATE32, &rate.to_ne_bytes())),
        encode(STA_INFO_STA_FLAGS, flags.as_flattened()),
    ];
    [encode(ATTR_IFINDEX, &7_u32.to_ne_bytes()), encode(ATTR_MAC, &mac.0), encode(ATTR_STA_INFO, &info.concat())]
        .concat()
}

#[test]
fn hostapds_events_are_read_and_its_other_messages_are_not() {
    for (text, heard) in [
        ("<3>RX-PROBE-REQUEST sa=02:00:00:00:0a:ff signal=-48", Some(Notification::Probe { signal_dbm: -48 })),
        ("<3>AP-STA-CONNECTED 02:00:00:00:0a:ff", Some(Notification::Connected)),
        ("<3>AP-STA-CONNECTED 02:00:00:00:0A:FF keyid=guest auth_alg=ft\n", Some(Notification::Connected)),
        ("<3>BSS-TM-RESP 02:00:00:00:0a:ff status_code=7 bss_termination_delay=0", Some(Notification::RefusalToMove)),
        ("<3>BSS-TM-RESP 02:00:00:00:0a:ff status_code=0 bss_termination_delay=0", None),
        ("<3>RX-PROBE-REQUEST sa=02:00:00:00:0a:ff signal=0", None),
        ("<3>RX-PROBE-REQUEST sa=02:00:00:00:0a:ff signal=-480", None),
        ("<3>AP-STA-POSSIBLE-PSK-MISMATCH 02:00:00:00:0a:ff", None),
        ("<3>WPS-ENROLLEE-SEEN x <3>AP-STA-CONNECTED 02:00:00:00:0a:ff", None),
        ("<3>AP-STA-CONNECTED 02:00:00:00:+a:ff", None),
        ("<3>AP-STA-CONNECTED 02:00:00:00:0a", None),
        ("AP-STA-CONNECTED 02:00:00:00:0a:ff", None),
        ("OK\n", None),
    ] {
        assert_eq!(hostapd::parse(text.as_bytes()), heard.map(|heard| (PHONE, heard)), "{text}");
    }
}

#[tokio::test]
async fn the_socket_carries_both_ways_and_shows_when_hostapd_has_ended() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("wlan0");
    assert!(Hostapd::connect(&path).is_err());
    let far = UnixDatagram::bind(&path).unwrap();
    let near = Hostapd::connect(&path).unwrap();

    let mut bytes = [0; 256];
    let (length, listener) = far.recv_from(&mut bytes).unwrap();
    assert_eq!(&bytes[..length], b"ATTACH probe_rx_events=1");
    let event = b"<3>AP-STA-CONNECTED 02:00:00:00:0a:ff";
    assert!(UnixDatagram::unbound().unwrap().send_to_addr(event, &listener).is_err(), "only hostapd is heard");
    far.send_to_addr(event, &listener).unwrap();
    assert_eq!(poll_fn(|cx| near.poll(cx)).await.unwrap(), event);

    near.request(PHONE, Request::Forget).unwrap();
    let length = far.recv(&mut bytes).unwrap();
    assert_eq!(&bytes[..length], b"DEAUTHENTICATE 02:00:00:00:0a:ff tx=0");
    drop(far);
    assert!(near.subscribe().is_err());
}

#[test]
fn frequencies_have_their_classes_and_channels() {
    let channels = [2412, 2472, 2484, 5180, 5320, 5500, 5825, 5935, 5955, 7115, 58_320].map(nl80211::channel_at);
    let low = [(81, 1), (81, 13), (82, 14), (115, 36), (118, 64), (121, 100), (125, 165)];
    assert_eq!(channels[..], [&low[..], &[(136, 2), (131, 1), (131, 233), (0, 0)]].concat());
}

#[test]
fn an_access_point_has_a_bss_only_while_it_is_on_the_air() {
    let number = |kind, value: u32| encode(kind, &value.to_ne_bytes());
    let idle = [number(ATTR_IFINDEX, 7), number(ATTR_IFTYPE, IFTYPE_AP), encode(ATTR_MAC, &PHONE.0)].concat();
    assert_eq!(nl80211::mode(Attributes(&idle)), Some((PortId(7), Mode::AccessPoint(None))));
    let on_air = [idle, number(ATTR_WIPHY_FREQ, 2437)].concat();
    let bss = Bss { bssid: PHONE, operating_class: 81, channel: 6 };
    assert_eq!(nl80211::mode(Attributes(&on_air)), Some((PortId(7), Mode::AccessPoint(Some(bss)))));
}

#[test]
fn a_crowd_of_probes_is_cut_to_its_limit() {
    let (mut probes, now) = (ProbeLimiter::default(), Instant::now());
    assert_eq!([0, 0].map(|number| probes.admit(now, stranger(number))), [true, false]);
    assert_eq!((1..10_000).filter(|number| probes.admit(now, stranger(*number))).count(), PROBERS_PER_PERIOD - 1);
    assert!(probes.admit(now + Duration::from_secs(1), stranger(0)));
}

#[test]
fn stations_that_never_finish_cost_few_polls_and_crowd_out_no_newcomer() {
    let (mut pending, start) = (PendingStations::default(), Instant::now());
    for number in 0..1_000 {
        pending.begin(start, stranger(number));
    }
    pending.begin(start, (PortId(1), PHONE));
    let mut polls = Vec::new();
    while let Some(now) = pending.deadline() {
        assert!(now - start < 2 * MAX_WAIT);
        polls.extend(pending.take_due(now));
    }
    assert_eq!(polls.iter().collect::<BTreeSet<_>>().len(), MAX_PENDING);
    assert!((20..100).contains(&polls.iter().filter(|(_, mac)| *mac == PHONE).count()));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(80211), ..ProptestConfig::default() })]

    #[test]
    fn a_station_reads_back(mac: [u8; 6], authorized: bool, silent_ms: u32, signal in i8::MIN..0, rate in 1..400_000_u32) {
        let answer = station_answer(Mac(mac), authorized, silent_ms, signal, rate);
        let station = Station {
            mac: Mac(mac),
            is_authorized: Some(authorized),
            silent_for: Duration::from_millis(silent_ms.into()),
            signal_dbm: Some(signal),
            bit_rate_kbps: Some(rate * 100),
        };
        prop_assert_eq!(nl80211::station(Attributes(&answer)), Some(station));

        let commands = [CMD_DEL_STATION, CMD_GET_INTERFACE, CMD_NEW_STATION];
        let datagram = commands.map(|command| netlink::message(30, 0, command, &answer)).concat();
        let expected = [Change::Removed, Change::Added].map(|change| (PortId(7), Mac(mac), change));
        prop_assert_eq!(nl80211::changes(&datagram).collect::<Vec<_>>(), expected);
    }

    #[test]
    fn damaged_netlink_is_survived(damage in vec((0..200_usize, any::<u8>()), 0..6), length in 0..200_usize) {
        let mut bytes = netlink::message(30, 0, CMD_NEW_STATION, &station_answer(PHONE, true, 0, -50, 540));
        let whole = bytes.len();
        for (at, byte) in damage {
bytes[at % whole] = byte;
}
        bytes.truncate(length);
        prop_assert!(nl80211::changes(&bytes).count() <= 1);
        let attributes = Attributes(bytes.get(20..).unwrap_or_default());
        nl80211::mode(attributes);
        prop_assert!(nl80211::station(attributes).and_then(|it| it.signal_dbm).is_none_or(|dbm| dbm < 0));
    }

    #[test]
    fn a_probe_reads_back_and_survives_damage(mac: [u8; 6], signal_dbm in i8::MIN..0, at in 0..48_usize, byte: u8) {
        let mut event = format!("<3>RX-PROBE-REQUEST sa={} signal={signal_dbm}", Mac(mac)).into_bytes();
        prop_assert_eq!(hostapd::parse(&event), Some((Mac(mac), Notification::Probe { signal_dbm })));
        event[at] = byte;
        prop_assert!(hostapd::parse(&event).is_none_or(|(_, heard)| heard != Notification::Connected));
        prop_assert_eq!(hostapd::parse(&event[..at.min(40)]), None);
    }
}
