//! The DTLS handshake that yields SRTP keys (RFC 5764), with the peer's fingerprint checked.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use ring::digest;
use rtc_crypto::{RTCCrypto, RTCCryptoProvider};
use rtc_dtls::config::{ClientAuthType, ConfigBuilder};
use rtc_dtls::crypto::Certificate;
use rtc_dtls::endpoint::{Endpoint, EndpointEvent};
use rtc_dtls::extension::extension_use_srtp::SrtpProtectionProfile;
use rtc_shared::TransportProtocol;
use rtc_shared::error::Error;
use rtc_srtp::config::LABEL_EXTRACTOR_DTLS_SRTP;
use rtc_srtp::protection_profile::ProtectionProfile;

use super::srtp::MasterKey;

/// The library keys associations by address. A constant one lets ours outlive an address change.
const STAND_IN: SocketAddr = SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 1));
/// A retransmission from the peer clears the library's own timer, so we resend flights ourselves.
const RESEND_INTERVAL: Duration = Duration::from_millis(200);
const MAX_RESENDS: u32 = 150;
const HANDSHAKE_RECORD: u8 = 22;

static HASHES: [(&str, &digest::Algorithm); 4] = [
    ("sha-256", &digest::SHA256),
    ("sha-384", &digest::SHA384),
    ("sha-512", &digest::SHA512),
    ("sha-1", &digest::SHA1_FOR_LEGACY_USE_ONLY),
];

#[derive(Clone, Debug, PartialEq)]
pub struct Fingerprint {
    /// An index into `HASHES`.
    hash: usize,
    value: Vec<u8>,
}

impl Fingerprint {
    /// Reads the value of `a=fingerprint`; `None` if it is malformed or its hash is unknown.
    pub fn parse(text: &str) -> Option<Self> {
        let (name, value) = text.split_once(char::is_whitespace)?;
        let hash = HASHES.iter().position(|(known, _)| known.eq_ignore_ascii_case(name))?;
        let value = hex::decode(value.trim().replace(':', "")).ok()?;
        (value.len() == HASHES[hash].1.output_len()).then_some(Self { hash, value })
    }

    fn of(certificate: &[u8], hash: usize) -> Self {
        Self { hash, value: digest::digest(HASHES[hash].1, certificate).as_ref().to_vec() }
    }
}

impl fmt::Display for Fingerprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(HASHES[self.hash].0)?;
        let separator = |index| if index == 0 { ' ' } else { ':' };
        self.value
            .iter()
            .enumerate()
            .try_for_each(|(index, byte)| write!(f, "{}{byte:02X}", separator(index)))
    }
}

/// The gateway's DTLS certificate, made afresh at each start.
#[derive(Clone)]
pub struct Identity {
    provider: Arc<dyn RTCCryptoProvider>,
    certificate: Certificate,
}

impl Identity {
    pub fn generate() -> Result<Self, Error> {
        let provider = rtc_crypto::default_provider().map_err(|error| Error::Other(error.to_string()))?;
        // Named, because rcgen's default is P-384, which rtc-dtls cannot sign with.
        let certificate = Certificate::generate_self_signed_with_alg(
            vec!["ringbridge".to_owned()],
            &rcgen::PKCS_ECDSA_P256_SHA256,
            provider.crypto(),
        )?;
        Ok(Self { provider, certificate })
    }

    pub fn fingerprint(&self) -> Fingerprint {
        Fingerprint::of(&self.certificate.certificate[0], 0)
    }

    pub(in crate::media) fn crypto(&self) -> &dyn RTCCrypto {
        self.provider.crypto()
    }
}

pub enum Progress {
    Pending,
    Done { local: MasterKey, remote: MasterKey },
    WrongFingerprint,
}

pub struct Handshake {
    /// Dropped once the keys are known: it is most of a call's memory, and carries no data for us.
    library: Option<Box<Endpoint>>,
    is_client: bool,
    /// Our last flight, which is due at `resend_at`.
    flight: Vec<BytesMut>,
    resend_at: Option<Instant>,
    resends: u32,
}

