//! `stroop volume`.

use anyhow::Result;
use target::api::{Client, NewVolume, Schedule, Volume, VolumeName, parse_size, show_size};

use crate::output::{Output, table};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make an empty volume; `lun create` also makes one where it is missing
    Create {
        #[arg(value_name = "POOL/VOL")]
        name: VolumeName,
        /// The most that its LUNs and snapshots may hold together
        #[arg(long, value_name = "SIZE", value_parser = parse_size)]
        quota: Option<u64>,
    },
    /// List the volumes, with their space and their schedules of snapshots
    List,
    /// Set the most that a volume's LUNs and snapshots may hold together
    Quota {
        #[arg(value_name = "POOL/VOL")]
        name: VolumeName,
        #[arg(value_name = "SIZE|none", value_parser = size_or_none)]
        quota: Bound,
    },
    /// Delete a volume that has no LUNs and no snapshots
    Delete {
        #[arg(value_name = "POOL/VOL")]
        name: VolumeName,
    },
}

/// An amount, or `none`.
#[derive(Clone, Copy)]
pub struct Bound(pub Option<u64>);

impl Bound {
    pub fn parse(text: &str, amount: impl Fn(&str) -> Result<u64>) -> Result<Bound> {
        let some = Some(text.trim()).filter(|text| !text.eq_ignore_ascii_case("none"));
        some.map(amount).transpose().map(Bound)
    }
}

fn size_or_none(text: &str) -> Result<Bound> {
    Bound::parse(text, |text| Ok(parse_size(text)?))
}

pub fn run(command: Command, client: &Client, output: Output) -> Result<()> {
    let volume = match command {
        Command::List => return output.report(&client.volumes()?[..], list),
        Command::Create { name, quota } => {
            client.create_volume(&NewVolume { name, quota_bytes: quota })?
        }
        Command::Quota { name, quota } => client.set_quota(&name, quota.0)?,
        Command::Delete { name } => {
            return output.report(&client.delete_volume(&name)?, |_| format!("Deleted {name}.\n"));
        }
    };
    output.report(&volume, one)
}

pub fn one(volume: &Volume) -> String {
    list(std::slice::from_ref(volume))
}

fn list(volumes: &[Volume]) -> String {
    let row = |volume: &Volume| {
        let Schedule { hourly, daily, weekly } = volume.schedule;
        let kinds = [(hourly, "hourly"), (daily, "daily"), (weekly, "weekly")].into_iter();
        let kept =
            kinds.filter(|(count, _)| *count > 0).map(|(count, kind)| format!("{count} {kind}"));
        [
            volume.name.to_string(),
            show_size(volume.used_bytes),
            volume.quota_bytes.map_or("-".into(), show_size),
            volume.luns.to_string(),
            volume.snapshots.to_string(),
            kept.reduce(|all, next| all + ", " + &next).unwrap_or("-".into()),
        ]
    };
    table(["VOLUME", ">USED", ">QUOTA", ">LUNS", ">SNAPSHOTS", "SCHEDULE"], volumes.iter().map(row))
}
