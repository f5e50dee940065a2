//! Where the cluster's news comes in, and where this node's changes go out to it.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use ring::hmac;

use super::{Gateway, Switchboard};
use crate::call::cause::Cause;
use crate::call::cluster::{Answer, Asker, News, Node, Order, Presence};
use crate::call::leg::Leg;
use crate::call::services::{Context, Driver};
use crate::config::Party;
use crate::random;
use crate::sip::registrar::{SavedBinding, SharedChange};

const TEND_INTERVAL: Duration = Duration::from_secs(1);
/// Well within the time that the directory keeps an entry.
const REFRESH_INTERVAL: Duration = Duration::from_secs(20 * 60);
/// The backlog goes out in slices, so that calls are not held up behind it.
const BACKLOG_SLICE: (usize, Duration) = (200, Duration::from_millis(10));

impl Gateway {
    /// Makes this gateway a node. It registers with no trunk until it holds that trunk's lease.
    pub fn become_node(&mut self, now: Instant, node: Node, name: String) {
        let services = &mut self.services;
        (services.cluster.own, services.cluster.tends_at) = (Some((node, name)), Some(now));
        services.trunks.leases = Some(Vec::new());
        services.trunks.configure(now, &services.config);
    }

    pub fn handle_cluster_news(&mut self, now: Instant, news: News, driver: &mut dyn Driver) {
        self.run(now, driver, |board, cx| match news {
            News::Joined { secret } => {
                board.authenticator.set_secret(format!("digest {secret}").as_bytes());
                cx.cluster.key = Some(hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()));
                cx.cluster.backlog.clear();
                cx.cluster.backlog_at = Some(now);
            }
            News::Lost => {
                // Nothing would stop the replay of a digest that another node has seen.
                board.authenticator.set_secret(random::token(&mut cx.random, 48).as_bytes());
                (cx.cluster.key, cx.cluster.backlog_at) = (None, None);
            }
            News::Leases(_) if board.is_draining => {}
            News::Leases(trunks) => cx.hold_leases(trunks),
            News::Answer(id, answer) => board.resume(id, Some(answer), cx),
        });
    }
}

impl Switchboard {
    fn resume(&mut self, id: u64, answer: Option<Answer>, cx: &mut Context) {
        match cx.cluster.take_asker(id) {
            Some(Asker::Hunt(call)) => {
                self.with_call(call, cx, |call, cx| call.hear_whereabouts(id, answer, cx))
            }
            Some(Asker::Request(request)) => self.resume_request(request.0, request.1, answer, cx),
            Some(Asker::Socket(socket)) => {
                self.resume_socket(socket, answer.unwrap_or_default().elsewhere(), cx)
            }
            None => {}
        }
    }

    pub(super) fn tend_cluster(&mut self, cx: &mut Context) {
        let now = cx.now;
        while let Some(id) = cx.cluster.pop_overdue(now) {
            self.resume(id, None, cx);
        }
        if cx.cluster.backlog_at.is_some_and(|at| at <= now) {
            self.share_backlog(cx);
        }
        if cx.cluster.tends_at.is_some_and(|at| at <= now) {
            cx.cluster.tends_at = Some(now + TEND_INTERVAL);
            self.clear_dead_nodes(cx);
            self.send_idle_browsers_away(cx);
        }
    }

    fn clear_dead_nodes(&mut self, cx: &mut Context) {
        let legs = || self.calls.values().flat_map(|call| call.legs());
        let nodes: BTreeSet<&str> = legs().filter_map(Leg::node).collect();
        let dead = cx.probe_nodes(nodes.into_iter().map(str::to_owned).collect());
        dead.iter().for_each(|node| log::warn!("node {node} is gone; the calls through it end"));
        let is_stranded = |leg: &&Leg| dead.iter().any(|node| leg.node() == Some(node));
        let stranded: Vec<_> = legs().filter(is_stranded).map(|leg| leg.id).collect();
        stranded.into_iter().for_each(|leg| self.end_leg(leg, cx, Cause::NodeLost));
    }

    /// They reconnect, and the load balancer gives them a node that takes calls.
    pub(super) fn send_idle_browsers_away(&mut self, cx: &mut Context) {
        if self.is_leaving(cx) {
            let idle = cx.logins.iter().filter(|(_, login)| login.calls.is_empty()).map(|(id, _)| id);
            idle.collect::<Vec<_>>().into_iter().for_each(|id| self.log_out(id, cx));
        }
    }

    /// Whether logins should go to another node.
    pub(super) fn is_leaving(&self, cx: &Context) -> bool {
        self.is_draining && cx.cluster.own.is_some()
    }

    pub(super) fn share_changes(&mut self, cx: &mut Context) {
        let mut users = std::mem::take(&mut self.quota.changed_users);
        users.append(&mut cx.logins.changed_users);
        users.append(&mut cx.registrar.changed_users);
        let changes = std::mem::take(&mut cx.registrar.shared_changes);
        if !cx.cluster.is_joined() {
            return;
        }
        users.dedup();
        users.into_iter().for_each(|user| self.share_presence(user, cx));
        for change in changes {
            let order = match change {
                SharedChange::Registered(binding) => {
                    let binding = Box::new(SavedBinding::of(&binding, cx.now, cx.driver.unix_time()));
                    Order::Phone { binding, is_latest: true }
                }
                SharedChange::AllRemoved(user) => Order::ForgetPhones(user),
            };
            cx.driver.tell_cluster(order);
        }
    }

    fn share_presence(&self, user: String, cx: &mut Context) {
        let presence = Presence {
            browsers: cx.logins.count_of(&user),
            phones: cx.registrar.bindings_of(&user).filter(|binding| !binding.is_shared()).count(),
            calls: self.quota.count_of(&Party::User(user.clone())),
        };
        cx.driver.tell_cluster(Order::Presence(user, presence));
    }

    fn share_backlog(&mut self, cx: &mut Context) {
        if cx.cluster.backlog.is_empty() {
            let users = cx.logins.users().chain(cx.registrar.users()).chain(self.quota.users());
            cx.cluster.backlog = users.map(str::to_owned).collect();
        }
        let (size, pause) = BACKLOG_SLICE;
        let rest = cx.cluster.backlog.len().saturating_sub(size);
        for user in cx.cluster.backlog.split_off(rest) {
            for binding in cx.services.registrar.bindings_of(&user).filter(|binding| binding.is_shared()) {
                let binding = Box::new(SavedBinding::of(binding, cx.now, cx.driver.unix_time()));
                cx.driver.tell_cluster(Order::Phone { binding, is_latest: false });
            }
            self.share_presence(user, cx);
        }
        cx.cluster.backlog_at = Some(cx.now + if rest > 0 { pause } else { REFRESH_INTERVAL });
    }
}
