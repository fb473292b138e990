//! The paths and names that earlier releases made public. Each stands for an item that has moved or been renamed.

#![allow(deprecated)]

/// Declares each old module as a deprecated copy of the new one's public items.
macro_rules! moved {
    ($($old:ident => $first:ident $(:: $rest:ident)* { $($renamed:item)* })*) => {$(
        #[deprecated = "moved; see the module that it re-exports"]
        pub mod $old {
            #[allow(unused_imports, reason = "every item may have been renamed")]
            pub use crate::$first $(:: $rest)*::*;
            $($renamed)*
        }
    )*};
}

moved! {
    dataplane => kernel {
        moved! {
            kept => kernel::replay_buffer {
                #[deprecated = "renamed to `ReplayBuffer`"]
                pub type KeptPackets = ReplayBuffer;
            }

            load => kernel::load {
                pub use crate::kernel::pins::PINNED;
            }

            scan => kernel::scan {
                use aya::Pod;

                use super::plain::split;

                /// Takes any `Pod`, where the present one wants zerocopy's traits too.
                #[derive(Default)]
                pub struct Scan {
                    next: Option<u32>,
                    is_done: bool,
                }

                impl Scan {
                    pub fn is_done(&self) -> bool {
                        self.is_done
                    }

                    pub fn step<K: Pod, V: Pod>(&mut self, table: &Table<K, V>) -> Vec<(K, V)> {
                        let entries;
                        (entries, self.next) =
                            batch_with(table, self.next, |key, value| Some((split(key)?.0, split(value)?.0)));
                        self.is_done = self.next.is_none();
                        entries
                    }
                }

                pub fn entries<K: Pod, V: Pod>(table: &Table<K, V>) -> impl Iterator<Item = (K, V)> + '_ {
                    let mut scan = Scan::default();
                    std::iter::from_fn(move || (!scan.is_done()).then(|| scan.step(table))).flatten()
                }

                #[deprecated = "use `entries`, and the table's `remove`"]
                pub fn retain<K: Pod, V: Pod>(table: &mut Table<K, V>, keep: impl Fn(&K) -> bool) {
                    for (key, _) in entries(table).filter(|(key, _)| !keep(key)).collect::<Vec<_>>() {
                        let _ = table.remove(&key);
                    }
                }
            }

            writer => kernel::writer {
                pub use baton_model::entries::{first_settings, outer_address};

                impl Writer {
                    #[deprecated = "use `write`, which tries again what fails"]
                    pub fn apply(&mut self, change: baton_proto::Change) -> Result<(), Full> {
                        self.write_once(change)
                    }
                }
            }
        }

        #[deprecated = "use zerocopy's `IntoBytes` and `FromBytes`"]
        pub mod plain {
            use aya::Pod;

            pub fn bytes_of<T: Pod>(value: &T) -> &[u8] {
                // SAFETY: a `Pod` has no padding, so every byte of it is initialised.
                unsafe { std::slice::from_raw_parts(std::ptr::from_ref(value).cast(), size_of::<T>()) }
            }

            pub fn split<T: Pod>(bytes: &[u8]) -> Option<(T, &[u8])> {
                let (head, rest) = bytes.split_at_checked(size_of::<T>())?;
                // SAFETY: `head` has the size of a `T`, and any bytes are a valid `Pod`.
                Some((unsafe { head.as_ptr().cast::<T>().read_unaligned() }, rest))
            }
        }
    }

    host => os::host {
        moved! {
            own => os::host::veth {}

            sockets => os::host::sockets {
                pub use crate::os::host::sockets::open_tunnel_socket as open_wire;
            }

            uplink => os::host::uplink {
                #[deprecated = "renamed to `UplinkRoute`"]
                pub type Way = UplinkRoute;
                #[deprecated = "renamed to `UplinkRoutes`"]
                pub type Ways = UplinkRoutes;
            }
        }

        impl supervisor::Supervisor {
            #[deprecated = "renamed to `ping_watchdog`"]
            pub fn show_life(&mut self, now: baton_proto::Instant) {
                self.ping_watchdog(now);
            }
        }
    }

    state => os::state {}

    wifi => os::wifi {
        moved! {
            hostapd => os::wifi::hostapd {
                #[deprecated = "renamed to `Notification`"]
                pub type Heard = Notification;
            }

            passphrases => os::wifi::passphrases {
                #[deprecated = "renamed to `KeyReport`"]
                pub type Proof = KeyReport;
            }
        }
    }

    dns => slowpath::dns {
        #[deprecated = "renamed to `LookupResult`"]
        pub type Finding = LookupResult;
    }

    exceptions => slowpath::exceptions {}

    frames => slowpath::frames {
        moved! {
            errors => slowpath::frames::errors {
                pub use crate::slowpath::frames::errors::challenge_syn as poke;
            }

            overlay => slowpath::frames::overlay {
                #[deprecated = "renamed to `OverlayPacket`"]
                pub type Parcel = OverlayPacket;
            }
        }

        use baton_model::HeaderExt;

        impl overlay::OverlayPacket {
            #[deprecated = "use `HeaderExt::last_attempt` on the header"]
            pub fn replayed(self) -> Self {
                Self { header: self.header.last_attempt(), ..self }
            }

            #[deprecated = "use `HeaderExt::pending_nodes` on the header"]
            pub fn pending(&self) -> impl Iterator<Item = baton_schema::NodeId> {
                self.header.pending_nodes()
            }
        }

        impl ip::Packet<'_> {
            #[deprecated = "renamed to `has_valid_checksum`"]
            pub fn has_sound_checksum(self) -> bool {
                self.has_valid_checksum()
            }
        }
    }

    doctor => operator::doctor {}

    monitor => operator::monitor {
        moved! {
            http => operator::monitor::http {
                pub use crate::operator::monitor::http::HttpError as Refusal;
                #[deprecated = "renamed to `Connection`"]
                pub type Exchange = Connection;
            }
        }

        #[deprecated = "use `operator::monitor::run`"]
        pub async fn run(desk: super::insight::Desk) {
            desk.through(crate::operator::monitor::run).await
        }
    }

    report => operator::report {
        #[deprecated = "renamed to `ControlClient`"]
        pub type Line<'a> = ControlClient<'a>;
        #[deprecated = "renamed to `EventBatch`"]
        pub type News = EventBatch;
    }
}

