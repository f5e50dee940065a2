//! Finds out that a node which shares calls with us has died or restarted. The nodes ask each
//! other, as the directory's silence says nothing about them.

use std::collections::{BTreeSet, HashMap};
use std::time::{Duration, Instant};

use super::Node;
use crate::call::services::Context;
use crate::call::trunks::lone_request;
use crate::sip::agent::{Final, Owner};
use crate::sip::{Method, Request, Response};

const DEAD_AFTER: Duration = Duration::from_secs(6);
const RUN_HEADER: &str = "Ringbridge-Node";

/// By the node's name as a party: when it last answered, and the probe that is under way.
#[derive(Default)]
pub struct Probes(HashMap<String, (Instant, Option<Owner>)>);

impl Context<'_> {
    /// Probes each of these nodes, and returns those that have stopped answering.
    pub fn probe_nodes(&mut self, nodes: BTreeSet<String>) -> Vec<String> {
        let (now, mut dead) = (self.now, Vec::new());
        self.cluster.probes.0.retain(|name, _| nodes.contains(name));
        for name in nodes {
            let (heard_at, probe) = *self.cluster.probes.0.entry(name.clone()).or_insert((now, None));
            if now - heard_at >= DEAD_AFTER {
                dead.push(name);
            } else if probe.is_none() {
                let probe = Node::parse(&name).and_then(|node| self.send_probe(&node));
                self.cluster.probes.0.insert(name, (heard_at, probe));
            }
        }
        dead
    }

    fn send_probe(&mut self, node: &Node) -> Option<Owner> {
        let address = *self.trunks.addresses(&node.server).first()?;
        let (flow, owner) = (self.flow_to(&node.server, address)?, self.next_id());
        let from = format!("<sip:{}>", self.config.domain);
        let probe = lone_request(Method::Options, &node.server, &from, &mut self.random);
        self.services.agent.send_request(
            self.now,
            owner,
            flow,
            probe.with(RUN_HEADER, node.to_string()),
            None,
        );
        Some(owner)
    }

    /// Echoes a probe's header if it names this very run. A stranger learns nothing by it.
    pub fn confirm_probe(&self, request: &Request, response: Response) -> Response {
        let own = self.cluster.own.as_ref().map(|(own, _)| own.to_string());
        match own.filter(|own| request.headers.get(RUN_HEADER) == Some(own)) {
            Some(own) => response.with(RUN_HEADER, own),
            None => response,
        }
    }

    pub fn handle_probe_reply(&mut self, owner: Owner, reply: &Final) {
        let mut probes = self.services.cluster.probes.0.iter_mut();
        if let Some((name, (heard_at, probe))) = probes.find(|(_, (_, probe))| *probe == Some(owner)) {
            *probe = None;
            if reply.response.headers.get(RUN_HEADER) == Some(name) {
                *heard_at = self.now;
            }
        }
    }
}
