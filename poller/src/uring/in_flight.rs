//! An operation as the kernel sees it.

use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, FromRawFd};

use io_uring::types::{Fd, FsyncFlags};
use io_uring::{opcode, squeue};
use socket2::{SockAddr, Socket};

use crate::PAGE_SIZE;
use crate::driver::Op;
use crate::net::socket::{stream_socket, tuned};

/// `_IO(0x12, 0)`, which Linux has from 6.12. The start is in `addr`, and the length in `addr3`.
const BLOCK_URING_CMD_DISCARD: u32 = 0x1200;
const IOV_MAX: usize = 1024;

/// What the kernel points into while an operation is in flight. It is boxed, so it stays put.
pub struct InFlight {
    pub op: Option<Op>,
    iovecs: Vec<libc::iovec>,
    message: libc::msghdr,
    connecting: Option<(Socket, SockAddr)>,
    /// Bytes of a drive's read or write that earlier, short attempts moved.
    moved: usize,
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
    pub fn vacant() -> InFlight {
        // SAFETY: all zeros is an empty message header.
        let message = unsafe { std::mem::zeroed() };
        InFlight { op: None, iovecs: Vec::new(), message, connecting: None, moved: 0 }
    }

    pub fn begin(&mut self, op: Op) {
        assert!(self.op.is_none(), "a token is in use");
        (self.op, self.moved) = (Some(op), 0);
    }

    pub fn entry(&mut self) -> io::Result<squeue::Entry> {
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
    pub fn finish(&mut self, answer: i32) -> Option<(Op, io::Result<usize>)> {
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
