//! The [`Syntax`] of values that are Baton's own: names, addresses, modes and the like.

use std::{
    net::SocketAddr,
    ops::RangeInclusive,
    path::{Path, PathBuf},
};

use anyhow::{Result, anyhow, ensure};
use baton_proto::{ClientPrefix, Community, Handoff, Medium, Routing};
use baton_schema::{Family, Ip};
use serde::{Serialize, de::SeqAccess};
use toml::Value;

use super::{
    settings::{Attach, Ipv6},
    syntax::{List, Syntax, number, string, to_serde},
    values::{self, ATTACHES, HANDOFFS, MEDIA, ROUTINGS, choice, name_of},
};
use crate::os::network::Network;

/// Declares the syntax of each kind of string, from the function that parses it and the one that prints it.
macro_rules! strings {
    ($($syntax:ident: $setting:ty = $parse:expr, $print:expr;)*) => {$(
        pub struct $syntax;

        impl Syntax for $syntax {
            type Setting = $setting;

            fn read(value: Value) -> Result<$setting> {
                string(&value, $parse)
            }

            fn write(setting: &$setting) -> impl Serialize {
                let print: fn(&$setting) -> String = $print;
                print(setting)
            }
        }
    )*};
}

strings! {
    NodeName: String = values::node_name, String::clone;
    InterfaceName: String = values::interface, String::clone;
    CommunityName: Community = |text| Ok(text.parse()?), ToString::to_string;
    DomainOrOff: Option<String> = values::domain, or_off;
    Ipv4Pool: ClientPrefix = values::client_prefix, ToString::to_string;
    Ipv6Pool: Ipv6 = values::ipv6, ToString::to_string;
    RemoteAddress: Ip = values::address, ToString::to_string;
    PeerAddress: SocketAddr = values::peer, ToString::to_string;
    TcpEndpoint: SocketAddr = values::endpoint, ToString::to_string;
    ListenerOrOff: Option<SocketAddr> = values::listener, or_off;
    AllowedNetwork: Network = values::allowed_network, ToString::to_string;
    NatPorts: RangeInclusive<u16> = values::nat_ports, |ports| format!("{}-{}", ports.start(), ports.end());
    RoutingMode: Routing = |text| choice(text, ROUTINGS), |mode| name_of(*mode, ROUTINGS).into();
    HandoffMode: Handoff = |text| choice(text, HANDOFFS), |mode| name_of(*mode, HANDOFFS).into();
    AttachMode: Attach = |text| choice(text, ATTACHES), |mode| name_of(*mode, ATTACHES).into();
    LinkKind: Medium = |text| choice(text, MEDIA), |kind| name_of(*kind, MEDIA).into();
}

fn or_off(setting: &Option<impl ToString>) -> String {
    setting.as_ref().map_or("off".into(), ToString::to_string)
}

pub struct FilePath;

impl Syntax for FilePath {
    type Setting = PathBuf;

    fn read(value: Value) -> Result<PathBuf> {
        string(&value, |text| {
            ensure!(!text.is_empty() && !text.contains(char::is_control), "{text:?} is not a path");
            ensure!(!text.starts_with('~'), "only a shell knows what ~ means; write the whole path");
            Ok(text.into())
        })
    }

    fn resolve(path: PathBuf, folder: &Path) -> PathBuf {
        folder.join(path)
    }

    fn write(path: &PathBuf) -> impl Serialize {
        path.to_string_lossy()
    }
}

/// `[latitude, longitude]`.
pub struct Position;

impl Position {
    fn of(items: &[Value]) -> Result<[f64; 2]> {
        match items {
            [latitude, longitude] => Ok([number(latitude, -85.0..=85.0)?, number(longitude, -180.0..=180.0)?]),
            _ => Err(anyhow!("write the latitude and the longitude in degrees, such as [45.1934, 5.7685]")),
        }
    }
}

impl Syntax for Position {
    type Setting = [f64; 2];

    fn read(value: Value) -> Result<[f64; 2]> {
        Self::of(&[value])
    }

    fn read_list<'de, A: SeqAccess<'de>>(mut list: A) -> Result<[f64; 2], A::Error> {
        let items: Vec<Value> = std::iter::from_fn(|| list.next_element().transpose()).collect::<Result<_, _>>()?;
        Self::of(&items).map_err(to_serde)
    }

    fn write(position: &[f64; 2]) -> impl Serialize {
        position
    }
}

/// Of each family: as many as glibc and Android use.
const MAX_NAME_SERVERS: usize = 3;

type Addresses = List<RemoteAddress, { 2 * MAX_NAME_SERVERS }>;

pub struct NameServers;

impl Syntax for NameServers {
    type Setting = Vec<Ip>;

    fn read(value: Value) -> Result<Vec<Ip>> {
        Addresses::read(value)
    }

    fn read_list<'de, A: SeqAccess<'de>>(list: A) -> Result<Vec<Ip>, A::Error> {
        let servers = Addresses::read_list(list)?;
        let count = |family| servers.iter().filter(|server| server.family() == family).count();
        match Family::ALL.into_iter().find(|family| count(*family) > MAX_NAME_SERVERS) {
            Some(family) => {
                Err(to_serde(anyhow!("it has too many {family} addresses; the limit is {MAX_NAME_SERVERS}")))
            }
            None => Ok(servers),
        }
    }

    fn write(servers: &Vec<Ip>) -> impl Serialize {
        Addresses::write(servers)
    }
}
