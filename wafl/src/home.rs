//! What a pool keeps on its home core, and the WAFL component that serves its queue there.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Arc;

use poller::Signal;
use raid::{Array, Root};
use rustc_hash::FxHashMap;
use tokio::sync::mpsc;
use zerocopy::FromBytes;

use crate::alloc::{AllocationAreas, Writer};
use crate::cache::VolumeAttributes;
use crate::catalog::VolumeInfo;
use crate::cp::{ConsistencyPoint, Delayed, Metadata, Progress, Schedule};
use crate::engine::Engine;
use crate::error::{Error, Fault};
use crate::format::{BLOCK, LunId, Superblock, Tree, VolumeId};
use crate::loads::VolumeView;
use crate::lun::Lun;
use crate::maintenance::{self, Maintenance};
use crate::nvlog::{self, NvLog, Replayed};
use crate::pool::{Message, Shared};
use crate::read;
use crate::snapshot_schedule;
use crate::status::PoolStatus;
use crate::store::Store;
use crate::write::{self, Admission, Generation};

pub struct LunState {
    pub lun: Lun,
    /// As the last CP left it.
    pub tree: Tree,
    /// What the running CP is writing, and what has come since it began.
    pub frozen: Rc<Generation>,
    pub open: Generation,
}

impl LunState {
    pub fn new(lun: Lun) -> LunState {
        LunState { lun, tree: Tree::default(), frozen: Rc::default(), open: Generation::default() }
    }

    /// A request was within the LUN when it was sent, but the LUN may have shrunk since.
    pub fn ends_before(&self, offset: u64) -> bool {
        self.lun.attributes().info().size < offset
    }
}

pub struct VolumeState {
    pub attributes: Arc<VolumeAttributes>,
    pub container: Tree,
    /// A snapshot or clone may hold some of its LUNs' blocks.
    pub shares: bool,
    /// Some of its trees have had indirect blocks given up for lost.
    pub has_lost: bool,
    /// What was deleted from it is still being freed.
    pub reaping: bool,
    /// `None` once it is deleted.
    pub info: Option<VolumeInfo>,
}

pub struct Home {
    pub shared: Arc<Shared>,

    pub luns: RefCell<FxHashMap<LunId, LunState>>,
    pub volumes: RefCell<BTreeMap<VolumeId, VolumeState>>,
    /// As the last CP left it.
    pub bitmap: Cell<Tree>,
    /// The frees that the bitmap does not show.
    pub delayed: Delayed,
    pub maintenance: Maintenance,
    pub log: Rc<NvLog>,
    pub admission: Admission,
    pub schedule: Schedule,
    pub progress: Rc<Progress>,
    /// The hour up to which scheduled snapshots have been taken, if there are any to take.
    pub schedules_served: Cell<Option<u64>>,
    pub stopped: Signal,
    dirty_luns: RefCell<BTreeSet<LunId>>,
    fault: Cell<Option<Fault>>,
    pub figures: RefCell<PoolStatus>,
}

pub fn superblock_of(root: &Root) -> Result<Superblock, Error> {
    let superblock = Superblock::read_from_prefix(&root.payload).map(|(superblock, _)| superblock);
    superblock.map_err(|_| Error::Unreadable("its root is too short".into()))
}

/// Brings a pool up on this core: replays its log, and makes the result durable in a CP, which also
/// starts a new log. If that CP fails, the pool still opens, so that it can be read.
pub async fn open(engine: Engine, array: Array, root: Root) -> Result<Arc<Shared>, Error> {
    let (cp, queue) = mount(engine, array.clone(), root).await.map_err(|error| match error {
        // Metadata that cannot be read for want of drives is not damaged.
        Error::Faulted(_) if array.is_faulted() => Fault::Drives.into(),
        error => error,
    })?;
    let (home, shared) = (cp.home.clone(), cp.home.shared.clone());
    poller::spawn(cp.serve());
    poller::spawn(home.clone().resume_writes());
    poller::spawn(maintenance::serve(home.clone()));
    poller::spawn(snapshot_schedule::serve(home.clone()));
    poller::spawn(home.serve(queue));
    Ok(shared)
}

/// All of [`open`] but for starting the pool's tasks.
pub async fn mount(
    engine: Engine,
    array: Array,
    root: Root,
) -> Result<(ConsistencyPoint, mpsc::UnboundedReceiver<Message>), Error> {
    let superblock = superblock_of(&root)?;
    let store = Arc::new(Store::new(array.clone(), engine.cache().clone()));
    let metadata = Metadata::load(&store, &superblock).await?;
    let areas = AllocationAreas::load(&store, &superblock, engine.without()).await?;
    let progress = Rc::<Progress>::default();
    let writer = Writer::new(store.clone(), areas, engine.cores(), progress.clone());
    let (shared, queue) = Shared::new(engine, store);
    let home =
        Rc::new(Home::new(shared, root.epoch, progress, metadata.space.frees.delayed.clone()));
    let mut cp = ConsistencyPoint::new(home.clone(), metadata, writer, root.cp).await?;
    tracing::debug!(pool = array.name(), "replaying the log");
    let replay = nvlog::replay(&array, &superblock.log, |lun, step| {
        let size = home.luns.borrow().get(&lun).map(|state| state.lun.attributes().info().size);
        if size.is_some_and(|size| step.range().end <= size / BLOCK) {
            write::apply(&home, lun, &step, nvlog::REPLAYED);
        }
    });
    let Replayed { commits, areas } = replay.await?;
    if commits > 0 {
        tracing::info!(pool = array.name(), commits, "replayed the log");
    }
    cp.withhold(&areas).await?;
    cp.run(false).await;
    if home.fault().is_some() {
        home.log.strand_replay();
    }
    Ok((cp, queue))
}

