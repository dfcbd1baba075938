//! Counts what really happened in a run, so that coverage is shown rather than assumed.
//!
//! The world and the workload count their own events. Those inside the server are heard in its log.

use std::cell::{Cell, RefCell};
use std::fmt;
use std::sync::OnceLock;

use serde::{Deserialize, Serialize};
use tracing::field::Field;
use tracing::subscriber::NoSubscriber;
use tracing::{Dispatch, Level, Subscriber};
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

macro_rules! events {
    ($($name:ident $text:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Event { $($name),* }

        impl Event {
            pub const ALL: &[Event] = &[$(Event::$name),*];
            const TEXTS: &[&str] = &[$($text),*];
        }
    };
}

events! {
    Seed "seeds",
    PowerCut "power cuts",
    Kill "kills",
    CrashInOpen "crashes during an open",
    CrashInReplay "crashes during replay, or the CP that ends it",
    CrashInCp "crashes during a CP",
    CrashInCleaning "crashes during a CP that cleans",
    CrashInRebuild "crashes during a rebuild",
    CrashInDoubleRebuild "crashes during a rebuild of two drives of a set",
    CrashInScrub "crashes during a scrub",
    DroppedBlock "unflushed blocks dropped",
    KeptBlock "unflushed blocks kept",
    TornBlock "blocks torn",
    LostWrite "writes lost",
    MisdirectedWrite "writes misdirected",
    RottenRead "reads that met rot",
    FailedRead "reads failed",
    FailedWrite "writes failed",
    FailedFlush "flushes failed",
    HungIo "operations held by a hung drive",
    SlowIo "operations on a slow drive",
    Vanished "drives vanished",
    Returned "drives returned to a running server",
    TakenOut "drives taken out",
    PutBack "drives put back from an old copy",
    DriveFailed "drives failed by the pool",
    PoolStopped "pools stopped by a third loss",
    ForcedOpen "opens by force",
    Replacement "drives replaced",
    GroupAdded "RAID groups added",
    GroupAbandoned "RAID groups that a crash kept from being added",
    SpareUsed "spares brought in",
    Rebuild "rebuilds finished",
    Scrub "scrubs finished",
    Absolved "faulty drives trusted again after a scrub",
    Command "commands",
    NvmeCommand "commands over NVMe/TCP",
    IscsiCommand "commands over iSCSI",
    ShortTransfer "short sends and receives",
    ConnectionCut "connections cut",
    PathSwitch "switches of the read path",
    Refusal "commands refused by a full pool",
    ReservedWrite "writes to a reserved LUN after a refusal",
    GuaranteeRefusal "changes refused for a guarantee",
    ExcusedError "errors from faults beyond parity",
    Snapshot "snapshots",
    Clone "clones",
    Restore "restores",
    Resize "LUNs cut short and grown",
    Delete "deletes",
    Registration "changes of persistent reservations",
    Cp "consistency points",
    Cleaning "cleanings",
    CleaningAhead "cleanings of an idle pool",
    Discard "discards",
    Replay "replays of a log that held something",
    Bypass "commits that went straight to stripes",
    BypassReplayed "of those, read back by a replay or an audit",
    LeaseRecalled "leases recalled for want of room",
    LogDrives "seeds with log drives",
    DoubleLoss "copies read without two drives of each set",
    Audit "audits",
}

/// What the server is doing, by its own account.
#[derive(Clone, Copy, Debug, Default)]
pub struct Doing {
    pub replay: bool,
    pub cp: bool,
    pub cleaning: bool,
    pub scrub: bool,
}

thread_local! {
    static COUNTS: RefCell<[u64; Event::ALL.len()]> = const { RefCell::new([0; _]) };
    static DOING: Cell<Doing> = Cell::default();
}

/// While there is only one subscriber, `tracing` lets the first thread to reach a message decide for
/// all whether it is wanted. Two idle ones keep a test without a census from deafening one with it.
pub fn keep_threads_apart() {
    static IDLE: OnceLock<[Dispatch; 2]> = OnceLock::new();
    IDLE.get_or_init(|| std::array::from_fn(|_| Dispatch::new(NoSubscriber::new())));
}

pub fn note(event: Event) {
    COUNTS.with_borrow_mut(|counts| counts[event as usize] += 1);
}

/// Counts `event` if it `happened`, and says whether it did.
pub fn note_if(event: Event, happened: bool) -> bool {
    if happened {
        note(event);
    }
    happened
}

pub fn doing() -> Doing {
    DOING.get()
}

/// A server that has just started is doing nothing.
pub fn forget_doings() {
    DOING.take();
}

/// What runs did.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Census {
    counts: Vec<u64>,
    /// Equal for two runs only if every I/O came at the same moment.
    digest: u64,
}

