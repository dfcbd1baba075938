//! A load over both protocols that remembers what was acknowledged, and outlives servers.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use bench::initiator::{self, Connection, Initiator, Options};
use fastrand::Rng;
use futures_util::future::join_all;
use poller::Payload;

use crate::harness::*;

pub const LUN: &str = "tank/v/l";
pub const SECTOR: usize = 512;
pub const MIB: usize = 1 << 20;
const REGIONS: usize = 8;

/// Bytes that differ for every sector and version. Version 0 is a hole.
pub fn stamped(first: usize, versions: impl IntoIterator<Item = u64>) -> Vec<u8> {
    let mut bytes = Vec::new();
    for (sector, version) in (first as u64..).zip(versions) {
        let mut words = [version.to_le_bytes(); SECTOR / 8];
        for (at, word) in (sector * 64..).zip(&mut words[1..]) {
            *word = at.wrapping_mul(0x9e37_79b9_7f4a_7c15).wrapping_mul(version).to_le_bytes();
        }
        bytes.extend_from_slice(words.as_flattened());
    }
    bytes
}

pub fn urls(site: &Site, name: &str) -> [String; 2] {
    let lun = site.lun(name);
    [nvme_url(&lun), iscsi_url(&lun)]
}

pub async fn open(url: &str) -> Connection {
    let options = Options { identity: poller::random() as u32, ..Options::default() };
    Connection::open(&url.parse().unwrap(), &options).await.unwrap()
}

/// The sectors of one worker, which has one command in flight at a time.
struct Region {
    first: usize,
    versions: Vec<u64>,
    /// A change that was sent and not acknowledged.
    in_doubt: Option<(Range<usize>, u64)>,
    dice: Rng,
}

impl Region {
    fn bytes(&self, sectors: &Range<usize>) -> (u64, usize) {
        (((self.first + sectors.start) * SECTOR) as u64, sectors.len() * SECTOR)
    }

    fn holding(&self, sectors: &Range<usize>, version: u64) -> Vec<u8> {
        stamped(self.first + sectors.start, sectors.clone().map(|_| version))
    }

    async fn change(
        &mut self,
        lun: &Connection,
        sectors: Range<usize>,
        version: u64,
    ) -> initiator::Result<()> {
        let (offset, len) = self.bytes(&sectors);
        self.in_doubt = Some((sectors.clone(), version));
        match version {
            0 => lun.unmap(offset, len as u64).await?,
            _ => lun.write(offset, Payload::copy_of(&self.holding(&sectors, version))).await?,
        }
        self.in_doubt = None;
        self.versions[sectors].fill(version);
        Ok(())
    }

    async fn check(&self, lun: &Connection, sectors: Range<usize>) -> initiator::Result<()> {
        let (offset, len) = self.bytes(&sectors);
        let wanted = stamped(self.first + sectors.start, self.versions[sectors].iter().copied());
        let found = lun.read(offset, len).await?.to_vec();
        assert!(found == wanted, "{len} bytes at {offset} are not as they were acknowledged");
        Ok(())
    }

    /// The change that was in doubt must have been kept whole, or not at all.
    async fn verify(&mut self, lun: &Connection) -> initiator::Result<()> {
        if let Some((sectors, version)) = self.in_doubt.take() {
            let (offset, len) = self.bytes(&sectors);
            if lun.read(offset, len).await?.to_vec() == self.holding(&sectors, version) {
                self.versions[sectors].fill(version);
            }
        }
        for piece in self.pieces() {
            self.check(lun, piece).await?;
        }
        Ok(())
    }

    fn pieces(&self) -> impl Iterator<Item = Range<usize>> + use<> {
        (0..self.versions.len()).step_by(MIB / SECTOR).map(|start| start..start + MIB / SECTOR)
    }

