//! An offline audit of a pool, which writes nothing.
//!
//! It walks every tree, verifying every checksum, and counts what points to what. Then it compares
//! those counts with the container maps, scores, bitmap, AA table and identifiers, and checks the
//! parity of every stripe in use.

use std::sync::Arc;

use futures_util::future::join_all;
use poller::Page;
use raid::{AaNumber, Array, DriveState, Found, Pvbn};
use rustc_hash::FxHashSet;
use serde::Serialize;
use zerocopy::little_endian::U16;

use crate::alloc::AA_VVBNS;
use crate::cache::Cache;
use crate::cp::{BITS_PER_PAGE, FlexVol, Metadata, Metafile, bit_of};
use crate::error::{Damaged, Error};
use crate::format::{
    AreaRecord, BLOCK, BlockPointer, ContainerEntry, FANOUT_BITS, Owner, ReapEntry, Vvbn, pointers,
};
use crate::loads::load;
use crate::maintenance::{Sweep, sweep};
use crate::store::Store;
use crate::{home, nvlog};

const CACHE_BYTES: u64 = 64 << 20;
const MOST_PROBLEMS: usize = 1000;

#[derive(Debug, Default, Serialize)]
pub struct Audit {
    /// What is lost, leaked or inconsistent. At most the first thousand are listed.
    pub problems: Vec<String>,
    /// Blocks of data, parity, labels and roots that are wrong, but that a scrub can mend.
    pub repairable: u64,
    /// The drives that are missing, failed or not yet rebuilt.
    pub absent_drives: Vec<String>,
    pub used_bytes: u64,
    /// Those that the next start will replay.
    pub log_commits: u64,
}

struct Auditor<'a> {
    store: &'a Store,
    metadata: &'a Metadata,
    areas: Vec<AreaRecord>,
    /// The blocks that something points to, laid out as the bitmap is.
    reached: Vec<Page>,
    audit: Audit,
}

/// It needs one bit of memory for each block of the pool, and four bytes for each VVBN of a volume.
pub async fn check(found: Found) -> Result<Audit, Error> {
    let (array, root) = Array::open_read_only(found).await?;
    let superblock = home::superblock_of(&root)?;
    let store = &Store::new(array.clone(), Arc::new(Cache::new(CACHE_BYTES, 1)));
    let metadata = &Metadata::load(store, &superblock).await.map_err(Error::offline)?;
    let areas = metadata.read_areas(store).await.map_err(|lost| Error::from(lost).offline())?;
    let reached = vec![Page::zeroed(); array.geometry().blocks().div_ceil(BITS_PER_PAGE) as usize];
    let mut auditor = Auditor { store, metadata, areas, reached, audit: Audit::default() };
    auditor.audit.repairable = array.scrub_labels().await?.damaged;
    let absent =
        array.status().drives.into_iter().filter(|drive| drive.state != DriveState::Online);
    auditor.audit.absent_drives = absent.map(|drive| drive.path).collect();
    for file in metadata.files() {
        auditor.metafile(file).await;
    }
    for volume in metadata.volumes.values() {
        if auditor.volume(volume).await.is_err() {
            auditor.report(format!(
                "the metadata of volume {} cannot be read",
                metadata.catalog.volumes[&volume.id].name
            ));
        }
    }
    if auditor.space().await.is_err() {
        auditor.report("the bitmap cannot be read".into());
    }
    let used = (0..).map(AaNumber).zip(&auditor.areas).filter(|(_, record)| record.live > 0);
    let occupied: u64 = used.map(|(area, _)| u64::from(array.geometry().area(area).blocks())).sum();
    let live: u64 = auditor.areas.iter().map(|record| u64::from(record.live.get())).sum();
    if (live, occupied) != (superblock.live.get(), superblock.occupied.get()) {
        auditor.report("the totals in the root do not match the table of AAs".into());
    }
    match nvlog::replay(&array, &superblock.log, |_, _| {}).await {
        Ok(replayed) => auditor.audit.log_commits = replayed.commits,
        Err(error) => auditor.report(error.to_string()),
    }
    Ok(auditor.audit)
}

