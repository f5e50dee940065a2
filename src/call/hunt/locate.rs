//! Finds where a user can be rung: here, and in a cluster at the other nodes too.

use std::time::{Duration, Instant};

use super::Hunt;
use crate::call::cause::Cause;
use crate::call::cluster::{Answer, Asker, Question};
use crate::call::leg::Leg;
use crate::call::outgoing::Contact;
use crate::call::routing::Destination;
use crate::call::services::Context;
use crate::timers::is_due;

/// For a node's first response.
pub const NODE_PATIENCE: Duration = Duration::from_secs(2);
/// A user who is between two nodes is looked for again, this often and at this interval.
const SECOND_LOOKS: (usize, Duration) = (24, Duration::from_millis(250));

pub enum Lookup {
    Asked { user: String, question: u64 },
    Waiting { user: String, until: Instant },
}

impl Lookup {
    pub fn deadline(&self) -> Option<Instant> {
        if let Self::Waiting { until, .. } = self { Some(*until) } else { None }
    }
}

impl Hunt {
    pub(super) fn locate(&mut self, user: String, caller: &Leg, cx: &mut Context) {
        if self.dial.principal.is_node() {
            // The node that calls has seen to the rest of the cluster.
            self.ring_user(user, Some(Answer::default()), caller, cx);
        } else if cx.cluster.may_ask() {
            let question =
                cx.ask_cluster(Question { user: user.clone(), digest: None }, Asker::Hunt(self.bridge));
            self.lookups.push(Lookup::Asked { user, question });
        } else {
            self.ring_user(user, None, caller, cx);
        }
    }

    pub fn hear_whereabouts(&mut self, id: u64, answer: Option<Answer>, caller: &Leg, cx: &mut Context) {
        let is_it = |lookup: &mut Lookup| matches!(lookup, Lookup::Asked { question, .. } if *question == id);
        let lookup = self.lookups.extract_if(.., is_it).next();
        if let Some(Lookup::Asked { user, .. }) = lookup {
            self.ring_user(user, answer, caller, cx);
            self.advance(caller, cx);
        }
    }

    fn ring_user(&mut self, user: String, answer: Option<Answer>, caller: &Leg, cx: &mut Context) {
        let is_moving = answer.as_ref().is_some_and(|answer| answer.is_moving);
        let (contacts, destination) = (Contact::of_user(&user, answer, cx), Destination::User(user.clone()));
        if !contacts.is_empty() {
            self.plan.otherwise = None;
            return contacts.into_iter().for_each(|contact| self.open(&destination, contact, caller, cx));
        }
        if is_moving && self.look_again(user, cx.now) {
            return;
        }
        match self.plan.otherwise.take().map_or(Err(Cause::NotLoggedIn), |routed| *routed) {
            Ok(plan) => self.plan = plan,
            Err(cause) => self.note_failure(&destination, cause, cx),
        }
    }

    fn look_again(&mut self, user: String, now: Instant) -> bool {
        let (most, interval) = SECOND_LOOKS;
        self.second_looks += 1;
        let may_look = self.second_looks <= most && self.settles_at.is_none();
        self.lookups.extend(may_look.then_some(Lookup::Waiting { user, until: now + interval }));
        may_look
    }

    /// The directory can be a moment behind a user who moves, or a node that dies.
    pub(super) fn looks_again_after(
        &mut self,
        destination: &Destination,
        contact: &Contact,
        cause: &Cause,
        now: Instant,
    ) -> bool {
        let is_gone = matches!(cause, Cause::NoResponse | Cause::Unreachable | Cause::NodeLost)
            || cause.reason() == Cause::NotLoggedIn.reason();
        let was_last = self.branches.iter().all(|branch| branch.destination != *destination);
        matches!(contact, Contact::Node { user, .. } if is_gone && was_last && self.look_again(user.clone(), now))
    }

    pub(super) fn repeat_lookups(&mut self, caller: &Leg, cx: &mut Context) {
        while let Some(index) = self.lookups.iter().position(|lookup| is_due(lookup.deadline(), cx.now)) {
            let (Lookup::Asked { user, .. } | Lookup::Waiting { user, .. }) = self.lookups.remove(index);
            self.locate(user, caller, cx);
            self.advance(caller, cx);
        }
    }
}