impl Handshake {
    pub fn start(
        now: Instant,
        identity: &Identity,
        expected: Vec<Fingerprint>,
        is_client: bool,
    ) -> Result<Self, Error> {
        let verify = move |chain: &[Vec<u8>], _: &[_]| {
            let is_expected = |leaf: &Vec<u8>| expected.iter().any(|f| *f == Fingerprint::of(leaf, f.hash));
            if chain.first().is_some_and(is_expected) {
                Ok(())
            } else {
                Err(Error::ErrNoMatchingCertificateFingerprint)
            }
        };
        let config = ConfigBuilder::default()
            .with_crypto_provider(identity.provider.clone())
            .with_certificates(vec![identity.certificate.clone()])
            .with_srtp_protection_profiles(vec![
                SrtpProtectionProfile::Srtp_Aead_Aes_128_Gcm,
                SrtpProtectionProfile::Srtp_Aes128_Cm_Hmac_Sha1_80,
            ])
            .with_client_auth(ClientAuthType::RequireAnyClientCert)
            // Trust comes from the fingerprint, not from a chain.
            .with_insecure_skip_verify(true)
            .with_verify_peer_certificate(Some(Arc::new(verify)))
            .build(is_client, Some(STAND_IN))
            .map(Arc::new)?;
        let mut library =
            Endpoint::new(STAND_IN, TransportProtocol::UDP, (!is_client).then(|| config.clone()));
        if is_client {
            library.connect(now, STAND_IN, config, None)?;
        }
        let mut handshake = Self {
            library: Some(Box::new(library)),
            is_client,
            flight: Vec::new(),
            resend_at: None,
            resends: 0,
        };
        handshake.take_flight(now);
        Ok(handshake)
    }

    pub fn is_done(&self) -> bool {
        self.library.is_none()
    }

    pub fn handle_datagram(&mut self, now: Instant, datagram: &[u8]) -> Progress {
        let Some(library) = &mut self.library else {
            // The peer is still shaking hands, so our last flight was lost.
            if datagram.first() == Some(&HANDSHAKE_RECORD) && !self.is_client {
                self.resend_at = Some(now);
            }
            return Progress::Pending;
        };
        let progress = match library.read(now, STAND_IN, None, BytesMut::from(datagram)) {
            Ok(events) if events.iter().any(|event| matches!(event, EndpointEvent::HandshakeComplete)) => {
                export_keys(library, self.is_client).unwrap_or(Progress::Pending)
            }
            Err(Error::ErrNoMatchingCertificateFingerprint) => Progress::WrongFingerprint,
            _ => Progress::Pending,
        };
        self.take_flight(now);
        if !matches!(progress, Progress::Pending) {
            self.library = None;
            if self.is_client {
                self.flight = Vec::new();
            }
        }
        progress
    }

    fn take_flight(&mut self, now: Instant) {
        let Some(library) = &mut self.library else { return };
        let flight: Vec<_> =
            std::iter::from_fn(|| library.poll_transmit()).map(|t| BytesMut::from(&t.message[..])).collect();
        if !flight.is_empty() {
            (self.flight, self.resend_at, self.resends) = (flight, Some(now), 0);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.resend_at
    }

    /// The datagrams to send now.
    pub fn due_flight(&mut self, now: Instant) -> &[BytesMut] {
        if self.resend_at.is_none_or(|at| at > now) {
            return &[];
        }
        // A server that has finished drops a copy as a replay, so the library numbers the flight afresh when it can.
        if self.is_client
            && self.library.as_mut().is_some_and(|library| library.handle_timeout(STAND_IN, now).is_ok())
        {
            self.take_flight(now);
        }
        self.resends += 1;
        self.resend_at = (!self.is_done() && self.resends < MAX_RESENDS).then(|| now + RESEND_INTERVAL);
        &self.flight
    }
}

/// RFC 5764 4.2.
fn export_keys(library: &Endpoint, is_client: bool) -> Option<Progress> {
    let state = library.get_connection_state(STAND_IN)?;
    let profile = match state.srtp_protection_profile() {
        SrtpProtectionProfile::Srtp_Aead_Aes_128_Gcm => ProtectionProfile::AeadAes128Gcm,
        SrtpProtectionProfile::Srtp_Aes128_Cm_Hmac_Sha1_80 => ProtectionProfile::Aes128CmHmacSha1_80,
        _ => return None,
    };
    let (key_len, salt_len) = (profile.key_len(), profile.salt_len());
    let material = state
        .export_keying_material(LABEL_EXTRACTOR_DTLS_SRTP, &[], 2 * (key_len + salt_len))
        .ok()?
        .into_bytes();
    let (keys, salts) = material.split_at(2 * key_len);
    let master = |side: usize| MasterKey {
        profile,
        key_and_salt: [&keys[side * key_len..][..key_len], &salts[side * salt_len..][..salt_len]].concat(),
    };
    let ours = usize::from(!is_client);
    Some(Progress::Done { local: master(ours), remote: master(1 - ours) })
}
