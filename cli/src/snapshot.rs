//! `stroop snapshot`.

use anyhow::Result;
use target::api::{Client, Error, LunName, NewSnapshot, Restore, Schedule, Snapshot, SnapshotName};
use target::api::{SnapshotQuery, VolumeName, show_size};

use crate::output::{Output, confirm, date, table};
use crate::{lun, replication, volume};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Keep all of a volume's LUNs as they are at this instant, without stopping their hosts
    Create {
        #[arg(value_name = "POOL/VOL@NAME")]
        name: SnapshotName,
    },
    /// List the snapshots, with the space that deleting each would free
    List {
        /// Only this volume's
        #[arg(value_name = "POOL/VOL")]
        volume: Option<VolumeName>,
        /// Leave out the space, which takes a while on a large volume
        #[arg(long)]
        no_space: bool,
    },
    /// Take a volume, or one of its LUNs, back to a snapshot; later snapshots stay
    Restore {
        #[arg(value_name = "POOL/VOL[/LUN]@NAME", value_parser = restoration)]
        what: Restore,
        /// Cut off connected hosts, whose caches will then be wrong, in place of refusing
        #[arg(long)]
        force: bool,
        /// Do not ask first
        #[arg(long, short)]
        yes: bool,
    },
    /// Show or set how many snapshots the server takes and keeps by itself
    ///
    /// A kind that is left out stays as it was, and 0 stops it.
    Schedule {
        #[arg(value_name = "POOL/VOL")]
        volume: VolumeName,
        /// How many hourly snapshots to keep
        #[arg(long, value_name = "COUNT")]
        hourly: Option<u32>,
        /// How many daily snapshots to keep
        #[arg(long, value_name = "COUNT")]
        daily: Option<u32>,
        /// How many weekly snapshots to keep
        #[arg(long, value_name = "COUNT")]
        weekly: Option<u32>,
    },
    /// Destroy a snapshot; clones of it stay
    Delete {
        #[arg(value_name = "POOL/VOL@NAME")]
        name: SnapshotName,
        /// Do not ask first
        #[arg(long, short)]
        yes: bool,
    },
    #[command(flatten)]
    Replication(replication::Command),
}

fn restoration(text: &str) -> Result<Restore, Error> {
    if text.matches('/').count() < 2 || !text.contains('@') {
        return Ok(Restore { snapshot: text.parse()?, lun: None, force: false });
    }
    let LunName { pool, volume, lun, snapshot } = text.parse()?;
    let snapshot = SnapshotName { pool, volume, snapshot: snapshot.unwrap_or_default() };
    Ok(Restore { snapshot, lun: Some(lun), force: false })
}

pub fn run(command: Command, client: &Client, output: Output) -> Result<()> {
    match command {
        Command::Create { name } => {
            let snapshot = client.create_snapshot(&NewSnapshot { name })?;
            output.report(&snapshot, |snapshot| format!("Created {}.\n", snapshot.name))
        }
        Command::List { volume, no_space } => {
            output.report(&client.snapshots(&SnapshotQuery { volume, space: !no_space })?[..], list)
        }
        Command::Replication(command) => replication::run(command, client, output),
        Command::Restore { mut what, force, yes } => {
            // GROUP/LUN@NAME looks like POOL/VOL@NAME.
            if let (Some(first), None) = (&what.snapshot.pool, &what.lun)
                && client.pool(first).is_err()
                && client.group(first).is_ok()
            {
                let snapshot = VolumeName::group(first).snapshot(&what.snapshot.snapshot);
                what = Restore { snapshot, lun: Some(what.snapshot.volume), force };
            }
            if !yes {
                let luns = match &what.lun {
                    Some(lun) => what.snapshot.volume_name().lun(None, lun).to_string(),
                    None => format!("the LUNs in {}", what.snapshot),
                };
                let taken = date(client.snapshot(&what.snapshot)?.created);
                confirm(&format!("this destroys what has been written to {luns} since {taken}"))?;
            }
            output.report(&client.restore(&Restore { force, ..what })?[..], lun::list)
        }
        Command::Schedule { volume, hourly, daily, weekly } => {
            let mut shown = client.volume(&volume)?;
            if hourly.or(daily).or(weekly).is_some() {
                let schedule = Schedule {
                    hourly: hourly.unwrap_or(shown.schedule.hourly),
                    daily: daily.unwrap_or(shown.schedule.daily),
                    weekly: weekly.unwrap_or(shown.schedule.weekly),
                };
                shown = client.set_schedule(&volume, schedule)?;
            }
            output.report(&shown, volume::one)
        }
        Command::Delete { name, yes } => {
            if !yes {
                let taken = date(client.snapshot(&name)?.created);
                confirm(&format!("this destroys {name}, which was taken at {taken}"))?;
            }
            output
                .report(&client.delete_snapshot(&name)?, |last| format!("Deleted {}.\n", last.name))
        }
    }
}

fn list(snapshots: &[Snapshot]) -> String {
    let row = |snapshot: &Snapshot| {
        let frees = snapshot.frees_bytes.map_or("-".into(), show_size);
        [snapshot.name.to_string(), date(snapshot.created), frees]
    };
    table(["SNAPSHOT", "CREATED", ">FREES"], snapshots.iter().map(row))
}
