//! One NVMe/TCP connection: capsules out, data and completions in.

use std::net::SocketAddr;
use std::rc::Rc;

use poller::Payload;
use poller::net::Inbox;
use zerocopy::{FromZeros, IntoBytes, transmute};

use super::wire::{self, Command, Completion, Header, Initialize, Transfer};
use crate::initiator::link::{Data, Link, Owner, Reply, Ticket, digest, violation};
use crate::initiator::{Error, Options, Result};

/// Every PDU that follows ICResp has a header of this length.
const HEADER_LEN: usize = 24;
/// What any queue takes in a capsule for a Fabrics or admin command.
const ADMIN_IN_CAPSULE: usize = 8192;

/// Status code type and status code.
const FAILED_FUSED: u32 = 0x009;
const CAPACITY_EXCEEDED: u32 = 0x081;
const COMPARE_FAILURE: u32 = 0x285;

pub struct Queue {
    link: Owner,
    framing: Framing,
    /// The most data that goes with its command.
    pub in_capsule: usize,
}

#[derive(Clone, Copy)]
struct Framing {
    digests: bool,
    max_data: usize,
}

impl Queue {
    pub async fn open(to: SocketAddr, depth: u16, options: &Options) -> Result<Queue> {
        let (link, mut inbox) = Link::open(to, depth, options.patience).await?;
        let digests = if options.digests { wire::HEADER_DIGEST | wire::DATA_DIGEST } else { 0 };
        let plain = Framing { digests: false, max_data: 0 };
        let request = Initialize { digests, ..Initialize::new_zeroed() };
        plain.send(&link, wire::IC_REQUEST, 0, request.as_bytes(), Payload::default());

        let header: Header = transmute!(inbox.array::<8>().await?);
        if header.kind != wire::IC_RESPONSE || header.len.get() != 128 {
            return Err(violation("it does not speak NVMe/TCP on this port"));
        }
        let response: Initialize = transmute!(inbox.array::<120>().await?);
        if response.digests != digests {
            return Err(Error::Refused("it does not agree about digests".to_owned()));
        }
        if response.alignment != 0 || response.limit.get() < 4096 {
            return Err(violation("its ICResp asks for padding, or for tiny data PDUs"));
        }
        let framing = Framing { digests: options.digests, max_data: response.limit.get() as usize };
        poller::spawn(framing.receive(Rc::clone(&link), inbox));
        Ok(Queue { link, framing, in_capsule: ADMIN_IN_CAPSULE })
    }

    pub async fn run(&self, command: Command, data: Data) -> Result<Reply> {
        self.link.room_for(1, || true).await?;
        succeeded(self.submit(command, data).reply().await?)
    }

    /// Runs two commands as one. When one fails, the other says only that its partner did.
    pub async fn run_fused(&self, mut commands: [Command; 2], data: [Payload; 2]) -> Result<()> {
        commands[0].flags |= wire::FUSED_FIRST;
        commands[1].flags |= wire::FUSED_SECOND;
        self.link.room_for(2, || true).await?;
        let [expected, data] = data.map(Data::Out);
        let (first, second) = (self.submit(commands[0], expected), self.submit(commands[1], data));
        let (first, second) = (first.reply().await?, second.reply().await?);
        if first.status == FAILED_FUSED && second.status != 0 {
            return succeeded(second).map(drop);
        }
        succeeded(first).and(succeeded(second)).map(drop)
    }

    fn submit(&self, mut command: Command, data: Data) -> Ticket<'_> {
        let (len, inline, data) = match data {
            Data::Out(payload) if payload.len() <= self.in_capsule => {
                command.sgl_type = wire::IN_CAPSULE;
                (payload.len(), payload, Data::None)
            }
            Data::Out(ref payload) => (payload.len(), Payload::default(), data),
            Data::In(len) => (len, Payload::default(), data),
            Data::None => (0, Payload::default(), data),
        };
        let ticket = self.link.begin(data);
        (command.id, command.sgl_len) = (ticket.tag.into(), (len as u32).into());
        self.framing.send(&self.link, wire::CAPSULE_COMMAND, 0, command.as_bytes(), inline);
        ticket
    }
}

