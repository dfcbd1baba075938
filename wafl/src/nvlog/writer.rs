//! Group commit. Changes gather while earlier commits are with the drives, and are acknowledged
//! strictly in order, so that replay can stop at the first commit that is missing.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use poller::{Page, Pages, Signal};
use raid::{Array, Faulted};

use super::commit::{Commit, Header, MOST_BLOCKS, MOST_FRAGMENTS, Place, Record};
use crate::alloc::Lease;
use crate::cp::Progress;
use crate::error::Fault;
use crate::format::{LogPosition, LunId};
use crate::write::{DirtyBlock, Reply, Step};

/// In blocks on each drive: each half must take the largest write.
pub const SMALLEST_LOG: u64 = 2 * (257 + 3);
/// The commit that replayed changes are filed under. The first CP takes them before any is written.
pub const REPLAYED: u64 = 1;
/// A commit that is not full waits while this many are in flight.
const IN_FLIGHT: usize = 2;
/// A commit waits for more writes only while it is smaller and younger than these.
const AMPLE_BLOCKS: usize = 128;
const PATIENCE: Duration = Duration::from_micros(300);
/// A commit takes one more drive for every so many blocks: fewer bytes, but more operations.
const BLOCKS_PER_COLUMN: usize = 4;

#[derive(Default)]
struct Gathering {
    records: Vec<Record>,
    blocks: Vec<DirtyBlock>,
    replies: Vec<Reply>,
}

pub struct NvLog {
    pub lease: RefCell<Lease>,
    array: Array,
    progress: Rc<Progress>,
    /// Its sequence number is that of the commit that is gathering.
    position: Cell<LogPosition>,
    /// The next free block of the current half on each drive, and the largest of those.
    cursors: RefCell<Vec<u64>>,
    used: Cell<u64>,
    gathering: RefCell<Gathering>,
    /// From the commit after `durable` on: whether it is written, and who waits for it.
    in_flight: RefCell<VecDeque<(bool, Vec<Reply>)>>,
    durable: Cell<u64>,
    failed: Cell<bool>,
    logged: Cell<[u64; 2]>,
    signal: Signal,
}

impl NvLog {
    /// A new log. It must not be written until a durable root holds its position.
    pub fn new(array: Array, epoch: u64, progress: Rc<Progress>) -> NvLog {
        let position = LogPosition {
            id: poller::random().into(),
            epoch: epoch.into(),
            sequence: 1.into(),
            half: 0.into(),
        };
        NvLog {
            lease: RefCell::default(),
            cursors: RefCell::new(vec![0; array.log_members()]),
            array,
            progress,
            position: Cell::new(position),
            used: Cell::new(0),
            gathering: RefCell::default(),
            in_flight: RefCell::default(),
            durable: Cell::new(0),
            failed: Cell::new(false),
            logged: Cell::default(),
            signal: Signal::default(),
        }
    }

    fn half(&self) -> u64 {
        self.array.log_blocks() / 2
    }

    /// How full the current half is, from 0 to 1.
    pub fn fill(&self) -> f64 {
        self.used.get() as f64 / self.half() as f64
    }

    /// Blocks that it has been given, and blocks that it has written for them.
    pub fn blocks_logged(&self) -> [u64; 2] {
        self.logged.get()
    }

    pub fn is_gathering(&self) -> bool {
        !self.gathering.borrow().replies.is_empty()
    }

    /// Whether `blocks` more would fit, even if they and what has gathered were stored as copies.
    pub fn has_room(&self, blocks: usize) -> bool {
        self.used.get() + (self.gathering.borrow().blocks.len() + blocks) as u64 + 2 <= self.half()
    }

    /// Makes sure that `steps` fit in the commit that is gathering, and gives its number. They go in
    /// one commit, so that a crash keeps all of them or none.
    pub fn make_room(self: &Rc<Self>, steps: &[Step]) -> u64 {
        let blocks: usize = steps.iter().map(|step| step.blocks().len()).sum();
        let gathering = self.gathering.borrow();
        let fits =
            Commit::fits(gathering.records.len() + steps.len(), gathering.blocks.len() + blocks);
        drop(gathering);
        if !fits {
            self.seal();
        }
        self.position.get().sequence.get()
    }

