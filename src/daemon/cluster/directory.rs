//! The keys that the nodes share in Redis. `docs/cluster.md` lists them.

use redis::{Pipeline, cmd};

use crate::call::{Answer, Node, Order, Presence};
use crate::config::Config;
use crate::daemon::clock;

const NODE_LIFE_MS: u32 = 4000;
/// How long callers wait for the users of a node that has stopped.
const LEAVING_LIFE_MS: u32 = 10_000;
const LEASE_LIFE_MS: u32 = 5000;
/// On top of the longest registration.
const USER_LIFE_SECONDS: u64 = 3600;

const RESTORE_PHONE: &str = "local known = redis.call('HGET', KEYS[1], ARGV[1]) \
    if not known or cjson.decode(known).expires < cjson.decode(ARGV[2]).expires then \
    redis.call('HSET', KEYS[1], ARGV[1], ARGV[2]) end";
const FORGET_PHONES: &str = "for _, field in ipairs(redis.call('HKEYS', KEYS[1])) do \
    if field:sub(1, 6) == 'phone:' then redis.call('HDEL', KEYS[1], field) end end";

/// Whether the node's entry was still there, the secret, and the keys of the leases held.
pub type Pulse = (bool, String, Vec<String>);
/// Whether the digest is a replay, the nodes' entries, and the phones.
pub type Whereabouts = (bool, Vec<String>, Vec<String>);

pub struct Directory {
    prefix: String,
    node: Node,
    /// The key of this node's entry, and its field in each user's hash. A new one disowns all that
    /// was written under the old, which may have missed changes.
    entry: String,
    pub is_leaving: bool,
}

impl Directory {
    pub fn new(domain: &str, node: Node) -> Self {
        Self { prefix: format!("ringbridge:{domain}:"), node, entry: String::new(), is_leaving: false }
    }

    pub fn start_afresh(&mut self, pipeline: &mut Pipeline) {
        let fresh = format!("node:{}", crate::random::token(&mut clock::random(), 12));
        pipeline.del(self.key(&self.entry)).ignore();
        self.entry = fresh;
    }

    fn key(&self, name: &str) -> String {
        format!("{}{name}", self.prefix)
    }

    /// Its reply is a [`Pulse`].
    pub fn heartbeat(&self, may_take_leases: bool, config: &Config, pipeline: &mut Pipeline) {
        let trunks = config.trunks.iter().filter(|trunk| trunk.register);
        let leases: Vec<_> = trunks.map(|trunk| self.key(&format!("trunk:{}", trunk.name))).collect();
        let (state, life_ms, claim) = match (self.is_leaving, may_take_leases) {
            (true, _) => ("leaving", LEAVING_LIFE_MS, "release"),
            (false, true) => ("up", NODE_LIFE_MS, "take"),
            (false, false) => ("up", NODE_LIFE_MS, "keep"),
        };
        let mut command = cmd("EVAL");
        command.arg(include_str!("heartbeat.lua")).arg(2 + leases.len());
        command.arg(self.key(&self.entry)).arg(self.key("secret")).arg(leases);
        command
            .arg(format!("{} {state}", self.node))
            .arg(life_ms)
            .arg(crate::random::token(&mut clock::random(), 48));
        command.arg(self.node.to_string()).arg(claim).arg(LEASE_LIFE_MS);
        pipeline.add_command(command);
    }

    pub fn trunk_of(&self, lease: &str) -> Option<String> {
        Some(lease.strip_prefix(&self.key("trunk:"))?.to_owned())
    }

    /// Only a question has a reply, which is [`Whereabouts`]. Its id is returned.
    pub fn write(&mut self, order: Order, config: &Config, pipeline: &mut Pipeline) -> Option<u64> {
        let user_key = |user: &str| self.key(&format!("user:{user}"));
        let life = (config.sip.max_registration.0.as_secs() + USER_LIFE_SECONDS) as i64;
        match order {
            // A leaving node keeps its field, as the sign that the user is on the way to another.
            Order::Presence(user, presence) if presence == Presence::default() && !self.is_leaving => {
                pipeline.hdel(user_key(&user), &self.entry).ignore();
            }
            Order::Presence(user, Presence { browsers, phones, calls }) => {
                pipeline.hset(user_key(&user), &self.entry, format!("{browsers} {phones} {calls}")).ignore();
                pipeline.expire(user_key(&user), life).ignore();
            }
            Order::Phone { binding, is_latest } => {
                let (key, field) = (user_key(&binding.user), format!("phone:{}", binding.identity()));
                let value = serde_json::to_string(&binding).ok()?;
                if is_latest {
                    pipeline.cmd("HSET")
                } else {
                    pipeline.cmd("EVAL").arg(RESTORE_PHONE).arg(1)
                };
                pipeline.arg(&key).arg(field).arg(value).ignore();
                pipeline.expire(key, life).ignore();
            }
            Order::ForgetPhones(user) => {
                pipeline.cmd("EVAL").arg(FORGET_PHONES).arg(1).arg(user_key(&user)).ignore();
            }
            Order::Ask(id, question) => {
                pipeline.cmd("EVAL").arg(include_str!("lookup.lua")).arg(1).arg(user_key(&question.user));
                pipeline.arg(&self.prefix).arg(question.digest.unwrap_or_default());
                pipeline.arg(config.auth.nonce_lifetime.0.as_secs() + 60).arg(clock::unix_time().as_secs());
                return Some(id);
            }
            Order::Leave => self.is_leaving = true,
        }
        None
    }

    pub fn read(&self, (is_replay, entries, phones): Whereabouts) -> Answer {
        let entries: Vec<_> = entries.iter().filter_map(|entry| read_entry(entry)).collect();
        let others = entries.iter().filter(|(node, ..)| *node != self.node);
        Answer {
            nodes: others.map(|(node, _, presence)| (node.clone(), *presence)).collect(),
            phones: phones.iter().filter_map(|phone| serde_json::from_str(phone).ok()).collect(),
            is_moving: entries.iter().any(|(_, is_leaving, _)| *is_leaving),
            is_replay,
        }
    }
}

/// Words that a later release adds at the end are passed over.
fn read_entry(entry: &str) -> Option<(Node, bool, Presence)> {
    let mut words = entry.split(' ');
    let (node, is_leaving) = (Node::parse(words.next()?)?, words.next()? == "leaving");
    let mut count = || Some(words.next()?.parse::<u32>().ok()? as usize);
    Some((node, is_leaving, Presence { browsers: count()?, phones: count()?, calls: count()? }))
}
