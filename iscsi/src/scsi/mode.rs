//! READ CAPACITY and MODE SENSE. No mode parameter can be changed.

use block::Info;
use poller::PAGE_SIZE;

use super::Sense;
use super::command::ModeRequest;

const ALL_PAGES: u8 = 0x3f;
const CHANGEABLE: u8 = 1;
const SAVED: u8 = 3;

/// Each page's code, its length, and its first bytes. The rest are zeros.
const PAGES: [(u8, u8, &[u8]); 4] = [
    // Read-write error recovery.
    (0x01, 10, &[]),
    // Caching, with the write cache off.
    (0x08, 18, &[]),
    // Control: a task set for each nexus, any reordering, TASK ABORTED status, no limit on BUSY.
    (0x0a, 10, &[0x20, 0x10, 0, 0x40, 0, 0, 0xff, 0xff]),
    // Informational exceptions, turned off.
    (0x1c, 10, &[0x08]),
];

fn block_count(info: &Info) -> u64 {
    info.size / u64::from(info.block_size)
}

fn saturated(number: u64) -> [u8; 4] {
    u32::try_from(number).unwrap_or(u32::MAX).to_be_bytes()
}

pub fn capacity(info: &Info, long: bool) -> Vec<u8> {
    const THIN_AND_READS_ZEROS: u8 = 0xc0;
    let (last, block_size) = (block_count(info).saturating_sub(1), info.block_size.to_be_bytes());
    if !long {
        return [saturated(last), block_size].concat();
    }
    let exponent = (PAGE_SIZE as u32 / info.block_size).ilog2() as u8;
    [&last.to_be_bytes()[..], &block_size, &[0, exponent, THIN_AND_READS_ZEROS, 0], &[0; 16]]
        .concat()
}

pub fn sense(info: &Info, request: ModeRequest) -> Result<Vec<u8>, Sense> {
    const DPO_AND_FUA: u8 = 0x10;
    if request.control == SAVED {
        return Err(Sense::SAVING_UNSUPPORTED);
    }
    if !matches!(request.subpage, 0 | 0xff) {
        return Err(Sense::invalid_field_at(3));
    }
    let mut pages = Vec::new();
    for (code, len, start) in PAGES {
        if request.page == code || request.page == ALL_PAGES {
            let end = pages.len() + 2 + usize::from(len);
            pages.extend([code, len]);
            pages.extend(if request.control == CHANGEABLE { &[] } else { start });
            pages.resize(end, 0);
        }
    }
    if pages.is_empty() {
        return Err(Sense::invalid_field_at(2));
    }
    let (count, block_size) = (block_count(info), info.block_size.to_be_bytes());
    let descriptor = match (request.block_descriptor, request.long_lba) {
        (false, _) => Vec::new(),
        (true, false) => [saturated(count), block_size].concat(),
        (true, true) => [&count.to_be_bytes()[..], &[0; 4], &block_size].concat(),
    };
    let (len, described) = ((descriptor.len() + pages.len()) as u8, descriptor.len() as u8);
    let flags = u8::from(info.read_only) << 7 | DPO_AND_FUA;
    let header = match request.long_header {
        true => vec![0, len + 6, 0, flags, u8::from(described == 16), 0, 0, described],
        false => vec![len + 3, 0, flags, described],
    };
    Ok([header, descriptor, pages].concat())
}
