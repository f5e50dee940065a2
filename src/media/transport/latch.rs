//! Decides whose a packet on an RTP port is, and so where to send (RFC 7362).
//!
//! The address in the SDP always wins. Until it speaks, the first plausible source stands in for
//! it, which gets through a NAT. After that only a new description lets the latch move, or the
//! same stream going on from a new port, as when a NAT rebinds.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use smallvec::SmallVec;

use crate::config::Latch;
use crate::media::RtpPeer;
use crate::media::rtp::{Header, sequence_step};

/// A source that spoke this recently is not displaced.
const STILL_ACTIVE: Duration = Duration::from_millis(200);
/// Another port on the named host is more likely another fork than a NAT, so the named port gets this long to speak first.
const HEAD_START: Duration = Duration::from_millis(200);
const MAX_RETIRED: usize = 32;

struct Source {
    address: SocketAddr,
    heard_at: Instant,
    last: Header,
    hold: Hold,
}

#[derive(Clone, Copy, PartialEq)]
enum Hold {
    Firm,
    /// Renegotiated: gives way once it is quiet.
    Reopened,
    /// May belong to a fork that has ended: gives way at once.
    Doubtful,
}

struct Path {
    fork: u64,
    peer: RtpPeer,
    described_at: Instant,
    source: Option<Source>,
    rtcp_source: Option<SocketAddr>,
}

impl Path {
    fn is_plausible(&self, now: Instant, from: SocketAddr) -> bool {
        let is_named_host = self.peer.address.is_some_and(|named| named.ip() == from.ip());
        match self.peer.latch {
            _ if is_named_host && now - self.described_at < HEAD_START => false,
            Latch::Off => false,
            Latch::Any => true,
            Latch::Plausible => from.ip() == self.peer.signalling_ip || is_named_host,
        }
    }

    fn is_open(&self, now: Instant, header: &Header) -> bool {
        let Some(source) = &self.source else { return true };
        let is_quiet = now - source.heard_at > STILL_ACTIVE;
        let goes_on = header.ssrc == source.last.ssrc
            && (1..500).contains(&sequence_step(source.last.sequence, header.sequence));
        source.hold == Hold::Doubtful || is_quiet && (source.hold == Hold::Reopened || goes_on)
    }

    fn is_latched_to(&self, address: SocketAddr) -> bool {
        self.source.as_ref().is_some_and(|source| source.address == address)
    }

    fn destination(&self) -> Option<SocketAddr> {
        self.source.as_ref().map(|source| source.address).or(self.peer.address)
    }
}

/// The paths of all the forks that share one port.
#[derive(Default)]
pub struct Paths {
    paths: SmallVec<[Path; 1]>,
    /// Former sources, which may go on sending; `true` if an SDP named them, so that they are
    /// surely nobody else's.
    retired: VecDeque<(SocketAddr, bool)>,
}

impl Paths {
    pub fn set(&mut self, now: Instant, fork: u64, peer: &RtpPeer) {
        // A hold by `c=0.0.0.0` names no address, and its music comes from the old one.
        let is_unmoved = |path: &&mut Path| {
            path.fork == fork && (peer.address.is_none() || path.peer.address == peer.address)
        };
        if let Some(path) = self.paths.iter_mut().find(is_unmoved) {
            if let Some(source) = &mut path.source
                && path.peer.revision != peer.revision
                && source.hold == Hold::Firm
            {
                source.hold = Hold::Reopened;
            }
            path.peer = RtpPeer { address: path.peer.address, ..peer.clone() };
            return;
        }
        self.remove(fork);
        for other in &mut self.paths {
            // Its packets came before its description, and were taken for another fork's.
            let is_mistaken = |source: &mut Source| {
                Some(source.address) == peer.address && other.peer.address != peer.address
            };
            other.source.take_if(is_mistaken);
        }
        self.paths.push(Path {
            fork,
            peer: peer.clone(),
            described_at: now,
            source: None,
            rtcp_source: None,
        });
    }

