//! Where a LUN is, and how that is written as a URL.

use std::fmt;
use std::net::{SocketAddr, ToSocketAddrs};
use std::str::FromStr;

/// The longest NQN or iSCSI name.
pub(super) const MAX_NAME: usize = 223;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Nvme,
    Iscsi,
}

/// `nvme://HOST[:PORT]/NQN[?nsid=N]` or `iscsi://HOST[:PORT]/IQN/LUN`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    pub protocol: Protocol,
    pub portal: SocketAddr,
    /// The subsystem's NQN, or the target's iSCSI name.
    pub name: String,
    /// The namespace or LUN. Namespace 0 stands for the subsystem's first.
    pub unit: u32,
}

impl FromStr for Address {
    type Err = String;

    /// A host name is looked up, which blocks.
    fn from_str(url: &str) -> Result<Address, String> {
        let malformed =
            || "expected nvme://HOST[:PORT]/NQN[?nsid=N] or iscsi://HOST[:PORT]/IQN/LUN".to_owned();
        let (scheme, rest) = url.split_once("://").ok_or_else(malformed)?;
        let (host, path) = rest.split_once('/').ok_or_else(malformed)?;
        let (protocol, port, (name, unit)) = match scheme {
            "nvme" => (Protocol::Nvme, 4420, path.split_once("?nsid=").unwrap_or((path, "0"))),
            "iscsi" => (Protocol::Iscsi, 3260, path.rsplit_once('/').ok_or_else(malformed)?),
            _ => return Err(malformed()),
        };
        let unit = unit.parse().map_err(|_| malformed())?;
        if host.is_empty() || name.is_empty() || name.len() > MAX_NAME {
            return Err(malformed());
        }
        let has_port = host.contains(':') && !host.ends_with(']');
        let host = if has_port { host.to_owned() } else { format!("{host}:{port}") };
        let mut found = host.to_socket_addrs().map_err(|error| format!("{host:?}: {error}"))?;
        let portal = found.next().ok_or_else(|| format!("{host:?} has no address"))?;
        Ok(Address { protocol, portal, name: name.to_owned(), unit })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Address { portal, name, unit, .. } = self;
        match self.protocol {
            Protocol::Nvme if *unit == 0 => write!(f, "nvme://{portal}/{name}"),
            Protocol::Nvme => write!(f, "nvme://{portal}/{name}?nsid={unit}"),
            Protocol::Iscsi => write!(f, "iscsi://{portal}/{name}/{unit}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls_get_their_protocols_port_and_keep_slashes_in_names() {
        for (url, full) in [
            ("nvme://127.0.0.1/nqn.a:b/c", "nvme://127.0.0.1:4420/nqn.a:b/c"),
            ("nvme://[::1]:9/nqn.a?nsid=3", "nvme://[::1]:9/nqn.a?nsid=3"),
            ("iscsi://[::1]/iqn.a:b/7", "iscsi://[::1]:3260/iqn.a:b/7"),
        ] {
            assert_eq!(url.parse::<Address>().unwrap().to_string(), full);
        }
    }

    #[test]
    fn incomplete_urls_are_refused() {
        for url in ["", "tcp://[::1]/a", "nvme://[::1]", "nvme:///a", "iscsi://[::1]/iqn.a"] {
            assert!(url.parse::<Address>().unwrap_err().starts_with("expected"), "{url}");
        }
    }
}
