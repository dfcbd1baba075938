//! Free AAs that are lent to the NVLog, so that a large commit is written only once.
//!
//! Such a commit puts its blocks in whole stripes there, and only its header in the log. The CP
//! then adopts each block where it lies. Commits follow each other in *runs*. The first stripe of a
//! run is left for the identifiers, which need VVBNs, and so only the CP can write.
//!
//! Replay adopts nothing. It reads the blocks back as it would from the log, and its CP writes them
//! afresh.

use std::collections::VecDeque;

use poller::Page;
use raid::{AaNumber, Area, Pvbn, TETRIS_STRIPES};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::format::{Identifier, IdentifierBlock, Owner};
use crate::write::DirtyBlock;

/// A commit of fewer stripes goes to the log, and the CP lays it out for longer reads.
const FEWEST_STRIPES: u32 = 8;
/// The cleaner reads a run at once, so none is larger than the widest tetris.
const MOST_RUN_BLOCKS: u32 = TETRIS_STRIPES * 26;

/// Some of a commit's blocks, which run down each column in turn from `stripe`.
#[derive(Clone, Copy)]
pub struct Extent {
    pub area: AaNumber,
    pub stripe: u32,
    pub blocks: u32,
}

pub struct Run {
    pub number: AaNumber,
    pub area: Area,
    /// The stripe of its identifiers.
    pub first_stripe: u32,
    /// For each column, the identifiers of the stripes after that one.
    pub columns: Vec<Vec<Identifier>>,
}

impl Run {
    pub fn stripes(&self) -> u32 {
        1 + self.columns[0].len() as u32
    }

    /// Whether too little of the AA is left for another run.
    pub fn ends_area(&self) -> bool {
        self.first_stripe + self.stripes() + 2 > self.area.stripes
    }
}

struct Slot {
    /// While this is held, the page can neither change nor be reused.
    _page: Page,
    run: u32,
    column: u16,
    row: u16,
}

/// What the commits of one generation have put in stripes.
#[derive(Default)]
pub struct Placed {
    pub runs: Vec<Run>,
    /// By the address of the page, which a dirty block shares with its commit.
    slots: FxHashMap<usize, Slot>,
}

impl Placed {
    pub fn holds(&self, page: &Page) -> bool {
        self.slots.contains_key(&page.as_ptr().addr())
    }

    /// Gives a block that is already in a stripe its owner, and says where it is.
    pub fn adopt(&mut self, page: &Page, identifier: Identifier) -> Option<Pvbn> {
        let Slot { run, column, row, .. } = self.slots.remove(&page.as_ptr().addr())?;
        let run = &mut self.runs[run as usize];
        let slot = &mut run.columns[usize::from(column)][usize::from(row)];
        assert!(slot.checksum == identifier.checksum, "a placed block has changed");
        *slot = identifier;
        Some(run.area.pvbn(run.first_stripe + 1 + u32::from(row), column.into()))
    }
}

/// All of its AAs are of one group.
#[derive(Default)]
pub struct Lease {
    /// The first is being filled, from stripe `next`.
    areas: VecDeque<(AaNumber, Area)>,
    next: u32,
    placed: Placed,
}

impl Lease {
    pub fn add(&mut self, number: AaNumber, area: Area) {
        self.areas.push_back((number, area));
    }

    /// In blocks.
    pub fn left(&self) -> u64 {
        let used = self.areas.front().map_or(0, |(_, area)| self.next * area.width);
        self.areas.iter().map(|(_, area)| u64::from(area.blocks())).sum::<u64>() - u64::from(used)
    }

    /// Hands the open generation's runs to its CP.
    pub fn freeze(&mut self) -> Placed {
        std::mem::take(&mut self.placed)
    }

    /// Gives up all of its AAs. The open generation must have nothing in them.
    pub fn recall(&mut self) -> impl Iterator<Item = AaNumber> {
        assert!(self.placed.runs.is_empty());
        self.next = 0;
        self.areas.drain(..).map(|(number, _)| number)
    }

    /// Finds stripes for a commit's blocks, in up to two AAs. With none, they go to the log.
    pub fn place(&mut self, blocks: &[DirtyBlock]) -> SmallVec<[Extent; 2]> {
        let Some(&(_, area)) = self.areas.front() else { return SmallVec::new() };
        let rows = (blocks.len() as u32).div_ceil(area.width);
        let here = rows.min(area.stripes - self.next - u32::from(!self.continues(rows)));
        let fits = here == rows || self.areas.len() > 1 && rows - here < area.stripes;
        if !fits || (blocks.len() as u32) < FEWEST_STRIPES * area.width {
            return SmallVec::new();
        }
        let (head, tail) = blocks.split_at(blocks.len().min((here * area.width) as usize));
        let parts = [head, tail].into_iter().filter(|part| !part.is_empty());
        parts.map(|part| self.extend(part)).collect()
    }

    /// Whether the last run can take `rows` more.
    fn continues(&self, rows: u32) -> bool {
        self.placed.runs.last().is_some_and(|run| {
            let most = (MOST_RUN_BLOCKS / run.area.width).min(IdentifierBlock::CAPACITY as u32 + 1);
            !run.ends_area() && run.stripes() + rows <= most
        })
    }

    fn extend(&mut self, blocks: &[DirtyBlock]) -> Extent {
        let (number, area) = self.areas[0];
        let rows = blocks.len().div_ceil(area.width as usize);
        if !self.continues(rows as u32) {
            let columns = vec![Vec::new(); area.width as usize];
            self.placed.runs.push(Run { number, area, first_stripe: self.next, columns });
            self.next += 1;
        }
        let Placed { runs, slots } = &mut self.placed;
        let (index, mut chunks) = (runs.len() - 1, blocks.chunks(rows));
        for (column, identifiers) in (0..).zip(&mut runs[index].columns) {
            let end = identifiers.len() + rows;
            for DirtyBlock { page, checksum } in chunks.next().unwrap_or_default() {
                let (run, row) = (index as u32, identifiers.len() as u16);
                slots.insert(page.as_ptr().addr(), Slot { _page: page.clone(), run, column, row });
                identifiers.push(Identifier::new(Owner::Nobody, *checksum));
            }
            identifiers.resize(end, Identifier::PADDING);
        }
        let extent = Extent { area: number, stripe: self.next, blocks: blocks.len() as u32 };
        self.next += rows as u32;
        if runs[index].ends_area() {
            self.areas.pop_front();
            self.next = 0;
        }
        extent
    }
}
