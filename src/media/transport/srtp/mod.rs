//! SRTP in each direction, whether DTLS or SDES gave the key.

mod gcm;

use bytes::BytesMut;
use rtc_crypto::RTCCrypto;
use rtc_srtp::context::Context;
use rtc_srtp::option::{srtcp_replay_protection, srtp_replay_protection};
use rtc_srtp::protection_profile::ProtectionProfile;

use self::gcm::Gcm;
use crate::media::Dropped;
use crate::media::prefetch::prefetch;
use crate::media::rtp::{Header, Protocol};

const REPLAY_WINDOW: usize = u128::BITS as usize;
const MAX_SSRCS: usize = 16;

#[derive(Clone)]
pub struct MasterKey {
    pub profile: ProtectionProfile,
    pub key_and_salt: Vec<u8>,
}

impl MasterKey {
    pub fn context(&self, crypto: &dyn RTCCrypto) -> Option<Context> {
        let (key, salt) = self.key_and_salt.split_at_checked(self.profile.key_len())?;
        let (rtp, rtcp) = (srtp_replay_protection(REPLAY_WINDOW), srtcp_replay_protection(REPLAY_WINDOW));
        Context::new(key, salt, self.profile, Some(rtp), Some(rtcp), crypto).ok()
    }
}

/// Encrypts one endpoint's packets.
pub struct Encrypter {
    key: MasterKey,
    gcm: Option<Gcm>,
    /// For all that `gcm` does not take, made when first needed.
    library: Option<Box<Context>>,
}

impl Encrypter {
    pub fn new(key: MasterKey, crypto: &dyn RTCCrypto) -> Self {
        Self { gcm: Gcm::new(&key, crypto), key, library: None }
    }

    fn library(&mut self, crypto: &dyn RTCCrypto) -> Option<&mut Context> {
        if self.library.is_none() {
            self.library = self.key.context(crypto).map(Box::new);
        }
        self.library.as_deref_mut()
    }

    pub fn encrypt_rtp(&mut self, packet: &mut Vec<u8>, crypto: &dyn RTCCrypto) -> Option<()> {
        prefetch(self);
        if let Some(gcm) = &mut self.gcm {
            return gcm.seal(packet);
        }
        let encrypted = self.library(crypto)?.encrypt_rtp(packet).ok()?;
        encrypted[..].clone_into(packet);
        Some(())
    }

    pub fn encrypt_rtcp(&mut self, compound: &[u8], crypto: &dyn RTCCrypto) -> Option<BytesMut> {
        self.library(crypto)?.encrypt_rtcp(compound).ok()
    }
}

/// Decrypts one peer's packets.
pub struct Decrypter {
    key: MasterKey,
    gcm: Option<Gcm>,
    /// The library keeps state for every SSRC it is shown, genuine or not. So each SSRC gets a context
    /// of its own, which is kept only if its first packet is authentic. Most recently used last.
    by_ssrc: Vec<(u32, Context)>,
}

impl Decrypter {
    pub fn new(key: MasterKey, crypto: &dyn RTCCrypto) -> Self {
        Self { gcm: Gcm::new(&key, crypto), key, by_ssrc: Vec::new() }
    }

    /// Replaces the contents of `plain`.
    pub fn decrypt(
        &mut self,
        protocol: Protocol,
        packet: &[u8],
        plain: &mut Vec<u8>,
        crypto: &dyn RTCCrypto,
    ) -> Result<(), Dropped> {
        prefetch(self);
        if let (Some(gcm), Protocol::Rtp) = (&mut self.gcm, protocol) {
            packet.clone_into(plain);
            return gcm.open(plain);
        }
        self.decrypt_by_library(protocol, packet, crypto)?[..].clone_into(plain);
        Ok(())
    }

    fn decrypt_by_library(
        &mut self,
        protocol: Protocol,
        packet: &[u8],
        crypto: &dyn RTCCrypto,
    ) -> Result<BytesMut, Dropped> {
        let ssrc = match protocol {
            Protocol::Rtcp => packet.get(4..).and_then(<[u8]>::first_chunk).copied().map(u32::from_be_bytes),
            _ => Header::read(packet).map(|(header, _)| header.ssrc),
        };
        let ssrc = ssrc.ok_or(Dropped::Malformed)?;
        let open = |context: &mut Context| {
            let plain = if protocol == Protocol::Rtcp {
                context.decrypt_rtcp(packet)
            } else {
                context.decrypt_rtp(packet)
            };
            plain.map_err(|_| Dropped::Unauthenticated)
        };
        if let Some(index) = self.by_ssrc.iter().rposition(|(known, _)| *known == ssrc) {
            let plain = open(&mut self.by_ssrc[index].1)?;
            self.by_ssrc[index..].rotate_left(1);
            return Ok(plain);
        }
        let mut context = self.key.context(crypto).ok_or(Dropped::Unauthenticated)?;
        let plain = open(&mut context)?;
        if self.by_ssrc.len() == MAX_SSRCS {
            self.by_ssrc.remove(0);
        }
        self.by_ssrc.reserve_exact(1);
        self.by_ssrc.push((ssrc, context));
        Ok(plain)
    }
}
