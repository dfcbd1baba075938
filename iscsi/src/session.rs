//! The full feature phase: one reader, which never waits for a command or for a buffer.

use std::cell::Cell;
use std::convert::Infallible;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;

use block::Lun;
use block::reservations::Host;
use futures_util::future::{Either, select};
use poller::net::Allowance;

use crate::error::Error;
use crate::export::PORTAL_GROUP;
use crate::login::Admission;
use crate::negotiation::{MAX_SEGMENT, Parameters};
use crate::pdu::{Header, NO_TAG, Reason, flag, opcode};
use crate::scsi::Nexus;
use crate::server::{Identity, Link};
use crate::task_set::{Burst, Slot, TaskSet};
use crate::wire::{Receiver, Sender};
use crate::{Server, management, task, text};

/// Unsent bytes above which the reader takes no more PDUs.
const MAX_BACKLOG: usize = 1 << 20;
/// Immediate commands that may be in flight, on top of the window.
const MAX_IMMEDIATE: usize = 16;
/// How many times the watchdog looks in one timeout.
const TICKS: u32 = 4;

pub struct Session<L> {
    pub server: Server<L>,
    pub link: Arc<Link>,
    pub identity: Identity,
    pub parameters: Cell<Parameters>,
    pub sender: Sender,
    pub nexus: Nexus<L>,
    pub tasks: TaskSet,
    /// For reads, and for data asked for by R2T. Commands wait for it.
    pub solicited: Allowance,
    /// For immediate and unsolicited data. Nothing waits for it.
    pub unsolicited: Allowance,
    /// Management functions in progress.
    pub managing: Cell<usize>,
}

pub async fn run<L: Lun>(
    server: Server<L>,
    link: Arc<Link>,
    Admission { identity, export, parameters }: Admission<L>,
    mut receiver: Receiver,
    sender: Sender,
) -> Result<(), Error> {
    let Identity { initiator, isid, target } = identity.clone();
    let port = format!("{target},t,0x{PORTAL_GROUP:04x}");
    let nexus = Nexus::new(Host::Iscsi { initiator, isid, target }, port);
    if let Some(export) = export {
        nexus.set_luns(&export.luns, false);
        let (peer, initiator) = (link.socket.peer, &identity.initiator);
        tracing::info!(%peer, ?initiator, target = export.iqn, "iSCSI login");
    }
    let session = Rc::new(Session {
        solicited: Allowance::new(&server.buffers),
        unsolicited: Allowance::new(&server.buffers),
        server,
        link,
        identity,
        parameters: Cell::new(parameters),
        sender,
        nexus,
        tasks: TaskSet::default(),
        managing: Cell::new(0),
    });
    let outcome = match select(pin!(session.read(&mut receiver)), pin!(session.watch())).await {
        Either::Left((outcome, _)) => outcome,
        Either::Right((Err(error), _)) => {
            session.link.socket.shutdown();
            Err(error)
        }
    };
    let (_, mark) = session.tasks.abort(|_| true);
    session.tasks.ended(mark, |_| true).await;
    session.nexus.close();
    if let Some(task_tag) = outcome? {
        session.sender.send(Header::new(opcode::LOGOUT_RESPONSE, flag::FINAL, task_tag), &[]);
    }
    Ok(())
}

impl<L: Lun> Session<L> {
    pub fn is_discovery(&self) -> bool {
        self.identity.target.is_empty()
    }

    /// Gives the task tag of the logout that ends the session, if one does.
    async fn read(self: &Rc<Self>, receiver: &mut Receiver) -> Result<Option<u32>, Error> {
        let mut exchange = text::Exchange::default();
        loop {
            if self.sender.outbox.backlog() > MAX_BACKLOG {
                self.sender.outbox.drained_to(MAX_BACKLOG).await;
            }
            let header = receiver.header().await?;
            if self.link.is_cut() {
                return Ok(None);
            }
            self.follow_export();
            match self.dispatch(&header, receiver, &mut exchange).await {
                Ok(false) => {}
                Ok(true) => return Ok(Some(header.task_tag.get())),
                Err(error) => {
                    match error {
                        Error::Io(_) => {}
                        Error::DataDigest => self.sender.reject(&header, Reason::DataDigest),
                        _ => self.sender.reject(&header, Reason::ProtocolError),
                    }
                    return Err(error);
                }
            }
        }
    }

    /// Takes the rest of a PDU and acts on it. Says whether it ends the session.
    async fn dispatch(
        self: &Rc<Self>,
        header: &Header,
        receiver: &mut Receiver,
        exchange: &mut text::Exchange,
    ) -> Result<bool, Error> {
        use opcode::{COMMAND, DATA_OUT, LOGIN, LOGOUT, MANAGEMENT, NOP_OUT, TEXT};
        let (code, len) = (header.opcode(), header.data_len());
        if len > MAX_SEGMENT {
            return Err(Error::Oversized { len, limit: MAX_SEGMENT });
        }
        if matches!(code, NOP_OUT | COMMAND | MANAGEMENT | TEXT | LOGOUT)
            && !self.is_next(header)?
        {
            return receiver.skip(len).await.map(|()| false);
        }
        match code {
            COMMAND | MANAGEMENT | DATA_OUT if self.is_discovery() => {
                return Err(Error::Protocol("a discovery session cannot carry commands"));
            }
            LOGIN => return Err(Error::Protocol("a login request came after login")),
            COMMAND if header.is_immediate() && self.immediate_tasks() >= MAX_IMMEDIATE => {
                receiver.skip(len).await?;
                self.sender.reject(header, Reason::TooManyImmediate);
            }
            COMMAND => {
                let slot = task::start(self, header)?;
                if len > 0 {
                    take_data(&slot, len, false, receiver).await?;
                }
            }
            DATA_OUT => self.data_out(header, receiver).await?,
            NOP_OUT => self.echo(header, &receiver.bytes(len).await?),
            TEXT => exchange.step(self, header, &receiver.bytes(len).await?)?,
            _ => {
                receiver.skip(len).await?;
                match code {
                    MANAGEMENT => management::start(self, header),
                    LOGOUT => return Ok(self.may_log_out(header)),
                    _ => self.sender.reject(header, Reason::NotSupported),
                }
            }
        }
        Ok(false)
    }

