//! From a dialled number to the destinations that the caller may reach by it.

use std::collections::VecDeque;
use std::fmt;
use std::time::Duration;

use super::access::Principal;
use super::cause::Cause;
use super::dialling;
use super::services::Context;
use crate::config::{AnswerPolicy, Fork, Route, Server, Target, User};
use crate::sip::Uri;
use crate::sip::wire::Scheme;

#[derive(Clone, Debug, PartialEq)]
pub enum Destination {
    User(String),
    Trunk { name: String, number: String },
    Uri { user: String, server: Server },
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::User(name) => write!(f, "user:{name}"),
            Self::Trunk { name, .. } => write!(f, "trunk:{name}"),
            Self::Uri { server, .. } => write!(f, "sip:{}", server.host),
        }
    }
}

pub struct Plan {
    pub destinations: VecDeque<Destination>,
    pub fork: Fork,
    pub ring_timeout: Duration,
    /// How long after the first answer a later one still wins.
    pub settle_time: Option<Duration>,
    /// Takes this plan's place if it is for a user that no node of the cluster turns out to know.
    pub otherwise: Option<Box<Result<Plan, Cause>>>,
}

impl Plan {
    pub fn for_user(name: &str) -> Self {
        Self {
            destinations: [Destination::User(name.to_lowercase())].into(),
            fork: Fork::Parallel,
            ring_timeout: Route::DEFAULT_RING_TIMEOUT,
            settle_time: None,
            otherwise: None,
        }
    }
}

pub fn plan(caller: &Principal, number: &str, cx: &Context) -> Result<Plan, Cause> {
    if !caller.may_dial(number) {
        return Err(Cause::Forbidden);
    }
    let name = number.to_lowercase();
    // A user whom a token logged in has no entry, and exists only while logged in.
    if cx.config.user(&name).is_some()
        || cx.logins.of_user(&name).next().is_some()
        || cx.registrar.bindings_of(&name).next().is_some()
    {
        return Ok(Plan::for_user(&name));
    }
    let routed = plan_by_route(caller, number, cx);
    if cx.cluster.is_joined() && cx.config.auth.token_secret.is_some() && User::is_valid_name(&name) {
        return Ok(Plan { otherwise: Some(Box::new(routed)), ..Plan::for_user(&name) });
    }
    routed
}

fn plan_by_route(caller: &Principal, number: &str, cx: &Context) -> Result<Plan, Cause> {
    let route = cx
        .config
        .routes
        .iter()
        .find(|route| route.is_open_to(&caller.party) && route.pattern.matches(number));
    let route = route.ok_or(Cause::NotFound)?;
    let number = rewrite(number, route.strip, &route.prefix);
    let destination = |target: &Target| match target {
        Target::User(name) => Destination::User(name.clone()),
        Target::Trunk(name) => Destination::Trunk { name: name.clone(), number: number.clone() },
        Target::Uri { user, server } => {
            Destination::Uri { user: user.clone().unwrap_or_else(|| number.clone()), server: server.clone() }
        }
    };
    Ok(Plan {
        destinations: route.to.iter().map(destination).collect(),
        fork: route.fork,
        ring_timeout: route.ring_timeout.0,
        settle_time: (route.answer == AnswerPolicy::Last).then_some(route.settle_time.0),
        otherwise: None,
    })
}

/// The plan for a URI in a redirect or a REFER. It is what dialling the user part would reach; a
/// host that is not ours can only narrow that to the servers that are at it.
pub fn plan_for_uri(caller: &Principal, uri: &Uri, cx: &Context) -> Result<(String, Plan), Cause> {
    let number = dialling::read_number(&uri.user, &cx.config)?;
    let mut plan = plan(caller, &number, cx)?;
    let is_at_host = |server: &Server| {
        let is_named =
            server.host == uri.host && uri.port.is_none_or(|port| port == server.port_or_default());
        let port = uri.port.unwrap_or(server.transport.default_port());
        is_named
            || cx
                .trunks
                .addresses(server)
                .iter()
                .any(|address| Some(address.ip()) == uri.host.ip() && address.port() == port)
    };
    let is_named = |destination: &Destination| match destination {
        Destination::User(_) => false,
        Destination::Trunk { name, .. } => {
            cx.config.trunk(name).is_some_and(|trunk| is_at_host(&trunk.address))
        }
        Destination::Uri { server, .. } => is_at_host(server),
    };
    let is_our_port = uri.port.is_none_or(|port| {
        cx.config.sip.listen.iter().any(|l| l.address.port() == port)
            || cx.config.web.listen.iter().chain(cx.config.web.tls_listen.iter()).any(|l| l.0.port() == port)
    });
    let is_ours =
        uri.scheme == Scheme::Tel || uri.scheme == Scheme::Sip && cx.is_own_host(&uri.host) && is_our_port;
    if !is_ours {
        plan = plan.otherwise.take().map_or(Ok(plan), |routed| *routed)?;
        plan.destinations.retain(is_named);
    }
    if plan.destinations.is_empty() { Err(Cause::Forbidden) } else { Ok((number, plan)) }
}

pub fn rewrite(number: &str, strip: usize, prefix: &str) -> String {
    prefix.chars().chain(number.chars().skip(strip)).collect()
}
