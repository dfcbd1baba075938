//! Makes load on one LUN, over any number of connections, from one core.

mod ledger;
mod stamp;
mod tally;
mod workload;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Error, Result, ensure};
use indicatif::ProgressBar;
use ledger::Ledger;
use poller::{PAGE_SIZE, Payload};
use stamp::{Stamp, stamped};
pub use tally::{Latency, Tally};
use workload::{Generator, Request};
pub use workload::{Pattern, Workload};

use crate::initiator::{Address, Connection, Geometry, Initiator, Options};
use crate::interrupt;

/// A timer this short keeps the core from sleeping, so that no latency includes its waking up.
const TICK: Duration = Duration::from_micros(50);
const PROGRESS_INTERVAL: Duration = Duration::from_millis(250);
const SWEEP_SIZE: usize = 256 << 10;
const SWEEP_DEPTH: usize = 8;
/// Unverified writes are cut from this many random bytes.
const NOISE: usize = 2 << 20;

/// When requests are sent.
#[derive(Clone, Copy, Debug)]
pub enum Pace {
    /// Each as soon as an earlier one ends.
    Closed,
    /// So many a second, as a Poisson process. Latency counts from when each was due.
    Open(f64),
}

#[derive(Clone, Copy, Debug)]
pub enum Until {
    Elapsed(Duration),
    Requests(u64),
}

pub struct Load<I = Connection> {
    shared: Rc<Shared<I>>,
    /// Is told of the milliseconds or requests that each run has behind it.
    pub progress: ProgressBar,
}

struct Shared<I> {
    connections: Vec<I>,
    span: u64,
    run: u64,
    generator: RefCell<Generator>,
    ledger: Option<Ledger>,
    noise: Payload,
}

/// Gives the next request for a connection, if there is one.
type Source = Box<dyn FnMut(&mut Generator, usize) -> Option<Request>>;

/// One run's state, which its workers share.
struct Run<I> {
    shared: Rc<Shared<I>>,
    source: RefCell<Source>,
    /// Whether every write gets data of its own even without a ledger.
    unique: bool,
    pace: Pace,
    deadline: Duration,
    next_due: Cell<Duration>,
    last_write: Cell<Duration>,
    workers: Cell<usize>,
    stopped: Cell<bool>,
    failure: Cell<Option<Error>>,
    tally: RefCell<Tally>,
}

/// Opens `count` connections, each as a host of its own.
pub async fn connect(
    address: &Address,
    options: &Options,
    count: usize,
) -> Result<Vec<Connection>> {
    let mut connections = Vec::new();
    for _ in 0..count {
        let options = Options { identity: poller::random() as u32, ..options.clone() };
        let opened = Connection::open(address, &options).await;
        connections.push(opened.with_context(|| format!("cannot use {address}"))?);
    }
    Ok(connections)
}

impl Load {
    /// A load on the whole of a LUN, over one connection. For `verify`, see [`Load::new`].
    pub async fn open(address: &Address, verify: Option<usize>) -> Result<Load> {
        Load::new(connect(address, &Options::default(), 1).await?, None, verify)
    }
}

impl<I: Initiator> Load<I> {
    /// Uses the first `span` bytes of the LUN. With `verify`, every read is checked in blocks of
    /// that many bytes, and [`Load::fill`] must come first.
    pub fn new(connections: Vec<I>, span: Option<u64>, verify: Option<usize>) -> Result<Load<I>> {
        let Geometry { size, block_size, .. } = connections[0].geometry();
        let span = span.unwrap_or(size);
        ensure!(span <= size, "the span is {span} bytes, but the LUN has only {size}");
        let span = span - span % verify.map_or(block_size.into(), |grain| grain as u64);
        ensure!(span > 0, "the span is shorter than one block");
        let run = poller::random() | 1;
        let shared = Shared {
            span,
            run,
            generator: RefCell::new(Generator::new(run, span, connections.len())),
            ledger: verify.map(|grain| Ledger::new(run, span, grain)).transpose()?,
            noise: stamped(NOISE, PAGE_SIZE, |at| Stamp { run, offset: at as u64, version: 0 }),
            connections,
        };
        Ok(Load { shared: Rc::new(shared), progress: ProgressBar::hidden() })
    }

    pub fn span(&self) -> u64 {
        self.shared.span
    }

    /// Refuses a size of request that this LUN cannot take.
    pub fn check_size(&self, size: usize) -> Result<()> {
        let Geometry { block_size, max_transfer, .. } = self.shared.connections[0].geometry();
        let longest = self.span().min(max_transfer as u64);
        ensure!(
            size > 0 && size.is_multiple_of(block_size as usize) && size as u64 <= longest,
            "cannot make requests of {size} bytes: use a multiple of {block_size}, up to {longest}"
        );
        Ok(())
    }

    /// Writes the whole span.
    pub async fn fill(&self) -> Result<Tally> {
        self.sweep(Workload::writes(Pattern::Sequential, self.sweep_size(), SWEEP_DEPTH)).await
    }

    /// Reads the whole span, and so verifies it if this load verifies.
    pub async fn read_back(&self) -> Result<Tally> {
        self.sweep(Workload::reads(Pattern::Sequential, self.sweep_size(), SWEEP_DEPTH)).await
    }

    fn sweep_size(&self) -> usize {
        1 << SWEEP_SIZE.min(self.shared.connections[0].geometry().max_transfer).ilog2()
    }

