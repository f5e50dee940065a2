//! Logs to the journal under systemd, and otherwise to standard error.

use std::io::Write;
use std::time::SystemTime;

use log::{LevelFilter, Log, Metadata, Record};
use systemd_journal_logger::{JournalLog, connected_to_journal};

use crate::config::LogLevel;

/// Passes only our own lines. The libraries' can hold what peers sent, at a rate that peers choose.
struct Logger(Option<JournalLog>);

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.target().starts_with(env!("CARGO_CRATE_NAME"))
    }

    fn log(&self, record: &Record) {
        if !self.enabled(record.metadata()) {
            return;
        }
        if let Some(journal) = &self.0 {
            return journal.log(record);
        }
        let call = record.key_values().get("CALL_ID".into()).map_or(String::new(), |id| format!("[{id}] "));
        let line = format!(
            "{} {:5} {call}{}\n",
            humantime::format_rfc3339_millis(SystemTime::now()),
            record.level(),
            record.args()
        );
        // There is nowhere left to report that logging failed.
        let _ = std::io::stderr().write_all(line.as_bytes());
    }

    fn flush(&self) {}
}

pub fn set_level(level: LogLevel) {
    log::set_max_level(match level {
        LogLevel::Error => LevelFilter::Error,
        LogLevel::Warn => LevelFilter::Warn,
        LogLevel::Info => LevelFilter::Info,
        LogLevel::Debug => LevelFilter::Debug,
    });
}

pub fn start(level: LogLevel) {
    let journal = connected_to_journal().then(JournalLog::new).and_then(Result::ok);
    if log::set_boxed_logger(Box::new(Logger(
        journal.map(|journal| journal.with_syslog_identifier("ringbridge".into())),
    )))
    .is_ok()
    {
        set_level(level);
    }
}
