//! A LUN as hosts hold it: the handle stays the same while what is behind it changes pools.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwap;
use block::{Error, Extent, Info, Result};
use crossbeam::utils::CachePadded;
use futures_util::future::join_all;
use parking_lot::Mutex;
use poller::timers::Trace;
use poller::{PAGE_SIZE, Payload, PerCore};
use tokio::sync::{OwnedRwLockWriteGuard, RwLock, RwLockReadGuard};
use wafl::Runs;

use crate::parts::Parts;

/// A LUN of a plain volume or of a group. Its I/O must be awaited on a core.
#[derive(Clone)]
pub struct Lun(Arc<Inner>);

struct Inner {
    backing: ArcSwap<Backing>,
    views: PerCore<Mutex<Option<View>>>,
    /// Changes share it. A [`Fence`] has it alone.
    gate: Arc<RwLock<()>>,
    pace: ArcSwap<Option<Arc<Pace>>>,
}

/// One core's hold on the backing. Its commands count their references in this, which no other core writes.
type View = Arc<CachePadded<Arc<Backing>>>;

pub(crate) enum Backing {
    Plain(wafl::Lun),
    Parts(Box<Parts>),
    Gone(Info, Error),
}

/// While it lives, no change to its LUNs is in flight. Reads go on.
pub struct Fence {
    _gates: Vec<OwnedRwLockWriteGuard<()>>,
}

impl Fence {
    pub async fn raise(luns: &[Lun]) -> Fence {
        Fence { _gates: join_all(luns.iter().map(|lun| lun.0.gate.clone().write_owned())).await }
    }

    /// Gives up if a change in flight is stuck, so that it does not hold up all the others.
    pub async fn raise_within(limit: Duration, luns: &[Lun]) -> crate::Result<Fence> {
        poller::timeout(limit, Fence::raise(luns)).await.ok_or_else(|| {
            crate::Error::Unavailable(format!("writes in flight took over {limit:?}: try again"))
        })
    }
}

/// Slows the writes of some LUNs, so that a copy of them can catch up.
pub struct Pace {
    nanos_per_block: u64,
    next: AtomicU64,
}

impl Pace {
    pub fn new(per_block: Duration) -> Arc<Pace> {
        Arc::new(Pace { nanos_per_block: per_block.as_nanos() as u64, next: AtomicU64::new(0) })
    }

    async fn wait(&self, bytes: usize) {
        let cost = bytes.div_ceil(PAGE_SIZE) as u64 * self.nanos_per_block;
        self.next.fetch_max(poller::now().as_nanos() as u64, Relaxed);
        poller::sleep_until(Duration::from_nanos(self.next.fetch_add(cost, Relaxed))).await;
    }
}

impl From<wafl::Lun> for Lun {
    fn from(lun: wafl::Lun) -> Lun {
        Lun::new(Backing::Plain(lun))
    }
}

impl Lun {
    pub(crate) fn new(backing: Backing) -> Lun {
        let backing = ArcSwap::from_pointee(backing);
        let (views, gate, pace) = Default::default();
        Lun(Arc::new(Inner { backing, views, gate, pace }))
    }

    /// Whether both lead to one LUN, in one opening of its pool or group.
    pub fn is(&self, other: &Lun) -> bool {
        match (&*self.backing(), &*other.backing()) {
            (Backing::Plain(mine), Backing::Plain(theirs)) => mine.number() == theirs.number(),
            _ => Arc::ptr_eq(&self.0, &other.0),
        }
    }

    /// Whether its space is guaranteed.
    pub fn is_reserved(&self) -> bool {
        matches!(&*self.backing(), Backing::Plain(lun) if lun.is_reserved())
    }

    /// The LUNs that hold its data now: one, or one on each member.
    fn holders(&self) -> Vec<wafl::Lun> {
        match &**self.0.backing.load() {
            Backing::Plain(lun) => vec![lun.clone()],
            Backing::Parts(parts) => parts.present().map(|(_, it)| it.data.clone()).collect(),
            Backing::Gone(..) => Vec::new(),
        }
    }

    /// Its keys in the timers' reports.
    pub fn numbers(&self) -> Vec<u32> {
        self.holders().iter().map(wafl::Lun::number).collect()
    }

