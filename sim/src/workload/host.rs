//! A host with one command in flight at a time.

use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use block::Error;
use fastrand::Rng;
use poller::PAGE_SIZE;
use poller::timers::Path;

use super::{Adapter, Place, Session, Target};
use crate::census::{Event, note};
use crate::scenario::{Scenario, pick, skewed};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Write,
    Read,
    /// Writes at the first hole, which fills a LUN from front to back.
    WriteOn,
    /// Reads a few pieces in order, which sets off readahead.
    ReadOn,
    ReadGap,
    WriteZeros,
    Unmap,
    /// Unmaps across windows, up to the whole LUN.
    UnmapFar,
    CompareAndWrite,
    Extent,
    SwitchPath,
}

impl Operation {
    pub const USUAL: [(Operation, u32); 11] = [
        (Operation::Write, 100),
        (Operation::Read, 120),
        (Operation::WriteOn, 15),
        (Operation::ReadOn, 5),
        (Operation::ReadGap, 4),
        (Operation::WriteZeros, 5),
        (Operation::Unmap, 15),
        (Operation::UnmapFar, 1),
        (Operation::CompareAndWrite, 15),
        (Operation::Extent, 3),
        (Operation::SwitchPath, 10),
    ];

    fn changes(self) -> bool {
        use Operation::*;
        matches!(self, Write | WriteOn | WriteZeros | Unmap | UnmapFar | CompareAndWrite)
    }
}

pub struct Host {
    pub session: Rc<Session>,
    pub scenario: Rc<Scenario>,
    /// Without one, it calls the LUN directly.
    pub adapter: Option<Rc<Adapter>>,
    pub dice: Rng,
}

impl Host {
    pub async fn run(mut self) {
        let (session, adapter) = (self.session.clone(), self.adapter.clone());
        while !session.stopping.get() {
            if self.dice.f64() < self.scenario.idleness {
                poller::sleep(Duration::from_micros(skewed(&mut self.dice, 15_000_000))).await;
            }
            let in_use = session.in_use.read().await;
            let operation = self.scenario.operations.pick(&mut self.dice);
            match self
                .aim(operation)
                .and_then(|(at, cell)| Some((Target::new(&session, at)?, cell)))
            {
                Some((mut target, cell)) => {
                    // An initiator would cut an unmap of terabytes into thousands of commands.
                    if let Some(adapter) =
                        adapter.as_ref().filter(|_| operation != Operation::UnmapFar)
                    {
                        target.through(adapter);
                    }
                    self.perform(operation, &target, cell).await;
                }
                None => poller::sleep(Duration::from_millis(20)).await,
            }
            drop(in_use);
            // A read from memory never waits, and the crash comes only between turns.
            poller::yield_now().await;
        }
    }

    /// A LUN and a cell in it.
    fn aim(&mut self, operation: Operation) -> Option<(Place, usize)> {
        let (model, dice) = (self.session.model.borrow(), &mut self.dice);
        let mut hot = self.session.hot.borrow_mut();
        let known = hot.take().filter(|(place, _)| model.catalog.luns.contains_key(place));
        *hot = known.filter(|_| dice.f64() < self.scenario.contention).or_else(|| {
            let frozen_too = !operation.changes() || dice.u8(..50) == 0;
            let luns = model.catalog.luns.iter();
            let luns: Vec<_> = luns.filter(|(at, _)| frozen_too || at.snapshot.is_none()).collect();
            let (place, entry) = dice.choice(luns)?;
            Some((place.clone(), dice.usize(entry.shape.all_cells())))
        });
        hot.clone()
    }

    /// A transfer that starts at `cell` or a little before it.
    fn around(&mut self, target: &Target<'_>, cell: usize, most: u64) -> Range<u64> {
        let (shape, dice) = (&target.shape, &mut self.dice);
        let mut count = skewed(dice, most / shape.cell_bytes()) as usize;
        let mut first = cell.saturating_sub(dice.usize(..count) * usize::from(dice.bool()));
        first %= shape.all_cells().len();
        if dice.bool() {
            let per_block = PAGE_SIZE / shape.block_size as usize;
            (first, count) = (first - first % per_block, count.next_multiple_of(per_block));
        }
        shape.transfer(first..first + count)
    }

    async fn perform(&mut self, operation: Operation, target: &Target<'_>, cell: usize) {
        let (shape, transfer) = (&target.shape, self.scenario.transfer);
        let bytes = self.around(target, cell, transfer);
        let anywhere =
            |dice: &mut Rng| dice.u64(..=shape.size / shape.cell_bytes()) * shape.cell_bytes();
        match operation {
            _ if operation.changes() && target.place.snapshot.is_some() => {
                target.write_in_vain(Error::ReadOnly).await;
            }
            Operation::Write => drop(target.write(bytes).await),
            Operation::Read => drop(target.read(bytes).await),
            Operation::WriteOn => {
                let count = (transfer / shape.cell_bytes()) as usize;
                let first = self.session.model.borrow().oracle.first_hole(target.image);
                let first = first.unwrap_or(cell % shape.all_cells().len());
                target.write(shape.transfer(first..first + count)).await;
            }
            Operation::ReadOn => {
                let (cells, end) = (shape.cells(&bytes), shape.all_cells().end);
                for first in (cells.start..end).step_by(cells.len()).take(6) {
                    target.read(shape.transfer(first..first + cells.len())).await;
                }
            }
            Operation::ReadGap => {
                let near = shape.windows[self.dice.usize(..shape.windows.len())].end;
                let start = if self.dice.bool() { near } else { anywhere(&mut self.dice) };
                let gap = start..shape.size.min(start + bytes.end - bytes.start);
                if !gap.is_empty() && shape.cells(&gap).is_empty() {
                    target.read_gap(gap).await;
                }
            }
            Operation::WriteZeros => target.write_zeros(bytes).await,
            Operation::Unmap => target.unmap(bytes).await,
            Operation::UnmapFar => {
                let ends = [0, anywhere(&mut self.dice), shape.size];
                let start = pick(&mut self.dice, &ends[..2]).min(bytes.start);
                target.unmap(start..pick(&mut self.dice, &ends[1..]).max(bytes.end)).await;
            }
            Operation::CompareAndWrite => {
                let most = if self.adapter.is_some() { 4096 } else { transfer };
                target.compare_and_write(self.around(target, cell, most)).await;
            }
            Operation::Extent => target.extent(bytes.start).await,
            Operation::SwitchPath => {
                note(Event::PathSwitch);
                self.session.engine.set_read_path(pick(&mut self.dice, &Path::ALL));
            }
        }
    }
}
