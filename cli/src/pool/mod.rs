//! `stroop pool`.

mod allocation;
mod show;
mod wait;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use target::api::{Client, ClientError, Code, Import, NewPool, NewSpare, OldSpare, Pool};
use target::api::{Medium, NewRaidGroup, Replacement, show_size};

use crate::output::{Output, confirm};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a pool that survives the loss of any two drives
    Create {
        /// Up to 60 letters, digits, '-', '_' and '.'
        name: String,
        /// Four or more block devices or existing files, of 256 MiB or more
        #[arg(required = true, value_name = "DRIVE")]
        drives: Vec<PathBuf>,
        /// Keep the log on these three or more drives, apart from the data
        #[arg(long, value_name = "DRIVE", num_args = 1..)]
        log: Vec<PathBuf>,
        /// Hot spares, which take over by themselves from drives that fail
        #[arg(long, value_name = "DRIVE", num_args = 1..)]
        spare: Vec<PathBuf>,
        /// The kind of the drives for data
        #[arg(long, default_value = "ssd", value_parser = medium_parser(), ignore_case = true)]
        medium: Medium,
        #[command(flatten)]
        erasure: Erasure,
    },
    /// Grow a pool by a RAID group while hosts go on working; a group cannot be taken out again
    Add {
        pool: String,
        /// 4 to 28 block devices or existing files, of 256 MiB or more
        #[arg(required = true, value_name = "DRIVE")]
        drives: Vec<PathBuf>,
        /// The kind of these drives
        #[arg(long, default_value = "ssd", value_parser = medium_parser(), ignore_case = true)]
        medium: Medium,
        #[command(flatten)]
        erasure: Erasure,
    },
    /// List the pools
    List,
    /// Show a pool's health, space, drives, rebuild and scrub
    Status {
        /// Without it, every pool
        pool: Option<String>,
    },
    /// List the commands that have changed a pool, the oldest first
    History { pool: String },
    /// Put a new drive in the place of another, and rebuild it while hosts go on working
    Replace {
        pool: String,
        /// The old drive's last known path
        old: PathBuf,
        /// A blank drive, a spare, or a drive that this pool has failed
        new: PathBuf,
        /// Return only when the rebuild has ended, and fail if it did not restore everything
        #[arg(long)]
        wait: bool,
        #[command(flatten)]
        erasure: Erasure,
    },
    /// Verify all data, parity, labels and roots now, and repair what is wrong
    Scrub {
        pool: String,
        /// Return only when the scrub has ended, and fail if anything is beyond repair
        #[arg(long)]
        wait: bool,
    },
    /// Add and remove hot spares
    #[command(subcommand)]
    Spare(Spare),
    /// Cut off a pool's hosts, close it and forget it, so that its drives can move
    Export { pool: String },
    /// Take in a pool with its LUNs and their exports, or try a faulted one again
    Import {
        pool: String,
        /// Its drives, or folders that hold them [default: this machine's block devices]
        #[arg(value_name = "DRIVE")]
        drives: Vec<PathBuf>,
        /// Open a group of which only half the drives are here; whatever was written to the other
        /// half alone is lost
        #[arg(long)]
        force: bool,
    },
    /// Destroy a pool and all its data
    Destroy {
        pool: String,
        /// Do not ask first
        #[arg(long, short)]
        yes: bool,
    },
}

#[derive(clap::Subcommand)]
pub enum Spare {
    /// Add a drive that takes over by itself from any that fails
    Add {
        pool: String,
        drive: PathBuf,
        #[command(flatten)]
        erasure: Erasure,
    },
    /// Take a spare out of the pool
    Remove { pool: String, drive: PathBuf },
}

#[derive(clap::Args)]
pub struct Erasure {
    /// Erase partition tables, file systems and other pools' labels
    #[arg(long)]
    force: bool,
    /// Do not ask before erasing
    #[arg(long, short)]
    yes: bool,
}

