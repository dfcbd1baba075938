//! The timers that one request carries.

use serde::{Deserialize, Serialize};

use crate::executor::with;

/// Defines an enum that can index an array, and whose names are stable keys in JSON.
macro_rules! listed {
    ($(#[$doc:meta])* $name:ident { $($(#[$about:meta])* $variant:ident = $text:literal,)+ }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub enum $name { $($(#[$about])* #[serde(rename = $text)] $variant,)+ }

        impl $name {
            pub const ALL: [$name; [$($text),+].len()] = [$($name::$variant),+];

            pub fn name(self) -> &'static str {
                [$($text),+][self as usize]
            }
        }
    };
}

listed! {
    /// A component, running or waited for.
    Stage {
        /// In the protocol's queue, or waiting for a buffer.
        ProtocolWait = "protocol_wait",
        Protocol = "protocol",
        /// Waiting for the host to send a write's data.
        Receive = "receive",
        WaflWait = "wafl_wait",
        Wafl = "wafl",
        RaidWait = "raid_wait",
        Raid = "raid",
        StorageWait = "storage_wait",
        Storage = "storage",
        /// From submission to the ring until the completion is taken up.
        Device = "device",
        /// A write that is being slowed so that the CP can keep up.
        Throttle = "throttle",
        /// A write that waits for a CP to free memory, log or space.
        Cp = "cp",
        /// Waiting for the NVLog's group commit.
        Log = "log",
        /// From the reply being queued until the kernel has taken it.
        Send = "send",
    }
}

listed! {
    Kind {
        Read = "read",
        Write = "write",
        Unmap = "unmap",
    }
}

listed! {
    /// A read path.
    Path {
        Legacy = "legacy",
        Fastpath = "fastpath",
        TopSpin = "topspin",
    }
}

listed! {
    /// How a read was served.
    Outcome {
        Memory = "memory",
        /// From memory, or from reads in flight, that readahead had asked for.
        Readahead = "readahead",
        Drive = "drive",
    }
}

listed! {
    /// Why a read fell through to the legacy path.
    Reason {
        /// An indirect block or container-map page was not in memory.
        Cold = "cold_indirect",
        Dirty = "dirty",
        /// The HAC's version had moved on, or a block had just been moved.
        Stale = "stale",
        Degraded = "degraded",
        /// A drive error or a wrong checksum.
        Error = "error",
    }
}

/// One request's timers. It is plain data, and may cross cores.
#[derive(Clone, Copy, Debug)]
pub struct Trace {
    /// How many requests this one stands for in the histograms. Zero if it is not timed.
    pub(super) weight: u32,
    stage: Stage,
    since: u64,
    pub(super) nanos: [u32; Stage::ALL.len()],
    pub(super) subject: Option<(u32, Kind)>,
    pub(super) bytes: u64,
    pub(super) served: Option<(Path, Outcome)>,
    pub(super) fell_through: Option<Reason>,
}

fn nanos_now() -> u64 {
    crate::now().as_nanos() as u64
}

impl Trace {
    /// For work that is not a host's request. It reads no clock.
    pub const UNTIMED: Trace = Trace {
        weight: 0,
        stage: Stage::Protocol,
        since: 0,
        nanos: [0; Stage::ALL.len()],
        subject: None,
        bytes: 0,
        served: None,
        fell_through: None,
    };

    /// Starts a request, in [`Stage::Protocol`].
    pub fn start() -> Trace {
        match with(|core| core.recorder.borrow_mut().sample(|| core.now())) {
            0 => Trace::UNTIMED,
            weight => Trace { weight, since: nanos_now(), ..Trace::UNTIMED },
        }
    }

    pub fn is_timed(&self) -> bool {
        self.weight != 0
    }

    pub fn stage(&self) -> Stage {
        self.stage
    }

    /// Stops the current stage's timer, and starts that of `stage`. A stage holds up to 4.29 s.
    #[inline]
    pub fn enter(&mut self, stage: Stage) {
        if self.is_timed() {
            let now = nanos_now();
            let spent = u32::try_from(now.saturating_sub(self.since)).unwrap_or(u32::MAX);
            let total = &mut self.nanos[self.stage as usize];
            (*total, self.since) = (total.saturating_add(spent), now);
        }
        self.stage = stage;
    }

    /// Says what the request does, and to which LUN. Without this it is not recorded. A command
    /// made of several operations counts as its last, with the bytes of all of that kind.
    pub fn describe(&mut self, lun: u32, kind: Kind, bytes: u64) {
        let same = self.subject.replace((lun, kind)) == Some((lun, kind));
        self.bytes = if same { self.bytes.saturating_add(bytes) } else { bytes };
    }

    /// Says which path finished a read, and how.
    pub fn served(&mut self, path: Path, outcome: Outcome) {
        self.served = Some((path, outcome));
    }

    pub fn fell_through(&mut self, reason: Reason) {
        self.fell_through = Some(reason);
    }

    /// Records the request on this core.
    pub fn finish(mut self) {
        self.enter(Stage::Send);
        with(|core| core.recorder.borrow_mut().record(&self));
    }
}
