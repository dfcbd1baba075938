//! The judge of what a read may return.
//!
//! An [`Image`] is the contents of a LUN, snapshot or clone, as a row of cells of one logical block
//! each. For each cell the oracle keeps the versions that may legally be there. A write adds its
//! version when it begins, and its acknowledgement removes those that had ended before then. What
//! remains is real doubt, from concurrency or a crash. Reads settle it, and later reads must agree.
//!
//! Only the promised invariants are demanded. So seeing a write that is still in flight proves
//! nothing for later reads, and an unmap is atomic only by cell.

mod stamp;

use std::collections::BTreeSet;
use std::fmt;
use std::ops::Range;

use poller::Payload;
use smallvec::{SmallVec, smallvec};
use stamp::SECTOR;

type Tick = u64;
const IN_FLIGHT: Tick = Tick::MAX;

/// Names a write, and the bytes that it wrote.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(u32);

impl Version {
    /// What a new LUN holds, and what all writes of zeros look like.
    const ZEROS: Version = Version(0);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Image(usize);

impl fmt::Display for Image {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "image{}", self.0)
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Violation(String);

pub type Verdict = Result<(), Violation>;

type Candidates = SmallVec<[Version; 4]>;

#[derive(Clone)]
struct Write {
    image: Image,
    cells: Range<usize>,
    zeros: bool,
    began: Tick,
    ended: Tick,
    refused: bool,
    seen: bool,
}

#[derive(Clone)]
struct Contents {
    sectors_per_cell: usize,
    cells: Vec<Candidates>,
    /// When it was copied from another image. Writes in flight there can no longer land here.
    copied: Tick,
    /// The cells and versions that a compare-and-write has replaced.
    replaced: BTreeSet<(usize, Version)>,
}

/// What some cells might have held when a read or snapshot began.
#[derive(Clone)]
pub struct View {
    image: Image,
    cells: Range<usize>,
    candidates: Vec<Candidates>,
    began: Tick,
    next_write: usize,
}

#[derive(Clone)]
pub struct Oracle {
    clock: Tick,
    writes: Vec<Write>,
    images: Vec<Contents>,
}

impl Default for Oracle {
    fn default() -> Oracle {
        let (image, cells) = (Image(usize::MAX), 0..0);
        let origin =
            Write { image, cells, zeros: true, began: 0, ended: 0, refused: false, seen: false };
        Oracle { clock: 0, writes: vec![origin], images: Vec::new() }
    }
}

impl Oracle {
    pub fn create(&mut self, cells: usize, block_size: u32) -> Image {
        self.add(Contents {
            sectors_per_cell: block_size as usize / SECTOR,
            cells: vec![smallvec![Version::ZEROS]; cells],
            copied: 0,
            replaced: BTreeSet::new(),
        })
    }

    /// A snapshot that was taken at some moment between the start of `view` and now.
    pub fn snapshot(&mut self, mut view: View) -> Image {
        self.widen(&mut view);
        let (sectors_per_cell, copied) = (self.images[view.image.0].sectors_per_cell, self.tick());
        let replaced = BTreeSet::new();
        self.add(Contents { sectors_per_cell, cells: view.candidates, copied, replaced })
    }

    pub fn clone_of(&mut self, snapshot: Image) -> Image {
        self.add(self.images[snapshot.0].clone())
    }

    /// Begins a write, and gives the bytes to send.
    pub fn write(&mut self, image: Image, cells: Range<usize>) -> (Version, Payload) {
        let scale = self.images[image.0].sectors_per_cell;
        let version = self.begin(image, cells.clone(), false);
        (version, stamp::payload(version, cells.start * scale..cells.end * scale))
    }

    /// Begins an unmap, or a write of zeros.
    pub fn zero(&mut self, image: Image, cells: Range<usize>) -> Version {
        self.begin(image, cells, true)
    }

