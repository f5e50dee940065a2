//! Our AES-GCM, held against the library's.

use rand::RngExt;
use rand::seq::SliceRandom;

use super::*;
use crate::media::transport::srtp::{Decrypter, Encrypter, MasterKey};

fn master(suite: SdesSuite) -> MasterKey {
    SdesKey::generate(1, suite, &mut random::seeded(1)).master()
}

fn packet(ssrc: u32, sequence: u16, payload: &[u8]) -> Vec<u8> {
    let mut packet = Vec::new();
    Header { marker: false, payload_type: 0, sequence, timestamp: 7, ssrc }.write(payload, &mut packet);
    packet
}

fn open(decrypter: &mut Decrypter, sealed: &[u8]) -> Result<Vec<u8>, Dropped> {
    let mut plain = Vec::new();
    decrypter.decrypt(Protocol::Rtp, sealed, &mut plain, IDENTITY.crypto()).map(|()| plain)
}

#[test]
fn packets_match_the_librarys_across_wraps_gaps_and_reordering() {
    let crypto = IDENTITY.crypto();
    for suite in [SdesSuite::AesGcm128, SdesSuite::AesGcm256] {
        let mut library = master(suite).context(crypto).unwrap();
        let mut encrypter = Encrypter::new(master(suite), crypto);
        let mut decrypter = Decrypter::new(master(suite), crypto);
        let (mut random, mut sequences) = (random::seeded(2), [0u16, 30_000, 65_000]);
        for _ in 0..2000 {
            let ssrc = random.random_range(0..sequences.len());
            let mut offsets = [0, 1, 2, 60, 127];
            offsets.shuffle(&mut random);
            for offset in offsets {
                let payload = vec![random.random(); random.random_range(0..200)];
                let plain = packet(ssrc as u32, sequences[ssrc].wrapping_add(offset), &payload);
                let mut sealed = plain.clone();
                encrypter.encrypt_rtp(&mut sealed, crypto).unwrap();
                assert_eq!(sealed, library.encrypt_rtp(&plain).unwrap());
                assert_eq!(open(&mut decrypter, &sealed), Ok(plain));
                assert_eq!(open(&mut decrypter, &sealed), Err(Dropped::Unauthenticated));
            }
            sequences[ssrc] = sequences[ssrc].wrapping_add(random.random_range(128..2000));
        }
    }
}

#[test]
fn every_byte_is_authenticated_and_a_forgery_moves_no_window() {
    let (key, crypto) = (master(SdesSuite::AesGcm128), IDENTITY.crypto());
    let (mut library, mut decrypter) = (key.context(crypto).unwrap(), Decrypter::new(key, crypto));
    let old = [1, 2].map(|sequence| library.encrypt_rtp(&packet(9, sequence, b"old")).unwrap());
    // With a CSRC and a header extension, which stay in the clear.
    let mut plain = packet(9, 129, b"csrc\xBE\xDE\x00\x01\x10\xAA\x00\x00payload");
    plain[0] |= 0x11;
    let sealed = library.encrypt_rtp(&plain).unwrap();
    for at in 0..sealed.len() {
        let mut forged = sealed.to_vec();
        forged[at] ^= 0x04;
        assert!(open(&mut decrypter, &forged).is_err() && open(&mut decrypter, &sealed[..at]).is_err());
    }
    assert_eq!(open(&mut decrypter, &sealed), Ok(plain));
    assert_eq!(old.map(|sealed| open(&mut decrypter, &sealed).is_ok()), [false, true]);
}
