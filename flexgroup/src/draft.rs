//! Turns changes to a volume into a group's next record, and what each member must make first.
//!
//! Members only ever add things beforehand, so a draft can be dropped at any point. What the new
//! record no longer names is swept away once it has been committed.

use std::collections::BTreeMap;

use poller::PAGE_SIZE;
use uuid::Uuid;
use wafl::{Change, MAX_LUN_BYTES, MAX_SNAPSHOTS, Period, is_hidden, random_uuid};

use crate::error::{Error, Result};
use crate::links::Number;
use crate::record::{Entry, Record, Settings, Snapshot, Stem, keeps};

pub struct Draft {
    pub record: Record,
    /// For each member.
    pub preparations: Vec<Vec<Change>>,
    /// The live LUNs that lose their contents, or some. `Some` if anything at all is to be swept.
    pub at_stake: Option<Vec<Stem>>,
    /// The preparations must see all members at one instant.
    pub needs_fence: bool,
    pub notes: Vec<Change>,
}

fn check_size(size: u64) -> Result<()> {
    if size == 0 || size > MAX_LUN_BYTES || !size.is_multiple_of(PAGE_SIZE as u64) {
        return Err(Error::Invalid(format!(
            "a LUN's size is a multiple of 4 KiB, up to 1 PiB, not {size} bytes"
        )));
    }
    Ok(())
}

impl Draft {
    pub fn new(last: &Record) -> Draft {
        Draft {
            record: Record { serial: last.serial + 1, ..last.clone() },
            preparations: vec![Vec::new(); last.members.len()],
            at_stake: None,
            needs_fence: false,
            notes: Vec::new(),
        }
    }

    /// The volume that a change names is ignored.
    pub fn apply(&mut self, change: Change) -> Result<()> {
        match change {
            Change::SetQuota { bytes, .. } => self.record.quota = bytes.map(|bytes| bytes.max(1)),
            Change::SetSchedule { schedule, .. } => {
                let kept: usize = keeps(&schedule).iter().sum();
                if kept >= MAX_SNAPSHOTS {
                    return Err(Error::Invalid(format!(
                        "a schedule keeps fewer than {MAX_SNAPSHOTS} snapshots, not {kept}"
                    )));
                }
                self.record.schedule = schedule;
            }
            Change::SetLabel { key, value, .. } => match value {
                Some(value) => drop(self.record.labels.insert(key, value)),
                None => drop(self.record.labels.remove(&key)),
            },
            Change::CreateLun { reserved: true, .. } | Change::CopyLun { reserved: true, .. } => {
                return Err(Error::Invalid(
                    "a LUN in a group is always thin, since its parts are placed as it is written"
                        .into(),
                ));
            }
            Change::CreateLun { name, size, block_size, .. } => {
                self.create(name, size, block_size)?
            }
            Change::DeleteLun { name, .. } => {
                self.stake(self.record.entry(None, &name)?.stem);
                self.record.luns.remove(&name);
            }
            Change::ResizeLun { name, size, .. } => self.resize(&name, size)?,
            Change::SetLimits { name, limits, .. } => {
                self.record.entry_mut(None, &name)?.settings.limits = limits
            }
            Change::SetExport { snapshot, name, export, .. } => {
                self.record.entry_mut(snapshot.as_deref(), &name)?.settings.export = export
            }
            Change::CreateSnapshot { name, .. } => self.snapshot(name, None)?,
            Change::Compose { name, uuid, created, luns, .. } => {
                self.compose(name, (uuid, created, None), &luns)?
            }
            Change::DeleteSnapshot { name, .. } => self.delete_snapshot(&name)?,
            Change::CloneLun { snapshot, source, name, .. } => {
                self.clone_lun(Some(&snapshot), &source, name)?
            }
            Change::CopyLun { snapshot, source, name, .. } => {
                self.clone_lun(snapshot.as_deref(), &source, name)?
            }
            Change::Restore { snapshot, lun, .. } => {
                let all = self.record.snapshot(&snapshot)?.luns.keys().cloned().collect();
                for name in lun.map_or(all, |only| vec![only]) {
                    self.restore(&snapshot, name)?;
                }
            }
            note @ Change::Note(_) => self.notes.push(note),
            _ => return Err(Error::Invalid(format!("{} is a group", self.record.name))),
        }
        Ok(())
    }

    /// The new member starts with an empty copy of each live LUN.
    pub fn add_member(&mut self) {
        let number = self.record.members.len();
        self.record.members.push(random_uuid());
        let pairs = self.record.luns.values().flat_map(|entry| self.blanks(number, entry));
        self.preparations.push(pairs.collect());
    }

    /// Links have their space reserved, so that a full member can still give up parts.
    fn blanks(&self, number: usize, entry: &Entry) -> [Change; 2] {
        self.record.pair(entry).map(|(name, size)| Change::CreateLun {
            volume: self.record.volume(number),
            reserved: Stem::names_links(&name),
            name,
            size,
            block_size: 512,
        })
    }

    fn prepare(&mut self, changes: impl Fn(&Draft, usize) -> Vec<Change>) {
        for number in 0..self.preparations.len() {
            let changes = changes(self, number);
            self.preparations[number].extend(changes);
        }
    }

    fn stake(&mut self, stem: Stem) {
        self.at_stake.get_or_insert_default().push(stem);
    }

    fn next_stem(&mut self) -> Stem {
        self.record.last_stem += 1;
        Stem(self.record.last_stem)
    }

    fn check_new(&self, name: &str) -> Result<()> {
        match self.record.luns.contains_key(name) {
            true => Err(Error::Exists(format!("the LUN {}/{name}", self.record.name))),
            false => Ok(()),
        }
    }