    pub fn acknowledge(&mut self, version: Version) -> Verdict {
        self.doubt(version);
        self.landed(self.of(version).image, version)
    }

    /// The write is over, and may or may not have landed.
    pub fn doubt(&mut self, version: Version) {
        self.writes[version.0 as usize].ended = self.tick();
    }

    /// The write was refused, so nobody may ever see it.
    pub fn refuse(&mut self, version: Version) -> Verdict {
        self.doubt(version);
        let write = &mut self.writes[version.0 as usize];
        write.refused = true;
        if write.seen {
            return Err(Violation(format!("write {} was read, and then refused", version.0)));
        }
        let image = write.image;
        self.strike(image, version, |_, candidate| candidate == version)
    }

    /// Puts every write in flight in doubt.
    pub fn crash(&mut self) {
        let now = self.tick();
        self.writes.iter_mut().for_each(|write| write.ended = write.ended.min(now));
    }

    /// Begins a read or snapshot.
    pub fn view(&mut self, image: Image, cells: Range<usize>) -> View {
        let candidates = self.images[image.0].cells[cells.clone()].to_vec();
        View { image, cells, candidates, began: self.tick(), next_write: self.writes.len() }
    }

    /// Judges what a read returned, and learns from it.
    pub fn read(&mut self, mut view: View, data: &Payload) -> Verdict {
        self.widen(&mut view);
        let found = self.decode(&view, data)?;
        let mut contested = Vec::new();
        for ((cell, candidates), &version) in view.cells.clone().zip(&view.candidates).zip(&found) {
            if !candidates.iter().any(|candidate| self.looks(*candidate) == version) {
                let (found, legal) = (self.describe(&[version]), self.describe(candidates));
                return Err(Violation(format!("cell {cell} holds {found}, not one of {legal}")));
            }
            self.writes[version.0 as usize].seen = true;
            if candidates.len() > 1 {
                contested.push((cell, version, candidates));
            }
        }
        // Neighbours with the same story teach nothing new about order.
        let mut stories = contested.clone();
        stories.dedup_by_key(|(_, version, candidates)| (*version, *candidates));
        if !stories.is_empty() {
            self.check_atomic(view.image, &stories, &found.iter().copied().collect())?;
        }
        for (cell, version, candidates) in contested {
            self.settle(&view, cell, version, candidates)?;
        }
        Ok(())
    }

    /// Judges a compare-and-write that succeeded. `view` began before `version` did.
    pub fn swapped(&mut self, view: View, expected: &Payload, version: Version) -> Verdict {
        let (image, cells, found) = (view.image, view.cells.clone(), self.decode(&view, expected)?);
        self.read(view, expected)?;
        for (cell, old) in cells.zip(found).filter(|(_, old)| *old != Version::ZEROS) {
            let contents = &mut self.images[image.0];
            if !contents.replaced.insert((cell, old)) {
                let text =
                    format!("two compare-and-writes replaced write {} in cell {cell}", old.0);
                return Err(Violation(text));
            }
            contents.cells[cell].retain(|candidate| *candidate != old);
        }
        self.acknowledge(version)
    }

    /// Judges a compare-and-write that found a difference, and so was refused.
    pub fn miscompared(&mut self, mut view: View, expected: &Payload) -> Verdict {
        self.widen(&mut view);
        let mut cells = view.candidates.iter().zip(self.decode(&view, expected)?);
        match cells.any(|(candidates, same)| candidates.iter().any(|c| self.looks(*c) != same)) {
            true => Ok(()),
            false => Err(Violation(format!("cells {:?} miscompared, but are equal", view.cells))),
        }
    }

    /// Judges the claim that the first `count` cells of `view` are a hole.
    pub fn hole(&mut self, mut view: View, count: usize) -> Verdict {
        self.widen(&mut view);
        let holds_data = |cell: &Candidates| cell.iter().all(|version| !self.of(*version).zeros);
        match view.candidates.iter().take(count).position(holds_data) {
            Some(at) => Err(Violation(format!("cell {} is no hole", view.cells.start + at))),
            None => Ok(()),
        }
    }

