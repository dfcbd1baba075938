//! What the server learns of the machine that it runs on.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::os::unix::net::{self, UnixDatagram};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::fcntl::OFlag;
use nix::ifaddrs::{InterfaceAddress, getifaddrs};
use nix::net::if_::InterfaceFlags;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use poller::{Drive, PAGE_SIZE};

/// Half of the allowed CPUs, up to four. The lowest are left to interrupts and other programs.
pub fn default_cpus() -> Vec<usize> {
    let mut allowed = poller::allowed_cpus();
    allowed.split_off(allowed.len().saturating_sub((allowed.len() / 2).clamp(1, 4)))
}

/// An eighth of the memory that this process may use, within limits.
pub fn default_cache_bytes() -> u64 {
    let installed = nix::sys::sysinfo::sysinfo().map_or(0, |system| system.ram_total());
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let group = groups.lines().find_map(|line| line.strip_prefix("0::/")).unwrap_or_default();
    let limits = Path::new(group).ancestors().filter_map(|group| {
        let limit = Path::new("/sys/fs/cgroup").join(group).join("memory.max");
        fs::read_to_string(limit).ok()?.trim().parse().ok()
    });
    (limits.fold(installed, u64::min) / 8).clamp(32 << 20, 4 << 30).next_multiple_of(1 << 20)
}

/// The usual 1,024 descriptors leave little room for drives beside a full set of connections.
pub fn raise_descriptor_limit() {
    let raised = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));
    if let Err(error) = raised {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
}

/// Tells systemd of a change of state, if it started the server and asked (sd_notify(3)).
pub fn notify_supervisor(state: &str) {
    let Some(place) = std::env::var_os("NOTIFY_SOCKET") else { return };
    let address = match place.as_bytes() {
        [b'@', name @ ..] => net::SocketAddr::from_abstract_name(name),
        _ => net::SocketAddr::from_pathname(&place),
    };
    let send = |to| UnixDatagram::unbound()?.send_to_addr(state.as_bytes(), &to);
    if let Err(error) = address.and_then(send) {
        tracing::warn!("cannot tell the service manager {state}: {error}");
    }
}

/// An address that a host can connect to, for a listener bound to `bound`.
pub fn reachable(bound: SocketAddr) -> SocketAddr {
    if !bound.ip().is_unspecified() {
        return bound;
    }
    let routes = fs::read_to_string("/proc/net/route").unwrap_or_default();
    let default_route = routes.lines().find_map(|line| {
        let mut fields = line.split_whitespace();
        fields.next().filter(|_| fields.next() == Some("00000000"))
    });
    let usable = |interface: InterfaceAddress| {
        let address = interface.address?;
        let v4 = address.as_sockaddr_in().map(|address| IpAddr::from(address.ip()));
        let v6 = address.as_sockaddr_in6().map(|address| address.ip());
        let v6 = v6.filter(|ip| bound.is_ipv6() && !ip.is_unicast_link_local());
        let ip = v4.or(v6.map(IpAddr::from))?;
        let rank = (
            ip.is_ipv6() != bound.is_ipv6(),
            Some(interface.interface_name.as_str()) != default_route,
            !interface.flags.contains(InterfaceFlags::IFF_RUNNING),
        );
        (interface.flags.contains(InterfaceFlags::IFF_UP) && !ip.is_loopback())
            .then_some((rank, ip))
    };
    let best = getifaddrs().into_iter().flatten().filter_map(usable).min_by_key(|(rank, _)| *rank);
    let loopback: IpAddr =
        if bound.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() };
    SocketAddr::new(best.map_or(loopback, |(_, ip)| ip), bound.port())
}

/// The entries of a folder, in order. One that cannot be read has none.
pub fn entries(dir: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<PathBuf> =
        fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path()).collect();
    paths.sort();
    paths
}

/// Block devices and partitions that have a medium, and are not part of another device.
pub fn block_devices() -> Vec<PathBuf> {
    let free = |device: &PathBuf| {
        let sized = fs::read_to_string(device.join("size")).is_ok_and(|size| size.trim() != "0");
        sized && entries(&device.join("holders")).is_empty()
    };
    let node = |device: PathBuf| {
        Some(Path::new("/dev").join(device.file_name()?.to_str()?.replace('!', "/")))
    };
    entries(Path::new("/sys/class/block")).into_iter().filter(free).filter_map(node).collect()
}

/// What two names of one drive have in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Identity {
    Device(u64),
    File { device: u64, inode: u64 },
}

pub fn identity(path: &Path) -> io::Result<Identity> {
    let file = path.metadata()?;
    if file.file_type().is_block_device() {
        Ok(Identity::Device(file.rdev()))
    } else if file.is_file() {
        Ok(Identity::File { device: file.dev(), inode: file.ino() })
    } else {
        Err(io::Error::new(
            ErrorKind::InvalidInput,
            "it is neither a block device nor a regular file",
        ))
    }
}

/// The loop devices in use, each with the file behind it. No lock on that file shows them.
pub fn loop_devices() -> Vec<(PathBuf, Identity)> {
    let backed = |device: PathBuf| {
        let file = fs::read_to_string(device.join("loop/backing_file")).ok()?;
        let file = identity(Path::new(file.trim_end_matches('\n'))).ok()?;
        Some((Path::new("/dev").join(device.file_name()?), file))
    };
    entries(Path::new("/sys/block")).into_iter().filter_map(backed).collect()
}

/// Opens a drive to read its label. It takes no lock, so it disturbs nobody who is using the drive.
pub fn peek(path: &Path) -> io::Result<Drive> {
    identity(path)?;
    let direct = OpenOptions::new().read(true).custom_flags(OFlag::O_DIRECT.bits()).open(path);
    let mut file = match direct {
        Err(error) if error.kind() == ErrorKind::InvalidInput => File::open(path),
        opened => opened,
    }?;
    let blocks = file.seek(SeekFrom::End(0))? / PAGE_SIZE as u64;
    Ok(Drive::new(Arc::new(file), path.display().to_string(), blocks))
}
