//! A LUN's changes between two consistency points.

use std::collections::BTreeMap;
use std::ops::Range;

use poller::Page;
use rangemap::RangeSet;

use crate::format::{FANOUT, FANOUT_BITS, Fbn};

#[derive(Clone)]
pub struct DirtyBlock {
    pub page: Page,
    pub checksum: u64,
}

impl DirtyBlock {
    pub fn new(page: Page) -> DirtyBlock {
        DirtyBlock { checksum: raid::checksum(&page[..]), page }
    }
}

/// A change to whole blocks. The log holds these, so it holds results and never commands.
pub enum Step {
    Write { first: Fbn, blocks: Vec<DirtyBlock> },
    Unmap { first: Fbn, count: u64 },
}

impl Step {
    pub fn range(&self) -> Range<u64> {
        match self {
            Step::Write { first, blocks } => first.0..first.0 + blocks.len() as u64,
            Step::Unmap { first, count } => first.0..first.0 + count,
        }
    }

    pub fn blocks(&self) -> &[DirtyBlock] {
        match self {
            Step::Write { blocks, .. } => blocks,
            Step::Unmap { .. } => &[],
        }
    }
}

/// The changes under one L1.
#[derive(Default)]
struct Leaf {
    written: u128,
    unmapped: u128,
    /// One for each bit of `written`, in order.
    blocks: Vec<DirtyBlock>,
    /// The log's commit that holds the latest of them.
    commit: u64,
}

impl Leaf {
    fn rank(&self, slot: usize) -> usize {
        (self.written & ((1 << slot) - 1)).count_ones() as usize
    }

    fn block(&self, slot: usize) -> Option<&DirtyBlock> {
        (self.written >> slot & 1 == 1).then(|| &self.blocks[self.rank(slot)])
    }

    fn set(&mut self, slot: usize, block: Option<DirtyBlock>) {
        let (rank, bit) = (self.rank(slot), 1 << slot);
        if self.written & bit != 0 {
            self.blocks.remove(rank);
        }
        (self.written, self.unmapped) = (self.written & !bit, self.unmapped | bit);
        if let Some(block) = block {
            self.blocks.insert(rank, block);
            (self.written, self.unmapped) = (self.written | bit, self.unmapped & !bit);
        }
    }
}

#[derive(Default)]
pub struct Generation {
    leaves: BTreeMap<u64, Leaf>,
    /// L1s that were unmapped whole. A leaf among them holds later changes.
    wiped: RangeSet<u64>,
    wipe_commit: u64,
}

impl Generation {
    /// One that unmaps `blocks`, and the rest of the L1 that the last is in.
    pub fn unmapping(blocks: Range<u64>) -> Generation {
        let (mut generation, fanout) = (Generation::default(), FANOUT as u64);
        let l1s = blocks.start.div_ceil(fanout)..blocks.end.div_ceil(fanout);
        for fbn in blocks.start..l1s.start * fanout {
            generation.set(Fbn(fbn), None, 0, 0);
        }
        if !l1s.is_empty() {
            generation.wipe(l1s, 0);
        }
        generation
    }
    /// Records a block, or a hole. Says how many indirect blocks that newly dirties in a tree of `height`.
    pub fn set(&mut self, fbn: Fbn, block: Option<DirtyBlock>, commit: u64, height: u8) -> u64 {
        let l1 = fbn.l1();
        let mut dirtied = 0;
        let leaf = match self.leaves.get_mut(&l1) {
            Some(leaf) => leaf,
            None => {
                let under = |level: u8| {
                    let shift = FANOUT_BITS * level;
                    l1 >> shift << shift..((l1 >> shift) + 1) << shift
                };
                dirtied = 1
                    + (1..height).take_while(|level| !self.has_leaf_in(under(*level))).count()
                        as u64;
                self.leaves.entry(l1).or_default()
            }
        };
        leaf.set(fbn.slot(), block);
        leaf.commit = commit;
        dirtied
    }

    /// Unmaps whole L1s.
    pub fn wipe(&mut self, l1s: Range<u64>, commit: u64) {
        while let Some((&l1, _)) = self.leaves.range(l1s.clone()).next() {
            self.leaves.remove(&l1);
        }
        self.wiped.insert(l1s);
        self.wipe_commit = commit;
    }

    /// If the block has changed: its contents, or `None` for a hole, and the commit to wait for.
    pub fn get(&self, fbn: Fbn) -> Option<(Option<&Page>, u64)> {
        let changed = |leaf: &&Leaf| (leaf.written | leaf.unmapped) >> fbn.slot() & 1 == 1;
        match self.leaves.get(&fbn.l1()).filter(changed) {
            Some(leaf) => Some((leaf.block(fbn.slot()).map(|block| &block.page), leaf.commit)),
            None => self.wiped.contains(&fbn.l1()).then_some((None, self.wipe_commit)),
        }
    }

    /// An L1's dirty bits, unless it was wiped.
    pub fn mask(&self, l1: u64) -> u128 {
        self.leaves.get(&l1).map_or(0, |leaf| leaf.written | leaf.unmapped)
    }

    /// The changed slots of an L1, each with its block, or `None` for a hole.
    pub fn changes_in(&self, l1: u64) -> impl Iterator<Item = (usize, Option<&DirtyBlock>)> {
        self.leaves.get(&l1).into_iter().flat_map(|leaf| {
            let mut left = leaf.written | leaf.unmapped;
            std::iter::from_fn(move || {
                let slot = Some(left.trailing_zeros() as usize).filter(|slot| *slot < FANOUT)?;
                left &= left - 1;
                Some((slot, leaf.block(slot)))
            })
        })
    }

    /// The first L1, from `from` on, that has changed.
    pub fn next_changed(&self, from: u64) -> Option<u64> {
        let leaf = self.leaves.range(from..).next().map(|(l1, _)| *l1);
        let wiped =
            self.wiped.overlapping(&(from..u64::MAX)).next().map(|range| range.start.max(from));
        leaf.into_iter().chain(wiped).min()
    }

    pub fn has_leaf_in(&self, l1s: Range<u64>) -> bool {
        self.leaves.range(l1s).next().is_some()
    }

    /// Whether all of `l1s` were wiped.
    pub fn wipes(&self, l1s: &Range<u64>) -> bool {
        self.wiped.get(&l1s.start).is_some_and(|range| range.end >= l1s.end)
    }

    /// The data blocks under each L1 that has any.
    pub fn blocks(&self) -> impl Iterator<Item = &[DirtyBlock]> {
        self.leaves.values().map(|leaf| &leaf.blocks[..]).filter(|blocks| !blocks.is_empty())
    }

    pub fn forget_wipes(&mut self) {
        self.wiped.clear();
    }

    pub fn forget_leaf(&mut self, l1: u64) {
        self.leaves.remove(&l1);
    }
}
