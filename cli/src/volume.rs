//! `stroop volume`.

use anyhow::{Context, Result, bail};
use target::api::{
    Client, Move, NewMove, NewVolume, Schedule, Volume, VolumeName, parse_size, show_size,
};

use crate::output::{Output, confirm, duration, follow, table};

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
    /// Take a volume or a group's member to another pool, with its snapshots, while hosts work
    Move {
        #[arg(value_name = "POOL/VOL")]
        name: VolumeName,
        /// Where it is to go; it keeps its name there, and its exports keep theirs
        pool: String,
        /// Wait until it has arrived
        #[arg(long)]
        wait: bool,
    },
    /// Show how the latest move is going, or has gone
    Moves,
    /// Bring back a volume that a crash left waiting for a pool which is gone for good
    Reclaim {
        #[arg(value_name = "POOL/VOL")]
        name: VolumeName,
        /// Do not ask first
        #[arg(long, short)]
        yes: bool,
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
        Command::Moves => return output.report(&client.moves()?[..], moves),
        Command::Move { name, pool, wait } => {
            let begun = client.move_volume(&NewMove { volume: name, pool })?;
            let seen = if wait { arrival(client, begun)? } else { begun };
            return output.report(&seen, |it| moves(std::slice::from_ref(it)));
        }
        Command::Reclaim { name, yes } => {
            if !yes {
                confirm(&format!(
                    "if {name} did arrive, this goes back to before what was written there"
                ))?;
            }
            client.reclaim(&name)?
        }
        Command::Delete { name } => {
            return output.report(&client.delete_volume(&name)?, |_| format!("Deleted {name}.\n"));
        }
    };
    output.report(&volume, one)
}

fn arrival(client: &Client, begun: Move) -> Result<Move> {
    let name = begun.volume.clone();
    let look = || {
        let ours = client.moves()?.into_iter().find(|it| it.volume == name);
        ours.context("the server no longer knows of the move: see `stroop volume list`")
    };
    let progress = |it: &Move| it.running.then_some((it.copied_bytes, it.volume_bytes));
    match follow("moving", begun, look, progress)? {
        Move { error: Some(error), .. } => bail!("cannot move {name}: {error}"),
        ended => Ok(ended),
    }
}

fn moves(moves: &[Move]) -> String {
    let row = |it: &Move| {
        [
            it.volume.to_string(),
            it.pool.clone(),
            show_size(it.volume_bytes),
            show_size(it.copied_bytes),
            duration(it.pause_ns.unwrap_or(0)),
            it.error.as_deref().unwrap_or(if it.running { "moving" } else { "moved" }).into(),
        ]
    };
    table(["VOLUME", "TO", ">USED", ">COPIED", ">PAUSE", "STATE"], moves.iter().map(row))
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
        let member = volume.member_of.iter().map(|group| format!("a member of {group}"));
        let receiving = volume.receiving.iter().map(|snapshot| format!("receiving @{snapshot}"));
        [
            volume.name.to_string(),
            show_size(volume.used_bytes),
            volume.quota_bytes.map_or("-".into(), show_size),
            volume.luns.to_string(),
            volume.snapshots.to_string(),
            kept.reduce(|all, next| all + ", " + &next).unwrap_or("-".into()),
            member.chain(receiving).collect(),
        ]
    };
    table(
        ["VOLUME", ">USED", ">QUOTA", ">LUNS", ">SNAPSHOTS", "SCHEDULE", ""],
        volumes.iter().map(row),
    )
}
