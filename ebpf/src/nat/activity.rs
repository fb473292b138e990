//! Records the packets of each direction of a flow, for the controller to expire the flow by.

use baton_schema::{RoughStamp, Stamp};

use crate::{context::lookups::Activity, headers::transport::Tcp, maps::Shared};

#[inline(always)]
pub fn record(activity: Activity, now: Stamp, used: &Shared<RoughStamp>, tcp_seen: &Shared<u8>) {
    // Anybody can send an error, so one must not keep a flow alive (RFC 5508).
    if !activity.is_icmp_error {
        used.update(RoughStamp::of(now));
        let earlier = if activity.tcp_flags & Tcp::SYN != 0 { 0 } else { tcp_seen.get() };
        tcp_seen.update(earlier | activity.tcp_flags & !Tcp::SYN);
    }
}
