//! RTP under AES-GCM (RFC 7714), which is nearly every packet of a browser's.
//!
//! `rtc-srtp` allocates for each packet and keeps its state behind many pointers, which cost a tenth of
//! all relaying. This works in place, and its state lies in one piece.

use ring::aead::{self, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use rtc_crypto::{BlockCipherAlgorithm, RTCCrypto};
use rtc_srtp::protection_profile::ProtectionProfile;
use smallvec::SmallVec;

use super::{MAX_SSRCS, MasterKey};
use crate::media::Dropped;
use crate::media::rtp::{Header, sequence_step};

/// RFC 3711 4.3.1.
const KEY_LABEL: u8 = 0;
const SALT_LABEL: u8 = 2;
const MAX_INDEX: u64 = (1 << 48) - 1;

/// One direction's key, and how far each SSRC has come under it.
pub struct Gcm {
    key: LessSafeKey,
    salt: [u8; NONCE_LEN],
    /// Most recently used last. An SSRC that pauses keeps its rollover count here.
    windows: SmallVec<[Window; 1]>,
}

#[derive(Clone, Copy)]
struct Window {
    ssrc: u32,
    /// A sequence number with its rollover count above it.
    highest: u64,
    /// A bit for each of the latest indexes, the highest in bit 0.
    seen: u128,
}

impl Window {
    /// The index with this sequence number that is nearest to the highest (RFC 3711 3.3.1).
    fn index_of(&self, sequence: u16) -> Option<u64> {
        let step = sequence_step(self.highest as u16, sequence);
        let index = self.highest.checked_add_signed(step.into()).unwrap_or(sequence.into());
        (index <= MAX_INDEX).then_some(index)
    }

    fn is_fresh(&self, index: u64) -> bool {
        self.highest.checked_sub(index).is_none_or(|age| 1u128.unbounded_shl(age as u32) & !self.seen != 0)
    }

    fn note(&mut self, index: u64) {
        self.seen = self.seen.unbounded_shl(index.saturating_sub(self.highest) as u32);
        self.highest = self.highest.max(index);
        self.seen |= 1u128.unbounded_shl((self.highest - index) as u32);
    }
}

impl Gcm {
    /// `None` for a key of another profile.
    pub fn new(master: &MasterKey, crypto: &dyn RTCCrypto) -> Option<Self> {
        let (algorithm, cipher) = match master.profile {
            ProtectionProfile::AeadAes128Gcm => (&aead::AES_128_GCM, BlockCipherAlgorithm::Aes128),
            ProtectionProfile::AeadAes256Gcm => (&aead::AES_256_GCM, BlockCipherAlgorithm::Aes256),
            _ => return None,
        };
        let (key, salt) = master.key_and_salt.split_at_checked(algorithm.key_len())?;
        // RFC 3711 4.3.3: the key stream, from the salt with the label mixed in.
        let derive = |label: u8, length: usize| {
            let mut blocks = [[0; 16]; 2];
            for (counter, block) in blocks.iter_mut().take(length.div_ceil(16)).enumerate() {
                block.iter_mut().zip(salt).for_each(|(byte, salt)| *byte = *salt);
                (block[7], block[15]) = (block[7] ^ label, counter as u8);
                crypto.block_encrypt(cipher, key, block).ok()?;
            }
            Some(blocks.as_flattened()[..length].to_vec())
        };
        Some(Self {
            key: LessSafeKey::new(UnboundKey::new(algorithm, &derive(KEY_LABEL, key.len())?).ok()?),
            salt: derive(SALT_LABEL, NONCE_LEN)?.try_into().ok()?,
            windows: SmallVec::new(),
        })
    }

    pub fn seal(&mut self, packet: &mut Vec<u8>) -> Option<()> {
        let (header_length, window, index) = self.locate(packet)?;
        let (header, payload) = packet.split_at_mut(header_length);
        let nonce = self.nonce(window.ssrc, index);
        let tag = self.key.seal_in_place_separate_tag(nonce, Aad::from(header), payload).ok()?;
        packet.extend_from_slice(tag.as_ref());
        self.keep(window, index);
        Some(())
    }

    /// Only an authentic packet leaves any state behind.
    pub fn open(&mut self, packet: &mut Vec<u8>) -> Result<(), Dropped> {
        let (header_length, window, index) = self.locate(packet).ok_or(Dropped::Malformed)?;
        if !window.is_fresh(index) {
            return Err(Dropped::Unauthenticated);
        }
        let (header, sealed) = packet.split_at_mut(header_length);
        let payload = self.key.open_in_place(self.nonce(window.ssrc, index), Aad::from(header), sealed);
        let length = header_length + payload.map_err(|_| Dropped::Unauthenticated)?.len();
        packet.truncate(length);
        self.keep(window, index);
        Ok(())
    }

    /// The length of a packet's header, its SSRC's window, and its index.
    fn locate(&self, packet: &[u8]) -> Option<(usize, Window, u64)> {
        let (Header { ssrc, sequence, .. }, rest) = Header::read(packet)?;
        let known = self.windows.iter().rfind(|window| window.ssrc == ssrc).copied();
        let window = known.unwrap_or(Window { ssrc, highest: sequence.into(), seen: 0 });
        Some((packet.len() - rest.len(), window, window.index_of(sequence)?))
    }

    /// RFC 7714 8.1.
    fn nonce(&self, ssrc: u32, index: u64) -> Nonce {
        let counter = (u128::from(ssrc) << 48 | u128::from(index)).to_be_bytes();
        Nonce::assume_unique_for_key(std::array::from_fn(|at| self.salt[at] ^ counter[4 + at]))
    }

    fn keep(&mut self, mut window: Window, index: u64) {
        window.note(index);
        self.windows.retain(|known| known.ssrc != window.ssrc);
        if self.windows.len() == MAX_SSRCS {
            self.windows.remove(0);
        }
        self.windows.push(window);
    }
}
