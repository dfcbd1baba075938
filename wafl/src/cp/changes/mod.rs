//! Administrative changes, carried out inside a consistency point.
//!
//! Each one checks everything first, so one that is refused has changed nothing.

mod luns;
mod moves;
mod snapshots;
mod volumes;

use tokio::sync::oneshot;

use super::Metadata;
use crate::alloc::{Reserve, Writer};
use crate::catalog::{Change, LunEntry, SnapshotEntry, VolumeEntry, random_uuid};
use crate::error::Error;
use crate::format::{BLOCK, LunId, VolumeId};
use crate::maintenance::{SCRUB_INTERVAL, ScrubReport};
use crate::manifest::Manifest;

pub use luns::MAX_LUN_BYTES;

/// LUNs in a pool, those in snapshots included. It keeps reference counts within their 20 bits.
const MAX_TREES: u64 = 1 << 16;
/// A small pool holds fewer, so that its catalog stays a small part of it.
const BLOCKS_PER_TREE: u64 = 16;

pub enum Task {
    /// In order, up to the first that is refused.
    Changes(Vec<Change>),
    SaveReservations(LunId, Option<String>),
    /// Takes the snapshots that are due, and drops those that have expired.
    RunSchedules,
    /// Makes a scrub due now, so that a restart does not forget it.
    BeginScrub,
    EndScrub(ScrubReport),
    Describe(String, oneshot::Sender<Manifest>),
    /// Nothing but the CP itself.
    Sync,
}

impl Task {
    /// Whether writes must wait for its CP. One that was logged meanwhile would belong to contents,
    /// or to a size, that the CP does away with.
    pub fn needs_fence(&self) -> bool {
        let replaces =
            |change: &Change| matches!(change, Change::ResizeLun { .. } | Change::Restore { .. });
        matches!(self, Task::Changes(changes) if changes.iter().any(replaces))
    }
}

pub struct Administration<'a> {
    pub metadata: &'a mut Metadata,
    pub writer: &'a mut Writer,
    pub reserve: &'a Reserve,
}

impl Administration<'_> {
    /// `Error::Faulted` means that the CP cannot go on. Any other error is the task's alone.
    pub async fn perform(&mut self, task: Task) -> Result<(), Error> {
        self.metadata.changed.catalog |= !matches!(task, Task::Sync | Task::Describe(..));
        match task {
            Task::Sync => {}
            Task::Describe(volume, reply) => drop(reply.send(self.describe(&volume)?)),
            Task::BeginScrub => {
                self.metadata.catalog.scrub_due = poller::wall_clock().as_secs().max(1)
            }
            Task::EndScrub(report) => {
                self.metadata.catalog.scrub_due = report.finished + SCRUB_INTERVAL;
                self.metadata.catalog.last_scrub = Some(report);
            }
            Task::SaveReservations(id, state) => self.entry(id)?.reservations = state,
            Task::RunSchedules => self.run_schedules().await?,
            Task::Changes(changes) => {
                for change in changes {
                    self.change(change).await?;
                }
            }
        }
        Ok(())
    }

    async fn change(&mut self, change: Change) -> Result<(), Error> {
        match change {
            Change::CreateVolume { volume } => drop(self.create_volume(&volume)?),
            Change::DeleteVolume { volume } => self.delete_volume(&volume)?,
            Change::SetQuota { volume, bytes } => self.volume(&volume)?.1.quota = bytes,
            Change::SetSchedule { volume, schedule } => self.set_schedule(&volume, schedule)?,
            Change::CreateLun { volume, name, size, block_size, reserved } => {
                self.create_lun(&volume, name, (size, block_size), reserved).await?;
            }
            Change::DeleteLun { volume, name } => {
                self.remove(self.find(&volume, None, &name)?).await?
            }
            Change::ResizeLun { volume, name, size } => {
                self.resize(self.find(&volume, None, &name)?, size).await?
            }
            Change::SetExport { volume, snapshot, name, export } => {
                self.entry(self.find(&volume, snapshot.as_deref(), &name)?)?.export = export
            }
            Change::SetLimits { volume, name, limits } => {
                self.entry(self.find(&volume, None, &name)?)?.limits = limits
            }
            Change::CreateSnapshot { volume, name } => {
                self.create_snapshot(&volume, name, None).await?
            }
            Change::DeleteSnapshot { volume, name } => self.delete_snapshot(&volume, &name).await?,
            Change::CloneLun { volume, snapshot, source, name } => {
                let source = self.find(&volume, Some(&snapshot), &source)?;
                self.check_new_lun(&volume, &name)?;
                self.copy_lun(source, name, false).await?;
            }
            Change::Restore { volume, snapshot, lun } => {
                self.restore(&volume, &snapshot, lun.as_deref()).await?
            }
            Change::CopyLun { volume, snapshot, source, name, reserved } => {
                let source = self.find(&volume, snapshot.as_deref(), &source)?;
                self.check_new_lun(&volume, &name)?;
                self.copy_lun(source, name, reserved).await?;
            }
            Change::Compose { volume, name, uuid, created, luns } => {
                let found = |(source, name): (String, String)| {
                    Ok((self.find(&volume, None, &source)?, name))
                };
                let luns = luns.into_iter().map(found).collect::<Result<_, Error>>()?;
                let entry = SnapshotEntry { name, uuid, cp: self.writer.cp, created, period: None };
                self.compose(&volume, entry, luns).await?;
            }
            Change::SetLabel { volume, key, value } => {
                let labels = &mut self.volume(&volume)?.1.labels;
                labels.remove(&key);
                labels.extend(value.map(|value| (key, value)));
            }
            Change::RenameVolume { volume, name } => self.rename_volume(&volume, name).await?,
            Change::Adopt { volume, manifest } => self.adopt(&volume, manifest).await?,
            Change::Note(text) => self.metadata.catalog.note(text),
        }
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
        let catalog = &mut self.metadata.catalog;
        let id =
            catalog.volume(name).ok_or_else(|| Error::NotFound(format!("the volume {name}")))?;
        Ok((id, catalog.volumes.get_mut(&id).expect("it was just found")))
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

    fn next_id(&mut self) -> u32 {
        self.metadata.catalog.last_id += 1;
        self.metadata.catalog.last_id
    }
}
