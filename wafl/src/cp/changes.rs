//! Administrative changes, carried out inside a consistency point.
//!
//! Each one checks everything first, so one that is refused has changed nothing.

use uuid::Uuid;

use super::guarantee::with_metadata;
use super::{FlexVol, Metadata};
use crate::alloc::{Reserve, Writer};
use crate::catalog::{Change, LunEntry, SnapshotEntry, VolumeEntry};
use crate::error::Error;
use crate::format::{BLOCK, LunId, LunRecord, Tree, VolumeId, VolumeRecord};
use crate::maintenance::{SCRUB_INTERVAL, ScrubReport};

pub const MAX_LUN_BYTES: u64 = 1 << 50;
const MAX_SNAPSHOTS: usize = 1023;
/// LUNs in a pool, those in snapshots included. It keeps reference counts within their 20 bits.
const MAX_TREES: u64 = 1 << 16;
/// A small pool holds fewer, so that its catalog stays a small part of it.
const BLOCKS_PER_TREE: u64 = 16;

pub enum Task {
    Change(Change),
    SaveReservations(LunId, Option<String>),
    /// Makes a scrub due now, so that a restart does not forget it.
    BeginScrub,
    EndScrub(ScrubReport),
    /// Nothing but the CP itself.
    Sync,
}

pub struct Administration<'a> {
    pub metadata: &'a mut Metadata,
    pub writer: &'a mut Writer,
    pub reserve: &'a Reserve,
}

fn random_uuid() -> Uuid {
    let bits = u128::from(poller::random()) << 64 | u128::from(poller::random());
    uuid::Builder::from_random_bytes(bits.to_le_bytes()).into_uuid()
}

