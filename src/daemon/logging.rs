//! Logs to the journal under systemd, and otherwise to standard error. A thread of its own does the
//! writing, so that a log which stalls holds up no call.

use std::cell::Cell;
use std::io::{self, Write};
use std::sync::mpsc;
use std::time::{Duration, Instant, SystemTime};

use log::{Level, LevelFilter, Log, Metadata, Record};
use systemd_journal_logger::{JournalLog, connected_to_journal};

use crate::config::LogLevel;

const MAX_WAITING_LINES: usize = 10_000;
/// Lines gather for this long, since waking the writer for each would cost more than writing them.
const GATHER: Duration = Duration::from_millis(20);
const FLUSH_PATIENCE: Duration = Duration::from_secs(5);

thread_local! {
    static MAY_WAIT: Cell<bool> = const { Cell::new(false) };
}

/// From now on this thread waits for the log for as long as it takes, to queue a line or to flush.
pub fn let_this_thread_wait() {
    MAY_WAIT.set(true);
}

struct Line {
    at: SystemTime,
    level: Level,
    place: (Option<&'static str>, Option<&'static str>, Option<u32>),
    call: Option<String>,
    text: String,
}

enum Order {
    Write(Line),
    /// Dropped once all before it is written.
    Flush(mpsc::Sender<()>),
}

/// Passes only our own lines. The libraries' can hold what peers sent, at a rate that peers choose.
struct Logger(mpsc::SyncSender<Order>);

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.target().starts_with(env!("CARGO_CRATE_NAME"))
    }

    fn log(&self, record: &Record) {
        if !self.enabled(record.metadata()) {
            return;
        }
        let order = Order::Write(Line {
            at: SystemTime::now(),
            level: record.level(),
            place: (record.module_path_static(), record.file_static(), record.line()),
            call: record.key_values().get("CALL_ID".into()).map(|id| id.to_string()),
            text: record.args().to_string(),
        });
        let is_queued =
            if MAY_WAIT.get() { self.0.send(order).is_ok() } else { self.0.try_send(order).is_ok() };
        if !is_queued {
            metrics::counter!("ringbridge_log_lines_dropped_total").increment(1);
        }
    }

    fn flush(&self) {
        let ((flushed, wait), gives_up_at) = (mpsc::channel(), Instant::now() + FLUSH_PATIENCE);
        if MAY_WAIT.get() {
            let _ = self.0.send(Order::Flush(flushed));
            let _ = wait.recv();
            return;
        }
        while self.0.try_send(Order::Flush(flushed.clone())).is_err() && Instant::now() < gives_up_at {
            std::thread::sleep(GATHER);
        }
        drop(flushed);
        let _ = wait.recv_timeout(gives_up_at.saturating_duration_since(Instant::now()));
    }
}

impl Line {
    fn send_to(&self, journal: &JournalLog) {
        let ((module, file, line), fields) = (self.place, self.call.as_deref().map(|id| ("CALL_ID", id)));
        let mut record = Record::builder();
        record.level(self.level).target(module.unwrap_or_default()).module_path(module).file(file).line(line);
        journal.log(&record.key_values(&fields).args(format_args!("{}", self.text)).build());
    }

    fn plain(&self) -> String {
        let call = self.call.as_ref().map_or(String::new(), |id| format!("[{id}] "));
        format!("{} {:5} {call}{}\n", humantime::format_rfc3339_millis(self.at), self.level, self.text)
    }
}

fn write_lines(orders: &mpsc::Receiver<Order>, journal: Option<&JournalLog>) {
    while let Ok(first) = orders.recv() {
        let (mut plain, mut flushes) = (String::new(), Vec::new());
        for order in std::iter::once(first).chain(orders.try_iter().take(MAX_WAITING_LINES)) {
            match (order, journal) {
                (Order::Write(line), Some(journal)) => line.send_to(journal),
                (Order::Write(line), None) => plain += &line.plain(),
                (Order::Flush(flushed), _) => flushes.push(flushed),
            }
        }
        // There is nowhere left to report that logging failed.
        let _ = io::stderr().write_all(plain.as_bytes());
        drop(flushes);
        std::thread::sleep(GATHER);
    }
}

pub fn set_level(level: LogLevel) {
    log::set_max_level(match level {
        LogLevel::Error => LevelFilter::Error,
        LogLevel::Warn => LevelFilter::Warn,
        LogLevel::Info => LevelFilter::Info,
        LogLevel::Debug => LevelFilter::Debug,
    });
}

pub fn start(level: LogLevel) -> io::Result<()> {
    let journal = connected_to_journal().then(JournalLog::new).and_then(Result::ok);
    let journal = journal.map(|journal| journal.with_syslog_identifier("ringbridge".into()));
    let (sender, orders) = mpsc::sync_channel(MAX_WAITING_LINES);
    std::thread::Builder::new().name("log".into()).spawn(move || write_lines(&orders, journal.as_ref()))?;
    log::set_boxed_logger(Box::new(Logger(sender))).map_err(io::Error::other)?;
    set_level(level);
    Ok(())
}
