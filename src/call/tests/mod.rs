//! The real signalling core and the real media engine together, under virtual time.

mod access;
mod changes;
mod cluster;
mod early_media;
mod forking;
pub mod fuzz;
mod messages;
mod script;
mod simulator;
mod socket;
mod timers;
mod traces;
mod transfer;
mod trunks;
mod video;
mod world;