impl Administration<'_> {
    /// `Error::Faulted` means that the CP cannot go on. Any other error is the task's alone.
    pub async fn perform(&mut self, task: Task) -> Result<(), Error> {
        match task {
            Task::Sync => return Ok(()),
            Task::BeginScrub => {
                self.metadata.catalog.scrub_due = poller::wall_clock().as_secs().max(1)
            }
            Task::EndScrub(report) => {
                self.metadata.catalog.scrub_due = report.finished + SCRUB_INTERVAL;
                self.metadata.catalog.last_scrub = Some(report);
            }
            Task::SaveReservations(id, state) => self.entry(id)?.reservations = state,
            Task::Change(Change::SetExport { volume, name, export }) => {
                let id = self.find(&volume, None, &name)?;
                self.entry(id)?.export = export;
            }
            Task::Change(Change::CreateLun { volume, name, size, block_size, reserved }) => {
                self.create_lun(&volume, name, (size, block_size), reserved).await?;
            }
            Task::Change(Change::DeleteLun { volume, name }) => {
                self.remove(self.find(&volume, None, &name)?).await?
            }
            Task::Change(Change::CreateSnapshot { volume, name }) => {
                self.create_snapshot(&volume, name).await?
            }
            Task::Change(Change::DeleteSnapshot { volume, name }) => {
                self.delete_snapshot(&volume, &name).await?
            }
            Task::Change(Change::CloneLun { volume, snapshot, source, name }) => {
                let source = self.find(&volume, Some(&snapshot), &source)?;
                self.check_new_lun(&volume, &name)?;
                self.copy(source, None, name).await?;
            }
        }
        self.metadata.changed.catalog = true;
        Ok(())
    }

    fn find(&self, volume: &str, snapshot: Option<&str>, name: &str) -> Result<LunId, Error> {
        let at = snapshot.map(|snapshot| format!("@{snapshot}")).unwrap_or_default();
        let found = self.metadata.catalog.lun(volume, snapshot, name);
        found.ok_or_else(|| Error::NotFound(format!("the LUN {volume}/{name}{at}")))
    }

    fn entry(&mut self, id: LunId) -> Result<&mut LunEntry, Error> {
        self.metadata.catalog.luns.get_mut(&id).ok_or_else(|| Error::NotFound("the LUN".into()))
    }

    fn volume(&mut self, name: &str) -> Result<(VolumeId, &mut VolumeEntry), Error> {
        let found =
            self.metadata.catalog.volumes.iter_mut().find(|(_, volume)| volume.name == name);
        found
            .map(|(id, volume)| (*id, volume))
            .ok_or_else(|| Error::NotFound(format!("the volume {name}")))
    }

    fn check_room(&self, trees: usize) -> Result<(), Error> {
        let catalog = &self.metadata.catalog;
        let limit = MAX_TREES.min(self.reserve.size / BLOCKS_PER_TREE);
        if (catalog.luns.len() + catalog.volumes.len() + trees) as u64 > limit {
            return Err(Error::Invalid(format!(
                "this pool holds at most {limit} volumes and LUNs, those in snapshots included"
            )));
        }
        if catalog.last_id.checked_add(trees as u32 + 1).is_none() {
            return Err(Error::Invalid("this pool has used up its 2^32 LUN numbers".into()));
        }
        if self.writer.areas.live() > self.reserve.size + self.reserve.slack() {
            Err(Error::NoSpace)
        } else {
            Ok(())
        }
    }

    /// Whether the pool could keep its promises, and `more`, after a snapshot of the volume given.
    async fn check_promises(&self, more: u64, snapshot: Option<VolumeId>) -> Result<(), Error> {
        let store = &self.writer.store;
        let before = self.metadata.promised(store, None).await?;
        let after = self.metadata.promised(store, snapshot).await? + more;
        let used = self.writer.areas.live() + self.writer.allocated.len() as u64;
        let free = self.reserve.size.saturating_sub(used + before);
        if after - before <= free {
            return Ok(());
        }
        Err(Error::Reservation { needed: (after - before) * BLOCK, free: free * BLOCK })
    }

    fn check_new_lun(&self, volume: &str, name: &str) -> Result<(), Error> {
        match self.metadata.catalog.lun(volume, None, name) {
            Some(_) => Err(Error::Exists(format!("the LUN {volume}/{name}"))),
            None => self.check_room(1),
        }
    }

    fn next_id(&mut self) -> u32 {
        self.metadata.catalog.last_id += 1;
        self.metadata.catalog.last_id
    }

    async fn create_lun(
        &mut self,
        volume: &str,
        name: String,
        (size, block_size): (u64, u32),
        reserved: bool,
    ) -> Result<(), Error> {
        if size == 0 || size > MAX_LUN_BYTES || !size.is_multiple_of(BLOCK) {
            return Err(Error::Invalid(format!(
                "a LUN's size is a multiple of 4 KiB, up to 1 PiB, not {size} bytes"
            )));
        }
        if ![512, 4096].contains(&block_size) {
            return Err(Error::Invalid(format!(
                "a LUN's block size is 512 or 4096, not {block_size}"
            )));
        }
        self.check_new_lun(volume, &name)?;
        if reserved {
            self.check_promises(with_metadata(size / BLOCK), None).await?;
        }
        let volume =
            self.metadata.catalog.volume(volume).unwrap_or_else(|| self.create_volume(volume));
        let uuid = random_uuid();
        let entry = LunEntry {
            volume,
            snapshot: None,
            name,
            uuid,
            size,
            block_size,
            reserved,
            cloned: false,
            export: None,
            reservations: None,
        };
        self.add(entry, Tree::for_blocks(size / BLOCK)).await
    }

    fn create_volume(&mut self, name: &str) -> VolumeId {
        let id = VolumeId(self.next_id());
        let entry = VolumeEntry { name: name.into(), uuid: random_uuid(), snapshots: Vec::new() };
        self.metadata.catalog.volumes.insert(id, entry);
        self.metadata.volumes.insert(
            id,
            FlexVol::new(id, self.writer.store.cache.new_space(), VolumeRecord::default()),
        );
        self.metadata.changed.volumes.insert(id);
        id
    }

    async fn add(&mut self, entry: LunEntry, tree: Tree) -> Result<(), Error> {
        let id = LunId(self.next_id());
        self.metadata.catalog.luns.insert(id, entry);
        Ok(self
            .metadata
            .set_lun(self.writer, id, LunRecord { tree, ..LunRecord::default() })
            .await?)
    }

    /// Makes a LUN that shares all the blocks of `source`, and has an identity of its own.
    async fn copy(
        &mut self,
        source: LunId,
        snapshot: Option<String>,
        name: String,
    ) -> Result<(), Error> {
        let &mut LunEntry { volume, size, block_size, .. } = self.entry(source)?;
        let tree = self.metadata.lun(&self.writer.store, source).await?.tree;
        self.metadata.touch(volume).expect("a LUN has a volume").share(&tree, self.writer.cp);
        let (uuid, cloned) = (random_uuid(), snapshot.is_none());
        let entry = LunEntry {
            volume,
            snapshot,
            name,
            uuid,
            size,
            block_size,
            reserved: false,
            cloned,
            export: None,
            reservations: None,
        };
        self.add(entry, tree).await
    }

    async fn remove(&mut self, id: LunId) -> Result<(), Error> {
        let entry = self.metadata.catalog.luns.remove(&id).expect("it was just found");
        let tree = self.metadata.lun(&self.writer.store, id).await?.tree;
        let volume = self.metadata.touch(entry.volume).expect("a LUN has a volume");
        volume.release(self.writer, tree.root, tree.height).await?;
        Ok(self.metadata.set_lun(self.writer, id, LunRecord::default()).await?)
    }

    async fn create_snapshot(&mut self, volume: &str, name: String) -> Result<(), Error> {
        let (id, entry) = self.volume(volume)?;
        if entry.snapshots.iter().any(|snapshot| snapshot.name == name) {
            return Err(Error::Exists(format!("the snapshot {volume}@{name}")));
        }
        if entry.snapshots.len() >= MAX_SNAPSHOTS {
            return Err(Error::Invalid(format!(
                "a volume holds at most {MAX_SNAPSHOTS} snapshots"
            )));
        }
        let luns: Vec<(LunId, String)> = self
            .metadata
            .catalog
            .luns_of(id, None)
            .map(|(id, lun)| (id, lun.name.clone()))
            .collect();
        self.check_room(luns.len())?;
        self.check_promises(0, Some(id)).await?;
        for (source, lun) in luns {
            let record = self.metadata.lun(&self.writer.store, source).await?;
            self.metadata
                .set_lun(self.writer, source, LunRecord { unshared: 0.into(), ..record })
                .await?;
            self.copy(source, Some(name.clone()), lun).await?;
        }
        let (cp, created) = (self.writer.cp, poller::wall_clock().as_secs());
        self.volume(volume)?.1.snapshots.push(SnapshotEntry {
            name,
            uuid: random_uuid(),
            cp,
            created,
        });
        Ok(())
    }

    async fn delete_snapshot(&mut self, volume: &str, name: &str) -> Result<(), Error> {
        let (id, entry) = self.volume(volume)?;
        let at = entry.snapshots.iter().position(|snapshot| snapshot.name == name);
        entry
            .snapshots
            .remove(at.ok_or_else(|| Error::NotFound(format!("the snapshot {volume}@{name}")))?);
        for lun in
            self.metadata.catalog.luns_of(id, Some(name)).map(|(id, _)| id).collect::<Vec<LunId>>()
        {
            self.remove(lun).await?;
        }
        Ok(())
    }
}
