//! SRTP keys that travel in the description (RFC 4568).

use base64::Engine as _;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use rand::RngExt;
use rtc_srtp::protection_profile::ProtectionProfile;

use super::srtp::MasterKey;
use crate::random::Random;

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
