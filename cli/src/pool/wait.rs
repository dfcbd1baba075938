//! Following a rebuild or scrub to its end. The work is the server's, so leaving does not stop it.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use target::api::{Client, Drive, DriveState, Pool, PoolState, Progress};

use super::show;
use crate::output::{self, Output};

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
    begun: Pool,
    doing: &'static str,
    progress: impl Fn(&Pool) -> Option<Progress>,
    output: Output,
) -> Result<Pool> {
    let name = begun.name.clone();
    let gone = || format!("stopped waiting; {doing} goes on when the pool is open");
    let look = || client.pool(&name).with_context(gone);
    let figures = |pool: &Pool| progress(pool).map(|it| (it.done.into(), it.total.into()));
    let pool = output::follow(doing, begun, look, figures)?;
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
