//! The data path of a LUN in a group.
//!
//! Every member has a thin LUN of the full size, and a part lives at its own offset on the member
//! that holds it. A read goes straight there, and checks afterwards that the part has not left.
//! A write holds its part's lock, shared, so that the part cannot leave under it.

use std::ops::Range;
use std::sync::Arc;

use block::{Error, Extent, Info, Lun as _, MAX_TRANSFER, Result};
use futures_util::future::join_all;
use poller::Payload;
use poller::timers::{Kind, Trace};
use tokio::sync::{RwLock, RwLockWriteGuard};

use crate::directory::{Directory, Route};
use crate::group::Common;
use crate::links::{self, LINKS_PER_PAGE, Number};
use crate::member::Member;
use crate::record::{Entry, Stem};

/// Parts share this many locks, in turn.
const LOCKS: usize = 32;

#[derive(Clone)]
pub struct Holder {
    pub member: Arc<Member>,
    pub data: wafl::Lun,
}

/// It is replaced whenever the LUN's size, or one of its members, changes.
pub struct Parts {
    pub common: Arc<Common>,
    pub info: Info,
    pub snapshot: Option<String>,
    pub stem: Stem,
    /// The member that has the LUN's directory of parts.
    pub home: Number,
    /// By number. `None` for a member that is away.
    pub holders: Vec<Option<Holder>>,
    pub directory: Directory,
    locks: [RwLock<()>; LOCKS],
}

impl Parts {
    pub fn new(
        common: Arc<Common>,
        snapshot: Option<&str>,
        entry: &Entry,
        members: &[Option<Arc<Member>>],
    ) -> Parts {
        let &Entry { uuid, size, block_size, stem, home, .. } = entry;
        let boundary = Some(common.part_bytes as u32);
        let holder = |member: &Option<Arc<Member>>| {
            let member = member.clone()?;
            Some(Holder { data: member.open(snapshot, &stem.data())?, member })
        };
        Parts {
            info: Info { uuid, size, block_size, read_only: snapshot.is_some(), boundary },
            snapshot: snapshot.map(Into::into),
            holders: members.iter().map(holder).collect(),
            directory: Directory::new(links::pages(size, common.part_bytes)),
            locks: std::array::from_fn(|_| RwLock::new(())),
            common,
            stem,
            home,
        }
    }

    /// Whether nothing has changed that would call for `other` in its place.
    pub fn is_same(&self, other: &Parts) -> bool {
        let numbers = |parts: &Parts| -> Vec<Option<u32>> {
            parts.holders.iter().map(|it| Some(it.as_ref()?.data.number())).collect()
        };
        (self.info, self.stem, numbers(self)) == (other.info, other.stem, numbers(other))
    }

    pub fn holder(&self, number: Number) -> Result<&Holder> {
        self.holders.get(usize::from(number)).and_then(Option::as_ref).ok_or(Error::Offline)
    }

    pub fn present(&self) -> impl Iterator<Item = (Number, &Holder)> {
        (0..).zip(&self.holders).filter_map(|(number, holder)| Some((number, holder.as_ref()?)))
    }

    pub fn part_of(&self, offset: u64) -> u64 {
        offset >> self.common.part_bytes.trailing_zeros()
    }

    /// The bytes of some parts, as far as the LUN goes.
    pub fn bytes(&self, parts: Range<u64>) -> Range<u64> {
        let edge = |part: u64| (part * self.common.part_bytes).min(self.info.size);
        edge(parts.start)..edge(parts.end)
    }

    /// The parts that some bytes touch.
    pub fn touched(&self, bytes: &Range<u64>) -> Range<u64> {
        self.part_of(bytes.start)..self.part_of(bytes.end - 1) + 1
    }

    /// Cuts bytes at the edges of parts.
    pub fn pieces(&self, bytes: Range<u64>) -> impl Iterator<Item = (u64, Range<u64>)> {
        self.touched(&bytes).map(move |part| {
            let whole = self.bytes(part..part + 1);
            (part, whole.start.max(bytes.start)..whole.end.min(bytes.end))
        })
    }

