//! The `stroop` command.

mod connect;
mod group;
mod host;
mod image;
mod lun;
mod manual;
mod offline;
mod output;
mod pool;
mod replication;
mod secret;
mod serve;
mod snapshot;
mod stats;
mod top;
mod volume;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Parser, Subcommand};
use poller::timers::Path;
use target::api::Client;

use output::Output;

/// Thin, checksummed, double-parity LUNs over NVMe/TCP and iSCSI.
#[derive(Parser)]
#[command(name = "stroop", version, after_help = "To try it: stroop serve --demo")]
struct Arguments {
    /// The server's folder, which holds the control socket and the list of known drives
    /// [env: STROOP_DIR] [default: /var/lib/stroop for root, ~/.local/state/stroop for others]
    #[arg(long, global = true, display_order = 100)]
    dir: Option<PathBuf>,
    /// Print JSON
    #[arg(long, global = true, display_order = 100)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the server, in the foreground
    Serve(serve::Serve),
    /// Create pools of drives, see how they are, and mend them
    #[command(subcommand)]
    Pool(pool::Command),
    /// Keep LUNs in volumes, give those quotas, and move them between pools
    #[command(subcommand)]
    Volume(volume::Command),
    /// Make volumes that span pools, grow them, and keep them even
    #[command(subcommand)]
    Group(group::Command),
    /// Create LUNs, export them to hosts, and copy images in and out
    #[command(subcommand)]
    Lun(lun::Command),
    /// Take snapshots of volumes, schedule them, go back to them, and replicate them
    #[command(subcommand)]
    Snapshot(snapshot::Command),
    /// See which hosts are connected
    #[command(subcommand)]
    Host(host::Command),
    /// Show the read path, or switch it under load
    ReadPath {
        #[arg(value_parser = read_path_parser(), ignore_case = true)]
        path: Option<Path>,
    },
    /// Show counters and latencies since the server started
    Stats,
    /// Watch the load on LUNs, components, cores and drives
    Top,
    /// Audit a pool that no server has open, without writing; the status is 0 only if it is sound
    Check(offline::Check),
    /// Print the labels, roots and trees on drives that no server has open
    Inspect(offline::Inspect),
    /// Make load, and compare read paths and targets
    #[command(subcommand)]
    Bench(bench::Command),
    /// Print the script that makes a shell complete these commands
    Completions { shell: clap_complete::Shell },
    /// Write the man pages into a folder, for packagers
    #[command(hide = true)]
    ManPages { folder: PathBuf },
}

fn read_path_parser() -> impl TypedValueParser<Value = Path> {
    PossibleValuesParser::new(Path::ALL.map(Path::name)).map(|name| {
        let named = Path::ALL.into_iter().find(|path| path.name().eq_ignore_ascii_case(&name));
        named.expect("clap has checked the name")
    })
}

fn default_dir() -> Result<PathBuf> {
    let variable =
        |name| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    if let Some(dir) = variable("STROOP_DIR") {
        return Ok(dir);
    }
    if nix::unistd::geteuid().is_root() {
        return Ok("/var/lib/stroop".into());
    }
    let state = variable("XDG_STATE_HOME").filter(|state| state.is_absolute());
    let state = state.or_else(|| Some(std::env::home_dir()?.join(".local/state")));
    Ok(state.context("this user has no home folder: choose a folder with --dir")?.join("stroop"))
}

fn run(Arguments { dir, json, command }: Arguments) -> Result<()> {
    let dir = || dir.clone().map_or_else(default_dir, Ok);
    let (client, output) = (|| dir().map(Client::new), Output { json });
    match command {
        Command::Serve(serve) => serve::run(serve, dir()?, output),
        Command::Pool(command) => pool::run(command, &client()?, output),
        Command::Volume(command) => volume::run(command, &client()?, output),
        Command::Group(command) => group::run(command, &client()?, output),
        Command::Host(command) => host::run(command, &client()?, output),
        Command::Lun(command) => lun::run(command, &client()?, output),
        Command::Snapshot(command) => snapshot::run(command, &client()?, output),
        Command::ReadPath { path } => {
            let client = client()?;
            let now = path.map_or_else(|| client.read_path(), |path| client.set_read_path(path))?;
            output.report(&now, |now| format!("{}\n", now.read_path.name()))
        }
        Command::Stats => output.report(&client()?.stats()?, stats::tables),
        Command::Top => top::run(&client()?, output),
        Command::Check(check) => check.run(output),
        Command::Inspect(inspect) => inspect.run(output),
        Command::Bench(command) => bench::run(command, sim::simulate),
        Command::Completions { shell } => manual::completions(shell),
        Command::ManPages { folder } => manual::pages(&folder),
    }
}

fn main() -> ExitCode {
    match run(Arguments::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        // The log of a server holds nothing but its own format.
        Err(error) if tracing::dispatcher::has_been_set() => {
            tracing::error!("{error:#}");
            ExitCode::FAILURE
        }
        Err(error) => {
            let lines: Vec<String> = format!("{error:#}").lines().map(output::printable).collect();
            // There is nowhere else to say it.
            let _ = writeln!(io::stderr(), "error: {}", lines.join("\n       "));
            ExitCode::FAILURE
        }
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn no_two_flags_clash() {
        super::Arguments::command().debug_assert();
    }
}
