//! `stroop lun`.

use std::num::NonZeroU64;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::ArgGroup;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use poller::PAGE_SIZE;
use target::api::{Access, Client, Credential, Hosts, IscsiAccess, Lun, LunName, NewLun};
use target::api::{
    Limits, NewClone, NvmeAccess, Protocol, Resize, Withdrawal, parse_size, show_size,
};

use crate::output::{Output, confirm, table};
use crate::volume::Bound;
use crate::{connect, image, secret};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a thin LUN, and its volume if that is missing
    Create {
        /// Each part has up to 60 letters, digits, '-', '_' and '.'
        #[arg(value_name = "POOL/VOL/LUN")]
        name: LunName,
        /// As in 10G or 1.5T, in powers of 1024; rounded up to 4 KiB
        #[arg(long, value_parser = lun_size)]
        size: u64,
        /// The block size that hosts see
        #[arg(long, value_name = "BYTES", default_value = "4096", value_parser = block_size_parser())]
        block_size: u32,
        /// Set its whole size aside, so that a full pool never refuses its writes
        #[arg(long)]
        reserve: bool,
    },
    /// Make a writable thin copy of a LUN in a snapshot, with an identity of its own
    Clone {
        #[arg(value_name = "POOL/VOL/LUN@SNAPSHOT")]
        source: LunName,
        /// In the same volume
        #[arg(value_name = "POOL/VOL/NEW")]
        name: LunName,
    },
    /// List the LUNs, and those in snapshots that are exported
    List,
    /// Change a LUN's size, and tell its connected hosts
    Resize {
        #[arg(value_name = "POOL/VOL/LUN")]
        name: LunName,
        /// The new size; rounded up to 4 KiB
        #[arg(long, value_parser = new_size)]
        size: u64,
        /// Do not ask before shrinking, which destroys the LUN's end
        #[arg(long, short)]
        yes: bool,
    },
    /// Limit a LUN's reads and writes together, over all its hosts
    ///
    /// A limit that is left out stays as it was.
    #[command(group(ArgGroup::new("limit").required(true).multiple(true)))]
    Limit {
        #[arg(value_name = "POOL/VOL/LUN")]
        name: LunName,
        /// Requests per second
        #[arg(long, value_name = "COUNT|none", value_parser = iops, group = "limit")]
        iops: Option<Bound>,
        /// Bytes per second, as in 200M
        #[arg(long, value_name = "SIZE|none", value_parser = bandwidth, group = "limit")]
        bandwidth: Option<Bound>,
    },
    /// Copy a raw image into a LUN, keeping its holes; make the LUN if it is missing
    Load(image::Load),
    /// Copy a LUN out to a raw image, keeping its holes
    Dump(image::Dump),
    /// Let hosts use a LUN, and print the command to run on them
    ///
    /// For each protocol that it names, this replaces the hosts and the CHAP settings, and cuts off
    /// any host that is no longer listed. The other protocol stays as it was.
    Export(Export),
    /// Take a LUN away from its hosts, on both protocols unless one is named
    Unexport {
        #[arg(value_name = "POOL/VOL/LUN[@SNAPSHOT]")]
        name: LunName,
        /// Cut off only this host
        #[arg(long, value_name = "NQN|IQN")]
        host: Option<String>,
        /// From NVMe/TCP
        #[arg(long)]
        nvme: bool,
        /// From iSCSI
        #[arg(long)]
        iscsi: bool,
    },
    /// Destroy a LUN and its data
    Delete {
        #[arg(value_name = "POOL/VOL/LUN")]
        name: LunName,
        /// Do not ask first
        #[arg(long, short)]
        yes: bool,
    },
}

