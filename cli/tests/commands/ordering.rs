//! The ordering rules on real threads, where the simulator cannot look.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use bench::initiator::{Connection, Initiator};
use fastrand::Rng;
use futures_util::future::join_all;
use poller::Payload;
use poller::timers::Path;
use target::api::Client;

use crate::harness::*;
use crate::witness::{LUN, MIB, SECTOR, open, stamped, urls};

const SLOTS: usize = 60;
/// In sectors. Slots lie end to end, so most share blocks and indirect blocks with their neighbours.
const LENGTHS: [usize; 6] = [1, 8, 21, 128, 515, MIB / SECTOR];
const WRITERS: usize = 4;

/// Sectors that are always written together, by one writer, with rising versions.
struct Slot {
    first: usize,
    len: usize,
    sent: AtomicU64,
    acknowledged: AtomicU64,
}

struct Board {
    slots: Vec<Slot>,
    latest: AtomicU64,
    reads: AtomicU64,
    /// Reads that were in flight together with a write of their slot.
    races: AtomicU64,
    stop: AtomicBool,
}

impl Board {
    async fn write(&self, lun: &Connection, writer: usize, dice: &mut Rng) {
        let index = dice.usize(..SLOTS / WRITERS) * WRITERS + writer;
        let slot = &self.slots[index];
        let version = slot.sent.fetch_add(1, SeqCst) + 1;
        let data = Payload::copy_of(&stamped(slot.first, vec![version; slot.len]));
        self.latest.store(index as u64, SeqCst);
        lun.write((slot.first * SECTOR) as u64, data).await.unwrap();
        slot.acknowledged.store(version, SeqCst);
    }

    async fn read(&self, lun: &Connection, dice: &mut Rng) {
        let index =
            if dice.bool() { self.latest.load(SeqCst) as usize } else { dice.usize(..SLOTS) };
        let slot = &self.slots[index];
        let len = if dice.bool() { slot.len } else { dice.usize(1..=slot.len.min(32)) };
        let first = slot.first + dice.usize(..=slot.len - len);
        let oldest = slot.acknowledged.load(SeqCst);
        let data = lun.read((first * SECTOR) as u64, len * SECTOR).await.unwrap().to_vec();
        let newest = slot.sent.load(SeqCst);
        let version = u64::from_le_bytes(data[..8].try_into().unwrap());
        assert!((oldest..=newest).contains(&version), "read {version}, not {oldest} to {newest}");
        assert!(data == stamped(first, vec![version; len]), "a read saw part of a write");
        self.races.fetch_add(u64::from(oldest != newest), SeqCst);
        self.reads.fetch_add(1, SeqCst);
    }

    /// Connections go to the server's cores in turn, so each host has some on both.
    async fn host(self: Arc<Self>, url: String, number: usize) {
        let luns = [open(&url).await, open(&url).await, open(&url).await];
        let worker = async |worker: usize| {
            let mut dice = Rng::with_seed((number * 100 + worker) as u64);
            while !self.stop.load(SeqCst) {
                let lun = &luns[dice.usize(..luns.len())];
                match worker < WRITERS / 2 {
                    true => self.write(lun, number + 2 * worker, &mut dice).await,
                    false => self.read(lun, &mut dice).await,
                }
            }
        };
        join_all((0..8).map(worker)).await;
    }
}

/// `STROOP_SWITCHES` sets how often the read path is switched, and so the length of the test.
#[test]
fn reads_see_acknowledged_writes_and_never_part_of_one_on_any_path() {
    let switches = std::env::var("STROOP_SWITCHES").map_or(30, |count| count.parse().unwrap());
    let site = Site::new();
    site.drives("a b c d e f");
    let cpus: Vec<String> = poller::allowed_cpus().iter().take(2).map(usize::to_string).collect();
    let server = site.serve(&format!("--cache 4M --cores {}", cpus.join(",")));
    site.ok("pool create tank a b c d e f");
    site.ok(&format!("lun create {LUN} --size 16M --block-size 512"));
    site.ok(&format!("lun export {LUN} --nvme --iscsi --any-host"));

    let mut end = 0;
    let slot = |index: usize| {
        let len = LENGTHS[index % LENGTHS.len()];
        end += len;
        Slot { first: end - len, len, sent: 0.into(), acknowledged: 0.into() }
    };
    let (slots, stop) = ((0..SLOTS).map(slot).collect(), false.into());
    let board = Arc::new(Board { slots, latest: 0.into(), reads: 0.into(), races: 0.into(), stop });
    let start = |(number, url)| {
        let board = board.clone();
        std::thread::spawn(move || poller::block_on(board.host(url, number)).unwrap())
    };
    let hosts: Vec<_> = urls(&site, LUN).into_iter().enumerate().map(start).collect();
    let client = Client::new(&site.dir);
    for path in Path::ALL.into_iter().cycle().take(switches) {
        client.set_read_path(path).unwrap();
        let goal = board.reads.load(SeqCst) + 100;
        eventually("reads", || {
            board.reads.load(SeqCst) >= goal || hosts.iter().any(|it| it.is_finished())
        });
    }
    board.stop.store(true, SeqCst);
    hosts.into_iter().for_each(|host| host.join().unwrap());

    let stats = client.stats().unwrap();
    assert!(Path::ALL.iter().all(|path| stats.reads[path] > 0), "{:?}", stats.reads);
    assert!(board.races.load(SeqCst) > 100 && stats.pools[0].cps > 5);
    server.stop();
}
