//! The commands that talk to a running gateway's admin port.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::path::{Path, PathBuf};

use clap::{Args, Subcommand};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;

use crate::config::{Admin, Config};
use crate::daemon::error::CommandError;
use crate::daemon::settings;
use crate::daemon::stream::PATIENCE;

const INSTALLED_CONFIG: &str = "/etc/ringbridge/ringbridge.toml";

#[derive(Subcommand)]
pub enum Query {
    /// Show the gateway's state, its trunks and its load
    Status(Options),
    /// List the calls in progress
    Calls {
        /// List the calls that ended last instead
        #[arg(long)]
        recent: bool,
        #[command(flatten)]
        options: Options,
    },
    /// Show a live or recent call's signalling, its media, and what is likely to be wrong
    Trace {
        /// From `ringbridge calls` or the log; a SIP Call-ID works too
        id: String,
        /// Print every message whole
        #[arg(long)]
        full: bool,
        #[command(flatten)]
        options: Options,
    },
    /// End a call
    Hangup {
        id: String,
        #[command(flatten)]
        options: Options,
    },
}

#[derive(Args)]
pub struct Options {
    /// The file that names the admin port and its token [default: /etc/ringbridge/ringbridge.toml, if it is readable]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The admin port, in place of the file's
    #[arg(long, value_name = "ADDRESS:PORT")]
    admin: Option<SocketAddr>,
    /// Print the gateway's JSON
    #[arg(long)]
    json: bool,
}

impl Query {
    /// Returns what to print.
    pub fn run(&self) -> Result<String, CommandError> {
        let call = |id: &str| format!("/calls/{}", utf8_percent_encode(id, NON_ALPHANUMERIC));
        let (request, options) = match self {
            Self::Status(options) => ("GET /status".into(), options),
            Self::Calls { recent, options } => {
                (if *recent { "GET /recent" } else { "GET /calls" }.into(), options)
            }
            Self::Trace { id, options, .. } => (format!("GET {}", call(id)), options),
            Self::Hangup { id, options } => (format!("POST {}/hangup", call(id)), options),
        };
        let body = fetch(&request, &options.admin_settings()?)?;
        let value = serde_json::from_str(&body).unwrap_or_default();
        let output = match self {
            _ if options.json => body + "\n",
            Self::Status(_) => show_status(&value),
            Self::Calls { .. } => show_calls(&value),
            Self::Trace { full, .. } => show_trace(&value, *full),
            Self::Hangup { id, .. } => format!("{id} is hung up\n"),
        };
        // Callers' text must not be able to drive the operator's terminal.
        Ok(output.replace("\r\n", "\n").replace(|c: char| c.is_control() && c != '\n', "\u{fffd}"))
    }
}

impl Options {
    fn admin_settings(&self) -> Result<Admin, CommandError> {
        let installed = || Some(Path::new(INSTALLED_CONFIG)).filter(|path| std::fs::File::open(path).is_ok());
        let config = match self.config.as_deref().or_else(installed) {
            Some(path) => settings::load_config(path)?,
            None => Config::from_toml("", &settings::environment())?,
        };
        let mut admin = config.admin;
        admin.listen.0 = self.admin.unwrap_or(admin.listen.0);
        if admin.listen.0.ip() == Ipv4Addr::UNSPECIFIED {
            admin.listen.0.set_ip(Ipv4Addr::LOCALHOST.into());
        }
        Ok(admin)
    }
}

fn fetch(request: &str, admin: &Admin) -> Result<String, CommandError> {
    let address = admin.listen.0;
    let exchange = || -> io::Result<String> {
        let mut stream = TcpStream::connect_timeout(&address, PATIENCE)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        let authorization = admin
            .token
            .as_ref()
            .map_or(String::new(), |token| format!("Authorization: Bearer {}\r\n", token.0));
        stream.write_all(
            format!("{request} HTTP/1.0\r\nHost: {address}\r\n{authorization}Content-Length: 0\r\n\r\n")
                .as_bytes(),
        )?;
        let mut response = String::new();
        stream.read_to_string(&mut response).map(|_| response)
    };
    let response = exchange().map_err(|error| {
        CommandError::Admin(format!(
            "cannot reach the admin port at {address}: {error}; is the gateway running?"
        ))
    })?;
    match response.split_once("\r\n\r\n") {
        Some((head, body)) if head.get(9..10) == Some("2") => Ok(body.to_owned()),
        refusal => Err(CommandError::Admin(
            refusal.map_or("the admin port's response is not HTTP", |(_, body)| body.trim()).to_owned(),
        )),
    }
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn text(value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::String(text) => text.clone(),
        Value::Number(number) if number.is_f64() => format!("{:.2}", number.as_f64().unwrap_or_default()),
        other => other.to_string(),
    }
}

