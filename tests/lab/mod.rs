//! The lab, and real daemons in it.

mod command;
mod demo;
mod network;
mod overload;
mod tunnel;
