//! Hosts' commands, each judged by the oracle one part at a time.

use std::ops::Range;
use std::time::Duration;

use block::{Error, Lun as _};
use fastrand::Rng;
use flexgroup::Lun;
use poller::Payload;
use poller::timers::Trace;
use stroop_sim::oracle::{Image, Oracle, Verdict, Version};

use crate::campaign::count;
use crate::model::{CLOCK, Entry, Life, Place};
use crate::site::BLOCK;

/// The parts of the clock that are written in turn.
pub const HANDS: u64 = 6;

struct Command<'a> {
    life: &'a Life,
    place: &'a Place,
    lun: Lun,
    image: Image,
    bytes: Range<u64>,
    /// The cells in each part, with their place in the command's data.
    pieces: Vec<(Range<usize>, Range<usize>)>,
}

pub async fn work(life: &Life, mut dice: Rng) {
    while !life.stopped.get() {
        let mut luns = life.model.borrow().steady();
        let only_live = dice.u8(..4) > 0;
        luns.retain(|(place, entry)| entry.image.is_some() && !(only_live && is_fixed(place)));
        if let Some((place, entry)) = dice.choice(luns) {
            let (first, per_part) =
                (dice.usize(..entry.cells), life.part_bytes / u64::from(entry.block_size));
            let kind = if is_fixed(&place) { dice.u8(..4) } else { dice.u8(..12) };
            let most =
                (per_part as usize * if kind == 11 { 5 } else { 2 }).min(entry.cells - first);
            issue(life, &place, entry, first..first + dice.usize(1..=most), kind).await;
        }
        life.commands.set(life.commands.get() + 1);
        poller::sleep(Duration::from_micros(dice.u64(..2000))).await;
    }
}

/// Reads everything that there should be.
pub async fn verify(life: &Life) {
    let luns = life.model.borrow().steady();
    for (place, entry) in luns {
        match entry.image {
            Some(_) => issue(life, &place, entry, 0..entry.cells, 0).await,
            None => drop(read_clock(life, &place).await),
        }
    }
}

fn is_fixed(place: &Place) -> bool {
    place.snapshot.is_some() || place.volume.ends_with("copy")
}

/// Runs `action` on a LUN. Only a lost pool may make it fail, or a move if the LUN is in a
/// snapshot that is not exported.
async fn with_lun<T>(
    life: &Life,
    place: &Place,
    action: impl AsyncFnOnce(Lun) -> block::Result<T>,
) -> Option<T> {
    let (troubled, was_moving) = (life.watch(), life.server.is_moving());
    life.busy.borrow_mut().push(place.clone());
    let outcome = match life.open(place) {
        Some(lun) => action(lun).await,
        None => Err(Error::Offline),
    };
    let at = life.busy.borrow().iter().position(|it| it == place).unwrap();
    life.busy.borrow_mut().swap_remove(at);
    life.server.site.world.progress();
    let unseated = place.snapshot.is_some() && (was_moving || life.server.is_moving());
    match outcome {
        Ok(_) if troubled() => count("commands served while a pool was out"),
        Ok(_) => count("commands"),
        Err(Error::Offline) if troubled() => count("commands refused while a pool was out"),
        Err(Error::Offline | Error::Deleted) if unseated => {}
        Err(error) => panic!("a command to {place:?} fails: {error}"),
    }
    outcome.ok()
}

async fn issue(life: &Life, place: &Place, entry: Entry, cells: Range<usize>, kind: u8) {
    let (bytes, size) = (entry.bytes(&cells), entry.block_size as usize);
    let part = |cell: &usize| entry.bytes(&(*cell..*cell)).start / life.part_bytes;
    let all = Vec::from_iter(cells.clone());
    let runs = all.chunk_by(|a, b| part(a) == part(b)).map(|run| run[0]..run[0] + run.len());
    let within =
        |run: &Range<usize>| (run.start - cells.start) * size..(run.end - cells.start) * size;
    let pieces = runs.map(|run| (run.clone(), within(&run))).collect();
    with_lun(life, place, async |lun| {
        let command = Command { life, place, lun, image: entry.image.unwrap(), bytes, pieces };
        tracing::trace!(?place, ?cells, kind, "a command begins");
        match kind {
            0..3 => command.read().await.map(drop),
            3 => command.extent(size).await,
            4..9 => command.write(None).await,
            9 => command.write(Some(command.read().await?)).await,
            _ => command.unmap(cells.clone()).await,
        }
    })
    .await;
}