/// Each column is a heading and the field under it.
fn table(rows: &Value, columns: &[(&str, &str)]) -> String {
    let headings = columns.iter().map(|(heading, _)| (*heading).to_owned()).collect();
    let cells = items(rows).map(|row| columns.iter().map(|(_, field)| text(&row[field])).collect());
    let lines: Vec<Vec<String>> = std::iter::once(headings).chain(cells).collect();
    let widths: Vec<usize> = (0..columns.len())
        .map(|column| lines.iter().map(|line| line[column].chars().count()).max().unwrap_or(0))
        .collect();
    let pad = |line: &Vec<String>| {
        line.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}  ")).collect::<String>()
    };
    lines.iter().map(|line| pad(line).trim_end().to_owned() + "\n").collect()
}

fn show_status(status: &Value) -> String {
    let field = |name| text(&status[name]);
    let state = status["refusal"]
        .as_str()
        .map_or("taking calls".into(), |refusal| format!("refusing calls: {refusal}"));
    let uptime = humantime::format_duration(std::time::Duration::from_secs(
        status["uptime_seconds"].as_u64().unwrap_or(0),
    ));
    let loads: Vec<String> = items(&status["worker_loads"])
        .map(|load| format!("{:.0}%", 100.0 * load.as_f64().unwrap_or(0.0)))
        .collect();
    let counts = format!(
        "calls {}, RTP ports {}, browsers {}, phones {}",
        field("calls"),
        field("rtp_ports"),
        field("browsers"),
        field("phones")
    );
    let trunks = table(&status["trunks"], &[("TRUNK", "name"), ("UP", "up"), ("REGISTERED", "registered")]);
    format!(
        "ringbridge {}, up {uptime}, {state}\n{counts}\nmedia load {}\n\n{trunks}",
        field("version"),
        loads.join(" ")
    )
}

fn show_calls(calls: &Value) -> String {
    table(
        calls,
        &[
            ("ID", "id"),
            ("STARTED", "started"),
            ("CALLER", "caller"),
            ("FROM", "from"),
            ("TO", "to"),
            ("STATE", "state"),
            ("CAUSE", "cause"),
        ],
    )
}

fn show_trace(trace: &Value, is_full: bool) -> String {
    let mut out = show_calls(&Value::Array(vec![trace.clone()])) + "\n";
    for message in items(&trace["messages"]) {
        let arrow = if message["incoming"] == true { "--->" } else { "<---" };
        out += &format!(
            "{:8.3} {:>21} {arrow} gateway  {}\n",
            message["seconds"].as_f64().unwrap_or(0.0),
            text(&message["peer"]),
            text(&message["summary"])
        );
        if is_full {
            out += &format!("\n{}\n\n", text(&message["text"]).trim_end());
        }
    }
    if trace["omitted"] != 0 {
        out += &format!(
            "({} messages from the middle of the call, or after its end, are not kept)\n",
            trace["omitted"]
        );
    }
    let legs = [
        ("LEG", "party"),
        ("CODEC", "codec"),
        ("ADDRESS", "remote_address"),
        ("SENT", "packets_sent"),
        ("RECEIVED", "packets_received"),
        ("LOST", "packets_lost"),
        ("JITTER MS", "jitter_ms"),
        ("MOS", "mos"),
    ];
    let findings: String = items(&trace["diagnosis"]).map(|finding| text(finding) + "\n").collect();
    format!(
        "{out}\n{}\n{}",
        table(&trace["legs"], &legs),
        if findings.is_empty() { "Nothing looks wrong.\n" } else { &findings }
    )
}
