//! The public Rust items of Baton 0.1.0, as its rustdoc lists them. `controller/tests/released_api.rs` compiles this.

items!(baton_schema:
    Cause Client Exception Family Flow FlowKey FlowOpened Ip Kept KeptKey LAYOUT_VERSION Link LinkKey Mac NodeId
    Outcome PerFamily Port Prefix Reason Return ReturnKey RoughStamp Route Settings Stamp Tally Uplink
);
variants!(baton_schema::Cause:
    Control EchoReply Client Dns UnknownFlow EarlyFragment EarlyFragmentFromUplink Oversize OversizeForUplink Piece
    TimeExceeded UnknownSource Miss Ping Multicast
);
members!(baton_schema::Cause: from_number);
fields!(baton_schema::Client: servers ifindex port community heard delivered sources flags);
members!(baton_schema::Client: DIVERTS KEEPS NODE);
fields!(baton_schema::Exception: at ifindex length mtu segment_size cause wrapped padding);
variants!(baton_schema::Family: V4 V6);
members!(baton_schema::Family: ALL header_bytes);
fields!(baton_schema::Flow: remote owner remote_port public_port tcp_seen padding used);
fields!(baton_schema::FlowKey: client remote client_port remote_port protocol padding);
members!(baton_schema::FlowKey: is_connectionless);
fields!(baton_schema::FlowOpened: key remote);
fields!(baton_schema::Ip: 0);
members!(baton_schema::Ip: NONE PROBER ROUTER as_v4 as_v6 family halves is_link_local is_unspecified v4 words);
fields!(baton_schema::Kept: at start end delivered frame);
fields!(baton_schema::KeptKey: client slot);
fields!(baton_schema::Link:
    peer secret destination_mac source_mac source_ip destination_ip destination_port mtu flags sent heard
);
members!(baton_schema::Link: UNRESOLVED XDP);
fields!(baton_schema::LinkKey: ifindex secret);
fields!(baton_schema::Mac: 0);
members!(baton_schema::Mac: BROADCAST ZERO is_group);
fields!(baton_schema::NodeId: 0);
members!(baton_schema::NodeId: NONE is_none mac);
variants!(baton_schema::Outcome:
    Forwarded Delivered SentOut CameIn Redirected Cloned Answered Excepted Claimed Held CameInIpv6
);
members!(baton_schema::Outcome: ALL SLOTS meaning name);
fields!(baton_schema::PerFamily<u8>: 0);
fields!(baton_schema::Port: gateway_mac flags community);
members!(baton_schema::Port: BEACON HOST STEERED XDP);
fields!(baton_schema::Prefix: network mask);
members!(baton_schema::Prefix: EMPTY contains length new);
variants!(baton_schema::Reason:
    Malformed UnsupportedProtocol NotForGateway SpoofedSource UnknownClient ClientAway NoGateway NoRoute HopLimit
    UnknownLink UnknownVersion ForbiddenDestination NoFlow NatPortsExhausted FlowTableFull ClientFlowLimit
    OrphanFragment TooBig RateLimited ControllerBusy HoldFull HoldExpired KernelRefused BadSignature Replayed
    TableFull NoFreeAddress JournalFull RogueDhcp RogueRouter TooManyAddresses OtherCommunity
);
members!(baton_schema::Reason: ALL SLOTS meaning name);
fields!(baton_schema::Return: client client_port tcp_seen padding used);
fields!(baton_schema::ReturnKey: remote public_port remote_port protocol family padding);
members!(baton_schema::ReturnKey: of);
fields!(baton_schema::RoughStamp: 0);
members!(baton_schema::RoughStamp: of stamp);
fields!(baton_schema::Route: link padding used);
fields!(baton_schema::Settings: layout_version node nearest_gateway clients virtual_gateway mss flags padding);
members!(baton_schema::Settings: DIVERTING ON_DEMAND);
fields!(baton_schema::Tally: packets bytes);
fields!(baton_schema::Uplink:
    ifindex flows_per_client address on_link mac router_mac mtu flags first_port port_count connectionless_ports
    allowed
);
members!(baton_schema::Uplink: ROUTED reaches);

items!(baton_schema::limits:
    ALLOWED_PREFIXES CONNECTIONLESS_PORTS EXCEPTION_BYTES HOP_LIMIT IPV6_ADDRESSES KEPT KEPT_BYTES KEPT_PER_CLIENT
    LINKS PORTS SERVING_SET SOURCES
);