    pub fn used_bytes(&self) -> u64 {
        self.holders().iter().map(wafl::Lun::used_bytes).sum()
    }

    pub fn set_pace(&self, pace: Option<Arc<Pace>>) {
        self.0.pace.store(Arc::new(pace));
    }

    /// Puts a copy of a plain LUN behind the handle. Without one, the LUN is offline for good.
    pub fn repoint(&self, fence: &Fence, to: Option<wafl::Lun>) {
        let gone = || Backing::Gone(block::Lun::info(self), Error::Offline);
        self.replace(fence, to.map_or_else(gone, Backing::Plain));
    }

    pub(crate) fn replace(&self, _: &Fence, backing: Backing) {
        let views = Vec::from_iter(self.0.views.all().map(Mutex::lock));
        let old = self.0.backing.swap(Arc::new(backing));
        views.into_iter().for_each(|mut view| *view = None);
        if let Backing::Parts(old) = &*old {
            old.directory.retire();
        }
    }

    fn view(&self) -> View {
        self.0.views.mine().lock().get_or_insert_with(|| Arc::new(self.backing().into())).clone()
    }

    pub(crate) fn backing(&self) -> Arc<Backing> {
        self.0.backing.load_full()
    }

    /// Runs `action` as a change, between fences.
    pub(crate) async fn with_parts<T>(
        &self,
        action: impl AsyncFnOnce(&Parts) -> Result<T>,
    ) -> Result<T> {
        let _open = self.0.gate.read().await;
        match &*self.backing() {
            Backing::Parts(parts) => action(parts).await,
            _ => Err(Error::Deleted),
        }
    }

    async fn enter(&self, bytes: usize) -> RwLockReadGuard<'_, ()> {
        let pace = Option::clone(&self.0.pace.load());
        if let Some(pace) = pace {
            Box::pin(pace.wait(bytes)).await;
        }
        self.0.gate.read().await
    }

    /// Whether a read that failed did so only because `tried` was being replaced.
    async fn is_replaced(&self, tried: &Arc<Backing>, error: Error) -> bool {
        matches!(error, Error::Deleted | Error::Offline) && {
            let _open = self.0.gate.read().await;
            !Arc::ptr_eq(tried, &self.0.backing.load())
        }
    }

    async fn mutate(
        &self,
        offset: u64,
        expected: Option<Payload>,
        data: Payload,
        trace: &mut Trace,
    ) -> Result<()> {
        let _open = self.enter(data.len()).await;
        let backing = self.view();
        let result = match (&***backing, expected) {
            (Backing::Plain(lun), None) => block::Lun::write(lun, offset, data, trace).await,
            (Backing::Plain(lun), Some(old)) => {
                block::Lun::compare_and_write(lun, offset, old, data, trace).await
            }
            (Backing::Parts(parts), old) => Box::pin(parts.write(offset, old, data, trace)).await,
            (Backing::Gone(_, error), _) => Err(*error),
        };
        result.map_err(|error| backing.explain(error))
    }

    /// The first changes since `base`, a LUN of the same volume. See [`wafl::Lun::changes`].
    pub async fn changes(&self, base: Option<&Lun>, from: u64) -> Result<Runs> {
        let (mine, theirs) = (self.backing(), base.map(Lun::backing));
        let bytes = from..mine.info().size;
        let found = match (&*mine, theirs.as_deref()) {
            _ if bytes.is_empty() => Ok(Runs { runs: Vec::new(), next: from }),
            (Backing::Plain(lun), None) => lun.changes(None, bytes).await,
            (Backing::Plain(lun), Some(Backing::Plain(base))) => {
                lun.changes(Some(base), bytes).await
            }
            (Backing::Parts(lun), None) => lun.changes(None, bytes).await,
            (Backing::Parts(lun), Some(Backing::Parts(base))) => {
                lun.changes(Some(base), bytes).await
            }
            _ => Err(Error::Deleted),
        };
        // The walk takes no part in fences, so what it saw of a LUN that has changed may be wrong.
        let is_current = Arc::ptr_eq(&mine, &self.backing())
            && base.zip(theirs).is_none_or(|(base, theirs)| Arc::ptr_eq(&theirs, &base.backing()));
        if is_current { found } else { Box::pin(self.changes(base, from)).await }
    }

    /// About what share of its blocks `other`, a LUN of the same volume, holds too.
    pub async fn likeness(&self, other: &Lun) -> Result<f64> {
        match (&*self.backing(), &*other.backing()) {
            (Backing::Plain(mine), Backing::Plain(theirs)) => mine.likeness(theirs).await,
            (Backing::Parts(mine), Backing::Parts(theirs)) => mine.likeness(theirs).await,
            _ => Err(Error::Deleted),
        }
    }
}

