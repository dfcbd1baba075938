//! What the pool should hold, and which errors it has an excuse for.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::rc::Rc;

use block::reservations::Host;
use block::{Error, Lun as _, Unit};
use poller::PAGE_SIZE;
use serde_json::Value;
use uuid::Uuid;
use wafl::{Lun, Pool};

use super::Shape;
use crate::census::{Event, note};
use crate::oracle::{Image, Oracle, Version, View};
use crate::roster::Roster;

/// A pool may refuse writes once data and [`METADATA_BLOCKS`] could fill this share of it.
const NEARLY_FULL: f64 = 0.8;
/// Allowed for each window of each LUN, whose tree may be tall, and once more for the pool.
const METADATA_BLOCKS: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub volume: String,
    pub snapshot: Option<String>,
    pub name: String,
}

impl Place {
    pub fn find(&self, pool: &Pool) -> Option<Lun> {
        match &self.snapshot {
            Some(snapshot) => pool.snapshot_lun(&self.volume, snapshot, &self.name),
            None => pool.lun(&self.volume, &self.name),
        }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let at = self.snapshot.as_ref().map_or(String::new(), |snapshot| format!("@{snapshot}"));
        write!(f, "{}{at}/{}", self.volume, self.name)
    }
}

#[derive(Clone, Debug)]
pub struct Entry {
    pub image: Image,
    pub shape: Rc<Shape>,
    /// Known once the LUN has been seen.
    pub uuid: Option<Uuid>,
    pub export: Option<Value>,
    /// Its space is guaranteed.
    pub reserved: bool,
    /// The key that each [`registrant`] has registered, or zero.
    pub keys: [u64; 3],
}

pub fn registrant(number: usize) -> Host {
    Host::Nvme(Uuid::from_u128(number as u128))
}

