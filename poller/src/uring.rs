//! The driver that runs on io_uring.
#![allow(unsafe_code)]

use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, FromRawFd};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant, SystemTime};

use io_uring::types::{CancelBuilder, Fd, FsyncFlags, SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, opcode, squeue};
use nix::sys::eventfd::{EfdFlags, EventFd};
use socket2::{SockAddr, Socket};

use crate::PAGE_SIZE;
use crate::driver::{Completion, Doorbell, Driver, Op, Token};
use crate::net::socket::{stream_socket, tuned};

const SUBMISSIONS: u32 = 1024;
/// The kernel keeps completions that overflow this, and hands them over at the next entry.
const COMPLETIONS: u32 = 8192;
/// `_IO(0x12, 0)`, which Linux has from 6.12. The start is in `addr`, and the length in `addr3`.
const BLOCK_URING_CMD_DISCARD: u32 = 0x1200;
const IOV_MAX: usize = 1024;
const DOORBELL: u64 = u64::MAX;

static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);

/// What the kernel points into while an operation is in flight. It is boxed, so it stays put.
struct InFlight {
    op: Option<Op>,
    iovecs: Vec<libc::iovec>,
    message: libc::msghdr,
    connecting: Option<(Socket, SockAddr)>,
    /// Bytes of a drive's read or write that earlier, short attempts moved.
    moved: usize,
}

pub(crate) struct Uring {
    ring: IoUring,
    #[expect(clippy::vec_box, reason = "the kernel holds pointers into each")]
    slots: Vec<Box<InFlight>>,
    /// Operations that failed before they reached the ring.
    refused: Vec<Completion>,
    doorbell: Arc<EventFd>,
}

impl Uring {
    pub fn new() -> io::Result<Uring> {
        let ring = IoUring::builder()
            .setup_cqsize(COMPLETIONS)
            .setup_submit_all()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_taskrun_flag()
            .build(SUBMISSIONS)?;
        let doorbell =
            Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?);
        let mut uring = Uring { ring, slots: Vec::new(), refused: Vec::new(), doorbell };
        uring.watch_doorbell();
        Ok(uring)
    }

    fn watch_doorbell(&mut self) {
        let poll = opcode::PollAdd::new(Fd(self.doorbell.as_raw_fd()), libc::POLLIN as u32);
        self.push(&poll.build().user_data(DOORBELL));
    }

    fn push(&mut self, entry: &squeue::Entry) {
        // SAFETY: all that an entry points to is in its slot, which is left alone until it completes.
        while unsafe { self.ring.submission().push(entry) }.is_err() {
            self.enter(Duration::ZERO);
        }
    }

    fn start(&mut self, token: Token) {
        match self.slots[token].entry() {
            Ok(entry) => self.push(&entry.user_data(token as u64)),
            Err(error) => {
                let op = self.slots[token].op.take().expect("the slot was just filled");
                self.refused.push(Completion { token, op, result: Err(error) });
            }
        }
    }

    fn enter(&mut self, wait: Duration) {
        let result = if wait.is_zero() {
            let queue = self.ring.submission();
            let (queued, work) = (queue.len() as u32, queue.taskrun() || queue.cq_overflow());
            drop(queue);
            if queued == 0 && !work {
                return;
            }
            let flags = EnterFlags::GETEVENTS.bits();
            // SAFETY: there is no argument for the kernel to read.
            unsafe { self.ring.submitter().enter::<libc::sigset_t>(queued, 0, flags, None) }
        } else {
            let limit = Timespec::from(wait);
            self.ring.submitter().submit_with_args(1, &SubmitArgs::new().timespec(&limit))
        };
        if let Err(error) = result {
            let passing = [libc::ETIME, libc::EINTR, libc::EBUSY, libc::EAGAIN, libc::ENOMEM];
            assert!(
                passing.contains(&error.raw_os_error().unwrap_or(0)),
                "io_uring failed: {error}"
            );
        }
    }

    fn reap(&mut self, complete: &mut dyn FnMut(Completion)) {
        self.refused.drain(..).for_each(&mut *complete);
        loop {
            let Some(entry) = self.ring.completion().next() else { return };
            if entry.user_data() == DOORBELL {
                // Reading resets it. It may have been reset already, which is as good.
                let _ = self.doorbell.read();
                self.watch_doorbell();
                continue;
            }
            let token = entry.user_data() as Token;
            match self.slots[token].finish(entry.result()) {
                Some((op, result)) => complete(Completion { token, op, result }),
                None => self.start(token),
            }
        }
    }
}

