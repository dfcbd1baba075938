//! The RAID and Storage components (*Read paths* §2.1), and the message that a read travels in.
//!
//! Each core has both, and a read uses those of its connection's core. WAFL is on the pool's core.

use std::ops::Range;
use std::sync::Arc;

use poller::timers::{Outcome, Path, Stage, Trace};
use poller::{CoreHandle, Drive, Payload};
use smallvec::SmallVec;
use tokio::sync::{mpsc, oneshot};

use super::iobuffer::{IoBuffers, recycle};
use super::{Span, fastpath, legacy};
use crate::format::LunId;
use crate::home::Home;
use crate::loads::{Attempt, Loads};
use crate::lun::Lun;
use crate::pool::{Message, Shared};

pub enum RaidMessage {
    Read(Box<ReadMessage>),
    ReadDone(Box<ReadMessage>),
}

pub enum StorageMessage {
    Legacy(Box<ReadMessage>),
    Fastpath(Box<ReadMessage>),
}

/// One core's queues. The commands that hosts may have in flight bound them.
pub struct Components {
    raid: mpsc::UnboundedSender<RaidMessage>,
    storage: mpsc::UnboundedSender<StorageMessage>,
}

impl Components {
    pub fn start(core: &CoreHandle) -> Components {
        let (raid, mut raid_queue) = mpsc::unbounded_channel();
        let (storage, mut storage_queue) = mpsc::unbounded_channel();
        core.spawn(|| async move {
            while let Some(message) = raid_queue.recv().await {
                match message {
                    RaidMessage::Read(message) => legacy::raid_read(message.running(Stage::Raid)),
                    RaidMessage::ReadDone(message) => {
                        legacy::raid_read_done(message.running(Stage::Raid))
                    }
                }
            }
        });
        core.spawn(|| async move {
            while let Some(message) = storage_queue.recv().await {
                match message {
                    StorageMessage::Legacy(read) => poller::spawn(async {
                        legacy::storage_read(read.running(Stage::Storage)).await
                    }),
                    StorageMessage::Fastpath(read) => poller::spawn(fastpath::storage_read(read)),
                }
            }
        });
        Components { raid, storage }
    }
}

pub struct ReadMessage {
    pub pool: Arc<Shared>,
    pub lun: LunId,
    pub span: Span,
    pub path: Path,
    pub trace: Trace,
    pub loads: Loads,
    pub buffers: IoBuffers,
    /// From RAID to Storage: a run of the missing buffers, and where to read it.
    pub transfers: SmallVec<[(Range<usize>, Drive, u64); 2]>,
    used_drive: bool,
    core: usize,
    reply: oneshot::Sender<(block::Result<Payload>, Trace)>,
}

impl ReadMessage {
    /// Steps 1 and 8.
    pub async fn send(
        lun: &Lun,
        span: Span,
        path: Path,
        trace: &mut Trace,
    ) -> block::Result<Payload> {
        let (reply, answer) = oneshot::channel();
        let mut message = Box::new(ReadMessage {
            pool: lun.pool().clone(),
            lun: lun.id(),
            span,
            path,
            trace: *trace,
            loads: Loads::default(),
            buffers: IoBuffers::default(),
            transfers: SmallVec::new(),
            used_drive: false,
            core: poller::core_index(),
            reply,
        });
        message.trace.enter(Stage::WaflWait);
        lun.pool().send(Message::Read(message));
        let (result, back) = answer.await.unwrap_or((Err(block::Error::Offline), *trace));
        *trace = back;
        trace.enter(Stage::Protocol);
        result
    }

    fn running(mut self: Box<Self>, stage: Stage) -> Box<Self> {
        self.trace.enter(stage);
        self
    }

    /// Runs the WAFL read handler, which may reuse what an earlier run had fetched.
    pub(super) fn resolve(&mut self, home: &Home) -> Attempt<Option<u64>> {
        let mut fetched = self.buffers.restart();
        let state = &home.luns.borrow()[&self.lun];
        let resolved =
            home.resolve(state, self.span.blocks(), (&mut self.loads, &fetched), &mut self.buffers);
        if resolved.is_err() || !self.buffers.is_complete() {
            // The cache has lost other blocks meanwhile. Holding these makes sure that the read ends.
            for buffer in fetched.drain(..) {
                buffer.page.into_iter().for_each(|page| self.loads.hold(buffer.key, Ok(page)));
            }
        }
        recycle(fetched);
        resolved
    }

    pub(super) fn wait_for_drive(&mut self) {
        self.used_drive = true;
        self.trace.enter(Stage::Device);
    }

    // A queue is closed only when its core or pool has stopped. The message is then dropped, which
    // tells Protocol that the pool is offline.

    pub(super) fn send_to_wafl(self: Box<Self>, kind: fn(Box<Self>) -> Message) {
        self.pool.clone().send(kind(self.running(Stage::WaflWait)));
    }

    pub(super) fn send_to_raid(self: Box<Self>, kind: fn(Box<Self>) -> RaidMessage) {
        let pool = self.pool.clone();
        drop(pool.engine.components(self.core).raid.send(kind(self.running(Stage::RaidWait))));
    }

    pub(super) fn send_to_storage(mut self: Box<Self>, kind: fn(Box<Self>) -> StorageMessage) {
        self.used_drive = true;
        let pool = self.pool.clone();
        drop(
            pool.engine.components(self.core).storage.send(kind(self.running(Stage::StorageWait))),
        );
    }

    pub(super) fn reply(mut self: Box<Self>) {
        self.trace.served(
            self.path,
            if self.used_drive { Outcome::Drive } else { self.buffers.outcome() },
        );
        let payload = self.buffers.take_payload(self.span);
        self.answer(Ok(payload));
    }

    pub(super) fn fail(self: Box<Self>, error: block::Error) {
        self.answer(Err(error));
    }

    fn answer(mut self: Box<Self>, result: block::Result<Payload>) {
        self.trace.enter(Stage::ProtocolWait);
        drop(self.reply.send((result, self.trace)));
    }
}