impl Home {
    fn new(shared: Arc<Shared>, epoch: u64, progress: Rc<Progress>, delayed: Delayed) -> Home {
        let array = &shared.store.array;
        shared.engine.count_pool(1);
        Home {
            delayed,
            log: Rc::new(NvLog::new(array.clone(), epoch, progress.clone())),
            shared,
            progress,
            luns: RefCell::default(),
            volumes: RefCell::default(),
            bitmap: Cell::default(),
            maintenance: Maintenance::default(),
            admission: Admission::default(),
            schedule: Schedule::default(),
            schedules_served: Cell::default(),
            stopped: Signal::default(),
            dirty_luns: RefCell::default(),
            fault: Cell::new(None),
            figures: RefCell::default(),
        }
    }

    async fn serve(self: Rc<Self>, mut queue: mpsc::UnboundedReceiver<Message>) {
        while let Some(message) = queue.recv().await {
            match message {
                Message::Read(message) => read::handle(&self, message),
                Message::ReadDone(message) => read::read_done(message),
                Message::Write(message) => write::handle(&self, message),
                Message::Call(action) => action(self.clone()),
                Message::Close => break,
            }
        }
    }

    async fn resume_writes(self: Rc<Self>) {
        while self.fault().is_none() {
            self.progress.signal.next().await;
            write::resume_waiting(&self);
        }
    }

    pub fn fault(&self) -> Option<Fault> {
        self.fault.get().or_else(|| self.shared.store.array.is_faulted().then_some(Fault::Drives))
    }

    /// Stops all writing for good, and gives the first cause. Reads go on where they can.
    pub fn stop(&self, fault: Fault) -> Fault {
        let fault = self.fault().unwrap_or(fault);
        if self.fault.replace(Some(fault)).is_none() && fault != Fault::Closed {
            tracing::error!(
                pool = self.shared.store.array.name(),
                "the pool has stopped writing: {fault}"
            );
        }
        self.progress.end();
        self.maintenance.wake();
        self.stopped.notify();
        self.schedule.want();
        fault
    }

    pub fn view(&self, state: &LunState) -> VolumeView<'_> {
        let container = self.volumes.borrow()[&state.lun.volume_id()].container;
        VolumeView {
            store: &self.shared.store,
            space: state.lun.attributes().volume.space,
            container,
        }
    }

    /// The most blocks that one generation may take.
    pub fn generation_limit(&self) -> u64 {
        self.admission.space().reserve.generation().min(self.shared.engine.memory_share() / 2)
    }

    /// The most dirty blocks that a CP keeps of one metafile.
    pub fn spill_at(&self) -> u64 {
        (self.shared.engine.memory_share() / 5).max(32)
    }

    pub fn note_dirty(&self, lun: &Lun, blocks: u64) {
        self.dirty_luns.borrow_mut().insert(lun.id());
        self.admission.charge(lun.volume_id(), blocks);
        self.schedule.note_dirty();
    }

    /// Hands the open generation to a CP. Gives the LUNs in it, and the blocks that it may take.
    pub fn freeze(&self) -> (Vec<LunId>, u64) {
        let (dirty, mut luns) = (self.dirty_luns.take(), self.luns.borrow_mut());
        for id in &dirty {
            if let Some(state) = luns.get_mut(id) {
                assert!(
                    state.frozen.next_changed(0).is_none(),
                    "the last CP left dirty blocks behind"
                );
                state.frozen = Rc::new(std::mem::take(&mut state.open));
            }
        }
        (dirty.into_iter().collect(), self.admission.freeze())
    }

    pub fn frozen(&self, id: LunId) -> Option<(Lun, Rc<Generation>)> {
        self.luns.borrow().get(&id).map(|state| (state.lun.clone(), state.frozen.clone()))
    }

    /// Reads and writes of the drives so far.
    pub fn transfers(&self) -> u64 {
        self.shared.store.array.status().drives.iter().map(|drive| drive.reads + drive.writes).sum()
    }
}

impl Drop for Home {
    fn drop(&mut self) {
        self.volumes.get_mut().values().for_each(|volume| volume.attributes.unmount());
        // The handles refer back to the pool, and would keep its drives open.
        self.shared.directory.write().luns.clear();
        self.shared.engine.count_pool(-1);
    }
}