fn iovec(bytes: &[u8]) -> libc::iovec {
    libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() }
}

fn iovec_mut(bytes: &mut [u8]) -> libc::iovec {
    libc::iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: bytes.len() }
}

/// Appends `parts`, joining those that touch. Stops at the kernel's limit.
fn gather(iovecs: &mut Vec<libc::iovec>, parts: impl Iterator<Item = libc::iovec>) {
    for next in parts {
        let full = iovecs.len() == IOV_MAX;
        match iovecs.last_mut() {
            Some(last) if last.iov_base.addr() + last.iov_len == next.iov_base.addr() => {
                last.iov_len += next.iov_len;
            }
            _ if full => return,
            _ => iovecs.push(next),
        }
    }
}

impl InFlight {
    fn vacant() -> InFlight {
        // SAFETY: all zeros is an empty message header.
        let message = unsafe { std::mem::zeroed() };
        InFlight { op: None, iovecs: Vec::new(), message, connecting: None, moved: 0 }
    }

    fn entry(&mut self) -> io::Result<squeue::Entry> {
        let InFlight { op, iovecs, message, connecting, moved } = self;
        let (skip, part) = (*moved / PAGE_SIZE, *moved % PAGE_SIZE);
        let from = move |index: usize| if index == 0 { part } else { 0 };
        let position = |block: u64| block * PAGE_SIZE as u64 + *moved as u64;
        iovecs.clear();
        Ok(match op.as_mut().expect("the slot is in use") {
            Op::Read { fd, block, pages } => {
                let rest = pages[skip..].iter_mut().enumerate();
                gather(iovecs, rest.map(|(n, page)| iovec_mut(&mut page.make_mut()[from(n)..])));
                match iovecs[..] {
                    [one] => {
                        opcode::Read::new(Fd(fd.raw()), one.iov_base.cast(), one.iov_len as u32)
                            .offset(position(*block))
                            .build()
                    }
                    _ => opcode::Readv::new(Fd(fd.raw()), iovecs.as_ptr(), iovecs.len() as u32)
                        .offset(position(*block))
                        .build(),
                }
            }
            Op::Write { fd, block, pages, durable } => {
                gather(
                    iovecs,
                    pages[skip..].iter().enumerate().map(|(n, page)| iovec(&page[from(n)..])),
                );
                opcode::Writev::new(Fd(fd.raw()), iovecs.as_ptr(), iovecs.len() as u32)
                    .offset(position(*block))
                    .rw_flags(if *durable { libc::RWF_DSYNC } else { 0 })
                    .build()
            }
            Op::Flush { fd } => {
                opcode::Fsync::new(Fd(fd.raw())).flags(FsyncFlags::DATASYNC).build()
            }
            Op::Discard { fd, blocks, device } => {
                let (start, len) = (position(blocks.start), position(blocks.end - blocks.start));
                if *device {
                    opcode::UringCmd16::new(Fd(fd.raw()), BLOCK_URING_CMD_DISCARD)
                        .addr(Some(start))
                        .cmd(zerocopy::transmute!([len, 0]))
                        .build()
                } else {
                    opcode::Fallocate::new(Fd(fd.raw()), len)
                        .offset(start)
                        .mode(libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE)
                        .build()
                }
            }
            Op::Accept { fd, .. } => {
                opcode::Accept::new(Fd(fd.raw()), std::ptr::null_mut(), std::ptr::null_mut())
                    .flags(libc::SOCK_CLOEXEC)
                    .build()
            }
            Op::Connect { to, .. } => {
                let (socket, address) =
                    connecting.insert((stream_socket(*to)?, SockAddr::from(*to)));
                opcode::Connect::new(Fd(socket.as_raw_fd()), address.as_ptr().cast(), address.len())
                    .build()
            }
            Op::Receive { fd, range, buffer, from, .. } if Range::is_empty(range) => {
                let room = &mut buffer[*from..];
                opcode::Recv::new(Fd(fd.raw()), room.as_mut_ptr(), room.len() as u32).build()
            }
            Op::Receive { fd, payload, range, buffer, from } => {
                let parts = payload.chunks_mut(range.clone()).chain([&mut buffer[*from..]]);
                gather(iovecs, parts.map(iovec_mut));
                (message.msg_iov, message.msg_iovlen) = (iovecs.as_mut_ptr(), iovecs.len() as _);
                opcode::RecvMsg::new(Fd(fd.raw()), message).build()
            }
            Op::Send { fd, batch } => {
                gather(iovecs, batch.unsent().map(iovec));
                (message.msg_iov, message.msg_iovlen) = (iovecs.as_mut_ptr(), iovecs.len() as _);
                opcode::SendMsg::new(Fd(fd.raw()), message).flags(libc::MSG_NOSIGNAL as u32).build()
            }
        })
    }

