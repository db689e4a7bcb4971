//! From bytes to values. No input makes it panic.

use super::{Address, AddressBlock, AddressTlv, Message, MessageHeader, PacketHeader, Tlv, flag};

/// The bytes do not follow RFC 5444.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("malformed RFC 5444 packet: {0}")]
pub struct Malformed(&'static str);

/// A message of which only the header has been read.
#[derive(Clone, Debug)]
pub struct RawMessage<'a> {
    /// The header.
    pub header: MessageHeader,
    /// The whole message, header included.
    pub bytes: &'a [u8],
    body: &'a [u8],
}

/// Reads a packet's header. Its messages follow, up to the first whose end cannot be found.
pub fn read_packet(
    bytes: &[u8],
) -> Result<(PacketHeader, impl Iterator<Item = Result<RawMessage<'_>, Malformed>>), Malformed> {
    let mut input = Input(bytes);
    let flags = input.byte()?;
    require(flags >> 4 == 0, "unknown version")?;
    let sequence = input.when(flags & flag::PACKET_SEQUENCE, Input::short)?;
    let tlvs = input.when(flags & flag::PACKET_TLVS, Input::plain_tlvs)?.unwrap_or_default();
    let messages = std::iter::from_fn(move || {
        let rest = std::mem::take(&mut input.0);
        let message = (!rest.is_empty()).then(|| RawMessage::read(rest))?;
        Some(message.inspect(|message| input.0 = &rest[message.bytes.len()..]))
    });
    Ok((PacketHeader { sequence, tlvs }, messages))
}

impl<'a> RawMessage<'a> {
    /// Reads the header of the message at the start of `bytes`.
    pub fn read(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let mut input = Input(bytes);
        let (kind, flags, size) = (input.byte()?, input.byte()?, input.short()?);
        let bytes = Input(bytes).take(size.into())?;
        let mut input = Input(bytes);
        input.take(4)?;
        let address_len = usize::from(flags & 0x0f) + 1;
        let originator = input.when(flags & flag::ORIGINATOR, |input| input.take(address_len))?;
        let header = MessageHeader {
            kind,
            address_len,
            originator: originator.map(|bytes| bytes.iter().copied().collect()),
            hop_limit: input.when(flags & flag::HOP_LIMIT, Input::byte)?,
            hop_count: input.when(flags & flag::HOP_COUNT, Input::byte)?,
            sequence: input.when(flags & flag::SEQUENCE, Input::short)?,
        };
        Ok(Self { header, bytes, body: input.0 })
    }

    /// The message as the next hop is to get it, unless it may go no further.
    pub fn relayed(&self) -> Option<Vec<u8>> {
        let mut bytes = self.bytes.to_vec();
        let at = 4 + self.header.originator.as_ref().map_or(0, Address::len);
        bytes[at] = self.header.hop_limit.filter(|&limit| limit > 1)? - 1;
        if let Some(count) = self.header.hop_count {
            bytes[at + 1] = count.checked_add(1)?;
        }
        Some(bytes)
    }

    /// Reads the body too.
    pub fn parse(&self) -> Result<Message, Malformed> {
        let mut input = Input(self.body);
        let tlvs = input.plain_tlvs()?;
        let mut blocks = Vec::new();
        while !input.0.is_empty() {
            let addresses = input.addresses(self.header.address_len)?;
            blocks.push(AddressBlock { tlvs: input.tlvs(Some(addresses.len()))?, addresses });
        }
        Ok(Message { header: self.header.clone(), tlvs, blocks })
    }
}

fn require(condition: bool, fault: &'static str) -> Result<(), Malformed> {
    if condition { Ok(()) } else { Err(Malformed(fault)) }
}

struct Input<'a>(&'a [u8]);

