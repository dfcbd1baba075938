//! WAFL's load-modify model (*Read paths* §2.2).
//!
//! An operation is a synchronous attempt. If it needs a block that is not in memory, it notes the
//! block and stops; the block is fetched, and the attempt starts again from the top. So each
//! attempt sees the pool at one instant, and needs no lock.

use futures_util::future::join_all;
use poller::Page;
use raid::Pvbn;
use rustc_hash::FxHashMap;

use crate::cache::{Class, Entry, PageKey, SlcKey, Space};
use crate::error::Damaged;
use crate::format::{BlockPointer, ContainerEntry, Record, Tree, Vvbn, pointers};
use crate::store::{Pin, Store};

/// Why an attempt stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    Suspend,
    Damaged,
}

pub type Attempt<T> = Result<T, Stop>;

struct Fetch {
    key: PageKey,
    pvbn: Pvbn,
    checksum: u64,
    class: Class,
    _pin: Pin,
}

/// The blocks that one operation wants, and those that it has fetched. It holds on to the latter,
/// so that it makes progress however small the cache is.
#[derive(Default)]
pub struct Loads {
    wanted: Vec<Fetch>,
    /// A block that is wanted is here too, as `Suspend`.
    held: FxHashMap<PageKey, Attempt<Page>>,
}

/// Repeats `attempt` until it wants nothing more. One that ignores its stops is a prefetch.
pub async fn load<T>(
    store: &Store,
    mut attempt: impl FnMut(&mut Loads) -> Attempt<T>,
) -> Result<T, Damaged> {
    let mut loads = Loads::default();
    loop {
        match attempt(&mut loads) {
            Err(Stop::Damaged) => return Err(Damaged),
            Ok(value) if loads.wanted.is_empty() => return Ok(value),
            _ => Box::pin(loads.fetch(store)).await,
        }
    }
}

impl Loads {
    pub async fn fetch(&mut self, store: &Store) {
        assert!(!self.wanted.is_empty(), "an attempt was suspended on nothing");
        let wanted = std::mem::take(&mut self.wanted);
        let pages =
            join_all(wanted.iter().map(|fetch| store.recover(fetch.pvbn, fetch.checksum))).await;
        for (fetch, page) in wanted.iter().zip(pages) {
            if let Ok(page) = &page {
                store.cache.insert(fetch.key, page.clone(), fetch.class);
            }
            self.hold(fetch.key, page);
        }
    }

    pub fn hold(&mut self, key: PageKey, page: Result<Page, Damaged>) {
        self.held.insert(key, page.map_err(|Damaged| Stop::Damaged));
    }

    pub fn held(&self, key: PageKey) -> Option<Attempt<Page>> {
        self.held.get(&key).cloned()
    }

    fn block(
        &mut self,
        store: &Store,
        (key, class): (PageKey, Class),
        pointer: &BlockPointer,
        locate: impl FnOnce(&mut Loads) -> Attempt<(Pvbn, Pin)>,
    ) -> Attempt<Page> {
        if pointer.is_hole() {
            return Ok(Page::zeroed());
        }
        if pointer.is_lost() {
            return Err(Stop::Damaged);
        }
        if let Some(found) =
            self.held(key).or_else(|| store.cache.pages.get(key).map(|hit| Ok(hit.page)))
        {
            return found;
        }
        let (pvbn, pin) = locate(self)?;
        self.wanted.push(Fetch { key, pvbn, checksum: pointer.checksum(), class, _pin: pin });
        self.held.insert(key, Err(Stop::Suspend));
        Err(Stop::Suspend)
    }

    /// A block of a metafile. A hole is a page of zeros.
    pub fn metafile_block(&mut self, store: &Store, pointer: &BlockPointer) -> Attempt<Page> {
        let key = PageKey::of_metafile(store.space, pointer);
        self.block(store, (key, Class::Indirect), pointer, |_| {
            Ok((pointer.pvbn(), store.pin(pointer.pvbn(), pointer.birth()).ok_or(Stop::Damaged)?))
        })
    }

    /// The pointer to a node of a metafile.
    pub fn metafile_pointer(
        &mut self,
        store: &Store,
        tree: &Tree,
        level: u8,
        index: u64,
    ) -> Attempt<BlockPointer> {
        tree.descend(level, index, |parent, slot| {
            Ok(pointers(&*self.metafile_block(store, parent)?)[slot])
        })
    }
}

/// The page in the SLC at `place`, if it is the block `key`.
pub fn in_slc(store: &Store, place: SlcKey, key: PageKey) -> Option<Page> {
    store.cache.slc.with(place, |entry| (entry.key == key).then(|| entry.page.clone())).flatten()
}

/// Where the SLC says that a VVBN is, and the CP in which that was true. `None` if it has no page.
pub fn container_lookup(store: &Store, volume: Space, vvbn: Vvbn) -> Option<(Option<Pvbn>, u64)> {
    let (index, slot) = ContainerEntry::place(vvbn.0);
    let read = |entry: &Entry| (ContainerEntry::all(&entry.page)[slot].pvbn(), entry.key.birth());
    store.cache.slc.with(SlcKey(volume, index), read)
}

/// A FlexVol as the last CP published it. It must be taken afresh for each attempt.
#[derive(Clone, Copy)]
pub struct VolumeView<'a> {
    pub store: &'a Store,
    pub space: Space,
    pub container: Tree,
}

impl VolumeView<'_> {
    pub fn key(&self, pointer: &BlockPointer) -> PageKey {
        PageKey::of_volume(self.space, pointer)
    }

    /// Where the container map says that a VVBN is, and the CP in which that was true.
    pub fn translate(&self, loads: &mut Loads, vvbn: Vvbn) -> Attempt<(Pvbn, u64)> {
        let (pvbn, cp) = match container_lookup(self.store, self.space, vvbn) {
            Some(found) => found,
            None => {
                let (index, slot) = ContainerEntry::place(vvbn.0);
                let pointer = loads.metafile_pointer(self.store, &self.container, 0, index)?;
                let page = loads.metafile_block(self.store, &pointer)?;
                let pvbn = ContainerEntry::all(&page)[slot].pvbn();
                let key = PageKey::of_metafile(self.store.space, &pointer);
                self.store.cache.pages.remove(key);
                self.store
                    .cache
                    .slc
                    .insert(SlcKey(self.space, index), Entry { page, key, dirty: 0, version: 0 });
                (pvbn, pointer.birth())
            }
        };
        Ok((pvbn.ok_or(Stop::Damaged)?, cp))
    }

    /// A block of a LUN. A hole is a page of zeros.
    pub fn block(&self, loads: &mut Loads, pointer: &BlockPointer, class: Class) -> Attempt<Page> {
        loads.block(self.store, (self.key(pointer), class), pointer, |loads| {
            if let Some(pin) = self.store.pin_shortcut(pointer) {
                return Ok((pointer.pvbn(), pin));
            }
            let (pvbn, cp) = self.translate(loads, pointer.vvbn())?;
            Ok((pvbn, self.store.pin(pvbn, cp).ok_or(Stop::Damaged)?))
        })
    }

    /// The pointer to a node of a LUN.
    pub fn pointer(
        &self,
        loads: &mut Loads,
        tree: &Tree,
        level: u8,
        index: u64,
    ) -> Attempt<BlockPointer> {
        tree.descend(level, index, |parent, slot| {
            Ok(pointers(&*self.block(loads, parent, Class::Indirect)?)[slot])
        })
    }
}