    /// Adds `steps`, for which room was made. `reply` is sent once they are durable.
    pub fn append(self: &Rc<Self>, lun: LunId, steps: &[Step], reply: Reply) {
        let gathering = &mut *self.gathering.borrow_mut();
        for step in steps {
            gathering.records.push(Record::new(lun, step));
            gathering.blocks.extend_from_slice(step.blocks());
        }
        gathering.replies.push(reply);
        if gathering.replies.len() == 1 {
            poller::spawn(self.clone().gather());
        }
    }

    /// Starts the other half. Gives the last commit of this one, and where replay is to begin once
    /// a CP has made this one needless.
    pub fn switch_halves(self: &Rc<Self>) -> (u64, LogPosition) {
        self.seal();
        let mut position = self.position.get();
        position.half.set(1 - position.half.get());
        self.position.set(position);
        self.cursors.borrow_mut().fill(0);
        self.used.set(0);
        (position.sequence.get() - 1, position)
    }

    /// The CP after a replay has failed, so nothing will be logged. What was replayed may rest on a
    /// single drive, and be gone at the next open: while drives are away, no host is shown it.
    pub fn strand_replay(&self) {
        self.failed.set(true);
        self.durable.set(if self.array.is_faulted() { 0 } else { REPLAYED });
    }

    pub fn is_durable(&self, commit: u64) -> bool {
        self.durable.get() >= commit
    }

    pub async fn wait_for(&self, commit: u64) -> Result<(), Fault> {
        self.signal.until(|| self.is_durable(commit) || self.failed.get()).await;
        if self.is_durable(commit) { Ok(()) } else { Err(Fault::Drives) }
    }

    /// Keeps a new commit open while writes keep coming. A large write takes a turn or two to
    /// receive, and alone is too small for the lease.
    async fn gather(self: Rc<Self>) {
        let (commit, began) = (self.position.get().sequence, poller::now());
        let (mut seen, mut quiet_turns) = (0, 0);
        while self.position.get().sequence == commit {
            let blocks = self.gathering.borrow().blocks.len();
            quiet_turns = if blocks == seen { quiet_turns + 1 } else { 0 };
            if quiet_turns == 2 || blocks >= AMPLE_BLOCKS || poller::now() - began > PATIENCE {
                return self.seal_if_idle();
            }
            seen = blocks;
            poller::yield_now().await;
        }
    }

    fn seal_if_idle(self: &Rc<Self>) {
        if self.in_flight.borrow().len() < IN_FLIGHT {
            self.seal();
        }
    }

    fn seal(self: &Rc<Self>) {
        let Gathering { records, blocks, replies } = self.gathering.take();
        if replies.is_empty() {
            return;
        }
        assert!(blocks.len() <= MOST_BLOCKS);
        let checksums = blocks.iter().map(|block| block.checksum.into()).collect();
        let extents = self.lease.borrow_mut().place(&blocks);
        let mut header = self.place(if extents.is_empty() { blocks.len() } else { 0 });
        (header.records, header.blocks) =
            ((records.len() as u16).into(), (blocks.len() as u16).into());
        header.extents.iter_mut().zip(extents).for_each(|(slot, extent)| *slot = extent.into());
        let commit = Commit { header, records, checksums };
        let [given, written] = self.logged.get();
        let size = commit.places().len() * (1 + commit.rows());
        self.logged.set([given + blocks.len() as u64, written + size as u64]);
        self.in_flight.borrow_mut().push_back((false, replies));
        self.progress.signal.notify();
        let log = self.clone();
        poller::spawn(async move {
            let write = |(place, pages): (&Place, Pages)| {
                log.array.write_log(place.member.get() as usize, place.at.get().into(), pages)
            };
            // Stripes land before their header, so replay can tell damage there from a torn write.
            let mut written = log.write_extents(&commit, &blocks).await.iter().all(Result::is_ok);
            if written {
                let writes = commit.places().iter().zip(fragments(&commit, &blocks)).map(write);
                let logged = join_all(writes).await;
                written = !logged.is_empty() && logged.iter().all(Result::is_ok);
            }
            log.written(commit.header.sequence.get(), written);
        });
    }