impl Census {
    /// Counts the events of `run`, which gives its digest, and prints its log up to `log`.
    pub fn take(log: LevelFilter, run: impl FnOnce() -> u64) -> Census {
        let heard = ["stroop_wafl", "stroop_raid"].map(|target| (target, Level::DEBUG));
        let printer = tracing_subscriber::fmt::layer().without_time().with_target(false);
        let subscriber = tracing_subscriber::registry()
            .with(Witness.with_filter(Targets::new().with_targets(heard)))
            .with(printer.with_filter(log));
        COUNTS.set([0; _]);
        let digest = tracing::subscriber::with_default(subscriber, run);
        Census { counts: COUNTS.with_borrow(|counts| counts.to_vec()), digest }
    }

    pub fn count(&self, event: Event) -> u64 {
        self.counts[event as usize]
    }
}

impl Default for Census {
    fn default() -> Census {
        Census { counts: vec![0; Event::ALL.len()], digest: 0 }
    }
}

impl std::ops::AddAssign for Census {
    fn add_assign(&mut self, other: Census) {
        self.counts.iter_mut().zip(other.counts).for_each(|(sum, count)| *sum += count);
        self.digest = self.digest.wrapping_add(other.digest);
    }
}

impl fmt::Display for Census {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (count, text) in self.counts.iter().zip(Event::TEXTS) {
            writeln!(f, "{count:>12} {text}")?;
        }
        writeln!(f, "digest {:016x}", self.digest)
    }
}

struct Witness;

impl<S: Subscriber> Layer<S> for Witness {
    fn on_event(&self, event: &tracing::Event<'_>, _: Context<'_, S>) {
        event.record(&mut |field: &Field, value: &dyn fmt::Debug| {
            if field.name() == "message" {
                hear(&format!("{value:?}"));
            }
        });
    }
}

/// The sample of seeds fails if an event never happens, and so if one of these is reworded.
fn hear(message: &str) {
    let mut doing = DOING.get();
    match message {
        "replaying the log" => doing.replay = true,
        "replayed the log" => note(Event::Replay),
        "a commit goes straight to stripes" => note(Event::Bypass),
        "replay reads a commit from stripes" => note(Event::BypassReplayed),
        "the log's lease is recalled" => note(Event::LeaseRecalled),
        "a consistency point begins" => doing.cp = true,
        "the cleaner begins" => doing.cleaning = note_if(Event::Cleaning, true),
        "a consistency point ends" => {
            note(Event::Cp);
            doing = Doing { scrub: doing.scrub, ..Doing::default() };
        }
        "the cleaner works ahead" => note(Event::CleaningAhead),
        "a drive has failed" => note(Event::DriveFailed),
        "a spare has taken over" => note(Event::SpareUsed),
        "a rebuild has ended" => note(Event::Rebuild),
        "scrubbing" => doing.scrub = true,
        "a scrub has ended" => doing.scrub = !note_if(Event::Scrub, true),
        _ => {}
    }
    DOING.set(doing);
}
