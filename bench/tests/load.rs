//! The load generator, against a disk in memory that can be made to misbehave.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use poller::Payload;
use stroop_bench::initiator::{Error, Geometry, Initiator, Result};
use stroop_bench::load::{Load, Pace, Pattern, Until, Workload};

const SIZE: usize = 1 << 20;
const WRITES: Workload = Workload::writes(Pattern::Random, 8192, 8);

#[derive(Clone, Copy, Default)]
enum Habit {
    #[default]
    Honest,
    LosesWrites,
    TearsWrites,
    MisplacesReads,
    TakesItsTime(Duration),
}

#[derive(Clone)]
struct Disk(Rc<(RefCell<Vec<u8>>, Cell<Habit>)>);

impl Disk {
    fn new() -> Disk {
        Disk(Rc::new((RefCell::new(vec![0; SIZE]), Cell::default())))
    }

    fn load(&self, verify: Option<usize>) -> Load<Disk> {
        Load::new(vec![self.clone(), self.clone()], None, verify).unwrap()
    }

    fn take_up(&self, habit: Habit) {
        self.0.1.set(habit);
    }
}

impl Initiator for Disk {
    fn geometry(&self) -> Geometry {
        Geometry { size: SIZE as u64, block_size: 512, max_transfer: 64 << 10 }
    }

    async fn read(&self, mut offset: u64, len: usize) -> Result<Payload> {
        match self.0.1.get() {
            Habit::TakesItsTime(time) => poller::sleep(time).await,
            Habit::MisplacesReads => offset = 0,
            _ => poller::yield_now().await,
        }
        Ok(Payload::copy_of(&self.0.0.borrow()[offset as usize..][..len]))
    }

    /// Lands a sector at a time, as it may on a target whose writes are not atomic.
    async fn write(&self, offset: u64, data: Payload) -> Result<()> {
        let len = match self.0.1.get() {
            Habit::LosesWrites => 0,
            Habit::TearsWrites => 512,
            _ => data.len(),
        };
        for at in (0..len).step_by(512) {
            data.read_at(at, &mut self.0.0.borrow_mut()[offset as usize + at..][..512]);
            poller::yield_now().await;
        }
        Ok(())
    }

    async fn unmap(&self, _: u64, _: u64) -> Result<()> {
        Err(Error::Range)
    }

    async fn compare_and_write(&self, _: u64, _: Payload, _: Payload) -> Result<()> {
        Err(Error::Range)
    }
}

fn on_core(test: impl Future<Output = ()> + 'static) {
    poller::block_on(test).unwrap();
}

#[test]
fn an_honest_disk_verifies_under_overlapping_reads_and_writes() {
    on_core(async {
        let load = Disk::new().load(Some(512));
        load.fill().await.unwrap();
        let mix = Workload { read_percent: 50, ..Workload::reads(Pattern::Mixed, 33 * 512, 16) };
        let tally = load.run(mix, Pace::Closed, Until::Requests(2000)).await.unwrap();
        assert_eq!((tally.requests(), tally.zero_reads), (2000, 0));
        assert_eq!(load.read_back().await.unwrap().bytes, SIZE as u64);
    });
}

#[test]
fn lost_torn_and_misplaced_data_are_caught() {
    on_core(async {
        for (habit, verdict) in [
            (Habit::LosesWrites, "is stale"),
            (Habit::TearsWrites, "is torn"),
            (Habit::MisplacesReads, "is misplaced"),
        ] {
            let disk = Disk::new();
            let load = disk.load(Some(4096));
            load.fill().await.unwrap();
            disk.take_up(habit);
            load.run(WRITES, Pace::Closed, Until::Requests(1)).await.unwrap();
            let error = load.read_back().await.err().unwrap().to_string();
            assert!(error.contains(verdict), "{error}");
        }
    });
}

#[test]
fn reads_of_unwritten_blocks_are_counted_until_a_fill() {
    on_core(async {
        let load = Disk::new().load(None);
        let reads = Workload::reads(Pattern::Random, 4096, 4);
        let zero_reads =
            async || load.run(reads, Pace::Closed, Until::Requests(100)).await.unwrap().zero_reads;
        assert_eq!(zero_reads().await, 100);
        load.fill().await.unwrap();
        load.run(WRITES, Pace::Closed, Until::Requests(100)).await.unwrap();
        assert_eq!(zero_reads().await, 0);
    });
}

#[test]
fn an_open_loop_counts_the_time_that_a_request_waited_to_be_sent() {
    on_core(async {
        let disk = Disk::new();
        disk.take_up(Habit::TakesItsTime(Duration::from_millis(2)));
        // All are due at once, and two go at a time, so the last ends fifty turns later at best.
        let reads = Workload::reads(Pattern::Random, 4096, 1);
        let tally =
            disk.load(None).run(reads, Pace::Open(1e8), Until::Requests(100)).await.unwrap();
        assert!(tally.reads.value_at_quantile(0.5) > 45_000_000 && tally.reads.max() > 95_000_000);
    });
}
