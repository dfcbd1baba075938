//! LUNs, exports and errors, as JSON.

use std::fmt;
use std::net::SocketAddr;
use std::num::NonZeroU64;

use poller::timers::Path;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::LunName;

/// The body of every refusal.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub code: Code,
    /// The cause and the way out.
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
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
    /// A request with this `Idempotency-Key` was carried out, and its answer is no longer kept.
    Done,
    #[serde(other)]
    Failed,
}

impl Code {
    pub fn error(self, message: impl Into<String>) -> Error {
        Error { code: self, message: message.into() }
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ReadPath {
    #[schemars(schema_with = "read_paths")]
    pub read_path: Path,
}

pub(super) fn read_paths(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
    schemars::json_schema!({"type": "string", "enum": Path::ALL})
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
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

#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Resize {
    pub size_bytes: u64,
    /// Allows a smaller size, which destroys what lies beyond it.
    #[serde(default)]
    pub shrink: bool,
}

/// For reads and writes together, over all hosts. Null is no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Limits {
    pub iops: Option<NonZeroU64>,
    pub bytes_per_second: Option<NonZeroU64>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Lun {
    pub name: LunName,
    pub uuid: Uuid,
    pub size_bytes: u64,
    pub used_bytes: u64,
    pub block_size: u32,
    pub reserved: bool,
    pub limits: Limits,
    #[serde(flatten)]
    pub nvme: Option<NvmeExport>,
    #[serde(flatten)]
    pub iscsi: Option<IscsiExport>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct NvmeExport {
    pub nqn: String,
    pub nsid: u32,
    /// The first of `nvme_addresses`.
    pub nvme_address: Option<SocketAddr>,
    /// Where a host can reach it.
    pub nvme_addresses: Vec<SocketAddr>,
    pub nvme_hosts: Hosts,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct IscsiExport {
    pub iqn: String,
    pub lun: u16,
    pub iscsi_address: Option<SocketAddr>,
    pub iscsi_addresses: Vec<SocketAddr>,
    pub iscsi_hosts: Hosts,
    pub chap_user: Option<String>,
    pub mutual_chap_user: Option<String>,
}

/// An NVMe controller or an iSCSI session. A host with several paths has one on each.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
pub struct Session {
    /// The NQN or IQN that the host gave.
    pub host: String,
    pub lun: LunName,
    pub protocol: Protocol,
    pub host_address: SocketAddr,
    pub server_address: SocketAddr,
    pub connections: usize,
}

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "snake_case")]
pub enum Protocol {
    Nvme,
    Iscsi,
}

impl Protocol {
    pub fn name(self) -> &'static str {
        match self {
            Protocol::Nvme => "nvme",
            Protocol::Iscsi => "iscsi",
        }
    }
}

/// What to take out of an export. With neither key, all of it.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Withdrawal {
    pub protocol: Option<Protocol>,
    /// Only this host, of those that are listed.
    pub host: Option<String>,
}

/// Who may use a LUN. A protocol that is left out keeps what it had.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Access {
    pub nvme: Option<NvmeAccess>,
    pub iscsi: Option<IscsiAccess>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NvmeAccess {
    pub hosts: Hosts,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct IscsiAccess {
    pub hosts: Hosts,
    /// What the host must prove.
    pub chap: Option<Credential>,
    /// What the target proves in return.
    pub mutual_chap: Option<Credential>,
}

/// `"any"`, or a list of NQNs or IQNs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Hosts {
    Any,
    #[serde(untagged)]
    Listed(Vec<String>),
}

#[derive(Clone, Serialize, Deserialize, JsonSchema)]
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
