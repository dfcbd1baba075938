//! `stroop snapshot send`, `receive` and `diff`, which carry frames between a pipe and the server.

use std::io::{self, IsTerminal, Read, Write};

use anyhow::{Context, Result, bail, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use replica::{Head, Token};
use serde::Serialize;
use target::api::VolumeName;
use target::api::{AbortQuery, Changed, ChangesQuery, Client, Receipt, SnapshotName, StreamQuery};

use crate::output::{Output, table};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Write a snapshot to standard output, as a stream for `snapshot receive`
    Send {
        #[arg(value_name = "POOL/VOL@NAME")]
        name: SnapshotName,
        /// Only what has changed since this snapshot, which the destination must have
        #[arg(long, value_name = "NAME", value_parser = bare)]
        from: Option<String>,
        /// Leave out what the destination has already; `snapshot token` there gives the token
        #[arg(long, value_name = "TOKEN")]
        resume: Option<Token>,
    },
    /// Read a stream from standard input, make its snapshot, and bring the volume's LUNs to that
    Receive {
        #[arg(value_name = "POOL/VOL")]
        volume: VolumeName,
        /// If the stream is cut or damaged, keep what has come, for `snapshot send --resume`
        #[arg(long)]
        resumable: bool,
        /// Cut off connected hosts, and destroy what has been written here since the last snapshot
        #[arg(long)]
        force: bool,
    },
    /// Print the token with which to resume a volume's unfinished stream
    Token {
        #[arg(value_name = "POOL/VOL")]
        volume: VolumeName,
    },
    /// Drop what a volume has of an unfinished stream
    Abort {
        #[arg(value_name = "POOL/VOL")]
        volume: VolumeName,
    },
    /// List the ranges of each LUN that differ between two snapshots
    Diff {
        #[arg(value_name = "POOL/VOL@NAME")]
        name: SnapshotName,
        /// The other snapshot; without it, all data is listed
        #[arg(long, value_name = "NAME", value_parser = bare)]
        from: Option<String>,
    },
}

/// A snapshot's own name, with or without an `@` before it.
fn bare(text: &str) -> Result<String> {
    let name = text.strip_prefix('@').unwrap_or(text);
    ensure!(!name.contains('@'), "give only what follows the '@': the volume is the same");
    Ok(name.into())
}

pub fn run(command: Command, client: &Client, output: Output) -> Result<()> {
    match command {
        Command::Send { name, from, resume } => send(client, &name, from, resume),
        Command::Receive { volume, resumable, force } => {
            ensure!(
                !io::stdin().is_terminal(),
                "pipe a stream from `stroop snapshot send` into this"
            );
            let mut token = None;
            let outcome = receive(client, &volume, force, &mut token);
            let receipt =
                outcome.map_err(|error| give_up(client, &volume, token, resumable, error))?;
            output.report(&receipt, |it| format!("Received {}.\n", it.snapshot))
        }
        Command::Token { volume } => output
            .report(&client.receipt(&volume)?, |it| it.token.clone().unwrap_or_default() + "\n"),
        Command::Abort { volume } => {
            let receipt = client.abort_receiving(&volume, &AbortQuery::default())?;
            output.report(&receipt, |it| format!("Dropped what had come of {}.\n", it.snapshot))
        }
        Command::Diff { name, from } => output.report(&diff(client, &name, from)?[..], list),
    }
}

fn meter(doing: &'static str) -> Result<ProgressBar> {
    let style = ProgressStyle::with_template("{msg} {bytes} at {bytes_per_sec} {elapsed:>4}")?;
    let bar = ProgressBar::no_length().with_style(style).with_message(doing);
    Ok(bar.with_finish(ProgressFinish::AndClear))
}

