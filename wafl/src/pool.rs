//! A pool, as other cores and threads see it.

use std::rc::Rc;
use std::sync::Arc;

use parking_lot::RwLock;
use poller::Drive;
use raid::Array;

use tokio::sync::{mpsc, oneshot};
use uuid::Uuid;

use crate::catalog::{Change, Note, SnapshotEntry, SnapshotInfo, VolumeEntry, VolumeInfo};
use crate::cp::Task;
use crate::engine::Engine;
use crate::error::{Error, Fault};
use crate::home::Home;
use crate::lun::Lun;

use crate::read::ReadMessage;
use crate::status::PoolStatus;
use crate::store::Store;
use crate::write::WriteMessage;

/// What the WAFL component's queue holds. The commands that hosts may have in flight bound it.
pub(crate) enum Message {
    Read(Box<ReadMessage>),
    ReadDone(Box<ReadMessage>),
    Write(Box<WriteMessage>),
    Call(Box<dyn FnOnce(Rc<Home>) + Send>),
    Close,
}

/// The catalog, as of the last CP.
#[derive(Default)]
pub(crate) struct Directory {
    pub luns: Vec<Lun>,
    pub volumes: Vec<VolumeEntry>,
    pub history: Vec<Note>,
}

pub(crate) struct Shared {
    pub engine: Engine,
    pub store: Arc<Store>,
    pub directory: RwLock<Directory>,
    queue: mpsc::UnboundedSender<Message>,
}

impl Shared {
    pub fn new(
        engine: Engine,
        store: Arc<Store>,
    ) -> (Arc<Shared>, mpsc::UnboundedReceiver<Message>) {
        let (queue, receiver) = mpsc::unbounded_channel();
        (Arc::new(Shared { engine, store, directory: RwLock::default(), queue }), receiver)
    }

    /// Once the pool is closed the message is dropped, and its sender finds its reply cancelled.
    pub fn send(&self, message: Message) {
        drop(self.queue.send(message));
    }

