//! Why the command could not do its job, with the exit status of `sysexits.h`.

use std::io;
use std::net::SocketAddr;

use crate::config::ConfigError;

#[derive(Debug, thiserror::Error)]
pub enum CommandError {
    #[error("{0}")]
    Config(ConfigError),
    #[error("cannot listen on {protocol} {address} ({key}): {}", explain(cause, address))]
    Listen { key: &'static str, protocol: &'static str, address: SocketAddr, cause: io::Error },
    #[error("{0}")]
    Admin(String),
    #[error("{0}")]
    System(#[from] io::Error),
}

impl CommandError {
    pub fn listen(
        key: &'static str,
        protocol: &'static str,
        address: SocketAddr,
    ) -> impl Fn(io::Error) -> Self {
        move |cause| Self::Listen { key, protocol, address, cause }
    }

    pub fn exit_status(&self) -> u8 {
        match self {
            Self::Config(_) => 78,
            Self::Admin(_) => 69,
            Self::Listen { .. } | Self::System(_) => 71,
        }
    }
}

impl From<ConfigError> for CommandError {
    fn from(error: ConfigError) -> Self {
        Self::Config(error)
    }
}

fn explain(cause: &io::Error, address: &SocketAddr) -> String {
    match cause.kind() {
        io::ErrorKind::AddrInUse => format!(
            "port {} is already in use; stop the program that has it, or choose another",
            address.port()
        ),
        io::ErrorKind::AddrNotAvailable => format!(
            "{} is not an address of this host; behind a NAT, give it as media.advertise instead",
            address.ip()
        ),
        io::ErrorKind::PermissionDenied => {
            "ports below 1024 need CAP_NET_BIND_SERVICE; grant it, or choose a higher port".into()
        }
        _ => cause.to_string(),
    }
}
