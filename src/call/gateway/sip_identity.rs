//! Who a SIP request is from: its real address, its proof, and the caller that it shows.

use std::net::{IpAddr, SocketAddr};

use super::Switchboard;
use crate::call::access::Principal;
use crate::call::cause::Cause;
use crate::call::cluster::{LinkRefusal, is_from_node};
use crate::call::dialling::{self, Identity};
use crate::call::services::Context;
use crate::call::{token, trunks};
use crate::config::{Config, Party};
use crate::sip::agent::Incoming;
use crate::sip::authenticator::{Authenticator, Verdict};
use crate::sip::wire::{Via, split_unquoted};
use crate::sip::{Method, NameAddr, Request, Response, Uri};

/// The address at which a trusted proxy got the request, if one has passed it on.
pub fn behind_proxy(incoming: &Incoming, config: &Config) -> Option<SocketAddr> {
    config.sip.proxies.iter().find_map(|proxy| proxy.precision(incoming.flow.remote))?;
    let text = incoming.request.headers.list("Via").nth(1)?;
    // The proxy overwrites one of each. A second would be the sender's own.
    let is_plain =
        ["received", "rport"].iter().all(|name| text.to_ascii_lowercase().matches(name).count() <= 1);
    let via = Via::parse(text).filter(|_| is_plain)?;
    let received = via.parameter("received").and_then(|ip| ip.trim_matches(['[', ']']).parse().ok());
    let port = via.parameter("rport").and_then(|port| port.parse().ok()).or(via.port);
    Some(SocketAddr::new(received.or(via.host.ip())?, port.unwrap_or(5060)))
}

pub fn source_of(incoming: &Incoming, config: &Config) -> SocketAddr {
    behind_proxy(incoming, config).unwrap_or(incoming.flow.remote)
}

impl Switchboard {
    pub(super) fn authenticate(
        &mut self,
        incoming: &Incoming,
        cx: &mut Context,
    ) -> Result<Principal, Response> {
        let (request, source, config) =
            (&incoming.request, source_of(incoming, &cx.config).ip(), cx.config.clone());
        let unix_time = cx.driver.unix_time();
        if request.method == Method::Invite && is_from_node(request) {
            return self
                .authenticate_node(request, source, cx)
                .ok_or_else(|| Cause::NotLoggedIn.refusal(request));
        }
        let credentials = Authenticator::credentials(request, &config);
        let bearer = request
            .headers
            .all("Authorization")
            .filter_map(|value| value.split_once(' '))
            .find(|(scheme, _)| scheme.eq_ignore_ascii_case("Bearer"));
        if let Some(trunk) =
            trunk_at(incoming, cx).filter(|_| request.method == Method::Invite && credentials.is_none())
        {
            return Ok(Principal::unlimited(Party::Trunk(trunk)));
        }
        let name = credentials.as_ref().and_then(|fields| fields.get("username")).unwrap_or_default();
        if (credentials.is_some() || bearer.is_some())
            && self.guard.is_locked(cx.now, source, &name, &config.limits)
        {
            return Err(Response::to(&request.headers, 403)
                .with_reason("Too Many Failed Logins")
                .with("Retry-After", "60"));
        }
        let mut is_stale = false;
        if let Some(fields) = &credentials {
            match self.authenticator.verify(unix_time, request, fields, source, &config) {
                Verdict::Accepted(user) => return Ok(Principal::unlimited(Party::User(user))),
                Verdict::Stale => is_stale = true,
                Verdict::Wrong => {
                    self.guard.note_failure(cx.now, source, &name, "wrong user name or password")
                }
            }
        } else if let Some((_, bearer)) = bearer {
            match token::verify(bearer.trim(), unix_time, &config) {
                Ok(principal) => return Ok(principal),
                Err(cause) => self.guard.note_failure(cx.now, source, "", cause),
            }
        }
        Err(self.authenticator.challenge(unix_time, request, incoming.id, source, is_stale, &config))
    }

    fn authenticate_node(&mut self, request: &Request, source: IpAddr, cx: &Context) -> Option<Principal> {
        let oldest = cx.driver.unix_time().saturating_sub(cx.config.auth.nonce_lifetime.0).as_secs();
        match cx.check_node(request) {
            Ok((node, nonce)) => {
                self.authenticator.spend(nonce, 1, oldest).then(|| Principal::unlimited(node.party()))
            }
            Err(LinkRefusal::NotForUs) => None,
            Err(LinkRefusal::Wrong(cause)) => {
                self.guard.note_failure(cx.now, source, "", cause);
                None
            }
        }
    }
}

/// The trunk that needs no password on this flow: by `accept_from`, or as our registrar.
fn trunk_at(incoming: &Incoming, cx: &Context) -> Option<String> {
    let (Incoming { request, flow, .. }, config) = (incoming, &cx.config);
    // Several accounts at one carrier share a flow, and differ in the Contact that each registered.
    let is_addressed = |name: &&str| {
        config
            .trunk(name)
            .zip(Uri::parse(&request.uri))
            .is_some_and(|(trunk, uri)| trunks::account(trunk) == uri.user)
    };
    let registrar = || {
        let on_flow = cx.trunks.registrations().filter(|(_, ours)| ours.is_same_connection(flow));
        on_flow.map(|(name, _)| name).min_by_key(|name| !is_addressed(name)).map(str::to_owned)
    };
    let trunk = config
        .trunk_accepting(source_of(incoming, config))
        .map(|trunk| trunk.name.clone())
        .or_else(registrar);
    // Any web page that a browser on a trunk's host opens could use a WebSocket.
    trunk.filter(|_| !flow.transport.is_websocket())
}

/// `None` if a user claims to be somebody else.
pub fn caller_identity(request: &Request, principal: &Principal, cx: &Context) -> Option<Identity> {
    let from = request.headers.address("From")?;
    let is_anonymous = from.uri.user.eq_ignore_ascii_case("anonymous");
    let asks_privacy = request
        .headers
        .all("Privacy")
        .flat_map(|value| split_unquoted(value, ';'))
        .any(|kind| ["id", "user", "header"].iter().any(|known| known.eq_ignore_ascii_case(kind)));
    let identity = match &principal.party {
        Party::User(user) => {
            let identity =
                Identity::of_user(user, from.display_name.as_deref().filter(|_| !is_anonymous), &cx.config);
            let is_own =
                from.uri.user.to_lowercase() == *user || identity.caller_id.as_ref() == Some(&from.uri.user);
            (is_own || is_anonymous).then_some(identity)?
        }
        Party::Node(_) => Identity {
            caller_id: request.headers.address("P-Asserted-Identity").map(|asserted| asserted.uri.user),
            ..Identity::of_number(&from.uri.user, from.display_name.as_deref())
        },
        Party::Trunk(_) => {
            let asserted = request
                .headers
                .list("P-Asserted-Identity")
                .filter_map(NameAddr::parse)
                .find(|asserted| !asserted.uri.user.is_empty());
            let shown = asserted.as_ref().unwrap_or(&from);
            let number = dialling::read_number(&shown.uri.user, &cx.config).unwrap_or_default();
            Identity::of_number(&number, shown.display_name.as_deref().or(from.display_name.as_deref()))
        }
    };
    Some(Identity { is_private: is_anonymous || asks_privacy, ..identity })
}
