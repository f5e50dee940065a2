//! The entry points of the fuzz targets in `tests/fuzz`. No ordinary build has them.

use std::path::Path;

use crate::config::{Config, Surroundings};

pub use crate::call::tests::fuzz::{sip, socket};
pub use crate::jsep::tests::negotiate as sdp;
pub use crate::media::tests::fuzz::media;

pub fn config(bytes: &[u8]) {
    let surroundings = Surroundings { environment: &[], read_file: &|_| Ok(bytes.to_vec()) };
    if let Err(error) = Config::load(Path::new("file"), &surroundings) {
        assert!(!error.message.is_empty());
    }
}

/// The seeds include every input that has ever found a fault.
#[test]
fn every_seed_passes() {
    let targets =
        [("config", config as fn(&[u8])), ("media", media), ("sdp", sdp), ("sip", sip), ("socket", socket)];
    for (name, target) in targets {
        let seeds =
            std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fuzz/seeds").join(name))
                .unwrap();
        assert!(seeds.map(|seed| target(&std::fs::read(seed.unwrap().path()).unwrap())).count() > 0);
    }
}
