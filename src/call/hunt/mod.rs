//! The search for somebody to answer: our own forking, in sequence or in parallel.

mod locate;

use std::time::Instant;

use self::locate::{Lookup, NODE_PATIENCE};
use super::cause::Cause;
use super::dialling::Dial;
use super::early_media::EarlyMedia;
use super::leg::{Leg, LegId};
use super::outgoing::Contact;
use super::routing::{self, Destination, Plan};
use super::services::Context;
use super::trunks::RESPONSE_PATIENCE;
use crate::config::Fork;
use crate::media::BridgeId;
use crate::sip::Uri;
use crate::timers::{earliest, is_due};

const MAX_REDIRECTS: usize = 5;
const MAX_BRANCHES: usize = 128;

pub struct Branch {
    pub leg: Leg,
    destination: Destination,
    contact: Contact,
    rings_until: Instant,
    /// Set until the first response, where another address could be tried.
    responds_by: Option<Instant>,
}

pub struct Hunt {
    bridge: BridgeId,
    pub dial: Dial,
    plan: Plan,
    pub branches: Vec<Branch>,
    pub early: EarlyMedia,
    /// Users whom the cluster is being asked about.
    lookups: Vec<Lookup>,
    second_looks: usize,
    tried: Vec<Destination>,
    redirects: usize,
    opened: usize,
    best_failure: Option<Cause>,
    /// Set by the first answer, where a later one may still win.
    settles_at: Option<Instant>,
}

impl Hunt {
    pub fn new(bridge: BridgeId, dial: Dial, plan: Plan) -> Self {
        Self {
            bridge,
            dial,
            plan,
            branches: Vec::new(),
            early: EarlyMedia::default(),
            lookups: Vec::new(),
            second_looks: 0,
            tried: Vec::new(),
            redirects: 0,
            opened: 0,
            best_failure: None,
            settles_at: None,
        }
    }

    pub fn position(&self, leg: LegId) -> Option<usize> {
        self.branches.iter().position(|branch| branch.leg.id == leg)
    }

    /// Why nobody answered, once nobody is left to try.
    pub fn failure(&self) -> Option<Cause> {
        (self.is_quiet() && self.settles_at.is_none())
            .then(|| self.best_failure.clone().unwrap_or(Cause::NotFound))
    }

    pub fn has_settled(&self, now: Instant) -> bool {
        is_due(self.settles_at, now)
    }

    fn is_quiet(&self) -> bool {
        self.branches.is_empty() && self.lookups.is_empty()
    }

    /// Opens the branches whose turn has come.
    pub fn advance(&mut self, caller: &Leg, cx: &mut Context) {
        while (self.is_quiet() || self.plan.fork == Fork::Parallel) && self.try_next(caller, cx) {}
    }

    fn try_next(&mut self, caller: &Leg, cx: &mut Context) -> bool {
        let Some(destination) = self.plan.destinations.pop_front() else { return false };
        if let Destination::User(user) = &destination {
            self.locate(user.clone(), caller, cx);
        } else {
            match Contact::of_server(&destination, cx) {
                Ok(contact) => self.open(&destination, contact, caller, cx),
                Err(cause) => self.note_failure(&destination, cause, cx),
            }
        }
        self.tried.push(destination);
        true
    }

    fn open(&mut self, destination: &Destination, mut contact: Contact, caller: &Leg, cx: &mut Context) {
        self.opened += 1;
        let leg = if self.opened > MAX_BRANCHES {
            Err(Cause::Overloaded("Too Many Branches"))
        } else {
            contact.call(self.bridge, &self.dial, caller, cx)
        };
        match leg {
            Ok(leg) => {
                let responds_by = match contact {
                    Contact::Node { .. } => Some(cx.now + NODE_PATIENCE),
                    _ => contact.has_fallback().then(|| cx.now + RESPONSE_PATIENCE),
                };
                self.branches.push(Branch {
                    leg,
                    destination: destination.clone(),
                    contact,
                    rings_until: cx.now + self.plan.ring_timeout,
                    responds_by,
                });
            }
            Err(cause) => self.note_failure(destination, cause, cx),
        }
    }

    fn note_failure(&mut self, destination: &Destination, cause: Cause, cx: &mut Context) {
        cx.note_branch(self.bridge, destination, Some(&cause));
        if self.best_failure.as_ref().is_none_or(|best| cause.rank() < best.rank()) {
            self.best_failure = Some(cause);
        }
    }

    pub fn note_response(&mut self, index: usize) {
        self.branches[index].responds_by = None;
    }

