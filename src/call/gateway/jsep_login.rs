//! Logging in on the JSEP socket, and resuming a login after the socket broke.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use ring::hmac;

use super::{Gateway, Switchboard};
use crate::call::access::{self, Principal};
use crate::call::cause::Cause;
use crate::call::cluster::Presence;
use crate::call::leg::Signal;
use crate::call::logins::{Login, LoginId, SocketId};
use crate::call::services::{Context, Driver};
use crate::call::token;
use crate::jsep::message::{ErrorCode, FromGateway, Hello, IceServer, KeptCall, Refusal};
use crate::random;

const HELLO_PATIENCE: Duration = Duration::from_secs(30);

impl Gateway {
    pub fn handle_socket_opened(&mut self, now: Instant, socket: SocketId, address: SocketAddr) {
        self.board.strangers.insert(socket, address);
        self.board.hello_timers.set(socket, Some(now + HELLO_PATIENCE));
    }

    pub fn handle_socket_closed(&mut self, now: Instant, socket: SocketId, driver: &mut dyn Driver) {
        self.run(now, driver, |board, cx| {
            board.resume_socket(socket, Presence::default(), cx);
            board.forget_stranger(socket);
            let Some(id) = cx.logins.on_socket(socket) else { return };
            cx.logins.detach(id);
            match cx
                .config
                .web
                .grace
                .unless_zero()
                .filter(|_| cx.logins.waiting() <= cx.config.limits.connections)
            {
                Some(grace) => cx.logins.expiries.set(id, Some(now + grace)),
                None => board.log_out(id, cx),
            }
        });
    }
}

impl Switchboard {
    fn forget_stranger(&mut self, socket: SocketId) {
        self.strangers.remove(&socket);
        self.hello_timers.set(socket, None);
    }

    pub(super) fn expire_logins(&mut self, cx: &mut Context) {
        while let Some(socket) = self.hello_timers.pop_due(cx.now) {
            self.forget_stranger(socket);
            cx.driver.close_socket(socket);
        }
        while let Some(id) = cx.services.logins.expiries.pop_due(cx.now) {
            self.log_out(id, cx);
        }
    }

    pub(super) fn log_out(&mut self, id: LoginId, cx: &mut Context) {
        for leg in cx.remove_login(id).into_iter().flat_map(|login| login.calls.into_values()) {
            self.end_leg(leg, cx, Cause::SocketClosed);
        }
    }

    fn authenticate_hello(
        &mut self,
        hello: &Hello,
        address: SocketAddr,
        cx: &mut Context,
    ) -> Result<Principal, Refusal> {
        let name = hello.user.as_deref().unwrap_or_default().trim();
        if self.guard.is_locked(cx.now, address.ip(), name, &cx.config.limits) {
            return Err(Refusal::new(ErrorCode::Limit, "too many failed logins; try again in a minute"));
        }
        let principal = principal_of(hello, cx)
            .ok_or(Refusal::new(ErrorCode::BadMessage, "`hello` needs `user` and `password`, or `token`"))?;
        principal.map_err(|cause| {
            self.guard.note_failure(cx.now, address.ip(), name, cause);
            Refusal::new(ErrorCode::Unauthorized, cause)
        })
    }

