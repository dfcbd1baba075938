//! A scratch tgt target on one file.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::{Folder, Process, Site, Target, free_portal};
use crate::initiator::{Address, Protocol};

const IQN: &str = "iqn.2001-04.local.tgt:bench";
/// Moves the control socket from its place in `/var/run`, where another tgtd may have one.
const SOCKET: &str = "TGT_IPC_SOCKET";

pub struct Tgt {
    process: Process,
    address: Address,
    _folder: Folder,
}

impl Tgt {
    /// `tgtadm` must lie beside `tgtd`.
    pub fn start(site: &Site, tgtd: &Path, bytes: u64) -> Result<Tgt> {
        let (folder, portal) = (site.folder()?, free_portal()?);
        let (drives, socket) = (folder.drives(1, bytes)?, folder.join("control"));
        let mut process = Process::spawn(tgtd, site.server_cpu, folder.join("log"), |command| {
            // On one core, its default of sixteen I/O threads only adds switches between them.
            command
                .env(SOCKET, &socket)
                .args(["--foreground", "--nr_iothreads", "1"])
                .args(["--iscsi", &format!("portal={portal}")])
        })?;
        let tgtadm = tgtd.with_file_name("tgtadm");
        let admin = |words: &str, last: Option<&Path>| {
            let mut command = Command::new(&tgtadm);
            command.env(SOCKET, &socket).args(["--lld", "iscsi"]).args(words.split(' ')).args(last);
            let output = command.output().with_context(|| format!("cannot run {tgtadm:?}"))?;
            ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
            Ok(())
        };
        process.await_start(|| admin("--mode target --op show", None))?;
        admin(&format!("--mode target --op new --tid 1 --targetname {IQN}"), None)?;
        let lun = "--mode logicalunit --op new --tid 1 --lun 1 --blocksize 4096 --backing-store";
        admin(lun, Some(&drives[0]))?;
        admin("--mode target --op bind --tid 1 --initiator-address ALL", None)?;
        let address = Address { protocol: Protocol::Iscsi, portal, name: IQN.to_owned(), unit: 1 };
        Ok(Tgt { process, address, _folder: folder })
    }
}

impl Target for Tgt {
    fn address(&self) -> &Address {
        &self.address
    }

    fn process(&self) -> &Process {
        &self.process
    }

    fn busy(&self) -> Result<Option<Duration>> {
        Ok(None)
    }
}
