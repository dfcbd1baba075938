//! The driver that runs on io_uring.
#![allow(unsafe_code)]

mod in_flight;
mod ring;

use std::cell::OnceCell;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant, SystemTime};

use in_flight::InFlight;
use io_uring::opcode;
use io_uring::types::Fd;
use nix::sys::eventfd::{EfdFlags, EventFd};
use ring::Ring;

use crate::driver::{Completion, Doorbell, Driver, Op, Token};

const DOORBELL: u64 = u64::MAX;

static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);

pub(crate) struct Uring {
    ring: Ring,
    /// For reads of drives that have poll queues. It is made for the first of them.
    polled: OnceCell<Option<Ring>>,
    #[expect(clippy::vec_box, reason = "the kernel holds pointers into each")]
    slots: Vec<Box<InFlight>>,
    /// Operations that failed before they reached the ring.
    refused: Vec<Completion>,
    doorbell: Arc<EventFd>,
}

impl Uring {
    pub fn new() -> io::Result<Uring> {
        let (ring, polled) = (Ring::new(false)?, OnceCell::new());
        let doorbell =
            Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?);
        let mut uring = Uring { ring, polled, slots: Vec::new(), refused: Vec::new(), doorbell };
        uring.watch_doorbell();
        Ok(uring)
    }

    fn watch_doorbell(&mut self) {
        let poll = opcode::PollAdd::new(Fd(self.doorbell.as_raw_fd()), libc::POLLIN as u32);
        // SAFETY: it points to nothing.
        unsafe { self.ring.push(&poll.build().user_data(DOORBELL)) };
    }

    /// The polled ring, while it has reads in flight.
    fn polling(&mut self) -> Option<&mut Ring> {
        self.polled.get_mut()?.as_mut().filter(|ring| !ring.is_idle())
    }

    fn start(&mut self, token: Token) {
        // Linux 6.1 never completes a polled read that it has to split, and it splits no single block.
        let is_polled = matches!(&self.slots[token].op,
            Some(Op::Read { fd, pages, .. }) if pages.len() == 1 && fd.is_polled());
        if is_polled {
            self.polled.get_or_init(|| {
                Ring::new(true)
                    .inspect_err(|error| tracing::warn!("cannot poll drives: {error}"))
                    .ok()
            });
        }
        let polled = self.polled.get_mut().and_then(Option::as_mut).filter(|_| is_polled);
        let ring = polled.unwrap_or(&mut self.ring);
        match self.slots[token].entry() {
            // SAFETY: all that it points to is in its slot, which is left alone until it completes.
            Ok(entry) => unsafe { ring.push(&entry.user_data(token as u64)) },
            Err(error) => {
                let op = self.slots[token].op.take().expect("the slot was just filled");
                self.refused.push(Completion { token, op, result: Err(error) });
            }
        }
    }

    fn reap(&mut self, complete: &mut dyn FnMut(Completion)) {
        self.refused.drain(..).for_each(&mut *complete);
        while let Some(entry) = self.ring.pop().or_else(|| self.polling()?.pop()) {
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

impl Driver for Uring {
    fn submit(&mut self, token: Token, op: Op) {
        if self.slots.len() <= token {
            self.slots.resize_with(token + 1, || Box::new(InFlight::vacant()));
        }
        self.slots[token].begin(op);
        self.start(token);
    }

    fn poll(&mut self, wait: Duration, complete: &mut dyn FnMut(Completion)) {
        // No interrupt would end a sleep for a polled read.
        let is_polling = self.polling().map(|ring| ring.enter(Duration::ZERO)).is_some();
        self.ring.enter(if is_polling || !self.refused.is_empty() { Duration::ZERO } else { wait });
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
        self.ring.enter(Duration::ZERO);
        self.ring.cancel(PATIENCE);
        let began = Instant::now();
        while self.slots.iter().any(|slot| slot.op.is_some()) && began.elapsed() < PATIENCE {
            self.poll(PATIENCE / 100, &mut drop);
        }
        self.slots.drain(..).filter(|slot| slot.op.is_some()).for_each(std::mem::forget);
    }
}
