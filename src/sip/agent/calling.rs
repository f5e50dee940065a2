//! Sending an INVITE, and following every dialog that it forks into (RFC 3261 13.2, RFC 6228).

use std::time::Instant;

use super::session::{Phase, Session, reason_value};
use super::session_timer::SessionTimer;
use super::{ALLOW, Agent, Core, Errand, Event, Final, Owner, Profile, Purpose, SessionEvent, SessionId};
use crate::sip::dialog::Dialog;
use crate::sip::transaction::{ClientId, Reply};
use crate::sip::{Flow, Headers, Method, Request, Response, Uri};
use crate::{random, table};

const MAX_EARLY_DIALOGS: usize = 16;

pub struct Invitation {
    pub flow: Flow,
    pub uri: String,
    /// With no tag.
    pub from: String,
    pub to: String,
    pub max_forwards: u8,
    pub headers: Headers,
    pub sdp: String,
    pub profile: Profile,
}

pub(super) struct Invite {
    pub transaction: ClientId,
    /// Tells the present transaction from those that were challenged.
    challenges: u8,
    call_id: String,
    uri: String,
    profile: Profile,
    /// By To tag. A session that has ended stays listed, so that its late responses open no new one.
    forks: Vec<(String, SessionId)>,
    /// The owner still wants an answer.
    is_wanted: bool,
    is_accepted: bool,
}

impl Agent {
    /// Returns its Call-ID.
    pub fn invite(&mut self, now: Instant, owner: Owner, invitation: Invitation) -> String {
        self.core.now = now;
        let Invitation { flow, uri, from, to, max_forwards, headers: extra, sdp, profile } = invitation;
        let call_id = random::token(&mut self.core.random, 24);
        let mut headers = Headers::default()
            .with("Max-Forwards", max_forwards.to_string())
            .with("From", format!("{from};tag={}", random::token(&mut self.core.random, 12)))
            .with("To", to)
            .with("Call-ID", &call_id)
            .with("CSeq", "1 INVITE")
            .with("Contact", flow.contact("ringbridge"))
            .with("Allow", ALLOW)
            .with(
                "Supported",
                if flow.transport.is_websocket() {
                    "timer, replaces"
                } else {
                    "100rel, timer, replaces, 199"
                },
            );
        if let Some(interval) = profile.session_expires {
            headers.add("Session-Expires", interval.as_secs().to_string());
        }
        headers.append(extra);
        let request = Request::new(Method::Invite, &uri, headers).with_sdp(Some(&sdp));
        let transaction = self.core.send(flow, request, Purpose::Invite(owner), profile.credentials.clone());
        self.calling.insert(call_id.clone(), Uri::parse(&uri).map(|uri| uri.user).unwrap_or_default());
        let invite = Invite {
            transaction,
            challenges: 0,
            call_id: call_id.clone(),
            uri,
            profile,
            forks: Vec::new(),
            is_wanted: true,
            is_accepted: false,
        };
        self.invites.insert(owner, invite);
        call_id
    }

    /// The user that our INVITE with this Call-ID is for, if one is still unanswered.
    pub fn calling(&self, call_id: &str) -> Option<&str> {
        self.calling.get(call_id).map(String::as_str)
    }

    /// Wants no further answer to an INVITE: cancels it, and hangs up on any 2xx still to come.
    pub fn stop_calling(&mut self, now: Instant, owner: Owner, status: u16, text: &str) {
        let Some(invite) = self.invites.get_mut(&owner) else { return };
        invite.is_wanted = false;
        self.core.transactions.cancel(now, invite.transaction, Some(reason_value(status, text)));
        for (_, id) in invite.forks.clone() {
            self.with_session(now, id, |session, core| {
                session.is_early().then(|| session.hang_up(status, text, core))
            });
        }
    }

    /// Readies the record for a new transaction, unless the INVITE is no longer wanted.
    pub(super) fn restart_invite(&mut self, owner: Owner, challenges: u8) -> Option<()> {
        let invite = self.invites.get_mut(&owner).filter(|invite| invite.is_wanted)?;
        invite.challenges = challenges;
        self.end_early_dialogs(owner, true);
        self.invites.get_mut(&owner)?.forks.clear();
        Some(())
    }

    pub(super) fn finish_invite(&mut self, owner: Owner, challenges: u8) {
        if self.invites.get(&owner).is_some_and(|invite| invite.challenges == challenges) {
            self.end_early_dialogs(owner, true);
            table::remove(&mut self.invites, &owner);
        }
    }

    fn end_early_dialogs(&mut self, owner: Owner, tells_owner: bool) {
        for (_, id) in self.invites.get(&owner).map(|invite| invite.forks.clone()).unwrap_or_default() {
            self.with_session(self.core.now, id, |session, core| session.end_early(tells_owner, core));
        }
    }

