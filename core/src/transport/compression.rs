//! Keeps the templates that headers are compressed against, at the sender and at the receiver.
//!
//! Each whole packet of a flow defines its template until one of them is known to have arrived.
//! Only then are packets compressed, so a row never depends on one that may be lost or late.

use std::time::Duration;

use crate::types::Time;
use crate::wire::Malformed;
use crate::wire::compression::Template;
use crate::wire::frame::{Context, Form, Order, Row};

/// A template is replaced after this many packets in a row that it does not fit. One alone may be
/// a retransmission or carry a mark.
const MISFITS: u8 = 3;
/// It is kept for as long as a row may be resent, so rows of only two are ever under way.
const MIN_LIFETIME: Duration = Order::MAX_HOLD;
/// The receiver keeps those two, and one more that a late row may have defined again.
const TEMPLATES: usize = 3;
/// It is defined again this often, in case the receiver had to drop a row that it had reported.
const REFRESH: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Compressor {
    /// By the number of the flow.
    flows: Vec<Option<Box<Outgoing>>>,
}

struct Outgoing {
    context: Context,
    template: Template,
    made_at: Time,
    defined_at: Time,
    is_confirmed: bool,
    misfits: u8,
}

impl Compressor {
    /// Compresses a stamped row of `flow` if it can. Returns the context that the row defines instead.
    pub fn compress(&mut self, now: Time, flow: u16, row: &mut Vec<u8>) -> Option<Context> {
        let (slot, packet) = (slot(&mut self.flows, flow), &row[Row::HEADER..]);
        if let Some(state) = slot {
            if let Some(fields) = state.template.compress(packet) {
                state.misfits = 0;
                if !state.is_confirmed || now - state.defined_at >= REFRESH {
                    return Some(state.define(now, row));
                }
                let end = Row::HEADER + fields.len();
                row[Row::HEADER..end].copy_from_slice(&fields);
                row.drain(end..Row::HEADER + state.template.header_len());
                Row::set_form(row, Form::Compressed(state.context));
                return None;
            }
            state.misfits = state.misfits.saturating_add(1);
            if state.misfits < MISFITS || now - state.made_at < MIN_LIFETIME {
                return None;
            }
        }
        let state = Outgoing {
            template: Template::of(packet)?,
            context: slot.as_ref().map_or(Context::first(flow), |old| old.context.next()),
            made_at: now,
            defined_at: now,
            is_confirmed: false,
            misfits: 0,
        };
        Some(slot.insert(Box::new(state)).define(now, row))
    }

    /// Notes that a row which defines `context` has arrived.
    pub fn confirm(&mut self, context: Context) {
        if let Some(state) = slot(&mut self.flows, context.flow()) {
            state.is_confirmed |= state.context == context;
        }
    }
}

impl Outgoing {
    fn define(&mut self, now: Time, row: &mut [u8]) -> Context {
        self.defined_at = now;
        Row::set_form(row, Form::Defining(self.context));
        self.context
    }
}

#[derive(Default)]
pub struct Decompressor {
    /// For each flow its latest templates, with the one last defined first.
    flows: Vec<Vec<(Context, Template)>>,
    packet: Vec<u8>,
}

impl Decompressor {
    /// The IP packet that a row holds.
    pub fn expand<'a>(&'a mut self, row: Row<'a>) -> Result<&'a [u8], Malformed> {
        match row.form {
            Form::Plain => Ok(row.packet),
            Form::Defining(context) => {
                let known = slot(&mut self.flows, context.flow());
                known.retain(|it| it.0 != context);
                known.truncate(TEMPLATES - 1);
                known.insert(0, (context, Template::of(row.packet).ok_or(Malformed)?));
                Ok(row.packet)
            }
            Form::Compressed(context) => {
                let known = slot(&mut self.flows, context.flow());
                let (_, template) = known.iter().find(|it| it.0 == context).ok_or(Malformed)?;
                self.packet.clear();
                template.expand(row.packet, &mut self.packet)?;
                Ok(&self.packet)
            }
        }
    }
}

fn slot<T: Default>(flows: &mut Vec<T>, flow: u16) -> &mut T {
    let index = usize::from(flow);
    flows.resize_with(flows.len().max(index + 1), T::default);
    &mut flows[index]
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::wire::compression::tests::packet;

    proptest! {
        /// A row is sent every 50 ms, and takes up to 2 s unless it is lost. The flow's headers
        /// change now and then, as they do when its number passes to another.
        #[test]
        fn a_lost_or_late_row_spoils_no_other(
            rows in prop::collection::vec((prop::option::weighted(0.7, 1..40usize), 0..60u8), 300),
        ) {
            let (mut compressor, mut decompressor) = (Compressor::default(), Decompressor::default());
            let (mut transit, mut kind, mut compressed) = (Vec::new(), 0, 0);
            for (tick, (delay, change)) in rows.into_iter().enumerate() {
                kind += usize::from(change == 0);
                let packet = packet([20, 40][kind % 2], [8, 20, 32][kind % 3], tick as u8, 100);
                let mut row = [&[0; Row::HEADER], &packet[..]].concat();
                Row::stamp(&mut row, None);
                let now = Time::ZERO + Duration::from_millis(50 * tick as u64);
                let defines = compressor.compress(now, 7, &mut row);
                compressed += usize::from(row.len() < Row::HEADER + packet.len());
                transit.extend(delay.map(|delay| (tick + delay, row, packet, defines)));
                for (_, row, packet, defines) in transit.extract_if(.., |it| it.0 == tick) {
                    prop_assert_eq!(decompressor.expand(Row::parse(&row).unwrap()), Ok(&packet[..]));
                    defines.into_iter().for_each(|context| compressor.confirm(context));
                }
            }
            prop_assert!(compressed > 0);
        }
    }

    #[test]
    fn a_receiver_that_has_lost_the_template_is_given_it_again() {
        let (mut compressor, mut decompressor) = (Compressor::default(), Decompressor::default());
        let is_read = [0, 500, 1_000, 1_500].map(|millis| {
            let mut row = [&[0; Row::HEADER], &packet(20, 8, 0, 100)[..]].concat();
            Row::stamp(&mut row, None);
            let defines =
                compressor.compress(Time::ZERO + Duration::from_millis(millis), 0, &mut row);
            defines.into_iter().for_each(|context| compressor.confirm(context));
            millis > 0 && decompressor.expand(Row::parse(&row).unwrap()).is_ok()
        });
        assert_eq!(is_read, [false, false, true, true]);
    }
}
