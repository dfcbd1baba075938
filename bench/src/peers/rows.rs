//! What is compared with what.

use crate::initiator::Protocol;
use crate::load::{Pattern, Workload};
use crate::rig::Backing;

/// The state that Stroop is measured in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pool {
    /// Freshly filled, with a cache of a tenth of the LUN.
    Fresh,
    /// The whole LUN is in the cache.
    Cached,
    /// 55% full, and overwritten until the cleaner is steady.
    Aged,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contender {
    Stroop(Pool),
    Spdk(Backing),
    Tgt,
}

impl Contender {
    pub fn name(self) -> &'static str {
        match self {
            Contender::Stroop(_) => "Stroop",
            Contender::Spdk(Backing::Null) => "SPDK null",
            Contender::Spdk(Backing::Malloc) => "SPDK malloc",
            Contender::Spdk(Backing::Uring) => "SPDK uring",
            Contender::Spdk(Backing::Raid5f { .. }) => "SPDK raid5f",
            Contender::Tgt => "tgt",
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Row {
    pub name: &'static str,
    pub protocol: Protocol,
    pub workload: Workload,
    /// Where this is a peer, the row compares clients: ours as the subject, theirs as the rival.
    pub subject: Contender,
    /// Each with the ratio that is aimed for, if any.
    pub rivals: &'static [(Contender, Option<f64>)],
}

impl Row {
    pub fn compares_clients(&self) -> bool {
        !matches!(self.subject, Contender::Stroop(_))
    }

    /// With one request in flight, it is latency that is compared, and lower is better.
    pub fn compares_latency(&self) -> bool {
        self.workload.depth == 1
    }

    /// Ageing takes minutes and much space, so those rows run only when they are named.
    pub fn runs_by_default(&self) -> bool {
        self.subject != Contender::Stroop(Pool::Aged)
    }
}

const FRESH: Contender = Contender::Stroop(Pool::Fresh);
const CACHED: Contender = Contender::Stroop(Pool::Cached);
const AGED: Contender = Contender::Stroop(Pool::Aged);
const NULL: Contender = Contender::Spdk(Backing::Null);
const MALLOC: Contender = Contender::Spdk(Backing::Malloc);
const URING: Contender = Contender::Spdk(Backing::Uring);
/// raid5f reads best if a request is one strip, and writes only if it is one stripe.
const RAID_TO_READ: Contender = Contender::Spdk(Backing::Raid5f { strip_kib: 64 });
const RAID_TO_WRITE: Contender = Contender::Spdk(Backing::Raid5f { strip_kib: 16 });

const READ_4K: Workload = Workload::reads(Pattern::Random, 4 << 10, 64);
const READ_8K: Workload = Workload::reads(Pattern::Random, 8 << 10, 64);
const READ_64K: Workload = Workload::reads(Pattern::Sequential, 64 << 10, 16);
pub const WRITE_4K: Workload = Workload::writes(Pattern::Random, 4 << 10, 64);
const WRITE_64K: Workload = Workload::writes(Pattern::Sequential, 64 << 10, 16);

const fn nvme(
    name: &'static str,
    workload: Workload,
    subject: Contender,
    rivals: &'static [(Contender, Option<f64>)],
) -> Row {
    Row { name, protocol: Protocol::Nvme, workload, subject, rivals }
}

pub const ROWS: [Row; 14] = [
    nvme("miss-4k", READ_4K, FRESH, &[(URING, Some(1.3))]),
    nvme("miss-8k", READ_8K, FRESH, &[(URING, Some(1.3))]),
    nvme("hit-4k", READ_4K, CACHED, &[(MALLOC, Some(1.1)), (NULL, Some(0.9))]),
    nvme("hit-8k", READ_8K, CACHED, &[(MALLOC, Some(1.1)), (NULL, Some(0.9))]),
    nvme("read-64k", READ_64K, FRESH, &[(RAID_TO_READ, Some(1.3))]),
    nvme("latency", Workload { depth: 1, ..READ_4K }, FRESH, &[(URING, Some(1.0))]),
    nvme("write-4k", WRITE_4K, FRESH, &[(URING, Some(0.7))]),
    nvme("write-64k", WRITE_64K, FRESH, &[(RAID_TO_WRITE, Some(1.2))]),
    nvme("aged-write-4k", WRITE_4K, AGED, &[(URING, None)]),
    nvme("aged-write-64k", WRITE_64K, AGED, &[(RAID_TO_WRITE, None)]),
    Row {
        protocol: Protocol::Iscsi,
        ..nvme("iscsi", READ_4K, CACHED, &[(MALLOC, Some(1.3)), (Contender::Tgt, Some(2.0))])
    },
    nvme("client-4k", READ_4K, NULL, &[(NULL, Some(0.9))]),
    nvme("client-64k", READ_64K, NULL, &[(NULL, Some(0.9))]),
    nvme("client-write-4k", WRITE_4K, NULL, &[(NULL, Some(0.9))]),
];
