//! What the live map shows, gathered once for all viewers and only while there are any. This node knows the topology,
//! the clients and their moves; only the gateways know which flows are redirected, so it asks them.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use anyhow::{Result, bail};
use serde::Serialize;
use tokio::{
    sync::{Notify, watch},
    task::JoinSet,
    time::{self, Instant},
};

use crate::operator::{
    diagnostics::ControlHandle,
    report::{Answer, Cursor, Event, EventBatch, Id, Kind, Question, Redirect, Topology},
};

/// The longest that an event waits to be shown.
const TICK: Duration = Duration::from_millis(200);
/// For what changes without an event, such as a link's quality, and for each gateway.
const REFRESH_INTERVAL: Duration = Duration::from_secs(1);
/// Gateways that are being asked at once.
const MAX_QUERIES: usize = 8;
/// The latest events that the map lists.
const MAX_EVENTS: usize = 60;

/// The JSON of a [`Mesh`], once there is one.
type State = Option<Arc<str>>;

#[derive(Default)]
pub struct LiveMap {
    states: watch::Sender<State>,
    wanted: Notify,
}

/// `Mesh` in page/mesh.js is the other end.
#[derive(Serialize)]
struct Mesh<'a> {
    #[serde(flatten)]
    topology: &'a Topology,
    redirects: Vec<&'a Redirect>,
    events: &'a VecDeque<Event>,
    event_count: u64,
}

impl LiveMap {
    /// `None` if there are `limit` viewers already.
    pub fn watch(&self, limit: usize) -> Option<watch::Receiver<State>> {
        self.wanted.notify_one();
        (self.states.receiver_count() < limit).then(|| self.states.subscribe())
    }

    pub async fn run(&self, control: &ControlHandle) {
        loop {
            self.wanted.notified().await;
            // It fails only as the node stops.
            let _ = self.follow(control).await;
            self.states.send_replace(None);
        }
    }

    async fn follow(&self, control: &ControlHandle) -> Result<()> {
        let (mut gathered, mut cursor, mut next_refresh) = (Gathered::default(), Cursor::default(), Instant::now());
        while self.states.receiver_count() > 0 {
            let count = gathered.event_count;
            loop {
                let Answer::News(batch) = control.ask(Question::News(Some(cursor))).await? else {
                    bail!("the node answered another question")
                };
                if std::mem::replace(&mut cursor, batch.next) == batch.next {
                    break;
                }
                gathered.add(batch, |kind| kind != Kind::Route);
            }
            gathered.take_answers();
            if gathered.event_count != count || next_refresh <= Instant::now() {
                next_refresh = Instant::now() + REFRESH_INTERVAL;
                let topology = control.topology().await?;
                gathered.ask_gateways(control, &topology);
                let redirects = gathered.gateways.values().flat_map(|gateway| &gateway.redirects).collect();
                let mesh = Mesh {
                    topology: &topology,
                    redirects,
                    events: &gathered.events,
                    event_count: gathered.event_count,
                };
                let state = Some(serde_json::to_string(&mesh)?.into());
                if *self.states.borrow() != state {
                    self.states.send_replace(state);
                }
            }
            time::sleep(TICK).await;
        }
        Ok(())
    }
}

#[derive(Default)]
struct Gathered {
    events: VecDeque<Event>,
    event_count: u64,
    gateways: BTreeMap<Id, Gateway>,
    queries: JoinSet<(Id, Vec<Redirect>, Option<EventBatch>)>,
}

#[derive(Default)]
struct Gateway {
    redirects: Vec<Redirect>,
    cursor: Option<Cursor>,
    asked: Option<Instant>,
    is_awaited: bool,
}

impl Gathered {
    fn add(&mut self, batch: EventBatch, is_wanted: impl Fn(Kind) -> bool) {
        // A change of a client's home has nothing to show until a flow is redirected.
        let is_home = |event: &Event| event.kind == Kind::Ownership && event.from.is_some() && event.to.is_empty();
        for event in batch.into_events().filter(|event| is_wanted(event.kind) && !is_home(event)) {
            if self.events.len() == MAX_EVENTS {
                self.events.pop_front();
            }
            self.events.push_back(event);
            self.event_count += 1;
        }
    }

    /// Those that have waited longest come first.
    fn ask_gateways(&mut self, control: &ControlHandle, topology: &Topology) {
        let ids = topology.nodes.iter().filter(|node| node.gateway).map(|node| node.id);
        self.gateways = ids.map(|id| (id, self.gateways.remove(&id).unwrap_or_default())).collect();
        let is_due = |it: &Gateway| !it.is_awaited && it.asked.is_none_or(|at| at.elapsed() >= REFRESH_INTERVAL - TICK);
        while self.queries.len() < MAX_QUERIES
            && let Some((&id, gateway)) =
                self.gateways.iter_mut().filter(|(_, it)| is_due(it)).min_by_key(|(_, it)| it.asked)
        {
            (gateway.asked, gateway.is_awaited) = (Some(Instant::now()), true);
            let (control, cursor, is_other) = (control.clone(), gateway.cursor, id != topology.seen_from.id);
            self.queries.spawn(async move {
                let ask = |question| control.ask(Question::At(id, Box::new(question)));
                let Ok(Answer::Redirects(redirects)) = ask(Question::Redirects).await else {
                    return (id, Vec::new(), None);
                };
                let batch = if is_other && let Ok(Answer::News(batch)) = ask(Question::News(cursor)).await {
                    Some(batch)
                } else {
                    None
                };
                (id, redirects, batch)
            });
        }
    }

    fn take_answers(&mut self) {
        while let Some(Ok((id, redirects, batch))) = self.queries.try_join_next() {
            if let Some(gateway) = self.gateways.get_mut(&id) {
                (gateway.redirects, gateway.is_awaited) = (redirects, false);
                gateway.cursor = batch.as_ref().map(|batch| batch.next).or(gateway.cursor);
            }
            if let Some(batch) = batch {
                self.add(batch, |kind| kind == Kind::Ownership);
            }
        }
    }
}
