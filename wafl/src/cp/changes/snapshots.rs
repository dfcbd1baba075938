//! Snapshots, and the clones and restores that come from them.

use super::{Administration, random_uuid};
use crate::catalog::{LunEntry, MAX_SNAPSHOTS, SnapshotEntry, is_hidden};
use crate::cp::guarantee::with_metadata;
use crate::error::Error;
use crate::format::{BLOCK, LunId, LunRecord, Tree, VolumeId};
use crate::snapshot_schedule::{Period, SnapshotSchedule};

fn no_snapshot(volume: &str, name: &str) -> Error {
    Error::NotFound(format!("the snapshot {volume}@{name}"))
}

impl Administration<'_> {
    /// Takes one more reference to a LUN's tree, and gives that with the bare bones of its entry.
    async fn share(&mut self, source: LunId) -> Result<(LunEntry, Tree), Error> {
        let &mut LunEntry { volume, ref name, size, block_size, cloned, .. } =
            self.entry(source)?;
        let entry = LunEntry {
            cloned,
            ..LunEntry::new(volume, name.clone(), random_uuid(), size, block_size)
        };
        let tree = self.metadata.lun(&self.writer.store, source).await?.tree;
        let volume = self.metadata.touch(volume).expect("a LUN has a volume");
        volume.reference(&tree.root, tree.height, true);
        Ok((entry, tree))
    }

    fn luns_in(&mut self, volume: &str, snapshot: Option<&str>) -> Result<Vec<LunId>, Error> {
        let (id, entry) = self.volume(volume)?;
        if let Some(name) = snapshot.filter(|name| entry.snapshot(name).is_none()) {
            return Err(no_snapshot(volume, name));
        }
        Ok(self.metadata.catalog.luns_of(id, snapshot).map(|(id, _)| id).collect())
    }

    /// Lets every block that the volume has now be given a second parent. A copy of a snapshot's LUN
    /// needs none of this, since the snapshot had it done.
    pub(super) async fn begin_sharing(&mut self, id: VolumeId) -> Result<(), Error> {
        let cp = self.writer.cp;
        self.metadata.touch(id).expect("it was just found").record.last_shared.set(cp);
        for lun in Vec::from_iter(self.metadata.catalog.luns_of(id, None).map(|(id, _)| id)) {
            let record = self.metadata.lun(&self.writer.store, lun).await?;
            let record = LunRecord { unshared: 0.into(), ..record };
            self.metadata.set_lun(self.writer, lun, record).await?;
        }
        Ok(())
    }

    pub(super) async fn create_snapshot(
        &mut self,
        volume: &str,
        name: String,
        period: Option<Period>,
    ) -> Result<(), Error> {
        let id = self.volume(volume)?.0;
        let shown = self.metadata.catalog.luns_of(id, None).filter(|(_, it)| !is_hidden(&it.name));
        let luns = shown.map(|(id, lun)| (id, lun.name.clone())).collect();
        let (cp, created) = (self.writer.cp, poller::wall_clock().as_secs());
        let entry = SnapshotEntry { name, uuid: random_uuid(), cp, created, period };
        self.compose(volume, entry, luns).await
    }

    pub(super) async fn compose(
        &mut self,
        volume: &str,
        snapshot: SnapshotEntry,
        luns: Vec<(LunId, String)>,
    ) -> Result<(), Error> {
        let (id, entry) = self.volume(volume)?;
        if entry.snapshot(&snapshot.name).is_some() {
            return Err(Error::Exists(format!("the snapshot {volume}@{}", snapshot.name)));
        }
        if entry.snapshots.len() >= MAX_SNAPSHOTS {
            return Err(Error::Invalid(format!(
                "a volume holds at most {MAX_SNAPSHOTS} snapshots"
            )));
        }
        self.check_room(luns.len())?;
        self.check_promises(0, Some(id)).await?;
        self.begin_sharing(id).await?;
        for (lun, name) in luns {
            let ((entry, tree), source) = (self.share(lun).await?, Some(self.entry(lun)?.uuid));
            let snapshot = Some(snapshot.name.clone());
            self.add(LunEntry { snapshot, name, source, ..entry }, tree).await?;
        }
        self.volume(volume)?.1.snapshots.push(snapshot);
        Ok(())
    }

    pub(super) async fn delete_snapshot(&mut self, volume: &str, name: &str) -> Result<(), Error> {
        for lun in self.luns_in(volume, Some(name))? {
            self.remove(lun).await?;
        }
        self.volume(volume)?.1.snapshots.retain(|snapshot| snapshot.name != name);
        Ok(())
    }

    pub(super) async fn copy_lun(
        &mut self,
        source: LunId,
        name: String,
        reserved: bool,
    ) -> Result<(), Error> {
        let entry = self.entry(source)?;
        let live = entry.snapshot.is_none().then_some(entry.volume);
        let promise = if reserved { with_metadata(entry.size / BLOCK) } else { 0 };
        self.check_promises(promise, live).await?;
        if let Some(volume) = live {
            self.begin_sharing(volume).await?;
        }
        let (entry, tree) = self.share(source).await?;
        self.add(LunEntry { name, reserved, cloned: true, ..entry }, tree).await
    }

    pub(super) async fn restore(
        &mut self,
        volume: &str,
        snapshot: &str,
        only: Option<&str>,
    ) -> Result<(), Error> {
        let sources = match only {
            Some(name) => vec![self.find(volume, Some(snapshot), name)?],
            None => self.luns_in(volume, Some(snapshot))?,
        };
        let (catalog, mut pairs, mut growth) = (&self.metadata.catalog, Vec::new(), 0);
        for source in sources {
            let LunEntry { name, size, block_size, .. } = &catalog.luns[&source];
            let live = catalog.lun(volume, None, name);
            if live.is_some_and(|live| catalog.luns[&live].block_size != *block_size) {
                return Err(Error::Invalid(format!(
                    "the LUN {volume}/{name} has been made anew with another block size: delete it first, or clone the snapshot"
                )));
            }
            growth += live.map_or(0, |live| self.growth(live, *size));
            pairs.push((source, live));
        }
        match pairs.iter().filter(|(_, live)| live.is_none()).count() {
            0 => {}
            missing => self.check_room(missing)?,
        }
        self.check_promises(growth, None).await?;
        for (source, live) in pairs {
            let (entry, tree) = self.share(source).await?;
            if let Some(live) = live {
                self.replace_tree(live, tree).await?;
                let live = self.entry(live)?;
                (live.size, live.cloned) = (entry.size, entry.cloned);
            } else {
                let former = self.entry(source)?.source;
                let luns = &self.metadata.catalog.luns;
                let unused = former.filter(|uuid| luns.values().all(|lun| lun.uuid != *uuid));
                self.add(LunEntry { uuid: unused.unwrap_or(entry.uuid), ..entry }, tree).await?;
            }
        }
        Ok(())
    }

    pub(super) fn set_schedule(
        &mut self,
        volume: &str,
        schedule: SnapshotSchedule,
    ) -> Result<(), Error> {
        // Each new one is made before the oldest goes.
        let kept: u64 = Period::ALL.iter().map(|period| u64::from(schedule.keeps(*period))).sum();
        if kept >= MAX_SNAPSHOTS as u64 {
            return Err(Error::Invalid(format!(
                "a schedule keeps fewer than {MAX_SNAPSHOTS} snapshots, not {kept}"
            )));
        }
        self.volume(volume)?.1.schedule = schedule;
        Ok(())
    }

    /// A snapshot that is refused is not tried again before its next turn, and none expires for it.
    pub(super) async fn run_schedules(&mut self) -> Result<(), Error> {
        let now = poller::wall_clock().as_secs();
        for (volume, period) in self.metadata.catalog.snapshots_due(now) {
            self.volume(&volume)?.1.turns[period as usize] = period.turn(now);
            let name = period.snapshot_name(now);
            match self.create_snapshot(&volume, name.clone(), Some(period)).await {
                Ok(()) => self.expire(&volume, period).await?,
                Err(Error::Faulted(fault)) => return Err(fault.into()),
                Err(error) => {
                    let text = format!("the snapshot {volume}@{name} was not taken: {error}");
                    tracing::error!(pool = self.writer.store.array.name(), "{text}");
                    self.metadata.catalog.note(text);
                }
            }
        }
        Ok(())
    }

    /// One that hosts can reach is left until they no longer can.
    async fn expire(&mut self, volume: &str, period: Period) -> Result<(), Error> {
        let (id, entry) = self.volume(volume)?;
        let ours = entry.snapshots.iter().rev().filter(|it| it.period == Some(period));
        let old = ours.skip(entry.schedule.keeps(period) as usize);
        for name in old.map(|it| it.name.clone()).collect::<Vec<String>>() {
            if self.metadata.catalog.luns_of(id, Some(&name)).all(|(_, lun)| lun.export.is_none()) {
                self.delete_snapshot(volume, &name).await?;
            }
        }
        Ok(())
    }
}