    /// `ack` is the last message that the browser saw in the session that it resumes.
    pub(super) fn log_in(
        &mut self,
        socket: SocketId,
        hello: &Hello,
        ack: Option<u64>,
        elsewhere: Presence,
        cx: &mut Context,
    ) -> Result<(), Refusal> {
        let address = *self
            .strangers
            .get(&socket)
            .ok_or(Refusal::new(ErrorCode::WrongState, "this socket is already logged in"))?;
        let principal = self.authenticate_hello(hello, address, cx)?;
        let is_own =
            |id: &LoginId| cx.logins.get(*id).is_some_and(|login| login.principal.party == principal.party);
        let mut previous =
            hello.session.as_ref().and_then(|session| cx.logins.with_session(&session.0)).filter(is_own);
        if let Some(id) = previous.take_if(|id| {
            cx.logins.get(*id).is_some_and(|login| ack.is_some_and(|ack| ack < login.forgotten()))
        }) {
            self.log_out(id, cx);
        }
        if previous.is_none() && self.is_leaving(cx) {
            return Err(Refusal::new(
                ErrorCode::Draining,
                "this node is stopping; connect again to reach another",
            ));
        }
        if previous.is_none()
            && cx.logins.count_of(principal.name()) + elsewhere.browsers >= cx.config.limits.logins_per_user
        {
            return Err(Refusal::new(ErrorCode::Limit, "this user is logged in from too many places"));
        }
        self.forget_stranger(socket);
        let is_reload = hello.reload.unwrap_or(false);
        if let Some(id) = previous.filter(|_| is_reload) {
            cx.logins.detach(id).into_iter().for_each(|old| cx.driver.close_socket(old));
            self.forget_negotiations(id, cx);
        }

        let id = previous.unwrap_or_else(|| LoginId(cx.next_id()));
        let mut login = cx.remove_login(id).unwrap_or_else(|| Login::new(principal.clone(), address));
        (login.principal, login.address, login.is_revoked) = (principal, address, false);
        // A reloaded page gets a new secret, so that a copy of the tab cannot fight it for the session.
        if previous.is_none() || is_reload {
            login.session = random::token(&mut cx.random, 32);
        }
        match ack {
            _ if is_reload => login.acknowledge(login.last_sent),
            Some(ack) if previous.is_some() => login.acknowledge(ack),
            _ => {}
        }
        let calls = login.calls.iter().filter_map(|(call, leg)| {
            let owner = self.calls.get(cx.call_of_leg.get(leg)?)?;
            let (own, peer) = (owner.leg(*leg)?, owner.across_from(*leg));
            let direction = if own.is_caller { "outgoing" } else { "incoming" };
            Some(KeptCall {
                call,
                peer,
                direction,
                state: if own.is_answered { "active" } else { "ringing" },
                held: !own.wish.audio.receives,
                video: own.wish.video.is_some(),
            })
        });
        let welcome = FromGateway::Welcome {
            session: &login.session,
            user: login.principal.name(),
            ice_servers: ice_servers(login.principal.name(), cx),
            node: cx.services.cluster.own.as_ref().map(|(_, name)| name.as_str()),
            resumed: previous.is_some(),
            calls: calls.collect(),
        };
        cx.driver.send_json(socket, welcome.to_json(Some(login.forgotten()), Some(login.last_received)));
        login.ice_servers_stale_at = ice_servers_stale_at(cx);
        login.backlog().into_iter().for_each(|text| cx.driver.send_json(socket, text));
        let legs: Vec<_> = login.calls.values().copied().collect();
        cx.logins.attach(id, socket, login);
        // Offers that waited for the browser's return can go now.
        legs.into_iter().for_each(|leg| self.with_leg(leg, cx, |_, _| Signal::Changed));
        Ok(())
    }

    /// A reloaded page has lost its peer connections. It can take up answered calls, and nothing half done.
    fn forget_negotiations(&mut self, id: LoginId, cx: &mut Context) {
        let legs: Vec<_> =
            cx.logins.get(id).into_iter().flat_map(|login| login.calls.values().copied()).collect();
        for leg in legs {
            self.with_leg(leg, cx, |leg, cx| {
                if leg.is_answered { leg.forget_offers(cx) } else { Signal::Hangup(Cause::SocketClosed) }
            });
        }
    }
}

/// `None` if it has no credentials at all.
pub(super) fn principal_of(hello: &Hello, cx: &Context) -> Option<Result<Principal, &'static str>> {
    let name = hello.user.as_deref().unwrap_or_default().trim();
    let is_named = |principal: &Principal| name.is_empty() || name.to_lowercase() == principal.name();
    Some(match &hello.token {
        Some(token) => token::verify(&token.0, cx.driver.unix_time(), &cx.config)
            .and_then(|principal| Some(principal).filter(is_named).ok_or("the token is for another user")),
        None => access::check_password(name, &hello.password.as_ref()?.0, &cx.config)
            .ok_or("wrong user name or password"),
    })
}

pub(super) fn pong(id: LoginId, cx: &mut Context) -> Option<()> {
    let (now, stale_at) = (cx.now, ice_servers_stale_at(cx));
    let login = cx.logins.get_mut(id)?;
    let is_stale = login.ice_servers_stale_at.is_some_and(|at| at <= now);
    if is_stale {
        login.ice_servers_stale_at = stale_at;
    }
    let login = cx.services.logins.get(id)?;
    let pong = FromGateway::Pong { ice_servers: is_stale.then(|| ice_servers(login.principal.name(), cx)) };
    cx.driver.send_json(login.socket?, pong.to_json(None, Some(login.last_received)));
    Some(())
}

fn ice_servers_stale_at(cx: &Context) -> Option<Instant> {
    cx.config.turn.secret.as_ref().map(|_| cx.now + cx.config.turn.lifetime.0 / 2)
}

/// With the credentials of coturn's `use-auth-secret`: an expiry and a name, and their HMAC.
fn ice_servers(user: &str, cx: &Context) -> Vec<IceServer> {
    let turn = &cx.config.turn;
    let username = format!("{}:{user}", (cx.driver.unix_time() + turn.lifetime.0).as_secs());
    let sign = |secret: &str| {
        STANDARD.encode(hmac::sign(
            &hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, secret.as_bytes()),
            username.as_bytes(),
        ))
    };
    turn.secret
        .iter()
        .map(|secret| IceServer {
            urls: turn.urls.to_vec(),
            username: username.clone(),
            credential: sign(&secret.0),
        })
        .collect()
}
