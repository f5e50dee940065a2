//! A browser's media transport: controlling ICE, the DTLS client or server, and SRTP.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rtc_crypto::RTCCryptoProvider;
use rtc_dtls::config::{ClientAuthType, ConfigBuilder};
use rtc_dtls::crypto::Certificate;
use rtc_dtls::endpoint::{Endpoint, EndpointEvent};
use rtc_dtls::extension::extension_use_srtp::SrtpProtectionProfile::{
    Srtp_Aead_Aes_128_Gcm, Srtp_Aes128_Cm_Hmac_Sha1_80,
};
use rtc_srtp::context::Context;
use rtc_srtp::protection_profile::ProtectionProfile;
use rtc_stun::attributes::{ATTR_ICE_CONTROLLING, ATTR_PRIORITY, ATTR_USE_CANDIDATE, ATTR_USERNAME};
use rtc_stun::fingerprint::FINGERPRINT;
use rtc_stun::integrity::MessageIntegrity;
use rtc_stun::message::{BINDING_REQUEST, BINDING_SUCCESS, Message, Setter, TransactionId};
use rtc_stun::xoraddr::XorMappedAddress;

use crate::{sip, udp};

const UFRAG: &str = "load";
const PASSWORD: &str = "loadloadloadloadloadload";
/// As often as Chromium checks a path that is in use.
const CONSENT_INTERVAL: Duration = Duration::from_millis(2500);

#[derive(Clone)]
pub struct Identity {
    provider: Arc<dyn RTCCryptoProvider>,
    certificate: Arc<Certificate>,
}

impl Identity {
    pub fn new() -> Self {
        let provider = rtc_crypto::default_provider().unwrap();
        let certificate = Certificate::generate_self_signed_with_alg(
            vec!["load".into()],
            &rcgen::PKCS_ECDSA_P256_SHA256,
            provider.crypto(),
        )
        .unwrap();
        Self { provider, certificate: Arc::new(certificate) }
    }
}

struct Remote {
    address: SocketAddr,
    ufrag: String,
    password: String,
    is_dtls_server: bool,
}

pub struct WebRtc {
    pub socket: UdpSocket,
    identity: Identity,
    remote: Option<Remote>,
    check_at: Instant,
    dtls: Option<Box<Endpoint>>,
    /// Sending and receiving.
    srtp: Option<(Context, Context)>,
}

impl WebRtc {
    pub fn new(identity: &Identity) -> Self {
        Self {
            socket: udp::bind(0),
            identity: identity.clone(),
            remote: None,
            check_at: Instant::now(),
            dtls: None,
            srtp: None,
        }
    }

    pub fn offer(&self, is_opus_only: bool) -> String {
        let digest = ring::digest::digest(&ring::digest::SHA256, &self.identity.certificate.certificate[0]);
        let fingerprint =
            digest.as_ref().iter().map(|byte| format!("{byte:02X}")).collect::<Vec<_>>().join(":");
        let port = self.socket.local_addr().unwrap().port();
        let (formats, maps) = if is_opus_only {
            ("111", "")
        } else {
            ("111 0 8", "a=rtpmap:0 PCMU/8000\r\na=rtpmap:8 PCMA/8000\r\n")
        };
        format!(
            "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nt=0 0\r\na=group:BUNDLE 0\r\nm=audio {port} UDP/TLS/RTP/SAVPF {formats}\r\n\
             c=IN IP4 127.0.0.1\r\na=candidate:1 1 udp 2122260223 127.0.0.1 {port} typ host\r\na=ice-ufrag:{UFRAG}\r\n\
             a=ice-pwd:{PASSWORD}\r\na=fingerprint:sha-256 {fingerprint}\r\na=setup:actpass\r\na=mid:0\r\na=sendrecv\r\na=rtcp-mux\r\n\
             a=rtpmap:111 opus/48000/2\r\na=fmtp:111 minptime=10;useinbandfec=1\r\n{maps}"
        )
    }

    pub fn take_answer(&mut self, answer: &str) {
        let (ufrag, password) =
            (sip::value(answer, "a=ice-ufrag:").into(), sip::value(answer, "a=ice-pwd:").into());
        self.remote.get_or_insert(Remote {
            address: sip::media_address(answer),
            ufrag,
            password,
            is_dtls_server: answer.contains("a=setup:passive"),
        });
    }

    pub fn is_secured(&self) -> bool {
        self.srtp.is_some()
    }

    pub fn is_consent_due(&self) -> bool {
        self.check_at <= Instant::now()
    }

