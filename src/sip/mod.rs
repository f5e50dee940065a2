//! SIP (RFC 3261), from bytes up to INVITE sessions. Bodies are opaque text here.

pub mod agent;
pub mod authenticator;
mod dialog;
pub mod digest;
mod flow;
pub mod registrar;
mod transaction;
pub mod wire;

pub use self::flow::Flow;
pub use self::transaction::ServerId;
pub use self::wire::{Headers, Method, NameAddr, Request, Response, Uri};
