//! LUNs, exports and errors, as JSON.

use std::fmt;
use std::net::SocketAddr;

use poller::timers::Path;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::LunName;

/// The body of every refusal.
#[derive(Clone, Debug, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub code: Code,
    /// The cause and the way out.
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Code {
    Invalid,
    NotFound,
    Exists,
    InUse,
    /// A drive holds something that only `force` may overwrite.
    NotBlank,
    NoSpace,
    /// The pool is faulted, or the server is stopping.
    Unavailable,
    #[serde(other)]
    Failed,
}

impl Code {
    pub fn error(self, message: impl Into<String>) -> Error {
        Error { code: self, message: message.into() }
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ReadPath {
    pub read_path: Path,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewLun {
    pub name: LunName,
    pub size_bytes: u64,
    #[serde(default = "default_block_size")]
    pub block_size: u32,
    /// Guarantees its space.
    #[serde(default)]
    pub reserved: bool,
}

fn default_block_size() -> u32 {
    4096
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Lun {
    pub name: LunName,
    pub uuid: Uuid,
    pub size_bytes: u64,
    pub used_bytes: u64,
    pub block_size: u32,
    pub reserved: bool,
    #[serde(flatten)]
    pub nvme: Option<NvmeExport>,
    #[serde(flatten)]
    pub iscsi: Option<IscsiExport>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NvmeExport {
    pub nqn: String,
    pub nsid: u32,
    /// Where a host can reach it.
    pub nvme_address: Option<SocketAddr>,
    pub nvme_hosts: Hosts,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct IscsiExport {
    pub iqn: String,
    pub lun: u16,
    pub iscsi_address: Option<SocketAddr>,
    pub iscsi_hosts: Hosts,
    pub chap_user: Option<String>,
    pub mutual_chap_user: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Protocol {
    Nvme,
    Iscsi,
}

impl Protocol {
    pub const ALL: [Protocol; 2] = [Protocol::Nvme, Protocol::Iscsi];

    pub fn name(self) -> &'static str {
        match self {
            Protocol::Nvme => "nvme",
            Protocol::Iscsi => "iscsi",
        }
    }
}

/// Who may use a LUN. A protocol that is left out keeps what it had.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Access {
    pub nvme: Option<NvmeAccess>,
    pub iscsi: Option<IscsiAccess>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NvmeAccess {
    pub hosts: Hosts,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct IscsiAccess {
    pub hosts: Hosts,
    /// What the host must prove.
    pub chap: Option<Credential>,
    /// What the target proves in return.
    pub mutual_chap: Option<Credential>,
}

/// `"any"`, or a list of NQNs or IQNs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Hosts {
    Any,
    #[serde(untagged)]
    Listed(Vec<String>),
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Credential {
    pub user: String,
    pub secret: String,
}

impl fmt::Debug for Credential {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credential").field("user", &self.user).finish_non_exhaustive()
    }
}
