//! Listening, accepting and connecting.

use std::io;
use std::net::{Shutdown, SocketAddr};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use socket2::{Domain, SockAddr, TcpKeepalive, Type};

use crate::driver::{Descriptor, Fd, Op};
use crate::operations::Pending;

const BACKLOG: i32 = 1024;

/// Gives an IPv4 peer of an IPv6 listener its own form.
fn plain(address: &SockAddr) -> io::Result<SocketAddr> {
    let mut address = address.as_socket().ok_or(io::ErrorKind::Unsupported)?;
    address.set_ip(address.ip().to_canonical());
    Ok(address)
}

impl Descriptor for socket2::Socket {
    fn raw(&self) -> i32 {
        self.as_raw_fd()
    }

    fn shutdown(&self) {
        // It fails only where the peer has gone first.
        let _ = self.shutdown(Shutdown::Both);
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        plain(&self.local_addr()?)
    }

    fn peer_addr(&self) -> io::Result<SocketAddr> {
        plain(&self.peer_addr()?)
    }
}

pub(crate) fn stream_socket(address: SocketAddr) -> io::Result<socket2::Socket> {
    socket2::Socket::new(Domain::for_address(address), Type::STREAM, None)
}

/// Sends without delay, and notices a peer that vanished within about two minutes.
pub(crate) fn tuned(socket: socket2::Socket) -> Fd {
    let probes = TcpKeepalive::new()
        .with_time(Duration::from_secs(30))
        .with_interval(Duration::from_secs(10));
    // These fail only on a connection that is already dead, which its first receive will report.
    let _ = socket.set_tcp_nodelay(true).and_then(|()| socket.set_tcp_keepalive(&probes));
    Arc::new(socket)
}

/// Dropping it stops listening.
pub struct Listener(Fd);

impl Listener {
    /// Binds a real port. It needs no core.
    pub fn bind(address: SocketAddr) -> io::Result<Listener> {
        let socket = stream_socket(address)?;
        socket.set_reuse_address(true)?;
        socket.bind(&address.into())?;
        socket.listen(BACKLOG)?;
        Ok(Listener(Arc::new(socket)))
    }

    /// A listener of some other [`crate::Driver`].
    pub fn new(fd: Fd) -> Listener {
        Listener(fd)
    }

    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }

    pub async fn accept(&self) -> io::Result<Socket> {
        match Pending::submit(Op::Accept { fd: self.0.clone(), accepted: None }).await? {
            (Op::Accept { accepted: Some(fd), .. }, _) => Socket::new(fd),
            _ => unreachable!("an accept yields a socket"),
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.0.shutdown();
    }
}

/// A connection, which may be moved to any core before it is given to an
/// [`Inbox`](super::Inbox) and an [`Outbox`](super::Outbox). Any core may shut a clone down.
#[derive(Clone)]
pub struct Socket {
    pub(super) fd: Fd,
    pub local: SocketAddr,
    pub peer: SocketAddr,
}

impl Socket {
    fn new(fd: Fd) -> io::Result<Socket> {
        Ok(Socket { local: fd.local_addr()?, peer: fd.peer_addr()?, fd })
    }

    pub async fn connect(to: SocketAddr) -> io::Result<Socket> {
        match Pending::submit(Op::Connect { to, connected: None }).await? {
            (Op::Connect { connected: Some(fd), .. }, _) => Socket::new(fd),
            _ => unreachable!("a connect yields a socket"),
        }
    }

    /// Ends the connection now. Its inbox reports the end, and its outbox discards the rest.
    pub fn shutdown(&self) {
        self.fd.shutdown();
    }
}
