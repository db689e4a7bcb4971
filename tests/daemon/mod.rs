//! The daemon on real devices: what it does for its user, and what it does to the machine.

mod changes;
mod dns;
mod doctor;
mod exec;
mod exit;
mod seeing;
mod start;
mod trust;
mod uplinks;
mod world;
