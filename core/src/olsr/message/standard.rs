//! What RFC 7181 and RFC 7188 say a plain router must accept, ignore and refuse.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::address_tlv::*;
use super::plain::{Attributes, PlainHello, PlainTc};
use super::*;

const SENDER: [u8; 4] = [10, 0, 0, 1];
const OTHER: [u8; 4] = [10, 0, 0, 2];

/// A message that gives one address these TLVs.
fn saying(kind: u8, address: [u8; 4], tlvs: &[(u8, &[u8])]) -> Message {
    let mut message = one_hop(kind, Ipv4Addr::from(SENDER).into());
    message.tlvs.push(time_tlv(message_tlv::VALIDITY_TIME, Duration::from_secs(6)));
    message.tlvs.push(Tlv::new(message_tlv::CONT_SEQ_NUM, [1, 2]));
    let mut block = block_of([Ipv4Addr::from(address).into()]);
    tlvs.iter().for_each(|(kind, value)| block.attach(*kind, [Some(value.to_vec())]));
    Message { blocks: vec![block], ..message }
}

fn heard(address: [u8; 4], tlvs: &[(u8, &[u8])]) -> Result<Attributes, Refusal> {
    let hello = PlainHello::read(&saying(kind::HELLO, address, tlvs))?;
    Ok(hello.addresses[&Ipv4Addr::from(address).into()])
}

#[test]
fn unknown_values_and_bits_say_nothing_of_an_address() {
    let unknown: [(u8, &[u8]); 5] = [
        (LOCAL_IF, &[255]),
        (LINK_STATUS, &[3]),
        (OTHER_NEIGHB, &[2]),
        (MPR, &[4]),
        (NBR_ADDR_TYPE, &[4]),
    ];
    assert_eq!(heard(OTHER, &unknown), Ok(Attributes::default()));
    let said = heard(OTHER, &[(LOCAL_IF, &[255]), (LINK_STATUS, &[255]), (LINK_STATUS, &[1])]);
    assert_eq!(said, Ok(Attributes { link_status: Some(1), ..Attributes::default() }));
}

#[test]
fn a_short_value_is_filled_with_zeros_and_a_long_one_is_cut() {
    let said = heard(OTHER, &[(LINK_STATUS, &[]), (OTHER_NEIGHB, &[1, 9]), (LINK_METRIC, &[0x81])]);
    let said = said.map(|said| (said.link_status, said.other_neighb, said.incoming_link));
    assert_eq!(said, Ok((Some(0), Some(1), Some(258))));
    let mut tc = saying(kind::TC, OTHER, &[]);
    tc.tlvs[1].value = vec![1, 2, 3];
    assert_eq!(PlainTc::read(&tc).map(|tc| tc.ansn), Ok(0x102));
    tc.tlvs[1].value = vec![1];
    assert_eq!(PlainTc::read(&tc), Err(Refusal::Malformed));
}

#[test]
fn a_hello_may_not_list_its_sender_as_a_neighbour_nor_choose_an_mpr_without_a_link() {
    assert!(heard(OTHER, &[(LINK_STATUS, &[1]), (MPR, &[1])]).is_ok());
    assert_eq!(heard(OTHER, &[(LINK_STATUS, &[2]), (MPR, &[1])]), Err(Refusal::Malformed));
    assert_eq!(heard(SENDER, &[(OTHER_NEIGHB, &[1])]), Err(Refusal::Malformed));
}

#[test]
fn a_tc_needs_a_number_only_if_it_advertises_something() {
    let unnumbered = |tlvs| {
        let mut tc = saying(kind::TC, OTHER, tlvs);
        tc.tlvs.pop();
        PlainTc::read(&tc).map(|tc| tc.complete)
    };
    assert_eq!(unnumbered(&[]), Ok(false));
    assert_eq!(unnumbered(&[(GATEWAY, &[1])]), Err(Refusal::Malformed));
}

#[test]
fn a_tc_may_not_call_a_local_address_routable_nor_vary_a_time_without_a_hop_count() {
    let local = |kind| PlainTc::read(&saying(kind::TC, [169, 254, 0, 1], &[(NBR_ADDR_TYPE, kind)]));
    assert!(local(&[1]).is_ok());
    assert_eq!(local(&[3]), Err(Refusal::Malformed));
    let mut tc = saying(kind::TC, OTHER, &[]);
    tc.tlvs[0].value = vec![80, 2, 90];
    assert_eq!(PlainTc::read(&tc), Err(Refusal::Malformed));
    tc.header.hop_count = Some(0);
    assert!(PlainTc::read(&tc).is_ok());
}