    pub fn remove(&mut self, fork: u64) {
        let Some(index) = self.paths.iter().position(|path| path.fork == fork) else { return };
        let path = self.paths.remove(index);
        self.paths.shrink_to_fit();
        let named = path.peer.address.map(|address| (address, true));
        self.retired.extend(named.into_iter().chain(path.source.map(|source| (source.address, false))));
        self.retired.drain(..self.retired.len().saturating_sub(MAX_RETIRED));
    }

    /// The fork that may have sent this packet. Forks that share one address, as behind a media
    /// server, cannot be told apart, so the `preferred` one gets the packet.
    pub fn attribute(
        &self,
        now: Instant,
        from: SocketAddr,
        header: &Header,
        preferred: Option<u64>,
    ) -> Option<u64> {
        let pick = |fits: &dyn Fn(&Path) -> bool| {
            self.paths
                .iter()
                .filter(|path| fits(path))
                .max_by_key(|path| Some(path.fork) == preferred)
                .map(|path| path.fork)
        };
        pick(&|path| path.peer.address == Some(from) || path.is_latched_to(from)).or_else(|| {
            let is_known = |path: &&Path| path.source.is_some();
            let open =
                self.paths.iter().filter(|path| path.is_plausible(now, from) && path.is_open(now, header));
            let newest_unheard = open.max_by_key(|path| !is_known(path))?;
            let is_doubtful = self.retired.contains(&(from, false));
            let is_barred = self.retired.contains(&(from, true)) || is_doubtful && is_known(&newest_unheard);
            (!is_barred).then_some(newest_unheard.fork)
        })
    }

    /// Called once the packet has proved to be this fork's media.
    pub fn confirm(&mut self, now: Instant, fork: u64, from: SocketAddr, header: Header) {
        let Some(path) = self.paths.iter_mut().find(|path| path.fork == fork) else { return };
        match &mut path.source {
            Some(source) if source.address == from => (source.heard_at, source.last) = (now, header),
            source => {
                let is_doubtful = path.peer.address != Some(from) && self.retired.contains(&(from, false));
                let hold = if is_doubtful { Hold::Doubtful } else { Hold::Firm };
                *source = Some(Source { address: from, heard_at: now, last: header, hold });
                path.rtcp_source = None;
            }
        }
    }

    /// Whether RTCP from this address may be the fork's. The first to come on the RTCP port is latched.
    pub fn takes_rtcp(&mut self, fork: u64, from: SocketAddr, is_muxed: bool) -> bool {
        let Some(path) = self.paths.iter_mut().find(|path| path.fork == fork) else { return false };
        match path.destination() {
            Some(rtp) if is_muxed => rtp == from,
            Some(rtp) if rtp.ip() == from.ip() => {
                // Behind a NAT the port cannot be known beforehand.
                let is_named = path.peer.rtcp_port == Some(from.port());
                if is_named || path.rtcp_source.is_none() && path.peer.address != Some(rtp) {
                    path.rtcp_source = Some(from);
                }
                path.rtcp_source == Some(from)
            }
            _ => false,
        }
    }

    pub fn destination(&self, fork: u64) -> Option<SocketAddr> {
        self.paths.iter().find(|path| path.fork == fork)?.destination()
    }

    /// Where RTCP goes, and whether from the RTP port.
    pub fn rtcp_destination(&self, fork: u64) -> Option<(SocketAddr, bool)> {
        let path = self.paths.iter().find(|path| path.fork == fork)?;
        let rtp = path.destination()?;
        let Some(port) = path.peer.rtcp_port else { return Some((rtp, true)) };
        let named = (path.peer.address == Some(rtp) && port != 0).then(|| SocketAddr::new(rtp.ip(), port));
        Some((path.rtcp_source.or(named)?, false))
    }
}