    /// The runs of cells that are in doubt, or whose writes are numbered from `since`.
    pub fn suspects(&self, image: Image, since: Version) -> Vec<Range<usize>> {
        let mut runs: Vec<Range<usize>> = Vec::new();
        for (cell, candidates) in self.images[image.0].cells.iter().enumerate() {
            match runs.last_mut() {
                _ if candidates.len() == 1 && candidates[0] < since => {}
                Some(run) if run.end == cell => run.end += 1,
                _ => runs.push(cell..cell + 1),
            }
        }
        runs
    }

    pub fn next_version(&self) -> Version {
        Version(self.writes.len() as u32)
    }

    /// The first cell that can only hold zeros.
    pub fn first_hole(&self, image: Image) -> Option<usize> {
        let hole = |cell: &Candidates| cell.iter().all(|version| self.of(*version).zeros);
        self.images[image.0].cells.iter().position(hole)
    }

    /// How many 4 KiB blocks of an image may hold data.
    pub fn blocks_held(&self, image: Image) -> usize {
        let contents = &self.images[image.0];
        let data = |cell: &Candidates| cell.iter().any(|version| !self.of(*version).zeros);
        let blocks = contents.cells.chunks(poller::PAGE_SIZE / SECTOR / contents.sectors_per_cell);
        blocks.filter(|cells| cells.iter().any(data)).count()
    }

    fn tick(&mut self) -> Tick {
        self.clock += 1;
        self.clock
    }

    fn add(&mut self, contents: Contents) -> Image {
        self.images.push(contents);
        Image(self.images.len() - 1)
    }

    fn of(&self, version: Version) -> &Write {
        &self.writes[version.0 as usize]
    }

    fn looks(&self, version: Version) -> Version {
        if self.of(version).zeros { Version::ZEROS } else { version }
    }

    fn ended(&self, image: Image, version: Version) -> Tick {
        let (write, copied) = (self.of(version), self.images[image.0].copied);
        if write.began < copied { write.ended.min(copied) } else { write.ended }
    }

    fn precedes(&self, image: Image, first: Version, second: Version) -> bool {
        self.ended(image, first) < self.of(second).began
    }

    fn begin(&mut self, image: Image, cells: Range<usize>, zeros: bool) -> Version {
        let (version, began, ended) = (self.next_version(), self.tick(), IN_FLIGHT);
        self.images[image.0].cells[cells.clone()].iter_mut().for_each(|cell| cell.push(version));
        self.writes.push(Write { image, cells, zeros, began, ended, refused: false, seen: false });
        version
    }

    /// Adds the writes that began since `view` did, and removes those that were refused.
    fn widen(&self, view: &mut View) {
        let later = (view.next_write as u32..).zip(&self.writes[view.next_write..]);
        for (number, write) in later.filter(|(_, write)| write.image == view.image) {
            for cell in write.cells.start.max(view.cells.start)..write.cells.end.min(view.cells.end)
            {
                view.candidates[cell - view.cells.start].push(Version(number));
            }
        }
        for candidates in view.candidates.iter_mut().filter(|candidates| candidates.len() > 1) {
            candidates.retain(|version| !self.of(*version).refused);
        }
    }

    fn decode(&self, view: &View, data: &Payload) -> Result<Vec<Version>, Violation> {
        let scale = self.images[view.image.0].sectors_per_cell;
        if data.len() != view.cells.len() * scale * SECTOR {
            return Err(Violation(format!("{} bytes came for {:?}", data.len(), view.cells)));
        }
        let mut found = Vec::with_capacity(view.cells.len());
        for (at, version) in stamp::versions(data, view.cells.start * scale).enumerate() {
            let version = version.map_err(Violation)?;
            if at % scale == 0 {
                found.push(version);
            } else if found.last() != Some(&version) {
                return Err(Violation(format!("cell {} is torn", view.cells.start + at / scale)));
            }
        }
        Ok(found)
    }

