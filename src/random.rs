//! Randomness is a value that is passed in, so that a seed repeats a run.

use rand::RngExt;
use rand::distr::{Alphanumeric, SampleString};

/// A cryptographic generator: it makes keys and nonces as well as tags.
pub type Random = rand::rngs::StdRng;

/// Letters and digits, which are legal in SIP tokens, ICE credentials and URLs alike.
pub fn token(random: &mut Random, length: usize) -> String {
    Alphanumeric.sample_string(random, length)
}

/// An independent generator for a part that needs its own.
pub fn split(random: &mut Random) -> Random {
    rand::SeedableRng::from_seed(random.random())
}

#[cfg(any(test, fuzzing))]
pub fn seeded(seed: u64) -> Random {
    rand::SeedableRng::seed_from_u64(seed)
}
