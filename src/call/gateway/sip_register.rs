//! Phones' registrations, and the keep-alives that hold the way to them open.

use super::Switchboard;
use super::sip_identity::behind_proxy;
use crate::call::access::Principal;
use crate::call::cluster::Answer;
use crate::call::services::Context;
use crate::sip::agent::Incoming;
use crate::sip::registrar::{Registrant, SavedBinding};
use crate::sip::wire::Scheme;
use crate::sip::{Flow, Response};

pub fn register(incoming: &Incoming, principal: &Principal, cluster: &Answer, cx: &mut Context) -> Response {
    let headers = &incoming.request.headers;
    match headers.address("To").map(|to| to.uri) {
        Some(to) if to.scheme != Scheme::Sip => Response::to(headers, 400).with_reason("To Is Not A SIP URI"),
        Some(to) if to.user.to_lowercase() == principal.name() => {
            let is_counted_here = |phone: &&SavedBinding| {
                headers.list("Contact").any(|contact| contact.contains(&phone.contact))
                    || cx.registrar.bindings_of(principal.name()).any(|own| own.contact == phone.contact)
            };
            let elsewhere = cluster.elsewhere().phones
                + cluster.phones.iter().filter(|phone| !is_counted_here(phone)).count();
            let registrant = Registrant {
                user: principal.name(),
                destinations: principal.destinations.as_deref(),
                longest: cx.config.sip.max_registration.0,
                most: cx.config.limits.logins_per_user.saturating_sub(elsewhere),
                behind_proxy: behind_proxy(incoming, &cx.config).map(|source| source.ip()),
            };
            cx.services.registrar.register(cx.now, &registrant, &incoming.request, &incoming.flow)
        }
        _ => Response::to(headers, 403).with_reason("To Is Not The Authenticated User"),
    }
}

impl Switchboard {
    /// Holds open the NAT bindings that incoming calls depend on.
    pub(super) fn keep_flows_alive(&mut self, cx: &mut Context) {
        if self.keepalive_at.take_if(|at| *at <= cx.now).is_none() {
            return;
        }
        self.keepalive_at = cx.config.sip.keepalive.unless_zero().map(|interval| cx.now + interval);
        let phones =
            cx.registrar.bindings().filter(|binding| binding.is_behind_nat).map(|binding| &binding.flow);
        let flows = phones.chain(cx.trunks.registrations().map(|(_, flow)| flow));
        // A WebSocket has pings of its own.
        for flow in flows.filter(|flow| !flow.transport.is_websocket()).cloned().collect::<Vec<_>>() {
            cx.agent.send_keepalive(Flow { dial_port: None, ..flow });
        }
    }
}
