//! The only code with sockets, clocks, threads and signals.

mod admin;
mod bind;
mod clock;
mod demo;
mod dns;
mod driver;
mod echo;
mod error;
mod hub;
mod logging;
mod media;
mod records;
mod service;
mod settings;
mod sip_transport;
mod stream;
mod telemetry;
mod web;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use self::error::StartError;
use self::service::Service;
use self::settings::Settings;
use crate::media::Identity;

/// A SIP/WebRTC gateway. With no arguments it runs a demo on loopback.
#[derive(Parser)]
#[command(version, args_conflicts_with_subcommands = true)]
struct Arguments {
    /// Run the gateway with this configuration file
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Say whether a configuration file is usable
    Check {
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
    },
}

pub fn run() -> ExitCode {
    let arguments = Arguments::parse();
    let outcome = match arguments.command {
        Some(Command::Check { config }) => Settings::load(&config)
            .map(|_| print(&format!("{} is usable\n", config.display())))
            .map_err(StartError::from),
        None => tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .map_err(StartError::from)
            .and_then(|runtime| runtime.block_on(serve(arguments.config))),
    };
    outcome.map_or_else(
        |error| {
            eprintln!("ringbridge: {error}");
            error.exit_status().into()
        },
        |()| ExitCode::SUCCESS,
    )
}

/// Unlike `print!`, it does not panic when the reader has gone.
fn print(text: &str) {
    let _ = io::stdout().write_all(text.as_bytes());
}

async fn serve(path: Option<PathBuf>) -> Result<(), StartError> {
    let identity = Identity::generate().map_err(io::Error::other)?;
    let (settings, banner) = match &path {
        Some(path) => (Settings::load(path)?, String::new()),
        None => demo::prepare(&identity).await?,
    };
    logging::start(settings.config.service.log_level);
    // Each SIP leg holds two descriptors, and the usual soft limit is 1,024.
    rlimit::increase_nofile_limit(u64::MAX)?;
    Service::start(settings, path, &identity).await?.run(|| print(&banner)).await
}
