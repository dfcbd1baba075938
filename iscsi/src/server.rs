//! The exports and connections that all cores share.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use block::{Lun, Visitor};
use parking_lot::Mutex;
use poller::net::{BufferPool, Inbox, Outbox, Socket};
use tokio::sync::Semaphore;

use crate::error::{Error, Refusal};
use crate::login::{self, Admission};
use crate::wire::{Receiver, Sender};
use crate::{Export, session};

const TIMEOUT: Duration = Duration::from_secs(20);

/// Who a session is between. Names are in lower case, and a discovery session's target is empty.
#[derive(Clone, PartialEq, Eq)]
pub struct Identity {
    pub initiator: String,
    pub isid: u64,
    pub target: String,
}

/// A connection, as other cores see it. Its own core loads the flags for every PDU.
#[repr(align(128))]
pub struct Link {
    cut: AtomicBool,
    stale: AtomicBool,
    id: u64,
    pub socket: Socket,
    /// The addresses that discovery offers.
    pub portals: Vec<SocketAddr>,
    /// Closed once none of the connection's commands can still land.
    alive: Semaphore,
}

impl Link {
    pub fn cut(&self) {
        self.cut.store(true, Ordering::Release);
        self.socket.shutdown();
    }

    pub fn is_cut(&self) -> bool {
        self.cut.load(Ordering::Acquire)
    }

    /// Whether the export has been replaced since the last call.
    pub fn take_stale(&self) -> bool {
        self.stale.load(Ordering::Relaxed) && self.stale.swap(false, Ordering::Acquire)
    }

    fn tsih(&self) -> u16 {
        (self.id % u64::from(u16::MAX)) as u16 + 1
    }
}

async fn ended(links: Vec<Arc<Link>>) {
    for link in links {
        drop(link.alive.acquire().await);
    }
}

struct Registry<L> {
    /// By name in lower case.
    exports: BTreeMap<String, Arc<Export<L>>>,
    /// A connection gains its identity as its login ends.
    links: BTreeMap<u64, (Arc<Link>, Option<Identity>)>,
    next_id: u64,
    stopping: bool,
}

impl<L> Registry<L> {
    fn sessions(&self) -> impl Iterator<Item = (&Arc<Link>, &Identity)> {
        self.links.values().filter_map(|(link, identity)| Some((link, identity.as_ref()?)))
    }

    fn cut(&self, chosen: impl Fn(&Link, &Identity) -> bool) -> Vec<Arc<Link>> {
        let sessions = self.sessions().filter(|(link, identity)| chosen(link, identity));
        sessions.map(|(link, _)| link.clone()).inspect(|link| link.cut()).collect()
    }
}

#[derive(Clone)]
pub struct Server<L> {
    registry: Arc<Mutex<Registry<L>>>,
    pub(crate) buffers: BufferPool,
    pub(crate) timeout: Duration,
}

/// Takes a connection off the registry, even if its core stops under it.
struct Registration<'a, L>(&'a Server<L>, Arc<Link>);

impl<L> Drop for Registration<'_, L> {
    fn drop(&mut self) {
        self.0.registry.lock().links.remove(&self.1.id);
        self.1.alive.close();
    }
}

impl<L: Lun> Server<L> {
    pub fn new(buffers: BufferPool) -> Server<L> {
        let registry = Registry {
            exports: BTreeMap::new(),
            links: BTreeMap::new(),
            next_id: 0,
            stopping: false,
        };
        Server { registry: Arc::new(Mutex::new(registry)), buffers, timeout: TIMEOUT }
    }

    /// Sets how long a peer may take to log in, to send a burst of data, or to take replies.
    pub fn with_timeout(self, timeout: Duration) -> Server<L> {
        Server { timeout, ..self }
    }

    /// Runs one connection to its end, on the calling core.
    pub async fn serve(&self, socket: Socket) {
        let portals = vec![socket.local];
        self.serve_among(socket, portals).await;
    }

    /// As [`Server::serve`], where discovery is to offer each target at all of `portals`.
    pub async fn serve_among(&self, socket: Socket, portals: Vec<SocketAddr>) {
        let Some(registration) = self.register(&socket, portals) else { return socket.shutdown() };
        let (link, peer) = (&registration.1, socket.peer);
        match self.converse(link).await {
            Ok(()) => {}
            Err(_) if link.is_cut() => {}
            Err(Error::Io(error)) if error.kind() == ErrorKind::UnexpectedEof => {}
            Err(Error::Io(error)) => tracing::info!(%peer, "iSCSI connection lost: {error}"),
            Err(error) => tracing::warn!(%peer, "iSCSI connection closed: {error}"),
        }
    }

    /// Adds an export, or replaces the one of its name. Sessions of hosts that are no longer listed
    /// are cut off, and so are all if it has a new secret. The rest are told of changed LUNs.
    pub fn export(&self, export: Export<L>) {
        let (name, export) = (export.iqn.to_ascii_lowercase(), Arc::new(export));
        let mut registry = self.registry.lock();
        let old = registry.exports.insert(name.clone(), export.clone());
        let new_secret = export.chap.is_some() && old.is_some_and(|old| old.chap != export.chap);
        for (link, identity) in registry.sessions().filter(|(_, identity)| identity.target == name)
        {
            if new_secret || !export.hosts.admit(&identity.initiator) {
                link.cut();
            }
            link.stale.store(true, Ordering::Release);
        }
    }

