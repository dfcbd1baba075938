//! The parts of a LUN that hosts use.

use std::ops::Range;

use block::MAX_TRANSFER;
use fastrand::Rng;
use poller::PAGE_SIZE;

use crate::scenario::{pick, skewed};

const PAGE: u64 = PAGE_SIZE as u64;

/// Hosts write only inside a few windows, so that a LUN of terabytes has a tall tree and a small
/// model. The windows, end to end, are the cells of the oracle's image.
#[derive(Debug)]
pub struct Shape {
    pub size: u64,
    pub block_size: u32,
    /// In bytes, in order, and apart.
    pub windows: Vec<Range<u64>>,
}

impl Shape {
    /// A LUN that is all one window.
    pub fn dense(blocks: u64, block_size: u32) -> Shape {
        let size = blocks * PAGE;
        Shape { size, block_size, windows: std::iter::once(0..size).collect() }
    }

    /// A LUN with about `blocks` blocks of 4 KiB in its windows.
    pub fn random(dice: &mut Rng, blocks: u64) -> Shape {
        let block_size = pick(dice, &[512, 4096]);
        if dice.u8(..3) == 0 {
            return Shape::dense(blocks, block_size);
        }
        let size = (blocks << dice.u32(1..=20)).max(skewed(dice, 1 << 32)).min(1 << 32);
        let count = dice.u64(1..=6).min(blocks);
        let len = blocks / count;
        let mut starts: Vec<u64> = (0..count)
            .map(|_| match dice.u8(..4) {
                0 => pick(dice, &[0, size]),
                1 => dice.u64(..size),
                // Across a power of two, where subtrees meet.
                _ => (1u64 << dice.u32(..=size.ilog2())).saturating_sub(len / 2),
            })
            .map(|start| start.min(size - len))
            .collect();
        starts.sort_unstable();
        let mut windows: Vec<Range<u64>> = Vec::new();
        for window in starts.into_iter().map(|start| start * PAGE..(start + len) * PAGE) {
            match windows.last_mut() {
                Some(last) if last.end >= window.start => last.end = window.end,
                _ => windows.push(window),
            }
        }
        Shape { size: size * PAGE, block_size, windows }
    }

    pub fn cell_bytes(&self) -> u64 {
        self.block_size.into()
    }

    pub fn all_cells(&self) -> Range<usize> {
        self.cells(&(0..self.size))
    }

    /// The cells within any range of bytes.
    pub fn cells(&self, bytes: &Range<u64>) -> Range<usize> {
        let before = |offset: u64| {
            let parts = self.windows.iter().map(|w| offset.clamp(w.start, w.end) - w.start);
            (parts.sum::<u64>() / self.cell_bytes()) as usize
        };
        before(bytes.start)..before(bytes.end)
    }

    /// The longest transfer that starts at the first of `cells` and stays within them.
    pub fn transfer(&self, cells: Range<usize>) -> Range<u64> {
        let mut skip = cells.start as u64 * self.cell_bytes();
        let len = (cells.len() as u64 * self.cell_bytes()).min(MAX_TRANSFER as u64);
        for window in &self.windows {
            match skip.checked_sub(window.end - window.start) {
                Some(rest) => skip = rest,
                None => return window.start + skip..window.end.min(window.start + skip + len),
            }
        }
        panic!("cell {} is outside the windows", cells.start)
    }
}
