//! Opens a leg toward one place where a destination can be reached, with an offer that fits it.

use std::collections::VecDeque;

use super::access::Principal;
use super::cause::Cause;
use super::cluster::{Answer, Node};
use super::dialling::{Dial, Identity};
use super::leg::{Carriage, JsepLine, Leg, Line, MediaKind, Peer, SipLine};
use super::logins::LoginId;
use super::routing::Destination;
use super::services::Context;
use super::{invitation, trunks};
use crate::config::{Party, Server};
use crate::jsep::message::{Caller, FromGateway};
use crate::media::{BridgeId, EndpointId};
use crate::net::Host;
use crate::random;
use crate::sip::Flow;
use crate::sip::agent::Invitation;
use crate::sip::registrar::Binding;

/// Of a user's browsers, and of a user's phones, this many of the newest ring.
const MAX_RINGING: usize = 16;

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
        let (principal, identity, mut invitation) = match self {
            Self::Browser(login) => return call_browser(*login, bridge, dial, caller, cx),
            Self::Phone(binding) => {
                let invitation = invitation::for_phone(binding, dial, &config);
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
                    invitation::for_node(flow, trunks::uri_at(&node.server, user), dial, &config);
                (Some(Principal::unlimited(node.party())), Identity::of_user(user, None, &config), invitation)
            }
            Self::Server { destination, flows } => {
                let flow = flows.pop_front().ok_or(Cause::Unreachable)?;
                let (principal, number, mut invitation) =
                    invitation::for_server(destination, flow, dial, &config)?;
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
