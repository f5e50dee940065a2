//! A hash table keeps the room of its busiest moment for good, unless it is told to shrink.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hash};

const LEAST_KEPT: usize = 64;

/// Removes a key, and gives back most of a table that has become nearly empty.
pub fn remove<K: Eq + Hash, V>(table: &mut HashMap<K, V, impl BuildHasher>, key: &K) -> Option<V> {
    let value = table.remove(key);
    let needed = table.len().max(LEAST_KEPT);
    if table.capacity() > 8 * needed {
        table.shrink_to(2 * needed);
    }
    value
}

#[test]
fn an_emptied_table_is_small_again() {
    let mut table: HashMap<u32, u32> = (0..50_000).map(|key| (key, key)).collect();
    assert!((0..50_000).all(|key| remove(&mut table, &key) == Some(key)));
    assert!(table.capacity() <= 8 * LEAST_KEPT);
}