#[derive(clap::Args)]
#[command(group(ArgGroup::new("protocol").required(true).multiple(true)))]
#[command(group(ArgGroup::new("audience").required(true)))]
pub struct Export {
    /// A LUN, or with @SNAPSHOT the LUN as a snapshot holds it, read-only
    #[arg(value_name = "POOL/VOL/LUN[@SNAPSHOT]")]
    name: LunName,
    /// Over NVMe/TCP
    #[arg(long, group = "protocol")]
    nvme: bool,
    /// Over iSCSI
    #[arg(long, group = "protocol")]
    iscsi: bool,
    /// A host that may connect; repeat it for each
    #[arg(long, value_name = "NQN|IQN", group = "audience")]
    host: Vec<String>,
    /// Let in every host that can reach the port
    #[arg(long, group = "audience")]
    any_host: bool,
    /// Make iSCSI hosts log in with CHAP, as this user
    #[arg(long, value_name = "USER", requires = "chap_secret_file")]
    chap_user: Option<String>,
    /// The file that holds the hosts' secret; - for standard input
    #[arg(long, value_name = "FILE", requires = "chap_user")]
    chap_secret_file: Option<PathBuf>,
    /// Prove the target to its hosts too, as this user
    #[arg(long, value_name = "USER", requires_all = ["chap_user", "mutual_chap_secret_file"])]
    mutual_chap_user: Option<String>,
    /// The file that holds the target's secret; - for standard input
    #[arg(long, value_name = "FILE", requires = "mutual_chap_user")]
    mutual_chap_secret_file: Option<PathBuf>,
}

pub fn block_size_parser() -> impl TypedValueParser<Value = u32> {
    PossibleValuesParser::new(["4096", "512"]).try_map(|size| size.parse::<u32>())
}

/// LVM reads `+10G` as "10G more", and here it would shrink the LUN.
fn new_size(text: &str) -> Result<u64> {
    ensure!(!text.trim().starts_with('+'), "give the whole new size, not what to add");
    lun_size(text)
}

fn iops(text: &str) -> Result<Bound> {
    Bound::parse(text, |text| text.parse().ok().context("give a whole number, as in 5000, or none"))
}

fn bandwidth(text: &str) -> Result<Bound> {
    Bound::parse(text, |text| Ok(parse_size(text.trim_end_matches("/s"))?))
}

pub fn lun_size(text: &str) -> Result<u64> {
    let (bytes, block) = (parse_size(text)?, PAGE_SIZE as u64);
    ensure!(bytes >= block, "a LUN has at least 4 KiB; give a unit, as in 10G");
    bytes.checked_next_multiple_of(block).context("that is too large")
}

pub fn run(command: Command, client: &Client, output: Output) -> Result<()> {
    let one = |lun: &Lun| list(std::slice::from_ref(lun));
    match command {
        Command::Create { name, size, block_size, reserve } => {
            let new = NewLun { name, size_bytes: size, block_size, reserved: reserve };
            output.report(&client.create_lun(&new)?, one)
        }
        Command::Clone { source, name } => {
            output.report(&client.clone_lun(&NewClone { source, name })?, one)
        }
        Command::List => output.report(&client.luns()?[..], list),
        Command::Resize { name, size, yes } => {
            name.check_live()?;
            let before = client.lun(&name)?.size_bytes;
            if size < before && !yes {
                let [from, to] = [before, size].map(show_size);
                confirm(&format!("this shrinks {name} from {from} to {to}, and destroys its end"))?;
            }
            let resize = Resize { size_bytes: size, shrink: size < before };
            output.report(&client.resize_lun(&name, resize)?, one)
        }
        Command::Limit { name, iops, bandwidth } => {
            let before = client.lun(&name)?.limits;
            let choose = |given: Option<Bound>, kept| match given {
                Some(Bound(Some(amount))) => {
                    NonZeroU64::new(amount).map(Some).context("to lift a limit, give `none`, not 0")
                }
                Some(Bound(None)) => Ok(None),
                None => Ok(kept),
            };
            let limits = Limits {
                iops: choose(iops, before.iops)?,
                bytes_per_second: choose(bandwidth, before.bytes_per_second)?,
            };
            output.report(&client.set_limits(&name, limits)?, one)
        }
        Command::Load(load) => load.run(client, output),
        Command::Dump(dump) => dump.run(client, output),
        Command::Export(export) => {
            output.report(&client.export(&export.name, &export.access()?)?, connect::export)
        }
        Command::Unexport { name, host, nvme, iscsi } => {
            let protocol =
                (nvme != iscsi).then_some(if nvme { Protocol::Nvme } else { Protocol::Iscsi });
            output.report(&client.unexport(&name, &Withdrawal { protocol, host })?, one)
        }
        Command::Delete { name, yes } => {
            name.check_live()?;
            if !yes {
                let lun = client.lun(&name)?;
                let exported = lun.nvme.is_some() || lun.iscsi.is_some();
                let hosts = if exported { ", and cuts off its hosts" } else { "" };
                let data = show_size(lun.used_bytes);
                confirm(&format!("this destroys {name} with its {data} of data{hosts}"))?;
            }
            output.report(&client.delete_lun(&name)?, |lun| format!("Deleted {}.\n", lun.name))
        }
    }
}

