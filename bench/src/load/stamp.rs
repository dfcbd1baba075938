//! Blocks that describe themselves.
//!
//! A block opens with its run, its offset and its version, and the rest is a random stream that
//! those three seed. So it never compresses and is never zero, and wrong data shows what it is.

use poller::Payload;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    /// Tells this run's blocks from what the LUN held before. Never zero.
    pub run: u64,
    pub offset: u64,
    pub version: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("is stale: it has version {found}, and version {wanted} was acknowledged")]
    Stale { found: u64, wanted: u64 },
    #[error("is misplaced: it was written to offset {0}")]
    Misplaced(u64),
    #[error("is torn or damaged from its byte {0} on")]
    Torn(usize),
    #[error("is all zeros")]
    Zeros,
    #[error("holds nothing that this run wrote")]
    Foreign,
}

impl Stamp {
    fn words(self) -> impl Iterator<Item = [u8; 8]> {
        let mix = |seed, word| fastrand::Rng::with_seed(seed ^ word).u64(..);
        let mut stream = fastrand::Rng::with_seed(mix(mix(self.run, self.offset), self.version));
        let body = std::iter::repeat_with(move || stream.u64(..));
        [self.run, self.offset, self.version].into_iter().chain(body).map(u64::to_le_bytes)
    }

    fn write(self, block: &mut [u8]) {
        block.as_chunks_mut().0.iter_mut().zip(self.words()).for_each(|(to, word)| *to = word);
    }

    fn check(self, block: &[u8]) -> Result<(), Fault> {
        let words = block.as_chunks().0;
        let Some(first) = words.iter().zip(self.words()).position(|(a, b)| *a != b) else {
            return Ok(());
        };
        let [run, offset, version] = [0, 1, 2].map(|index| u64::from_le_bytes(words[index]));
        let whole = words.iter().zip(Stamp { run, offset, version }.words()).all(|(a, b)| *a == b);
        Err(if block.iter().all(|byte| *byte == 0) {
            Fault::Zeros
        } else if run != self.run {
            Fault::Foreign
        } else if !whole {
            Fault::Torn(first * 8)
        } else if offset != self.offset {
            Fault::Misplaced(offset)
        } else {
            Fault::Stale { found: version, wanted: self.version }
        })
    }
}

/// `len` bytes in blocks of `grain`, each of which `stamp` describes by its position.
pub fn stamped(len: usize, grain: usize, stamp: impl Fn(usize) -> Stamp) -> Payload {
    let mut data = Payload::recycled(len);
    let blocks = data.chunks_mut(0..len).flat_map(|page| page.chunks_mut(grain));
    blocks.enumerate().for_each(|(index, block)| stamp(index * grain).write(block));
    data
}

/// The first block of `data`, which begins on a page, that is not as [`stamped`] would make it.
pub fn first_fault(
    data: &Payload,
    grain: usize,
    stamp: impl Fn(usize) -> Stamp,
) -> Option<(u64, Fault)> {
    let blocks = data.chunks().flat_map(|page| page.chunks(grain));
    blocks.enumerate().find_map(|(index, block)| {
        let wanted = stamp(index * grain);
        wanted.check(block).err().map(|fault| (wanted.offset, fault))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_wrong_block_is_named() {
        let wanted = Stamp { run: 9, offset: 8192, version: 2 };
        let block = |stamp: Stamp| stamped(4096, 4096, |_| stamp).to_vec();
        let old = block(Stamp { version: 1, ..wanted });
        assert_eq!(wanted.check(&block(wanted)), Ok(()));
        assert_eq!(wanted.check(&old), Err(Fault::Stale { found: 1, wanted: 2 }));
        assert_eq!(wanted.check(&block(Stamp { offset: 0, ..wanted })), Err(Fault::Misplaced(0)));
        let torn = [&block(wanted)[..512], &old[512..]].concat();
        assert_eq!(wanted.check(&torn), Err(Fault::Torn(512)));
        assert_eq!(wanted.check(&block(Stamp { run: 8, ..wanted })), Err(Fault::Foreign));
        assert_eq!(wanted.check(&[0; 4096]), Err(Fault::Zeros));
    }
}
