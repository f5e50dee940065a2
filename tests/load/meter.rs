//! What processes have used, from `/proc`.

use std::fs;
use std::time::Duration;

#[derive(Clone, Copy)]
pub struct Usage {
    pub cpu: Duration,
    /// Proportional set size, so that memory which processes share counts once.
    pub memory_kib: i64,
}

impl Usage {
    pub fn of(pids: &[u32]) -> Self {
        let memory = |pid| {
            number_after(&fs::read_to_string(format!("/proc/{pid}/smaps_rollup")).unwrap(), "\nPss:") as i64
        };
        Self { memory_kib: pids.iter().map(memory).sum(), cpu: cpu(pids) }
    }
}

/// User and kernel time of all threads.
pub fn cpu(pids: &[u32]) -> Duration {
    let threads = pids.iter().flat_map(|pid| fs::read_dir(format!("/proc/{pid}/task")).unwrap());
    Duration::from_nanos(
        threads
            .map(|thread| {
                number_after(&fs::read_to_string(thread.unwrap().path().join("schedstat")).unwrap(), "")
            })
            .sum(),
    )
}

/// How long this virtual machine's cores have waited for their host. It is nothing on real hardware.
pub fn stolen() -> Duration {
    let totals = fs::read_to_string("/proc/stat").unwrap();
    Duration::from_millis(10 * totals.split_whitespace().nth(8).unwrap().parse::<u64>().unwrap())
}

fn number_after(text: &str, label: &str) -> u64 {
    text.split_once(label).unwrap().1.split_whitespace().next().unwrap().parse().unwrap()
}