    async fn step(&mut self, luns: &[Connection; 2]) -> initiator::Result<()> {
        let longest = [8, 8, 64, 256, MIB / SECTOR][self.dice.usize(..5)];
        let len = self.dice.usize(1..=longest);
        let start = self.dice.usize(..=self.versions.len() - len);
        let (lun, version) = (&luns[self.dice.usize(..2)], self.dice.u64(..) | 1);
        match self.dice.u8(..20) {
            0 => self.change(lun, start..start + len, 0).await,
            1..=11 => self.change(lun, start..start + len, version).await,
            _ => self.check(lun, start..start + len).await,
        }
    }
}

pub struct Witness(Vec<Region>, &'static str);

#[derive(Default)]
pub struct Traffic {
    commands: AtomicU64,
    stop: AtomicBool,
}

impl Traffic {
    /// Returns after so many more commands, or once one has failed.
    pub fn pass(&self, commands: u64) {
        let goal = self.commands.load(Relaxed) + commands;
        eventually("commands", || self.commands.load(Relaxed) >= goal || self.stop.load(Relaxed));
    }
}

/// Stops the load even if the test panics.
struct Stopper<'a>(&'a Traffic);

impl Drop for Stopper<'_> {
    fn drop(&mut self) {
        self.0.stop.store(true, Relaxed);
    }
}

impl Witness {
    /// Makes [`LUN`] in the pool `tank`, and fills it. `mib` is a multiple of 8.
    pub fn new(site: &Site, mib: usize) -> Witness {
        Witness::named(site, LUN, mib)
    }

    pub fn named(site: &Site, name: &'static str, mib: usize) -> Witness {
        site.ok(&format!("lun create {name} --size {mib}M --block-size 512"));
        site.ok(&format!("lun export {name} --nvme --iscsi --any-host"));
        let sectors = mib * MIB / SECTOR / REGIONS;
        let region = |index| Region {
            first: index * sectors,
            versions: vec![0; sectors],
            in_doubt: None,
            dice: Rng::with_seed(index as u64),
        };
        let mut witness = Witness((0..REGIONS).map(region).collect(), name);
        let filled = witness.each(urls(site, name), async |region, luns| {
            for piece in region.pieces() {
                region.change(&luns[0], piece, 1).await?;
            }
            Ok(())
        });
        filled.unwrap();
        witness
    }

    fn each(
        &mut self,
        [nvme, iscsi]: [String; 2],
        work: impl AsyncFn(&mut Region, &[Connection; 2]) -> initiator::Result<()> + 'static,
    ) -> initiator::Result<()> {
        let mut regions = std::mem::take(&mut self.0);
        let all = async move {
            let luns = [open(&nvme).await, open(&iscsi).await];
            let outcomes = join_all(regions.iter_mut().map(|region| work(region, &luns))).await;
            (regions, outcomes)
        };
        let (regions, outcomes) = poller::block_on(all).unwrap();
        self.0 = regions;
        outcomes.into_iter().collect()
    }

    /// Reads everything. Wrong bytes are a panic, and not an error.
    pub fn try_verify(&mut self, site: &Site) -> initiator::Result<()> {
        self.each(urls(site, self.1), async |region, luns| {
            let lun = &luns[region.dice.usize(..2)];
            region.verify(lun).await
        })
    }

    #[track_caller]
    pub fn verify(&mut self, site: &Site) {
        self.try_verify(site).unwrap();
    }

    /// Writes, unmaps and verifies for as long as `action` runs, or until a command fails.
    pub fn during(&mut self, site: &Site, action: impl FnOnce(&Traffic)) -> initiator::Result<()> {
        let (urls, traffic) = (urls(site, self.1), Arc::<Traffic>::default());
        let shared = traffic.clone();
        let work = async move |region: &mut Region, luns: &[Connection; 2]| {
            let _stopper = Stopper(&shared);
            while !shared.stop.load(Relaxed) {
                region.step(luns).await?;
                shared.commands.fetch_add(1, Relaxed);
            }
            Ok(())
        };
        std::thread::scope(|scope| {
            let (load, stopper) = (scope.spawn(|| self.each(urls, work)), Stopper(&traffic));
            traffic.pass(1);
            action(&traffic);
            drop(stopper);
            load.join().unwrap()
        })
    }
}