fn succeeded(reply: Reply) -> Result<Reply> {
    match reply.status {
        0 => Ok(reply),
        CAPACITY_EXCEEDED => Err(Error::NoSpace),
        COMPARE_FAILURE => Err(Error::Miscompare),
        status => Err(Error::Failed(format!("NVMe status {status:#05x}"))),
    }
}

impl Framing {
    fn send(self, link: &Link, kind: u8, mut flags: u8, body: &[u8], data: Payload) {
        let header_len = size_of::<Header>() + body.len();
        let (mut start, mut trailer) = (header_len, None);
        if self.digests {
            flags |= wire::HEADER_DIGEST;
            start += 4;
            if !data.is_empty() {
                flags |= wire::DATA_DIGEST;
                trailer = Some(digest(data.chunks()));
            }
        }
        let header = Header {
            kind,
            flags,
            header_len: header_len as u8,
            data_offset: if data.is_empty() { 0 } else { start as u8 },
            len: ((start + data.len() + trailer.map_or(0, |sum| sum.len())) as u32).into(),
        };
        link.outbox.bytes(header.as_bytes());
        link.outbox.bytes(body);
        if self.digests {
            link.outbox.bytes(&digest([header.as_bytes(), body]));
        }
        if !data.is_empty() {
            link.outbox.payload(data);
        }
        if let Some(sum) = trailer {
            link.outbox.bytes(&sum);
        }
    }

    async fn receive(self, link: Rc<Link>, mut inbox: Inbox) {
        loop {
            if let Err(error) = self.receive_one(&link, &mut inbox).await {
                return link.fail(error);
            }
        }
    }

    async fn receive_one(self, link: &Link, inbox: &mut Inbox) -> Result<()> {
        let bytes = inbox.array::<HEADER_LEN>().await?;
        let [first, rest @ ..]: [[u8; 8]; 3] = transmute!(bytes);
        let header: Header = transmute!(first);
        if header.kind == wire::C2H_TERMINATE {
            let reason = rest[0][0];
            return Err(Error::Protocol(format!("it hung up with fatal error status {reason}")));
        }
        if self.digests && inbox.array().await? != digest([&bytes[..]]) {
            return Err(violation("a header digest is wrong"));
        }
        let digest_len = if self.digests { 4 } else { 0 };
        let (start, len) = (HEADER_LEN + digest_len, header.len.get() as usize);
        match header.kind {
            wire::CAPSULE_RESPONSE if len == start => {
                let Completion { value, id, status, .. } = transmute!(rest);
                link.complete(id.get().into(), u32::from(status.get() >> 1 & 0x7ff), value.get())
            }
            wire::R2T if len == start => self.send_data(link, transmute!(rest)),
            wire::C2H_DATA => {
                let transfer: Transfer = transmute!(rest);
                let offset = usize::from(header.data_offset);
                if offset < start || len != offset + transfer.len.get() as usize + digest_len {
                    return Err(violation("the lengths in a C2HData PDU disagree"));
                }
                inbox.skip(offset - start).await?;
                let id = transfer.id.get().into();
                let part = (id, transfer.offset.get(), transfer.len.get());
                let sum = link.inbound(inbox, part, self.digests.then_some(&[])).await?;
                if sum.is_some() && sum != Some(inbox.array().await?) {
                    return Err(violation("a data digest is wrong"));
                }
                if header.flags & wire::SUCCESS == 0 { Ok(()) } else { link.complete(id, 0, 0) }
            }
            kind => Err(Error::Protocol(format!("it sent a PDU of type {kind} and {len} bytes"))),
        }
    }

    fn send_data(self, link: &Link, asked: Transfer) -> Result<()> {
        let data = link.outbound(asked.id.get().into(), asked.offset.get(), asked.len.get())?;
        for start in (0..data.len()).step_by(self.max_data) {
            let end = data.len().min(start + self.max_data);
            let transfer = Transfer {
                offset: asked.offset + start as u32,
                len: ((end - start) as u32).into(),
                ..asked
            };
            let flags = if end == data.len() { wire::LAST } else { 0 };
            self.send(link, wire::H2C_DATA, flags, transfer.as_bytes(), data.slice(start..end));
        }
        Ok(())
    }
}
