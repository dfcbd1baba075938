//! What differs between two LUNs of a group.

use std::ops::Range;

use block::{Error, Result};
use poller::PAGE_SIZE;
use wafl::{Run, Runs};

use crate::links::{self, LINKS_PER_PAGE};
use crate::parts::{Holder, Parts};

const PAGE: u64 = PAGE_SIZE as u64;

impl Parts {
    /// As [`wafl::Lun::changes`]. All of a part that has changed members counts as changed.
    pub async fn changes(&self, base: Option<&Parts>, bytes: Range<u64>) -> Result<Runs> {
        let (parts, mut next) = (self.touched(&bytes), bytes.end);
        if let Some(base) = base {
            let alike = self.routed_alike(base, parts.clone()).await?;
            if alike == parts.start {
                let end = self.bytes(alike..alike + 1).end.min(bytes.end);
                return self.rerouted(base, bytes.start..end).await;
            }
            next = next.min(self.bytes(parts.start..alike).end);
        }
        let mut found = Vec::new();
        for number in 0..self.holders.len() as u8 {
            let base = base.filter(|base| usize::from(number) < base.holders.len());
            let old = base.map(|base| base.holder(number)).transpose()?.map(|holder| &holder.data);
            let runs = self.holder(number)?.data.changes(old, bytes.start..next).await?;
            next = runs.next;
            found.extend(runs.runs.into_iter().map(|run| (number, run)));
        }
        let mut runs = Vec::new();
        for (number, run) in found.into_iter().filter(|(_, run)| run.bytes.start < next) {
            for (part, bytes) in self.pieces(run.bytes.start..run.bytes.end.min(next)) {
                if self.route(part).await? == Some(number) {
                    runs.push(Run { bytes, mapped: run.mapped });
                }
            }
        }
        runs.sort_unstable_by_key(|run| run.bytes.start);
        Ok(Runs { runs, next })
    }

    /// A part up to which, from the first of `parts`, both LUNs have theirs on the same members.
    async fn routed_alike(&self, base: &Parts, parts: Range<u64>) -> Result<u64> {
        let mut page = links::place(parts.start).0;
        if self.home == base.home {
            let links = |of: &Parts| {
                let member = &of.holder(of.home)?.member;
                member.open(of.snapshot.as_deref(), &of.stem.links()).ok_or(Error::Offline)
            };
            let pages = page * PAGE..parts.end.div_ceil(LINKS_PER_PAGE) * PAGE;
            let changed = links(self)?.changes(Some(&links(base)?), pages).await?;
            page = changed.runs.first().map_or(changed.next, |run| run.bytes.start) / PAGE;
        }
        let end = parts.end.min((page + 1) * LINKS_PER_PAGE);
        for part in parts.start.max(page * LINKS_PER_PAGE)..end {
            if self.route(part).await? != base.route_if_within(part).await? {
                return Ok(part);
            }
        }
        Ok(end)
    }

    async fn route_if_within(&self, part: u64) -> Result<Option<u8>> {
        if links::place(part).0 < self.directory.pages() {
            self.route(part).await
        } else {
            Ok(None)
        }
    }

    /// The data in `bytes`, of one part, with holes between if the base may have had data there.
    async fn rerouted(&self, base: &Parts, bytes: Range<u64>) -> Result<Runs> {
        let part = self.part_of(bytes.start);
        let data = match self.route(part).await? {
            Some(number) => self.holder(number)?.data.changes(None, bytes.clone()).await?,
            None => Runs { runs: Vec::new(), next: bytes.end },
        };
        if base.route_if_within(part).await?.is_none() {
            return Ok(data);
        }
        let (mut runs, mut at) = (Vec::new(), bytes.start);
        for run in data.runs {
            runs.push(Run { bytes: at..run.bytes.start, mapped: false });
            at = run.bytes.end;
            runs.push(run);
        }
        runs.push(Run { bytes: at..data.next, mapped: false });
        runs.retain(|run| !run.bytes.is_empty());
        Ok(Runs { runs, next: data.next })
    }

    /// As [`wafl::Lun::likeness`].
    pub async fn likeness(&self, other: &Parts) -> Result<f64> {
        let (mut shared, mut all) = (0.0, 0.0);
        for (number, Holder { data, .. }) in self.present() {
            all += data.used_bytes() as f64;
            if let Ok(theirs) = other.holder(number) {
                shared += data.used_bytes() as f64 * data.likeness(&theirs.data).await?;
            }
        }
        Ok(shared / all.max(1.0))
    }
}
