//! SRTP contexts, keyed by DTLS or by SDES (RFC 4568).

use base64::Engine as _;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use bytes::BytesMut;
use rand::RngExt;
use rtc_crypto::RTCCrypto;
use rtc_srtp::context::Context;
use rtc_srtp::option::{srtcp_replay_protection, srtp_replay_protection};
use rtc_srtp::protection_profile::ProtectionProfile;

use crate::media::Dropped;
use crate::media::rtp::{Header, Protocol};
use crate::random::Random;

const REPLAY_WINDOW: usize = 128;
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

/// Decrypts one peer's packets.
///
/// The library keeps state for every SSRC it is shown, genuine or not. So each SSRC gets a context
/// of its own, which is kept only if its first packet is authentic.
pub struct Decrypter {
    key: MasterKey,
    /// Most recently used last. An SSRC that pauses keeps its rollover count here.
    by_ssrc: Vec<(u32, Context)>,
}

impl Decrypter {
    pub fn new(key: MasterKey) -> Self {
        Self { key, by_ssrc: Vec::new() }
    }

    pub fn decrypt(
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

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SdesSuite {
    AesCm128Sha1_80,
    AesCm128Sha1_32,
    AesGcm128,
    AesGcm256,
}

impl SdesSuite {
    const ALL: [Self; 4] = [Self::AesCm128Sha1_80, Self::AesCm128Sha1_32, Self::AesGcm128, Self::AesGcm256];

    fn name(self) -> &'static str {
        match self {
            Self::AesCm128Sha1_80 => "AES_CM_128_HMAC_SHA1_80",
            Self::AesCm128Sha1_32 => "AES_CM_128_HMAC_SHA1_32",
            Self::AesGcm128 => "AEAD_AES_128_GCM",
            Self::AesGcm256 => "AEAD_AES_256_GCM",
        }
    }

    fn profile(self) -> ProtectionProfile {
        match self {
            Self::AesCm128Sha1_80 => ProtectionProfile::Aes128CmHmacSha1_80,
            Self::AesCm128Sha1_32 => ProtectionProfile::Aes128CmHmacSha1_32,
            Self::AesGcm128 => ProtectionProfile::AeadAes128Gcm,
            Self::AesGcm256 => ProtectionProfile::AeadAes256Gcm,
        }
    }

    fn key_size(self) -> usize {
        self.profile().key_len() + self.profile().salt_len()
    }
}

/// One `a=crypto` line.
#[derive(Clone, PartialEq)]
pub struct SdesKey {
    pub tag: u32,
    pub suite: SdesSuite,
    key_and_salt: Vec<u8>,
}

impl SdesKey {
    pub fn generate(tag: u32, suite: SdesSuite, random: &mut Random) -> Self {
        Self { tag, suite, key_and_salt: (0..suite.key_size()).map(|_| random.random()).collect() }
    }

    /// `None` for a line that needs what we lack: another suite, an MKI, or weakened protection.
    pub fn parse(text: &str) -> Option<Self> {
        let mut fields = text.split_whitespace();
        let tag = fields.next()?.parse().ok()?;
        let name = fields.next()?;
        let suite = SdesSuite::ALL.into_iter().find(|suite| suite.name().eq_ignore_ascii_case(name))?;
        let (method, key) = fields.next()?.split_once(':')?;
        let has_mki = key.contains(':');
        let is_harmless = |parameter: &str| parameter.starts_with('-') || parameter.starts_with("WSH=");
        let key_and_salt = STANDARD_NO_PAD.decode(key.split('|').next()?.trim_end_matches('=')).ok()?;
        let is_usable = method.eq_ignore_ascii_case("inline") && !has_mki && fields.all(is_harmless);
        (is_usable && key_and_salt.len() == suite.key_size()).then_some(Self { tag, suite, key_and_salt })
    }

    /// Not `Display`, so that it cannot reach a log by accident.
    pub fn attribute_value(&self) -> String {
        format!("{} {} inline:{}", self.tag, self.suite.name(), STANDARD.encode(&self.key_and_salt))
    }

    /// The tag is only a label: a stream keeps its rollover count for as long as this holds.
    pub fn is_same_key(&self, other: &Self) -> bool {
        (self.suite, &self.key_and_salt) == (other.suite, &other.key_and_salt)
    }

    pub(in crate::media) fn master(&self) -> MasterKey {
        MasterKey { profile: self.suite.profile(), key_and_salt: self.key_and_salt.clone() }
    }
}

impl std::fmt::Debug for SdesKey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "SdesKey({} {})", self.tag, self.suite.name())
    }
}
