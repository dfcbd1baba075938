//! A LUN with the state that all protocols share.
//!
//! Each connection attaches to the unit and gets a gate, on a cache line of its own. A change of
//! reservations works out what each host may do and writes that into its gates, so a command only
//! loads one word that no other core is writing.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::Mutex;
use tokio::sync::{Notify, RwLock, RwLockReadGuard};

use crate::Lun;
use crate::limits::{Limiter, Limits};
use crate::reservations::{Action, Effects, Host, Notice, Refusal, Reservations};

/// What a command needs. Each includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Refused only while another host holds RESERVE(6).
    Status = 1,
    Read = 2,
    Write = 3,
}

/// A gate's word holds the greatest `Access` allowed, and above that a count of aborts.
const ACCESS_MASK: u64 = 3;
const ONE_ABORT: u64 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Denied {
    #[error("reservation conflict")]
    Conflict,
    #[error("the command was aborted by a preempt or a reset")]
    Aborted,
}

/// Marks when a command was admitted, so that a later abort catches it.
#[derive(Clone, Copy, Debug)]
pub struct Ticket(u64);

/// While it lives, no command that fences its host can complete.
pub struct WriteGuard<'a> {
    _writing: RwLockReadGuard<'a, ()>,
}

/// Make one for each LUN, and give clones of it to every protocol.
#[derive(Clone)]
pub struct Unit<L> {
    lun: L,
    shared: Arc<Shared>,
}

struct Shared {
    state: Mutex<State>,
    /// Held for the whole of a change, while it is stored and while fenced writes drain.
    changing: tokio::sync::Mutex<()>,
    limiter: Limiter,
}

struct State {
    /// `None` if what is stored cannot be understood. Nobody may then write, since anybody may
    /// have been fenced, until a host registers afresh.
    reservations: Option<Reservations>,
    /// The holder of RESERVE(6).
    exclusive: Option<Arc<Gate>>,
    gates: Vec<Arc<Gate>>,
}

#[repr(align(128))]
struct Gate {
    word: AtomicU64,
    has_notices: AtomicBool,
    /// Writes share it. Taking it alone waits for them, and orders later ones after `word`.
    writing: RwLock<()>,
    notices: Mutex<Vec<Notice>>,
    noticed: Notify,
    /// Where commands queue for the limiter.
    line: tokio::sync::Mutex<()>,
    host: Host,
}

impl Gate {
    fn tell(&self, notice: Notice) {
        let mut notices = self.notices.lock();
        if !notices.contains(&notice) {
            notices.push(notice);
        }
        self.has_notices.store(true, Ordering::Release);
        self.noticed.notify_one();
    }
}

impl State {
    fn access(&self, host: &Host) -> u64 {
        match &self.reservations {
            _ if self.exclusive.as_ref().is_some_and(|holder| holder.host != *host) => 0,
            Some(rules) if rules.may_write(host) => Access::Write as u64,
            Some(rules) if !rules.may_read(host) => Access::Status as u64,
            _ => Access::Read as u64,
        }
    }

    /// Brings every gate up to date, and gives those whose writes must now drain.
    fn publish(&self, effects: &Effects) -> Vec<Arc<Gate>> {
        let mut fenced = Vec::new();
        for gate in &self.gates {
            let told = effects.notices.iter().filter(|(host, _)| *host == gate.host);
            told.for_each(|(_, notice)| gate.tell(*notice));
            let aborted = effects.aborted.contains(&gate.host);
            let (before, access) = (gate.word.load(Ordering::Relaxed), self.access(&gate.host));
            let aborts = (before & !ACCESS_MASK) + if aborted { ONE_ABORT } else { 0 };
            gate.word.store(aborts | access, Ordering::Release);
            if aborted || access < before & ACCESS_MASK {
                fenced.push(gate.clone());
            }
        }
        fenced
    }

