//! The lab's file: its format, its checks, and how it is read.

mod check;
mod conditions;
mod format;
mod load;
#[cfg(test)]
mod tests;

pub use check::Addressing;
pub use conditions::Conditions;
pub use format::*;