    pub(super) fn handle_invite_reply(&mut self, owner: Owner, reply: Reply<Errand>) {
        let Some(invite) = self.invites.get_mut(&owner) else { return };
        let (now, status) = (self.core.now, reply.response.status);
        let is_current = reply.id == invite.transaction;
        if status >= 200 && is_current {
            table::remove(&mut self.calling, &invite.call_id);
        }
        if status >= 300 {
            let was_wanted = std::mem::take(&mut invite.is_wanted);
            self.end_early_dialogs(owner, false);
            if reply.is_local {
                table::remove(&mut self.invites, &owner);
            }
            let failure = Final { response: reply.response, is_local: reply.is_local };
            return self.core.events.extend(was_wanted.then_some(Event::Failed(owner, failure)));
        }
        if status < 200 && invite.is_wanted && invite.forks.is_empty() {
            self.core.events.push_back(Event::Trying(owner));
        }
        let tag = reply.response.headers.tag("To");
        let known = invite.forks.iter().find(|(known, _)| known == tag).map(|(_, id)| *id);
        let has_ended = known.is_some_and(|id| !self.sessions.contains_key(&id));
        if status == 100
            || status < 200 && (has_ended || known.is_none() && invite.forks.len() >= MAX_EARLY_DIALOGS)
        {
            return;
        }
        let is_wanted = invite.is_wanted && is_current && !has_ended;
        let is_only_answer = status >= 200
            && is_current
            && !std::mem::replace(&mut invite.is_accepted, true)
            && invite.is_wanted;
        let id = known.filter(|_| !has_ended).unwrap_or_else(|| self.open_fork(owner, is_wanted, &reply));
        let was_taken = self.with_session(now, id, |session, core| match status {
            199 => session.end_early(true, core),
            ..200 => session.handle_progress(&reply.response, core),
            _ => session.handle_acceptance(&reply, core),
        });
        // The 2xx came in a dialog that had ended, and it stops the other forks.
        if is_only_answer && was_taken == Some(false) {
            self.stop_calling(now, owner, 487, "Request Terminated");
            let response = Response::to(&reply.response.headers, 480);
            self.core.events.push_back(Event::Failed(owner, Final { response, is_local: false }));
        }
    }

    fn open_fork(&mut self, owner: Owner, is_wanted: bool, reply: &Reply<Errand>) -> SessionId {
        let (invite, response) = (&self.invites[&owner], &reply.response);
        let profile = invite.profile.clone();
        let dialog = Dialog::outgoing(
            &invite.uri,
            response,
            reply.flow.clone(),
            profile.is_trusted,
            profile.is_behind_nat,
        );
        let id = self.add_session(|id| {
            Session::new(
                id,
                is_wanted.then_some(owner),
                dialog,
                profile,
                Phase::Early { last_rseq: None },
                &response.headers,
            )
        });
        self.invites
            .entry(owner)
            .and_modify(|invite| invite.forks.insert(0, (response.headers.tag("To").to_owned(), id)));
        id
    }
}

/// Each of these returns whether the owner has the session afterwards.
impl Session {
    fn end_early(&mut self, tells_owner: bool, core: &mut Core) -> bool {
        if self.is_early() {
            if tells_owner {
                self.emit(SessionEvent::EarlyEnded, core);
            }
            self.hang_up(487, "Request Terminated", core);
            self.phase = Phase::Closed;
        }
        self.owner.is_some()
    }

    fn handle_progress(&mut self, response: &Response, core: &mut Core) -> bool {
        let headers = &response.headers;
        let sdp = response.sdp();
        if let Phase::Early { last_rseq } = &mut self.phase
            && let Some(rseq) = headers.number("RSeq").filter(|_| headers.lists("Require", "100rel"))
        {
            // A repeat is covered by its PRACK's own retransmissions; one from ahead will come again.
            if last_rseq.is_some_and(|last| rseq != last.wrapping_add(1)) {
                return self.owner.is_some();
            }
            *last_rseq = Some(rseq);
            self.is_negotiated |= sdp.is_some();
            self.dialog.refresh_target(headers);
            let prack = self
                .dialog
                .request(Method::PRack)
                .with("RAck", format!("{rseq} {} INVITE", headers.sequence()));
            self.send(prack, Purpose::Courtesy(self.id), core);
        }
        let early_media = headers
            .list("P-Early-Media")
            .find(|value| !value.eq_ignore_ascii_case("gated"))
            .map(str::to_owned);
        self.emit(SessionEvent::Progress { status: response.status, sdp, early_media }, core);
        self.owner.is_some()
    }

    fn handle_acceptance(&mut self, reply: &Reply<Errand>, core: &mut Core) -> bool {
        let response = &reply.response;
        self.dialog.learn_route(response);
        self.acknowledge(reply, core);
        (self.phase, self.is_negotiated) = (Phase::Confirmed, true);
        self.takes_update |= response.headers.lists("Allow", "UPDATE");
        self.timer = SessionTimer::granted(core.now, &response.headers, self.profile.session_expires);
        self.emit(SessionEvent::Accepted { sdp: response.sdp(), headers: response.headers.clone() }, core);
        if self.owner.is_none() {
            self.hang_up(200, "", core);
        }
        self.owner.is_some()
    }

    /// The ACK carries the INVITE's credentials (RFC 3261 13.2.2.4).
    pub(super) fn acknowledge(&self, reply: &Reply<Errand>, core: &mut Core) {
        let mut ack = self.dialog.request_numbered(Method::Ack, reply.response.headers.sequence());
        if let Some(invite) = &reply.request {
            ack.headers.copy_from(&invite.headers, "Authorization");
            ack.headers.copy_from(&invite.headers, "Proxy-Authorization");
        }
        core.transactions.acknowledge(reply.id, self.dialog.flow.clone(), ack, &mut core.random);
    }
}