impl Backing {
    fn info(&self) -> Info {
        match self {
            Backing::Plain(lun) => block::Lun::info(lun),
            Backing::Parts(parts) => parts.info,
            Backing::Gone(info, _) => *info,
        }
    }

    /// A member's LUN that has gone is on its way to another pool.
    fn explain(&self, error: Error) -> Error {
        match (self, error) {
            (Backing::Parts(_), Error::Deleted) => Error::Offline,
            _ => error,
        }
    }
}

impl block::Lun for Lun {
    fn info(&self) -> Info {
        self.0.backing.load().info()
    }

    async fn read(&self, offset: u64, len: usize, trace: &mut Trace) -> Result<Payload> {
        loop {
            let backing = self.view();
            let result = match &***backing {
                Backing::Plain(lun) => lun.read(offset, len, trace).await,
                Backing::Parts(parts) => parts.read(offset, len, trace).await,
                Backing::Gone(_, error) => return Err(*error),
            };
            match result {
                Err(error) if Box::pin(self.is_replaced(&backing, error)).await => {}
                result => return result.map_err(|error| backing.explain(error)),
            }
        }
    }

    fn write(
        &self,
        offset: u64,
        data: Payload,
        trace: &mut Trace,
    ) -> impl Future<Output = Result<()>> {
        self.mutate(offset, None, data, trace)
    }

    fn compare_and_write(
        &self,
        offset: u64,
        expected: Payload,
        data: Payload,
        trace: &mut Trace,
    ) -> impl Future<Output = Result<()>> {
        self.mutate(offset, Some(expected), data, trace)
    }

    async fn unmap(&self, offset: u64, len: u64, trace: &mut Trace) -> Result<()> {
        self.info().check_write(offset, len)?;
        let mut left = offset..offset + len;
        while !left.is_empty() {
            let (_open, backing) = (self.enter(PAGE_SIZE).await, self.backing());
            left.start = match &*backing {
                Backing::Plain(lun) => return lun.unmap(offset, len, trace).await,
                Backing::Parts(parts) => Box::pin(parts.unmap_some(left.clone(), trace))
                    .await
                    .map_err(|error| backing.explain(error))?,
                Backing::Gone(_, error) => return Err(*error),
            };
            if !left.is_empty() {
                poller::yield_now().await;
            }
        }
        Ok(())
    }

    async fn extent(&self, offset: u64) -> Result<Extent> {
        loop {
            let backing = self.backing();
            let result = match &*backing {
                Backing::Plain(lun) => lun.extent(offset).await,
                Backing::Parts(parts) => parts.extent(offset).await,
                Backing::Gone(_, error) => return Err(*error),
            };
            match result {
                Err(error) if self.is_replaced(&backing, error).await => {}
                result => return result.map_err(|error| backing.explain(error)),
            }
        }
    }

    fn saved_reservations(&self) -> Option<String> {
        match &*self.backing() {
            Backing::Plain(lun) => lun.saved_reservations(),
            Backing::Parts(parts) => parts.common.group()?.reservations(parts.info.uuid),
            Backing::Gone(..) => None,
        }
    }

    async fn save_reservations(&self, state: Option<String>) -> Result<()> {
        let (open, backing) = (self.0.gate.read().await, self.backing());
        match &*backing {
            Backing::Plain(lun) => lun.save_reservations(state).await,
            Backing::Parts(parts) => {
                // They go in the group's record, which whoever raises a fence has locked first.
                drop(open);
                let group = parts.common.group().ok_or(Error::Offline)?;
                Ok(Box::pin(group.save_reservations(parts.info.uuid, state)).await?)
            }
            Backing::Gone(_, error) => Err(*error),
        }
    }
}
