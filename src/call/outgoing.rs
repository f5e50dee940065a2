//! Opens a leg toward one place where a destination can be reached, with an offer that fits it.

use std::collections::VecDeque;

use super::access::Principal;
use super::cause::Cause;
use super::cluster::{Answer, Node};
use super::dialling::{Dial, Identity};
use super::leg::{Carriage, JsepLine, Leg, Line, MediaKind, Peer, SipLine};
use super::logins::LoginId;
use super::routing::{Destination, rewrite};
use super::services::Context;
use super::trunks;
use crate::config::{Config, Party, Server, Trunk};
use crate::jsep::message::{Caller, FromGateway};
use crate::media::{BridgeId, EndpointId};
use crate::net::Host;
use crate::random;
use crate::sip::agent::{Invitation, Profile};
use crate::sip::registrar::Binding;
use crate::sip::wire::{escape_user, quote};
use crate::sip::{Flow, Headers};

/// Of a user's browsers, and of a user's phones, this many of the newest ring.
const MAX_RINGING: usize = 16;
const ANONYMOUS: &str = "\"Anonymous\" <sip:anonymous@anonymous.invalid>";

pub enum Contact {
    Browser(LoginId),
    Phone(Box<Binding>),
    /// Another node, which rings all that the user has there.
    Node {
        node: Node,
        user: String,
    },
    /// One address after another.
    Server {
        destination: Destination,
        flows: VecDeque<Flow>,
    },
}

impl Contact {
    pub fn of_server(destination: &Destination, cx: &mut Context) -> Result<Self, Cause> {
        let config = cx.config.clone();
        let (server, addresses) = match destination {
            Destination::User(_) => return Err(Cause::NotFound),
            Destination::Trunk { name, .. } => {
                let trunk = config.trunk(name).ok_or(Cause::NotFound)?;
                (trunk.next_hop(), cx.trunks.live_addresses(trunk))
            }
            Destination::Uri { server, .. } => (server, cx.trunks.addresses(server)),
        };
        let flows = addresses.into_iter().filter_map(|address| cx.flow_to(server, address)).collect();
        Ok(Self::Server { destination: destination.clone(), flows })
    }

    /// The cluster's answer, if there is one, has the last word on phones behind a proxy.
    pub fn of_user(name: &str, cluster: Option<Answer>, cx: &mut Context) -> Vec<Self> {
        let is_ours_to_call = |binding: &&Binding| cluster.is_none() || !binding.is_shared();
        let mut phones: Vec<_> =
            cx.registrar.bindings_of(name).filter(is_ours_to_call).take(MAX_RINGING).cloned().collect();
        let Answer { nodes, phones: shared, .. } = cluster.unwrap_or_default();
        for saved in shared.into_iter().take(MAX_RINGING) {
            let Some(binding) = saved.restore(cx.now, cx.driver.unix_time()) else { continue };
            let Flow { transport, remote, dial_port, .. } = binding.flow;
            let port = dial_port.unwrap_or(remote.port());
            let proxy = Server { transport, host: Host::Ip(remote.ip()), port: Some(port) };
            phones.extend(cx.flow_to(&proxy, (remote.ip(), port).into()).map(|flow| binding.over(flow)));
        }
        let nodes =
            nodes.into_iter().filter(|(_, there)| there.browsers + there.phones > 0).take(MAX_RINGING);
        let browsers = cx.logins.of_user(name).take(MAX_RINGING).map(Self::Browser);
        browsers
            .chain(phones.into_iter().map(|binding| Self::Phone(Box::new(binding))))
            .chain(nodes.map(|(node, _)| Self::Node { node, user: name.to_owned() }))
            .collect()
    }

    /// Whether another address is left to try.
    pub fn has_fallback(&self) -> bool {
        matches!(self, Self::Server { flows, .. } if !flows.is_empty())
    }

