//! The just-in-time cleaner (*Free blocks* §3.3.1).
//!
//! It runs inside a CP, when free AAs run short, and moves the live blocks out of the emptiest
//! ones. It never frees an AA itself: one becomes free when its last live block does. So a block
//! that cannot be verified or accounted for simply keeps its AA.

use std::collections::BTreeMap;

use futures_util::future::join_all;
use poller::Page;
use raid::{AaNumber, Pvbn};

use super::Metadata;
use super::flexvol::Move;
use super::space_map::{BITS_PER_PAGE, bit_of};
use crate::alloc::{Reserve, Stream, Writer};
use crate::error::Fault;
use crate::format::{Identifier, Owner, VolumeId};
use crate::store::Store;

/// Live blocks this close together are fetched in one read, with the dead ones between them.
const READ_GAP: u64 = 8;
/// Bounds the length of a CP: it moves at most this many generations' worth.
const GENERATIONS_MOVED: u64 = 8;

pub struct Cleaner<'a> {
    pub metadata: &'a mut Metadata,
    pub writer: &'a mut Writer,
    pub moves: BTreeMap<VolumeId, Vec<Move>>,
}

impl Cleaner<'_> {
    /// Cleans towards the reserve's target, and says how many of LUNs' blocks it moved. The bitmap
    /// must be up to date. `overhead` is the most that the rest of this CP writes.
    pub async fn run(
        mut self,
        reserve: &Reserve,
        overhead: u64,
        generation: u64,
    ) -> Result<u64, Fault> {
        let victims = self.choose(reserve, overhead, generation);
        if !victims.is_empty() {
            tracing::debug!(areas = victims.len(), "the cleaner begins");
        }
        for area in victims {
            self.clean(area).await?;
        }
        let mut moved = 0;
        for (volume, moves) in self.moves {
            moved += moves.len() as u64;
            self.metadata
                .touch(volume)
                .expect("it was there when read")
                .apply_moves(self.writer, moves)
                .await?;
        }
        Ok(moved)
    }

    fn choose(&mut self, reserve: &Reserve, overhead: u64, generation: u64) -> Vec<AaNumber> {
        let writer = &mut *self.writer;
        let kept = reserve.whole_areas(overhead.saturating_sub(writer.remainder(Stream::Metadata)));
        let room = writer.areas.room().saturating_sub(kept);
        let most = (generation * GENERATIONS_MOVED).max(reserve.moved(reserve.largest_area));
        let mut budget = (room + writer.remainder(Stream::Cold)).min(most);
        let geometry = writer.store.array.geometry();
        writer.areas.rescore(geometry);
        let mut projected = room + writer.areas.emptied(geometry);
        let mut victims = Vec::new();
        while projected < reserve.target(overhead, generation) {
            let worth_it = |live: u64, size: u64| {
                let cost = reserve.moved(live);
                let fits = cost < size && cost <= budget;
                if fits {
                    (budget, projected) = (budget - cost, projected + size - cost);
                }
                fits
            };
            let Some(area) = writer.areas.take_victim(worth_it) else { break };
            victims.push(area);
        }
        let live = victims.iter().map(|area| writer.areas.record(*area).live.get() as usize).sum();
        writer.expect(Stream::Cold, live);
        victims
    }

    async fn clean(&mut self, number: AaNumber) -> Result<(), Fault> {
        let store = self.writer.store.clone();
        let pin = store.pin_area(number).expect("an AA with live blocks is not free");
        let area = store.array.geometry().area(number);
        let first_page = area.first.0 / BITS_PER_PAGE;
        let pages = first_page..(area.first.0 + u64::from(area.blocks())).div_ceil(BITS_PER_PAGE);
        let bitmap = self.metadata.space.bitmap.read_many(&store, pages).await?;
        let is_live = |pvbn: Pvbn| {
            let (byte, bit) = bit_of(pvbn);
            bitmap[(pvbn.0 / BITS_PER_PAGE - first_page) as usize][byte] & bit != 0
        };
        let mut stripe = 0;
        while stripe < store.filled(&pin) {
            let Ok(mut tetris) = store.read_identifiers(&pin, stripe).await else {
                tracing::error!(
                    pool = store.array.name(),
                    area = number.0,
                    "an identifier block is lost"
                );
                break;
            };
            stripe += tetris.stripes;
            tetris.blocks.retain(|(pvbn, _)| is_live(*pvbn));
            let mut blocks = Vec::new();
            for (pvbn, identifier) in tetris.blocks {
                match identifier.owner().expect("padding was left out") {
                    Owner::Volume { .. } => blocks.push((pvbn, identifier)),
                    Owner::Metafile { volume, kind, level, index } => {
                        self.writer.unexpect(Stream::Cold);
                        if let Some(file) = self.metadata.file(volume, kind) {
                            file.relocate(self.writer, level, index, pvbn).await?;
                        }
                    }
                }
            }
            let column = |pvbn: Pvbn| (pvbn.0 - area.first.0) / u64::from(area.stripes);
            let runs =
                blocks.chunk_by(|(a, _), (b, _)| b.0 - a.0 <= READ_GAP && column(*a) == column(*b));
            let pages = join_all(runs.map(|run| read_run(&store, run))).await;
            for (&(from, identifier), page) in blocks.iter().zip(pages.into_iter().flatten()) {
                self.copy(from, identifier, page).await?;
            }
        }
        Ok(())
    }

    async fn copy(
        &mut self,
        from: Pvbn,
        identifier: Identifier,
        page: Option<Page>,
    ) -> Result<(), Fault> {
        let checksum = identifier.checksum.get();
        let page = match page.filter(|page| raid::checksum(&page[..]) == checksum) {
            Some(page) => Ok(page),
            None => self.writer.store.recover(from, checksum).await,
        };
        match (page, identifier.owner()) {
            (Ok(page), Some(owner @ Owner::Volume { volume, vvbn }))
                if self.metadata.volumes.contains_key(&volume) =>
            {
                let to = self.writer.put(Stream::Cold, page, owner, checksum).await?;
                self.moves.entry(volume).or_default().push(Move { vvbn, from, to });
            }
            _ => {
                self.writer.unexpect(Stream::Cold);
                tracing::error!(
                    pool = self.writer.store.array.name(),
                    ?from,
                    "a damaged block cannot be moved"
                );
            }
        }
        Ok(())
    }
}

/// Reads blocks that lie close together in one column. They are not yet verified.
async fn read_run(store: &Store, run: &[(Pvbn, Identifier)]) -> Vec<Option<Page>> {
    let (first, last) = (run[0].0, run[run.len() - 1].0);
    let pages = store.array.read(first, (last.0 - first.0) as usize + 1).await;
    run.iter()
        .map(|(pvbn, _)| pages.as_ref().map(|pages| pages[(pvbn.0 - first.0) as usize].clone()))
        .collect()
}
