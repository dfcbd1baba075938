//! The server's subsystems, controllers and connections, behind one lock that I/O never takes.
//!
//! Each connection keeps a [`View`], and fetches another when the version has moved. A view names
//! the host's connections that are closed but may still have writes in flight. No command starts
//! until those have ended, so a write that the host gave up on never lands on top of a newer one,
//! whether the host has reconnected or failed over to another path.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use block::{Lun, Unit, Visitor};
use parking_lot::Mutex;
use tokio::sync::mpsc::UnboundedReceiver;
use uuid::Uuid;

use crate::controller::{Controller, Link, Order, Parties, Tally};
use crate::wire::command::ALL_NAMESPACES;
use crate::{Export, Limits};

/// Higher controller identifiers are reserved.
const LAST_CONTROLLER: u16 = 0xffef;

pub struct Registry<L> {
    pub limits: Limits,
    version: Version,
    state: Mutex<State<L>>,
}

/// Every command reads it, so it stays off the lock's cache line.
#[repr(align(128))]
struct Version(AtomicU64);

impl Version {
    /// Call it with the lock held, so that whoever sees the new version finds the whole change.
    fn advance(&self) {
        self.0.fetch_add(1, Ordering::Release);
    }
}

struct State<L> {
    subsystems: BTreeMap<String, Subsystem<L>>,
    members: BTreeMap<u64, Member>,
    /// The members that are closed and have not ended.
    closing: BTreeSet<u64>,
    /// Counts changes to the subsystems.
    generation: u64,
    last_link: u64,
    last_controller: u16,
    stopped: bool,
}

struct Subsystem<L> {
    export: Export<L>,
    /// The reads and writes of connections that have ended.
    retired: [Tally; 2],
}

struct Member {
    link: Arc<Link>,
    peer: SocketAddr,
    local: SocketAddr,
    /// Its controller and queue identifier, from its Connect on.
    queue: Option<(Arc<Controller>, u16)>,
}

impl Member {
    fn is(&self, test: impl FnOnce(&Controller, u16) -> bool) -> bool {
        self.queue.as_ref().is_some_and(|(controller, queue)| test(controller, *queue))
    }
}

pub struct View<L> {
    pub generation: u64,
    pub namespaces: BTreeMap<u32, Unit<L>>,
    pub fences: Vec<Arc<Link>>,
}