    /// Whether registrations take RESERVE(6) and RELEASE(6) out of use, and if so their answer
    /// (SPC-4 §5.13.3).
    fn overrides_exclusive(&self, host: &Host) -> Option<Result<(), Refusal>> {
        let rules = self.reservations.as_ref().filter(|rules| !rules.registrants.is_empty())?;
        let harmless = rules.kind.is_some() && rules.may_write(host);
        Some(if harmless { Ok(()) } else { Err(Refusal::Conflict) })
    }
}

async fn drain(gates: Vec<Arc<Gate>>) {
    for gate in gates {
        drop(gate.writing.write().await);
    }
}

impl<L: Lun> Unit<L> {
    pub fn new(lun: L) -> Unit<L> {
        let reservations = match lun.saved_reservations() {
            Some(text) => Reservations::decode(&text),
            None => Some(Reservations::default()),
        };
        if reservations.is_none() {
            tracing::error!(
                lun = %lun.info().uuid,
                "this version cannot read the LUN's reservations, so it refuses writes: \
                 upgrade, or register a key from any host to discard them"
            );
        }
        let state = Mutex::new(State { reservations, exclusive: None, gates: Vec::new() });
        let (changing, limiter) = Default::default();
        Unit { lun, shared: Arc::new(Shared { state, changing, limiter }) }
    }

    pub fn lun(&self) -> &L {
        &self.lun
    }

    pub fn limits(&self) -> Limits {
        self.shared.limiter.limits()
    }

    /// Commands that are waiting follow the new limits too.
    pub fn set_limits(&self, limits: Limits) {
        self.shared.limiter.set(limits);
    }

    /// Whether both are clones of one unit.
    pub fn is(&self, other: &Unit<L>) -> bool {
        Arc::ptr_eq(&self.shared, &other.shared)
    }

    pub fn reservations(&self) -> Reservations {
        self.shared.state.lock().reservations.clone().unwrap_or_default()
    }

    /// Whether any host holds RESERVE(6).
    pub fn is_reserved_exclusively(&self) -> bool {
        self.shared.state.lock().exclusive.is_some()
    }

    /// Call it once for each connection, not for each command.
    pub fn attach(&self, host: Host) -> Attachment<L> {
        let mut state = self.shared.state.lock();
        let gate = Arc::new(Gate {
            word: AtomicU64::new(state.access(&host)),
            has_notices: AtomicBool::new(false),
            writing: RwLock::new(()),
            notices: Mutex::default(),
            noticed: Notify::new(),
            line: tokio::sync::Mutex::default(),
            host,
        });
        state.gates.push(gate.clone());
        Attachment { unit: self.clone(), gate }
    }

    /// SCSI's logical unit reset. It ends RESERVE(6), aborts the commands of every iSCSI host, and
    /// returns once their writes can no longer land. Persistent reservations stay.
    pub async fn reset(&self) {
        let _changing = self.shared.changing.lock().await;
        let fenced = {
            let mut state = self.shared.state.lock();
            state.exclusive = None;
            let hosts = state.gates.iter().map(|gate| gate.host.clone());
            let aborted: Vec<Host> =
                hosts.filter(|host| matches!(host, Host::Iscsi { .. })).collect();
            let notices = aborted.iter().map(|host| (host.clone(), Notice::Reset)).collect();
            state.publish(&Effects { notices, aborted })
        };
        drain(fenced).await;
    }
}

/// One connection's way to a unit. Every attachment of a host gets that host's notices.
///
/// Await its changes to their end, and never while holding a [`WriteGuard`].
pub struct Attachment<L> {
    unit: Unit<L>,
    gate: Arc<Gate>,
}

impl<L: Lun> Attachment<L> {
    pub fn unit(&self) -> &Unit<L> {
        &self.unit
    }

    pub fn lun(&self) -> &L {
        &self.unit.lun
    }

