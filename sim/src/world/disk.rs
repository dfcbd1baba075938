//! A drive: stable media behind a volatile cache, and the ways in which it fails.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;
use poller::{PAGE_SIZE, Page};

use crate::census::{Event, note, note_if};

const SECTOR: usize = 512;

/// How a drive misbehaves. Each chance is for one operation.
#[derive(Clone, Copy, Debug, Default)]
pub struct Faults {
    /// Every operation fails.
    pub gone: bool,
    /// Nothing happens before this time. Writes then land, however long ago they timed out.
    pub hung_until: Duration,
    /// Added to each operation's latency, at most.
    pub slowness: Duration,
    pub read_errors: f64,
    /// Any part of a failed write may land.
    pub write_errors: f64,
    /// A failed flush loses the cache, and the next one succeeds.
    pub flush_errors: f64,
    pub lost_writes: f64,
    pub misdirected_writes: f64,
}

impl Faults {
    /// Whether the drive will do no more harm.
    pub fn are_over(&self, now: Duration) -> bool {
        let errors = self.read_errors + self.write_errors + self.flush_errors;
        let lies = self.lost_writes + self.misdirected_writes;
        !self.gone && self.hung_until <= now && errors + lies == 0.0
    }
}

/// The zones of a shingled drive, which is slow to write anywhere but at a zone's start or just
/// after its last write there.
#[derive(Clone, Debug, Default)]
pub struct Shingles {
    /// The blocks outside this can be written in any order.
    pub blocks: Range<u64>,
    pub zone_blocks: u64,
    pub in_order: u64,
    pub out_of_order: u64,
    /// By zone.
    pub next: BTreeMap<u64, u64>,
}

impl Shingles {
    fn note(&mut self, write: Range<u64>) {
        if self.blocks.contains(&write.start) {
            let zone = write.start / self.zone_blocks;
            let follows = self.next.insert(zone, write.end) == Some(write.start);
            let fits = write.end <= (zone + 1) * self.zone_blocks;
            match fits && (follows || write.start.is_multiple_of(self.zone_blocks)) {
                true => self.in_order += 1,
                false => self.out_of_order += 1,
            }
        }
    }
}

/// A copy of a drive's stable contents.
#[derive(Clone)]
pub struct Backup(Vec<Option<Page>>);

#[derive(Clone)]
pub struct Disk {
    pub faults: Faults,
    /// Set by whoever injects faults that the pool may come to blame on this drive.
    pub suspect: bool,
    /// Set by a flush that fails.
    pub flush_failed: bool,
    /// How long it takes to read or write a block. It does one at a time.
    pub block_time: Duration,
    pub shingles: Shingles,
    /// Blocks discarded so far.
    pub discarded: u64,
    busy_until: Duration,
    media: Vec<Option<Page>>,
    /// What blocks that were never written hold, in turn.
    background: Vec<Page>,
    /// Each block's unflushed versions, oldest first, with the serial number of their write.
    cache: BTreeMap<u64, Vec<(u64, Page)>>,
    serial: u64,
    /// What rotten blocks held before. Writing a block cures it.
    rotten: BTreeMap<u64, Option<Page>>,
    unreadable: BTreeSet<u64>,
    dice: Rng,
}

fn failure() -> io::Error {
    io::Error::other("simulated drive error")
}

fn noise(dice: &mut Rng) -> Page {
    let mut page = Page::recycled();
    dice.fill(page.make_mut());
    page
}

impl Disk {
    pub(super) fn new(blocks: u64, noisy: bool, mut dice: Rng) -> Disk {
        let background = match noisy {
            true => (0..3).map(|_| noise(&mut dice)).collect(),
            false => vec![Page::zeroed()],
        };
        Disk {
            faults: Faults::default(),
            suspect: false,
            flush_failed: false,
            block_time: Duration::ZERO,
            shingles: Shingles::default(),
            discarded: 0,
            busy_until: Duration::ZERO,
            media: vec![None; blocks as usize],
            background,
            cache: BTreeMap::new(),
            serial: 0,
            rotten: BTreeMap::new(),
            unreadable: BTreeSet::new(),
            dice,
        }
    }

    pub fn blocks(&self) -> u64 {
        self.media.len() as u64
    }

    pub fn backup(&self) -> Backup {
        Backup(self.media.clone())
    }

    pub fn restore(&mut self, backup: &Backup) {
        self.media.clone_from(&backup.0);
        self.cache.clear();
        self.rotten.clear();
        self.unreadable.clear();
    }

    /// Damages a block on the media: one bit, all of it, or so that reading it fails.
    pub fn rot(&mut self, block: u64) {
        let mut page = self.stable(block).clone();
        match self.dice.u8(..4) {
            0 => page = noise(&mut self.dice),
            1 => page = Page::zeroed(),
            2 => drop(self.unreadable.insert(block)),
            _ => page.make_mut()[self.dice.usize(..PAGE_SIZE)] ^= 1 << self.dice.u8(..8),
        }
        let before = self.media[block as usize].replace(page);
        self.rotten.entry(block).or_insert(before);
    }

    /// Undoes the rot that no write has cured.
    pub fn undo_rot(&mut self) {
        for (block, before) in std::mem::take(&mut self.rotten) {
            self.media[block as usize] = before;
        }
        self.unreadable.clear();
    }

    /// Makes it a sound drive again, with whatever it was last left holding.
    pub fn overhaul(&mut self) {
        self.undo_rot();
        (self.faults, self.suspect, self.flush_failed) = Default::default();
    }

    /// Frees its memory.
    pub fn scrap(&mut self) {
        self.restore(&Backup(Vec::new()));
    }