    fn write_extents(
        &self,
        commit: &Commit,
        mut blocks: &[DirtyBlock],
    ) -> impl Future<Output = Vec<Result<(), Faulted>>> {
        join_all(commit.extents().map(|extent| {
            tracing::debug!("a commit goes straight to stripes");
            let own =
                blocks.split_off(..extent.blocks as usize).expect("the extents hold the blocks");
            let mut pages: Vec<Page> = own.iter().map(|block| block.page.clone()).collect();
            let width = self.array.geometry().area(extent.area).width as usize;
            pages.resize_with(own.len().next_multiple_of(width), Page::zeroed);
            self.array.write_tetris_durably(extent.area, extent.stripe, pages)
        }))
    }

    /// Numbers a commit, and gives it fresh blocks on the working drives that have the most left.
    fn place(&self, blocks: usize) -> Header {
        let (mut position, cursors) = (self.position.get(), &mut *self.cursors.borrow_mut());
        let mut members: Vec<usize> =
            (0..cursors.len()).filter(|member| self.array.log_member_works(*member)).collect();
        members.sort_by_key(|member| cursors[*member]);
        let width = blocks
            .div_ceil(BLOCKS_PER_COLUMN)
            .min(members.len().min(MOST_FRAGMENTS).saturating_sub(2))
            .max(1);
        members.truncate(width + 2);
        let mut header = Header {
            id: position.id,
            epoch: position.epoch,
            sequence: position.sequence,
            durable: self.durable.get().into(),
            width: (width as u16).into(),
            fragments: (members.len() as u16).into(),
            ..Header::default()
        };
        for (place, member) in header.places.iter_mut().zip(members) {
            let at = position.half.get() * self.half() + cursors[member];
            *place = Place { member: (member as u32).into(), at: (at as u32).into() };
            cursors[member] += 1 + blocks.div_ceil(width) as u64;
            self.used.set(self.used.get().max(cursors[member]));
        }
        assert!(self.used.get() <= self.half(), "a commit overran its half of the log");
        position.sequence += 1;
        self.position.set(position);
        header
    }

    fn written(self: &Rc<Self>, commit: u64, written: bool) {
        let mut in_flight = self.in_flight.borrow_mut();
        if written && !self.failed.get() {
            in_flight[(commit - self.durable.get() - 1) as usize].0 = true;
            while in_flight.front().is_some_and(|(written, _)| *written) {
                let (_, replies) = in_flight.pop_front().expect("there is a first");
                self.durable.set(self.durable.get() + 1);
                replies.into_iter().for_each(|reply| reply.send(Ok(())));
            }
        } else {
            self.failed.set(true);
            let replies = in_flight.drain(..).flat_map(|(_, replies)| replies);
            replies.for_each(|reply| reply.send(Err(block::Error::Offline)));
            self.progress.signal.notify();
        }
        drop(in_flight);
        self.signal.notify();
        self.seal_if_idle();
    }
}

/// What each of the commit's drives gets.
fn fragments(commit: &Commit, blocks: &[DirtyBlock]) -> Vec<Pages> {
    let (header, rows, width) =
        (commit.encode(), commit.rows(), usize::from(commit.header.width.get()));
    let mut pages =
        blocks.iter().map(|block| block.page.clone()).chain(std::iter::repeat_with(Page::zeroed));
    let column = |_| std::iter::once(header.clone()).chain(pages.by_ref().take(rows)).collect();
    let mut fragments: Vec<Pages> = (0..width).map(column).collect();
    if width == 1 {
        fragments.resize(commit.places().len(), fragments[0].clone());
        return fragments;
    }
    let mut parities: [Pages; 2] = std::array::from_fn(|_| Pages::from_elem(header.clone(), 1));
    let mut data: Vec<&Page> = Vec::with_capacity(width);
    for row in 1..=rows {
        data.clear();
        data.extend(fragments.iter().map(|column| &column[row]));
        parities
            .iter_mut()
            .zip(raid::encode(&data))
            .for_each(|(column, parity)| column.push(parity));
    }
    fragments.extend(parities);
    fragments
}