    fn remove(&mut self, index: usize) -> Branch {
        let branch = self.branches.remove(index);
        self.early.forget(branch.leg.id, None);
        branch
    }

    pub fn fail(&mut self, index: usize, cause: Cause, caller: &Leg, cx: &mut Context) {
        let Branch { leg, destination, contact, .. } = self.remove(index);
        leg.hang_up(&cause, cx);
        let is_server_down =
            matches!(cause, Cause::NoResponse | Cause::Unreachable | Cause::Refused { status: 503, .. });
        if cause.status() >= 600 {
            self.stop(&cause, cx);
        } else if self.looks_again_after(&destination, &contact, &cause, cx.now) {
            return cx.note_branch(self.bridge, &destination, Some(&cause));
        } else if is_server_down && contact.has_fallback() && self.settles_at.is_none() {
            // RFC 3263 4.3. What the next address says is the destination's answer.
            cx.note_branch(self.bridge, &destination, Some(&cause));
            self.open(&destination, contact, caller, cx);
            return self.advance(caller, cx);
        }
        self.note_failure(&destination, cause, cx);
        self.advance(caller, cx);
    }

    pub fn redirect(&mut self, index: usize, contacts: &[Uri], caller: &Leg, cx: &mut Context) {
        if self.dial.principal.is_node() {
            // Only the node that took the call knows what its caller may dial.
            return self.fail(
                index,
                Cause::Redirected(contacts.iter().map(|uri| uri.text.clone()).collect()),
                caller,
                cx,
            );
        }
        self.redirects += 1;
        let plans =
            contacts.iter().filter_map(|uri| routing::plan_for_uri(&self.dial.principal, uri, cx).ok());
        // One branch among others cannot wait to learn whether a name is a user's, so a route wins.
        let plans =
            plans.map(|(_, mut plan)| plan.otherwise.take().and_then(|routed| routed.ok()).unwrap_or(plan));
        let allowed: Vec<Destination> = plans.flat_map(|plan| plan.destinations).collect();
        let mut fresh: Vec<Destination> = Vec::new();
        for destination in allowed.iter().filter(|destination| !self.tried.contains(destination)) {
            if !fresh.contains(destination) {
                fresh.push(destination.clone());
            }
        }
        if fresh.is_empty() || self.redirects > MAX_REDIRECTS || self.settles_at.is_some() {
            return self.fail(
                index,
                if allowed.is_empty() { Cause::Forbidden } else { Cause::Loop },
                caller,
                cx,
            );
        }
        let Branch { leg, destination, .. } = self.remove(index);
        let cause = Cause::refused(302, "");
        leg.hang_up(&cause, cx);
        cx.note_branch(self.bridge, &destination, Some(&cause));
        self.plan.destinations.retain(|planned| !fresh.contains(planned));
        fresh.into_iter().rev().for_each(|destination| self.plan.destinations.push_front(destination));
        self.try_next(caller, cx);
        self.advance(caller, cx);
    }

    /// Takes out the branch that has answered.
    pub fn take_winner(&mut self, index: usize, cx: &mut Context) -> Leg {
        self.plan.destinations.clear();
        self.lookups.clear();
        self.settles_at.get_or_insert(cx.now + self.plan.settle_time.unwrap_or_default());
        let branch = self.remove(index);
        cx.note_branch(self.bridge, &branch.destination, None);
        branch.leg
    }

    pub fn stop(&mut self, cause: &Cause, cx: &mut Context) {
        self.plan.destinations.clear();
        self.lookups.clear();
        while !self.branches.is_empty() {
            let branch = self.remove(0);
            cx.note_branch(self.bridge, &branch.destination, Some(cause));
            branch.leg.hang_up(cause, cx);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let branches = self.branches.iter().flat_map(|branch| [Some(branch.rings_until), branch.responds_by]);
        earliest(
            branches
                .chain(self.lookups.iter().map(Lookup::deadline))
                .chain([self.settles_at, self.early.deadline()]),
        )
    }

    pub fn handle_timeout(&mut self, caller: &Leg, cx: &mut Context) {
        let now = cx.now;
        self.repeat_lookups(caller, cx);
        while let Some(index) = self
            .branches
            .iter()
            .position(|branch| branch.rings_until <= now || is_due(branch.responds_by, now))
        {
            let cause =
                if self.branches[index].responds_by.is_some() { Cause::NoResponse } else { Cause::NoAnswer };
            self.fail(index, cause, caller, cx);
        }
    }
}
