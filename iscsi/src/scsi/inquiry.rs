//! INQUIRY and its pages of vital product data (SPC-4 §6.6 and §7.8, SBC-3 §6.6).

use block::{Info, MAX_TRANSFER};
use poller::PAGE_SIZE;

use super::Sense;
use super::io::{atomic_blocks, max_compare_blocks};
use super::provisioning::{MAX_UNMAP_BLOCKS, MAX_UNMAP_RANGES, MAX_WRITE_SAME_BLOCKS};

const PAGES: [u8; 7] = [0x00, 0x80, 0x83, 0x86, 0xb0, 0xb1, 0xb2];
/// SAM-5, iSCSI, SPC-4 and SBC-3.
const STANDARDS: [u16; 4] = [0x00a0, 0x0960, 0x0460, 0x04c0];

pub fn standard(present: bool) -> Vec<u8> {
    const SPC_4: u8 = 6;
    const HIERARCHICAL_FORMAT_2: u8 = 0x12;
    const THIRD_PARTY_COPY: u8 = 0x08;
    const QUEUING: u8 = 0x02;
    let kind = if present { 0x00 } else { 0x7f };
    let mut data = vec![kind, 0, SPC_4, HIERARCHICAL_FORMAT_2, 91, THIRD_PARTY_COPY, 0, QUEUING];
    let revision = concat!(env!("CARGO_PKG_VERSION_MAJOR"), ".", env!("CARGO_PKG_VERSION_MINOR"));
    data.extend(format!("{:8}{:16}{revision:4.4}", "STROOP", "Stroop LUN").bytes());
    data.resize(58, 0);
    data.extend(STANDARDS.into_iter().flat_map(u16::to_be_bytes));
    data.resize(96, 0);
    data
}

pub fn vital(page: u8, info: &Info, port: &str) -> Result<Vec<u8>, Sense> {
    let padded = |start: &[u8]| [start, &[0; 60][start.len()..]].concat();
    let body = match page {
        0x00 => PAGES.to_vec(),
        0x80 => info.uuid.simple().to_string().into_bytes(),
        0x83 => [designators(info).concat(), port_designators(port)].concat(),
        // The SIMPLE and ORDERED attributes, and no volatile cache.
        0x86 => padded(&[0, 0x03]),
        0xb0 => block_limits(info),
        // A medium that does not rotate.
        0xb1 => padded(&[0, 1]),
        // UNMAP and both WRITE SAMEs unmap, unmapped blocks read as zeros, and the LUN is thin.
        0xb2 => vec![0, 0xe4, 0x02, 0],
        _ => return Err(Sense::invalid_field_at(2)),
    };
    Ok([&[0, page], &(body.len() as u16).to_be_bytes(), &body[..]].concat())
}

/// The LUN's names, as designation descriptors: NAA, EUI-64 and UUID. The last two hold the bytes
/// that NVMe shows as NGUID and UUID. The NAA name is of the locally assigned kind, which has
/// room for 60 bits, so the UUID is folded into it.
pub fn designators(info: &Info) -> [Vec<u8>; 3] {
    let (high, low) = info.uuid.as_u64_pair();
    let naa = 3 << 60 | (high ^ low.rotate_left(8)) & (u64::MAX >> 4);
    let uuid = info.uuid.as_bytes();
    [
        [&[1, 0x03, 0, 8][..], &naa.to_be_bytes()].concat(),
        [&[1, 0x02, 0, 16][..], uuid].concat(),
        [&[1, 0x0a, 0, 18, 0x10, 0][..], uuid].concat(),
    ]
}

/// The target port's relative number, and its name.
fn port_designators(port: &str) -> Vec<u8> {
    let mut name = port.as_bytes().to_vec();
    name.resize((name.len() + 1).next_multiple_of(4), 0);
    [&[0x51, 0x94, 0, 4, 0, 0, 0, 1, 0x53, 0x98, 0, name.len() as u8], &name[..]].concat()
}

fn block_limits(info: &Info) -> Vec<u8> {
    let transfer = MAX_TRANSFER as u32 / info.block_size;
    let physical = PAGE_SIZE as u32 / info.block_size;
    const ALIGNED_AT_ZERO: u32 = 1 << 31;
    let mut page = vec![0, max_compare_blocks(info)];
    page.extend((physical as u16).to_be_bytes());
    // The longest and the best transfer, the longest PRE-FETCH (any), and UNMAP's limits.
    let limits =
        [transfer, transfer, 0, MAX_UNMAP_BLOCKS, MAX_UNMAP_RANGES, physical, ALIGNED_AT_ZERO];
    page.extend(limits.into_iter().flat_map(u32::to_be_bytes));
    page.extend(MAX_WRITE_SAME_BLOCKS.to_be_bytes());
    // The longest atomic write, its alignment, and the step of its length.
    let atomic = atomic_blocks(info).map_or([transfer, 0, 0], |unit| [unit; 3]);
    page.extend(atomic.into_iter().flat_map(u32::to_be_bytes));
    page.resize(60, 0);
    page
}
