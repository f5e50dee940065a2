//! Appends call records to a file, on a thread of their own so that a slow disk delays no call.

use std::fs::OpenOptions;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::Duration;

use super::logging;
use crate::call::Record;

const MAX_QUEUED: usize = 10_000;
/// Kept in memory while the file cannot be written.
const MAX_BACKLOG_BYTES: usize = 32 << 20;
const RETRY: Duration = Duration::from_secs(1);

/// Then the process must not exit before the log has caught up.
static HAS_SPILLED: AtomicBool = AtomicBool::new(false);

pub struct RecordWriter(Option<(mpsc::SyncSender<String>, JoinHandle<()>)>);

impl RecordWriter {
    pub fn start(path: Option<PathBuf>) -> io::Result<Self> {
        let Some(path) = path else { return Ok(Self(None)) };
        let (sender, lines) = mpsc::sync_channel(MAX_QUEUED);
        let thread = std::thread::Builder::new().name("records".into()).spawn(move || run(&path, &lines))?;
        Ok(Self(Some((sender, thread))))
    }

    pub fn write(&self, record: &Record) {
        let Some((sender, _)) = &self.0 else { return };
        if let Err(mpsc::TrySendError::Full(line) | mpsc::TrySendError::Disconnected(line)) =
            sender.try_send(record.to_json())
        {
            spill(&line);
        }
    }

    /// Waits until all that was queued is out.
    pub fn finish(&mut self) {
        if let Some((sender, thread)) = self.0.take() {
            drop(sender);
            let _ = thread.join();
        }
    }
}

/// The log is the last place that a record can go.
fn spill(line: &str) {
    HAS_SPILLED.store(true, Ordering::Relaxed);
    metrics::counter!("ringbridge_records_spilled_total").increment(1);
    log::error!("unwritten call record: {line}");
}

fn run(path: &Path, lines: &mpsc::Receiver<String>) {
    logging::let_this_thread_wait();
    let (mut backlog, mut is_failing) = (String::new(), false);
    loop {
        let first = if backlog.is_empty() {
            lines.recv().map_err(RecvTimeoutError::from)
        } else {
            lines.recv_timeout(RETRY)
        };
        let is_last_round = first == Err(RecvTimeoutError::Disconnected);
        for line in first.into_iter().chain(lines.try_iter()) {
            if backlog.len() < MAX_BACKLOG_BYTES {
                backlog.extend([line.as_str(), "\n"])
            } else {
                spill(&line)
            }
        }
        match if backlog.is_empty() { Ok(()) } else { append(path, &backlog) } {
            Ok(()) => {
                backlog = String::new();
                if std::mem::take(&mut is_failing) {
                    log::info!("call records are written to {} again", path.display());
                }
            }
            Err(error) if !std::mem::replace(&mut is_failing, true) => {
                log::warn!("cannot write call records to {}: {error}; keeping them in memory", path.display())
            }
            Err(_) => {}
        }
        if is_last_round {
            backlog.lines().for_each(spill);
            if HAS_SPILLED.load(Ordering::Relaxed) {
                log::logger().flush();
            }
            return;
        }
    }
}

/// The file is opened each time, so that it can be rotated by renaming. A write that fails leaves no half line.
fn append(path: &Path, text: &str) -> io::Result<()> {
    let mut file = OpenOptions::new().create(true).append(true).mode(0o640).open(path)?;
    let length = file.metadata()?.len();
    file.write_all(text.as_bytes()).inspect_err(|_| _ = file.set_len(length))
}
