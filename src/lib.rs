//! ringbridge, a SIP/WebRTC gateway daemon. `docs/architecture.md` is the map of these modules.

mod call;
mod config;
mod daemon;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;
mod jsep;
mod media;
mod net;
mod random;
mod sdp;
mod sip;
mod table;
mod timers;

/// Runs the `ringbridge` command with the process's arguments and environment.
pub fn run() -> std::process::ExitCode {
    daemon::run()
}