    /// Returns once no command can still land from a host that has been cut off from an export.
    pub async fn drain(&self, name: &str) {
        let name = name.to_ascii_lowercase();
        let links = self.registry.lock().cut(|link, who| link.is_cut() && who.target == name);
        ended(links).await;
    }

    /// The sessions, but for those of discovery.
    pub fn visitors(&self) -> Vec<Visitor> {
        let registry = self.registry.lock();
        let open =
            registry.sessions().filter(|(link, who)| !link.is_cut() && !who.target.is_empty());
        let visitor = |(link, who): (&Arc<Link>, &Identity)| Visitor {
            export: who.target.clone(),
            host: who.initiator.clone(),
            peer: link.socket.peer,
            local: link.socket.local,
            connections: 1,
        };
        open.map(visitor).collect()
    }

    /// Returns once none of the export's commands can still land.
    pub async fn unexport(&self, name: &str) {
        let name = name.to_ascii_lowercase();
        let links = {
            let mut registry = self.registry.lock();
            registry.exports.remove(&name);
            registry.cut(|_, identity| identity.target == name)
        };
        ended(links).await;
    }

    /// Ends every connection and takes no more. Returns once no command can still land.
    pub async fn shutdown(&self) {
        let links: Vec<Arc<Link>> = {
            let mut registry = self.registry.lock();
            registry.stopping = true;
            registry.exports.clear();
            registry.links.values().map(|(link, _)| link.clone()).collect()
        };
        links.iter().for_each(|link| link.cut());
        ended(links).await;
    }

    fn register(&self, socket: &Socket, portals: Vec<SocketAddr>) -> Option<Registration<'_, L>> {
        let mut registry = self.registry.lock();
        if registry.stopping {
            return None;
        }
        let link = Arc::new(Link {
            cut: AtomicBool::new(false),
            stale: AtomicBool::new(false),
            id: registry.next_id,
            socket: socket.clone(),
            portals,
            alive: Semaphore::new(0),
        });
        registry.next_id += 1;
        registry.links.insert(link.id, (link.clone(), None));
        Some(Registration(self, link))
    }

    async fn converse(&self, link: &Arc<Link>) -> Result<(), Error> {
        let mut receiver = Receiver::new(Inbox::new(link.socket.clone(), &self.buffers));
        let connections = self.registry.lock().links.len();
        let mut sender = Sender::new(Outbox::new(link.socket.clone()), connections);
        let login = Box::pin(login::run(self, link, &mut receiver, &sender));
        let admission = poller::timeout(self.timeout, login).await.ok_or(Error::LoginTimeout)??;
        let digests = admission.parameters.digests;
        (receiver.digests, sender.digests) = (digests, digests);
        session::run(self.clone(), link.clone(), admission, receiver, sender).await
    }

    pub(crate) fn find(&self, name: &str) -> Result<Arc<Export<L>>, Refusal> {
        let registry = self.registry.lock();
        match registry.exports.get(name) {
            Some(export) => Ok(export.clone()),
            // An initiator gives up for good on a target that is "not found".
            None if registry.stopping => Err(Refusal::Unavailable),
            None => Err(Refusal::NotFound(name.to_owned())),
        }
    }

    /// The names of the targets that `initiator` may use.
    pub(crate) fn targets_of(&self, initiator: &str) -> Vec<String> {
        let registry = self.registry.lock();
        let open = registry.exports.values().filter(|export| export.hosts.admit(initiator));
        open.map(|export| export.iqn.clone()).collect()
    }

    /// Makes a connection a session, and gives its TSIH. It first ends any older session of the
    /// same identity, and waits until that one's writes can no longer land (§6.3.5).
    pub(crate) async fn establish(
        &self,
        link: &Link,
        admission: &Admission<L>,
        continued: u16,
    ) -> Result<u16, Refusal> {
        let identity = &admission.identity;
        let older = {
            let mut registry = self.registry.lock();
            if continued != 0 {
                let exists = registry
                    .sessions()
                    .any(|(old, who)| who == identity && old.tsih() == continued);
                return Err(if exists { Refusal::TooManyConnections } else { Refusal::NoSession });
            }
            if let Some(checked) = &admission.export {
                let current = registry.exports.get(&identity.target).ok_or(Refusal::Unavailable)?;
                if current.chap != checked.chap || !current.hosts.admit(&identity.initiator) {
                    return Err(Refusal::Unavailable);
                }
                link.stale.store(!Arc::ptr_eq(current, checked), Ordering::Release);
            }
            let older = registry.cut(|_, who| who == identity && admission.export.is_some());
            registry.links.entry(link.id).and_modify(|(_, who)| *who = Some(identity.clone()));
            older
        };
        ended(older).await;
        Ok(link.tsih())
    }

    /// Cuts off every session of `target` but the one on `spared`.
    pub(crate) fn cut_others(&self, target: &str, spared: &Link) {
        self.registry.lock().cut(|link, who| who.target == target && link.id != spared.id);
    }
}
