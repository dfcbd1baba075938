//! `stroop group`.

use anyhow::{Result, bail};
use target::api::{Client, Expansion, Group, Member, NewGroup, VolumeName, show_size};

use crate::output::{Output, confirm, follow, percent, printable, table};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make one volume out of several pools; its name then stands wherever POOL/VOL does
    Create {
        group: String,
        #[command(flatten)]
        pools: Pools,
    },
    /// Add members while hosts work; new parts favour them, and `rebalance` brings them old ones
    Expand {
        group: String,
        #[command(flatten)]
        pools: Pools,
    },
    /// List the groups
    List,
    /// Show a group's members, how it places new parts, and how even it is
    Status { group: String },
    /// Move parts off full and busy members while hosts work
    Rebalance {
        group: String,
        /// Wait until it has ended
        #[arg(long)]
        wait: bool,
    },
    /// Destroy a group, with all its LUNs and snapshots
    Delete {
        group: String,
        /// Do not ask first
        #[arg(long, short)]
        yes: bool,
    },
}

#[derive(clap::Args)]
pub struct Pools {
    /// The pools that get a member each
    #[arg(long, required = true, value_delimiter = ',', value_name = "POOL,...")]
    pools: Vec<String>,
}

pub fn run(command: Command, client: &Client, output: Output) -> Result<()> {
    let group = match command {
        Command::List => return output.report(&client.groups()?[..], list),
        Command::Status { group } => client.group(&group)?,
        Command::Create { group, pools: Pools { pools } } => {
            client.create_group(&NewGroup { name: group, pools })?
        }
        Command::Expand { group, pools: Pools { pools } } => {
            client.expand_group(&group, &Expansion { pools })?
        }
        Command::Rebalance { group, wait: false } => client.rebalance(&group)?,
        Command::Rebalance { group, wait: true } => {
            let progress = |group: &Group| {
                let running = group.rebalance.as_ref().filter(|it| it.running);
                running.map(|it| (it.moved_parts, it.planned_parts))
            };
            let begun = client.rebalance(&group)?;
            let ended = follow("rebalancing", begun, || Ok(client.group(&group)?), progress)?;
            match ended.rebalance.as_ref().map(|it| it.error.as_ref()) {
                Some(None) => ended,
                Some(Some(error)) => bail!("the rebalance has stopped: {error}"),
                None => bail!("the rebalance was cut short by a restart: run it again"),
            }
        }
        Command::Delete { group, yes } => {
            if !yes {
                let name = VolumeName::group(&client.group(&group)?.name);
                let used = show_size(client.volume(&name)?.used_bytes);
                confirm(&format!(
                    "this destroys the LUNs and snapshots of {name}, which hold {used}"
                ))?;
            }
            return output.report(&client.delete_group(&group)?, |_| format!("Deleted {group}.\n"));
        }
    };
    output.report(&group, status)
}

fn list(groups: &[Group]) -> String {
    let row = |group: &Group| {
        let sum = |figure: fn(&Member) -> u64| group.members.iter().map(figure).sum::<u64>();
        [
            group.name.clone(),
            format!("{} of {}", sum(|member| member.online.into()), group.members.len()),
            show_size(sum(|member| member.size_bytes)),
            show_size(sum(|member| member.used_bytes)),
            group.quota_bytes.map_or("-".into(), show_size),
            format!("{:.1}%", 100.0 * group.imbalance),
        ]
    };
    table(["GROUP", "ONLINE", ">SIZE", ">USED", ">QUOTA", ">IMBALANCE"], groups.iter().map(row))
}

fn status(group: &Group) -> String {
    let row = |member: &Member| {
        [
            format!("{}/{}", member.pool.as_deref().unwrap_or("?"), member.volume),
            if member.online { "online" } else { "offline" }.into(),
            show_size(member.size_bytes),
            show_size(member.used_bytes),
            percent(member.committed_bytes, member.size_bytes),
            member.parts.to_string(),
            format!("{:.0}", member.load),
            format!("{:.2}", member.urgency),
            format!("{:.2}", member.rp),
            format!("{:.2}", member.at),
        ]
    };
    let headings = [
        "MEMBER",
        "STATE",
        ">SIZE",
        ">USED",
        ">COMMITTED",
        ">PARTS",
        ">IOPS",
        ">URGENCY",
        ">RP",
        ">AT",
    ];
    let mut text = format!(
        "{}\n{}\nParts: {} of {} each, and {} by remote links. Tolerance: {:.2}.\n",
        list(std::slice::from_ref(group)),
        table(headings, group.members.iter().map(row)),
        group.parts,
        show_size(group.part_bytes),
        percent(group.remote_parts, group.parts.max(1)),
        group.tolerance,
    );
    if group.mended_links > 0 {
        text += &format!("Scrubs have mended {} orphaned links.\n", group.mended_links);
    }
    if let Some(it) = &group.rebalance {
        let state = it.error.as_deref().unwrap_or(if it.running { "running" } else { "done" });
        let (moved, planned) = (it.moved_parts, it.planned_parts);
        text +=
            &format!("Rebalance: {}, with {moved} of {planned} parts moved.\n", printable(state));
    }
    text
}
