//! What a group is, as each of its members stores it in a label.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use uuid::Uuid;
use wafl::{Change, Period, SnapshotSchedule};

use crate::error::{Error, Result};
use crate::links::Number;

/// The key of a member's label.
pub const LABEL: &str = "flexgroup";
pub const VERSION: u32 = 1;

/// Names the two LUNs that each member has for one of the group's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Stem(pub u64);

impl Stem {
    pub fn data(self) -> String {
        format!("{}.data", self.0)
    }

    pub fn links(self) -> String {
        format!("{}.links", self.0)
    }

    pub fn names_links(name: &str) -> bool {
        name.ends_with(".links")
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Label {
    pub version: u32,
    pub member: Uuid,
    /// It is about to join. Its record counts only once another member has it too.
    pub candidate: bool,
    /// Set while a change is being prepared: the LUNs whose contents that would do away with.
    pub at_stake: Option<Vec<Stem>>,
    pub record: Record,
}

/// Of two, the one with the higher serial is true.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Record {
    pub uuid: Uuid,
    pub name: String,
    pub serial: u64,
    pub part_bytes: u64,
    pub members: Vec<Uuid>,
    /// It was never finished, or has been deleted.
    pub doomed: bool,
    pub quota: Option<u64>,
    pub schedule: SnapshotSchedule,
    pub turns: [u64; 3],
    pub labels: BTreeMap<String, Value>,
    pub last_stem: u64,
    pub luns: BTreeMap<String, Entry>,
    pub snapshots: Vec<Snapshot>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Snapshot {
    pub name: String,
    pub uuid: Uuid,
    pub created: u64,
    pub period: Option<Period>,
    /// How many the group had then.
    pub members: usize,
    pub luns: BTreeMap<String, Entry>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Entry {
    pub uuid: Uuid,
    pub stem: Stem,
    pub home: Number,
    pub size: u64,
    pub block_size: u32,
    /// In a snapshot, the identity of the LUN that it was taken of.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub source: Option<Uuid>,
    #[serde(flatten)]
    pub settings: Settings,
}

/// What is stored with a LUN for the layers above.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Settings {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub export: Option<Value>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub limits: Option<Value>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reservations: Option<String>,
}

/// How many snapshots of each [`Period`] a schedule keeps.
pub fn keeps(schedule: &SnapshotSchedule) -> [usize; 3] {
    [schedule.hourly, schedule.daily, schedule.weekly].map(|count| count as usize)
}

impl Label {
    pub fn new(member: Uuid, record: &Record) -> Label {
        Label { version: VERSION, member, candidate: false, at_stake: None, record: record.clone() }
    }

    pub fn decode(label: Value) -> Result<Label> {
        if label["version"] != VERSION {
            return Err(Error::Failed(format!(
                "a group's label has version {}, and this program knows {VERSION}",
                label["version"]
            )));
        }
        // The parser's message could quote a secret.
        serde_json::from_value(label).map_err(|_| Error::Failed("a group's label is wrong".into()))
    }

    pub fn store(&self, volume: &str) -> Change {
        let value = Some(serde_json::json!(self));
        Change::SetLabel { volume: volume.into(), key: LABEL.into(), value }
    }
}

impl Record {
    /// The name of a member's volume, in whatever pool.
    pub fn volume(&self, number: usize) -> String {
        format!("{}.{number}", self.name)
    }

    pub fn snapshot(&self, name: &str) -> Result<&Snapshot> {
        let found = self.snapshots.iter().find(|snapshot| snapshot.name == name);
        found.ok_or_else(|| Error::NotFound(format!("the snapshot {}@{name}", self.name)))
    }

    /// The live LUNs or a snapshot's, and the number of members that have them.
    pub fn luns_of(&self, snapshot: Option<&str>) -> Result<(&BTreeMap<String, Entry>, usize)> {
        match snapshot {
            None => Ok((&self.luns, self.members.len())),
            Some(name) => self.snapshot(name).map(|snapshot| (&snapshot.luns, snapshot.members)),
        }
    }

    pub fn entry(&self, snapshot: Option<&str>, name: &str) -> Result<&Entry> {
        self.luns_of(snapshot)?.0.get(name).ok_or_else(|| {
            let at = snapshot.map(|snapshot| format!("@{snapshot}")).unwrap_or_default();
            Error::NotFound(format!("the LUN {}/{name}{at}", self.name))
        })
    }

    pub fn entry_mut(&mut self, snapshot: Option<&str>, name: &str) -> Result<&mut Entry> {
        self.entry(snapshot, name)?;
        let held = self.snapshots.iter_mut().find(|it| Some(&*it.name) == snapshot);
        let luns = held.map_or(&mut self.luns, |snapshot| &mut snapshot.luns);
        Ok(luns.get_mut(name).expect("it was just found"))
    }

    /// Every LUN, with its snapshot, its name, and the number of members that have it.
    pub fn entries(&self) -> impl Iterator<Item = (Option<&str>, &str, &Entry, usize)> {
        let held = self.snapshots.iter().map(|it| (Some(&*it.name), &it.luns, it.members));
        std::iter::once((None, &self.luns, self.members.len())).chain(held).flat_map(
            |(snapshot, luns, members)| {
                luns.iter().map(move |(name, entry)| (snapshot, &**name, entry, members))
            },
        )
    }

    /// The names and sizes of the two LUNs that a member has for `entry`.
    pub fn pair(&self, entry: &Entry) -> [(String, u64); 2] {
        let links = crate::links::pages(entry.size, self.part_bytes) * poller::PAGE_SIZE as u64;
        [(entry.stem.data(), entry.size), (entry.stem.links(), links)]
    }
}