/// A released job could change the node, where a request only reads it. These types adapt the one to the other.
#[deprecated = "moved to `operator::diagnostics`"]
pub mod insight {
    use std::{
        collections::BTreeMap,
        net::IpAddr,
        ops::{Deref, DerefMut},
    };

    use anyhow::{Context, Result};
    use baton_proto::{Event, Node};
    use baton_schema::{NodeId, Reason};
    use tokio::sync::{mpsc, oneshot};

    use crate::{
        config::Config,
        kernel::{counters::Counters, load::Programs},
        operator::{
            diagnostics::{self, ControlHandle, DaemonView, Diagnostics, Output, Request},
            report::{self, Answer, Question},
        },
        os::host::{system::now, watcher::Snapshot},
        slowpath::frames::overlay::OverlayPacket,
    };

    #[deprecated = "use `Request`"]
    pub type Job = Box<dyn FnOnce(&mut Inside) + Send>;

    #[deprecated = "use `ControlHandle`"]
    #[derive(Clone)]
    pub struct Desk(mpsc::Sender<Job>);

    impl Desk {
        pub fn new() -> (Self, mpsc::Receiver<Job>) {
            let (sender, jobs) = mpsc::channel(16);
            (Self(sender), jobs)
        }

        pub async fn with<T: Send + 'static>(&self, work: impl FnOnce(&mut Inside) -> T + Send + 'static) -> Result<T> {
            let (reply, replied) = oneshot::channel();
            let _ = self.0.send(Box::new(|inside| drop(reply.send(work(inside))))).await;
            replied.await.ok().context("the node is stopping")
        }

        pub async fn topology(&self) -> Result<report::Topology> {
            self.through(|control| async move { control.topology().await }).await
        }

        pub async fn ask(&self, question: Question) -> Result<Answer> {
            self.through(|control| async move { control.ask(question).await }).await
        }

        /// Runs `work` with a handle whose requests become jobs.
        pub(super) async fn through<F: Future>(&self, work: impl FnOnce(ControlHandle) -> F) -> F::Output {
            let (control, requests) = ControlHandle::new();
            tokio::join!(work(control), self.clone().forward(requests)).0
        }