items!(baton_schema::overlay: CONTROL_MARK Header OVERHEAD UDP_PORT VERSION overhead);
fields!(baton_schema::overlay::Header:
    version kind hop_limit flags secret source destinations community reserved locator
);
members!(baton_schema::overlay::Header: new);

items!(baton_schema::overlay::flag: PENDING REPLAYED);

items!(baton_schema::overlay::kind:
    ECHO_REPLY ECHO_REQUEST FROM_CLIENT FROM_UPLINK PIECE PING TO_CLIENT TO_GATEWAY TO_OWNER
);

items!(baton_schema::protocol: ICMP ICMPV6 TCP UDP);

items!(baton_schema::tcp_seen: ACK FIN RST);

items!(baton_proto:
    Action AdoptedClient Advertisement Beacon Bss Change ClientEntry ClientPrefix ClientView Community
    CommunityError Config DhcpAnswer DhcpKind DhcpRequest Endpoint Event Exit Geography Handoff Identity Instant
    Ipv6Prefix Keys Lease LinkEntry LinkView MAX_NAME_BYTES MAX_POST_BYTES Medium Missing Move Named NeighbourView
    Node NodeView Notice Point Port PortId PrefixError Routing Said SourceTree StationNews Status Steering Subject
    Table Tables Tell Uplink UplinkFault Why
);
variants!(baton_proto::Action:
    Send(to bytes) Echo(link token size) Tell(port mac what) Replay(port mac age) ForwardMissed(mac to)
    AskToMove(port mac to) ForgetStation(port mac) ReadLink(0) ReadClient(0) ReadRoute(0) ReadUplink TryConnect(0)
    SyncFlows Release(0) Reset(0) Poke(0) Disown(0) NewIdentity(0) Relearned HostAddresses(0) Deliver(from bytes)
    Dropped(0) Notify(0) Stopped
);
fields!(baton_proto::AdoptedClient: mac addresses port);
fields!(baton_proto::Advertisement: prefix valid preferred router_lifetime);
fields!(baton_proto::Beacon: interval silence);
fields!(baton_proto::Bss: bssid operating_class channel);
variants!(baton_proto::Change: Link(0 1) Route(0 1) Client(0 1) Address(0 1) Redirect(0 1) Home(0 1) Exit(0));
fields!(baton_proto::ClientEntry: servers port keeps diverts is_node community);
members!(baton_proto::ClientPrefix: as_prefix is_assignable mask new preferred_address prober virtual_gateway);
fields!(baton_proto::ClientView: mac ipv4 ipv6 host_name name community served_by servers);
members!(baton_proto::Community: NONE id id_of);
fields!(baton_proto::Config:
    name keys prefix ipv6 routing geography lease absent_after steering beacon steer_stations peers probes
    owner_timeout max_nodes max_clients
);
variants!(baton_proto::DhcpAnswer: Offer(0) Ack(0) Settings(mask) Nak);
variants!(baton_proto::DhcpKind: Discover Request Decline Release Inform);
fields!(baton_proto::DhcpRequest:
    kind broadcast current requested server host_name transaction wants_broadcast client_id
);
variants!(baton_proto::Endpoint: Backbone(0 1) Wire(0));
members!(baton_proto::Endpoint: outer_family);
variants!(baton_proto::Event<'_>:
    Timer PortUp(0 1) PortDown(0) Uplink(0 1) HostPort(0) Post(to bytes) Observe Miss(0) RouteActivity(node used)
    Admit(port station community) Seek(0) Datagram(from bytes waited) EchoReply(link token) Client(port mac at said)
    Station(port mac news) AccessPoint(port bss) ClientSources(mac sources) LinkActivity(link sent heard)
    ClientActivity(mac heard delivered) UplinkActivity(came_in) Connected(remote answered) FlowOpened(0)
    FlowClosed(0) FlowsSynced UnknownFlow(0) Adopted(clients used) Reconfigure(0) Stop
);
fields!(baton_proto::Exit: nearest_gateway mtu diverting reports_misses);
fields!(baton_proto::Geography: neighbourhood range_m position);
variants!(baton_proto::Handoff: Association Steered Beacon);
fields!(baton_proto::Identity: id secret);
members!(baton_proto::Instant: NEVER as_nanos from_nanos);
members!(baton_proto::Ipv6Prefix: as_prefix is_assignable is_unique_local new node_address of_mesh virtual_gateway);
fields!(baton_proto::Keys: mesh_id signing also_accepted);
members!(baton_proto::Keys: gateway_mac);
fields!(baton_proto::Lease: address mask duration renew_after rebind_after);
fields!(baton_proto::LinkEntry: peer endpoint secret mtu);
fields!(baton_proto::LinkView: ends etx shunned);
variants!(baton_proto::Medium: Wired Wireless);
variants!(baton_proto::Missing: Client(0) Route(0));
fields!(baton_proto::Move: serial at mac from to why);
fields!(baton_proto::Named: label addresses);
fields!(baton_proto::NeighbourView: id link name endpoint medium etx delivery bit_rate_kbps round_trip mtu);
members!(baton_proto::Node:
    clients deadline entries flow_count handle id knows_every_client links members moves name_of neighbours new
    nodes place resolve resolve_address status tables take_actions take_changes
);
fields!(baton_proto::NodeView: name id hops next_hop etx gateway addresses);
variants!(baton_proto::Notice:
    LinkUp(peer) LinkDown(peer why) Gateway(family nearest) Handoff(mac address from why) Released(mac why)
    AddressLost(mac address winner) UplinkWorks(0) UplinkFailed(0 1) OwnerGone(owner family) Twin(old new)
    WrongKey(node from) OtherPrefix(node) OtherRouting(node theirs ours) CrossedCables(here there)
);
members!(baton_proto::Notice: is_warning);
fields!(baton_proto::Point: x y);
members!(baton_proto::Point: distance of_degrees);
fields!(baton_proto::Port: mac mtu backbone access);
fields!(baton_proto::PortId: 0);
variants!(baton_proto::PrefixError: Length Ipv6Length HostBits(0) Reserved);
variants!(baton_proto::Routing: LinkState OnDemand Geographic);
variants!(baton_proto::Said: Neighbour(request broadcast sender target) Dhcp(0) Solicit(source) Other(source));
members!(baton_proto::SourceTree: crossover path);
variants!(baton_proto::StationNews:
    Probed(signal_dbm) Authenticating Authorized Left Measured(signal_dbm bit_rate_kbps) RefusedToMove
);
fields!(baton_proto::Status: name id gateway addresses nodes clients uplink);
fields!(baton_proto::Steering: heartbeat probe_interval half_life threshold_percent confidence);
variants!(baton_proto::Subject: Name(0) Address(0) Community(0));
members!(baton_proto::Table<u8, u8>: get iter);
fields!(baton_proto::Tables: links routes clients addresses redirects homes exit);
variants!(baton_proto::Tell:
    Steer(0) Answer(address asker) Defend(0) Probe(address for_all) Advertise(0) Dhcp(request answer)
);
fields!(baton_proto::Uplink: port address mtu is_exit);
variants!(baton_proto::UplinkFault: NoCarrier NoAddress NoRoute NoNextHop ProbesFail NoAnswers NoExit);
members!(baton_proto::Why: begins_a_bicast text);