    /// Checks a command as it arrives. That is all that a read needs.
    #[inline]
    pub fn admit(&self, access: Access) -> Result<Ticket, Denied> {
        let word = self.gate.word.load(Ordering::Acquire);
        if word & ACCESS_MASK < access as u64 {
            return Err(Denied::Conflict);
        }
        Ok(Ticket(word & !ACCESS_MASK))
    }

    /// What a command that moves `bytes` must wait for, if the LUN has limits. Await it after
    /// [`Attachment::admit`] and before taking buffers, which other LUNs need. It may be dropped.
    #[inline]
    pub fn turn(&self, bytes: u64) -> Option<impl Future<Output = ()> + Unpin> {
        let limiter = &self.unit.shared.limiter;
        limiter.is_on().then(|| Box::pin(limiter.wait(&self.gate.line, bytes)))
    }

    /// Checks a write again once its data is here. Hold the guard until the [`Lun`] has answered,
    /// and never while waiting for the host or for a buffer.
    pub async fn begin_write(&self, ticket: Ticket) -> Result<WriteGuard<'_>, Denied> {
        let guard = WriteGuard { _writing: self.gate.writing.read().await };
        if self.gate.word.load(Ordering::Acquire) & !ACCESS_MASK != ticket.0 {
            return Err(Denied::Aborted);
        }
        self.admit(Access::Write).map(|_| guard)
    }

    /// The oldest notice that has not been taken. A kind that is already waiting is not repeated.
    #[inline]
    pub fn take_notice(&self) -> Option<Notice> {
        if !self.gate.has_notices.load(Ordering::Acquire) {
            return None;
        }
        let mut notices = self.gate.notices.lock();
        self.gate.has_notices.store(notices.len() > 1, Ordering::Release);
        (!notices.is_empty()).then(|| notices.remove(0))
    }

    /// Waits for a notice and takes it. This future may be dropped.
    pub async fn next_notice(&self) -> Notice {
        loop {
            match self.take_notice() {
                Some(notice) => return notice,
                None => self.gate.noticed.notified().await,
            }
        }
    }

    /// Changes the persistent reservations. On return the change is durable, and no write of a
    /// host that it shut out or aborted can still land.
    pub async fn apply(&self, action: Action) -> Result<(), Refusal> {
        let shared = &self.unit.shared;
        let _changing = shared.changing.lock().await;
        if self.unit.is_reserved_exclusively() {
            return Err(Refusal::Conflict);
        }
        let before = self.unit.reservations();
        let mut after = before.clone();
        let effects = after.apply(&self.gate.host, action)?;
        if after != before {
            self.lun().save_reservations(Some(after.encode())).await.map_err(Refusal::Store)?;
        }
        let fenced = {
            let mut state = shared.state.lock();
            state.reservations = Some(after);
            state.publish(&effects)
        };
        drain(fenced).await;
        Ok(())
    }

    /// RESERVE(6), or with `false` RELEASE(6). It lasts until a reset or this attachment's end.
    pub async fn set_exclusive(&self, wanted: bool) -> Result<(), Refusal> {
        let _changing = self.unit.shared.changing.lock().await;
        let fenced = {
            let mut state = self.unit.shared.state.lock();
            if let Some(answer) = state.overrides_exclusive(&self.gate.host) {
                return answer;
            }
            if state.exclusive.as_ref().is_some_and(|holder| holder.host != self.gate.host) {
                return if wanted { Err(Refusal::Conflict) } else { Ok(()) };
            }
            state.exclusive = wanted.then(|| self.gate.clone());
            state.publish(&Effects::default())
        };
        drain(fenced).await;
        Ok(())
    }
}

impl<L> Drop for Attachment<L> {
    fn drop(&mut self) {
        let mut state = self.unit.shared.state.lock();
        state.gates.retain(|gate| !Arc::ptr_eq(gate, &self.gate));
        if state.exclusive.take_if(|holder| Arc::ptr_eq(holder, &self.gate)).is_some() {
            state.publish(&Effects::default());
        }
    }
}
