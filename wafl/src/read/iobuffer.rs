//! Iobuffers (*Read paths* §3.1): one request's blocks, private to it while they are read.

use std::cell::RefCell;
use std::ops::Range;

use poller::timers::{Outcome, Reason, Stage, Trace};
use poller::{DriveRead, Page, Pages, Payload};
use raid::Pvbn;
use smallvec::SmallVec;

use super::Span;
use crate::cache::{Class, PageKey, Space};
use crate::format::{BLOCK, BlockPointer};
use crate::store::{Pin, Store};

/// A block that was not in memory.
pub struct IoBuffer {
    pub key: PageKey,
    pub checksum: u64,
    pub pvbn: Pvbn,
    pub page: Option<Page>,
    /// How many of the blocks that were in memory come before it.
    after: usize,
}

/// Emptied lists, for this thread to use again. Held inline, one would make up most of a read's
/// future, which is copied at each level of the call.
const MOST_SPARES: usize = 256;
thread_local!(static SPARES: RefCell<Vec<Vec<IoBuffer>>> = const { RefCell::new(Vec::new()) });

/// Reads in flight, each for a run of the missing blocks.
type Reads = SmallVec<[(Range<usize>, DriveRead); 2]>;

#[derive(Default)]
pub struct IoBuffers {
    present: Pages,
    pub missing: Vec<IoBuffer>,
    pins: SmallVec<[Pin; 2]>,
    read_ahead: bool,
}

impl Drop for IoBuffers {
    fn drop(&mut self) {
        recycle(std::mem::take(&mut self.missing));
    }
}

pub fn recycle(mut list: Vec<IoBuffer>) {
    if list.capacity() > 0 {
        list.clear();
        SPARES
            .with_borrow_mut(|spares| spares.extend((spares.len() < MOST_SPARES).then_some(list)));
    }
}

impl IoBuffers {
    pub fn push(&mut self, page: Page) {
        self.present.push(page);
    }

    /// Adds the block that `pointer` names: from the page hash, or else as an iobuffer whose AA is
    /// pinned. `translate` asks the container map, if the shortcut is stale; `moved` is the error
    /// for when its answer is stale too.
    pub fn resolve<E>(
        &mut self,
        store: &Store,
        volume: Space,
        pointer: &BlockPointer,
        translate: impl FnOnce() -> Result<(Pvbn, u64), E>,
        moved: E,
    ) -> Result<(), E> {
        let key = PageKey::of_volume(volume, pointer);
        if pointer.is_hole() {
            self.push(Page::zeroed());
        } else if let Some(hit) = store.cache.pages.get(key) {
            self.read_ahead |= hit.read_ahead;
            self.push(hit.page);
        } else {
            let mut pvbn = pointer.pvbn();
            if !self.pin(store, pvbn, |pin| pin.vouches_for(pointer.birth())) {
                let (current, cp) = translate()?;
                pvbn = self
                    .pin(store, current, |pin| pin.opened <= cp)
                    .then_some(current)
                    .ok_or(moved)?;
            }
            let (checksum, after) = (pointer.checksum(), self.present.len());
            if self.missing.capacity() == 0 {
                self.missing = SPARES.with_borrow_mut(Vec::pop).unwrap_or_default();
            }
            self.missing.push(IoBuffer { key, checksum, pvbn, page: None, after });
        }
        Ok(())
    }

    fn pin(&mut self, store: &Store, pvbn: Pvbn, holds: impl Fn(&Pin) -> bool) -> bool {
        let Some(area) = store.area_of(pvbn) else { return false };
        match self.pins.last() {
            Some(last) if last.area == area => holds(last),
            _ => store.pin_area(area).filter(holds).map(|pin| self.pins.push(pin)).is_some(),
        }
    }

    pub fn is_complete(&self) -> bool {
        self.missing.is_empty()
    }

    pub fn outcome(&self) -> Outcome {
        match (self.is_complete(), self.read_ahead) {
            (false, _) => Outcome::Drive,
            (true, true) => Outcome::Readahead,
            (true, false) => Outcome::Memory,
        }
    }

    /// Empties the buffers for another run of the handler, and gives those that were fetched.
    pub fn restart(&mut self) -> Vec<IoBuffer> {
        self.present = Pages::default();
        self.pins.clear();
        std::mem::take(&mut self.missing)
    }

    /// The missing blocks, in runs that follow each other on one drive.
    pub fn runs(&self, store: &Store) -> impl Iterator<Item = Range<usize>> {
        let geometry = store.array.geometry();
        let follows = |a: &IoBuffer, b: &IoBuffer| {
            b.pvbn.0 == a.pvbn.0 + 1 && {
                let area = geometry.area(geometry.area_of(b.pvbn));
                !(b.pvbn.0 - area.first.0).is_multiple_of(area.stripes.into())
            }
        };
        self.missing.chunk_by(follows).scan(0, |end, run| {
            *end += run.len();
            Some(*end - run.len()..*end)
        })
    }

    /// The RAID Fastpath (§3.3): reads through the topology cache, verifies, and fills the cache.
    pub async fn read_directly(
        &mut self,
        store: &Store,
        class: Class,
        trace: &mut Trace,
    ) -> Result<(), Reason> {
        trace.enter(Stage::Storage);
        let reads = self.submit(store).ok_or(Reason::Degraded)?;
        self.collect(store, reads, trace).await;
        if !self.verify() {
            return Err(Reason::Error);
        }
        self.insert(store, class);
        Ok(())
    }

    fn submit(&self, store: &Store) -> Option<Reads> {
        let topology = store.array.topology();
        let (mut located, mut reads) = (SmallVec::<[_; 2]>::new(), Reads::new());
        for run in self.runs(store) {
            located.push((topology.locate(self.missing[run.start].pvbn)?, run));
        }
        for ((drive, block), run) in located {
            reads.push((run.clone(), drive.read(block, run.len())));
        }
        Some(reads)
    }

    /// Waits for all of `reads`, so that none outlives the pins. The pages are not yet verified.
    pub async fn collect(&mut self, store: &Store, mut reads: Reads, trace: &mut Trace) {
        trace.enter(Stage::Device);
        for (run, read) in &mut reads {
            let buffers = &mut self.missing[run.clone()];
            match read.await {
                Ok(pages) => buffers
                    .iter_mut()
                    .zip(pages)
                    .for_each(|(buffer, page)| buffer.page = Some(page)),
                Err(error) => store.array.report(buffers[0].pvbn, &error),
            }
        }
        trace.enter(Stage::Storage);
    }

    /// Drops the pages that fail their checksums, and says whether all are there.
    pub fn verify(&mut self) -> bool {
        for buffer in &mut self.missing {
            buffer.page.take_if(|page| raid::checksum(&page[..]) != buffer.checksum);
        }
        self.missing.iter().all(|buffer| buffer.page.is_some())
    }

    /// Offers the verified pages to the page hash.
    pub fn insert(&self, store: &Store, class: Class) {
        for IoBuffer { key, page, .. } in &self.missing {
            store.cache.offer(*key, page.as_ref().expect("it was verified"), class);
        }
    }

    pub fn take_payload(&mut self, span: Span) -> Payload {
        let mut pages = std::mem::take(&mut self.present);
        for (earlier, buffer) in self.missing.iter_mut().enumerate() {
            pages.insert(buffer.after + earlier, buffer.page.take().expect("it was verified"));
        }
        Payload::new(pages, (span.offset % BLOCK) as usize, span.len)
    }
}