impl Erasure {
    /// Gives `request` leave to erase drives only once the user has seen what they hold.
    fn attempt(&self, request: impl Fn(bool) -> Result<Pool, ClientError>) -> Result<Pool> {
        match request(self.force && self.yes) {
            Err(ClientError::Refused(error)) if self.force && error.code == Code::NotBlank => {
                let (findings, _advice) = error.message.rsplit_once('\n').unwrap_or_default();
                confirm(&format!("{findings}\nthis erases all that they hold"))?;
                Ok(request(true)?)
            }
            outcome => Ok(outcome?),
        }
    }
}

fn medium_parser() -> impl TypedValueParser<Value = Medium> {
    PossibleValuesParser::new(Medium::ALL.map(Medium::name)).map(|name| {
        let named = Medium::ALL.into_iter().find(|it| it.name().eq_ignore_ascii_case(&name));
        named.expect("clap has checked the name")
    })
}

pub fn run(command: Command, client: &Client, output: Output) -> Result<()> {
    let pool = match command {
        Command::List => return output.report(&client.pools()?[..], show::list),
        Command::History { pool } => {
            return output.report(&client.history(&pool)?[..], show::history);
        }
        Command::Status { pool: None } => return output.report(&client.pools()?[..], show::all),
        Command::Status { pool: Some(pool) } => client.pool(&pool)?,
        Command::Create { name, drives, log, spare, medium, erasure } => {
            let (drives, log, spares) = (all(&drives)?, all(&log)?, all(&spare)?);
            let new = NewPool { name, drives, log, spares, medium, force: false };
            erasure.attempt(|force| client.create_pool(&NewPool { force, ..new.clone() }))?
        }
        Command::Add { pool, drives, medium, erasure } => {
            let drives = all(&drives)?;
            let group = |force| NewRaidGroup { drives: drives.clone(), medium, force };
            erasure.attempt(|force| client.add_raid_group(&pool, &group(force)))?
        }
        Command::Replace { pool, old, new, wait, erasure } => {
            let (old, new) = (resolve(&old)?.display().to_string(), resolve(&new)?);
            let change = |force| Replacement { old: old.clone(), new: new.clone(), force };
            let begun = erasure.attempt(|force| client.replace(&pool, &change(force)))?;
            if wait {
                return wait::rebuild(client, begun, &new, output);
            }
            begun
        }
        Command::Scrub { pool, wait: false } => client.scrub(&pool)?,
        Command::Scrub { pool, .. } => return wait::scrub(client, client.scrub(&pool)?, output),
        Command::Spare(Spare::Add { pool, drive, erasure }) => {
            let drive = resolve(&drive)?;
            let spare = |force| NewSpare { drive: drive.clone(), force };
            erasure.attempt(|force| client.add_spare(&pool, &spare(force)))?
        }
        Command::Spare(Spare::Remove { pool, drive }) => client
            .remove_spare(&pool, &OldSpare { drive: resolve(&drive)?.display().to_string() })?,
        Command::Import { pool, drives, force } => {
            client.import_pool(&pool, &Import { drives: all(&drives)?, force })?
        }
        Command::Export { pool } => {
            return output.report(&client.export_pool(&pool)?, |_| format!("Exported {pool}.\n"));
        }
        Command::Destroy { pool, yes } => {
            if !yes {
                let data = match client.pool(&pool)?.used_bytes {
                    0 => "all that it holds".into(),
                    used => format!("its {} of data, and cuts off its hosts", show_size(used)),
                };
                confirm(&format!("this destroys the pool {pool} with {data}"))?;
            }
            return output.report(&client.destroy_pool(&pool)?, |_| format!("Destroyed {pool}.\n"));
        }
    };
    output.report(&pool, show::status)
}

fn all(paths: &[PathBuf]) -> Result<Vec<PathBuf>> {
    paths.iter().map(|path| resolve(path)).collect()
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