    pub fn tend(&mut self) {
        let Some(remote) = self.remote.as_ref().filter(|_| self.is_consent_due()) else { return };
        self.check_at =
            Instant::now() + if self.is_secured() { CONSENT_INTERVAL } else { Duration::from_millis(200) };
        let mut check = Message::new();
        check.build(&[Box::new(TransactionId::new()), Box::new(BINDING_REQUEST)]).unwrap();
        check.add(ATTR_USERNAME, format!("{}:{UFRAG}", remote.ufrag).as_bytes());
        check.add(ATTR_ICE_CONTROLLING, &[0xFF; 8]);
        check.add(ATTR_PRIORITY, &1_853_824_767u32.to_be_bytes());
        check.add(ATTR_USE_CANDIDATE, &[]);
        self.send_signed(check, &remote.password, remote.address);
        if let Some(dtls) = &mut self.dtls {
            let _ = dtls.handle_timeout(remote.address, Instant::now());
            self.flush_dtls();
        }
    }

    fn send_signed(&self, mut message: Message, password: &str, to: SocketAddr) {
        MessageIntegrity::new_short_term_integrity_with_provider(
            password.into(),
            self.identity.provider.crypto(),
        )
        .add_to(&mut message)
        .unwrap();
        FINGERPRINT.add_to(&mut message).unwrap();
        let _ = self.socket.send_to(&message.raw, to);
    }

    pub fn send(&mut self, packet: &[u8]) {
        if let (Some((sending, _)), Some(remote)) = (&mut self.srtp, &self.remote) {
            let _ = self.socket.send_to(&sending.encrypt_rtp(packet).unwrap(), remote.address);
        }
    }

    pub fn receive(&mut self, hear: impl FnOnce(&[u8], Duration)) {
        let mut buffer = [0; 2048];
        let Some((packet, from, at)) = udp::receive(&self.socket, &mut buffer) else { return };
        match (packet, &mut self.srtp) {
            ([0, 1, ..], _) => {
                let (id, mut response) = (TransactionId(packet[8..20].try_into().unwrap()), Message::new());
                response
                    .build(&[
                        Box::new(id),
                        Box::new(BINDING_SUCCESS),
                        Box::new(XorMappedAddress { ip: from.ip(), port: from.port() }),
                    ])
                    .unwrap();
                self.send_signed(response, PASSWORD, from);
            }
            ([1, 1, ..], None) => _ = self.shake_hands(None),
            ([20..=63, ..], None) => _ = self.shake_hands(Some(packet)),
            ([128..=191, ..192 | 224.., ..], Some((_, receiving))) => {
                _ = receiving.decrypt_rtp(packet).map(|plain| hear(&plain, at))
            }
            _ => {}
        }
    }

    fn shake_hands(&mut self, datagram: Option<&[u8]>) -> Option<()> {
        let (&Remote { address, is_dtls_server: is_client, .. }, now) =
            (self.remote.as_ref()?, Instant::now());
        let dtls = self.dtls.get_or_insert_with(|| {
            let builder = ConfigBuilder::default()
                .with_crypto_provider(self.identity.provider.clone())
                .with_certificates(vec![(*self.identity.certificate).clone()]);
            let builder = builder
                .with_srtp_protection_profiles(vec![Srtp_Aead_Aes_128_Gcm, Srtp_Aes128_Cm_Hmac_Sha1_80])
                .with_client_auth(ClientAuthType::RequireAnyClientCert);
            let config = Arc::new(
                builder
                    .with_insecure_skip_verify(true)
                    .with_insecure_verification(true)
                    .build(is_client, Some(address))
                    .unwrap(),
            );
            let mut dtls = Endpoint::new(
                address,
                rtc_shared::TransportProtocol::UDP,
                (!is_client).then(|| config.clone()),
            );
            if is_client {
                dtls.connect(now, address, config, None).unwrap();
            }
            Box::new(dtls)
        });
        let events = datagram
            .and_then(|datagram| dtls.read(now, address, None, datagram.into()).ok())
            .unwrap_or_default();
        self.flush_dtls();
        events.iter().find(|event| matches!(event, EndpointEvent::HandshakeComplete))?;

        let dtls = self.dtls.take()?;
        let state = dtls.get_connection_state(address)?;
        let profile = if state.srtp_protection_profile() == Srtp_Aead_Aes_128_Gcm {
            ProtectionProfile::AeadAes128Gcm
        } else {
            ProtectionProfile::Aes128CmHmacSha1_80
        };
        let (key, salt) = (profile.key_len(), profile.salt_len());
        let material =
            state.export_keying_material("EXTRACTOR-dtls_srtp", &[], 2 * (key + salt)).ok()?.into_bytes();
        let context = |side: usize| {
            Context::new(
                &material[side * key..][..key],
                &material[2 * key + side * salt..][..salt],
                profile,
                None,
                None,
                self.identity.provider.crypto(),
            )
            .unwrap()
        };
        self.srtp = Some((context(usize::from(!is_client)), context(usize::from(is_client))));
        Some(())
    }

    fn flush_dtls(&mut self) {
        while let Some(datagram) = self.dtls.as_mut().and_then(|dtls| dtls.poll_transmit()) {
            let _ = self.socket.send_to(&datagram.message, datagram.transport.peer_addr);
        }
    }
}