items!(baton: command main);

items!(baton::config: Attach ClientNetworks Config DEFAULT_RUN_DIR Ipv6 Limits Network Roles Source Uplink);
variants!(baton::config::Attach: Auto Xdp Tc);
fields!(baton::config::ClientNetworks: prefixes virtual_gateways);
members!(baton::config::ClientNetworks: new);
fields!(baton::config::Config:
    name key_file state_dir run_dir pin_dir internet position routing neighbourhood range_m domain prefix ipv6 dns
    lease absent_after steering ask_to_move beacon interfaces uplink limits monitor
);
members!(baton::config::Config:
    allowed_networks client_networks for_protocols ipv6_prefix is_exit is_gateway uplink_interface warnings
);
variants!(baton::config::Ipv6: Auto Off Prefix(0));
fields!(baton::config::Limits: nodes clients flows flows_per_client);
fields!(baton::config::Network: address length);
members!(baton::config::Network: all as_prefix host);
fields!(baton::config::Roles: interface backbone access uplink attach hostapd_socket community community_from_keyid);
members!(baton::config::Roles: hostapd_socket);
fields!(baton::config::Source: config backbone access uplink key_file name state_dir pin_dir run_dir);
members!(baton::config::Source: read read_with_keys);
fields!(baton::config::Uplink:
    peers probes connectionless_ports nat_ports allow_private owner_timeout ipv6 routes_prefix
);

items!(baton::config::text: decode line_at read);

