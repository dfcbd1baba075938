//! Sectors that say who wrote them and where they belong.

use std::ops::Range;

use poller::Payload;

use super::Version;

pub const SECTOR: usize = 512;

fn sector(version: Version, index: usize, into: &mut [u8]) {
    let stamp =
        if version == Version::ZEROS { 0 } else { u64::from(version.0) << 32 | index as u64 };
    let (step, mut word) = (stamp.wrapping_mul(0x9e37_79b9_7f4a_7c15), stamp);
    for bytes in into.as_chunks_mut().0 {
        *bytes = word.to_le_bytes();
        word = word.wrapping_add(step);
    }
}

/// What `version` puts in those sectors.
pub fn payload(version: Version, sectors: Range<usize>) -> Payload {
    let len = sectors.len() * SECTOR;
    let mut payload = Payload::recycled(len);
    let places = payload.chunks_mut(0..len).flat_map(|chunk| chunk.chunks_mut(SECTOR));
    places.zip(sectors).for_each(|(place, index)| sector(version, index, place));
    payload
}

/// The version in each sector of `data`, which was read from `first` on. Bytes that no write put
/// in that sector give an error.
pub fn versions(data: &Payload, first: usize) -> impl Iterator<Item = Result<Version, String>> {
    let sectors = data.chunks().flat_map(|chunk| chunk.chunks(SECTOR));
    sectors.zip(first..).map(|(found, index)| {
        let stamp = u64::from_le_bytes(found.as_chunks().0[0]);
        let (version, mut expected) = (Version((stamp >> 32) as u32), [0; SECTOR]);
        sector(version, index, &mut expected);
        if *found == expected {
            return Ok(version);
        }
        Err(format!(
            "sector {index} holds bytes never written there; they start like sector {} of write {}",
            stamp as u32, version.0
        ))
    })
}
