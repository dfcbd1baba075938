//! The AAs of one RAID group that nothing is filling: the free ones, and a heap of the rest.

use std::collections::VecDeque;
use std::time::Duration;

use raid::{AaNumber, Geometry, Medium};

use super::heap::AreaHeap;

/// AAs are counted by the tenths of them that are free, rounded down.
pub const HISTOGRAM_BINS: usize = 11;

pub struct Group {
    first: u32,
    /// Blocks in each AA.
    pub size: u32,
    pub width: u32,
    pub medium: Medium,
    /// Free AAs that still hold dead blocks, each with the second in which it became free. The
    /// newest is reused first, so that a busy pool seldom discards what it is about to write.
    written: VecDeque<(AaNumber, u32)>,
    blank: VecDeque<AaNumber>,
    /// By the blocks that cleaning would win.
    heap: AreaHeap,
    /// Of the AAs that are known, open ones too: the blocks that are not live, and the histogram.
    pub unused: u64,
    pub histogram: [u32; HISTOGRAM_BINS],
}

impl Group {
    pub fn new(geometry: &Geometry, group: usize) -> Group {
        let areas = geometry.areas_of(group);
        let area = geometry.area(AaNumber(areas.start));
        Group {
            first: areas.start,
            size: area.blocks(),
            width: area.width,
            medium: geometry.medium(group),
            written: VecDeque::new(),
            blank: VecDeque::new(),
            heap: AreaHeap::new(areas.len()),
            unused: 0,
            histogram: [0; HISTOGRAM_BINS],
        }
    }

    /// Notes that an AA's live blocks have gone from `old`, if it was known, to `new`.
    pub fn recount(&mut self, old: Option<u32>, new: u32) {
        let bin = |live: u32| ((self.size - live) * 10 / self.size) as usize;
        self.unused += u64::from(self.size - new);
        self.histogram[bin(new)] += 1;
        if let Some(old) = old {
            self.unused -= u64::from(self.size - old);
            self.histogram[bin(old)] -= 1;
        }
    }

    /// Blocks in free AAs.
    pub fn room(&self) -> u64 {
        (self.written.len() + self.blank.len()) as u64 * u64::from(self.size)
    }

    /// `written` says that the drives have not been told that it is empty.
    pub fn add_free(&mut self, area: AaNumber, written: bool) {
        self.heap.remove(area.0 - self.first);
        if written {
            self.written.push_back((area, poller::now().as_secs() as u32));
        } else {
            self.blank.push_back(area);
        }
    }

    pub fn take_free(&mut self, mut accept: impl FnMut(AaNumber) -> bool) -> Option<AaNumber> {
        match self.written.iter().rposition(|(area, _)| accept(*area)) {
            Some(at) => self.written.remove(at).map(|(area, _)| area),
            None => self.blank.remove(self.blank.iter().position(|area| accept(*area))?),
        }
    }

    pub fn oldest_undiscarded(&self) -> Option<Duration> {
        let (_, since) = self.written.front().filter(|_| self.medium != Medium::Hdd)?;
        Some(Duration::from_secs((*since).into()))
    }

    pub fn take_undiscarded<T>(
        &mut self,
        before: Duration,
        claim: impl FnOnce(AaNumber) -> Option<T>,
    ) -> Option<T> {
        self.oldest_undiscarded().filter(|since| *since <= before)?;
        let area = self.written[0].0;
        let claimed = claim(area)?;
        self.written.pop_front();
        self.blank.push_back(area);
        Some(claimed)
    }

    pub fn add_used(&mut self, area: AaNumber, live: u32) {
        self.heap.set(area.0 - self.first, self.size - live);
    }

    /// It does nothing for an AA that is not in the heap, and takes out one with no live block.
    pub fn rescore(&mut self, area: AaNumber, live: u32) {
        if live == 0 {
            self.heap.remove(area.0 - self.first);
        } else if self.heap.contains(area.0 - self.first) {
            self.add_used(area, live);
        }
    }

    /// The AA at some place in the heap, and its live blocks.
    fn used(&self, at: usize) -> Option<(AaNumber, u32)> {
        let (score, area) = self.heap.nodes().get(at)?;
        Some((AaNumber(self.first + area), self.size - score))
    }

    pub fn emptiest(&self) -> Option<(AaNumber, u32)> {
        self.used(0)
    }

    pub fn any(&self) -> Option<(AaNumber, u32)> {
        self.used((poller::random() as usize).checked_rem(self.heap.nodes().len())?)
    }

    /// Up to `count` AAs that will be wanted soon: a quarter to clean, and the rest to fill.
    pub fn best(&self, count: usize) -> impl Iterator<Item = AaNumber> {
        let used = (0..count / 4).map_while(|at| self.used(at)).map(|(area, _)| area);
        let written = self.written.iter().rev().map(|(area, _)| *area);
        used.chain(written).chain(self.blank.iter().copied()).take(count)
    }
}