        async fn forward(self, mut requests: mpsc::Receiver<Request>) {
            while let Some(request) = requests.recv().await {
                let _ = self.0.send(Box::new(|inside| inside.run(request))).await;
            }
        }
    }

    #[deprecated = "use `Diagnostics`"]
    pub struct Insight {
        diagnostics: Diagnostics,
        /// Until the first message, by when there is a runtime to forward the requests on.
        idle: Option<(Desk, mpsc::Receiver<Request>)>,
    }

    impl Insight {
        pub fn new(desk: Desk) -> Self {
            let (control, requests) = ControlHandle::new();
            Self { diagnostics: Diagnostics::new(control), idle: Some((desk, requests)) }
        }

        pub fn note(&mut self, notice: baton_proto::Notice) {
            self.diagnostics.note(notice);
        }

        pub fn note_change(&mut self, change: baton_proto::Change, node: &Node) {
            self.diagnostics.note_change(change, node);
        }

        pub fn take_ping(&mut self, me: NodeId, frame: &[u8]) -> Result<Option<OverlayPacket>, Reason> {
            self.diagnostics.take_ping(me, frame)
        }

        pub fn take_letter(&mut self, from: NodeId, bytes: &[u8]) -> Result<(), Reason> {
            if let Ok(runtime) = tokio::runtime::Handle::try_current()
                && let Some((desk, requests)) = self.idle.take()
            {
                runtime.spawn(desk.forward(requests));
            }
            self.diagnostics.take_message(from, bytes)
        }
    }

    /// For the field `journal`.
    impl Deref for Insight {
        type Target = Diagnostics;

        fn deref(&self) -> &Diagnostics {
            &self.diagnostics
        }
    }

    impl DerefMut for Insight {
        fn deref_mut(&mut self) -> &mut Diagnostics {
            &mut self.diagnostics
        }
    }

    #[deprecated = "use `DaemonView`"]
    pub struct Inside<'a> {
        pub node: &'a mut Node,
        pub insight: &'a mut Insight,
        pub config: &'a Config,
        pub programs: &'a Programs,
        pub counters: &'a Counters,
        pub host: &'a Snapshot,
        pub interfaces: Vec<report::Interface>,
        pub parcels: Vec<OverlayPacket>,
    }

    macro_rules! views {
        ($($name:ident($($argument:ident: $kind:ty)?) -> $answer:ty;)*) => {$(
            pub fn $name(&self $(, $argument: $kind)?) -> $answer {
                self.read(|view| view.$name($($argument)?))
            }
        )*};
    }

    impl Inside<'_> {
        views! {
            status() -> report::Status;
            nodes() -> Vec<report::Node>;
            neighbours() -> Vec<report::Neighbour>;
            clients() -> Vec<report::Client>;
            drops() -> BTreeMap<String, u64>;
            handoffs(client: Option<String>) -> Vec<report::Handoff>;
            topology() -> report::Topology;
            redirects() -> Vec<report::Redirect>;
        }

        /// None of the views reads the diagnostics, so blank ones do.
        fn read<T>(&self, read: impl FnOnce(&DaemonView) -> T) -> T {
            let Self { config, programs, counters, host, .. } = *self;
            let (node, diagnostics) = (&*self.node, &mut Diagnostics::new(ControlHandle::new().0));
            let (interfaces, (map_health, outputs)) = (self.interfaces.clone(), Default::default());
            read(&DaemonView { node, diagnostics, config, programs, counters, map_health, host, interfaces, outputs })
        }

        fn run(&mut self, request: Request) {
            let Self { config, programs, counters, host, .. } = *self;
            let (node, diagnostics) = (&*self.node, &mut self.insight.diagnostics);
            let (interfaces, (map_health, outputs)) = (self.interfaces.clone(), Default::default());
            let mut view =
                DaemonView { node, diagnostics, config, programs, counters, map_health, host, interfaces, outputs };
            request(&mut view);
            for output in view.outputs {
                match output {
                    Output::Event(event) => self.node.handle(now(), event),
                    Output::Send { to, bytes } => self.node.handle(now(), Event::Post { to, bytes: &bytes }),
                    Output::Inject(packet) => self.parcels.push(packet),
                }
            }
        }
    }

    #[deprecated = "moved to `operator::diagnostics`"]
    pub struct FlowListing(diagnostics::FlowListing);

    impl FlowListing {
        pub fn new(inside: &Inside, client: Vec<IpAddr>, owner: Option<String>) -> Result<Self> {
            inside.read(|view| diagnostics::FlowListing::new(view, client, owner)).map(Self)
        }

        pub async fn next_batch(&mut self) -> Option<Vec<report::Flow>> {
            self.0.next_batch().await
        }
    }
}