/// Why a Connect fails.
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum Refusal {
    #[error("its record format is unknown")]
    Format,
    #[error("its {name} is invalid")]
    Field { name: &'static str, at: u16, in_data: bool },
    #[error("no subsystem of that name is exported")]
    NoSubsystem,
    #[error("the host is not allowed: name it with `lun export --host`")]
    Host,
    #[error("the server already has its limit of {0} controllers")]
    Full(u16),
    #[error("the host's earlier writes have not finished yet")]
    Unsettled,
    #[error("that controller is gone, or is another host's")]
    NoController,
    #[error("the controller is not enabled, or that queue is already connected")]
    Sequence,
}

impl<L: Lun> Registry<L> {
    pub fn new(limits: Limits) -> Registry<L> {
        let state = State {
            subsystems: BTreeMap::new(),
            members: BTreeMap::new(),
            closing: BTreeSet::new(),
            generation: 0,
            last_link: 0,
            last_controller: 0,
            stopped: false,
        };
        let limits = Limits { io_queues: limits.io_queues.max(1), ..limits };
        Registry { limits, version: Version(AtomicU64::new(1)), state: Mutex::new(state) }
    }

    /// Never zero. Read it before fetching a view.
    #[inline]
    pub fn version(&self) -> u64 {
        self.version.0.load(Ordering::Acquire)
    }

    fn change<T>(&self, change: impl FnOnce(&mut State<L>) -> T) -> T {
        let mut state = self.state.lock();
        self.version.advance();
        change(&mut state)
    }

    pub fn view(&self, parties: &Parties) -> View<L> {
        let state = self.state.lock();
        let subsystem = state.subsystems.get(&parties.subsystem);
        let closing = state.closing.iter().map(|id| &state.members[id]);
        let fences = closing.filter(|member| member.is(|c, _| c.parties.same_path(parties)));
        View {
            generation: state.generation,
            namespaces: subsystem.map(|found| found.export.namespaces.clone()).unwrap_or_default(),
            fences: fences.map(|member| member.link.clone()).collect(),
        }
    }

    pub fn export(&self, mut export: Export<L>) {
        export.namespaces.retain(|nsid, _| ![0, ALL_NAMESPACES].contains(nsid));
        self.change(|state| {
            let nqn = export.nqn.clone();
            state.close(|c, _| c.parties.subsystem == nqn && !export.hosts.allow(&c.parties.host));
            let retired = state.subsystems.remove(&nqn).map(|old| old.retired).unwrap_or_default();
            state.announce(&nqn);
            state.subsystems.insert(nqn, Subsystem { export, retired });
        });
    }

    pub fn unexport(&self, nqn: &str) -> Vec<Arc<Link>> {
        self.change(|state| {
            state.subsystems.remove(nqn);
            state.announce(nqn);
            state.close(|controller, _| controller.parties.subsystem == nqn)
        })
    }

    /// A subsystem's connections that are closed, and have not ended.
    pub fn closing(&self, nqn: &str) -> Vec<Arc<Link>> {
        let state = self.state.lock();
        let closing = state.closing.iter().map(|id| &state.members[id]);
        let ours = closing.filter(|member| member.is(|c, _| c.parties.subsystem == nqn));
        ours.map(|member| member.link.clone()).collect()
    }

    pub fn visitors(&self) -> Vec<Visitor> {
        let (state, mut visitors) = (self.state.lock(), BTreeMap::new());
        for Member { link, peer, local, queue } in state.members.values() {
            let open = queue.as_ref().filter(|_| !link.is_closed());
            if let Some((controller, _)) = open.filter(|(c, _)| !c.parties.is_discovery()) {
                let Parties { subsystem: export, host, .. } = controller.parties.clone();
                let first = Visitor { export, host, peer: *peer, local: *local, connections: 0 };
                visitors.entry(controller.id).or_insert(first).connections += 1;
            }
        }
        visitors.into_values().collect()
    }

    pub fn stop(&self) -> Vec<Arc<Link>> {
        self.change(|state| {
            state.stopped = true;
            state.subsystems.clear();
            let links: Vec<_> = state.members.values().map(|member| member.link.clone()).collect();
            links.iter().for_each(|link| state.close_link(link));
            links
        })
    }

    /// Admits a new connection, unless the server has stopped.
    pub fn join(
        &self,
        peer: SocketAddr,
        local: SocketAddr,
    ) -> Option<(Arc<Link>, UnboundedReceiver<Order>)> {
        let mut state = self.state.lock();
        if state.stopped {
            return None;
        }
        state.last_link += 1;
        let (link, orders) = Link::new(state.last_link);
        let link = Arc::new(link);
        state.members.insert(link.id, Member { link: link.clone(), peer, local, queue: None });
        Some((link, orders))
    }

    /// Closes a connection. An admin queue takes its controller's I/O queues with it.
    pub fn close(&self, link: &Link) {
        let mut state = self.state.lock();
        let Some(member) = state.members.get(&link.id) else { return };
        // Connections that come and go without reaching a subsystem must not disturb I/O.
        if let Some((controller, queue)) = member.queue.clone()
            && !controller.parties.is_discovery()
        {
            self.version.advance();
            state.close(|other, _| queue == 0 && other.id == controller.id);
        }
        state.close_link(link);
    }

    pub fn close_io_queues(&self, controller: &Controller) -> Vec<Arc<Link>> {
        self.change(|state| state.close(|other, queue| other.id == controller.id && queue != 0))
    }

    /// Forgets a connection that has ended.
    pub fn leave(&self, link: &Link) {
        let mut state = self.state.lock();
        state.closing.remove(&link.id);
        if let Some((controller, _)) = state.members.remove(&link.id).and_then(|gone| gone.queue)
            && let Some(subsystem) = state.subsystems.get(&controller.parties.subsystem)
        {
            subsystem.retired[0].absorb(&link.reads);
            subsystem.retired[1].absorb(&link.writes);
        }
    }

    /// Makes `link` the admin queue of a new controller. Also gives the open I/O queues that the
    /// host already has to that subsystem.
    pub fn add_controller(
        &self,
        link: &Link,
        parties: Parties,
    ) -> Result<(Arc<Controller>, Vec<Arc<Link>>), Refusal> {
        let mut state = self.state.lock();
        if !parties.is_discovery() {
            let subsystem = state.subsystems.get(&parties.subsystem).ok_or(Refusal::NoSubsystem)?;
            if !subsystem.export.hosts.allow(&parties.host) {
                return Err(Refusal::Host);
            }
        }
        let taken: BTreeSet<u16> = state.queues().map(|(_, controller, _)| controller.id).collect();
        let last = state.last_controller;
        let free = (last + 1..=LAST_CONTROLLER).chain(1..=last).find(|id| !taken.contains(id));
        let room = taken.len() < self.limits.controllers.into();
        state.last_controller =
            free.filter(|_| room).ok_or(Refusal::Full(self.limits.controllers))?;
        let earlier = state.queues().filter(|(link, controller, queue)| {
            *queue != 0 && !link.is_closed() && controller.parties.same_path(&parties)
        });
        let earlier = earlier.map(|(link, ..)| link.clone()).collect();
        let controller = Arc::new(Controller::new(state.last_controller, parties));
        state.bind(link, &controller, 0)?;
        Ok((controller, earlier))
    }

    /// Makes `link` an I/O queue of controller `id`.
    pub fn add_queue(
        &self,
        link: &Link,
        parties: &Parties,
        id: u16,
        queue: u16,
    ) -> Result<Arc<Controller>, Refusal> {
        let mut state = self.state.lock();
        let open = |wanted: u16| {
            let found = state.queues().find(|(link, controller, queue)| {
                (controller.id, *queue) == (id, wanted) && !link.is_closed()
            });
            found.map(|(_, controller, _)| controller.clone())
        };
        let controller = open(0).filter(|c| c.parties == *parties).ok_or(Refusal::NoController)?;
        // A reset clears this before it takes the lock to close the queues, so none slips through.
        let highest = controller.io_queues.load(Ordering::Relaxed);
        if highest == 0 || open(queue).is_some() {
            return Err(Refusal::Sequence);
        }
        if queue > highest {
            return Err(Refusal::Field { name: "queue identifier", at: 42, in_data: false });
        }
        state.bind(link, &controller, queue)?;
        Ok(controller)
    }

    pub fn has_io_queues(&self, controller: &Controller) -> bool {
        self.state.lock().queues().any(|(_, other, queue)| other.id == controller.id && queue != 0)
    }

    /// A controller through which that registrant reaches the subsystem.
    pub fn controller_of(&self, subsystem: &str, registrant: Uuid) -> Option<u16> {
        let state = self.state.lock();
        let mut controllers = state.queues().filter(|(link, _, q)| *q == 0 && !link.is_closed());
        let found = controllers.find(|(_, controller, _)| {
            controller.parties.subsystem == subsystem
                && controller.parties.registrant() == registrant
        });
        found.map(|(_, controller, _)| controller.id)
    }

    /// The generation, and the subsystems that `host` may use.
    pub fn discover(&self, host: &str) -> (u64, Vec<String>) {
        let state = self.state.lock();
        let allowed = state.subsystems.iter().filter(|(_, found)| found.export.hosts.allow(host));
        (state.generation, allowed.map(|(nqn, _)| nqn.clone()).collect())
    }

    /// A subsystem's reads and writes since it was exported.
    pub fn usage(&self, nqn: &str) -> [Tally; 2] {
        let state = self.state.lock();
        let total = <[Tally; 2]>::default();
        let retired = state.subsystems.get(nqn).map(|subsystem| subsystem.retired.each_ref());
        let live = state.queues().filter(|(_, controller, _)| controller.parties.subsystem == nqn);
        for [reads, writes] in live.map(|(link, ..)| [&link.reads, &link.writes]).chain(retired) {
            total[0].absorb(reads);
            total[1].absorb(writes);
        }
        total
    }
}

impl<L> State<L> {
    fn queues(&self) -> impl Iterator<Item = (&Arc<Link>, &Arc<Controller>, u16)> {
        self.members.values().filter_map(|member| {
            member.queue.as_ref().map(|(controller, queue)| (&member.link, controller, *queue))
        })
    }

    fn bind(
        &mut self,
        link: &Link,
        controller: &Arc<Controller>,
        queue: u16,
    ) -> Result<(), Refusal> {
        let member = self.members.get_mut(&link.id).filter(|_| !link.is_closed());
        member.ok_or(Refusal::Sequence)?.queue = Some((controller.clone(), queue));
        Ok(())
    }

    /// Gives every queue that passes `test`, whether or not it was still open.
    fn close(&mut self, test: impl Fn(&Controller, u16) -> bool) -> Vec<Arc<Link>> {
        let chosen = self.members.values().filter(|member| member.is(&test));
        let links: Vec<Arc<Link>> = chosen.map(|member| member.link.clone()).collect();
        links.iter().for_each(|link| self.close_link(link));
        links
    }

    fn close_link(&mut self, link: &Link) {
        if self.closing.insert(link.id) {
            link.mark_closed();
        }
    }

    /// Wakes those who must raise an event, or let go of a LUN, though they are idle.
    fn announce(&mut self, nqn: &str) {
        self.generation += 1;
        for (link, controller, _) in self.queues() {
            if controller.parties.subsystem == nqn || controller.parties.is_discovery() {
                link.send(Order::Look);
            }
        }
    }
}
