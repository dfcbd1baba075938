//! Child processes that stay on one CPU and never outlive the benchmark.

use std::ffi::OsString;
use std::fs::File;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Error, Result, anyhow, bail};
use nix::sched::{CpuSet, sched_setaffinity};
use nix::sys::signal::{Signal, kill};
use nix::time::{clock_getcpuclockid, clock_gettime};
use nix::unistd::Pid;

use crate::interrupt;

const STARTUP: Duration = Duration::from_secs(60);
const LOG_LINES: usize = 12;

pub fn pin(cpu: usize) -> Result<()> {
    let mut set = CpuSet::new();
    set.set(cpu)
        .and_then(|()| sched_setaffinity(Pid::from_raw(0), &set))
        .with_context(|| format!("cannot run on CPU {cpu}"))
}

/// The first steps of a child, which then becomes the program that it is to run.
#[derive(Debug, clap::Args)]
pub struct Launch {
    cpu: usize,
    program: PathBuf,
    #[arg(last = true)]
    arguments: Vec<OsString>,
}

impl Launch {
    pub fn exec(self) -> Result<()> {
        nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?;
        pin(self.cpu)?;
        let error = Command::new(&self.program).args(self.arguments).exec();
        Err(error).with_context(|| format!("cannot run {:?}", self.program))
    }
}

/// Is killed when it is dropped.
pub struct Process {
    child: Child,
    program: PathBuf,
    log: PathBuf,
}

impl Process {
    /// Runs `program` on `cpu`, with the arguments that `describe` adds. Its output goes to `log`.
    pub fn spawn(
        program: &Path,
        cpu: usize,
        log: PathBuf,
        describe: impl FnOnce(&mut Command) -> &mut Command,
    ) -> Result<Process> {
        let output = File::create(&log).with_context(|| format!("cannot write {log:?}"))?;
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["bench", "launch", &cpu.to_string()]).arg(program).arg("--");
        describe(&mut command).stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output);
        let child = command.spawn().with_context(|| format!("cannot run {program:?}"))?;
        Ok(Process { child, program: program.to_owned(), log })
    }

    /// Tries `attempt` until it succeeds, or the process ends.
    pub fn await_start<T>(&mut self, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        let began = Instant::now();
        loop {
            interrupt::check()?;
            if let Some(status) = self.ended()? {
                return Err(self.explain(anyhow!("{:?} ended with {status}", self.program)));
            }
            match attempt() {
                Err(_) if began.elapsed() < STARTUP => std::thread::sleep(STARTUP / 3000),
                outcome => return outcome.map_err(|error| self.explain(error)),
            }
        }
    }

    pub fn ended(&mut self) -> Result<Option<ExitStatus>> {
        Ok(self.child.try_wait()?)
    }

    pub fn output(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    /// Adds the end of the process's output to an error, since the log itself is about to go.
    pub fn explain(&self, error: Error) -> Error {
        let output = self.output();
        let lines: Vec<&str> = output.lines().collect();
        let end = lines[lines.len().saturating_sub(LOG_LINES)..].join("\n  ");
        anyhow!("{error:#}\nThe last output of {:?}:\n  {end}", self.program)
    }

    fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id() as i32)
    }

    pub fn set_paused(&self, paused: bool) -> Result<()> {
        Ok(kill(self.pid(), if paused { Signal::SIGSTOP } else { Signal::SIGCONT })?)
    }

    /// The CPU time of all its threads, living and dead, with io_uring's workers among them.
    pub fn cpu_time(&self) -> Result<Duration> {
        Ok(clock_gettime(clock_getcpuclockid(self.pid())?)?.into())
    }

    pub fn peak_resident_bytes(&self) -> Result<u64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.pid()))?;
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
        match line.and_then(|line| line.split_whitespace().next()?.parse::<u64>().ok()) {
            Some(kib) => Ok(kib << 10),
            None => bail!("cannot learn how much memory {:?} has used", self.program),
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // These fail only if it has already been waited for.
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}