fn send(
    client: &Client,
    name: &SnapshotName,
    from: Option<String>,
    resume: Option<Token>,
) -> Result<()> {
    ensure!(!io::stdout().is_terminal(), "a stream is binary: send it to a file or a pipe");
    let fetch = |token: Option<Token>| {
        let query = StreamQuery { from: from.clone(), token: token.map(|it| it.to_string()) };
        let frame = client.send_frame(name, &query)?;
        anyhow::Ok((Head::parse(&frame)?, frame))
    };
    let (mut out, bar) = (io::stdout().lock(), meter("sent")?);
    let mut write = |frame: &[u8]| {
        bar.inc(frame.len() as u64);
        out.write_all(frame)
            .and_then(|()| out.flush())
            .context("the stream was not taken to its end")
    };
    // Both are fetched before either is written, so that a wrong token gives no output.
    let (head, first) = fetch(None)?;
    let (mut head, mut frame) = fetch(resume.or(Some(head.next())))?;
    write(&first)?;
    while !head.is_last() {
        write(&frame)?;
        (head, frame) = fetch(Some(head.next()))?;
    }
    write(&frame)
}

/// Adds up to `count` bytes, and says whether there were that many.
fn read(count: usize, frame: &mut Vec<u8>) -> Result<bool> {
    frame.reserve(count);
    let got =
        io::stdin().take(count as u64).read_to_end(frame).context("cannot read the stream")?;
    Ok(got == count)
}

/// `token` is kept up to date, for whoever must tidy up after an error.
fn receive(
    client: &Client,
    volume: &VolumeName,
    force: bool,
    token: &mut Option<String>,
) -> Result<Receipt> {
    const CUT: &str = "the stream is cut short";
    let bar = meter("received")?;
    loop {
        let mut frame = Vec::new();
        ensure!(read(Head::BYTES, &mut frame)?, CUT);
        let head = Head::parse(&frame)?;
        ensure!(read(head.frame_bytes() - Head::BYTES, &mut frame)?, CUT);
        if head.is_first() != token.is_none() {
            bail!("the stream is damaged: its first frame is missing, or comes again");
        }
        if head.is_last() && read(1, &mut Vec::new())? {
            bail!("the stream is damaged, or has more after its end: receive one at a time");
        }
        bar.inc(frame.len() as u64);
        let receipt = client.receive_frame(volume, frame, force)?;
        match receipt.token {
            None => return Ok(receipt),
            more => *token = more,
        }
    }
}

/// Drops or keeps what has come, and adds to the error which it was.
fn give_up(
    client: &Client,
    volume: &VolumeName,
    token: Option<String>,
    resumable: bool,
    error: anyhow::Error,
) -> anyhow::Error {
    let Some(token) = token else { return error };
    let query = AbortQuery { token: Some(token.clone()) };
    if !resumable && client.abort_receiving(volume, &query).is_ok() {
        return anyhow::anyhow!("{error:#}\n{volume} is as it was");
    }
    anyhow::anyhow!(
        "{error:#}\nTo go on, send it again with --resume {token}\nTo give up, run `stroop snapshot \
         abort {volume}`"
    )
}

#[derive(Serialize)]
struct Difference {
    lun: String,
    /// Zero if it has been deleted.
    size_bytes: u64,
    ranges: Vec<Changed>,
}

fn diff(client: &Client, name: &SnapshotName, from: Option<String>) -> Result<Vec<Difference>> {
    let (mut all, mut next) =
        (Vec::<Difference>::new(), Some(ChangesQuery { from, ..Default::default() }));
    while let Some(query) = next {
        let some = client.changes(name, &query)?;
        let Some(lun) = some.lun else { break };
        let mut this = all.pop_if(|last| last.lun == lun).unwrap_or(Difference {
            lun,
            size_bytes: some.size_bytes,
            ranges: Vec::new(),
        });
        for range in some.ranges {
            match this.ranges.last_mut() {
                Some(last)
                    if (last.offset + last.bytes, last.hole) == (range.offset, range.hole) =>
                {
                    last.bytes += range.bytes
                }
                _ => this.ranges.push(range),
            }
        }
        all.push(this);
        next = some.next;
    }
    Ok(all)
}

fn list(all: &[Difference]) -> String {
    let rows = all.iter().flat_map(|Difference { lun, size_bytes, ranges }| {
        let deleted = (*size_bytes == 0).then(|| [lun, "-", "-", "deleted"].map(String::from));
        deleted.into_iter().chain(ranges.iter().map(|Changed { offset, bytes, hole }| {
            let now = if *hole { "hole" } else { "data" };
            [lun.clone(), offset.to_string(), bytes.to_string(), now.into()]
        }))
    });
    table(["LUN", ">OFFSET", ">BYTES", "NOW"], rows)
}
