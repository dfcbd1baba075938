//! What the server should hold, across its lives.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::rc::Rc;

use flexgroup::Lun;
use stroop_sim::oracle::{Image, Oracle, View};
use target::api::{LunName, VolumeName};

use crate::site::{Server, pool_name};

/// A group and a plain volume that hosts write to, and a replica of each kind.
pub const VOLUMES: [&str; 4] = ["group", "plain", "group-copy", "plain-copy"];
/// A LUN of the group that the oracle does not follow. See [`crate::host::tick`].
pub const CLOCK: &str = "clock";

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub volume: &'static str,
    pub snapshot: Option<String>,
    pub name: String,
}

/// Hosts use only the end of a LUN, which may be far from its start.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Entry {
    /// `None` for the clock.
    pub image: Option<Image>,
    pub start: u64,
    pub cells: usize,
    /// What its image has room for.
    pub most_cells: usize,
    pub block_size: u32,
    /// Tells the clocks of different snapshots apart.
    pub era: u32,
}

#[derive(Clone, Debug, Default)]
pub struct Catalog {
    pub luns: BTreeMap<Place, Entry>,
    /// Oldest first, each with its volume.
    pub snapshots: Vec<(&'static str, String)>,
}

/// A change that has begun, and is not known to have ended.
pub struct Pending {
    /// The pools' histories have it if, and only if, it was made.
    pub key: String,
    pub after: Catalog,
    /// For a snapshot, the images that are still to be made.
    pub views: Vec<(Place, View)>,
}

#[derive(Default)]
pub struct Model {
    pub oracle: Oracle,
    pub catalog: Catalog,
    pub pending: Option<Pending>,
    pub names: u32,
    /// A stream that may have been left unfinished.
    pub stream: Option<crate::admin::Stream>,
}

/// What the tasks of one life share.
pub struct Life {
    pub server: Rc<Server>,
    pub model: Rc<RefCell<Model>>,
    pub part_bytes: u64,
    pub stopped: Cell<bool>,
    /// The pools that are out, and how many have ever been.
    pub lost: RefCell<BTreeSet<usize>>,
    pub losses: Cell<u64>,
    pub commands: Cell<u64>,
    /// Hosts keep these across moves.
    pub handles: RefCell<BTreeMap<Place, Lun>>,
    /// The LUNs of the commands in flight.
    pub busy: RefCell<Vec<Place>>,
}

impl Entry {
    pub fn bytes(&self, cells: &Range<usize>) -> Range<u64> {
        let at = |cell: usize| self.start + cell as u64 * u64::from(self.block_size);
        at(cells.start)..at(cells.end)
    }

    pub fn size(&self) -> u64 {
        self.bytes(&(0..self.cells)).end
    }
}

impl Place {
    pub fn at(&self, snapshot: Option<&str>) -> Place {
        Place { snapshot: snapshot.map(Into::into), ..self.clone() }
    }
}

impl Catalog {
    pub fn of(&self, volume: &str, snapshot: Option<&str>) -> Vec<(Place, Entry)> {
        let inside =
            |place: &Place| place.volume == volume && place.snapshot.as_deref() == snapshot;
        self.luns
            .iter()
            .filter(|(it, _)| inside(it))
            .map(|(it, entry)| (it.clone(), *entry))
            .collect()
    }

    pub fn snapshots_of(&self, volume: &str) -> Vec<String> {
        self.snapshots.iter().filter(|it| it.0 == volume).map(|it| it.1.clone()).collect()
    }
}

impl Model {
    /// The pending change can now take in no more writes.
    pub fn seal(&mut self) {
        let Some(Pending { after, views, .. }) = &mut self.pending else { return };
        for (place, view) in views.drain(..) {
            after.luns.get_mut(&place).unwrap().image = Some(self.oracle.snapshot(view));
        }
    }

    /// The LUNs that the pending change leaves alone.
    pub fn steady(&self) -> Vec<(Place, Entry)> {
        let stays = |(place, entry): &(&Place, &Entry)| {
            self.pending.as_ref().is_none_or(|it| it.after.luns.get(*place) == Some(*entry))
        };
        self.catalog
            .luns
            .iter()
            .filter(stays)
            .map(|(place, entry)| (place.clone(), *entry))
            .collect()
    }
}

impl Life {
    /// The answer says whether a pool has been out at any time since this call.
    pub fn watch(&self) -> impl Fn() -> bool {
        let (was_out, losses) = (!self.lost.borrow().is_empty(), self.losses.get());
        move || was_out || losses != self.losses.get()
    }

    /// The pools that show a volume by this name.
    pub fn holders(&self, volume: &str) -> Vec<usize> {
        let has = |pool: &wafl::Pool| pool.volume_names().iter().any(|name| name == volume);
        let pools = self.server.pools.borrow();
        (0..pools.len()).filter(|number| pools[*number].as_ref().is_some_and(has)).collect()
    }

    pub fn volume(&self, volume: &str) -> Option<VolumeName> {
        if volume.starts_with("group") {
            return Some(VolumeName::group(volume));
        }
        let holders = self.holders(volume);
        assert!(holders.len() < 2, "{volume} is in the pools {holders:?}");
        Some(VolumeName { pool: Some(pool_name(*holders.first()?)), volume: volume.into() })
    }

    pub fn name(&self, place: &Place) -> Option<LunName> {
        Some(self.volume(place.volume)?.lun(place.snapshot.as_deref(), &place.name))
    }

    /// A live LUN's handle is the one that the protocols would be given.
    pub fn open(&self, place: &Place) -> Option<Lun> {
        let service = &self.server.service;
        if place.snapshot.is_some() {
            return service.open_lun(&self.name(place)?).ok();
        }
        if !self.handles.borrow().contains_key(place) {
            let is_it = |name: &LunName| name.volume == place.volume && name.lun == place.name;
            let name = service.luns().into_iter().map(|lun| lun.name).find(is_it)?;
            self.handles.borrow_mut().insert(place.clone(), service.open_lun(&name).ok()?);
        }
        self.handles.borrow().get(place).cloned()
    }
}
