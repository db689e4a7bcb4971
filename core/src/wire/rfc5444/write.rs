//! From values to bytes, with addresses compressed.

use super::{AddressBlock, AddressTlv, Message, PacketHeader, Tlv, flag};

/// RFC 5444 has no way to write the value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("cannot write an RFC 5444 packet: {0}")]
pub struct Unwritable(&'static str);

impl PacketHeader {
    /// The start of a packet. Append the bytes of its messages.
    pub fn to_bytes(&self) -> Result<Vec<u8>, Unwritable> {
        let mut out = vec![
            bit(self.sequence.is_some(), flag::PACKET_SEQUENCE)
                | bit(!self.tlvs.is_empty(), flag::PACKET_TLVS),
        ];
        out.extend(self.sequence.iter().flat_map(|sequence| sequence.to_be_bytes()));
        if !self.tlvs.is_empty() {
            plain_tlvs(&mut out, &self.tlvs)?;
        }
        Ok(out)
    }
}

impl Message {
    /// The message on the wire, with its TLVs and addresses in the order given.
    pub fn to_bytes(&self) -> Result<Vec<u8>, Unwritable> {
        let header = &self.header;
        let len = header.address_len;
        require((1..=16).contains(&len), "addresses must have 1 to 16 bytes")?;
        let listed = self.blocks.iter().flat_map(|block| &block.addresses).map(|entry| &entry.0);
        let even = listed.chain(&header.originator).all(|address| address.len() == len);
        require(even, "addresses differ in length")?;
        let flags = bit(header.originator.is_some(), flag::ORIGINATOR)
            | bit(header.hop_limit.is_some(), flag::HOP_LIMIT)
            | bit(header.hop_count.is_some(), flag::HOP_COUNT)
            | bit(header.sequence.is_some(), flag::SEQUENCE);
        let mut out = vec![header.kind, flags | (len as u8 - 1), 0, 0];
        out.extend(header.originator.iter().flatten());
        out.extend(header.hop_limit);
        out.extend(header.hop_count);
        out.extend(header.sequence.iter().flat_map(|sequence| sequence.to_be_bytes()));
        plain_tlvs(&mut out, &self.tlvs)?;
        for block in &self.blocks {
            addresses(&mut out, block, len)?;
            tlv_block(&mut out, |out| {
                block.tlvs.iter().try_for_each(|run| address_tlv(out, run, block.addresses.len()))
            })?;
        }
        let size = length(out.len())?;
        out[2..4].copy_from_slice(&size);
        Ok(out)
    }
}

fn addresses(out: &mut Vec<u8>, block: &AddressBlock, len: usize) -> Result<(), Unwritable> {
    let all = &block.addresses;
    require((1..=255).contains(&all.len()), "a block must have 1 to 255 addresses")?;
    require(all.iter().all(|entry| usize::from(entry.1) <= 8 * len), "a prefix is too long")?;
    let (model, prefix) = &all[0];
    let shared = |&at: &usize| all.iter().all(|(address, _)| address[at] == model[at]);
    // Some readers refuse addresses with no middle, so one byte is always left to it. A head or a
    // tail is used only if it saves more than its length field and its one copy cost.
    let pays = |bytes: usize| if bytes * (all.len() - 1) > 1 { bytes } else { 0 };
    let head = pays((0..len - 1).take_while(shared).count());
    let common = (head + 1..len).rev().take_while(shared).count();
    let zeros = model.iter().rev().take(common).take_while(|&&byte| byte == 0).count();
    let zero_tail = zeros * all.len() > (common * (all.len() - 1)).max(1);
    let tail = if zero_tail { zeros } else { pays(common) };
    let many_prefixes = all.iter().any(|entry| entry.1 != *prefix);
    let one_prefix = !many_prefixes && usize::from(*prefix) != 8 * len;

    let flags = bit(head > 0, flag::HEAD)
        | bit(tail > 0, if zero_tail { flag::ZERO_TAIL } else { flag::FULL_TAIL })
        | bit(one_prefix, flag::ONE_PREFIX)
        | bit(many_prefixes, flag::MANY_PREFIXES);
    out.extend([all.len() as u8, flags]);
    out.extend((head > 0).then_some(head as u8));
    out.extend(&model[..head]);
    out.extend((tail > 0).then_some(tail as u8));
    if !zero_tail {
        out.extend(&model[len - tail..]);
    }
    out.extend(all.iter().flat_map(|(address, _)| &address[head..len - tail]));
    let prefixes = if many_prefixes { all.len() } else { one_prefix.into() };
    out.extend(all.iter().take(prefixes).map(|entry| entry.1));
    Ok(())
}

fn plain_tlvs(out: &mut Vec<u8>, tlvs: &[Tlv]) -> Result<(), Unwritable> {
    tlv_block(out, |out| tlvs.iter().try_for_each(|one| tlv(out, one, 0, &[])))
}

fn tlv_block(
    out: &mut Vec<u8>,
    write: impl FnOnce(&mut Vec<u8>) -> Result<(), Unwritable>,
) -> Result<(), Unwritable> {
    let start = out.len();
    out.extend([0, 0]);
    write(out)?;
    let len = length(out.len() - start - 2)?;
    out[start..start + 2].copy_from_slice(&len);
    Ok(())
}

fn address_tlv(out: &mut Vec<u8>, run: &AddressTlv, count: usize) -> Result<(), Unwritable> {
    require(run.first <= run.last && run.last < count, "a TLV's indices are out of range")?;
    let (covered, len) = (run.last - run.first + 1, run.tlv.value.len());
    let indices = [run.first as u8, run.last as u8];
    if run.multivalue && covered > 1 && len > 0 {
        require(len % covered == 0, "a TLV's values are uneven")?;
        tlv(out, &run.tlv, flag::TWO_INDICES | flag::MULTIVALUE, &indices)
    } else if covered == count {
        tlv(out, &run.tlv, 0, &[])
    } else if covered == 1 {
        tlv(out, &run.tlv, flag::ONE_INDEX, &indices[..1])
    } else {
        tlv(out, &run.tlv, flag::TWO_INDICES, &indices)
    }
}

fn tlv(out: &mut Vec<u8>, tlv: &Tlv, flags: u8, indices: &[u8]) -> Result<(), Unwritable> {
    let [high, low] = length(tlv.value.len())?;
    let flags = flags
        | bit(tlv.extension != 0, flag::EXTENSION)
        | bit(!tlv.value.is_empty(), flag::VALUE)
        | bit(high != 0, flag::LONG_VALUE);
    out.extend([tlv.kind, flags]);
    out.extend((tlv.extension != 0).then_some(tlv.extension));
    out.extend(indices);
    out.extend((high != 0).then_some(high));
    out.extend((!tlv.value.is_empty()).then_some(low));
    out.extend(&tlv.value);
    Ok(())
}

fn length(len: usize) -> Result<[u8; 2], Unwritable> {
    u16::try_from(len).map(u16::to_be_bytes).or(Err(Unwritable("an element exceeds 65,535 bytes")))
}

fn bit(set: bool, flag: u8) -> u8 {
    if set { flag } else { 0 }
}

fn require(condition: bool, fault: &'static str) -> Result<(), Unwritable> {
    if condition { Ok(()) } else { Err(Unwritable(fault)) }
}