    pub fn lock(&self, part: u64) -> &RwLock<()> {
        &self.locks[part as usize % LOCKS]
    }

    /// Keeps writers and link changes out of some parts.
    pub async fn exclude(&self, parts: Range<u64>) -> Vec<RwLockWriteGuard<'_, ()>> {
        let mut wanted: Vec<_> = parts.take(LOCKS).map(|part| part as usize % LOCKS).collect();
        wanted.sort_unstable();
        let mut guards = Vec::new();
        for lock in wanted {
            guards.push(self.locks[lock].write().await);
        }
        guards
    }

    /// The member that holds a part, for a caller that does not have the part's lock.
    pub async fn route(&self, part: u64) -> Result<Option<Number>> {
        match self.directory.get(part) {
            Some(Route::On(number)) => Ok(Some(number)),
            Some(Route::Unplaced) => Ok(None),
            _ => {
                Box::pin(async {
                    let _still = self.lock(part).read().await;
                    self.look_up(part).await
                })
                .await
            }
        }
    }

    /// [`Error::Deleted`] means that these parts have been replaced.
    pub async fn read(&self, offset: u64, len: usize, trace: &mut Trace) -> Result<Payload> {
        self.info.check(offset, len as u64)?;
        if len == 0 || len > MAX_TRANSFER {
            return if len == 0 { Ok(Payload::default()) } else { Err(Error::OutOfRange) };
        }
        let part = self.part_of(offset);
        if part != self.part_of(offset + len as u64 - 1) {
            return Box::pin(self.read_across(offset..offset + len as u64, trace)).await;
        }
        loop {
            let epoch = self.directory.epoch().ok_or(Error::Deleted)?;
            let Some(number) = self.route(part).await? else {
                self.describe(Kind::Read, len as u64, trace);
                return Ok(Payload::zeroed(len));
            };
            self.common.heat.note(self.stem, part, number);
            let read = self.holder(number)?.data.read(offset, len, trace).await;
            if self.directory.epoch() == Some(epoch) {
                return read;
            }
        }
    }

    async fn read_across(&self, bytes: Range<u64>, trace: &mut Trace) -> Result<Payload> {
        let (mut whole, mut at) = (Payload::recycled((bytes.end - bytes.start) as usize), 0);
        for (_, piece) in self.pieces(bytes) {
            let data = self.read(piece.start, (piece.end - piece.start) as usize, trace).await?;
            for chunk in data.chunks() {
                whole.write_at(at, chunk);
                at += chunk.len();
            }
        }
        Ok(whole)
    }

    /// Counts a command that reaches no member.
    fn describe(&self, kind: Kind, len: u64, trace: &mut Trace) {
        if let Some((_, holder)) = self.present().next() {
            trace.describe(holder.data.number(), kind, len);
        }
    }

    pub async fn extent(&self, offset: u64) -> Result<Extent> {
        self.info.check(offset, self.info.block_size.into())?;
        let part = self.part_of(offset);
        loop {
            let epoch = self.directory.epoch().ok_or(Error::Deleted)?;
            let Some(number) = self.route(part).await? else {
                let page_end = (part + 1).next_multiple_of(LINKS_PER_PAGE);
                let placed = |part: &u64| self.directory.get(*part) != Some(Route::Unplaced);
                let end = (part + 1..page_end).find(placed).unwrap_or(page_end);
                return Ok(Extent { mapped: false, len: self.bytes(part..end).end - offset });
            };
            let Extent { mapped, len } = self.holder(number)?.data.extent(offset).await?;
            if self.directory.epoch() == Some(epoch) {
                return Ok(Extent {
                    mapped,
                    len: len.min(self.bytes(part..part + 1).end - offset),
                });
            }
        }
    }

    /// Writes `data`, if the range holds any that is `expected`.
    pub async fn write(
        &self,
        offset: u64,
        expected: Option<Payload>,
        data: Payload,
        trace: &mut Trace,
    ) -> Result<()> {
        self.info.check_write(offset, data.len() as u64)?;
        if data.len() > MAX_TRANSFER || expected.as_ref().is_some_and(|it| it.len() != data.len()) {
            return Err(Error::OutOfRange);
        }
        if data.is_empty() {
            return Ok(());
        }
        let bytes = offset..offset + data.len() as u64;
        let _charge = self.common.quota.charge(self, &bytes).await?;
        let parts = self.touched(&bytes);
        if parts.end - parts.start > 1 {
            return Box::pin(self.write_across(bytes, expected, data, trace)).await;
        }
        loop {
            let shared = self.lock(parts.start).read().await;
            if let Some(Route::On(number)) = self.directory.get(parts.start) {
                self.common.heat.note(self.stem, parts.start, number);
                let lun = &self.holder(number)?.data;
                return match expected {
                    None => lun.write(offset, data, trace).await,
                    Some(old) => lun.compare_and_write(offset, old, data, trace).await,
                };
            }
            drop(shared);
            Box::pin(async {
                let _alone = self.lock(parts.start).write().await;
                self.place(parts.start).await
            })
            .await?;
        }
    }

    /// It shuts out other writers, so that two such writes land in one order on both sides of the
    /// edge, and a comparison holds until the data is written. To a crash it is atomic by block.
    async fn write_across(
        &self,
        bytes: Range<u64>,
        expected: Option<Payload>,
        data: Payload,
        trace: &mut Trace,
    ) -> Result<()> {
        let _alone = self.exclude(self.touched(&bytes)).await;
        let mut pieces = Vec::new();
        for (part, piece) in self.pieces(bytes.clone()) {
            let within = (piece.start - bytes.start) as usize..(piece.end - bytes.start) as usize;
            pieces.push((&self.holder(self.place(part).await?)?.data, piece.start, within));
        }
        for (lun, offset, within) in pieces.iter().filter(|_| expected.is_some()) {
            let present = lun.read(*offset, within.len(), &mut { Trace::UNTIMED }).await?;
            let old = expected.as_ref().map(|expected| expected.slice(within.clone()));
            if let Some(at) = old.and_then(|old| present.first_difference(&old)) {
                return Err(Error::Miscompare { offset: within.start + at });
            }
        }
        self.describe(Kind::Write, data.len() as u64, trace);
        let writes = pieces.into_iter().map(async |(lun, offset, within)| {
            lun.write(offset, data.slice(within), &mut { Trace::UNTIMED }).await
        });
        join_all(writes).await.into_iter().collect()
    }

    /// Unmaps the start of some bytes, and says how far it got. Whole parts are released.
    pub async fn unmap_some(&self, bytes: Range<u64>, trace: &mut Trace) -> Result<u64> {
        self.info.check_write(bytes.start, bytes.end - bytes.start)?;
        let first = self.part_of(bytes.start);
        let whole = self.bytes(first..first + 1);
        let end = if bytes.start == whole.start && bytes.end >= whole.end {
            let covered = match bytes.end == self.info.size {
                true => self.touched(&bytes).end,
                false => self.part_of(bytes.end),
            };
            let parts = first..covered.min((first + 1).next_multiple_of(LINKS_PER_PAGE));
            self.release(parts.clone()).await?;
            self.bytes(parts).end
        } else {
            let (_still, end) = (self.lock(first).read().await, whole.end.min(bytes.end));
            if let Some(number) = self.look_up(first).await? {
                let data = &self.holder(number)?.data;
                data.unmap(bytes.start, end - bytes.start, &mut { Trace::UNTIMED }).await?;
            }
            end
        };
        self.describe(Kind::Unmap, end - bytes.start, trace);
        Ok(end)
    }
}
