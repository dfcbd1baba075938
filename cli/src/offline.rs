//! `stroop check` and `stroop inspect`, which read drives without a server and never write.

use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use indicatif::{ProgressBar, ProgressFinish};
use poller::{Drive, DriveError};
use serde::Serialize;
use serde_json::Value;
use target::api::show_size;

use crate::output::{Output, printable, table};

/// How long a killed server's ring may keep its locks.
const LINGER: Duration = Duration::from_secs(4);

/// The locks keep a server out until the drives are dropped. A drive given twice counts once.
fn open(paths: &[PathBuf]) -> Result<Vec<Drive>> {
    let (deadline, mut drives, mut seen) = (Instant::now() + LINGER, Vec::new(), BTreeSet::new());
    let is_new = |path: &&PathBuf| {
        path.metadata().map_or(true, |file| seen.insert((file.dev(), file.ino())))
    };
    for path in paths.iter().filter(is_new) {
        drives.push(loop {
            match Drive::open_read_only(path) {
                Err(DriveError::InUse(_)) if Instant::now() < deadline => {
                    std::thread::sleep(Duration::from_millis(20))
                }
                Err(DriveError::InUse(_)) => bail!(
                    "{path:?} is in use: stop its server or export its pool, or use `stroop pool \
                     scrub` while it runs"
                ),
                opened => break opened?,
            }
        });
    }
    Ok(drives)
}

#[derive(clap::Args)]
pub struct Check {
    /// All the drives of one pool, or of the pools of a group, in any order
    #[arg(required = true, value_name = "DRIVE")]
    drives: Vec<PathBuf>,
}

#[derive(Default, Serialize)]
struct Verdict {
    name: String,
    sound: bool,
    problems: Vec<String>,
    repairable_blocks: u64,
    absent_drives: Vec<String>,
    /// Those that were given, and have no label.
    ignored_drives: Vec<String>,
    used_bytes: u64,
    log_commits: u64,
    /// Those that have a member here.
    groups: Vec<flexgroup::Audit>,
}

impl Check {
    pub fn run(self, output: Output) -> Result<()> {
        let drives = open(&self.drives)?;
        let spinner = ProgressBar::new_spinner().with_finish(ProgressFinish::AndClear);
        spinner.set_message("checking");
        spinner.enable_steady_tick(Duration::from_millis(100));
        let verdict = poller::block_on(audit(drives))??;
        drop(spinner);
        output.report(&verdict, Verdict::text)?;
        ensure!(verdict.problems.is_empty(), "the pool {} is damaged", verdict.name);
        ensure!(
            verdict.sound,
            "the pool {} has all its data, but not all its redundancy",
            verdict.name
        );
        Ok(())
    }
}

async fn audit(drives: Vec<Drive>) -> Result<Verdict> {
    let raid::Scan { pools, strangers } = raid::scan(drives).await;
    ensure!(!pools.is_empty(), "none of these drives has the label of a pool");
    let ignored_drives = strangers.iter().map(|drive| drive.name().into()).collect();
    let name = Vec::from_iter(pools.iter().map(raid::Found::name)).join(", ");
    let mut verdict = Verdict { name, ignored_drives, ..Verdict::default() };
    let groups = flexgroup::audit(pools.clone()).await;
    if let [a, b, ..] = &pools[..]
        && !groups.as_ref().is_ok_and(|groups| !groups.is_empty())
    {
        bail!(
            "{:?} belongs to the pool {}, and {:?} to the pool {}: give the drives of one, or all those \
             of a group's pools",
            a.drives()[0].name(),
            a.name(),
            b.drives()[0].name(),
            b.name()
        );
    }
    for found in pools.iter().cloned() {
        let of = if pools.len() > 1 { format!("{}: ", found.name()) } else { String::new() };
        let audit = wafl::check(found).await?;
        verdict.problems.extend(audit.problems.iter().map(|problem| format!("{of}{problem}")));
        verdict.repairable_blocks += audit.repairable;
        verdict.absent_drives.extend(audit.absent_drives);
        verdict.used_bytes += audit.used_bytes;
        verdict.log_commits += audit.log_commits;
    }
    match groups {
        Ok(groups) => verdict.groups = groups,
        Err(error) => verdict.problems.push(format!("groups' links cannot be read: {error}")),
    }
    verdict.problems.extend(verdict.groups.iter().flat_map(|group| group.problems.clone()));
    verdict.sound = verdict.problems.is_empty()
        && verdict.repairable_blocks == 0
        && verdict.absent_drives.is_empty();
    Ok(verdict)
}

impl Verdict {
    fn text(&self) -> String {
        let Verdict { name, repairable_blocks, log_commits, .. } = self;
        let mut lines = self.problems.clone();
        lines
            .extend(self.ignored_drives.iter().map(|path| format!("{path} has no label: ignored")));
        lines.extend(self.absent_drives.iter().map(|path| {
            format!("{path} is missing, failed or not yet rebuilt: give it too, or replace it")
        }));
        for flexgroup::Audit { group, links, orphans, absent_members, .. } in &self.groups {
            lines.push(format!(
                "The group {group} has {links} links here, and {orphans} orphans for the next start to mend."
            ));
            lines.extend(absent_members.iter().map(|member| {
                format!("Its member {member} is in another pool: give that one's drives too, to check its links.")
            }));
        }
        if *repairable_blocks > 0 {
            lines.push(format!(
                "{repairable_blocks} blocks are wrong: `stroop pool scrub {name}` will repair them"
            ));
        }
        lines.push(format!(
            "{} {}: {} in use, and {log_commits} commits in the log to replay.",
            if name.contains(',') {
                format!("The pools {name} are")
            } else {
                format!("The pool {name} is")
            },
            if self.sound { "sound" } else { "not sound" },
            show_size(self.used_bytes)
        ));
        lines.iter().map(|line| printable(line) + "\n").collect()
    }
}

