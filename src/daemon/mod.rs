//! The only code with sockets, clocks, threads and signals.

mod admin;
mod bind;
mod clock;
mod cluster;
mod demo;
mod dns;
mod driver;
mod echo;
mod error;
mod hep;
mod hub;
mod logging;
mod media;
mod memory;
mod records;
mod service;
mod settings;
mod sip_transport;
mod state_file;
mod stream;
mod systemd;
mod telemetry;
mod web;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use self::error::CommandError;
use self::service::Service;
use self::settings::Settings;
use crate::media::Identity;

const AFTER_HELP: &str = "SIGHUP reloads the configuration. SIGTERM lets calls finish and then exits; a second SIGTERM, or \
    SIGINT, hangs them up first.\n\n\
    RINGBRIDGE_SECTION__KEY in the environment overrides a key of the configuration.\n\n\
    The exit status is 78 for a bad configuration, 71 if a port or another resource cannot be had, and 69 if the \
    admin port cannot be reached or refuses.";

/// A SIP/WebRTC gateway. With no arguments it runs a demo on loopback.
#[derive(Parser)]
#[command(version, args_conflicts_with_subcommands = true, after_long_help = AFTER_HELP)]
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
    #[command(flatten)]
    Query(admin::client::Query),
    /// Write the manual pages into a directory
    #[command(hide = true)]
    Man { directory: PathBuf },
    /// Print a shell's completions
    Completions { shell: clap_complete::Shell },
}

pub fn run() -> ExitCode {
    let arguments = Arguments::parse();
    let outcome = match arguments.command {
        Some(Command::Check { config }) => Settings::load(&config, None)
            .map(|_| print(&format!("{} is usable\n", config.display())))
            .map_err(CommandError::from),
        Some(Command::Query(query)) => query.run().map(|output| print(&output)),
        Some(Command::Man { directory }) => {
            clap_mangen::generate_to(Arguments::command(), directory).map_err(CommandError::from)
        }
        Some(Command::Completions { shell }) => {
            clap_complete::generate(
                shell,
                &mut Arguments::command(),
                env!("CARGO_PKG_NAME"),
                &mut io::stdout(),
            );
            Ok(())
        }
        None => tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .map_err(CommandError::from)
            .and_then(|runtime| runtime.block_on(serve(arguments.config))),
    };
    log::logger().flush();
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

async fn serve(path: Option<PathBuf>) -> Result<(), CommandError> {
    let identity = Identity::generate().map_err(io::Error::other)?;
    let (settings, banner) = match &path {
        Some(path) => (Settings::load(path, None)?, String::new()),
        None => demo::prepare(&identity).await?,
    };
    logging::start(settings.config.service.log_level)?;
    // Each SIP leg holds two descriptors, and the usual soft limit is 1,024.
    rlimit::increase_nofile_limit(u64::MAX)?;
    Service::start(settings, path, &identity).await?.run(|| print(&banner)).await
}
