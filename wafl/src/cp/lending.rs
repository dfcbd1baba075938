//! How consistency points keep the log's [lease](crate::alloc::Lease) stocked, and take it back.
//!
//! Leased AAs are no part of the pool's room, and a write sets aside room as if it had no lease. So
//! the CP after a crash can place everything without them.

use std::collections::BTreeSet;

use raid::{AaNumber, Medium};

use super::ConsistencyPoint;
use crate::error::Damaged;

/// The cleaner works for the lease only if that is at most this part of the unused space.
const CHEAP_SHARE: u64 = 16;

impl ConsistencyPoint {
    /// The blocks that the lease should have, from the end of one CP to the end of the next.
    ///
    /// Only the CP can feed other media in order, and several groups by their speed. And whoever
    /// adds log drives does not want hosts to wait for the others.
    fn full_lease(&self) -> u64 {
        let geometry = self.writer.store.array.geometry();
        let suits = geometry.groups() == 1
            && geometry.medium(0) == Medium::Ssd
            && !geometry.has_log_drives();
        if suits { self.home.generation_limit() * 3 / 2 } else { 0 }
    }

    /// At the instant of the freeze: takes over what the generation has put in stripes.
    pub(super) fn take_runs(&mut self) {
        let short = self.writer.areas.room() + self.home.generation_limit() < self.target();
        let recall = short || self.full_lease() == 0;
        let (lease, writer) = (&mut *self.home.log.lease.borrow_mut(), &mut self.writer);
        writer.placed = lease.freeze();
        for run in &writer.placed.runs {
            writer.areas.advance(run.number, run.stripes(), run.ends_area());
        }
        if recall && lease.left() > 0 {
            tracing::debug!("the log's lease is recalled");
            lease.recall().for_each(|area| writer.areas.advance(area, 0, true));
        }
    }

    /// The room that the cleaner should win beyond its own target.
    pub(super) fn to_clean_for_lease(&self) -> u64 {
        let group = &self.writer.areas.groups()[0];
        let lacking = self.full_lease().saturating_sub(self.home.log.lease.borrow().left());
        let cheap = self.full_lease().max(group.size.into()) * CHEAP_SHARE <= group.unused;
        if cheap { lacking.next_multiple_of(group.size.into()) } else { 0 }
    }

    /// Once a root is durable: lends what AAs the pool can spare.
    pub(super) fn lend(&mut self) {
        // Until the first CP has ended, any free AA may hold blocks of the old log.
        let (full, target) = (if self.first { 0 } else { self.full_lease() }, self.target());
        let (lease, writer) = (&mut *self.home.log.lease.borrow_mut(), &mut self.writer);
        // An AA's frees are checked against the bitmap before anything in it is overwritten.
        let is_folded = |area: AaNumber| !self.home.delayed.has(area.0);
        while lease.left() < full
            && writer.areas.room() >= target + u64::from(writer.areas.groups()[0].size)
            && let Some(area) = writer.areas.try_open(&writer.store, 0, writer.cp + 1, is_folded)
        {
            lease.add(area, writer.store.array.geometry().area(area));
        }
    }

    /// Keeps the CP after a replay out of the AAs that the replay would need again.
    pub async fn withhold(&mut self, areas: &BTreeSet<AaNumber>) -> Result<(), Damaged> {
        self.writer.areas.withhold(&self.writer.store, areas).await
    }
}
