//! A digest of all that the nodes of a simulation send and deliver, which shows whether a change
//! to the code has changed their behaviour.
//!
//! With `TRESSE_REPLAY=FILE`, each simulation of a test appends a line with its digest to that file.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::Write;

use tresse_core::types::{Outbox, Time};

#[derive(Default)]
pub(super) struct Digest {
    hasher: DefaultHasher,
    datagrams: u64,
}

impl Digest {
    /// Keys are not drawn from the seed, so a datagram counts by its length and not by its bytes.
    pub fn add(&mut self, now: Time, machine: usize, outbox: &Outbox) {
        for transmit in outbox.transmits() {
            for datagram in transmit.datagrams() {
                let to = transmit.to;
                (now, machine, to.iface, to.address, datagram.len()).hash(&mut self.hasher);
                self.datagrams += 1;
            }
        }
        outbox.packets().for_each(|packet| (now, machine, packet.len()).hash(&mut self.hasher));
    }
}

impl Drop for Digest {
    fn drop(&mut self) {
        let Some(path) = std::env::var_os("TRESSE_REPLAY") else { return };
        let thread = std::thread::current();
        let test = thread.name().and_then(|name| name.rsplit("::").next()).unwrap_or("-");
        let line = format!("{test} {} {:016x}\n", self.datagrams, self.hasher.finish());
        let file = std::fs::File::options().create(true).append(true).open(path);
        file.and_then(|mut file| file.write_all(line.as_bytes())).expect("TRESSE_REPLAY");
    }
}