impl Command<'_> {
    fn oracle<T>(&self, ask: impl FnOnce(&mut Oracle) -> T) -> T {
        ask(&mut self.life.model.borrow_mut().oracle)
    }

    fn judge(&self, ask: impl FnOnce(&mut Oracle) -> Verdict) {
        if let Err(violation) = self.oracle(ask) {
            panic!("in {:?} of {:?}, {violation}", self.bytes, self.place);
        }
    }

    fn each<T>(&self, ask: impl Fn(&mut Oracle, Image, Range<usize>) -> T) -> Vec<T> {
        self.pieces
            .iter()
            .map(|(cells, _)| self.oracle(|it| ask(it, self.image, cells.clone())))
            .collect()
    }

    async fn read(&self) -> block::Result<Payload> {
        let (views, len) = (self.each(Oracle::view), (self.bytes.end - self.bytes.start) as usize);
        let data = self.lun.read(self.bytes.start, len, &mut { Trace::UNTIMED }).await?;
        for (view, (_, within)) in views.into_iter().zip(&self.pieces) {
            self.judge(|oracle| oracle.read(view, &data.slice(within.clone())));
        }
        Ok(data)
    }

    async fn extent(&self, cell_bytes: usize) -> block::Result<()> {
        let cells = self.pieces[0].0.start..self.pieces[self.pieces.len() - 1].0.end;
        let view = self.oracle(|oracle| oracle.view(self.image, cells));
        let extent = self.lun.extent(self.bytes.start).await?;
        let holes = if extent.mapped { 0 } else { extent.len as usize / cell_bytes };
        self.judge(|oracle| oracle.hole(view, holes));
        Ok(())
    }

    async fn write(&self, expected: Option<Payload>) -> block::Result<()> {
        let views = self.each(Oracle::view);
        let (versions, data): (Vec<Version>, Vec<Payload>) =
            self.each(Oracle::write).into_iter().unzip();
        let data = Payload::copy_of(&Vec::from_iter(data.iter().flat_map(Payload::to_vec)));
        let (at, trace) = (self.bytes.start, &mut { Trace::UNTIMED });
        let outcome = match expected.clone() {
            None => self.lun.write(at, data, trace).await,
            Some(old) => self.lun.compare_and_write(at, old, data, trace).await,
        };
        if self.pieces.len() > 1 && self.place.volume == "group" {
            count("writes across the edge of a part");
        }
        for ((version, view), (_, within)) in versions.into_iter().zip(views).zip(&self.pieces) {
            let old = expected.as_ref().map(|old| old.slice(within.clone()));
            self.judge(|oracle| match (outcome, old) {
                (Ok(()), None) => oracle.acknowledge(version),
                (Ok(()), Some(old)) => oracle.swapped(view, &old, version),
                (Err(Error::Miscompare { offset }), Some(old)) => {
                    oracle.refuse(version)?;
                    if within.contains(&offset) { oracle.miscompared(view, &old) } else { Ok(()) }
                }
                _ => {
                    oracle.doubt(version);
                    Ok(())
                }
            });
        }
        if matches!(outcome, Err(Error::Miscompare { .. })) { Ok(()) } else { outcome }
    }

    async fn unmap(&self, cells: Range<usize>) -> block::Result<()> {
        let (version, len) =
            (self.oracle(|it| it.zero(self.image, cells)), self.bytes.end - self.bytes.start);
        let outcome = self.lun.unmap(self.bytes.start, len, &mut { Trace::UNTIMED }).await;
        match outcome {
            Ok(()) => self.judge(|oracle| oracle.acknowledge(version)),
            Err(_) => self.oracle(|oracle| oracle.doubt(version)),
        }
        outcome
    }
}

/// Writes rising numbers to the clock's parts in turn, each only once the last is acknowledged. The
/// parts are on different members, so a snapshot that is not of one instant has a gap in its numbers.
pub async fn tick(life: &Life) {
    let place = Place { volume: "group", snapshot: None, name: CLOCK.into() };
    let mut last = None;
    while !life.stopped.get() {
        last = match last {
            None => read_clock(life, &place).await,
            Some(last) => {
                let next: u64 = last + 1;
                let data = Payload::copy_of(&next.to_le_bytes().repeat(BLOCK as usize / 8));
                let at = next % HANDS * life.part_bytes;
                let write = async |lun: Lun| lun.write(at, data, &mut { Trace::UNTIMED }).await;
                with_lun(life, &place, write).await.map(|()| next)
            }
        };
        poller::sleep(Duration::from_micros(if last.is_some() { 100 } else { 20_000 })).await;
    }
}

async fn read_clock(life: &Life, place: &Place) -> Option<u64> {
    let read = async |lun: Lun| {
        let mut numbers = Vec::new();
        for hand in 0..HANDS {
            let data =
                lun.read(hand * life.part_bytes, BLOCK as usize, &mut { Trace::UNTIMED }).await?;
            numbers.push(u64::from_le_bytes(data.to_vec().as_chunks().0[0]));
        }
        Ok(numbers)
    };
    let mut numbers = with_lun(life, place, read).await?;
    numbers.sort_unstable();
    let last = numbers[numbers.len() - 1];
    let due = (0..HANDS).rev().map(|back| last.saturating_sub(back));
    assert!(numbers.iter().copied().eq(due), "{place:?} is not of one instant: {numbers:?}");
    if place.snapshot.is_some() && last > HANDS {
        count("snapshots found to be of one instant");
    }
    Some(last)
}