    /// Counts a request. One outside the window is to be ignored in silence (§4.2.2.1).
    fn is_next(&self, header: &Header) -> Result<bool, Error> {
        if header.is_immediate() {
            return Ok(true);
        }
        let expected = self.sender.expected_cmd_sn.get();
        match header.sn.get().wrapping_sub(expected) {
            ahead if ahead >= self.sender.window() => return Ok(false),
            0 => self.sender.expected_cmd_sn.set(expected.wrapping_add(1)),
            // On a single connection nothing could ever fill the gap.
            _ => return Err(Error::Protocol("a command number was skipped")),
        }
        Ok(true)
    }

    fn immediate_tasks(&self) -> usize {
        self.tasks.len() - self.sender.running.get() as usize
    }

    async fn data_out(&self, header: &Header, receiver: &mut Receiver) -> Result<(), Error> {
        let len = header.data_len();
        // Data of an aborted or ignored command may still be on its way.
        let Some(slot) = self.tasks.find(header.task_tag.get()) else {
            return receiver.skip(len).await;
        };
        let burst = slot.burst.get();
        if !burst.is_open() || header.transfer_tag != burst.transfer_tag {
            return Err(Error::Protocol("data came that was not asked for"));
        }
        if header.offset.get() as usize != burst.at {
            return Err(Error::Protocol("data came out of order"));
        }
        let (left, last) = (burst.end - burst.at, header.has(flag::FINAL));
        if len > left || last && len < left && burst.transfer_tag != NO_TAG {
            return Err(Error::Protocol("a burst of data has the wrong length"));
        }
        slot.burst.set(Burst { data_sn: burst.data_sn.wrapping_add(1), ..burst });
        // Both fail the command once its burst is over, and the session goes on (§7.8 and §7.9).
        let fault = match take_data(&slot, len, last, receiver).await {
            Ok(()) if header.data_sn != burst.data_sn => Error::Protocol("a DataSN is wrong"),
            Err(Error::DataDigest) => {
                self.sender.reject(header, Reason::DataDigest);
                Error::DataDigest
            }
            other => return other,
        };
        if !slot.damaged.replace(true) {
            tracing::warn!(peer = %self.link.socket.peer, "iSCSI write refused: {fault}");
        }
        Ok(())
    }

    fn echo(&self, ping: &Header, data: &[u8]) {
        if ping.task_tag != NO_TAG {
            let mut reply = Header::new(opcode::NOP_IN, flag::FINAL, ping.task_tag.get());
            (reply.lun, reply.transfer_tag) = (ping.lun, NO_TAG.into());
            self.sender.send(reply, &data[..data.len().min(self.parameters.get().peer_segment)]);
        }
    }

    fn may_log_out(&self, request: &Header) -> bool {
        const RECOVERY_UNSUPPORTED: u8 = 2;
        let closes = request.flags & 0x7f <= 1;
        if !closes {
            let mut response =
                Header::new(opcode::LOGOUT_RESPONSE, flag::FINAL, request.task_tag.get());
            response.response = RECOVERY_UNSUPPORTED;
            self.sender.send(response, &[]);
        }
        closes
    }

    fn follow_export(&self) {
        if self.link.take_stale()
            && let Ok(export) = self.server.find(&self.identity.target)
        {
            self.nexus.set_luns(&export.luns, true);
        }
    }

    /// Ends a session whose peer keeps buffers, or a discovery connection, without using them.
    async fn watch(&self) -> Result<Infallible, Error> {
        let (mut sent, mut still) = (0, 0);
        loop {
            poller::sleep(self.server.timeout / TICKS).await;
            self.follow_export();
            let owed = self.sender.outbox.backlog() > 0 || self.is_discovery();
            let moved = std::mem::replace(&mut sent, self.sender.sent()) != self.sender.sent();
            still = if owed && !moved { still + 1 } else { 0 };
            if still > TICKS {
                let idle = self.sender.outbox.backlog() == 0;
                return Err(if idle { Error::Idle } else { Error::NotReading });
            }
            if self.tasks.tick() > TICKS {
                return Err(Error::NotSending);
            }
        }
    }
}

/// Takes the next `len` bytes of a slot's burst, which has room for them. After an error, the caller
/// must abort the command or mark it damaged before it next waits.
async fn take_data(
    slot: &Slot,
    len: usize,
    last: bool,
    receiver: &mut Receiver,
) -> Result<(), Error> {
    let at = slot.burst.get().at;
    let mut buffer = slot.buffer.take();
    let outcome = match &mut buffer {
        Some(buffer) => receiver.fill(buffer, at..at + len).await,
        None => receiver.skip(len).await,
    };
    // A command with an open burst ends only by an abort, and this reader starts every abort.
    slot.buffer.replace(buffer);
    let burst = slot.burst.get();
    let end = if last { at + len } else { burst.end };
    slot.burst.set(Burst { at: at + len, end, ..burst });
    if at + len == end {
        slot.changed.notify();
    }
    outcome
}