    pub fn call(
        &mut self,
        bridge: BridgeId,
        dial: &Dial,
        caller: &Leg,
        cx: &mut Context,
    ) -> Result<Leg, Cause> {
        let config = cx.config.clone();
        let mut invitation = |flow: Flow, uri: String| Invitation {
            flow,
            from: from(&dial.caller, None, &config.domain),
            to: format!("<{uri}>"),
            uri,
            max_forwards: dial.max_forwards,
            headers: dial.headers.clone(),
            sdp: String::new(),
            profile: Profile {
                session_expires: config.sip.session_expires.unless_zero(),
                ..Profile::default()
            },
        };
        let (principal, identity, mut invitation) = match self {
            Self::Browser(login) => return call_browser(*login, bridge, dial, caller, cx),
            Self::Phone(binding) => {
                let mut invitation = invitation(binding.flow.clone(), binding.contact.clone());
                invitation.to = format!("<sip:{}@{}>", escape_user(&binding.user), config.domain);
                invitation.profile.is_behind_nat = binding.is_behind_nat;
                binding.path.iter().for_each(|hop| invitation.headers.add("Route", hop));
                let principal = Principal {
                    party: Party::User(binding.user.clone()),
                    destinations: binding.destinations.clone(),
                };
                (Some(principal), Identity::of_user(&binding.user, None, &config), invitation)
            }
            Self::Node { node, user } => {
                let address = cx.trunks.addresses(&node.server).pop();
                let flow = address
                    .and_then(|address| cx.flow_to(&node.server, address))
                    .ok_or(Cause::Unreachable)?;
                let invitation =
                    for_node(invitation(flow, trunks::uri_at(&node.server, user)), dial, &config.domain);
                (Some(Principal::unlimited(node.party())), Identity::of_user(user, None, &config), invitation)
            }
            Self::Server { destination, flows } => {
                let (principal, number, mut invitation) = server_invitation(
                    destination,
                    flows.pop_front().ok_or(Cause::Unreachable)?,
                    &mut invitation,
                    dial,
                    &config,
                )?;
                invitation.profile.is_trusted = true;
                (principal, Identity::of_number(&number, None), invitation)
            }
        };
        let ip = if let Self::Phone(binding) = self { binding.source } else { invitation.flow.remote.ip() };
        let kind =
            if invitation.flow.transport.is_websocket() { MediaKind::Browser } else { MediaKind::Rtp(ip) };
        let id = EndpointId(cx.next_id());
        let (leg, sdp) = open(
            id,
            bridge,
            Line::Sip(SipLine::new(id, None)),
            Peer { principal, identity, ip },
            kind,
            caller,
            cx,
        )?;
        if let Self::Node { node, .. } = self {
            let signature = cx.sign_for_node(node, &invitation.uri, &invitation.from, &sdp);
            signature.into_iter().for_each(|signature| invitation.headers.add("Authorization", signature));
        }
        let call_id = cx.services.agent.invite(cx.now, id.0, Invitation { sdp, ..invitation });
        cx.traces.add_alias(bridge, &call_id);
        Ok(leg)
    }
}

fn open(
    id: EndpointId,
    bridge: BridgeId,
    line: Line,
    peer: Peer,
    kind: MediaKind,
    caller: &Leg,
    cx: &mut Context,
) -> Result<(Leg, String), Cause> {
    let mut carriage =
        Carriage::new(kind, peer.principal.as_ref().map(|principal| &principal.party), &cx.config);
    if peer.principal.as_ref().is_some_and(Principal::is_node) {
        carriage.keep_to_codecs_of(caller, &cx.config);
    }
    let mut leg = Leg::open(id, bridge, line, peer, carriage, cx)?;
    match leg.make_offer(caller, cx) {
        Ok(sdp) => Ok((leg, sdp)),
        Err(cause) => {
            leg.close(cx);
            Err(cause)
        }
    }
}