impl<'a> Input<'a> {
    fn take(&mut self, len: usize) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..len).ok_or(Malformed("an element is cut short"))
    }

    fn byte(&mut self) -> Result<u8, Malformed> {
        Ok(self.take(1)?[0])
    }

    fn short(&mut self) -> Result<u16, Malformed> {
        Ok(u16::from_be_bytes([self.byte()?, self.byte()?]))
    }

    fn counted(&mut self) -> Result<&'a [u8], Malformed> {
        let len = self.byte()?;
        self.take(len.into())
    }

    fn when<T>(
        &mut self,
        flag: u8,
        read: impl FnOnce(&mut Self) -> Result<T, Malformed>,
    ) -> Result<Option<T>, Malformed> {
        (flag != 0).then(|| read(self)).transpose()
    }

    fn addresses(&mut self, address_len: usize) -> Result<Vec<(Address, u8)>, Malformed> {
        let (count, flags) = (usize::from(self.byte()?), self.byte()?);
        require(count > 0, "an address block is empty")?;
        let head = self.when(flags & flag::HEAD, Self::counted)?.unwrap_or_default();
        let tail = match flags & (flag::FULL_TAIL | flag::ZERO_TAIL) {
            0 => &[],
            flag::FULL_TAIL => self.counted()?,
            flag::ZERO_TAIL => &[0; 255][..self.byte()?.into()],
            _ => return Err(Malformed("an address block has two tails")),
        };
        let mid_len = address_len
            .checked_sub(head.len() + tail.len())
            .ok_or(Malformed("head and tail are longer than an address"))?;
        let mids = self.take(count * mid_len)?;
        let whole = [8 * address_len as u8];
        let prefixes = match flags & (flag::ONE_PREFIX | flag::MANY_PREFIXES) {
            0 => &whole,
            flag::ONE_PREFIX => self.take(1)?,
            flag::MANY_PREFIXES => self.take(count)?,
            _ => return Err(Malformed("an address block has two kinds of prefix length")),
        };
        require(prefixes.iter().all(|&len| len <= whole[0]), "a prefix is too long")?;
        let address = |index: usize| {
            let mid = &mids[index * mid_len..][..mid_len];
            head.iter().chain(mid).chain(tail).copied().collect()
        };
        Ok((0..count).map(address).zip(prefixes.iter().copied().cycle()).collect())
    }

    fn plain_tlvs(&mut self) -> Result<Vec<Tlv>, Malformed> {
        Ok(self.tlvs(None)?.into_iter().map(|run| run.tlv).collect())
    }

    /// A TLV block, which follows this many `addresses` or belongs to a packet or a message.
    fn tlvs(&mut self, addresses: Option<usize>) -> Result<Vec<AddressTlv>, Malformed> {
        let len = self.short()?;
        let mut block = Input(self.take(len.into())?);
        let mut tlvs = Vec::new();
        while !block.0.is_empty() {
            tlvs.push(block.tlv(addresses)?);
        }
        Ok(tlvs)
    }

    fn tlv(&mut self, addresses: Option<usize>) -> Result<AddressTlv, Malformed> {
        let (kind, flags) = (self.byte()?, self.byte()?);
        let extension = self.when(flags & flag::EXTENSION, Self::byte)?.unwrap_or(0);
        let indexed = flags & (flag::ONE_INDEX | flag::TWO_INDICES | flag::MULTIVALUE) != 0;
        require(addresses.is_some() || !indexed, "a TLV has indices but no addresses")?;
        let count = addresses.unwrap_or(1);
        let (first, last) = match flags & (flag::ONE_INDEX | flag::TWO_INDICES) {
            0 => (0, count - 1),
            flag::ONE_INDEX => self.byte().map(|index| (index.into(), index.into()))?,
            flag::TWO_INDICES => (self.byte()?.into(), self.byte()?.into()),
            _ => return Err(Malformed("a TLV has two kinds of index")),
        };
        require(first <= last && last < count, "a TLV's indices are out of range")?;
        let len = match (flags & flag::VALUE != 0, flags & flag::LONG_VALUE != 0) {
            (false, false) => 0,
            (true, false) => usize::from(self.byte()?),
            (true, true) => usize::from(self.short()?),
            (false, true) => return Err(Malformed("a TLV has a length but no value")),
        };
        // Section 5.4.1 wants both indices on a multivalue TLV, but olsrd2 leaves them out when
        // the TLV covers its whole block.
        let multivalue = flags & flag::MULTIVALUE != 0 && first < last && len > 0;
        require(!multivalue || len % (last - first + 1) == 0, "a TLV's values are uneven")?;
        let tlv = Tlv { kind, extension, value: self.take(len)?.to_vec() };
        Ok(AddressTlv { tlv, first, last, multivalue })
    }
}
