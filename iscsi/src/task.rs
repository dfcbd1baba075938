//! One SCSI command, from its PDU to its status (RFC 7143 §11.3, §11.4, §11.7 and §11.8).
//!
//! The reader must not wait for memory: the commands that hold it may need data that is further
//! back in the stream, and pings are there too. So when there is no room for data that was sent
//! unasked, it is dropped, and asked for again by R2T once there is. Initiators must honour that
//! (§4.2.5.2), and unlike TASK SET FULL it cannot end in an I/O error.

use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use block::Lun;
use futures_util::FutureExt;
use futures_util::future::{Either, select};
use poller::net::Credit;
use poller::timers::{Stage, Trace};
use poller::{PAGE_SIZE, Page, Payload};

use crate::error::Error;
use crate::pdu::{Header, NO_TAG, flag, opcode};
use crate::scsi::{Failure, Sense, Transport};
use crate::session::Session;
use crate::task_set::{Burst, Label, Slot};

/// How long a write keeps its first burst while it waits for room for the rest. Without a limit,
/// first bursts could fill the shared pool and then wait for each other.
const KEEP_FIRST_BURST: Duration = Duration::from_millis(500);
const ORDERED: u8 = 2;

struct Task<L> {
    session: Rc<Session<L>>,
    slot: Rc<Slot>,
    command: Header,
    credit: Option<Credit>,
    /// The bytes that the CDB calls for from the initiator.
    wanted: usize,
    /// R2Ts sent so far.
    r2ts: u32,
}

/// Starts a command. Its immediate data is then to be put into the slot.
pub fn start<L: Lun>(session: &Rc<Session<L>>, command: &Header) -> Result<Rc<Slot>, Error> {
    let mut trace = Trace::start();
    let (parameters, immediate) = (session.parameters.get(), command.data_len());
    let offered = length_if(command, flag::WRITE);
    let most = offered.min(parameters.first_burst);
    if immediate > most || immediate > 0 && !parameters.immediate_data {
        return Err(Error::Protocol("a command has more immediate data than was agreed"));
    }
    let burst = if command.has(flag::FINAL) || parameters.initial_r2t { immediate } else { most };
    let slot = session.tasks.open(Label {
        task_tag: command.task_tag.get(),
        lun: command.lun.get(),
        ordered: command.flags & 7 == ORDERED,
    });
    session.sender.running.update(|count| count + u32::from(!command.is_immediate()));
    let mut credit = None;
    if burst > 0 {
        credit = session.unsolicited.take(burst).now_or_never();
        // A command that will wait for neither memory nor its turn may use the other allowance.
        if credit.is_none() && burst == offered && !session.tasks.has_ordered() {
            credit = session.solicited.take(burst).now_or_never();
        }
        slot.burst.set(Burst { transfer_tag: NO_TAG, end: burst, ..Burst::default() });
        slot.buffer.replace(credit.is_some().then(|| Payload::recycled(burst)));
    }
    trace.enter(if burst > 0 { Stage::Receive } else { Stage::ProtocolWait });
    let (session, command) = (session.clone(), *command);
    let mut task = Task { session, slot: slot.clone(), command, credit, wanted: 0, r2ts: 0 };
    poller::spawn(async move {
        let outcome = task.run(&mut trace).await;
        task.finish(outcome, trace);
    });
    Ok(slot)
}

/// The length that the initiator expects, if it expects data to go that way.
fn length_if(command: &Header, direction: u8) -> usize {
    if command.has(direction) { command.transfer_tag.get() as usize } else { 0 }
}

/// Room for `len` bytes that begins with `first`, whose whole pages it takes over.
fn extend(first: Payload, len: usize) -> Payload {
    let page = |index| first.whole_page(index * PAGE_SIZE).cloned().unwrap_or_else(Page::recycled);
    let mut whole = Payload::new((0..len.div_ceil(PAGE_SIZE)).map(page).collect(), 0, len);
    let mut at = first.len() - first.len() % PAGE_SIZE;
    for chunk in first.chunks_in(at..first.len()) {
        whole.write_at(at, chunk);
        at += chunk.len();
    }
    whole
}

