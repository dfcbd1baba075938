//! Runs seeds on all CPUs.
//!
//! Seeds run in child processes, because a broken invariant aborts the process that meets it.

use std::io::{BufRead, BufReader, Read};
use std::ops::Range;
use std::process::{Command, ExitCode, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{env, io, thread};

use clap::Parser;
use parking_lot::Mutex;
use tracing_subscriber::filter::LevelFilter;

use crate::census::{Census, Event};

/// The seeds that one child runs.
const BATCH: u64 = 20;
/// A task that loops without ever waiting stops simulated time, so only real time can catch it.
const LONGEST_SEED: Duration = Duration::from_secs(300);
const REPORT_INTERVAL: Duration = Duration::from_secs(10);

/// Runs Stroop on simulated drives, with crashes and faults, and checks every result.
#[derive(Parser)]
struct Options {
    /// The seeds from A up to, but not including, B
    #[arg(long, value_name = "A..B", value_parser = range, default_value = "0..100")]
    seeds: Range<u64>,
    /// Runs one seed in this process, and prints its scenario and lives
    #[arg(long, conflicts_with = "seeds")]
    replay: Option<u64>,
    /// With --replay, also prints every command and fault
    #[arg(long, requires = "replay")]
    trace: bool,
    /// Seeds run at once [default: one for each CPU]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..))]
    jobs: Option<u16>,
    /// Starts no more seeds once this many have failed
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u64).range(1..))]
    max_failures: u64,
    #[arg(long, hide = true)]
    child: bool,
}

fn range(text: &str) -> Result<Range<u64>, &'static str> {
    let ends = text.split_once("..").and_then(|(a, b)| Some(a.parse().ok()?..b.parse().ok()?));
    ends.filter(|seeds| !seeds.is_empty()).ok_or("expected A..B with A below B, such as 0..1000")
}

struct Campaign {
    left: Range<u64>,
    totals: Census,
    failed: Vec<u64>,
    reported: Instant,
}

/// Does what the program's arguments say. The program must do the same when it is run as a child.
pub fn command_line() -> io::Result<ExitCode> {
    let options = Options::parse();
    if let Some(seed) = options.replay {
        let log = if options.trace { LevelFilter::TRACE } else { LevelFilter::INFO };
        print!("{}", crate::run(seed, log));
    } else if options.child {
        child(options.seeds)?;
    } else if !campaign(&options)? {
        return Ok(ExitCode::FAILURE);
    }
    Ok(ExitCode::SUCCESS)
}

/// Prints a line for each seed that passes.
fn child(seeds: Range<u64>) -> io::Result<()> {
    let (alive, watchdog) = mpsc::channel();
    thread::spawn(move || {
        if std::iter::repeat_with(|| watchdog.recv_timeout(LONGEST_SEED)).find_map(Result::err)
            == Some(RecvTimeoutError::Timeout)
        {
            eprintln!("the seed has run for {LONGEST_SEED:?} of real time");
            std::process::exit(1);
        }
    });
    for seed in seeds {
        println!("{}", serde_json::to_string(&crate::run(seed, LevelFilter::OFF))?);
        alive.send(()).map_err(io::Error::other)?;
    }
    Ok(())
}

/// Says whether all seeds passed.
fn campaign(options: &Options) -> io::Result<bool> {
    let began = Instant::now();
    let (left, totals) = (options.seeds.clone(), Census::default());
    let campaign = Mutex::new(Campaign { left, totals, failed: Vec::new(), reported: began });
    let jobs = options.jobs.map_or(thread::available_parallelism()?.get(), usize::from);
    thread::scope(|scope| {
        let threads: Vec<_> = (0..jobs).map(|_| scope.spawn(|| work(options, &campaign))).collect();
        threads.into_iter().try_for_each(|thread| thread.join().expect("a job does not panic"))
    })?;
    let Campaign { totals, mut failed, .. } = campaign.into_inner();
    println!("{totals}{} seeds passed in {:.0?}", totals.count(Event::Seed), began.elapsed());
    if !failed.is_empty() {
        failed.sort_unstable();
        println!("{} seeds FAILED: {failed:?}", failed.len());
    }
    Ok(failed.is_empty())
}

fn work(options: &Options, campaign: &Mutex<Campaign>) -> io::Result<()> {
    let mut batch = 0..0;
    loop {
        let mut shared = campaign.lock();
        if batch.is_empty() {
            batch = shared.left.start..shared.left.end.min(shared.left.start.saturating_add(BATCH));
            shared.left.start = batch.end;
        }
        if batch.is_empty() || shared.failed.len() as u64 >= options.max_failures {
            return Ok(());
        }
        drop(shared);
        let complaint = supervise(&mut batch, campaign)?;
        if let Some(seed) = batch.next() {
            println!(
                "seed {seed} failed: {}\n  {} --replay {seed}\n",
                complaint.trim(),
                env::current_exe()?.display()
            );
            campaign.lock().failed.push(seed);
        }
    }
}

/// Runs a child, takes the seeds that pass off `batch`, and gives what it wrote to standard error.
fn supervise(batch: &mut Range<u64>, campaign: &Mutex<Campaign>) -> io::Result<String> {
    let mut child = Command::new(env::current_exe()?)
        .args(["--child", "--seeds", &format!("{batch:?}")])
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()?;
    let (results, errors) = (child.stdout.take(), child.stderr.take());
    let complaint = thread::spawn(move || {
        let mut text = String::new();
        errors.expect("it is piped").read_to_string(&mut text).map(|_| text)
    });
    for line in BufReader::new(results.expect("it is piped")).lines() {
        // Anything else is debugging output of the code under test.
        let Ok(totals) = serde_json::from_str(&line?) else { continue };
        batch.start += 1;
        let mut shared = campaign.lock();
        shared.totals += totals;
        if shared.reported.elapsed() > REPORT_INTERVAL {
            shared.reported = Instant::now();
            let [seeds, cuts] = [Event::Seed, Event::PowerCut].map(|it| shared.totals.count(it));
            eprintln!("{seeds} seeds, {cuts} power cuts");
        }
    }
    let status = child.wait()?;
    let complaint = complaint.join().expect("reading does not panic")?;
    let lines = complaint.lines().filter(|line| !line.contains("RUST_BACKTRACE"));
    Ok(format!("{status}{}", lines.flat_map(|line| ["\n  ", line]).collect::<String>()))
}
