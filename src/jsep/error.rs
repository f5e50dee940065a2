use super::{SdpType, State};
use crate::sdp::SdpError;

/// Why a description was refused. Refusing one changes nothing.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum JsepError {
    #[error("{kind} is not allowed while the gateway is in state {state}")]
    WrongState { state: State, kind: SdpType },
    #[error(transparent)]
    Syntax(#[from] SdpError),
    #[error("m= line {line} {fault}")]
    Invalid { line: usize, fault: &'static str },
    #[error("the description {0}")]
    Mismatch(&'static str),
    /// Well formed, but the gateway cannot carry it.
    #[error("{0}")]
    Unacceptable(&'static str),
}
