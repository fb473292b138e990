//! A layer-3 device, such as WireGuard or PPP. This runs before the device's other program and gives each packet an
//! Ethernet header, so that no stage needs a second set of offsets. The kernel takes it off again on the way out.

use aya_ebpf::{macros::classifier, programs::TcContext};

use crate::{
    packet::{Packet, Tc},
    parcel::BARE,
    wire::Ethernet,
};

#[classifier]
fn add_ethernet_tc(context: TcContext) -> i32 {
    let mut packet = Tc(context);
    let ethertype = packet.protocol();
    // Without the header, the next program would misread the packet.
    if packet.prepend(BARE.into()).is_err() {
        return Tc::DROP as i32;
    }
    if let Ok(frame) = packet.view::<Ethernet>(0_u8) {
        frame.ethertype = ethertype;
    }
    Tc::PASS as i32
}
