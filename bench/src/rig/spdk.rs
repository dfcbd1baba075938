//! A scratch SPDK target, set up over its JSON-RPC socket.

use std::io::Write;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use serde_json::{Value, json};

use super::{Folder, Process, Site, Target, free_portal};
use crate::initiator::{Address, Protocol};

const BDEV: &str = "disk";
const BLOCK: u64 = 4096;
/// For SPDK's own pools, beside a malloc bdev.
const MEMORY_MIB: u64 = 1536;
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backing {
    /// Moves no data.
    Null,
    Malloc,
    /// One file.
    Uring,
    /// Four data files and one of parity. It takes only writes of whole stripes.
    Raid5f {
        strip_kib: u32,
    },
}

pub struct Spdk {
    process: Process,
    rpc: Rpc,
    address: Address,
    _folder: Folder,
}

struct Rpc(UnixStream);

impl Rpc {
    fn call(&self, method: &str, params: Value) -> Result<Value> {
        let mut request = json!({ "jsonrpc": "2.0", "id": 1, "method": method });
        if !params.is_null() {
            request["params"] = params;
        }
        (&self.0).write_all(request.to_string().as_bytes())?;
        let mut answers = serde_json::Deserializer::from_reader(&self.0).into_iter::<Value>();
        let mut answer = answers.next().context("SPDK closed its RPC socket")??;
        match answer.get_mut("result") {
            Some(result) => Ok(result.take()),
            None => bail!("SPDK refused {method}: {}", answer["error"]["message"]),
        }
    }
}

impl Spdk {
    /// `binaries` is the folder that holds `spdk_tgt`.
    pub fn start(
        site: &Site,
        binaries: &Path,
        backing: Backing,
        bytes: u64,
        protocol: Protocol,
    ) -> Result<Spdk> {
        let folder = site.folder()?;
        let (socket, cpu) = (folder.join("rpc"), site.server_cpu);
        let memory = MEMORY_MIB + if backing == Backing::Malloc { bytes >> 20 } else { 0 };
        let program = binaries.join("spdk_tgt");
        let mut process = Process::spawn(&program, cpu, folder.join("log"), |command| {
            command
                .env("RUNTIME_DIRECTORY", folder.join(""))
                .args(["--no-huge", "--no-pci", "--disable-cpumask-locks", "--wait-for-rpc"])
                .args(["--num-trace-entries", "0", "--mem-size", &memory.to_string()])
                .args(["--cpumask", &format!("[{cpu}]"), "--rpc-socket"])
                .arg(&socket)
        })?;
        let rpc = Rpc(process.await_start(|| Ok(UnixStream::connect(&socket)?))?);
        rpc.0.set_read_timeout(Some(PATIENCE))?;
        let configure = || {
            rpc.call("framework_start_init", Value::Null)?;
            make_bdev(&rpc, &folder, backing, bytes)?;
            match protocol {
                Protocol::Nvme => export_nvme(&rpc),
                Protocol::Iscsi => export_iscsi(&rpc),
            }
        };
        let address = configure().map_err(|error| process.explain(error))?;
        Ok(Spdk { process, rpc, address, _folder: folder })
    }
}

fn make_bdev(rpc: &Rpc, folder: &Folder, backing: Backing, bytes: u64) -> Result<Value> {
    let sized = json!({ "name": BDEV, "block_size": BLOCK, "num_blocks": bytes / BLOCK });
    let uring = |name: &str, file: &Path| {
        let file = file.to_string_lossy();
        rpc.call(
            "bdev_uring_create",
            json!({ "name": name, "filename": file, "block_size": BLOCK }),
        )
    };
    match backing {
        Backing::Null => rpc.call("bdev_null_create", sized),
        Backing::Malloc => rpc.call("bdev_malloc_create", sized),
        Backing::Uring => uring(BDEV, &folder.drives(1, bytes)?[0]),
        Backing::Raid5f { strip_kib } => {
            let files = folder.drives(5, bytes / 4)?;
            let members = (0..).zip(&files).map(|(n, file)| uring(&format!("member{n}"), file));
            let raid = json!({
                "name": BDEV,
                "raid_level": "raid5f",
                "strip_size_kb": strip_kib,
                "base_bdevs": members.collect::<Result<Vec<_>>>()?,
            });
            rpc.call("bdev_raid_create", raid)
        }
    }
}

fn export_nvme(rpc: &Rpc) -> Result<Address> {
    let (portal, nqn) = (free_portal()?, "nqn.2016-06.io.spdk:bench");
    // Every write that is measured goes in its capsule, which saves SPDK a round trip.
    let transport =
        json!({ "trtype": "TCP", "in_capsule_data_size": 64 << 10, "max_io_size": 256 << 10 });
    let listen = json!({
        "trtype": "TCP",
        "adrfam": "IPv4",
        "traddr": portal.ip(),
        "trsvcid": portal.port().to_string(),
    });
    rpc.call("nvmf_create_transport", transport)?;
    rpc.call("nvmf_create_subsystem", json!({ "nqn": nqn, "allow_any_host": true }))?;
    rpc.call("nvmf_subsystem_add_ns", json!({ "nqn": nqn, "namespace": { "bdev_name": BDEV } }))?;
    rpc.call("nvmf_subsystem_add_listener", json!({ "nqn": nqn, "listen_address": listen }))?;
    Ok(Address { protocol: Protocol::Nvme, portal, name: nqn.to_owned(), unit: 1 })
}

fn export_iscsi(rpc: &Rpc) -> Result<Address> {
    let (portal, iqn) = (free_portal()?, "iqn.2016-06.io.spdk:bench");
    let portals = [json!({ "host": portal.ip(), "port": portal.port().to_string() })];
    let initiators = json!({ "tag": 1, "initiators": ["ANY"], "netmasks": ["ANY"] });
    let node = json!({
        "name": iqn,
        "alias_name": "bench",
        "pg_ig_maps": [{ "pg_tag": 1, "ig_tag": 1 }],
        "luns": [{ "bdev_name": BDEV, "lun_id": 0 }],
        "queue_depth": 64,
        "disable_chap": true,
    });
    rpc.call("iscsi_create_portal_group", json!({ "tag": 1, "portals": portals }))?;
    rpc.call("iscsi_create_initiator_group", initiators)?;
    rpc.call("iscsi_create_target_node", node)?;
    Ok(Address { protocol: Protocol::Iscsi, portal, name: iqn.to_owned(), unit: 0 })
}

impl Target for Spdk {
    fn address(&self) -> &Address {
        &self.address
    }

    fn process(&self) -> &Process {
        &self.process
    }

    fn busy(&self) -> Result<Option<Duration>> {
        let answer = self.rpc.call("framework_get_reactors", Value::Null)?;
        let ticks = answer["reactors"][0]["busy"].as_f64().zip(answer["tick_rate"].as_f64());
        Ok(ticks.and_then(|(busy, rate)| Duration::try_from_secs_f64(busy / rate).ok()))
    }
}
