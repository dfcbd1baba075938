//! The just-in-time cleaner (*Free blocks* §3.3.1).
//!
//! It runs inside a CP, when free AAs run short or the pool is idle, and moves the live blocks out of the emptiest
//! ones. It never frees an AA itself: one becomes free when its last live block does. So a block
//! that cannot be verified or accounted for simply keeps its AA.

use std::collections::BTreeMap;

use futures_util::future::join_all;
use poller::Page;
use raid::{AaNumber, Pvbn};

use super::Metadata;
use super::flexvol::Move;
use super::space_map::{BITS_PER_PAGE, bit_of};
use crate::alloc::{AllocationAreas, Reserve, Stream, Writer};
use crate::error::Fault;
use crate::format::{Identifier, Owner, VolumeId};
use crate::store::Store;

/// Live blocks this close together are fetched in one read, with the dead ones between them.
const READ_GAP: u64 = 8;
/// Bounds the length of a CP: it moves at most this many generations' worth.
const GENERATIONS_MOVED: u64 = 8;

pub struct Cleaner<'a> {
    metadata: &'a mut Metadata,
    writer: &'a mut Writer,
    moves: BTreeMap<VolumeId, Vec<Move>>,
}

#[derive(Clone, Copy)]
pub struct Goal {
    pub reserve: Reserve,
    /// The most that the rest of this CP writes, and that a generation holds.
    pub overhead: u64,
    pub generation: u64,
    /// The room that the log's lease lacks.
    pub lease: u64,
    /// Whether to go on, for about a generation's worth, once there is room enough.
    pub ahead: bool,
}

pub fn most_moved(reserve: &Reserve, generation: u64) -> u64 {
    (generation * GENERATIONS_MOVED).max(reserve.moved(reserve.largest_area))
}

/// An idle pool is cleaned until half of its unused space is in free AAs, but only where that wins
/// as much as it moves: a block that is left alone may yet die where it is.
pub fn is_worth_cleaning_ahead(areas: &AllocationAreas) -> bool {
    let unused: u64 = areas.groups().iter().map(|group| group.unused).sum();
    areas.room() < unused / 2 && areas.next_victim().is_some_and(|(live, size)| live <= size / 2)
}

impl<'a> Cleaner<'a> {
    pub fn new(metadata: &'a mut Metadata, writer: &'a mut Writer) -> Cleaner<'a> {
        Cleaner { metadata, writer, moves: BTreeMap::new() }
    }

    /// The AAs' counts must be up to date.
    pub async fn run(mut self, goal: Goal) -> Result<(), Fault> {
        let victims = self.choose(goal).await?;
        if !victims.is_empty() {
            tracing::debug!(areas = victims.len(), "the cleaner begins");
        }
        if goal.ahead {
            tracing::debug!("the cleaner works ahead");
        }
        self.metadata.space.fold(self.writer, &victims).await?;
        for area in victims {
            self.clean(area).await?;
        }
        for (volume, moves) in self.moves {
            let volume = self.metadata.touch(volume).expect("it was there when read");
            volume.apply_moves(self.writer, moves).await?;
        }
        Ok(())
    }

    /// It takes only as many as the room that there is now can hold.
    async fn choose(&mut self, goal: Goal) -> Result<Vec<AaNumber>, Fault> {
        let (Goal { reserve, overhead, generation, .. }, writer) = (goal, &mut *self.writer);
        let kept = reserve.whole_areas(overhead.saturating_sub(writer.remainder(Stream::Metadata)));
        let room = writer.areas.room().saturating_sub(kept);
        let budget = (room + writer.remainder(Stream::Cold)).min(most_moved(&reserve, generation));
        let (geometry, target) =
            (writer.store.array.geometry(), reserve.target(overhead, generation) + goal.lease);
        writer.areas.rescore(geometry);
        let mut projected = room + writer.areas.emptied(geometry);
        let (mut victims, mut spent) = (Vec::new(), 0);
        loop {
            let ahead = goal.ahead && spent < generation && is_worth_cleaning_ahead(&writer.areas);
            if projected >= target + reserve.spread && !ahead {
                break;
            }
            let worth_it = |live: u64, size: u64| {
                let cost = reserve.moved(live);
                let fits = cost < size && spent + cost <= budget;
                if fits {
                    (spent, projected) = (spent + cost, projected + size - cost);
                }
                fits
            };
            match writer.areas.take_victim(worth_it) {
                Some(area) => victims.push(area),
                None if writer.areas.survey(&writer.store).await? => {}
                None => break,
            }
        }
        writer.plenty += spent;
        let live = victims.iter().map(|area| writer.areas.record(*area).live.get() as usize).sum();
        writer.expect(Stream::Cold, live);
        Ok(victims)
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
                    Owner::Volume { .. } | Owner::Nobody => blocks.push((pvbn, identifier)),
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
