//! Where SIP comes in: who may make a request, and the calls that INVITEs start.

use std::time::Instant;

use super::sip_identity::{caller_identity, source_of};
use super::sip_register::register;
use super::{Gateway, Switchboard};
use crate::call::access::Principal;
use crate::call::cause::Cause;
use crate::call::cluster::{Answer, Asker, Question};
use crate::call::dialling::{self, Dial, Identity};
use crate::call::leg::{Carriage, Leg, LegId, Line, MediaKind, Peer, SipLine, leg_named_by};
use crate::call::routing::{self, Plan};
use crate::call::services::{Context, Driver};
use crate::call::trunks;
use crate::config::{Party, Trunk};
use crate::jsep::{self, JsepError};
use crate::media::{BridgeId, EndpointId};
use crate::sdp::Sdp;
use crate::sip::agent::{Agent, Incoming, Profile};
use crate::sip::authenticator::Authenticator;
use crate::sip::{Flow, Method, Request, Response, Uri};

impl Gateway {
    pub fn handle_sip(&mut self, now: Instant, mut flow: Flow, message: &[u8], driver: &mut dyn Driver) {
        // Line ends and zeros are how phones keep a NAT binding open.
        if message.iter().all(|byte| byte.is_ascii_whitespace() || *byte == 0) {
            return;
        }
        self.run(now, driver, |board, cx| {
            flow.visible = cx.visible_address(flow.local, flow.remote.ip());
            let source = flow.remote;
            cx.traces.note_sip(now, source, true, message);
            match cx.agent.handle_message(now, flow, message) {
                Ok(Some(incoming)) => board.handle_request(incoming, cx),
                Ok(None) => {}
                Err(cause) => {
                    log::debug!("malformed SIP from {source}: {cause}");
                    metrics::counter!("ringbridge_sip_malformed_total").increment(1);
                }
            }
        });
    }

    /// A connection has closed or could not be made, or a datagram could not be sent.
    pub fn handle_flow_lost(&mut self, now: Instant, flow: &Flow, driver: &mut dyn Driver) {
        self.run(now, driver, |board, cx| {
            cx.agent.handle_unreachable(now, flow);
            if flow.transport.is_reliable() {
                cx.trunks.handle_closed(now, flow);
                cx.registrar.remove_where(|binding| {
                    binding.flow.is_same_connection(flow) && binding.flow.dial_port.is_none()
                });
            }
            // Nothing can reach a page again once its socket is gone.
            if flow.transport.is_websocket() {
                let legs = board.calls.values().flat_map(|call| call.legs());
                let stranded: Vec<LegId> = legs
                    .filter(|leg| matches!(&leg.line, Line::Sip(line) if line.is_on(flow, cx)))
                    .map(|leg| leg.id)
                    .collect();
                stranded.into_iter().for_each(|leg| board.end_leg(leg, cx, Cause::SocketClosed));
            }
        });
    }
}

impl Switchboard {
    fn handle_request(&mut self, incoming: Incoming, cx: &mut Context) {
        let request = &incoming.request;
        if request.method == Method::Options {
            // A load balancer's probe must see that a draining node takes no calls.
            let response = if self.is_draining {
                Cause::ShuttingDown.refusal(request)
            } else {
                Agent::capabilities(&request.headers)
            };
            let response = cx.confirm_probe(request, response);
            return cx.agent.respond_statelessly(&incoming, response);
        }
        if has_looped(request, cx) {
            return cx.agent.respond_statelessly(&incoming, Cause::Loop.refusal(request));
        }
        if request.method == Method::Register && self.is_leaving(cx) {
            return cx.agent.respond_statelessly(&incoming, Cause::ShuttingDown.refusal(request));
        }
        match self.authenticate(&incoming, cx) {
            Err(response) => cx.agent.respond_statelessly(&incoming, response),
            Ok(principal) if matches!(principal.party, Party::User(_)) && cx.cluster.may_ask() => {
                let digest =
                    Authenticator::credentials(request, &cx.config).and_then(|fields| fields.get("response"));
                let question = Question {
                    user: principal.name().to_owned(),
                    digest: digest.map(|digest| digest.to_ascii_lowercase()),
                };
                cx.agent.hold(&incoming);
                cx.ask_cluster(question, Asker::Request(Box::new((incoming, principal))));
            }
            Ok(principal) => self.resume_request(incoming, principal, None, cx),
        }
    }

