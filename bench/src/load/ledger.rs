//! What a load writes, and what it must read back.

use std::cell::RefCell;
use std::ops::Range;

use anyhow::{Result, bail, ensure};
use poller::{PAGE_SIZE, Payload, Signal};

use super::stamp::{Stamp, first_fault, stamped};
use super::workload::Request;

/// Versions take four bytes for each block.
const MAX_BLOCKS: u64 = 1 << 28;

/// The version of every block of a span.
///
/// A request that overlaps a write waits for it, so exactly one version is right at any time, on
/// any target.
pub struct Ledger {
    run: u64,
    grain: usize,
    versions: RefCell<Vec<u32>>,
    in_flight: RefCell<Vec<(Range<usize>, bool)>>,
    released: Signal,
}

/// Keeps conflicting requests back until it is dropped.
pub struct Claim<'a> {
    ledger: &'a Ledger,
    request: Request,
}

impl Ledger {
    /// Requests must be whole blocks of `grain` bytes, which divides a page.
    pub fn new(run: u64, span: u64, grain: usize) -> Result<Ledger> {
        assert!(PAGE_SIZE.is_multiple_of(grain));
        let blocks = span.div_ceil(grain as u64);
        ensure!(
            blocks <= MAX_BLOCKS,
            "cannot verify more than {MAX_BLOCKS} blocks of {grain} bytes: use a smaller span"
        );
        let versions = RefCell::new(vec![0; blocks as usize]);
        Ok(Ledger {
            run,
            grain,
            versions,
            in_flight: RefCell::default(),
            released: Signal::default(),
        })
    }

    fn blocks(&self, request: &Request) -> Range<usize> {
        let first = (request.offset / self.grain as u64) as usize;
        first..first + request.len / self.grain
    }

    pub async fn claim(&self, request: Request) -> Claim<'_> {
        let blocks = self.blocks(&request);
        let conflicts = |(other, writes): &(Range<usize>, bool)| {
            (*writes || request.is_write) && other.start < blocks.end && blocks.start < other.end
        };
        self.released.until(|| !self.in_flight.borrow().iter().any(conflicts)).await;
        self.in_flight.borrow_mut().push((blocks, request.is_write));
        Claim { ledger: self, request }
    }
}

impl Claim<'_> {
    fn stamp(&self, position: usize) -> Stamp {
        let Ledger { run, grain, versions, .. } = self.ledger;
        let offset = self.request.offset + position as u64;
        Stamp { run: *run, offset, version: versions.borrow()[offset as usize / grain].into() }
    }

    /// The data for a write.
    pub fn next_version(&self) -> Payload {
        for version in &mut self.ledger.versions.borrow_mut()[self.ledger.blocks(&self.request)] {
            *version = version.wrapping_add(1);
        }
        stamped(self.request.len, self.ledger.grain, |position| self.stamp(position))
    }

    pub fn check(&self, data: &Payload) -> Result<()> {
        match first_fault(data, self.ledger.grain, |position| self.stamp(position)) {
            Some((offset, fault)) => bail!("wrong data: the block at offset {offset} {fault}"),
            None => Ok(()),
        }
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        let mine = (self.ledger.blocks(&self.request), self.request.is_write);
        let mut in_flight = self.ledger.in_flight.borrow_mut();
        let position = in_flight.iter().position(|other| *other == mine);
        in_flight.swap_remove(position.expect("a claim is in the list"));
        self.ledger.released.notify();
    }
}
