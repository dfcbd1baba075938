//! Dropping whole subtrees, a bounded amount in each CP.
//!
//! Deleting or unmapping only pushes a reference on a stack in the volume. It still counts as a
//! parent there, so the work can stop and resume anywhere, and costs only what it frees.

use std::time::Duration;

use poller::Page;

use super::FlexVol;
use super::metafile::PREFETCH;
use crate::alloc::Writer;
use crate::cache::{Class, SlcKey};
use crate::error::Fault;
use crate::format::{BlockPointer, ReapEntry, pointers};
use crate::loads::{Attempt, in_slc, load};

/// Giving an indirect block up for lost is for ever, so a passing fault gets time to pass.
const TRIES: u32 = 3;
const RETRY_AFTER: Duration = Duration::from_millis(100);

impl FlexVol {
    /// Gives up one reference to a node at `level`.
    pub async fn release(
        &mut self,
        writer: &mut Writer,
        pointer: BlockPointer,
        level: u8,
    ) -> Result<(), Fault> {
        if level == 0 {
            self.reference(&pointer, level, false);
        } else if pointer.is_block() {
            *self.reap.record_mut(writer, self.record.reap_len.get()).await? =
                ReapEntry { pointer, level: u64::from(level).into() };
            self.record.reap_len += 1;
        }
        Ok(())
    }

    /// Works off the stack, until about `budget` entries are done.
    pub async fn reap(&mut self, writer: &mut Writer, budget: &mut usize) -> Result<(), Fault> {
        while self.record.reap_len > 0 && *budget > 0 {
            let mut batch = Vec::new();
            while self.record.reap_len > 0 && batch.len() < PREFETCH {
                self.record.reap_len -= 1;
                let entry: ReapEntry =
                    std::mem::take(self.reap.record_mut(writer, self.record.reap_len.get()).await?);
                batch.push((entry.pointer, entry.level.get() as u8));
            }
            *budget = budget.saturating_sub(batch.len());
            let all: Vec<BlockPointer> = batch.iter().map(|(pointer, _)| *pointer).collect();
            self.prefetch_counts(&writer.store, &all).await?;
            let (mut dying, mut levels) = (Vec::new(), Vec::new());
            for (pointer, level) in batch {
                if !self.is_shared(&writer.store, &pointer).await? {
                    dying.push((pointer, None));
                    levels.push(level);
                }
                self.reference(&pointer, level, false);
            }
            for (page, level) in self.read_nodes(writer, &dying).await?.into_iter().zip(levels) {
                for child in page.iter().flat_map(|page| pointers(page)) {
                    self.release(writer, *child, level - 1).await?;
                }
                writer.slice.pause().await;
            }
        }
        Ok(())
    }

    /// Reads indirect blocks that are about to be replaced or dropped, each perhaps from its place
    /// in the SLC. One that is lost is `None`: its children can be neither reached nor freed.
    pub async fn read_nodes(
        &mut self,
        writer: &Writer,
        nodes: &[(BlockPointer, Option<SlcKey>)],
    ) -> Result<Vec<Option<Page>>, Fault> {
        let (store, view) = (&*writer.store, self.view(&writer.store));
        let mut tries = 1;
        loop {
            let pages: Vec<Attempt<Page>> = load(store, |loads| {
                let read = |(pointer, place): &(BlockPointer, Option<SlcKey>)| {
                    let cached = place.and_then(|place| in_slc(store, place, view.key(pointer)));
                    cached.map_or_else(|| view.block(loads, pointer, Class::Indirect), Ok)
                };
                Ok(nodes.iter().map(read).collect())
            })
            .await?;
            let failed = pages
                .iter()
                .zip(nodes)
                .filter(|(page, (pointer, _))| page.is_err() && !pointer.is_lost())
                .count();
            if failed > 0 && store.array.is_faulted() {
                return Err(Fault::Drives);
            }
            if failed == 0 || tries == TRIES {
                if failed > 0 {
                    tracing::error!(pool = store.array.name(), failed, "indirect blocks are lost");
                }
                for (pointer, _) in nodes {
                    store.cache.pages.remove(view.key(pointer));
                }
                self.record.lost += failed as u64;
                return Ok(pages.into_iter().map(Result::ok).collect());
            }
            tries += 1;
            poller::sleep(RETRY_AFTER).await;
        }
    }
}