impl Entry {
    pub fn new(image: Image, shape: Rc<Shape>) -> Entry {
        Entry { image, shape, uuid: None, export: None, reserved: false, keys: [0; 3] }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Catalog {
    pub luns: BTreeMap<Place, Entry>,
    /// By volume and name.
    pub snapshots: BTreeSet<(String, String)>,
    pub last_note: Option<String>,
}

impl Catalog {
    pub fn live(&self) -> impl Iterator<Item = (&Place, &Entry)> {
        self.luns.iter().filter(|(place, _)| place.snapshot.is_none())
    }

    fn holds(&self, image: Image) -> bool {
        self.luns.values().any(|entry| entry.image == image)
    }

    /// Says how the pool differs from this, if it does.
    fn compare(&mut self, pool: &Pool) -> Result<(), String> {
        fn same<T: PartialEq + fmt::Debug>(what: &str, found: T, due: T) -> Result<(), String> {
            if found == due { Ok(()) } else { Err(format!("{what}: {found:?}, not {due:?}")) }
        }
        let luns = pool.luns();
        let names: BTreeSet<_> = luns.iter().map(|lun| (lun.volume(), lun.name())).collect();
        same("LUNs", names, self.live().map(|(at, _)| (&*at.volume, &*at.name)).collect())?;
        let uuids: BTreeSet<_> = luns.iter().map(|lun| lun.info().uuid).collect();
        same("distinct UUIDs", uuids.len(), luns.len())?;
        let snapshots = pool.snapshots().into_iter().map(|info| (info.volume, info.name));
        same("snapshots", &snapshots.collect(), &self.snapshots)?;
        same("history", &pool.history().pop().map(|note| note.text), &self.last_note)?;
        for (place, entry) in &mut self.luns {
            let lun = place.find(pool).ok_or_else(|| format!("{place} is missing"))?;
            let (info, shape, what) = (lun.info(), &entry.shape, &place.to_string());
            same(what, (info.size, info.block_size), (shape.size, shape.block_size))?;
            same(what, info.read_only, place.snapshot.is_some())?;
            same(what, info.uuid, *entry.uuid.get_or_insert(info.uuid))?;
            if place.snapshot.is_none() {
                same(what, &lun.export(), &entry.export)?;
                same(what, lun.is_reserved(), entry.reserved)?;
                let stored = Unit::new(lun).reservations();
                let key = |host| stored.registrant(&registrant(host)).map_or(0, |it| it.key);
                same(what, std::array::from_fn(key), entry.keys)?;
            }
        }
        Ok(())
    }
}

/// An administrative change that has begun.
#[derive(Clone)]
pub struct Pending {
    pub after: Catalog,
    /// The LUNs of a snapshot that is being taken. Their images are made when it is over.
    pub views: Vec<(Place, View)>,
}

impl Pending {
    pub fn entry(&mut self, place: &Place) -> &mut Entry {
        self.after.luns.get_mut(place).expect("the LUN is listed")
    }
}

/// The faults beyond repair that have been injected.
#[derive(Clone, Copy, Debug, Default)]
pub struct Excuses {
    pub offline: bool,
    pub damaged: bool,
}

impl Excuses {
    pub fn any(self) -> bool {
        self.offline || self.damaged
    }
}

#[derive(Clone)]
pub struct Model {
    pub oracle: Oracle,
    pub roster: Roster,
    pub catalog: Catalog,
    pub pending: Option<Pending>,
    pub excuses: Excuses,
    /// Writes from this one on have not been read back since a crash.
    pub unverified: Version,
    pub operations: u64,
    /// Whether anything has been refused for want of space.
    pub refused: bool,
    pub pool_blocks: u64,
    /// Whether the pool has been nearly full. Freeing takes time, so this stays set.
    pub crowded: bool,
    /// Whether a snapshot has been taken, so that blocks may be shared.
    pub shared: bool,
}

impl Model {
    pub fn new(pool_bytes: u64, roster: Roster) -> Model {
        let oracle = Oracle::default();
        Model {
            unverified: oracle.next_version(),
            oracle,
            roster,
            catalog: Catalog::default(),
            pending: None,
            excuses: Excuses::default(),
            operations: 0,
            refused: false,
            pool_blocks: pool_bytes / PAGE_SIZE as u64,
            crowded: false,
            shared: false,
        }
    }

    pub fn crash(&mut self) {
        self.develop_snapshot();
        self.oracle.crash();
    }

    /// The pending change has been acknowledged.
    pub fn commit(&mut self, pool: &Pool) {
        self.develop_snapshot();
        self.catalog = self.pending.take().expect("a change is pending").after;
        self.reconcile(pool);
    }

    /// The pending change has been refused.
    pub fn abort(&mut self, pool: &Pool) {
        self.pending = None;
        self.reconcile(pool);
    }

    /// Checks the pool's LUNs and snapshots. A change that was cut off is there whole, or not at all.
    pub fn reconcile(&mut self, pool: &Pool) {
        let pending = self.pending.take();
        let Err(difference) = self.catalog.compare(pool) else { return };
        let Some(Pending { mut after, .. }) = pending else { panic!("the pool has {difference}") };
        if let Err(other) = after.compare(pool) {
            panic!("a change was half made: without it, {difference}; with it, {other}");
        }
        self.catalog = after;
    }

    /// Notes whether the pool is nearly full. It is called before anything frees space.
    pub fn gauge(&mut self) {
        self.crowded = self.crowded || self.is_nearly_full();
    }

    /// Counts the pending change as made.
    pub fn is_nearly_full(&self) -> bool {
        let limit = (self.pool_blocks as f64 * NEARLY_FULL) as usize;
        let after = self.pending.as_ref().map(|pending| &pending.after);
        let luns = &after.unwrap_or(&self.catalog).luns;
        let room =
            |lun: &Entry| lun.shape.all_cells().len() * lun.shape.block_size as usize / PAGE_SIZE;
        let reaches = |held: &dyn Fn(&Entry) -> usize| {
            let blocks = |lun: &Entry| match lun.reserved {
                // What it holds counts towards its promise only if that is known to be unshared.
                true => room(lun) + if self.shared { held(lun) } else { 0 },
                false => held(lun),
            };
            let each =
                luns.values().map(|lun| blocks(lun) + lun.shape.windows.len() * METADATA_BLOCKS);
            METADATA_BLOCKS + each.sum::<usize>() >= limit
        };
        reaches(&room) && reaches(&|lun| self.oracle.blocks_held(lun.image))
    }

    pub fn is_doomed(&self, image: Image) -> bool {
        let deleting = self.pending.as_ref().is_some_and(|pending| !pending.after.holds(image));
        deleting || !self.catalog.holds(image)
    }

    /// Whether an operation that needs no space may fail so.
    pub fn excuses(&self, image: Image, error: Error) -> bool {
        match error {
            Error::Deleted => self.is_doomed(image),
            Error::Offline => self.excuses.any(),
            Error::Damaged => self.excuses.damaged,
            _ => false,
        }
    }

    pub fn excuses_no_space(&mut self) -> bool {
        self.gauge();
        note(Event::Refusal);
        self.refused = true;
        // A block that is lost cannot be moved, and keeps its whole AA from being cleaned.
        self.crowded || self.excuses.damaged
    }

    fn develop_snapshot(&mut self) {
        let Some(Pending { after, views }) = &mut self.pending else { return };
        for (place, view) in views.drain(..) {
            after.luns.get_mut(&place).expect("it is listed").image = self.oracle.snapshot(view);
        }
    }
}
