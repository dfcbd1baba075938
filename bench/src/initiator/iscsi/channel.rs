//! An iSCSI connection in its full feature phase: commands out, data and status in.

use std::cell::Cell;
use std::rc::Rc;

use poller::Payload;
use poller::net::Inbox;
use zerocopy::transmute;

use super::login::{Terms, log_in};
use super::wire::{self, Framing, Header};
use crate::initiator::link::{Data, Link, Owner, Reply};
use crate::initiator::{Address, Error, Options, Result, field};

const DEPTH: u16 = 1024;
/// Flags of a command.
const READS: u8 = 0x40;
const WRITES: u8 = 0x20;
const SIMPLE: u8 = 0x01;
/// The flag of a Data-In that carries the command's status.
const HAS_STATUS: u8 = 0x01;

pub struct Channel {
    link: Owner,
    state: Rc<State>,
    lun: [u8; 8],
}

struct State {
    framing: Framing,
    terms: Terms,
    next_command: Cell<u32>,
    max_command: Cell<u32>,
    next_status: Cell<u32>,
}

/// Serial number arithmetic (RFC 1982).
fn at_most(a: u32, b: u32) -> bool {
    b.wrapping_sub(a) as i32 >= 0
}

impl Channel {
    pub async fn open(address: &Address, options: &Options) -> Result<Channel> {
        // Peripheral addressing, then flat addressing (SAM-5 §4.7).
        let [high, low] = match address.unit {
            lun @ 0..0x100 => lun as u16,
            lun @ 0x100..0x4000 => lun as u16 | 0x4000,
            _ => return Err(Error::Refused("LUN numbers end at 16383".to_owned())),
        }
        .to_be_bytes();
        let (link, mut inbox) = Link::open(address.portal, DEPTH, options.patience).await?;
        let terms = log_in(&link.outbox, &mut inbox, address, options).await?;
        let state = Rc::new(State {
            framing: Framing { digests: options.digests },
            next_command: Cell::new(terms.last.expected.get()),
            max_command: Cell::new(terms.last.tail[0].get()),
            next_status: Cell::new(terms.last.number.get().wrapping_add(1)),
            terms,
        });
        poller::spawn(state.clone().receive(Rc::clone(&link), inbox));
        Ok(Channel { link, state, lun: [high, low, 0, 0, 0, 0, 0, 0] })
    }

    /// The reply's `status` is SCSI's, and its `value` has a byte each of sense key, ASC and ASCQ.
    pub async fn run(&self, cdb: [u8; 16], data: Data) -> Result<Reply> {
        let state = &self.state;
        self.link
            .room_for(1, || at_most(state.next_command.get(), state.max_command.get()))
            .await?;
        let (direction, len, immediate) = match &data {
            Data::None => (0, 0, Payload::default()),
            Data::In(len) => (READS, *len, Payload::default()),
            Data::Out(all) => {
                (WRITES, all.len(), all.slice(0..all.len().min(state.terms.immediate)))
            }
        };
        let ticket = self.link.begin(data);
        let header = Header {
            opcode: wire::SCSI_COMMAND,
            flags: wire::FINAL | direction | SIMPLE,
            lun: self.lun,
            task: u32::from(ticket.tag).into(),
            transfer: (len as u32).into(),
            number: state.next_command.replace(state.next_command.get().wrapping_add(1)).into(),
            expected: state.next_status.get().into(),
            tail: transmute!(cdb),
            ..Header::default()
        };
        state.framing.send(&self.link.outbox, header, immediate);
        ticket.reply().await
    }
}

impl State {
    async fn receive(self: Rc<Self>, link: Rc<Link>, mut inbox: Inbox) {
        loop {
            if let Err(error) = self.receive_one(&link, &mut inbox).await {
                return link.fail(error);
            }
        }
    }

    async fn receive_one(&self, link: &Link, inbox: &mut Inbox) -> Result<()> {
        let header = self.framing.header(inbox).await?;
        let (task, max_command) = (header.task.get(), header.tail[0].get());
        if !at_most(max_command, self.max_command.get()) {
            self.max_command.set(max_command);
            link.room.notify();
        }
        let acknowledge = || self.next_status.set(header.number.get().wrapping_add(1));
        if header.opcode == wire::DATA_IN {
            let len = header.lengths.get();
            let padding = self.framing.digests.then(|| wire::padding(len as usize));
            let sum = link.inbound(inbox, (task, header.tail[2].get(), len), padding).await?;
            wire::end_segment(inbox, len as usize, sum).await?;
            if header.flags & HAS_STATUS == 0 {
                return Ok(());
            }
            acknowledge();
            return link.complete(task, header.status.into(), 0);
        }
        let segment = self.framing.segment(inbox, &header).await?;
        match header.opcode {
            wire::SCSI_RESPONSE => {
                acknowledge();
                let status = u16::from_be_bytes([header.response, header.status]);
                link.complete(task, status.into(), sense(&segment))
            }
            wire::R2T => self.send_data(link, &header),
            wire::NOP_IN => {
                if header.transfer.get() != wire::NO_TAG {
                    let mut pong = self.answer(wire::NOP_OUT | wire::IMMEDIATE, &header);
                    (pong.flags, pong.number) = (wire::FINAL, self.next_command.get().into());
                    self.framing.send(&link.outbox, pong, Payload::default());
                }
                Ok(())
            }
            wire::ASYNC_MESSAGE => {
                acknowledge();
                Ok(())
            }
            opcode => Err(Error::Protocol(format!("it sent a PDU with opcode {opcode:#04x}"))),
        }
    }

    fn answer(&self, opcode: u8, to: &Header) -> Header {
        let (&Header { lun, task, transfer, .. }, expected) = (to, self.next_status.get().into());
        Header { opcode, lun, task, transfer, expected, ..Header::default() }
    }

    fn send_data(&self, link: &Link, r2t: &Header) -> Result<()> {
        let [_, _, offset, len] = r2t.tail;
        let data = link.outbound(r2t.task.get(), offset.get(), len.get())?;
        for (number, start) in (0..).zip((0..data.len()).step_by(self.terms.max_segment)) {
            let end = data.len().min(start + self.terms.max_segment);
            let mut header = self.answer(wire::DATA_OUT, r2t);
            header.flags = if end == data.len() { wire::FINAL } else { 0 };
            (header.tail[1], header.tail[2]) = (number.into(), offset + start as u32);
            self.framing.send(&link.outbox, header, data.slice(start..end));
        }
        Ok(())
    }
}

/// Sense key, ASC and ASCQ, from sense data of either format behind its two bytes of length.
fn sense(segment: &[u8]) -> u64 {
    let sense: [u8; 14] = field(segment, 2);
    let [key, asc, ascq] = if sense[0] & 0x7f >= 0x72 { [1, 2, 3] } else { [2, 12, 13] };
    u32::from_be_bytes([0, sense[key] & 0xf, sense[asc], sense[ascq]]).into()
}
