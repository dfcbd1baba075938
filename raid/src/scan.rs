//! Finding pools by their drives' labels.

use std::io;

use futures_util::future::{join, join_all};
use poller::Drive;
use serde::Serialize;
use uuid::Uuid;

use crate::Error;
use crate::geometry::END_BLOCKS;
use crate::label::{Label, Reading, read_label};
use crate::root::{ROOT_SLOTS, RootCopy, read_roots};

pub struct Scan {
    pub pools: Vec<Found>,
    /// Drives with no label that can be read.
    pub strangers: Vec<Drive>,
}

/// The drives that bear the labels of one pool.
#[derive(Clone)]
pub struct Found {
    name: String,
    uuid: Uuid,
    drives: Vec<Drive>,
    unfinished: bool,
}

impl Found {
    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn uuid(&self) -> Uuid {
        self.uuid
    }

    pub fn drives(&self) -> &[Drive] {
        &self.drives
    }

    /// Whether this is what a crash during creation left. It holds no data and cannot be opened,
    /// and its drives may go into a new pool.
    pub fn is_unfinished(&self) -> bool {
        self.unfinished
    }
}

/// Sorts drives, given in any order, into pools. It writes nothing.
pub async fn scan(drives: Vec<Drive>) -> Scan {
    let dumps = join_all(drives.iter().map(inspect)).await;
    let mut scan = Scan { pools: Vec::new(), strangers: Vec::new() };
    for (drive, dump) in drives.into_iter().zip(dumps) {
        let Some((uuid, name)) = dump.pool() else {
            scan.strangers.push(drive);
            continue;
        };
        let unfinished = dump.is_unfinished();
        if let Some(found) = scan.pools.iter_mut().find(|found| found.uuid == uuid) {
            found.drives.push(drive);
            found.unfinished &= unfinished;
        } else {
            scan.pools.push(Found { name: name.into(), uuid, drives: vec![drive], unfinished });
        }
    }
    scan
}

/// All the labels and roots of one drive.
#[derive(Clone, Debug, Serialize)]
pub struct Dump {
    path: String,
    blocks: u64,
    pub(crate) labels: Vec<Reading>,
    pub(crate) roots: Vec<Option<RootCopy>>,
}

pub async fn inspect(drive: &Drive) -> Dump {
    let (labels, roots) = if drive.blocks() < 2 * END_BLOCKS {
        Default::default()
    } else {
        join(join_all((0..4).map(|copy| read_label(drive, copy))), read_roots(drive)).await
    };
    Dump { path: drive.name().into(), blocks: drive.blocks(), labels, roots }
}

impl Dump {
    /// The pool that the first intact label names.
    pub(crate) fn pool(&self) -> Option<(Uuid, &str)> {
        self.labels.iter().find_map(|reading| match reading {
            Reading::Valid(label) => Some((label.pool, label.name.as_str())),
            Reading::Unsupported { pool, name, .. } => Some((*pool, name.as_str())),
            _ => None,
        })
    }

    /// A drive that cannot be read may belong to a pool, so it is not taken for blank.
    pub(crate) fn check_readable(&self) -> Result<(), Error> {
        use Reading::Unreadable;
        match &self.labels[..] {
            [Unreadable(error), Unreadable(_), Unreadable(_), Unreadable(_)] => {
                Err(Error::Io { drive: self.path.clone(), source: io::Error::other(error.clone()) })
            }
            _ => Ok(()),
        }
    }

    /// What any copy asks for that this program lacks.
    pub(crate) fn unsupported(&self) -> Option<&str> {
        self.labels.iter().find_map(|reading| match reading {
            Reading::Unsupported { needs, .. } => Some(needs.as_str()),
            _ => None,
        })
    }

    pub(crate) fn is_unfinished(&self) -> bool {
        self.unsupported().is_none() && self.label().is_some_and(Label::is_unfinished)
    }

    /// The newest label.
    pub(crate) fn label(&self) -> Option<&Label> {
        let (pool, _) = self.pool()?;
        let labels = self.labels.iter().filter_map(Reading::label);
        labels.filter(|label| label.pool == pool).max_by_key(|label| label.age())
    }

    /// Which pair of copies to overwrite first, so that the other still holds the newest label.
    pub(crate) fn spare_pair(&self) -> usize {
        let holds_newest = |copy: usize| self.labels[copy].label() == self.label();
        if holds_newest(1) || holds_newest(3) { 0 } else { 1 }
    }

    /// The newest root and its slot.
    pub(crate) fn root(&self) -> Option<(usize, &RootCopy)> {
        let (pool, _) = self.pool()?;
        let copies = self.roots.iter().enumerate();
        copies
            .filter_map(|(index, copy)| Some((index % ROOT_SLOTS, copy.as_ref()?)))
            .filter(|(_, copy)| copy.pool == pool)
            .max_by_key(|(_, copy)| (copy.root.stamp(), copy.floor))
    }
}