    /// Interprets the kernel's answer. `None` means that the operation has more to do.
    fn finish(&mut self, answer: i32) -> Option<(Op, io::Result<usize>)> {
        if answer == -libc::EINTR {
            return None;
        }
        let mut result = usize::try_from(answer).map_err(|_| io::Error::from_raw_os_error(-answer));
        let connecting = self.connecting.take();
        match (self.op.as_mut().expect("the slot is in use"), &result) {
            (Op::Read { .. } | Op::Write { .. }, Ok(0)) => {
                result = Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the drive has shrunk"));
            }
            (Op::Read { pages, .. } | Op::Write { pages, .. }, Ok(bytes)) => {
                self.moved += bytes;
                if self.moved < pages.len() * PAGE_SIZE {
                    return None;
                }
            }
            (Op::Accept { accepted, .. }, Ok(_)) => {
                // SAFETY: the kernel has just given us this descriptor.
                *accepted = Some(tuned(unsafe { Socket::from_raw_fd(answer) }));
            }
            (Op::Connect { connected, .. }, Ok(_)) => {
                *connected = connecting.map(|(socket, _)| tuned(socket))
            }
            _ => {}
        }
        self.op.take().map(|op| (op, result))
    }
}

impl Driver for Uring {
    fn submit(&mut self, token: Token, op: Op) {
        if self.slots.len() <= token {
            self.slots.resize_with(token + 1, || Box::new(InFlight::vacant()));
        }
        let slot = &mut self.slots[token];
        assert!(slot.op.is_none(), "token {token} is in use");
        (slot.op, slot.moved) = (Some(op), 0);
        self.start(token);
    }

    fn poll(&mut self, wait: Duration, complete: &mut dyn FnMut(Completion)) {
        self.enter(if self.refused.is_empty() { wait } else { Duration::ZERO });
        self.reap(complete);
    }

    fn doorbell(&self) -> Doorbell {
        let doorbell = self.doorbell.clone();
        Box::new(move || assert!(doorbell.write(1).is_ok(), "cannot wake a core"))
    }

    fn now(&self) -> Duration {
        ORIGIN.elapsed()
    }

    fn wall_clock(&self) -> Duration {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
    }

    fn random(&mut self) -> u64 {
        let mut bytes = [0u8; 8];
        // SAFETY: the buffer has the length given.
        let got = unsafe { libc::getrandom(bytes.as_mut_ptr().cast(), bytes.len(), 0) };
        assert!(got == 8, "the kernel gave no random bytes: {}", io::Error::last_os_error());
        u64::from_ne_bytes(bytes)
    }
}

impl Drop for Uring {
    /// Frees only the buffers that the kernel has given back, and leaks the rest.
    fn drop(&mut self) {
        const PATIENCE: Duration = Duration::from_secs(2);
        self.enter(Duration::ZERO);
        // It fails when there is nothing to cancel, or on a hung drive. The loop covers both.
        let _ =
            self.ring.submitter().register_sync_cancel(Some(PATIENCE.into()), CancelBuilder::any());
        let began = Instant::now();
        while self.slots.iter().any(|slot| slot.op.is_some()) && began.elapsed() < PATIENCE {
            self.poll(PATIENCE / 100, &mut drop);
        }
        self.slots.drain(..).filter(|slot| slot.op.is_some()).for_each(std::mem::forget);
    }
}
