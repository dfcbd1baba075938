//! Following a rebuild or scrub to its end. The work is the server's, so leaving does not stop it.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use target::api::{Client, Drive, DriveState, Pool, PoolState, Progress};

use super::show;
use crate::output::Output;

const BETWEEN_LOOKS: Duration = Duration::from_millis(50);

pub fn rebuild(client: &Client, begun: Pool, new: &Path, output: Output) -> Result<()> {
    // A spare keeps the name that it was added under, which `new` may be a link to.
    let real = new.canonicalize().unwrap_or(new.into());
    let is_new = |drive: &&Drive| {
        new == Path::new(&drive.path)
            || Path::new(&drive.path).canonicalize().is_ok_and(|it| it == real)
    };
    let pool = follow(client, begun, "rebuilding", |pool| pool.rebuild, output)?;
    ensure!(
        pool.drives.iter().filter(is_new).any(|drive| drive.state == DriveState::Online),
        "{new:?} failed before it was rebuilt: replace it with another drive"
    );
    Ok(())
}

pub fn scrub(client: &Client, begun: Pool, output: Output) -> Result<()> {
    follow(client, begun, "scrubbing", |pool| pool.scrub, output).map(drop)
}

/// Prints the pool as the work has left it, and fails if it has stopped or lost data.
fn follow(
    client: &Client,
    mut pool: Pool,
    doing: &'static str,
    progress: impl Fn(&Pool) -> Option<Progress>,
    output: Output,
) -> Result<Pool> {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {percent:>3}% {elapsed:>4}")?;
    let bar = ProgressBar::new(1).with_style(style).with_message(doing);
    let bar = bar.with_finish(ProgressFinish::AndClear);
    while let Some(Progress { done, total }) = progress(&pool) {
        bar.set_length(total.into());
        bar.set_position(done.into());
        std::thread::sleep(BETWEEN_LOOKS);
        pool = client
            .pool(&pool.name)
            .with_context(|| format!("stopped waiting; {doing} goes on when the pool is open"))?;
    }
    drop(bar);
    output.report(&pool, show::status)?;
    if pool.state == PoolState::Faulted {
        bail!("the pool {} stopped while {doing}: {}", pool.name, pool.fault.unwrap_or_default());
    }
    ensure!(
        pool.lost_blocks == 0,
        "{} blocks are beyond repair: restore the ranges that `stroop pool status {}` lists",
        pool.lost_blocks,
        pool.name
    );
    Ok(pool)
}
