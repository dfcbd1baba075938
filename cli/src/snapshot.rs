//! `stroop snapshot`.

use anyhow::Result;
use target::api::{Client, NewSnapshot, Snapshot, SnapshotName};

use crate::output::{Output, confirm, date, table};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Keep all of a volume's LUNs as they are at this instant, without stopping their hosts
    Create {
        #[arg(value_name = "POOL/VOL@NAME")]
        name: SnapshotName,
    },
    /// List the snapshots
    List,
    /// Destroy a snapshot; clones of it stay
    Delete {
        #[arg(value_name = "POOL/VOL@NAME")]
        name: SnapshotName,
        /// Do not ask first
        #[arg(long, short)]
        yes: bool,
    },
}

pub fn run(command: Command, client: &Client, output: Output) -> Result<()> {
    match command {
        Command::Create { name } => {
            let snapshot = client.create_snapshot(&NewSnapshot { name })?;
            output.report(&snapshot, |snapshot| list(std::slice::from_ref(snapshot)))
        }
        Command::List => output.report(&client.snapshots()?[..], list),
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
    let row = |snapshot: &Snapshot| [snapshot.name.to_string(), date(snapshot.created)];
    table(["SNAPSHOT", "CREATED"], snapshots.iter().map(row))
}
