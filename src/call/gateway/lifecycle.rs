//! Restarting, reloading and stopping.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Gateway;
use crate::call::cause::Cause;
use crate::call::cluster::Order;
use crate::call::logins::LoginId;
use crate::call::services::Driver;
use crate::config::Config;
use crate::net::Transport;
use crate::sip::registrar::{SavedBinding, SharedChange};

impl Gateway {
    /// New calls follow the new settings. No call ends.
    pub fn reconfigure(&mut self, now: Instant, config: Arc<Config>, driver: &mut dyn Driver) {
        self.run(now, driver, |board, cx| {
            let old = std::mem::replace(&mut cx.config, config.clone());
            cx.trunks.configure(now, &config);
            board.keepalive_at = config
                .sip
                .keepalive
                .unless_zero()
                .map(|interval| board.keepalive_at.unwrap_or(now + interval));
            // Whoever logged in with a password that no longer holds has to log in again.
            let is_revoked = |name: &str| {
                old.user(name).is_some_and(|before| {
                    config.user(name).is_none_or(|after| !after.has_password_of(before))
                })
            };
            cx.registrar.remove_where(|binding| is_revoked(&binding.user));
            let gone = old.users.iter().filter(|user| is_revoked(&user.name));
            cx.registrar.shared_changes.extend(gone.map(|user| SharedChange::AllRemoved(user.name.clone())));
            let revoked: Vec<LoginId> = cx
                .logins
                .iter()
                .filter(|(_, login)| is_revoked(login.principal.name()))
                .map(|(id, _)| id)
                .collect();
            revoked.into_iter().for_each(|id| cx.logins.revoke(now, id));
        });
    }

    /// The registrations to keep across a restart, if they have changed since this was last asked.
    pub fn changed_registrations(&mut self, now: Instant, unix_time: Duration) -> Option<Vec<SavedBinding>> {
        self.services.registrar.save_if_changed(now, unix_time)
    }

    pub fn restore_registrations(
        &mut self,
        now: Instant,
        mut saved: Vec<SavedBinding>,
        driver: &mut dyn Driver,
    ) {
        self.run(now, driver, |_, cx| {
            let config = cx.config.clone();
            saved.retain(|binding| {
                config.user(&binding.user).is_some()
                    || binding.destinations.is_some() && config.auth.token_secret.is_some()
            });
            for mut binding in saved
                .into_iter()
                .filter_map(|saved| saved.restore(now, cx.driver.unix_time()))
                .collect::<Vec<_>>()
            {
                let flow = &mut binding.flow;
                flow.visible = cx.visible_address(flow.local, flow.remote.ip());
                if flow.transport != Transport::Udp
                    || config.sip.listen.iter().any(|listener| listener.address == flow.local)
                {
                    cx.registrar.insert(binding);
                }
            }
        });
    }

    /// Refuses new calls from now on.
    pub fn drain(&mut self, now: Instant, driver: &mut dyn Driver) {
        self.run(now, driver, |board, cx| {
            board.is_draining = true;
            cx.hold_leases(Vec::new());
            cx.driver.tell_cluster(Order::Leave);
            board.send_idle_browsers_away(cx);
        });
    }

    pub fn hang_up_all(&mut self, now: Instant, driver: &mut dyn Driver) {
        self.run(now, driver, |board, cx| {
            while let Some(id) = board.calls.keys().next().copied() {
                board.end_call(id, Cause::ShuttingDown, cx);
            }
            // No other node's call gets in from here on.
            cx.cluster.key = None;
        });
    }

    /// Whether every peer has had its last word from us, and every record is out.
    pub fn has_said_goodbye(&self) -> bool {
        self.services.agent.has_said_goodbye()
            && self.services.ledger.is_empty()
            && !self.services.cluster.has_askers()
    }
}
