//! A browser's transport on the shared port: the addresses that passed ICE, and DTLS over them.

use std::collections::VecDeque;
use std::time::Instant;

use smallvec::SmallVec;

use super::dtls::{Fingerprint, Handshake, Progress};
use super::ice::{Check, IceCredentials};
use crate::media::{Claim, Context, Dropped, Route};

const MAX_ADDRESSES: usize = 16;
const MAX_WAITING_DATAGRAMS: usize = 16;

pub struct WebRtc {
    ice: IceCredentials,
    /// After an ICE restart, the old path's consent checks go on until the new path works.
    previous_ice: Option<Box<IceCredentials>>,
    /// Chromium starts DTLS before it nominates, so any address that passed a check may send.
    checked: SmallVec<[Route; 2]>,
    selected: Option<Route>,
    nominated: Option<Route>,
    expected: Option<(Vec<Fingerprint>, bool)>,
    handshake: Option<Handshake>,
    /// Handshake work is slow, and may come before the description with the fingerprint.
    waiting: VecDeque<Vec<u8>>,
}

impl WebRtc {
    pub fn new(ice: IceCredentials) -> Self {
        Self {
            ice,
            previous_ice: None,
            checked: SmallVec::new(),
            selected: None,
            nominated: None,
            expected: None,
            handshake: None,
            waiting: VecDeque::new(),
        }
    }

    pub fn configure(&mut self, ice: &IceCredentials, fingerprints: &[Fingerprint], is_client: bool) {
        if *ice != self.ice {
            self.previous_ice = Some(std::mem::replace(&mut self.ice, ice.clone()).into());
        }
        let expected = Some((fingerprints.to_vec(), is_client));
        if self.expected != expected {
            (self.expected, self.handshake) = (expected, None);
        }
    }

    pub fn claims(&self) -> impl Iterator<Item = Claim> {
        let ufrags = self.credentials().map(|ice| Claim::Ufrag(ice.ufrag.clone()));
        ufrags.chain(self.checked.iter().copied().map(Claim::Address))
    }

    fn credentials(&self) -> impl Iterator<Item = &IceCredentials> {
        std::iter::once(&self.ice).chain(self.previous_ice.as_deref())
    }

    pub fn has_ufrag(&self, ufrag: &str) -> bool {
        self.credentials().any(|ice| ice.ufrag == ufrag)
    }

    pub fn has_checked(&self, address: Route) -> bool {
        self.checked.contains(&address)
    }

    pub fn selected(&self) -> Option<Route> {
        self.selected
    }

    /// Follows a peer that moved its authenticated traffic to another of its checked addresses.
    pub fn select(&mut self, address: Route) {
        self.selected = Some(address);
    }

    pub fn forget(&mut self, address: Route) {
        self.checked.retain(|checked| *checked != address);
        self.selected.take_if(|selected| *selected == address);
    }

    pub fn handle_check(&mut self, from: Route, check: &mut Check, cx: &mut Context) -> Result<(), Dropped> {
        let ice = self.credentials().find(|ice| ice.ufrag == check.ufrag).ok_or(Dropped::Stray)?;
        let is_current = *ice == self.ice;
        let response = check.answer(from.1, &ice.password, cx.shared.identity.crypto())?;
        cx.wire.send(from.0, from.1, &response);
        if !self.has_checked(from) {
            if self.checked.len() == MAX_ADDRESSES {
                let oldest_unused = usize::from(Some(self.checked[0]) == self.selected);
                self.checked.remove(oldest_unused);
            }
            self.checked.push(from);
        }
        let is_new_nomination = is_current && check.nominates() && self.nominated.replace(from) != Some(from);
        if is_new_nomination || self.selected.is_none() {
            self.select(from);
        }
        Ok(())
    }

    pub fn queue_dtls(&mut self, from: Route, datagram: &[u8]) {
        if self.nominated.is_none() {
            self.select(from);
        }
        if self.waiting.len() == MAX_WAITING_DATAGRAMS {
            self.waiting.pop_front();
            Dropped::Overflow.count();
        }
        self.waiting.push_back(datagram.to_vec());
    }

    pub fn has_work(&self) -> bool {
        let Some((_, is_client)) = self.expected else { return false };
        self.selected.is_some() && (!self.waiting.is_empty() || is_client && self.handshake.is_none())
    }

    /// One step of the handshake.
    pub fn work(&mut self, cx: &mut Context) -> Progress {
        let Some((fingerprints, is_client)) = &self.expected else { return Progress::Pending };
        if self.handshake.is_none() {
            self.handshake =
                Handshake::start(cx.now, &cx.shared.identity, fingerprints.clone(), *is_client).ok();
        }
        let Some(handshake) = &mut self.handshake else {
            self.expected = None;
            return Progress::WrongFingerprint;
        };
        let progress = self
            .waiting
            .pop_front()
            .map_or(Progress::Pending, |datagram| handshake.handle_datagram(cx.now, &datagram));
        self.handle_timeout(cx);
        progress
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.handshake.as_ref()?.deadline()
    }

    pub fn handle_timeout(&mut self, cx: &mut Context) {
        let Some(handshake) = &mut self.handshake else { return };
        for datagram in handshake.due_flight(cx.now) {
            if let Some((socket, to)) = self.selected {
                cx.wire.send(socket, to, datagram);
            }
        }
    }
}
