//! A log of frees, after the log spacemap (*ZFS allocation*).
//!
//! Scattered frees would each dirty a block of a map. They are appended to this file instead, and
//! kept in memory by AA. When too many wait, HBPS picks an AA that has about the most, and its
//! owner *folds* them into the map. The pool has one log for its bitmap, and each FlexVol one for
//! its container map. Counts and scores never wait: only the maps do.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;

use poller::PAGE_SIZE;
use rustc_hash::FxHashMap;

use super::Metafile;
use crate::alloc::{AA_VVBNS, Hbps, Writer};
use crate::error::{Damaged, Fault};
use crate::format::{FileKind, FreeEntry, FreesRecord, Record, VolumeId};
use crate::store::Store;

/// The most frees that wait for the bitmap, and the most that wait in all FlexVols together. Each
/// takes 4 to 8 bytes of memory, and a start reads at most twice as many entries.
pub const MOST_WAITING: u64 = 1 << 18;

#[derive(Default)]
struct Waiting {
    offsets: Vec<u32>,
    /// How many of them the file has.
    logged: usize,
}

/// The frees that wait, by AA. The pool's other tasks may look.
#[derive(Clone, Default)]
pub struct Delayed(Rc<RefCell<FxHashMap<u32, Waiting>>>);

impl Delayed {
    pub fn offsets(&self, area: u32) -> Vec<u32> {
        self.0.borrow().get(&area).map(|waiting| waiting.offsets.clone()).unwrap_or_default()
    }

    pub fn has(&self, area: u32) -> bool {
        self.0.borrow().contains_key(&area)
    }

    pub fn areas(&self) -> Vec<u32> {
        self.0.borrow().keys().copied().collect()
    }
}

pub struct FreeLog {
    pub file: Metafile,
    pub delayed: Delayed,
    entries: u64,
    waiting: u64,
    /// Made when a pick is first needed.
    hbps: Option<Box<Hbps>>,
    /// Since the file was last stored: the AAs that gained frees, and those whose logged ones went.
    added: BTreeSet<u32>,
    folded: Vec<u32>,
}

/// On a logarithmic scale, since HBPS has only 32 bins. From 4,095 frees up, all are the best.
fn score(frees: usize) -> u32 {
    let eighths = (frees.min(4095) as u128 + 1).pow(8).ilog2();
    eighths * AA_VVBNS / 96
}

impl FreeLog {
    pub fn new(volume: VolumeId, record: FreesRecord) -> FreeLog {
        let (file, entries) =
            (Metafile::new(volume, FileKind::Frees, record.tree), record.len.get());
        let (delayed, waiting, hbps, added, folded) = Default::default();
        FreeLog { file, delayed, entries, waiting, hbps, added, folded }
    }

    /// Reads the file back. It must come before any other use.
    pub async fn replay(&mut self, store: &Store) -> Result<(), Damaged> {
        let mut delayed = FxHashMap::<u32, Waiting>::default();
        let apply = |_, entry: FreeEntry| match entry.offset() {
            Some(offset) => {
                let waiting = delayed.entry(entry.area()).or_default();
                waiting.offsets.push(offset);
                waiting.logged += 1;
            }
            None => drop(delayed.remove(&entry.area())),
        };
        self.file.scan(store, self.entries, apply).await?;
        self.waiting = delayed.values().map(|waiting| waiting.logged as u64).sum();
        self.delayed.0.replace(delayed);
        Ok(())
    }

    pub fn waiting(&self) -> u64 {
        self.waiting
    }

    /// Up to date once it has been stored.
    pub fn record(&self) -> FreesRecord {
        FreesRecord { tree: self.file.tree, len: self.entries.into() }
    }

    pub fn add(&mut self, area: u32, offsets: impl ExactSizeIterator<Item = u32>) {
        let delayed = &mut *self.delayed.0.borrow_mut();
        let waiting = &mut delayed.entry(area).or_default().offsets;
        let before = waiting.len();
        self.waiting += offsets.len() as u64;
        waiting.extend(offsets);
        self.added.insert(area);
        match &mut self.hbps {
            Some(hbps) if before == 0 => hbps.add(area, score(waiting.len())),
            Some(hbps) => hbps.update(area, score(before), score(waiting.len())),
            None => {}
        }
    }

    /// Gives an AA's frees in order, for the caller to fold in this CP.
    pub fn take(&mut self, area: u32) -> Vec<u32> {
        let Some(Waiting { mut offsets, logged }) = self.delayed.0.borrow_mut().remove(&area)
        else {
            return Vec::new();
        };
        self.waiting -= offsets.len() as u64;
        self.added.remove(&area);
        self.folded.extend((logged > 0).then_some(area));
        self.hbps.iter_mut().for_each(|hbps| hbps.remove(area, score(offsets.len())));
        offsets.sort_unstable();
        offsets
    }

    /// The AA to fold next, if more than `most` frees wait.
    pub fn pick(&mut self, most: u64) -> Option<u32> {
        if self.waiting <= most {
            return None;
        }
        self.hbps.as_ref().and_then(|hbps| hbps.pick()).or_else(|| {
            let (hbps, delayed) = (self.hbps.insert(Hbps::new()), self.delayed.0.borrow());
            delayed
                .iter()
                .for_each(|(area, waiting)| hbps.add(*area, score(waiting.offsets.len())));
            hbps.pick()
        })
    }

    /// Appends this CP's changes, and writes the file. Once most of it is dead, it starts afresh.
    pub async fn store(&mut self, writer: &mut Writer) -> Result<(), Fault> {
        let (folded, added) = (std::mem::take(&mut self.folded), std::mem::take(&mut self.added));
        let afresh = self.entries + folded.len() as u64 > 2 * self.waiting;
        let (first, mut entries, areas): (u64, Vec<FreeEntry>, Vec<u32>) = match afresh {
            true => (0, Vec::new(), self.delayed.areas()),
            false => (
                self.entries,
                folded.into_iter().map(FreeEntry::folded).collect(),
                Vec::from_iter(added),
            ),
        };
        for (done, area) in areas.into_iter().enumerate() {
            if let Some(Waiting { offsets, logged }) = self.delayed.0.borrow_mut().get_mut(&area) {
                let new = &offsets[if afresh { 0 } else { *logged }..];
                entries.extend(new.iter().map(|offset| FreeEntry::new(area, *offset)));
                *logged = offsets.len();
            }
            if done % 64 == 63 {
                writer.slice.pause().await;
            }
        }
        let before = std::mem::replace(&mut self.entries, first + entries.len() as u64);
        let end = before.max(self.entries);
        if first < end {
            let pages =
                Vec::from_iter(first / FreeEntry::PER_PAGE..end.div_ceil(FreeEntry::PER_PAGE));
            let fill = |_: &mut Writer, page: &mut [u8; PAGE_SIZE], index: &[u64]| {
                for (number, slot) in
                    (index[0] * FreeEntry::PER_PAGE..).zip(FreeEntry::all_mut(page))
                {
                    if let Some(at) = number.checked_sub(first) {
                        *slot = entries.get(at as usize).copied().unwrap_or_default();
                    }
                }
            };
            self.file.update(writer, (&pages, true), |index| *index, fill).await?;
        }
        self.file.flush(writer).await
    }
}
