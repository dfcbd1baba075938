//! TCP connections between simulated cores.

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, ErrorKind, Read};
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;
use poller::driver::{Batch, Descriptor, Fd, Op};

use crate::census::{Event, note, note_if};

/// How the network treats its connections.
#[derive(Clone, Copy, Debug)]
pub struct Weather {
    /// The bytes that may wait for a receiver before the sender has to.
    pub window: usize,
    /// The chance that a send or receive moves less than it could.
    pub short: f64,
    /// If set, each connection is reset after carrying a random number of bytes up to this.
    pub cut_within: Option<usize>,
}

impl Default for Weather {
    fn default() -> Weather {
        Weather { window: 256 << 10, short: 0.0, cut_within: None }
    }
}

/// Descriptors are `Send` and are dropped anywhere, so they only leave word that they closed.
type Closings = Arc<Mutex<Vec<usize>>>;

struct Handle {
    end: usize,
    local: SocketAddr,
    peer: SocketAddr,
    closings: Closings,
}

impl Descriptor for Handle {
    fn raw(&self) -> i32 {
        self.end as i32
    }

    fn shutdown(&self) {
        self.closings.lock().push(self.end);
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.local)
    }

    fn peer_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.peer)
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.shutdown();
    }
}

/// A connection, whose ends are numbered `2 * index` and `2 * index + 1`, or a listener.
#[derive(Default)]
struct Link {
    /// What each end has yet to receive.
    inbound: [VecDeque<u8>; 2],
    backlog: VecDeque<Fd>,
    closed: bool,
    /// The bytes that it will carry before it is reset.
    life: usize,
}

pub(super) struct Network {
    pub weather: Weather,
    links: Vec<Link>,
    listeners: BTreeMap<SocketAddr, usize>,
    closings: Closings,
    /// Links on which an operation that had to wait may now get further.
    stirred: Vec<usize>,
    dice: Rng,
}

/// The link on which an operation waits.
pub(super) struct Blocked(pub usize);

impl Network {
    pub fn new(weather: Weather, dice: Rng) -> Network {
        Network {
            weather,
            links: Vec::new(),
            listeners: BTreeMap::new(),
            closings: Closings::default(),
            stirred: Vec::new(),
            dice,
        }
    }

    pub fn listen(&mut self, address: SocketAddr) -> Fd {
        self.listeners.insert(address, self.links.len());
        self.links.push(Link::default());
        self.handle(0, address, address)
    }

    pub fn next_stirred(&mut self) -> Option<usize> {
        let closed = self.closings.lock().pop();
        let Some(end) = closed else { return self.stirred.pop() };
        let link = &mut self.links[end / 2];
        link.closed = true;
        link.inbound[end % 2] = VecDeque::new();
        link.backlog.clear();
        Some(end / 2)
    }

    pub fn attempt(&mut self, op: &mut Op) -> Result<io::Result<usize>, Blocked> {
        match op {
            Op::Connect { to, connected } => Ok(self.connect(*to).map(|fd| {
                *connected = Some(fd);
                0
            })),
            Op::Accept { fd, accepted } => {
                let index = fd.raw() as usize / 2;
                *accepted = self.links[index].backlog.pop_front();
                match accepted {
                    Some(_) => Ok(Ok(0)),
                    None if self.links[index].closed => Ok(Err(ErrorKind::InvalidInput.into())),
                    None => Err(Blocked(index)),
                }
            }
            Op::Send { fd, batch } => self.send(fd.raw() as usize, batch),
            Op::Receive { fd, payload, range, buffer, from } => {
                let room = range.len() + buffer.len() - *from;
                let parts = payload.chunks_mut(range.clone()).chain([&mut buffer[*from..]]);
                self.receive(fd.raw() as usize, room, parts)
            }
            _ => unreachable!("drives have their own model"),
        }
    }

    /// An end of the newest link.
    fn handle(&self, side: usize, local: SocketAddr, peer: SocketAddr) -> Fd {
        let end = (self.links.len() - 1) * 2 + side;
        Arc::new(Handle { end, local, peer, closings: self.closings.clone() })
    }

    fn connect(&mut self, to: SocketAddr) -> io::Result<Fd> {
        let listener = self.listeners.get(&to).copied().filter(|index| !self.links[*index].closed);
        let listener = listener.ok_or(ErrorKind::ConnectionRefused)?;
        let from = SocketAddr::from((Ipv4Addr::LOCALHOST, 32768 | self.links.len() as u16));
        let life = self.weather.cut_within.map_or(usize::MAX, |most| self.dice.usize(1..=most));
        self.links.push(Link { life, ..Link::default() });
        let served = self.handle(1, to, from);
        self.links[listener].backlog.push_back(served);
        self.stirred.push(listener);
        Ok(self.handle(0, from, to))
    }

    fn send(&mut self, end: usize, batch: &Batch) -> Result<io::Result<usize>, Blocked> {
        let link = &self.links[end / 2];
        if link.closed {
            return Ok(Err(ErrorKind::BrokenPipe.into()));
        }
        let room = self.weather.window.saturating_sub(link.inbound[1 - end % 2].len());
        if room == 0 {
            return Err(Blocked(end / 2));
        }
        let bytes = self.shorten(batch.remaining().min(room).min(link.life));
        let (link, mut left) = (&mut self.links[end / 2], bytes);
        for piece in batch.unsent() {
            let piece = &piece[..piece.len().min(left)];
            link.inbound[1 - end % 2].extend(piece);
            left -= piece.len();
            if left == 0 {
                break;
            }
        }
        link.life -= bytes;
        link.closed = note_if(Event::ConnectionCut, link.life == 0);
        self.stirred.push(end / 2);
        Ok(Ok(bytes))
    }

    fn receive<'a>(
        &mut self,
        end: usize,
        room: usize,
        parts: impl Iterator<Item = &'a mut [u8]>,
    ) -> Result<io::Result<usize>, Blocked> {
        let link = &self.links[end / 2];
        let waiting = link.inbound[end % 2].len();
        match (waiting, link.closed, link.life) {
            (0, false, _) => return Err(Blocked(end / 2)),
            (0, true, 0) => return Ok(Err(ErrorKind::ConnectionReset.into())),
            _ => {}
        }
        let bytes = self.shorten(waiting.min(room));
        let (inbound, mut left) = (&mut self.links[end / 2].inbound[end % 2], bytes);
        for part in parts {
            let step = part.len().min(left);
            inbound.read_exact(&mut part[..step]).expect("that many bytes wait");
            left -= step;
            if left == 0 {
                break;
            }
        }
        self.stirred.push(end / 2);
        Ok(Ok(bytes))
    }

    /// Half of the short transfers are tiny, so that they end inside headers.
    fn shorten(&mut self, bytes: usize) -> usize {
        if bytes == 0 || self.dice.f64() >= self.weather.short {
            return bytes;
        }
        note(Event::ShortTransfer);
        let most = if self.dice.bool() { bytes.min(100) } else { bytes };
        self.dice.usize(1..=most)
    }
}
