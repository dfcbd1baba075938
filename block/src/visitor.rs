//! Who is connected, in terms that suit both protocols.

use std::net::SocketAddr;

/// An NVMe controller, or an iSCSI session.
#[derive(Clone, Debug)]
pub struct Visitor {
    /// The NQN or IQN that it is connected to.
    pub export: String,
    /// The name that the host gave itself.
    pub host: String,
    pub peer: SocketAddr,
    pub local: SocketAddr,
    pub connections: usize,
}