fn call_browser(
    id: LoginId,
    bridge: BridgeId,
    dial: &Dial,
    caller: &Leg,
    cx: &mut Context,
) -> Result<Leg, Cause> {
    let login = cx.logins.get(id).ok_or(Cause::NotLoggedIn)?;
    let identity = Identity::of_user(login.principal.name(), None, &cx.config);
    let peer = Peer { principal: Some(login.principal.clone()), identity, ip: login.address.ip() };
    let call = format!("in-{}", random::token(&mut cx.random, 16));
    let leg_id = EndpointId(cx.next_id());
    let line = Line::Jsep(JsepLine { login: id, leg: leg_id, call: call.clone() });
    let (leg, sdp) = open(leg_id, bridge, line, peer, MediaKind::Browser, caller, cx)?;
    cx.logins.add_call(id, &call, leg.id);
    let (from, name) = dial.caller.shown();
    let caller = Caller { from, name, to: &dial.number, headers: JsepLine::headers(&dial.headers) };
    cx.traces.add_alias(bridge, &call);
    cx.tell(id, Some(bridge), &FromGateway::Offer { call: &call, sdp: &sdp, caller: Some(caller) });
    Ok(leg)
}

/// Tells the other node all that this one knows of the caller, and in To what was dialled.
fn for_node(mut invitation: Invitation, dial: &Dial, domain: &str) -> Invitation {
    invitation.from = address(dial.caller.name.as_deref(), &dial.caller.number, domain);
    invitation.to = address(None, &dial.number, domain);
    if let Some(number) = &dial.caller.caller_id {
        invitation.headers.add("P-Asserted-Identity", address(None, number, domain));
    }
    if dial.caller.is_private {
        invitation.headers.add("Privacy", "id");
    }
    invitation
}

fn server_invitation(
    destination: &Destination,
    flow: Flow,
    invitation: &mut dyn FnMut(Flow, String) -> Invitation,
    dial: &Dial,
    config: &Config,
) -> Result<(Option<Principal>, String, Invitation), Cause> {
    match destination {
        Destination::Uri { user, server } => {
            Ok((None, user.clone(), invitation(flow, trunks::uri_at(server, user))))
        }
        Destination::Trunk { name, number } => {
            let trunk = config.trunk(name).ok_or(Cause::NotFound)?;
            let mut invitation = invitation(
                flow,
                trunks::uri_at(&trunk.address, &rewrite(number, trunk.strip, &trunk.prefix)),
            );
            invitation.headers.append(trunks::route_headers(trunk).with("P-Early-Media", "supported"));
            let (from, headers) = identity_for_trunk(&dial.caller, trunk, config);
            invitation.from = from;
            invitation.headers.append(headers);
            invitation.profile.credentials = trunks::credentials(trunk);
            Ok((Some(Principal::unlimited(Party::Trunk(name.clone()))), number.clone(), invitation))
        }
        Destination::User(_) => Err(Cause::NotFound),
    }
}

/// From, and the headers of RFC 3325 that tell a trusted carrier who really calls.
fn identity_for_trunk(caller: &Identity, trunk: &Trunk, config: &Config) -> (String, Headers) {
    let domain = trunks::from_domain(trunk, config);
    let number = caller.caller_id.as_deref().unwrap_or(&caller.number);
    let mut headers = Headers::default();
    if trunk.assert_identity {
        headers.add("P-Asserted-Identity", address(caller.name.as_deref(), number, &domain));
    }
    if caller.is_private {
        headers.add("Privacy", "id");
    }
    // A carrier that knows the account by From has to see it there, even on a private call, and
    // has no use for a user's name.
    let is_number = number.bytes().all(|byte| byte.is_ascii_digit() || byte == b'+');
    let from = match trunk.from_user.as_ref().or(trunk.username.as_ref().filter(|_| !is_number)) {
        Some(account) => address(caller.shown().1, account, &domain),
        None => from(caller, Some(number), &domain),
    };
    (from, headers)
}

fn from(caller: &Identity, number: Option<&str>, domain: &str) -> String {
    if caller.is_private || caller.number.is_empty() {
        return ANONYMOUS.to_owned();
    }
    address(caller.name.as_deref(), number.unwrap_or(&caller.number), domain)
}

fn address(name: Option<&str>, user: &str, domain: &str) -> String {
    let at = if user.is_empty() { "" } else { "@" };
    format!("{}<sip:{}{at}{domain}>", name.map_or(String::new(), |name| quote(name) + " "), escape_user(user))
}
