//! A client's packets to the name server, and a resolver's answers. The only resolver is this target's, on loopback.

#![no_main]

use std::{
    net::{TcpListener, UdpSocket},
    sync::LazyLock,
    time::Duration,
};

use baton::slowpath::dns::{Forwarder, Resolvers};
use baton_fuzz::{Input, file_with, packets};
use tokio::{runtime, task, time};

static RESOLVER: LazyLock<(UdpSocket, TcpListener)> = LazyLock::new(|| {
    let tcp = TcpListener::bind("127.0.0.1:0").expect("a TCP port");
    let udp = UdpSocket::bind(tcp.local_addr().unwrap()).expect("the same UDP port");
    udp.set_nonblocking(true).and(tcp.set_nonblocking(true)).unwrap();
    (udp, tcp)
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let ((udp, tcp), mut input) = (&*RESOLVER, Input(bytes));
    let resolvers = Resolvers::from_file(file_with(b"nameserver 127.0.0.1").into(), udp.local_addr().unwrap().port());
    runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
        let (mut forwarder, mut connections) = (Forwarder::new(resolvers), Vec::new());
        while !input.is_spent() {
            let _ = forwarder.handle(&packets::packet(&mut input), packets::CLIENT, 1216);
            for _ in 0..3 {
                task::yield_now().await;
                connections.extend(tcp.accept());
                if let Ok((_, asker)) = udp.recv_from(&mut [0; 1]) {
                    let mut answer = input.string().to_vec();
                    answer.resize(answer.len() * usize::from(input.byte() % 32 + 1), 0);
                    udp.send_to(&answer, asker).expect("answering");
                }
            }
            let replies = async {
                loop {
                    forwarder.next().await;
                }
            };
            if input.is_spent() {
                let _: Result<(), _> = time::timeout(Duration::ZERO, replies).await;
            }
        }
    });
});
