//! Readahead into iobuffers (*Read paths* §6.1.2), the same for all three paths.
//!
//! Each core follows the sequential streams that it sees. WAFL resolves a stream's next blocks a
//! chunk at a time, and the core reads them into a queue of the cache that is readahead's alone.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use crossbeam::utils::CachePadded;
use parking_lot::Mutex;
use poller::timers::Trace;
use smallvec::SmallVec;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::iobuffer::IoBuffers;
use crate::cache::Class;
use crate::format::BLOCK;
use crate::loads::{Stop, load};
use crate::lun::Lun;

const STREAMS: usize = 16;
/// The reads whose ends are remembered, any of which may turn out to start a stream.
const RECENT: usize = 32;
/// A stream is forgotten after this many reads of other blocks on its core.
const PATIENCE: u64 = 4096;
/// Reads in a row before anything is fetched ahead, and before reads out of order are forgiven.
const SURE: u32 = 2;
const VERY_SURE: u32 = 8;
/// In blocks.
const LARGEST_CHUNK: u64 = 64;
const LARGEST_WINDOW: u64 = 512;
/// On all cores together.
const CHUNKS_IN_FLIGHT: usize = 48;

/// Closed when its chunk has been read, or has failed.
type Gate = Arc<Semaphore>;

struct Stream {
    lun: u32,
    next: u64,
    /// The first block that has not been asked for.
    ahead: u64,
    reads: u32,
    last_used: u64,
    in_flight: VecDeque<(Range<u64>, Gate)>,
}

#[derive(Default)]
struct Streams {
    streams: Vec<Stream>,
    recent: [u64; RECENT],
    clock: u64,
}

pub struct Readahead {
    cores: Box<[CachePadded<Mutex<Streams>>]>,
    window: u64,
    chunks: Arc<Semaphore>,
}

/// Fetches that a read's blocks are already part of.
pub struct Prefetches(SmallVec<[Gate; 2]>);

impl Prefetches {
    pub async fn wait(self) {
        for gate in self.0 {
            drop(gate.acquire().await);
        }
    }
}

impl Streams {
    /// The stream that a read continues.
    fn follow(&mut self, lun: u32, blocks: &Range<u64>) -> Option<&mut Stream> {
        self.clock += 1;
        let clock = self.clock;
        self.streams.retain(|stream| clock - stream.last_used < PATIENCE);
        let continues = |stream: &Stream| {
            let slack = if stream.reads < VERY_SURE { 1 } else { 32 * (blocks.end - blocks.start) };
            stream.lun == lun && stream.next.abs_diff(blocks.start) <= slack
        };
        if let Some(at) = self.streams.iter().position(continues) {
            return Some(&mut self.streams[at]);
        }
        let mark = |block: u64| (block + 1) ^ u64::from(lun) << 40;
        if !self.recent.contains(&mark(blocks.start)) {
            self.recent[clock as usize % RECENT] = mark(blocks.end);
            return None;
        }
        if self.streams.len() == STREAMS {
            let oldest = (0..STREAMS).min_by_key(|at| self.streams[*at].last_used)?;
            self.streams.swap_remove(oldest);
        }
        self.streams.push(Stream {
            lun,
            next: 0,
            ahead: 0,
            reads: 0,
            last_used: 0,
            in_flight: VecDeque::new(),
        });
        self.streams.last_mut()
    }
}

impl Readahead {
    pub fn new(cores: usize, cache_pages: usize) -> Readahead {
        Readahead {
            cores: (0..cores).map(|_| CachePadded::default()).collect(),
            // Readahead has an eighth of the cache, which this shares among eight streams.
            window: (cache_pages as u64 / 64).clamp(2, LARGEST_WINDOW),
            chunks: Arc::new(Semaphore::new(CHUNKS_IN_FLIGHT)),
        }
    }

    /// Notes a read, and starts fetching ahead of it if it is part of a stream.
    pub fn observe(&self, lun: &Lun, blocks: Range<u64>) -> Option<Prefetches> {
        let mut streams = self.cores[poller::core_index() % self.cores.len()].lock();
        let now = streams.clock + 1;
        let stream = streams.follow(lun.number(), &blocks)?;
        (stream.next, stream.last_used) = (stream.next.max(blocks.end), now);
        stream.reads = stream.reads.saturating_add(1);
        stream.ahead = stream.ahead.max(blocks.end);
        stream.in_flight.retain(|(_, gate)| !gate.is_closed());
        let length = blocks.end - blocks.start;
        // The window doubles with each read, so that a short run wastes little.
        let window = if stream.reads < SURE {
            0
        } else {
            (length << stream.reads.min(10)).min(self.window.max(length))
        };
        let (chunk, lun_end) =
            ((window / 2).clamp(1, LARGEST_CHUNK), lun.attributes().info().size / BLOCK);
        while stream.ahead < lun_end
            && stream.ahead + chunk <= stream.next + window
            && let Ok(permit) = self.chunks.clone().try_acquire_owned()
        {
            let (chunk, gate) =
                (stream.ahead..lun_end.min(stream.ahead + chunk), Arc::new(Semaphore::new(0)));
            stream.ahead = chunk.end;
            stream.in_flight.push_back((chunk.clone(), gate.clone()));
            poller::spawn(prefetch(lun.clone(), chunk, gate, permit));
        }
        let overlapping = stream
            .in_flight
            .iter()
            .filter(|(chunk, _)| chunk.start < blocks.end && blocks.start < chunk.end);
        Some(Prefetches(overlapping.map(|(_, gate)| gate.clone()).collect()))
            .filter(|gates| !gates.0.is_empty())
    }
}

/// Errors are left for the host's own read to meet.
async fn prefetch(lun: Lun, blocks: Range<u64>, gate: Gate, _permit: OwnedSemaphorePermit) {
    let (id, theirs) = (lun.id(), lun.clone());
    let resolved = lun.pool().call(move |home| async move {
        let warmer = home.shared.engine.warmer();
        warmer.note(&theirs, blocks.clone());
        warmer.warm(&home.shared.store.cache);
        load(&home.shared.store, |loads| {
            let mut buffers = Box::<IoBuffers>::default();
            home.resolve(
                home.luns.borrow().get(&id).ok_or(Stop::Damaged)?,
                blocks.clone(),
                (loads, &[]),
                &mut buffers,
            )?;
            Ok(buffers)
        })
        .await
    });
    if let Some(Ok(mut buffers)) = resolved.await {
        let _ = buffers
            .read_directly(&lun.pool().store, Class::Readahead, &mut { Trace::UNTIMED })
            .await;
    }
    gate.close();
}