    /// A write that shows anywhere in a read may be missing elsewhere only under a later one.
    fn check_atomic(
        &self,
        image: Image,
        stories: &[(usize, Version, &Candidates)],
        shown: &BTreeSet<Version>,
    ) -> Verdict {
        let mut covered = BTreeSet::new();
        for &(cell, top, candidates) in stories {
            for &under in candidates.iter().filter(|v| **v != Version::ZEROS && **v != top) {
                if !shown.contains(&under) {
                    continue;
                }
                let mut covers = candidates.iter().filter(|version| self.looks(**version) == top);
                if covers.all(|cover| self.precedes(image, *cover, under))
                    || covered.contains(&(top, under))
                {
                    let (part, other) = (self.describe(&[under]), self.describe(&[top]));
                    return Err(Violation(format!(
                        "part of {part} shows: cell {cell} has {other}"
                    )));
                }
                covered.insert((under, top));
            }
        }
        Ok(())
    }

    /// Learns that `cell` showed `shown` once the writes that were over had all had their chance.
    fn settle(&mut self, view: &View, cell: usize, shown: Version, all: &Candidates) -> Verdict {
        let image = view.image;
        let over = |version: &Version| self.ended(image, *version) < view.began;
        let (winners, mut losers): (Candidates, Candidates) =
            all.iter().copied().partition(|version| self.looks(*version) == shown);
        if !winners.iter().all(over) {
            return Ok(());
        }
        // Those that are no longer listed were dealt with at an earlier cell.
        losers.retain(|loser| over(loser) && self.images[image.0].cells[cell].contains(loser));
        for loser in losers {
            self.images[image.0].cells[cell].retain(|candidate| *candidate != loser);
            let atomic = !self.of(loser).zeros;
            if atomic && winners.iter().all(|winner| self.precedes(image, *winner, loser)) {
                self.strike(image, loser, |_, candidate| candidate == loser)?;
            } else if shown != Version::ZEROS && (atomic || self.precedes(image, loser, shown)) {
                self.strike(image, shown, |_, candidate| candidate == loser)?;
                self.landed(image, shown)?;
            }
        }
        Ok(())
    }

    fn landed(&mut self, image: Image, version: Version) -> Verdict {
        self.strike(image, version, |oracle, older| oracle.precedes(image, older, version))
    }

    /// Removes candidates from the cells that `scope` wrote.
    fn strike(
        &mut self,
        image: Image,
        scope: Version,
        struck: impl Fn(&Oracle, Version) -> bool,
    ) -> Verdict {
        let mut cells = std::mem::take(&mut self.images[image.0].cells);
        let range = self.of(scope).cells.clone();
        cells[range.clone()].iter_mut().for_each(|cell| cell.retain(|v| !struck(self, *v)));
        let empty = range.into_iter().find(|cell| cells[*cell].is_empty());
        self.images[image.0].cells = cells;
        empty.map_or(Ok(()), |cell| {
            Err(Violation(format!("reads disagree on {} at cell {cell}", self.describe(&[scope]))))
        })
    }

    fn describe(&self, versions: &[Version]) -> String {
        let one = |version: &Version| {
            let Write { cells, zeros, refused, .. } = self.of(*version);
            let kind = if *zeros { "zeroing" } else { "write" };
            let note = if *refused { ", refused" } else { "" };
            format!("{kind} {} (cells {cells:?}{note})", version.0)
        };
        let known = |version: &Version| (version.0 as usize) < self.writes.len();
        let each = versions.iter().map(|version| match version {
            &Version::ZEROS => "zeros".to_string(),
            version if known(version) => one(version),
            version => format!("unknown write {}", version.0),
        });
        each.collect::<Vec<_>>().join(", ")
    }
}