items!(baton::config::values:
    ATTACHES HANDOFFS MEDIA Network ROUTINGS address allowed_network choice client_prefix domain endpoint interface
    ipv6 is_batons listener name_of nat_ports network node_name peer
);

items!(baton::daemon: run unload);

items!(baton::dataplane::attach: Hooks attach_to_tap detach);
fields!(baton::dataplane::attach::Hooks: role attach extra_mac);
members!(baton::dataplane::attach::Hooks: apply prepare role_of);

items!(baton::dataplane::counters: Counters);
members!(baton::dataplane::counters::Counters: count dropped new passed);

items!(baton::dataplane::flows: Flows);
fields!(baton::dataplane::flows::Flows: limits);
members!(baton::dataplane::flows::Flows: deadline disown new note_count note_gap read_journal set_count sync);

items!(baton::dataplane::kept: KeptPackets);
members!(baton::dataplane::kept::KeptPackets: delivered new take_held);

items!(baton::dataplane::layout: Conversion Entry Field Layout STEPS Step Value);
fields!(baton::dataplane::layout::Conversion<'_>: is_identity);
members!(baton::dataplane::layout::Conversion<'_>: convert new);
fields!(baton::dataplane::layout::Field: offset bytes is_number);
fields!(baton::dataplane::layout::Layout: map version kind key_bytes value_bytes fields);
fields!(baton::dataplane::layout::Step: version map apply);
variants!(baton::dataplane::layout::Value: Number(0) Bytes(0));

items!(baton::dataplane::load: MAX_NEIGHBOURS PINNED Programs shapes);
fields!(baton::dataplane::load::Programs: adopted);
members!(baton::dataplane::load::Programs: classifier commit load migrate xdp);

items!(baton::dataplane::pins: Pins is_on_bpffs);
members!(baton::dataplane::pins::Pins: interface interfaces layout_of map open prune remove replace);

items!(baton::dataplane::plain: bytes_of split);

items!(baton::dataplane::ring: Ring);
members!(baton::dataplane::ring::Ring: new pop ready);

items!(baton::dataplane::scan: BATCH_ENTRIES Scan Table entries retain);
members!(baton::dataplane::scan::Scan: is_done);

items!(baton::dataplane::writer: Full Writer first_settings outer_address);
fields!(baton::dataplane::writer::Writer: flows);
members!(baton::dataplane::writer::Writer:
    adopted_clients adopted_uses apply client link mesh_mtu new remove_stale route_used set_node set_ports
    set_uplink
);

items!(baton::dns: Finding Forwarder Lookup Output PORT Resolvers Zone);
variants!(baton::dns::Finding: Certain(0) NotYet);
members!(baton::dns::Forwarder: configure handle new next);
fields!(baton::dns::Lookup: asker subject may_search finding);
variants!(baton::dns::Output: Reply(0) Lookup(0));
members!(baton::dns::Resolvers: current from_file of_host);
members!(baton::dns::Zone: answer new question);

items!(baton::doctor: Finding Verdict examine print verdict);
variants!(baton::doctor::Verdict: Ok Warning Problem);

items!(baton::exceptions: Context Exceptions Lookups Output);
fields!(baton::exceptions::Context<'_>: now node clients tables mtu);
members!(baton::exceptions::Exceptions:
    deadline handle handle_tables handle_timer new release reset send_multicast take_outputs
);
variants!(baton::exceptions::Output: Inject(0) UnknownFlow(0) Miss(0) Dns(0) Multicast(0 1) Dropped(0));

items!(baton::frames: ETHERNET_BYTES Ethernet);
fields!(baton::frames::Ethernet<'_>: destination source protocol payload);
members!(baton::frames::Ethernet<'_>: build packet parse);

items!(baton::frames::client: Gateway build parse);
fields!(baton::frames::client::Gateway<'_>: mac prefix dns domain mtu);

items!(baton::frames::control: ALL_NODES_MAC build parse);

items!(baton::frames::errors: Icmp icmp poke reset segment);
variants!(baton::frames::errors::Icmp: TooBig(mtu) TimeExceeded);

items!(baton::frames::ip:
    Fragment IPV6_MIN_MTU Packet UDP_BYTES allow_fragments build build_udp build_with_hops datagram endpoint
    ethertype fragment_own icmp_protocol
);
fields!(baton::frames::ip::Fragment: offset has_more);
members!(baton::frames::ip::Packet<'_>:
    allows_fragments bytes destination endpoints family flow fragment fragments has_sound_checksum hop_limit icmp
    is_continuation is_whole length parse payload protocol source tcp transport udp_payload with_checksum
);

items!(baton::frames::multicast: Multicast);
fields!(baton::frames::multicast::Multicast<'_>: community sender packet);
members!(baton::frames::multicast::Multicast<'_>: build new parse);

items!(baton::frames::overlay: Parcel echo parse_echo udp_payload unwrap);
fields!(baton::frames::overlay::Parcel: header payload);
members!(baton::frames::overlay::Parcel: for_injection pending replayed source to_client to_node);

items!(baton::host::interfaces: Hardware Interface list);
variants!(baton::host::interfaces::Hardware: Card Radio(ad_hoc) Virtual);
fields!(baton::host::interfaces::Interface: index name mac mtu is_up has_carrier uses_arp hardware bridge);
members!(baton::host::interfaces::Interface: is_layer_3);

items!(baton::host::netlink: Netlink);
members!(baton::host::netlink::Netlink: accept_mac bring_up forget_mac has_filters open remove_clsact);

items!(baton::host::own: Membership NAME PEER is_prepared prepare remove);
fields!(baton::host::own::Membership: address router router_mac networks);

items!(baton::host::routes: Address Route addresses forget_advertisements through);
fields!(baton::host::routes::Address: network is_deprecated is_temporary made_at);
fields!(baton::host::routes::Route: destination in_other_table metric reluctance router source);

items!(baton::host::sockets: FrameSocket answers open_wire);
members!(baton::host::sockets::FrameSocket: join open send);

items!(baton::host::supervisor: Supervisor);
members!(baton::host::supervisor::Supervisor: deadline of_process ready reloading show_life stopping);

items!(baton::host::system: check_kernel check_privileges checked ephemeral_ports host_name now random trim_memory);

items!(baton::host::tap: NAME Tap);
members!(baton::host::tap::Tap: create write);

items!(baton::host::uplink: Way Ways);
fields!(baton::host::uplink::Way: interface address on_link router);
members!(baton::host::uplink::Way: find health next_hop router_mac trusted);

items!(baton::host::watcher: Interest Snapshot Watcher);
fields!(baton::host::watcher::Interest: uplink neighbours memberships);
fields!(baton::host::watcher::Snapshot: interfaces uplink);
members!(baton::host::watcher::Snapshot: interface name_of take);
fields!(baton::host::watcher::Watcher: interest snapshots);
members!(baton::host::watcher::Watcher: spawn);

items!(baton::insight: Desk FlowListing Inside Insight Job);
members!(baton::insight::Desk: ask new topology);
members!(baton::insight::FlowListing: new next_batch);
fields!(baton::insight::Inside<'_>: node insight config programs counters host interfaces parcels);
members!(baton::insight::Inside<'_>: clients drops handoffs neighbours nodes redirects status topology);
fields!(baton::insight::Insight: journal);
members!(baton::insight::Insight: new note note_change take_letter take_ping);

items!(baton::monitor: run);

items!(baton::monitor::http: Exchange Refusal Request);
members!(baton::monitor::http::Exchange: begin has_hung_up new read refuse send write);
fields!(baton::monitor::http::Refusal: 0 1);
fields!(baton::monitor::http::Request: path names_a_stranger);
members!(baton::monitor::http::Request: parse);

items!(baton::report:
    Answer Client Cursor Echo Event Flow Handoff Id Interface Kind Line Link Member Named Neighbour News Node Packet
    Protocol Question Redirect SOCKET Stage Status Step Topology VERSION Verdict at_socket print unix_ms upgrade
);
variants!(baton::report::Answer:
    Status(0) Nodes(0) Neighbours(0) Clients(0) MoreFlows(0) Flows(0) Drops(0) Handoffs(0) Topology(0) Redirects(0)
    News(0) Step(0) Ping(0) Refused(0)
);
fields!(baton::report::Client: mac ipv4 ipv6 served_by serving_set host_name name community);
fields!(baton::report::Cursor: run serial);
fields!(baton::report::Echo: round_trip_ms hops);
fields!(baton::report::Event: time_ms kind text client from to);
members!(baton::report::Event: now);
fields!(baton::report::Flow: protocol client remote owner public_port idle_s);
fields!(baton::report::Handoff: age_s mac host_name from to reason);
fields!(baton::report::Id: 0);
fields!(baton::report::Interface: name roles kind handoff attach state);
variants!(baton::report::Kind: Handoff Bicast Route Link Gateway Ownership Drop Warning);
fields!(baton::report::Line<'_>: run_dir node);
members!(baton::report::Line<'_>: ask to);
fields!(baton::report::Link: a b etx wired shunned);
fields!(baton::report::Member: id name gateway ipv4 ipv6);
fields!(baton::report::Named: id name);
fields!(baton::report::Neighbour:
    name id interface address etx delivery_in delivery_out bit_rate_kbps round_trip_ms mtu
);
fields!(baton::report::News: now_ms next missed events);
members!(baton::report::News: into_events);
fields!(baton::report::Node: name hops next_hop gateway gateway6 etx id ipv4 ipv6);
fields!(baton::report::Packet: source destination protocol);
members!(baton::report::Packet: BLANK reversed);
variants!(baton::report::Protocol: Tcp Udp Icmp);
members!(baton::report::Protocol: number of);
variants!(baton::report::Question:
    Status Nodes Neighbours Clients Flows(client owner) Drops Handoffs(0) Topology Redirects News(0) Step(0 1)
    Ping(0) At(0 1) Upgrade
);
fields!(baton::report::Redirect: client gateway owner flows);
variants!(baton::report::Stage: FromClient FromUplink ToGateway(0) ToOwner(0) ToClient(0 1) ToNode(0));
fields!(baton::report::Status:
    name gateway gateway6 nodes clients id version routing ipv4 ipv6 uplink uplink6 interfaces
);
fields!(baton::report::Step: node action to reason detail);
fields!(baton::report::Topology: seen_from nodes links clients);
fields!(baton::report::Verdict: packet steps onward answer);

items!(baton::report::export: graphviz netjson);

items!(baton::report::table: BOLD cell json plain table);

items!(baton::state: KeyFile from_hex is_exposed to_hex);
members!(baton::state::KeyFile: add create generate keys parse read replace retire switch);

items!(baton::state::identity: load_or_create parse store);

items!(baton::wifi: Mode Nl80211 Radio Request Wifi);
variants!(baton::wifi::Mode: AccessPoint(0) AdHoc MeshPoint Other);
members!(baton::wifi::Nl80211: mesh_forwards modes open);
fields!(baton::wifi::Radio: port name is_backbone hostapd_socket community_from_keyid);
variants!(baton::wifi::Request: AskToMove(0) Forget);
members!(baton::wifi::Wifi: next request watch);

items!(baton::wifi::hostapd: Heard Hostapd command parse);
variants!(baton::wifi::hostapd::Heard: Probe(signal_dbm) Connected RefusalToMove);
members!(baton::wifi::hostapd::Hostapd: connect list_station poll request subscribe);

items!(baton::wifi::netlink: Attributes Family Scope encode events message);
fields!(baton::wifi::netlink::Attributes<'_>: 0);
members!(baton::wifi::netlink::Attributes<'_>: get nested u32);
members!(baton::wifi::netlink::Family: ask open subscribe);
variants!(baton::wifi::netlink::Scope: One All);

items!(baton::wifi::nl80211: Change Mode Nl80211 Station changes channel_at mode station);
variants!(baton::wifi::nl80211::Change: Added Removed);
fields!(baton::wifi::nl80211::Station: mac is_authorized silent_for signal_dbm bit_rate_kbps);

items!(baton::wifi::passphrases: Proof parse);
variants!(baton::wifi::passphrases::Proof: Connected(mac key_id) Listed(mac key_id) Unproved(mac));

/// The methods that have type parameters, and so cannot be named without arguments.
const _: () = {
    use baton::dataplane::{flows::Flows, load::Programs, scan::Scan};
    use baton::{dns::Resolvers, insight::Desk, wifi::netlink::Attributes};
    use baton_proto::{Config, SourceTree};
    use baton_schema::{NodeId, PerFamily};

    let _ = || PerFamily::from_fn(|_| 0);
    let _ = |keys| Config::new("", keys);
    let _ = || SourceTree::new(NodeId::NONE, |_| []);
    let _ = |flows: &mut Flows| flows.adopt(drop);
    let _ = |flows: &mut Flows, now| flows.step(now, |_| 0);
    let _ = Programs::map::<aya::maps::Array<aya::maps::MapData, u64>>;
    let _ = Scan::step::<u8, u8>;
    let _ = |resolvers: Resolvers| resolvers.without([]);
    let _ = async |desk: Desk| desk.with(|_| ()).await;
    let _ = Attributes::array::<1>;
};
