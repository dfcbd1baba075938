//! Turns what a host sends into commands, each with a task of its own (Fabrics §7.4).
//!
//! The reader waits only for the socket, for room for in-capsule data, and for a host that leaves
//! its replies unread. None of those depends on more input, so it cannot deadlock.

use std::io;
use std::ops::Range;
use std::rc::Rc;

use block::{Lun, MAX_TRANSFER};
use poller::Payload;
use poller::net::{Allowance, Inbox};
use poller::timers::{Stage, Trace};
use zerocopy::{FromBytes, FromZeros, IntoBytes};

use crate::queue::{Capsule, Command, DEPTH, IN_CAPSULE};
use crate::session::Session;
use crate::wire::Status;
use crate::wire::command::{FUSED_FIRST, FUSED_SECOND, fabrics, nvm};
use crate::wire::pdu::{self, CommandCapsule, Framing, Header, Initialize, Transfer, Violation};

#[derive(Debug, thiserror::Error)]
enum End {
    #[error(transparent)]
    Socket(#[from] io::Error),
    #[error(transparent)]
    Violation(#[from] Violation),
    #[error("the host reports fatal transport error {0}")]
    Terminated(u16),
}

pub struct Reader<L: Lun> {
    session: Rc<Session<L>>,
    inbox: Inbox,
    /// For in-capsule data alone.
    allowance: Allowance,
    /// The latest header, as far as it was read, for a C2HTermReq to quote.
    header: [u8; size_of::<Initialize>()],
    header_len: usize,
    /// The first half of a fused pair.
    unpaired: Option<(Command, Option<Capsule>)>,
    /// How much had been queued for the host at the last call of `await_host`.
    mark: u64,
}

impl<L: Lun> Reader<L> {
    pub fn new(session: Rc<Session<L>>, inbox: Inbox, allowance: Allowance) -> Reader<L> {
        let header = [0; size_of::<Initialize>()];
        Reader { session, inbox, allowance, header, header_len: 0, unpaired: None, mark: 0 }
    }

    pub async fn run(mut self) {
        let outcome = self.read_all().await;
        let (session, peer) = (&self.session, self.session.socket.peer);
        match outcome {
            Err(End::Violation(violation)) if !session.queue.link.is_closed() => {
                tracing::warn!(%peer, "closing an NVMe/TCP connection: {violation}");
                session.queue.send(violation.pdu(self.header_len).as_bytes());
                session.queue.send(&self.header[..self.header_len]);
                session.has_last_words.set(true);
            }
            Err(end @ End::Terminated(_)) => {
                tracing::warn!(%peer, "closing an NVMe/TCP connection: {end}");
            }
            Err(end) => tracing::debug!(%peer, "an NVMe/TCP connection ends: {end}"),
            Ok(()) => {}
        }
        session.close();
    }

    async fn read_all(&mut self) -> Result<(), End> {
        self.initialize().await?;
        while !self.session.queue.link.is_closed() {
            let header = self.common_header().await?;
            match header.kind {
                pdu::COMMAND => self.command(header).await?,
                pdu::HOST_DATA => self.data(header).await?,
                pdu::HOST_TERMINATE => {
                    let [.., low, high] = self.inbox.array::<10>().await?;
                    return Err(End::Terminated(u16::from_le_bytes([low, high])));
                }
                pdu::IC_REQUEST => return Err(Violation::Sequence("a second ICReq").into()),
                _ => return Err(Violation::Field { name: "type", at: 0 }.into()),
            }
        }
        Ok(())
    }

    async fn initialize(&mut self) -> Result<(), End> {
        let header = self.common_header().await?;
        if header.kind != pdu::IC_REQUEST {
            return Err(Violation::Sequence("the first PDU is not an ICReq").into());
        }
        if header.plen.get() as usize != size_of::<Initialize>() {
            return Err(Violation::Field { name: "PLEN", at: 4 }.into());
        }
        let framing = Framing::new(&self.whole_header(header).await?)?;
        let response = Initialize {
            header: Header { kind: pdu::IC_RESPONSE, flags: 0, pdo: 0, ..header },
            digests: framing.digests,
            limit: (MAX_TRANSFER as u32).into(),
            ..Initialize::new_zeroed()
        };
        self.session.queue.send(response.as_bytes());
        self.session.queue.framing.set(framing);
        Ok(())
    }

    async fn common_header(&mut self) -> io::Result<Header> {
        const LEN: usize = size_of::<Header>();
        let bytes = self.inbox.peek(LEN).await?;
        self.header[..LEN].copy_from_slice(bytes);
        self.header_len = LEN;
        Ok(Header::read_from_bytes(bytes).expect("peek gives the length asked for"))
    }

    /// Reads and checks the header that `common` begins, and its digest.
    async fn whole_header<T: FromBytes>(&mut self, common: Header) -> Result<T, End> {
        let (framing, len) = (self.session.queue.framing.get(), size_of::<T>());
        if usize::from(common.hlen) != len {
            return Err(Violation::Field { name: "HLEN", at: 2 }.into());
        }
        if (common.flags ^ framing.digests) & pdu::HEADER_DIGEST != 0 {
            return Err(Violation::Field { name: "HDGSTF", at: 1 }.into());
        }
        let (bytes, digest) = self.inbox.peek(len + framing.header_digest()).await?.split_at(len);
        self.header[..len].copy_from_slice(bytes);
        self.header_len = len;
        if let Ok(digest) = <[u8; pdu::DIGEST_LEN]>::try_from(digest)
            && digest != pdu::header_digest(bytes)
        {
            return Err(Violation::HeaderDigest { received: u32::from_le_bytes(digest) }.into());
        }
        let header = T::read_from_bytes(bytes).expect("peek gives the length asked for");
        self.inbox.consume(len + framing.header_digest());
        Ok(header)
    }

    /// Receives a PDU's data, and says whether its digest holds.
    async fn fill(&mut self, payload: &mut Payload, range: Range<usize>) -> io::Result<bool> {
        self.inbox.fill(payload, range.clone()).await?;
        let unchecked = self.session.queue.framing.get().data_digest() == 0;
        Ok(unchecked || self.inbox.array().await? == pdu::data_digest(payload, range))
    }

    async fn data(&mut self, common: Header) -> Result<(), End> {
        let transfer: Transfer = self.whole_header(common).await?;
        let queue = self.session.queue.clone();
        let (padding, len) = queue.framing.get().body(&common)?;
        if len == 0 || len != transfer.len.get() as usize {
            return Err(Violation::Field { name: "DATAL", at: 16 }.into());
        }
        if len > MAX_TRANSFER {
            return Err(Violation::TooLong(MAX_TRANSFER).into());
        }
        let unasked = Violation::Field { name: "TTAG", at: 10 };
        let slot = queue.slots.get(usize::from(transfer.tag.get())).ok_or(unasked)?;
        let mut incoming = slot.incoming.take().ok_or(unasked)?;
        if transfer.cid != incoming.cid {
            return Err(Violation::Field { name: "CCCID", at: 8 }.into());
        }
        let range = incoming.received..incoming.received + len;
        if transfer.offset.get() as usize != range.start || range.end > incoming.payload.len() {
            return Err(Violation::OutOfRange.into());
        }
        self.inbox.skip(padding).await?;
        incoming.received = range.end;
        incoming.intact &= self.fill(&mut incoming.payload, range).await?;
        if incoming.received == incoming.payload.len() {
            slot.owed.set(None);
            slot.signal.notify();
        }
        slot.incoming.replace(Some(incoming));
        Ok(())
    }

    async fn command(&mut self, common: Header) -> Result<(), End> {
        let CommandCapsule { sqe, .. } = self.whole_header(common).await?;
        let queue = &self.session.queue;
        let (padding, len) = queue.framing.get().body(&common)?;
        if len > IN_CAPSULE {
            return Err(Violation::TooLong(IN_CAPSULE).into());
        }
        let is_io = queue.binding.get().is_some_and(|binding| binding.id != 0);
        let trace = if is_io { Trace::start() } else { Trace::UNTIMED };
        let mut command = queue.fetch(sqe, trace, is_io && sqe.opcode != nvm::READ).ok_or(
            Violation::Sequence("the host has more commands in flight than a queue holds"),
        )?;
        if self.unpaired.is_some()
            && sqe.fuse() != FUSED_SECOND
            && let Some((first, _)) = self.unpaired.take()
        {
            first.finish(Err(Status::MISSING_FUSED));
        }
        let mut capsule = None;
        if len > 0 {
            self.inbox.skip(padding).await?;
            capsule = Some(self.capsule(&mut command, len).await?);
        }
        command.trace.enter(Stage::ProtocolWait);
        if is_io && sqe.fuse() == 0 && sqe.fabrics().is_none() {
            crate::io::start(self.session.clone(), command, capsule);
        } else {
            self.dispatch_other(command, capsule, is_io);
        }
        if self.session.queue.fetched.get().is_multiple_of(2 * DEPTH as u64) {
            self.await_host().await;
        }
        Ok(())
    }

    async fn capsule(&mut self, command: &mut Command, len: usize) -> io::Result<Capsule> {
        // A Compare's read takes its room here too: the other allowance may be waiting for input.
        let reads = command.sqe.opcode == nvm::COMPARE && command.sqe.fuse() == 0;
        self.session.reader_is_held.set(true);
        let credit = command.wait(self.allowance.take(if reads { 2 * len } else { len })).await;
        self.session.reader_is_held.set(false);
        let credit = credit.map_err(|_| io::ErrorKind::ConnectionAborted)?;
        command.trace.enter(Stage::Receive);
        command.slot().owed.set(Some(0));
        let mut payload = Payload::recycled(len);
        let intact = self.fill(&mut payload, 0..len).await?;
        command.slot().owed.set(None);
        Ok(Capsule { payload, credit, intact })
    }

    fn dispatch_other(&mut self, command: Command, capsule: Option<Capsule>, is_io: bool) {
        let (session, sqe) = (self.session.clone(), command.sqe);
        let first = self.unpaired.take();
        match (sqe.fuse(), sqe.fabrics()) {
            (FUSED_FIRST, _) if is_io => {
                command.slot().owed.set(Some(0));
                self.unpaired = Some((command, capsule));
            }
            (FUSED_SECOND, _) if is_io => match first {
                Some(first) => {
                    first.0.slot().owed.set(None);
                    poller::spawn(crate::io::fused(session, first, (command, capsule)));
                }
                None => command.finish(Err(Status::MISSING_FUSED)),
            },
            (1.., _) => command.finish(Err(Status::INVALID_FIELD)),
            (_, Some(fabrics::CONNECT)) => {
                poller::spawn(crate::connect::run(session, command, capsule));
            }
            _ if is_io => command.finish(Err(Status::INVALID_OPCODE)),
            _ => crate::admin::start(session, command, capsule),
        }
    }

    /// Waits until the replies from before the previous call have been sent. A host that keeps to
    /// the queue's depth has read nearly all of those, and one that never reads stops here.
    async fn await_host(&mut self) {
        let queue = &self.session.queue;
        let mark = std::mem::replace(&mut self.mark, queue.queued.get());
        self.session.reader_is_held.set(true);
        queue.outbox.drained_to((self.mark - mark) as usize).await;
        self.session.reader_is_held.set(false);
    }
}