impl Auditor<'_> {
    fn report(&mut self, problem: String) {
        if self.audit.problems.len() < MOST_PROBLEMS {
            self.audit.problems.push(problem);
        }
    }

    fn is_reached(&self, pvbn: Pvbn) -> bool {
        let (byte, bit) = bit_of(pvbn);
        self.reached[(pvbn.0 / BITS_PER_PAGE) as usize][byte] & bit != 0
    }

    fn reach(&mut self, pvbn: Pvbn, owner: Owner) {
        if self.store.area_of(pvbn).is_none() {
            return self.report(format!("{owner:?} is at {pvbn:?}, outside the pool"));
        }
        if self.is_reached(pvbn) {
            self.report(format!("{pvbn:?} is used twice, once as {owner:?}"));
        }
        let (byte, bit) = bit_of(pvbn);
        self.reached[(pvbn.0 / BITS_PER_PAGE) as usize].make_mut()[byte] |= bit;
    }

    async fn read(&self, pvbn: Pvbn, checksum: u64) -> Result<Page, Damaged> {
        self.store.area_of(pvbn).ok_or(Damaged)?;
        self.store.recover(pvbn, checksum).await
    }

    async fn metafile(&mut self, file: &Metafile) {
        let mut nodes = vec![(file.tree.root, file.tree.height, 0)];
        while let Some((pointer, level, index)) = nodes.pop() {
            if pointer.is_hole() {
                continue;
            }
            let owner = file.owner(level, index);
            self.reach(pointer.pvbn(), owner);
            match self.read(pointer.pvbn(), pointer.checksum()).await {
                Err(Damaged) => self.report(format!("{owner:?} is damaged")),
                Ok(page) if level > 0 => {
                    nodes.extend(
                        pointers(&page)
                            .iter()
                            .zip(index << FANOUT_BITS..)
                            .map(|(child, at)| (*child, level - 1, at)),
                    );
                }
                Ok(_) => {}
            }
        }
    }

    async fn volume(&mut self, volume: &FlexVol) -> Result<(), Damaged> {
        let (store, catalog) = (self.store, &self.metadata.catalog);
        for file in volume.files() {
            self.metafile(file).await;
        }
        let (name, areas) = (&catalog.volumes[&volume.id].name, volume.record.areas.get());
        let mut parents = vec![0u32; (areas * u64::from(AA_VVBNS)) as usize];
        for (id, entry) in catalog.luns.iter().filter(|(_, entry)| entry.volume == volume.id) {
            let tree = self.metadata.lun(store, *id).await?.tree;
            let at =
                entry.snapshot.as_ref().map(|snapshot| format!("@{snapshot}")).unwrap_or_default();
            self.tree(
                volume,
                (tree.root, tree.height),
                &mut parents,
                &format!("{name}/{}{at}", entry.name),
            )
            .await;
        }
        for number in 0..volume.record.reap_len.get() {
            let entry: ReapEntry = volume.reap.record(store, number).await?;
            self.tree(
                volume,
                (entry.pointer, entry.level.get() as u8),
                &mut parents,
                "a deleted tree",
            )
            .await;
        }
        let (mut used, mut delayed) = (vec![0u64; areas as usize], FxHashSet::default());
        for area in volume.frees.delayed.areas() {
            for offset in volume.frees.delayed.offsets(area) {
                let number = u64::from(area) * u64::from(AA_VVBNS) + u64::from(offset);
                if !delayed.insert(number) || parents.get(number as usize) != Some(&0) {
                    self.report(format!(
                        "{:?} of {name} is wrongly in its log of frees",
                        Vvbn(number)
                    ));
                }
            }
        }
        let compare = |number: u64, entry: ContainerEntry| {
            let (vvbn, found, counted) =
                (Vvbn(number), u64::from(parents[number as usize]), entry.references());
            let waits = delayed.contains(&number);
            if found + u64::from(waits) != counted {
                self.report(format!(
                    "{vvbn:?} of {name} has {found} parents, but a count of {counted}"
                ));
            }
            if let Some(pvbn) = entry.pvbn().filter(|_| !waits) {
                self.reach(pvbn, Owner::Volume { volume: volume.id, vvbn });
                used[(number / u64::from(AA_VVBNS)) as usize] += 1;
            }
        };
        volume.container.scan(store, parents.len() as u64, compare).await?;
        let mut scores = Vec::new();
        volume
            .scores
            .scan(store, areas, |_, score: U16| scores.push(u64::from(score.get())))
            .await?;
        if scores != used || volume.record.used != used.iter().sum::<u64>() {
            self.report(format!("the scores of {name} do not match its container map"));
        }
        Ok(())
    }

    /// Counts the references in one tree, and verifies the blocks that no other tree has reached.
    async fn tree(
        &mut self,
        volume: &FlexVol,
        (root, height): (BlockPointer, u8),
        parents: &mut [u32],
        name: &str,
    ) {
        let mut batches = vec![(vec![(root, 0)], height)];
        while let Some((mut batch, level)) = batches.pop() {
            let describe = |index: u64, fault: &str| {
                let bytes =
                    |index: u64| (u128::from(index) << (FANOUT_BITS * level)) * u128::from(BLOCK);
                format!("bytes {} to {} of {name} {fault}", bytes(index), bytes(index + 1))
            };
            batch.retain(|(pointer, index)| match parents.get_mut(pointer.vvbn().0 as usize) {
                _ if pointer.is_hole() => false,
                Some(count) if pointer.is_block() => {
                    *count += 1;
                    *count == 1
                }
                _ => {
                    self.report(describe(*index, "are lost"));
                    false
                }
            });
            let pages =
                join_all(batch.iter().map(|(pointer, _)| self.block(volume, pointer))).await;
            for ((pointer, index), page) in batch.into_iter().zip(pages) {
                match page {
                    Err(Damaged) => self.report(describe(index, "are damaged")),
                    Ok(page) if level > 0 => {
                        if pointer.fill()
                            != pointers(&page).iter().map(BlockPointer::fill).sum::<u64>()
                        {
                            self.report(describe(index, "have a wrong count of blocks"));
                        }
                        batches.push((
                            pointers(&page).iter().copied().zip(index << FANOUT_BITS..).collect(),
                            level - 1,
                        ));
                    }
                    Ok(_) => {}
                }
            }
        }
    }

    /// Reads a LUN's block where the container map says, and where its shortcut does if that is live.
    async fn block(&self, volume: &FlexVol, pointer: &BlockPointer) -> Result<Page, Damaged> {
        let (pvbn, _) =
            load(self.store, |loads| volume.view(self.store).translate(loads, pointer.vvbn()))
                .await?;
        let area = &self.areas[self.store.area_of(pointer.pvbn()).ok_or(Damaged)?.0 as usize];
        if pvbn != pointer.pvbn() && area.live > 0 && area.opened <= pointer.birth() {
            self.read(pointer.pvbn(), pointer.checksum()).await?;
        }
        self.read(pvbn, pointer.checksum()).await
    }

    async fn space(&mut self) -> Result<(), Damaged> {
        let (geometry, delayed) = (self.store.array.geometry(), &self.metadata.space.frees.delayed);
        let mut dead = Vec::new();
        for area in delayed.areas() {
            let first = geometry.area(AaNumber(area)).first.0;
            dead.extend(delayed.offsets(area).into_iter().map(|at| Pvbn(first + u64::from(at))));
        }
        dead.sort_unstable_by(|a, b| b.cmp(a));
        for index in 0..self.reached.len() {
            let mut bitmap = self.metadata.space.bitmap.read(self.store, index as u64).await?;
            while let Some(pvbn) = dead.pop_if(|pvbn| pvbn.0 / BITS_PER_PAGE == index as u64) {
                let (byte, bit) = bit_of(pvbn);
                if bitmap[byte] & bit == 0 {
                    self.report(format!("{pvbn:?} has been freed twice"));
                }
                bitmap.make_mut()[byte] &= !bit;
            }
            if *bitmap == *self.reached[index] {
                continue;
            }
            for pvbn in (0..BITS_PER_PAGE).map(|bit| Pvbn(index as u64 * BITS_PER_PAGE + bit)) {
                let (byte, bit) = bit_of(pvbn);
                match (bitmap[byte] & bit != 0, self.is_reached(pvbn)) {
                    (true, false) => {
                        self.report(format!("{pvbn:?} is leaked: nothing points to it"))
                    }
                    (false, true) => self.report(format!("{pvbn:?} is in use, but marked free")),
                    _ => {}
                }
            }
        }
        for number in (0..self.store.array.geometry().areas()).map(AaNumber) {
            if self.area(number).await.is_err() {
                self.report(format!("an identifier block of {number:?} is damaged"));
            }
        }
        Ok(())
    }

    /// Compares an AA's record and identifiers with what was reached in it.
    async fn area(&mut self, number: AaNumber) -> Result<(), Damaged> {
        let (area, record) =
            (self.store.array.geometry().area(number), self.areas[number.0 as usize]);
        let blocks = (0..area.blocks()).map(|block| Pvbn(area.first.0 + u64::from(block)));
        let live = blocks.filter(|pvbn| self.is_reached(*pvbn)).count();
        self.audit.used_bytes += live as u64 * BLOCK;
        if record.live != live as u32 {
            self.report(format!("{number:?} holds {live} blocks, but a count of {}", record.live));
        }
        self.store.set_opened(number, record.opened.get());
        let pin = self.store.pin_area(number).ok_or(Damaged)?;
        let (mut stripe, mut identified) = (0, 0);
        while live > 0 && stripe < record.filled.get() {
            let tetris = self.store.read_identifiers(&pin, stripe).await?;
            stripe += tetris.stripes;
            identified += tetris.blocks.iter().filter(|(pvbn, _)| self.is_reached(*pvbn)).count();
        }
        if live > 0 {
            self.store.set_filled(number, record.filled.get());
            let findings = sweep(self.store, number, Sweep::Scrub, async || Ok(()))
                .await
                .map_err(|_| Damaged)?;
            self.audit.repairable += findings.damaged;
        }
        if identified != live {
            self.report(format!(
                "{number:?} holds {live} blocks, but identifiers for {identified}"
            ));
        }
        Ok(())
    }
}