impl<L: Lun> Task<L> {
    async fn run(&mut self, trace: &mut Trace) -> Result<Payload, Failure> {
        self.burst_ended().await?;
        let session = self.session.clone();
        if session.tasks.has_ordered() {
            trace.enter(Stage::ProtocolWait);
            Box::pin(self.wait_for_turn()).await;
            self.check()?;
        }
        trace.enter(Stage::Protocol);
        session.nexus.execute(self.command.lun.get(), self.command.cdb(), self, trace).await
    }

    async fn burst_ended(&self) -> Result<(), Failure> {
        let slot = &self.slot;
        slot.changed.until(|| slot.aborted.get() || !slot.burst.get().is_open()).await;
        if slot.damaged.get() { Err(Sense::DAMAGED_IN_TRANSIT.into()) } else { self.check() }
    }

    async fn wait_for_turn(&mut self) {
        let (session, slot) = (self.session.clone(), self.slot.clone());
        self.wait_long(session.tasks.turn_of(&slot)).await;
    }

    /// Waits for something that may itself be waiting for the memory of this command's first burst.
    async fn wait_long<T>(&mut self, event: impl Future<Output = T>) -> T {
        let mut event = pin!(event);
        if self.credit.is_some() {
            if let Some(value) = poller::timeout(KEEP_FIRST_BURST, &mut event).await {
                return value;
            }
            self.slot.buffer.take();
            self.credit = None;
        }
        event.await
    }

    async fn take_credit(&mut self, len: usize, trace: &mut Trace) -> Result<(), Failure> {
        let credit = match self.session.solicited.take(len).now_or_never() {
            Some(credit) => credit,
            None => {
                trace.enter(Stage::ProtocolWait);
                let session = self.session.clone();
                let credit = Box::pin(self.wait_or_abort(session.solicited.take(len))).await?;
                trace.enter(Stage::Protocol);
                credit
            }
        };
        self.credit = Some(credit);
        Ok(())
    }

    /// As [`Task::wait_long`], unless the command is aborted first.
    async fn wait_or_abort<T>(&mut self, event: impl Future<Output = T>) -> Result<T, Failure> {
        let slot = self.slot.clone();
        let abort = slot.changed.until(|| slot.aborted.get());
        match self.wait_long(select(pin!(abort), pin!(event))).await {
            Either::Left(_) => Err(Failure::Aborted),
            Either::Right((value, _)) => Ok(value),
        }
    }

    /// The first burst, or nothing if it was dropped.
    fn first_burst(&self) -> Payload {
        let (buffer, len) = (self.slot.buffer.take().unwrap_or_default(), self.slot.burst.get().at);
        if len < buffer.len() { buffer.slice(0..len) } else { buffer }
    }

    async fn solicit(&mut self, len: usize, trace: &mut Trace) -> Result<Payload, Failure> {
        self.take_credit(len, trace).await?;
        let first = self.first_burst();
        let mut at = first.len();
        self.slot.buffer.replace(Some(extend(first, len)));
        trace.enter(Stage::Receive);
        while at < len {
            let end = len.min(at + self.session.parameters.get().max_burst);
            let transfer_tag = self.session.tasks.transfer_tag();
            self.slot.burst.set(Burst { transfer_tag, at, end, ..Burst::default() });
            let mut r2t = Header::new(opcode::R2T, flag::FINAL, self.command.task_tag.get());
            (r2t.lun, r2t.transfer_tag) = (self.command.lun, transfer_tag.into());
            r2t.data_sn.set(self.r2ts);
            r2t.offset.set(at as u32);
            r2t.count.set((end - at) as u32);
            self.session.sender.send(r2t, &[]);
            (at, self.r2ts) = (end, self.r2ts + 1);
            self.burst_ended().await?;
        }
        trace.enter(Stage::Protocol);
        Ok(self.slot.buffer.take().expect("the reader puts the buffer back"))
    }