impl Export {
    fn access(&self) -> Result<Access> {
        ensure!(self.iscsi || self.chap_user.is_none(), "CHAP is for iSCSI only: add --iscsi");
        let piped = [&self.chap_secret_file, &self.mutual_chap_secret_file]
            .map(|file| file.as_ref().is_some_and(|file| file.as_os_str() == "-"));
        ensure!(
            piped != [true; 2],
            "only one secret can come from standard input: give the other a file"
        );
        // With one protocol, every host goes to it, and the server says what is wrong with a name.
        let is_for_nvme = |host: &String| !self.iscsi || (self.nvme && host.starts_with("nqn."));
        let (nqns, iqns) = self.host.iter().cloned().partition(is_for_nvme);
        let hosts = |names: Vec<String>, flag: &str, kind: &str| {
            ensure!(self.any_host || !names.is_empty(), "{flag} needs a --host that is an {kind}");
            Ok(if self.any_host { Hosts::Any } else { Hosts::Listed(names) })
        };
        let mut access = Access::default();
        if self.nvme {
            access.nvme = Some(NvmeAccess { hosts: hosts(nqns, "--nvme", "NQN")? });
        }
        if self.iscsi {
            access.iscsi = Some(IscsiAccess {
                hosts: hosts(iqns, "--iscsi", "IQN")?,
                chap: credential("--chap-secret-file", &self.chap_user, &self.chap_secret_file)?,
                mutual_chap: credential(
                    "--mutual-chap-secret-file",
                    &self.mutual_chap_user,
                    &self.mutual_chap_secret_file,
                )?,
            });
        }
        Ok(access)
    }
}

fn credential(
    flag: &str,
    user: &Option<String>,
    file: &Option<PathBuf>,
) -> Result<Option<Credential>> {
    let (Some(user), Some(file)) = (user, file) else { return Ok(None) };
    Ok(Some(Credential { user: user.clone(), secret: secret::read(flag, file)? }))
}

pub fn list(luns: &[Lun]) -> String {
    let audience = |hosts: &Hosts| match hosts {
        Hosts::Any => "any host".into(),
        Hosts::Listed(names) if names.len() == 1 => "1 host".into(),
        Hosts::Listed(names) => format!("{} hosts", names.len()),
    };
    let row = |lun: &Lun| {
        let iscsi = lun.iscsi.as_ref().map(|export| {
            audience(&export.iscsi_hosts) + if export.chap_user.is_some() { ", CHAP" } else { "" }
        });
        let limits = [
            lun.limits.iops.map(|iops| format!("{iops} IOPS")),
            lun.limits.bytes_per_second.map(|bytes| format!("{}/s", show_size(bytes.get()))),
        ];
        [
            lun.name.to_string(),
            show_size(lun.size_bytes),
            show_size(lun.used_bytes),
            lun.block_size.to_string(),
            if lun.reserved { "reserved" } else { "thin" }.into(),
            lun.nvme.as_ref().map_or("-".into(), |export| audience(&export.nvme_hosts)),
            iscsi.unwrap_or("-".into()),
            limits.into_iter().flatten().reduce(|a, b| a + ", " + &b).unwrap_or("-".into()),
        ]
    };
    table(
        ["LUN", ">SIZE", ">USED", ">BLOCK", "SPACE", "NVME", "ISCSI", "LIMITS"],
        luns.iter().map(row),
    )
}
