//! ICE-lite (RFC 8445 7.3): the gateway only answers checks, so it needs no candidates from the peer.

use std::net::SocketAddr;

use rtc_crypto::RTCCrypto;
use rtc_stun::attributes::{ATTR_USE_CANDIDATE, ATTR_USERNAME};
use rtc_stun::fingerprint::FINGERPRINT;
use rtc_stun::integrity::MessageIntegrity;
use rtc_stun::message::{BINDING_REQUEST, BINDING_SUCCESS, Message, Setter};
use rtc_stun::xoraddr::XorMappedAddress;

use crate::media::Dropped;
use crate::random::{self, Random};

#[derive(Clone, PartialEq)]
pub struct IceCredentials {
    pub ufrag: String,
    pub password: String,
}

impl IceCredentials {
    pub fn generate(random: &mut Random) -> Self {
        Self { ufrag: random::token(random, 12), password: random::token(random, 24) }
    }
}

impl std::fmt::Debug for IceCredentials {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "IceCredentials({})", self.ufrag)
    }
}

/// A connectivity check, not yet authenticated.
pub struct Check {
    message: Message,
    /// Our half of the USERNAME.
    pub ufrag: String,
}

impl Check {
    pub fn read(packet: &[u8]) -> Result<Self, Dropped> {
        let mut message = Message::new();
        message.unmarshal_binary(packet).map_err(|_| Dropped::Malformed)?;
        if message.typ != BINDING_REQUEST {
            return Err(Dropped::Stray);
        }
        let username = message.get(ATTR_USERNAME).map_err(|_| Dropped::Stray)?;
        let ufrag = username.split(|byte| *byte == b':').next().unwrap_or_default();
        Ok(Self { ufrag: String::from_utf8_lossy(ufrag).into_owned(), message })
    }

    pub fn nominates(&self) -> bool {
        self.message.contains(ATTR_USE_CANDIDATE)
    }

    /// The success response, if the check was signed with `password`.
    pub fn answer(
        &mut self,
        from: SocketAddr,
        password: &str,
        crypto: &dyn RTCCrypto,
    ) -> Result<Vec<u8>, Dropped> {
        MessageIntegrity::check(&mut self.message, password.as_bytes(), crypto)
            .map_err(|_| Dropped::Unauthenticated)?;
        let mut response = Message::new();
        let parts: [Box<dyn Setter>; 5] = [
            Box::new(self.message.transaction_id),
            Box::new(BINDING_SUCCESS),
            Box::new(XorMappedAddress { ip: from.ip(), port: from.port() }),
            Box::new(MessageIntegrity::new_short_term_integrity_with_provider(password.to_owned(), crypto)),
            Box::new(FINGERPRINT),
        ];
        response.build(&parts).map_err(|_| Dropped::Malformed)?;
        Ok(response.raw)
    }
}