    fn create(&mut self, name: String, size: u64, block_size: u32) -> Result<()> {
        check_size(size)?;
        if ![512, 4096].contains(&block_size) {
            return Err(Error::Invalid(format!(
                "a LUN's block size is 512 or 4096, not {block_size}"
            )));
        }
        self.check_new(&name)?;
        let homes =
            |number: &Number| self.record.luns.values().filter(|it| it.home == *number).count();
        let home = (0..self.record.members.len() as Number).min_by_key(homes).unwrap_or(0);
        let (uuid, stem, settings) = (random_uuid(), self.next_stem(), Settings::default());
        let entry = Entry { uuid, stem, home, size, block_size, source: None, settings };
        self.prepare(|draft, number| draft.blanks(number, &entry).into());
        self.record.luns.insert(name, entry);
        Ok(())
    }

    fn resize(&mut self, name: &str, size: u64) -> Result<()> {
        check_size(size)?;
        let entry = self.record.entry_mut(None, name)?;
        let old = std::mem::replace(&mut entry.size, size);
        let entry = entry.clone();
        if size < old {
            self.stake(entry.stem);
            return Ok(());
        }
        self.prepare(|draft, number| {
            let volume = || draft.record.volume(number);
            let grow = |(name, size)| Change::ResizeLun { volume: volume(), name, size };
            draft.record.pair(&entry).map(grow).into()
        });
        Ok(())
    }

    pub fn snapshot(&mut self, name: String, period: Option<Period>) -> Result<()> {
        let shown = self.record.luns.keys().filter(|name| !is_hidden(name));
        let luns: Vec<_> = shown.map(|name| (name.clone(), name.clone())).collect();
        self.compose(name, (random_uuid(), poller::wall_clock().as_secs(), period), &luns)
    }

    fn compose(
        &mut self,
        name: String,
        (uuid, created, period): (Uuid, u64, Option<Period>),
        sources: &[(String, String)],
    ) -> Result<()> {
        if self.record.snapshot(&name).is_ok() {
            return Err(Error::Exists(format!("the snapshot {}@{name}", self.record.name)));
        }
        if self.record.snapshots.len() >= MAX_SNAPSHOTS {
            return Err(Error::Invalid(format!("a group holds at most {MAX_SNAPSHOTS} snapshots")));
        }
        let mut luns = BTreeMap::new();
        for (source, name) in sources {
            let source = self.record.entry(None, source)?;
            let (uuid, settings) = (random_uuid(), Settings::default());
            luns.insert(
                name.clone(),
                Entry { uuid, source: Some(source.uuid), settings, ..*source },
            );
        }
        let pairs = luns.values().flat_map(|entry| [entry.stem.data(), entry.stem.links()]);
        let pairs: Vec<_> = pairs.map(|name| (name.clone(), name)).collect();
        self.prepare(|draft, number| {
            let (volume, name, luns) = (draft.record.volume(number), name.clone(), pairs.clone());
            vec![Change::Compose { volume, name, uuid, created, luns }]
        });
        self.needs_fence = true;
        let members = self.record.members.len();
        self.record.snapshots.push(Snapshot { name, uuid, created, period, members, luns });
        Ok(())
    }

    pub fn delete_snapshot(&mut self, name: &str) -> Result<()> {
        self.record.snapshot(name)?;
        self.record.snapshots.retain(|snapshot| snapshot.name != name);
        self.at_stake.get_or_insert_default();
        Ok(())
    }

    /// An entry with a stem of its own, and the contents of another.
    fn copy(&mut self, snapshot: Option<&str>, source: &str) -> Result<Entry> {
        let old = self.record.entry(snapshot, source)?.clone();
        let (had, stem) = (self.record.luns_of(snapshot)?.1, self.next_stem());
        let (uuid, settings) = (random_uuid(), Settings::default());
        let new = Entry { uuid, stem, source: None, settings, ..old };
        self.prepare(|draft, number| {
            let copy = |(source, name): (String, String)| Change::CopyLun {
                volume: draft.record.volume(number),
                snapshot: snapshot.map(Into::into),
                reserved: Stem::names_links(&name),
                source,
                name,
            };
            match number < had {
                true => {
                    [(old.stem.data(), stem.data()), (old.stem.links(), stem.links())].map(copy)
                }
                false => draft.blanks(number, &new),
            }
            .into()
        });
        self.needs_fence |= snapshot.is_none();
        Ok(new)
    }

    fn clone_lun(&mut self, snapshot: Option<&str>, source: &str, name: String) -> Result<()> {
        self.check_new(&name)?;
        let entry = self.copy(snapshot, source)?;
        self.record.luns.insert(name, entry);
        Ok(())
    }

    fn restore(&mut self, snapshot: &str, name: String) -> Result<()> {
        let mut entry = self.copy(Some(snapshot), &name)?;
        if let Some(live) = self.record.luns.remove(&name) {
            if live.block_size != entry.block_size {
                return Err(Error::Invalid(format!(
                    "the LUN {}/{name} has been made anew with another block size: delete it first, \
                     or clone the snapshot",
                    self.record.name
                )));
            }
            self.stake(live.stem);
            (entry.uuid, entry.settings) = (live.uuid, live.settings);
        } else {
            let former = self.record.entry(Some(snapshot), &name)?.source;
            let is_free = |uuid: &Uuid| self.record.luns.values().all(|lun| lun.uuid != *uuid);
            entry.uuid = former.filter(is_free).unwrap_or(entry.uuid);
        }
        self.record.luns.insert(name, entry);
        Ok(())
    }
}
