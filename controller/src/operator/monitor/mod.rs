//! The read-only web server of `monitor.listen`: metrics, the topology and the live map.

pub mod http;
mod live_map;
mod metrics;

use std::{net::SocketAddr, sync::Arc, time::Duration};

use anyhow::Result;
use tokio::{
    net::{TcpListener, TcpStream},
    task::JoinSet,
    time,
};
use tracing::{debug, info, warn};

use self::{
    http::{Connection, HttpError},
    live_map::LiveMap,
};
use crate::operator::{
    diagnostics::ControlHandle,
    report::{export, unix_ms},
};

/// Further connections wait to be accepted.
const MAX_CONNECTIONS: usize = 32;
/// Viewers of the live map. They are fewer than the connections, so that they cannot keep a scrape out.
const MAX_VIEWERS: usize = 8;
/// How often the setting is read again, and a failed bind retried: the address may be one that the host gets later.
const RECHECK_INTERVAL: Duration = Duration::from_secs(1);
/// After a failure to accept, such as for lack of file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// A viewer gets the mesh this often even if nothing changes, so that each end notices when the other has gone.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(4);

macro_rules! page {
    ($($name:literal)*) => { &[$(($name, include_str!(concat!("page/", $name)))),*] };
}
const PAGE: &[(&str, &str)] = page!(
    "index.html" "style.css" "icon.svg"
    "main.js" "camera.js" "dom.js" "labels.js" "layout.js" "mesh.js" "panel.js" "scene.js"
);

/// Listens wherever the settings say. A monitor that cannot is no reason to stop the mesh, so it only warns.
pub async fn run(control: ControlHandle) {
    let (mut wanted, mut server, mut has_warned) = (None, JoinSet::new(), false);
    while let Ok(address) = control.with(|it| it.config.monitor).await {
        if std::mem::replace(&mut wanted, address) != address {
            server.shutdown().await;
            has_warned = false;
        }
        if let Some(address) = address.filter(|_| server.is_empty()) {
            match TcpListener::bind(address).await {
                Ok(listener) => {
                    info!("the map and the metrics are at http://{address}/");
                    server.spawn(accept(listener, address, control.clone()));
                }
                Err(_) if has_warned => {}
                Err(error) => {
                    warn!("cannot listen on {address} yet: {error}; check monitor.listen");
                    has_warned = true;
                }
            }
        }
        time::sleep(RECHECK_INTERVAL).await;
    }
}

async fn accept(listener: TcpListener, address: SocketAddr, control: ControlHandle) {
    let site = Arc::new(Site { control, live_map: LiveMap::default(), is_private: address.ip().is_loopback() });
    let mut connections = JoinSet::new();
    let accepting = async {
        loop {
            tokio::select! {
                Some(_) = connections.join_next() => {}
                accepted = listener.accept(), if connections.len() < MAX_CONNECTIONS => match accepted {
                    Ok((stream, _)) => drop(connections.spawn(site.clone().serve(stream))),
                    Err(_) => time::sleep(ACCEPT_PAUSE).await,
                },
            }
        }
    };
    tokio::join!(accepting, site.live_map.run(&site.control));
}

struct Site {
    control: ControlHandle,
    live_map: LiveMap,
    is_private: bool,
}

impl Site {
    async fn serve(self: Arc<Self>, stream: TcpStream) {
        let mut connection = Connection::new(stream);
        if let Err(error) = self.respond(&mut connection).await {
            match error.downcast::<HttpError>() {
                Ok(error) => drop(connection.refuse(error).await),
                Err(error) => debug!("monitor: {error:#}"),
            }
        }
    }

    async fn respond(&self, connection: &mut Connection) -> Result<()> {
        let request = connection.read().await?;
        // Any web site could point a name of its own at a browser's loopback, and read the clients' names.
        if self.is_private && request.names_a_stranger {
            Err(HttpError("421 Misdirected Request", "on a loopback address, use that address or localhost"))?;
        }
        let name = request.path.strip_prefix('/').unwrap_or_default();
        match if name.is_empty() { "index.html" } else { name } {
            "metrics" => {
                connection.send(metrics::CONTENT_TYPE, &self.control.with(|it| metrics::render(it)).await??).await
            }
            "topology.json" => {
                connection.send("application/json", &export::netjson(&self.control.topology().await?).to_string()).await
            }
            "topology.dot" => connection.send("text/plain", &export::graphviz(&self.control.topology().await?)).await,
            "live" => self.stream(connection).await,
            name => {
                let missing = HttpError("404 Not Found", "there are /, /metrics, /topology.json and /topology.dot");
                let (_, text) = PAGE.iter().find(|(file, _)| *file == name).ok_or(missing)?;
                let kind = match name.rsplit('.').next() {
                    Some("html") => "text/html",
                    Some("css") => "text/css",
                    Some("svg") => "image/svg+xml",
                    _ => "text/javascript",
                };
                connection.send(kind, text).await
            }
        }
    }

    /// Server-sent events, each a whole state of the mesh. A slow viewer skips some.
    async fn stream(&self, connection: &mut Connection) -> Result<()> {
        let full = HttpError("503 Service Unavailable", "the map has as many viewers as it may");
        let mut states = self.live_map.watch(MAX_VIEWERS).ok_or(full)?;
        let wants_body = connection.begin("200 OK", "text/event-stream", None).await?;
        while wants_body && !connection.has_hung_up() {
            let state = states.borrow_and_update().clone();
            if let Some(mesh) = state {
                connection.write(&[&format!("data: {{\"now_ms\":{},\"mesh\":", unix_ms()), &mesh, "}\n\n"]).await?;
            }
            let _ = time::timeout(HEARTBEAT_INTERVAL, states.changed()).await;
        }
        Ok(())
    }
}
