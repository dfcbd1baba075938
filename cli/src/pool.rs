//! `stroop pool`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use target::api::{
    Client, ClientError, Code, Drive, DriveState, NewPool, Pool, PoolState, show_size,
};

use crate::output::{Output, confirm, percent, printable, table};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a pool that survives the loss of any two drives
    Create {
        /// Up to 60 letters, digits, '-', '_' and '.'
        name: String,
        /// Four or more block devices or existing files, of 256 MiB or more
        #[arg(required = true, value_name = "DRIVE")]
        drives: Vec<PathBuf>,
        /// Erase partition tables, file systems and other pools' labels
        #[arg(long)]
        force: bool,
        /// Do not ask before erasing
        #[arg(long, short)]
        yes: bool,
    },
    /// List the pools
    List,
    /// Show a pool's health, space and drives
    Status { pool: String },
}

pub fn run(command: Command, client: &Client, output: Output) -> Result<()> {
    match command {
        Command::Create { name, drives, force, yes } => {
            let drives = drives.iter().map(|path| resolve(path)).collect::<Result<_>>()?;
            let new = NewPool { name, drives, force: force && yes };
            let pool = match client.create_pool(&new) {
                Err(ClientError::Refused(error)) if force && error.code == Code::NotBlank => {
                    let (findings, _advice) = error.message.rsplit_once('\n').unwrap_or_default();
                    confirm(&format!("{findings}\nthis erases all that they hold"))?;
                    client.create_pool(&NewPool { force, ..new })
                }
                created => created,
            };
            output.report(&pool?, status)
        }
        Command::List => output.report(&client.pools()?[..], list),
        Command::Status { pool } => output.report(&client.pool(&pool)?, status),
    }
}

/// Resolves the folder but not the name, since a link such as those in /dev/disk/by-id is the
/// better name to keep.
fn resolve(path: &Path) -> Result<PathBuf> {
    let absolute = std::path::absolute(path).with_context(|| format!("cannot use {path:?}"))?;
    let folder = absolute.parent().and_then(|folder| folder.canonicalize().ok());
    let resolved = folder.zip(absolute.file_name()).map(|(folder, name)| folder.join(name));
    let resolved = resolved.unwrap_or(absolute);
    ensure!(
        resolved.to_str().is_some(),
        "{resolved:?} is not UTF-8: rename it, or give a link to it"
    );
    Ok(resolved)
}

fn list(pools: &[Pool]) -> String {
    let row = |pool: &Pool| {
        let state = match pool.state {
            PoolState::Online => "online",
            PoolState::Degraded => "degraded",
            PoolState::Faulted => "faulted",
        };
        let (size, used) = (pool.size_bytes, pool.used_bytes);
        let [shown_size, shown_used, free] = [size, used, size.saturating_sub(used)]
            .map(|bytes| if size == 0 { "-".into() } else { show_size(bytes) });
        [pool.name.clone(), state.into(), shown_size, shown_used, free, percent(used, size)]
    };
    table(["POOL", "STATE", ">SIZE", ">USED", ">FREE", ">FULL"], pools.iter().map(row))
}

fn status(pool: &Pool) -> String {
    let row = |drive: &Drive| {
        let state = match drive.state {
            DriveState::Online => "online",
            DriveState::Rebuilding => "rebuilding",
            DriveState::Missing => "missing",
            DriveState::Failed => "failed",
        };
        [
            drive.path.clone(),
            drive.group.map_or("-".into(), |group| group.to_string()),
            state.into(),
            drive.read_errors.to_string(),
            drive.write_errors.to_string(),
            drive.checksum_errors.to_string(),
        ]
    };
    let headings = ["DRIVE", ">GROUP", "STATE", ">READ ERRORS", ">WRITE ERRORS", ">BAD CHECKSUMS"];
    let advice = match pool.state {
        PoolState::Online => String::new(),
        PoolState::Degraded => {
            "\nThe pool works, with less redundancy than it was made with.\n".into()
        }
        PoolState::Faulted => format!(
            "\nThe pool serves nothing: {}.\nBring its drives back, and start the server again.\n",
            printable(pool.fault.as_deref().unwrap_or("too many drives are gone"))
        ),
    };
    let drives = table(headings, pool.drives.iter().map(row));
    format!("{}\n{drives}{advice}", list(std::slice::from_ref(pool)))
}