    /// Reads or writes each part of the span once.
    pub async fn sweep(&self, workload: Workload) -> Result<Tally> {
        let mut requests = workload::sweep(self.span(), workload);
        let until = Until::Requests(self.span().div_ceil(workload.size as u64));
        self.drive(Box::new(move |_, _| requests.next()), true, workload.depth, Pace::Closed, until)
            .await
    }

    pub async fn run(&self, workload: Workload, pace: Pace, until: Until) -> Result<Tally> {
        self.check_size(workload.size)?;
        let mut left = if let Until::Requests(count) = until { count } else { u64::MAX };
        let source = move |generator: &mut Generator, connection| {
            left = left.checked_sub(1)?;
            Some(generator.next(&workload, connection))
        };
        self.drive(Box::new(source), false, workload.depth, pace, until).await
    }

    async fn drive(
        &self,
        source: Source,
        unique: bool,
        depth: usize,
        pace: Pace,
        until: Until,
    ) -> Result<Tally> {
        let (began, busy) = (poller::now(), poller::load().busy);
        let (deadline, length) = match until {
            Until::Elapsed(time) => (began + time, time.as_millis() as u64),
            Until::Requests(count) => (Duration::MAX, count),
        };
        let connections = self.shared.connections.len();
        let run = Rc::new(Run {
            shared: self.shared.clone(),
            source: RefCell::new(source),
            unique,
            pace,
            deadline,
            next_due: Cell::new(began),
            last_write: Cell::new(began),
            workers: Cell::new(depth * connections),
            stopped: Cell::new(false),
            failure: Cell::new(None),
            tally: RefCell::default(),
        });
        (0..depth * connections).for_each(|n| poller::spawn(run.clone().work(n % connections)));
        self.progress.reset();
        self.progress.set_length(length);
        let mut shown = began;
        // An open loop's workers leave early if nothing more falls due.
        let waits = || matches!(until, Until::Elapsed(_)) && poller::now() < deadline;
        while run.workers.get() > 0 || waits() {
            poller::sleep(TICK).await;
            if let Some(error) = interrupt::check().err().or(run.failure.take()) {
                run.stopped.set(true);
                return Err(error);
            }
            if poller::now() - shown > PROGRESS_INTERVAL {
                shown = poller::now();
                self.progress.set_position(match until {
                    Until::Elapsed(_) => (shown - began).as_millis() as u64,
                    Until::Requests(_) => run.tally.borrow().requests(),
                });
            }
        }
        let (elapsed, busy) = (poller::now() - began, poller::load().busy - busy);
        Ok(Tally { elapsed, busy, ..run.tally.take() })
    }
}

impl<I: Initiator> Run<I> {
    async fn work(self: Rc<Self>, connection: usize) {
        while let Some(due) = self.wait_for_turn().await {
            let next =
                self.source.borrow_mut()(&mut self.shared.generator.borrow_mut(), connection);
            let Some(request) = next else { break };
            match self.perform(&self.shared.connections[connection], request).await {
                Ok(()) => self.record(request, due),
                Err(error) if !self.stopped.replace(true) => self.failure.set(Some(error)),
                Err(_) => {}
            }
        }
        self.workers.set(self.workers.get() - 1);
    }

    /// Gives the time from which the next request's latency counts, unless the run is over.
    async fn wait_for_turn(&self) -> Option<Duration> {
        let now = poller::now();
        let due = match self.pace {
            Pace::Closed => now,
            Pace::Open(rate) => {
                let gap = -(1.0 - self.shared.generator.borrow_mut().dice.f64()).ln() / rate;
                self.next_due.replace(self.next_due.get() + Duration::from_secs_f64(gap))
            }
        };
        if due.max(now) >= self.deadline {
            return None;
        }
        if due > now {
            poller::sleep_until(due).await;
        }
        (!self.stopped.get()).then_some(due)
    }

    async fn perform(&self, connection: &I, request: Request) -> Result<()> {
        let Request { offset, len, is_write } = request;
        let claim = match &self.shared.ledger {
            Some(ledger) => Some(ledger.claim(request).await),
            None => None,
        };
        let failed = |verb| move || format!("cannot {verb} {len} bytes at offset {offset}");
        if is_write {
            let data = claim.as_ref().map_or_else(|| self.data(request), |it| it.next_version());
            return connection.write(offset, data).await.with_context(failed("write"));
        }
        let data = connection.read(offset, len).await.with_context(failed("read"))?;
        if data.chunks().next().is_some_and(|page| page.iter().all(|byte| *byte == 0)) {
            self.tally.borrow_mut().zero_reads += 1;
        }
        claim.map_or(Ok(()), |claim| claim.check(&data))
    }

    fn data(&self, Request { offset, len, .. }: Request) -> Payload {
        let Shared { run, noise, generator, .. } = &*self.shared;
        if self.unique {
            let stamp = |at| Stamp { run: *run, offset: offset + at as u64, version: 0 };
            return stamped(len, PAGE_SIZE, stamp);
        }
        let start = generator.borrow_mut().dice.usize(..=(NOISE - len) / PAGE_SIZE) * PAGE_SIZE;
        noise.slice(start..start + len)
    }

    fn record(&self, request: Request, due: Duration) {
        let (now, tally) = (poller::now(), &mut *self.tally.borrow_mut());
        tally.bytes += request.len as u64;
        let mut histogram = &mut tally.reads;
        if request.is_write {
            let gap = now - self.last_write.replace(now);
            tally.longest_write_gap = tally.longest_write_gap.max(gap);
            histogram = &mut tally.writes;
        }
        histogram.record((now - due).as_nanos() as u64).expect("the histogram grows as needed");
    }
}
