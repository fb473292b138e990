//! Each program by itself, under `BPF_PROG_TEST_RUN`, on the packet that it sees most.

use baton_packets::frames::udp_with;
use baton_packets::world::*;
use baton_packets::{Hook, Rig};
use baton_schema::overlay::kind::{TO_CLIENT, TO_GATEWAY};
use baton_schema::protocol;

use super::report::Report;
use super::rounds::{Trial, alternate};

/// The programs change the packet, so the kernel cannot repeat a run itself.
const RUNS: u32 = 200;

pub fn measure(report: &mut Report, rounds: usize) {
    // The rig moves its thread into another namespace.
    std::thread::scope(|scope| {
        scope.spawn(|| {
            [(Hook::Tc, "tc"), (Hook::Xdp, "xdp")].map(|(hook, name)| measure_hook(report, hook, name, rounds))
        });
    });
}

fn measure_hook(report: &mut Report, hook: Hook, suffix: &str, rounds: usize) {
    let mut rig = Rig::lock(hook);
    rig.set_settings(settings_for(FAR));
    let packet = |source, destination| udp_with(source, destination, &[0; 18]);
    let wrapped = |kind, node, packet| EAST.sends(header(kind, EAST.id, &[node]), &packet);
    let mut cases = Vec::new();
    for addresses in [[ALICE.ip, BOB.ip, SERVER, PUBLIC], [ALICE.v6().ip, BOB.v6().ip, SERVER6, PUBLIC6]] {
        let [alice, bob, server, (public, _)] = addresses.map(|address| (address, 5000));
        rig.own_flow(flow_key(protocol::UDP, bob, server), NAT_PORT);
        let of_family = [
            ("check and wrap", ACCESS, ALICE.sends(&packet(alice, server))),
            ("relay", BACKBONE, wrapped(TO_CLIENT, WEST.id, packet(server, bob))),
            ("translate and unwrap", BACKBONE, wrapped(TO_GATEWAY, HERE, packet(bob, server))),
            ("unwrap and deliver", BACKBONE, wrapped(TO_CLIENT, HERE, packet(server, alice))),
            ("translate and wrap", UPLINK, from_router(&packet(server, (public, NAT_PORT)))),
        ];
        cases
            .extend(of_family.map(|(job, interface, frame)| (format!("{job}, {}", public.family()), interface, frame)));
    }
    for (job, interface, frame) in &cases {
        assert_eq!(rig.receive(*interface, frame).sent.len(), 1, "\"{job}\" sent nothing");
    }

    report.section(&format!("The {} programs alone, with the test run's own timing", suffix.to_uppercase()));
    let rig = &*rig;
    let trials = cases.iter().map(|(_, interface, frame)| -> Trial {
        Box::new(move || {
            (0..RUNS).map(|_| rig.time(*interface, frame).as_nanos() as f64).sum::<f64>() / f64::from(RUNS)
        })
    });
    for ((job, interface, _), time) in cases.iter().zip(alternate(trials.collect(), rounds)) {
        report.figure(&format!("{}_{suffix}: {job}", interface.role), &time, "ns", None);
    }
    for interface in [ACCESS, BACKBONE, SHARED, UPLINK] {
        let info = rig.program(hook, interface).info().expect("a loaded program");
        let instructions = info.size_translated().expect("a program's size") / 8;
        report.figure(
            &format!("{}_{suffix}: instructions, on all paths", interface.role),
            f64::from(instructions),
            "",
            None,
        );
    }
}
