//! Pools and streams of format version 1, which every later release must open whole.
//!
//! `tests/format-1.tar.gz` holds what [`STEPS`] left behind. Neither of them may ever change.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::ops::Range;
use std::process::Command;

use bench::initiator::Initiator;
use poller::Payload;
use serde_json::json;

use crate::harness::*;
use crate::shelf::SMALL_CACHE;

const ARCHIVE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/format-1.tar.gz");
const POOLS: [(&str, &str); 2] = [("a", "a0 a1 a2 a3 a4 a5"), ("b", "b0 b1 b2 b3")];
const STREAMS: [(&str, &str); 2] = [("full", "a/v@one"), ("changes", "a/v@two --from one")];
const BLOCK: u64 = 4096;

enum Step {
    Run(&'static str),
    /// A command, and the LUNs that it copies.
    Copy(&'static str, &'static [(&'static str, &'static str)]),
    Write(&'static str, Range<u64>),
    Unmap(&'static str, Range<u64>),
}
use Step::*;

const STEPS: &[Step] = &[
    Run("group create g --pools a"),
    Run("lun create g/wide --size 64M"),
    Run("lun export g/wide --nvme --any-host"),
    Run("lun create a/v/l --size 64M --block-size 512"),
    Run("lun export a/v/l --nvme --any-host"),
    Run("lun limit a/v/l --iops 50000"),
    Run("volume quota a/v 500M"),
    Write("a/v/l", 0..200),
    Write("a/v/l", 100..190),
    Write("a/v/l", 16_383..16_384),
    Copy("snapshot create a/v@one", &[("a/v/l", "a/v/l@one")]),
    Copy("lun clone a/v/l@one a/v/clone", &[("a/v/l@one", "a/v/clone")]),
    Run("lun export a/v/clone --iscsi --any-host"),
    Write("a/v/clone", 120..136),
    Write("a/v/l", 3..5),
    Unmap("a/v/l", 20..30),
    Copy("snapshot create a/v@two", &[("a/v/l", "a/v/l@two"), ("a/v/clone", "a/v/clone@two")]),
    Write("g/wide", 0..8),
    Run("group expand g --pools b"),
    Write("g/wide", 4090..4100),
    Copy("snapshot create g@both", &[("g/wide", "g/wide@both")]),
    // The rest stays in the logs: as copies, with parity, and in leased stripes.
    Write("a/v/l", 7..8),
    Write("a/v/clone", 0..15),
    Write("a/v/l", 150..251),
    Unmap("a/v/clone", 128..256),
    Write("g/wide", 4094..4098),
];

/// What step `number` writes to a block.
fn stamp(number: usize, block: u64) -> Vec<u8> {
    format!("step {number:02} {block:07}\n").repeat(BLOCK as usize / 16).into_bytes()
}

/// For each LUN, the step that last wrote each block.
fn outcome() -> BTreeMap<&'static str, BTreeMap<u64, usize>> {
    let mut luns = BTreeMap::<_, BTreeMap<_, _>>::new();
    for (number, step) in STEPS.iter().enumerate() {
        match step {
            Run(_) => {}
            Copy(_, copies) => {
                copies.iter().for_each(|(from, to)| drop(luns.insert(*to, luns[from].clone())))
            }
            Write(lun, blocks) => {
                luns.entry(*lun).or_default().extend(blocks.clone().map(|block| (block, number)))
            }
            Unmap(lun, blocks) => {
                luns.entry(*lun).or_default().retain(|block, _| !blocks.contains(block))
            }
        }
    }
    luns
}

fn assert_holds(site: &Site, lun: &str, blocks: &BTreeMap<u64, usize>) {
    let mut wanted = vec![0; 64 << 20];
    for (block, number) in blocks {
        wanted[(block * BLOCK) as usize..][..BLOCK as usize]
            .copy_from_slice(&stamp(*number, *block));
    }
    site.ok(&format!("lun dump {lun} image"));
    assert!(fs::read(site.path("image")).unwrap() == wanted, "{lun} has changed");
    site.remove("image");
}

fn unpack() -> Site {
    let site = Site::new();
    succeeded(run(Command::new("tar").args(["-xzf", ARCHIVE, "-C"]).arg(site.path("")), ""));
    site
}

#[test]
fn the_pools_of_version_1_open_whole_with_all_their_drives_or_without_two() {
    for lost in [None, Some("a1 a4 b2")] {
        let site = unpack();
        for ((_, drives), commits) in POOLS.into_iter().zip([5, 1]) {
            assert_eq!(site.check(drives)["log_commits"], commits);
        }
        site.assert_sound(&POOLS.map(|(_, drives)| drives).join(" "));
        lost.into_iter().for_each(|drives| site.remove(drives));
        let server = site.serve(SMALL_CACHE);
        for (pool, drives) in POOLS {
            let present = Vec::from_iter(drives.split(' ').filter(|it| site.path(it).exists()));
            site.ok(&format!("pool import {pool} {}", present.join(" ")));
        }
        outcome().iter().for_each(|(lun, blocks)| assert_holds(&site, lun, blocks));
        let lun = site.lun("a/v/l");
        assert_eq!(
            [&lun["block_size"], &lun["limits"]["iops"], &lun["nvme_hosts"]],
            [&json!(512), &json!(50000), &json!("any")]
        );
        assert_eq!(site.lun("a/v/clone")["iscsi_hosts"], "any");
        let volumes = site.json("volume list");
        assert!(volumes.as_array().unwrap().iter().any(|it| it["quota_bytes"] == 500 << 20));
        assert!(site.ok("pool history a").contains("snapshot create a/v@two"));
        let members = site.json("group status g")["members"].clone();
        assert_eq!([&members[0]["parts"], &members[1]["parts"]], [1, 1]);
        write(&site.url("g/wide"), 1);
        verify(&site.url("g/wide"), 1);
        server.stop();
        if lost.is_none() {
            site.assert_sound(&POOLS.map(|(_, drives)| drives).join(" "));
        }
    }
}

#[test]
fn the_streams_of_version_1_are_received_whole() {
    let (old, (site, _server)) = (unpack(), crate::groups::with_pools("a"));
    for (name, _) in STREAMS {
        let stream = File::open(old.path(name)).unwrap();
        succeeded(site.command("snapshot receive a/v").stdin(stream).output().unwrap());
    }
    for lun in ["a/v/l@one", "a/v/l@two", "a/v/clone@two"] {
        assert_holds(&site, lun, &outcome()[lun]);
    }
}

#[test]
#[ignore = "it shows how the archive was made, and does not replace it"]
fn make_the_archive() {
    let (site, archive) = (Site::new(), File::create_new(ARCHIVE).unwrap());
    let server = site.serve(SMALL_CACHE);
    for (pool, drives) in POOLS {
        site.drives(drives);
        site.ok(&format!("pool create {pool} {drives}"));
    }
    for (number, step) in STEPS.iter().enumerate() {
        let (lun, blocks) = match step {
            Write(lun, blocks) | Unmap(lun, blocks) => (lun, blocks),
            Run(line) | Copy(line, _) => {
                site.ok(line);
                continue;
            }
        };
        let (offset, data) =
            (blocks.start * BLOCK, blocks.clone().flat_map(|it| stamp(number, it)));
        let data = Payload::copy_of(&Vec::from_iter(data));
        let change = async move |host: bench::initiator::Connection| match step {
            Write(..) => host.write(offset, data).await,
            _ => host.unmap(offset, data.len() as u64).await,
        };
        connected(&site.url(lun), None, change).unwrap().unwrap();
    }
    for (name, what) in STREAMS {
        let stream = site.command(&format!("snapshot send {what}")).output().unwrap().stdout;
        fs::write(site.path(name), stream).unwrap();
    }
    drop(server);
    let files =
        POOLS.iter().flat_map(|(_, drives)| drives.split(' ')).chain(STREAMS.map(|it| it.0));
    let mut tar = Command::new("tar");
    tar.args(["-cz", "--sparse", "--numeric-owner", "-C"]).arg(site.path("")).args(files);
    assert!(tar.stdout(archive).status().unwrap().success());
}
