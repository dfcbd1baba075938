//! One measurement of a target, by our own client or by one that others wrote.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use serde::Serialize;

use crate::initiator::{Address, Protocol};
use crate::interrupt;
use crate::load::{Latency, Load, Pace, Pattern, Until, Workload};
use crate::rig::{Interval, Process, Site, Target};

/// How often a target's CPU time is noted while an external client runs.
const SAMPLING: Duration = Duration::from_millis(50);
/// How much longer than its run an external client may take.
const GRACE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Client {
    /// Stroop's own initiators
    Builtin,
    /// spdk_nvme_perf from --spdk, and iscsi-perf from PATH
    External,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Sample {
    pub iops: f64,
    pub p50_us: Option<f64>,
    pub p99_us: Option<f64>,
    /// The whole process's, with its kernel workers and any polling in vain.
    pub cpu_us_per_io: Option<f64>,
    /// The polled core's, by the target's own account.
    pub busy_us_per_io: Option<f64>,
    pub client_busy: Option<f64>,
    /// Stroop's only.
    pub server: Option<Interval>,
}

/// Runs `load`, and gives with it the seconds for which the target's core was busy.
async fn observe<T>(
    target: &dyn Target,
    load: impl Future<Output = Result<T>>,
) -> Result<(T, Option<f64>, Option<Interval>)> {
    if let Some(stroop) = target.as_stroop() {
        let (outcome, interval) = stroop.observe(load).await?;
        return Ok((outcome, Some(interval.core_busy_us / 1e6), Some(interval)));
    }
    let before = target.busy()?;
    let outcome = load.await?;
    let busy = target.busy()?.zip(before).map(|(after, before)| after.saturating_sub(before));
    Ok((outcome, busy.map(|busy| busy.as_secs_f64()), None))
}

pub async fn builtin(target: &dyn Target, workload: Workload, time: Duration) -> Result<Sample> {
    let load = Load::open(target.address(), None).await?;
    load.run(workload, Pace::Closed, Until::Elapsed(time / 5)).await?;
    let measured = async {
        let before = target.process().cpu_time()?;
        let tally = load.run(workload, Pace::Closed, Until::Elapsed(time)).await?;
        Ok((tally, target.process().cpu_time()? - before))
    };
    let ((tally, cpu), busy, server) = observe(target, measured).await?;
    let latency = Latency::of(&tally.reads).or(Latency::of(&tally.writes));
    let per_io = |seconds: f64| seconds * 1e6 / tally.requests() as f64;
    Ok(Sample {
        iops: tally.iops(),
        p50_us: latency.map(|latency| latency.p50_us),
        p99_us: latency.map(|latency| latency.p99_us),
        cpu_us_per_io: Some(per_io(cpu.as_secs_f64())),
        busy_us_per_io: busy.map(per_io),
        client_busy: Some(tally.client_busy()),
        server,
    })
}

pub async fn external(
    site: &Site,
    spdk: Option<&Path>,
    target: &dyn Target,
    workload: Workload,
    time: Duration,
) -> Result<Sample> {
    let address = target.address();
    // Both count in whole seconds.
    let time = Duration::from_secs_f64(time.as_secs_f64().ceil());
    let (program, arguments) = match address.protocol {
        Protocol::Nvme => {
            let spdk = spdk.context("spdk_nvme_perf is the external NVMe client: give --spdk")?;
            (spdk.join("spdk_nvme_perf"), nvme_perf(address, workload, time, site.client_cpu))
        }
        Protocol::Iscsi => ("iscsi-perf".into(), iscsi_perf(address, workload, time)),
    };
    let folder = site.folder()?;
    let measured = async {
        let client = Process::spawn(&program, site.client_cpu, folder.join("log"), |command| {
            command.env("RUNTIME_DIRECTORY", folder.join("")).args(arguments)
        })?;
        wait(client, target.process(), time)
    };
    let ((output, cpus), busy, server) = observe(target, measured).await?;
    let sample = parse(&output).with_context(|| format!("{program:?} gave no rate:\n{output}"))?;
    Ok(Sample {
        cpu_us_per_io: cpus.map(|cpus| cpus * 1e6 / sample.iops),
        busy_us_per_io: busy.map(|busy| busy * 1e6 / (sample.iops * time.as_secs_f64())),
        server,
        ..sample
    })
}

fn nvme_perf(address: &Address, workload: Workload, time: Duration, cpu: usize) -> Vec<String> {
    let Workload { pattern, size, read_percent, depth } = workload;
    let order = if pattern == Pattern::Random { "rand" } else { "" };
    let kind = if read_percent == 0 { "write" } else { "read" };
    let options = format!(
        "--no-huge -s 512 -L -c [{cpu}] -q {depth} -o {size} -w {order}{kind} -t {} -r",
        time.as_secs()
    );
    let Address { portal, name, .. } = address;
    let (host, port) = (portal.ip(), portal.port());
    let transport = format!("trtype:TCP adrfam:IPv4 traddr:{host} trsvcid:{port} subnqn:{name}");
    options.split(' ').map(str::to_owned).chain([transport]).collect()
}

fn iscsi_perf(address: &Address, workload: Workload, time: Duration) -> Vec<String> {
    let (depth, blocks, seconds) = (workload.depth, workload.size / 4096, time.as_secs());
    let options = format!("-r -m {depth} -b {blocks} -t {seconds} {address}");
    options.split(' ').map(str::to_owned).collect()
}

/// Gives the client's output, and how many CPUs the target used in the middle of its run.
fn wait(mut client: Process, target: &Process, time: Duration) -> Result<(String, Option<f64>)> {
    let (began, mut samples) = (Instant::now(), Vec::new());
    let status = loop {
        interrupt::check()?;
        samples.push((began.elapsed(), target.cpu_time()?));
        if let Some(status) = client.ended()? {
            break status;
        }
        ensure!(began.elapsed() < time + GRACE, client.explain(anyhow!("the client hangs")));
        std::thread::sleep(SAMPLING);
    };
    ensure!(status.success(), client.explain(anyhow!("the client ended with {status}")));
    let end = began.elapsed();
    let before_end = |share| samples.iter().rfind(|(at, _)| *at + time.mul_f64(share) <= end);
    let cpus = before_end(0.85)
        .zip(before_end(0.35))
        .map(|(from, to)| (to.1 - from.1).div_duration_f64(to.0 - from.0));
    Ok((client.output(), cpus))
}

/// Reads the summary of either program.
fn parse(output: &str) -> Option<Sample> {
    let after = |label: &str| {
        let rest = output.rsplit_once(label)?.1.trim_start_matches([' ', ':']);
        rest.split(|c: char| !c.is_ascii_digit() && c != '.').next()?.parse().ok()
    };
    let iops = after("\nTotal").or_else(|| after("iops average"))?;
    Some(Sample {
        iops,
        p50_us: after("50.00000%"),
        p99_us: after("99.00000%"),
        ..Sample::default()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_summary_of_each_external_client_is_read() {
        let nvme = "\nTotal     :   2500.50   9.77\n 50.00000% :   38.100us\n 99.00000% : 61.5us\n";
        let Sample { iops, p50_us, p99_us, .. } = parse(nvme).unwrap();
        assert_eq!((iops, p50_us, p99_us), (2500.5, Some(38.1), Some(61.5)));
        let iscsi = "iops current 7 (0 MB/s), iops average 8 (0 MB/s)\riops average 9 (0 MB/s)";
        assert_eq!(parse(iscsi).unwrap().iops, 9.0);
        assert!(parse("login failed").is_none());
    }
}
