//! A LUN, as the protocols see it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use block::{Extent, Info, MAX_TRANSFER};
use parking_lot::Mutex;
use poller::Payload;
use poller::timers::{Kind, Stage, Trace};
use tokio::sync::oneshot;

use crate::cache::{LunAttributes, VolumeAttributes};
use crate::catalog::LunEntry;
use crate::cp::Task;
use crate::error::Error;
use crate::format::{BLOCK, LunId, VolumeId};
use crate::loads::{Loads, load};
use crate::pool::{Message, Shared};
use crate::read::{self, Span};
use crate::write::{Reply, WriteMessage};

/// A handle to a LUN. Its I/O must be awaited on a core.
#[derive(Clone)]
pub struct Lun(Arc<Inner>);

struct Inner {
    pool: Arc<Shared>,
    id: LunId,
    volume_id: VolumeId,
    volume: String,
    snapshot: Option<String>,
    name: String,
    attributes: LunAttributes,
    reserved: bool,
    used_blocks: AtomicU64,
    export: Mutex<Option<serde_json::Value>>,
    limits: Mutex<Option<serde_json::Value>>,
    reservations: Mutex<Option<String>>,
}

impl Lun {
    pub(crate) fn new(
        pool: Arc<Shared>,
        id: LunId,
        entry: &LunEntry,
        volume: &str,
        parent: Arc<VolumeAttributes>,
    ) -> Lun {
        let &LunEntry { uuid, size, block_size, .. } = entry;
        let info =
            Info { uuid, size, block_size, read_only: entry.snapshot.is_some(), boundary: None };
        Lun(Arc::new(Inner {
            attributes: LunAttributes::new(pool.store.cache.new_space(), info, parent),
            pool,
            id,
            volume_id: entry.volume,
            volume: volume.into(),
            snapshot: entry.snapshot.clone(),
            name: entry.name.clone(),
            reserved: entry.reserved,
            used_blocks: AtomicU64::new(0),
            export: Mutex::default(),
            limits: Mutex::default(),
            reservations: Mutex::default(),
        }))
    }

    pub fn volume(&self) -> &str {
        &self.0.volume
    }

    /// The snapshot that it is part of.
    pub fn snapshot(&self) -> Option<&str> {
        self.0.snapshot.as_deref()
    }

    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// Whether its space is guaranteed.
    pub fn is_reserved(&self) -> bool {
        self.0.reserved
    }

    /// Its key in the timers' reports, which no other LUN of this engine ever has.
    pub fn number(&self) -> u32 {
        self.0.attributes.space.0
    }

    /// The data that it held at the last CP, whether or not that is shared.
    pub fn used_bytes(&self) -> u64 {
        self.0.used_blocks.load(Ordering::Relaxed) * BLOCK
    }

    /// What [`crate::Change::SetExport`] last stored.
    pub fn export(&self) -> Option<serde_json::Value> {
        self.0.export.lock().clone()
    }

    /// What [`crate::Change::SetLimits`] last stored.
    pub fn limits(&self) -> Option<serde_json::Value> {
        self.0.limits.lock().clone()
    }

    pub(crate) fn id(&self) -> LunId {
        self.0.id
    }

    pub(crate) fn volume_id(&self) -> VolumeId {
        self.0.volume_id
    }

    pub(crate) fn pool(&self) -> &Arc<Shared> {
        &self.0.pool
    }

    pub(crate) fn attributes(&self) -> &LunAttributes {
        &self.0.attributes
    }

    pub(crate) fn set_used_blocks(&self, blocks: u64) {
        self.0.used_blocks.store(blocks, Ordering::Relaxed);
    }

    pub(crate) fn set_settings(&self, entry: &LunEntry) {
        self.0.attributes.set_size(entry.size);
        self.0.export.lock().clone_from(&entry.export);
        self.0.limits.lock().clone_from(&entry.limits);
        self.0.reservations.lock().clone_from(&entry.reservations);
    }

    /// Writes `data`, or without any, unmaps.
    async fn mutate(
        &self,
        (offset, len): (u64, u64),
        data: Option<Payload>,
        expected: Option<Box<Payload>>,
        trace: &mut Trace,
    ) -> block::Result<()> {
        self.0.attributes.info().check_write(offset, len)?;
        if data.is_some() && len > MAX_TRANSFER as u64 {
            return Err(block::Error::OutOfRange);
        }
        if len == 0 {
            return Ok(());
        }
        trace.describe(self.number(), if data.is_some() { Kind::Write } else { Kind::Unmap }, len);
        trace.enter(Stage::Wafl);
        let blocks = data.map(|data| WriteMessage::cut(offset, &data));
        let (to, answer) = oneshot::channel();
        trace.enter(Stage::WaflWait);
        let (lun, bytes, reply) = (self.0.id, offset..offset + len, Reply { trace: *trace, to });
        let message = WriteMessage { lun, bytes, blocks, expected, loads: Loads::default(), reply };
        self.0.pool.send(Message::Write(Box::new(message)));
        let (result, back) = answer.await.unwrap_or((Err(block::Error::Offline), *trace));
        *trace = back;
        trace.enter(Stage::Protocol);
        result
    }
}

impl block::Lun for Lun {
    fn info(&self) -> Info {
        self.0.attributes.info()
    }

    async fn read(&self, offset: u64, len: usize, trace: &mut Trace) -> block::Result<Payload> {
        self.0.attributes.info().check(offset, len as u64)?;
        if len == 0 || len > MAX_TRANSFER {
            return if len == 0 { Ok(Payload::default()) } else { Err(block::Error::OutOfRange) };
        }
        trace.describe(self.number(), Kind::Read, len as u64);
        read::read(self, Span { offset, len }, trace).await
    }

    fn write(
        &self,
        offset: u64,
        data: Payload,
        trace: &mut Trace,
    ) -> impl Future<Output = block::Result<()>> {
        self.mutate((offset, data.len() as u64), Some(data), None, trace)
    }

    fn unmap(
        &self,
        offset: u64,
        len: u64,
        trace: &mut Trace,
    ) -> impl Future<Output = block::Result<()>> {
        self.mutate((offset, len), None, None, trace)
    }

    async fn compare_and_write(
        &self,
        offset: u64,
        expected: Payload,
        data: Payload,
        trace: &mut Trace,
    ) -> block::Result<()> {
        if expected.len() != data.len() {
            return Err(block::Error::OutOfRange);
        }
        self.mutate((offset, data.len() as u64), Some(data), Some(Box::new(expected)), trace).await
    }

    async fn extent(&self, offset: u64) -> block::Result<Extent> {
        let (info, id) = (self.0.attributes.info(), self.0.id);
        info.check(offset, info.block_size.into())?;
        let found = self.0.pool.call(move |home| async move {
            let attempt = |loads: &mut Loads| match home.luns.borrow().get(&id) {
                None => Ok(Err(block::Error::Deleted)),
                Some(state) if state.ends_before(offset + 1) => Ok(Err(block::Error::OutOfRange)),
                Some(state) => home.extent(state, offset, loads).map(Ok),
            };
            load(&home.shared.store, attempt).await.map_err(|_| home.shared.read_error())?
        });
        found.await.unwrap_or(Err(block::Error::Offline))
    }

    fn saved_reservations(&self) -> Option<String> {
        self.0.reservations.lock().clone()
    }

    async fn save_reservations(&self, state: Option<String>) -> block::Result<()> {
        self.0.pool.perform(Task::SaveReservations(self.0.id, state)).await.map_err(|error| {
            match error {
                Error::NotFound(_) => block::Error::Deleted,
                _ => block::Error::Offline,
            }
        })
    }
}