    /// Goes on with an authenticated request, knowing what the cluster has of its user.
    pub(super) fn resume_request(
        &mut self,
        incoming: Incoming,
        principal: Principal,
        cluster: Option<Answer>,
        cx: &mut Context,
    ) {
        let cluster = cluster.unwrap_or_default();
        let response = if cx.agent.release(&incoming) {
            Cause::Cancelled.refusal(&incoming.request)
        } else if cluster.is_replay {
            let source = source_of(&incoming, &cx.config).ip();
            self.authenticator.challenge(
                cx.driver.unix_time(),
                &incoming.request,
                incoming.id,
                source,
                true,
                &cx.config,
            )
        } else if incoming.request.method == Method::Register {
            register(&incoming, &principal, &cluster, cx)
        } else {
            return self.handle_invite(incoming, principal, cluster.elsewhere().calls, cx);
        };
        cx.services.agent.respond(cx.now, &incoming, response);
    }

    fn handle_invite(
        &mut self,
        incoming: Incoming,
        principal: Principal,
        calls_elsewhere: usize,
        cx: &mut Context,
    ) {
        let request = &incoming.request;
        let refuse = |response, cx: &mut Context| cx.services.agent.respond(cx.now, &incoming, response);
        // These start no call, so there is no record to tell of them.
        let turn_away = |status, reason: String, cx: &mut Context| {
            log::info!("refused an INVITE from {}: {status} {reason:?}", principal.party);
            refuse(Response::to(&request.headers, status).with_reason(reason), cx)
        };
        let Some(caller) = caller_identity(request, &principal, cx) else {
            return turn_away(403, "From Is Not The Authenticated User".into(), cx);
        };
        let offer = match request.sdp().as_deref().map(Sdp::parse).transpose() {
            Ok(offer) => offer,
            Err(error) => return turn_away(400, format!("Bad SDP: {error}"), cx),
        };
        if let Some(replaces) = request.headers.get("Replaces") {
            let named = leg_named_by(replaces, cx);
            let own = named.and_then(|leg| Some((leg, self.call_with_leg_of(&principal.party, leg, cx)?)));
            return match own {
                None => refuse(Response::to(&request.headers, if named.is_some() { 403 } else { 481 }), cx),
                Some((_, call))
                    if !call.is_established() || replaces.to_ascii_lowercase().contains("early-only") =>
                {
                    refuse(Response::to(&request.headers, 486), cx)
                }
                Some((old, call)) => {
                    let id = call.id;
                    cx.traces.add_alias(id, request.headers.call_id());
                    if let Ok(new) = open_caller(incoming, id, principal, caller, offer.as_ref(), cx) {
                        self.with_call(id, cx, |call, cx| call.replace(old, new, cx));
                    }
                }
            };
        }

        let number = dialled_number(request, &principal, cx);
        let hops = request
            .headers
            .number("Max-Forwards")
            .unwrap_or(Dial::MAX_FORWARDS.into())
            .min(Dial::MAX_FORWARDS.into()) as u8;
        let headers = dialling::passed_headers(request.headers.iter(), &cx.config);
        let dial = Dial {
            principal,
            caller,
            number: number.clone().unwrap_or_else(|_| dialling::shortened(&request.uri)),
            headers,
            max_forwards: hops.saturating_sub(1),
            calls_elsewhere,
        };
        let id = self.next_call_id();
        cx.note_start(id, &dial);
        cx.traces.add_alias(id, request.headers.call_id());
        let admitted =
            number.and_then(|_| if hops == 0 { Err(Cause::TooManyHops) } else { self.admit(&dial, cx) });
        let plan = match admitted.and_then(|()| plan(request, &dial, cx)) {
            Ok(plan) => plan,
            Err(cause) => {
                refuse(cause.refusal(request), cx);
                return cx.note_end(id, &cause);
            }
        };
        match open_caller(incoming, id, dial.principal.clone(), dial.caller.clone(), offer.as_ref(), cx) {
            Ok(leg) => self.start_call(id, leg, dial, plan, cx),
            Err(cause) => cx.note_end(id, &cause),
        }
    }
}