    /// Runs a task on the home core. `None` means that the pool is closed.
    pub async fn call<T, F>(&self, task: impl FnOnce(Rc<Home>) -> F + Send + 'static) -> Option<T>
    where
        T: Send + 'static,
        F: Future<Output = T> + 'static,
    {
        let (reply, answer) = oneshot::channel();
        self.send(Message::Call(Box::new(move |home| {
            poller::spawn(async move { drop(reply.send(task(home).await)) });
        })));
        answer.await.ok()
    }

    /// Has the next CP carry out `task`, and waits until that is durable.
    pub async fn perform(&self, task: Task) -> Result<(), Error> {
        let (reply, answer) = oneshot::channel();
        self.send(Message::Call(Box::new(move |home| match home.fault() {
            Some(fault) => drop(reply.send(Err(fault.into()))),
            None => home.schedule.submit(task, reply),
        })));
        answer.await.unwrap_or(Err(Fault::Closed.into()))
    }

    /// What to tell a host of a block that cannot be read: it may be back when a drive is.
    pub fn read_error(&self) -> block::Error {
        if self.store.array.is_faulted() { block::Error::Offline } else { block::Error::Damaged }
    }
}

/// A handle to an open pool. Its methods may be awaited on any executor.
#[derive(Clone)]
pub struct Pool(pub(crate) Arc<Shared>);

/// Whether two handles are to one opening of a pool.
impl PartialEq for Pool {
    fn eq(&self, other: &Pool) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Pool {
    pub fn name(&self) -> &str {
        self.array().name()
    }

    pub fn uuid(&self) -> Uuid {
        self.array().uuid()
    }

    pub fn array(&self) -> &Array {
        &self.0.store.array
    }

    pub async fn status(&self) -> PoolStatus {
        let closed =
            || PoolStatus { fault: Some(Fault::Closed.to_string()), ..PoolStatus::default() };
        let status = async |home: Rc<Home>| PoolStatus {
            lost_blocks: home.maintenance.lost_blocks(),
            ..home.status()
        };
        self.0.call(status).await.unwrap_or_else(closed)
    }

    /// Returns once the change is durable. After `Error::Faulted`, it may or may not have been made.
    pub async fn change(&self, change: Change) -> Result<(), Error> {
        self.change_all(vec![change]).await
    }

    /// Makes the changes in order and in one CP, so a crash keeps all or none. If one is refused,
    /// those before it stand, and those after it are not tried.
    pub async fn change_all(&self, changes: Vec<Change>) -> Result<(), Error> {
        self.0.perform(Task::Changes(changes)).await
    }

    /// Takes a consistency point.
    pub async fn sync(&self) -> Result<(), Error> {
        self.0.perform(Task::Sync).await
    }

    /// Starts a scrub unless one is running. [`PoolStatus::scrub`] is `None` again when it has ended.
    pub async fn scrub(&self) -> Result<(), Error> {
        self.0.perform(Task::BeginScrub).await
    }

    /// Puts `new` in the place of the drive last known as `old`, and starts to rebuild it.
    /// [`PoolStatus::rebuild`] is `None` again when that has ended.
    pub async fn replace(&self, old: String, new: Drive) -> Result<(), Error> {
        self.with_array(async move |array| array.replace(&old, new).await).await
    }

    /// Adds a drive that takes over by itself from any that fails.
    pub async fn add_spare(&self, drive: Drive) -> Result<(), Error> {
        self.with_array(async move |array| array.add_spare(drive).await).await
    }

    pub async fn remove_spare(&self, path: String) -> Result<(), Error> {
        self.with_array(async move |array| array.remove_spare(&path).await).await
    }

    /// Reads every drive's labels and roots, and fails those that have lost them. Otherwise nothing
    /// would notice a drive that goes, or is overwritten, while no host needs it.
    pub async fn vet_drives(&self) -> Result<(), Error> {
        self.with_array(async |array| Ok(array.scrub_labels().await.map(drop)?)).await
    }

    async fn with_array(
        &self,
        action: impl AsyncFnOnce(&Array) -> Result<(), raid::Error> + Send + 'static,
    ) -> Result<(), Error> {
        let done = self.0.call(|home| async move {
            home.fault().map_or(Ok(()), Err)?;
            action(&home.shared.store.array).await?;
            home.maintenance.wake();
            Ok(())
        });
        done.await.unwrap_or(Err(Fault::Closed.into()))
    }

    /// Takes a last consistency point, and stops. The drives are released with the last handle.
    /// If that CP fails, the log still has what was acknowledged.
    pub async fn close(&self) -> Result<(), Error> {
        let synced = self.sync().await;
        self.0.call(|home| async move { home.stop(Fault::Closed) }).await;
        self.0.send(Message::Close);
        self.0.queue.closed().await;
        synced
    }

    /// Those that are not in snapshots, oldest first.
    pub fn luns(&self) -> Vec<Lun> {
        self.0
            .directory
            .read()
            .luns
            .iter()
            .filter(|lun| lun.snapshot().is_none())
            .cloned()
            .collect()
    }

    /// Those in snapshots too.
    pub fn all_luns(&self) -> Vec<Lun> {
        self.0.directory.read().luns.clone()
    }

    /// Oldest first. A closed pool has none.
    pub async fn volumes(&self) -> Vec<VolumeInfo> {
        let list = async |home: Rc<Home>| {
            let volumes = home.volumes.borrow();
            volumes.values().filter_map(|state| state.info.clone()).collect()
        };
        self.0.call(list).await.unwrap_or_default()
    }

    /// The latest of what [`Change::Note`] has stored, oldest first.
    pub fn history(&self) -> Vec<Note> {
        self.0.directory.read().history.clone()
    }

    pub fn lun(&self, volume: &str, name: &str) -> Option<Lun> {
        self.find(volume, None, name)
    }

    pub fn snapshots(&self) -> Vec<SnapshotInfo> {
        let of = |volume: &VolumeEntry, snapshot: &SnapshotEntry| SnapshotInfo {
            volume: volume.name.clone(),
            name: snapshot.name.clone(),
            created: snapshot.created,
        };
        let volumes = &self.0.directory.read().volumes;
        volumes.iter().flat_map(|volume| volume.snapshots.iter().map(|it| of(volume, it))).collect()
    }

    /// Oldest first.
    pub fn snapshots_of(&self, volume: &str) -> Vec<SnapshotEntry> {
        self.with_volume(volume, |entry| entry.snapshots.clone()).unwrap_or_default()
    }

    pub fn volume_names(&self) -> Vec<String> {
        self.0.directory.read().volumes.iter().map(|volume| volume.name.clone()).collect()
    }

    /// What [`Change::SetLabel`] last stored.
    pub fn label(&self, volume: &str, key: &str) -> Option<serde_json::Value> {
        self.with_volume(volume, |entry| entry.labels.get(key).cloned())?
    }

    fn with_volume<T>(&self, name: &str, read: impl FnOnce(&VolumeEntry) -> T) -> Option<T> {
        self.0.directory.read().volumes.iter().find(|volume| volume.name == name).map(read)
    }

    /// A LUN as a snapshot holds it. It is read-only.
    pub fn snapshot_lun(&self, volume: &str, snapshot: &str, name: &str) -> Option<Lun> {
        self.find(volume, Some(snapshot), name)
    }

    fn find(&self, volume: &str, snapshot: Option<&str>, name: &str) -> Option<Lun> {
        let named =
            |lun: &&Lun| (lun.volume(), lun.snapshot(), lun.name()) == (volume, snapshot, name);
        self.0.directory.read().luns.iter().find(named).cloned()
    }
}