#[derive(clap::Args)]
pub struct Inspect {
    /// Any drives; a pool's trees need enough of them to read it
    #[arg(required = true, value_name = "DRIVE")]
    drives: Vec<PathBuf>,
    /// How many levels of each tree to list below its root
    #[arg(long, value_name = "LEVELS", default_value_t = 0)]
    depth: u8,
}

#[derive(Serialize)]
struct Contents {
    /// Every copy of each drive's label and root.
    drives: Vec<Value>,
    pools: Vec<PoolContents>,
}

#[derive(Serialize)]
struct PoolContents {
    name: String,
    uuid: String,
    /// Why its trees cannot be read.
    error: Option<String>,
    #[serde(flatten)]
    trees: Option<wafl::Inspection>,
}

impl Inspect {
    pub fn run(self, output: Output) -> Result<()> {
        let contents = poller::block_on(read(open(&self.drives)?, self.depth))??;
        output.report(&contents, |Contents { drives, pools }| {
            pools.iter().fold(labels(drives), |text, pool| text + "\n" + &pool.text())
        })
    }
}

async fn read(drives: Vec<Drive>, depth: u8) -> Result<Contents> {
    let mut contents = Contents { drives: Vec::new(), pools: Vec::new() };
    for drive in &drives {
        contents.drives.push(serde_json::to_value(raid::inspect(drive).await)?);
    }
    for found in raid::scan(drives).await.pools {
        let (name, uuid) = (found.name().into(), found.uuid().to_string());
        let (trees, error) = match wafl::inspect(found, depth).await {
            Ok(trees) => (Some(trees), None),
            Err(error @ wafl::Error::Invalid(_)) => return Err(error.into()),
            Err(error) => (None, Some(error.to_string())),
        };
        contents.pools.push(PoolContents { name, uuid, error, trees });
    }
    Ok(contents)
}

fn cell(value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

/// Each drive's newest label and root, and how many copies of them can be read.
fn labels(drives: &[Value]) -> String {
    let row = |drive: &Value| {
        let copies = |key: &str| drive[key].as_array().into_iter().flatten();
        let labels: Vec<_> = copies("labels").filter_map(|copy| copy.get("valid")).collect();
        let roots: Vec<_> = copies("roots").filter(|copy| !copy.is_null()).collect();
        let pair = |of: &Value, minor: &str| Some((of["epoch"].as_u64()?, of[minor].as_u64()?));
        let ballot = |label: &Value| pair(&label["membership"]["ballot"], "sequence");
        let label = labels.iter().copied().max_by_key(|it| ballot(it)).unwrap_or(&Value::Null);
        let members = label["membership"]["members"].as_array().into_iter().flatten();
        let slot = members.enumerate().find(|(_, member)| member["uuid"] == label["drive"]);
        let state = slot.map_or(&Value::Null, |(_, member)| &member["state"]);
        let shown = |pair: Option<(u64, u64)>| pair.map_or("-".into(), |(a, b)| format!("{a}.{b}"));
        [
            cell(&drive["path"]),
            cell(&label["name"]),
            slot.map_or("-".into(), |(slot, _)| slot.to_string()),
            if state.is_object() { "rebuilding".into() } else { cell(state) },
            labels.len().to_string(),
            shown(ballot(label)),
            roots.len().to_string(),
            shown(roots.iter().filter_map(|root| pair(root, "cp")).max()),
        ]
    };
    let headings =
        ["DRIVE", "POOL", ">SLOT", "STATE", ">LABELS", ">BALLOT", ">ROOTS", ">NEWEST ROOT"];
    table(headings, drives.iter().map(row))
}

impl PoolContents {
    fn text(&self) -> String {
        let title = printable(&format!("Pool {} ({})", self.name, self.uuid));
        let Some(wafl::Inspection { epoch, cp, log_sequence, areas, free_areas, files }) =
            &self.trees
        else {
            return format!("{title}: {}\n", printable(self.error.as_deref().unwrap_or_default()));
        };
        let row = |file: &wafl::File, node: &wafl::Node| {
            let number = |value: Option<u64>| cell(&value.into());
            let place = node.drive.as_ref().map(|drive| format!("{drive}:{}", number(node.block)));
            [
                file.name.clone(),
                node.level.to_string(),
                node.first.to_string(),
                node.fill.to_string(),
                node.birth.to_string(),
                number(node.vvbn),
                number(node.pvbn),
                node.checksum.clone(),
                place.unwrap_or("-".into()) + if node.damaged { " (damaged)" } else { "" },
            ]
        };
        let rows = files.iter().flat_map(|file| file.nodes.iter().map(move |node| row(file, node)));
        let headings =
            ["TREE", ">LEVEL", ">FIRST", ">FILL", ">BIRTH", ">VVBN", ">PVBN", "CHECKSUM", "PLACE"];
        format!(
            "{title}: epoch {epoch}, CP {cp}, log from commit {log_sequence}, {free_areas} of \
             {areas} allocation areas free\n\n{}",
            table(headings, rows)
        )
    }
}