/// Our own INVITE, come back for the same user. For another user it is a spiral, which is legal.
fn has_looped(request: &Request, cx: &Context) -> bool {
    let is_direct = request.headers.list("Via").count() == 1;
    cx.agent
        .calling(request.headers.call_id())
        .is_some_and(|user| is_direct || Uri::parse(&request.uri).is_some_and(|uri| uri.user == user))
}

fn trunk_of<'a>(principal: &Principal, cx: &'a Context) -> Option<&'a Trunk> {
    if let Party::Trunk(name) = &principal.party { cx.config.trunk(name) } else { None }
}

/// Another node has done the routing, names the user to ring, and times the ringing.
fn plan(request: &Request, dial: &Dial, cx: &Context) -> Result<Plan, Cause> {
    match Uri::parse(&request.uri).filter(|_| dial.principal.is_node()) {
        Some(uri) => {
            let longest = cx.config.routes.iter().map(|route| route.ring_timeout.0).max().unwrap_or_default();
            let plan = Plan::for_user(&uri.user);
            Ok(Plan { ring_timeout: plan.ring_timeout.max(longest), ..plan })
        }
        None => routing::plan(&dial.principal, &dial.number, cx),
    }
}

fn dialled_number(request: &Request, principal: &Principal, cx: &Context) -> Result<String, Cause> {
    if principal.is_node() {
        return request.headers.address("To").map(|to| to.uri.user).ok_or(Cause::NotFound);
    }
    let uri = Uri::parse(&request.uri).ok_or(Cause::NotFound)?;
    let Some(trunk) = trunk_of(principal, cx) else { return dialling::read_uri(&uri, cx) };
    // A registrar sends every number of an account to its one Contact, and names the number in To.
    let to = request
        .headers
        .address("To")
        .filter(|_| trunk.register && uri.user == trunks::account(trunk) || uri.user.is_empty());
    // Carriers put all manner of hosts in the Request-URI.
    dialling::read_number(&to.map_or(uri, |to| to.uri).user, &cx.config)
}

/// Opens the caller's leg, or refuses the INVITE.
fn open_caller(
    mut incoming: Incoming,
    bridge: BridgeId,
    principal: Principal,
    identity: Identity,
    offer: Option<&Sdp>,
    cx: &mut Context,
) -> Result<Leg, Cause> {
    let ip = source_of(&incoming, &cx.config).ip();
    let kind = match offer {
        _ if incoming.flow.transport.is_websocket() => MediaKind::Browser,
        Some(offer) if jsep::offers_webrtc(offer) => MediaKind::WebRtc,
        // The signalling address is the real one, unless the media is of the other family.
        _ => MediaKind::Rtp(
            offer.and_then(jsep::audio_address).filter(|media| media.is_ipv4() != ip.is_ipv4()).unwrap_or(ip),
        ),
    };
    let trunk = trunk_of(&principal, cx);
    // Should its connection close, ours to it checks the same name as when we call it.
    incoming.flow.server_name = trunk.and_then(|trunk| trunk.next_hop().certificate_name());
    let profile = Profile {
        is_trusted: trunk.is_some(),
        credentials: trunk.and_then(trunks::credentials),
        session_expires: cx.config.sip.session_expires.unless_zero(),
        ..Profile::default()
    };
    let carriage = Carriage::new(kind, Some(&principal.party), &cx.config);
    let id = EndpointId(cx.next_id());
    let opened = Leg::open(
        id,
        bridge,
        Line::Sip(SipLine::new(id, None)),
        Peer { principal: Some(principal), identity, ip },
        carriage,
        cx,
    );
    let opened = opened.and_then(|mut leg| {
        match offer.map_or(Ok::<_, JsepError>(()), |offer| leg.take_offer(offer)) {
            Ok(()) => Ok(leg),
            Err(error) => {
                leg.close(cx);
                Err(error.into())
            }
        }
    });
    match opened {
        Ok(mut leg) => {
            leg.line = Line::Sip(SipLine::new(
                id,
                Some(cx.services.agent.take_invite(cx.now, id.0, incoming, profile)),
            ));
            Ok(leg)
        }
        Err(cause) => {
            cx.services.agent.respond(cx.now, &incoming, cause.refusal(&incoming.request));
            Err(cause)
        }
    }
}