    /// Keeps some subset of the unflushed writes, and tears some of those.
    pub fn lose_cache(&mut self) {
        let kept = [0.0, 0.1, 0.5, 0.9, 1.0][self.dice.usize(..5)];
        let torn = [0.0, 0.05, 0.5][self.dice.usize(..3)];
        // Whole writes share a fate in half the cuts, since a long one seldom survives otherwise.
        let by_write = self.dice.bool().then(|| self.dice.u64(..));
        for (block, versions) in std::mem::take(&mut self.cache) {
            for (serial, page) in versions {
                let fate = by_write.map_or_else(|| self.dice.u64(..), |salt| salt ^ serial);
                if note_if(Event::DroppedBlock, Rng::with_seed(fate).f64() >= kept) {
                    continue;
                }
                note(Event::KeptBlock);
                if !note_if(Event::TornBlock, self.chance(torn)) {
                    self.store(block, page);
                    continue;
                }
                let was_rotten = self.rotten.contains_key(&block);
                let mixed = self.tear(self.stable(block).clone(), &page);
                self.store(block, mixed);
                // Half of a repair leaves half of the rot.
                if was_rotten {
                    self.rotten.insert(block, Some(page));
                }
            }
        }
    }

    /// Names the writes that have completed, for a flush that is submitted now.
    pub(super) fn serial(&self) -> u64 {
        self.serial
    }

    /// When a transfer that is submitted `now` has had its turn.
    pub(super) fn queue(&mut self, now: Duration, blocks: usize) -> Duration {
        self.busy_until = self.busy_until.max(now) + self.block_time * blocks as u32;
        self.busy_until
    }

    /// It is a write of whatever the drive likes.
    pub(super) fn discard(&mut self, blocks: Range<u64>) -> io::Result<()> {
        let junk = vec![self.background[0].clone(); (blocks.end - blocks.start) as usize];
        if self.faults.gone || self.chance(self.faults.write_errors) {
            self.abandon(blocks.start, &junk);
            return Err(failure());
        }
        note(Event::Discard);
        self.discarded += junk.len() as u64;
        self.take(blocks.start, &junk, false);
        Ok(())
    }

    pub(super) fn read(&mut self, first: u64, pages: &mut [Page]) -> io::Result<()> {
        let blocks = first..first + pages.len() as u64;
        let unreadable = self.unreadable.range(blocks.clone()).any(|b| !self.cache.contains_key(b));
        note_if(Event::RottenRead, self.rotten.range(blocks.clone()).next().is_some());
        if self.faults.gone || unreadable || self.chance(self.faults.read_errors) {
            note(Event::FailedRead);
            return Err(failure());
        }
        for (block, page) in blocks.zip(pages) {
            let cached = self.cache.get(&block).and_then(|versions| versions.last());
            *page = cached.map_or_else(|| self.stable(block), |(_, page)| page).clone();
        }
        Ok(())
    }

    pub(super) fn write(&mut self, first: u64, pages: &[Page], durable: bool) -> io::Result<()> {
        if self.faults.gone || self.chance(self.faults.write_errors) {
            note(Event::FailedWrite);
            self.abandon(first, pages);
            return Err(failure());
        }
        if note_if(Event::LostWrite, self.chance(self.faults.lost_writes)) {
            return Ok(());
        }
        let first =
            match note_if(Event::MisdirectedWrite, self.chance(self.faults.misdirected_writes)) {
                true => self.dice.u64(..=self.blocks() - pages.len() as u64),
                false => first,
            };
        self.shingles.note(first..first + pages.len() as u64);
        self.take(first, pages, durable);
        Ok(())
    }

    fn take(&mut self, first: u64, pages: &[Page], durable: bool) {
        self.serial += 1;
        for (block, page) in (first..).zip(pages) {
            if durable {
                self.cache.remove(&block);
                self.store(block, page.clone());
            } else {
                self.cache.entry(block).or_default().push((self.serial, page.clone()));
            }
        }
    }

    /// Lets all, none or some of a write that will never complete reach the cache.
    pub(super) fn abandon(&mut self, first: u64, pages: &[Page]) {
        let share = if self.faults.gone { 0.0 } else { [0.0, 0.5, 1.0][self.dice.usize(..3)] };
        self.serial += 1;
        for (block, page) in (first..).zip(pages) {
            if self.chance(share) {
                self.cache.entry(block).or_default().push((self.serial, page.clone()));
            }
        }
    }

    /// Makes the writes up to `serial` durable.
    pub(super) fn flush(&mut self, serial: u64) -> io::Result<()> {
        if self.faults.gone || self.chance(self.faults.flush_errors) {
            note(Event::FailedFlush);
            self.lose_cache();
            self.flush_failed = true;
            return Err(failure());
        }
        for (block, mut versions) in std::mem::take(&mut self.cache) {
            let covered = versions.partition_point(|(written, _)| *written <= serial);
            if let Some((_, page)) = versions.drain(..covered).next_back() {
                self.store(block, page);
            }
            if !versions.is_empty() {
                self.cache.insert(block, versions);
            }
        }
        Ok(())
    }

    /// What the media hold.
    pub fn stable(&self, block: u64) -> &Page {
        let background = || &self.background[block as usize % self.background.len()];
        self.media[block as usize].as_ref().unwrap_or_else(background)
    }

    pub fn store(&mut self, block: u64, page: Page) {
        self.media[block as usize] = Some(page);
        self.rotten.remove(&block);
        self.unreadable.remove(&block);
    }

    fn tear(&mut self, mut old: Page, new: &Page) -> Page {
        for (old, new) in old.make_mut().chunks_mut(SECTOR).zip(new.chunks(SECTOR)) {
            if self.dice.bool() {
                old.copy_from_slice(new);
            }
        }
        old
    }

    fn chance(&mut self, chance: f64) -> bool {
        chance > 0.0 && self.dice.f64() < chance
    }
}
