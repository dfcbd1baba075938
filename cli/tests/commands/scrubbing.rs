//! `pool scrub`, `check` and `inspect`, on drives with planted rot.

use std::collections::BTreeSet;

use bench::initiator::{Error, Initiator};
use poller::Payload;
use serde_json::Value;

use crate::harness::*;
use crate::shelf::*;
use crate::witness::LUN;

const BLOCK: u64 = 4096;

/// A block that some tree points to.
struct Node {
    /// Its offset in the LUN, if it is data.
    offset: Option<u64>,
    stripe: u64,
}

fn nodes(site: &Site) -> Vec<Node> {
    let contents = site.json(&format!("inspect {SIX} --depth 9"));
    let node = |file: &Value, node: &Value| Node {
        offset: (file["name"] == "v/l" && node["level"] == 0)
            .then(|| node["first"].as_u64().unwrap() * BLOCK),
        stripe: node["block"].as_u64().unwrap(),
    };
    let files = contents["pools"][0]["files"].as_array().unwrap().iter();
    files
        .flat_map(|file| file["nodes"].as_array().unwrap().iter().map(|it| node(file, it)))
        .collect()
}

/// Those that hold data and no metadata, but for identifiers.
fn data_stripes(nodes: &[Node]) -> Vec<u64> {
    let of = |data: bool| -> BTreeSet<u64> {
        nodes.iter().filter(|node| node.offset.is_some() == data).map(|node| node.stripe).collect()
    };
    of(true).difference(&of(false)).copied().collect()
}

#[test]
fn check_finds_rot_without_writing_and_a_scrub_repairs_it() {
    let (site, server, mut witness) = tank(SIX, 8);
    server.stop();
    site.assert_sound(SIX);
    let stripes = data_stripes(&nodes(&site));
    for stripe in &stripes[..50] {
        ["b", "e"].iter().for_each(|drive| site.scramble(drive, stripe * BLOCK, BLOCK));
    }
    // A copy of a label.
    site.scramble("a", 0, BLOCK);
    let changed = || site.open("b").metadata().unwrap().modified().unwrap();
    let (before, verdict) = (changed(), site.check(SIX));
    assert!(verdict["repairable_blocks"] == 101 && verdict["sound"] == false, "{verdict}");
    assert!(verdict["problems"] == serde_json::json!([]) && changed() == before);

    let server = site.serve(SMALL_CACHE);
    let status = site.json("pool scrub tank --wait");
    let scrub = &status["last_scrub"];
    // Opening the pool has rewritten the label.
    assert!(scrub["repaired_blocks"] == 100 && scrub["lost_blocks"] == 0, "{status}");
    assert_eq!(status["next_scrub"], scrub["finished"].as_u64().unwrap() + 30 * 24 * 3600);
    let counts =
        |name| ["checksum_errors", "repairs"].map(|key| site.drive(name)[key].as_u64().unwrap());
    assert_eq!([counts("b"), counts("c"), counts("e")], [[50; 2], [0; 2], [50; 2]]);
    assert!(site.ok("pool status tank").contains("100 blocks repaired"));
    survives_losing(&site, server, &mut witness, SIX, "a c");
}

#[test]
fn damage_beyond_repair_is_listed_fails_only_its_reads_and_heals_when_overwritten() {
    let (site, server, _) = tank(SIX, 8);
    server.stop();
    let nodes = nodes(&site);
    let stripes = data_stripes(&nodes);
    // Identifiers go too. A tetris has them in its first stripe, and a leased run in the one before.
    let is_leased = nodes.iter().filter(|node| node.stripe == stripes[0]).count() == 4;
    let stripes = [stripes[0] - u64::from(is_leased), stripes[0], stripes[stripes.len() - 9]];
    for drive in SIX.split(' ') {
        stripes.iter().for_each(|stripe| site.scramble(drive, stripe * BLOCK, BLOCK));
    }
    let lost = nodes.iter().filter(|node| stripes.contains(&node.stripe));
    let lost: BTreeSet<u64> = lost.filter_map(|node| node.offset).collect();
    assert_eq!(lost.len(), 7 + usize::from(is_leased));
    let problems = site.check(SIX)["problems"].to_string();
    assert!(lost.iter().all(|at| problems.contains(&format!("bytes {at} to"))), "{problems}");

    let server = site.serve(SMALL_CACHE);
    let scrubbed = run(&mut site.command("pool scrub tank --wait"), "");
    assert_eq!(scrubbed.status.code(), Some(1));
    assert!(String::from_utf8(scrubbed.stdout).unwrap().contains(LUN));
    server.stop();

    let _server = site.serve(SMALL_CACHE);
    let status = site.status();
    let blocks = |range: &Value| {
        assert_eq!(range["lun"], LUN);
        let [offset, bytes] = ["offset", "bytes"].map(|key| range[key].as_u64().unwrap());
        (offset..offset + bytes).step_by(BLOCK as usize)
    };
    let listed = status["last_scrub"]["damage"].as_array().unwrap().iter().flat_map(blocks);
    assert_eq!(
        (listed.collect::<BTreeSet<_>>(), &status["lost_blocks"]),
        (lost.clone(), &lost.len().into())
    );
    let heal = async move |lun: bench::initiator::Connection| {
        for offset in (0..8 << 20).step_by(BLOCK as usize) {
            let read = lun.read(offset, BLOCK as usize).await.map(drop);
            assert_eq!(matches!(read, Err(Error::Failed(_))), lost.contains(&offset), "{read:?}");
        }
        for offset in lost {
            lun.write(offset, Payload::copy_of(&[7; BLOCK as usize])).await.unwrap();
        }
    };
    connected(&site.url(LUN), None, heal).unwrap();
    assert_eq!(site.json("pool scrub tank --wait")["lost_blocks"], 0);
}

#[test]
fn check_and_inspect_say_what_is_wrong_with_the_drives_given() {
    let (site, server, _) = tank(SIX, 8);
    site.drives("w x y z blank");
    site.ok("pool create other w x y z");
    server.stop();
    site.refuses("check blank", &["label"]);
    site.refuses("check a b absent", &["absent", "No such file"]);
    site.refuses("check a b c", &["more than two"]);
    site.refuses(&format!("check {SIX} w"), &["tank", "other"]);
    site.assert_sound(&format!("{SIX} a blank"));
    let degraded = site.check("a b c d");
    assert!(degraded["sound"] == false && degraded["problems"] == serde_json::json!([]));
    let shown = site.ok(&format!("inspect {SIX} w blank"));
    let pool = &site.json(&format!("inspect {SIX}"))["pools"][0];
    let newest = format!(" {}.{}", pool["epoch"], pool["cp"]);
    assert!(shown.lines().skip(1).take(6).all(|line| line.ends_with(&newest)), "{shown}");
    for words in ["v/l", "v:container", "blank", "other has lost more than two"] {
        assert!(shown.contains(words), "{words} is not in: {shown}");
    }
}
