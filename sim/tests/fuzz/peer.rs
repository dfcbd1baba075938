//! A host that sends malformed PDUs, and a bystander who must not notice.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use bench::initiator::Protocol;
use fastrand::Rng;
use futures_util::future::join;
use poller::net::{BufferPool, Inbox, Outbox, Socket};
use stroop_sim::workload::{Adapter, Shape, Target, export_name, portal};
use stroop_sim::world::Weather;

use crate::{in_bounded_memory, place, seeds, small_pool};

/// The conversations that one server hears, so that each meets what others left behind.
const BOUT: u64 = 25;
/// Time for the target to answer, a write to the log included.
const PAUSE: Duration = Duration::from_millis(3);

/// How the target took it. A fuzzer that sees only one of these is not getting anywhere.
#[derive(Debug, Default)]
pub struct Answers {
    pub successes: Cell<u64>,
    pub errors: Cell<u64>,
    pub closings: Cell<u64>,
}

impl Answers {
    pub fn count(&self, success: bool) {
        (if success { &self.successes } else { &self.errors }).update(|count| count + 1);
    }
}

pub struct Peer {
    socket: Socket,
    outbox: Outbox,
    received: Rc<RefCell<Vec<u8>>>,
    closed: Rc<Cell<bool>>,
    pub answers: Rc<Answers>,
}

impl Peer {
    pub async fn connect(protocol: Protocol, answers: &Rc<Answers>) -> Peer {
        let socket = Socket::connect(portal(protocol)).await.unwrap();
        let mut inbox = Inbox::new(socket.clone(), &BufferPool::default());
        let (outbox, (received, closed)) = (Outbox::new(socket.clone()), Default::default());
        let peer = Peer { socket, outbox, received, closed, answers: answers.clone() };
        let (received, closed) = (peer.received.clone(), peer.closed.clone());
        poller::spawn(async move {
            while let Ok([byte]) = inbox.array().await {
                received.borrow_mut().push(byte);
            }
            closed.set(true);
        });
        peer
    }

    pub fn is_closed(&self) -> bool {
        self.closed.get()
    }

    /// Sends, and usually waits for what may come back.
    pub async fn send(&self, bytes: &[u8], wait: bool) {
        self.outbox.bytes(bytes);
        if wait {
            poller::sleep(PAUSE).await;
        }
    }

    /// The next PDU, if all of it is here. `length` reads that from its first eight bytes.
    pub fn next(&self, length: impl Fn(&[u8]) -> usize) -> Option<Vec<u8>> {
        let received = &mut *self.received.borrow_mut();
        let length = length(received.get(..8)?).max(8);
        (length <= received.len()).then(|| received.drain(..length).collect())
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        self.answers.closings.update(|count| count + u64::from(self.is_closed()));
        self.socket.shutdown();
    }
}

pub fn crc(bytes: &[u8]) -> [u8; 4] {
    crc_fast::crc32_iscsi(bytes).to_le_bytes()
}

/// Holds a conversation for each seed with a LUN of 512-byte blocks, whose export it is told.
pub fn fuzz(
    protocol: Protocol,
    usual: u64,
    converse: impl AsyncFn(&str, &Rc<Answers>, &mut Rng) + Copy + 'static,
) {
    let (answers, seeds) = (Rc::<Answers>::default(), seeds(usual));
    for first in seeds.clone().step_by(BOUT as usize) {
        let (shelf, answers) = (small_pool(first), answers.clone());
        let short = if first % (2 * BOUT) == 0 { 0.0 } else { 0.2 };
        shelf.world.set_weather(Weather { short, ..Weather::default() });
        let mut machine = shelf.boot();
        let session = machine.block_on(shelf.open(machine.cores())).unwrap();
        session.fabric.listen(&shelf.world, &machine);
        let bout = async move {
            session.create_lun(place("fuzzed"), Shape::dense(512, 512), false).await;
            session.create_lun(place("bystander"), Shape::dense(8, 4096), false).await;
            let fuzzed = Target::new(&session, place("fuzzed")).unwrap();
            session.fabric.export(fuzzed.image, fuzzed.lun());
            let (name, adapter) =
                (export_name(protocol, fuzzed.image), Adapter::new(protocol, 1, true));
            let mut bystander = Target::new(&session, place("bystander")).unwrap();
            bystander.through(&adapter);
            for seed in first..seeds.end.min(first + BOUT) {
                println!("seed {seed}");
                let work = async {
                    poller::sleep(PAUSE * (seed % 30) as u32).await;
                    assert!(bystander.write(0..8192).await);
                    bystander.read(0..8192).await.unwrap();
                };
                join(converse(&name, &answers, &mut Rng::with_seed(seed)), work).await;
            }
            // It ends only once every connection's task has.
            session.fabric.shutdown().await;
            session.pool.close().await.unwrap();
        };
        in_bounded_memory(|| machine.block_on(bout));
        drop(machine);
        shelf.audit();
    }
    println!("{answers:?}");
    let Answers { successes, errors, closings } = &*answers;
    assert!([successes, errors, closings].iter().all(|count| count.get() > seeds.end / 10));
}