    fn finish(mut self, outcome: Result<Payload, Failure>, trace: Trace) {
        let sender = &self.session.sender;
        // First, so that the status tells of the wider window.
        sender.running.update(|count| count - u32::from(!self.command.is_immediate()));
        self.session.tasks.close(&self.slot);
        if self.slot.aborted.get() {
            return;
        }
        let room = length_if(&self.command, flag::READ);
        match outcome {
            Ok(data) if data.is_empty() => self.respond(None, self.wanted, self.expected()),
            Ok(data) if room == 0 => self.respond(None, data.len(), 0),
            Ok(data) => {
                self.send_data(data, room);
                self.credit.take().into_iter().for_each(|credit| sender.outbox.hold(credit));
            }
            Err(failure) => self.respond(Some(failure), self.wanted, self.expected()),
        }
        sender.outbox.finish(trace);
    }

    fn expected(&self) -> usize {
        length_if(&self.command, flag::READ | flag::WRITE)
    }

    fn respond(&self, failure: Option<Failure>, needed: usize, expected: usize) {
        let mut header = Header::new(opcode::RESPONSE, flag::FINAL, self.command.task_tag.get());
        set_residual(&mut header, needed, expected);
        header.status = failure.map_or(0, Failure::status);
        header.data_sn.set(self.r2ts);
        match failure {
            Some(Failure::Check(sense)) => {
                let sense = sense.fixed();
                self.session.sender.send(header, &[&[0, sense.len() as u8], &sense[..]].concat());
            }
            _ => self.session.sender.send(header, &[]),
        }
    }

    /// The last PDU carries the status.
    fn send_data(&self, data: Payload, room: usize) {
        let (sender, parameters) = (&self.session.sender, self.session.parameters.get());
        let len = data.len().min(room);
        let mut header = Header::new(opcode::DATA_IN, 0, self.command.task_tag.get());
        header.transfer_tag.set(NO_TAG);
        let (mut at, mut burst_end) = (0, parameters.max_burst);
        loop {
            let end = len.min(burst_end).min(at + parameters.peer_segment);
            header.offset.set(at as u32);
            if end == len {
                header.flags = flag::FINAL | flag::STATUS;
                set_residual(&mut header, data.len(), room);
                let last = if end - at == data.len() { data } else { data.slice(at..end) };
                return sender.send_payload(header, last);
            }
            header.flags = 0;
            if end == burst_end {
                header.flags = flag::FINAL;
                burst_end += parameters.max_burst;
            }
            sender.send_payload(header, data.slice(at..end));
            header.data_sn += 1;
            at = end;
        }
    }
}

fn set_residual(header: &mut Header, needed: usize, expected: usize) {
    if needed != expected {
        header.flags |= if needed > expected { flag::OVERFLOW } else { flag::UNDERFLOW };
        header.count.set(needed.abs_diff(expected) as u32);
    }
}

impl<L: Lun> Transport for Task<L> {
    fn offered(&self) -> usize {
        length_if(&self.command, flag::WRITE)
    }

    fn check(&self) -> Result<(), Failure> {
        if self.slot.aborted.get() { Err(Failure::Aborted) } else { Ok(()) }
    }

    async fn wait(
        &mut self,
        event: impl Future<Output = ()>,
        trace: &mut Trace,
    ) -> Result<(), Failure> {
        trace.enter(Stage::ProtocolWait);
        let outcome = Box::pin(self.wait_or_abort(event)).await;
        trace.enter(Stage::Protocol);
        outcome
    }

    async fn reserve(&mut self, len: usize, trace: &mut Trace) -> Result<(), Failure> {
        // Data that was sent with a command that takes none.
        if self.credit.take().is_some() {
            self.slot.buffer.take();
        }
        self.take_credit(len, trace).await
    }

    async fn receive(&mut self, wanted: usize, trace: &mut Trace) -> Result<Payload, Failure> {
        if wanted > 0 && self.command.has(flag::READ) {
            return Err(Sense::INVALID_INFORMATION_UNIT.into());
        }
        self.wanted = wanted;
        let len = wanted.min(self.offered());
        if len > 0 && (self.slot.buffer.borrow().is_none() || self.slot.burst.get().at < len) {
            return Box::pin(self.solicit(len, trace)).await;
        }
        let first = self.first_burst();
        Ok(if first.len() == len { first } else { first.slice(0..len) })
    }
}
