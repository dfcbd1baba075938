//! Adding RAID groups, and what `pool status` says of allocation.

use std::fs;
use std::os::unix::fs::FileExt;
use std::process::Stdio;
use std::time::Duration;

use bench::initiator::{Connection, Error, Initiator};
use poller::Payload;
use serde_json::{Value, json};

use crate::harness::*;
use crate::shelf::*;
use crate::space::{lun, pour};
use crate::witness::MIB;

const EIGHT: &str = "a b c d w x y z";

fn drives(site: &Site) -> usize {
    site.status()["drives"].as_array().unwrap().len()
}

#[test]
fn a_full_pool_grows_under_a_connected_host_and_keeps_its_new_group() {
    let (site, server, mut witness) = tank("a b c d --medium hdd", 8);
    site.drives("w x y z");
    let [nvme, _] = lun(&site, "tank/v/big", "--size 1G");
    let (full, refusal) = pour(&nvme, 0..1024);
    assert_eq!(refusal, Err(Error::NoSpace));
    let before = site.status()["size_bytes"].as_u64().unwrap();

    let mut add = site.command("pool add tank w x y z");
    let go_on = async move |lun: Connection| {
        let write = |mib: u64| lun.write(mib << 20, Payload::copy_of(&vec![7; MIB]));
        assert_eq!(write(full).await, Err(Error::NoSpace));
        succeeded(run(&mut add, ""));
        for mib in full..full + 64 {
            write(mib).await.unwrap();
        }
    };
    connected(&nvme, None, go_on).unwrap();
    witness.during(&site, |traffic| traffic.pass(200)).unwrap();

    drop(server);
    let server = site.serve(SMALL_CACHE);
    assert!(site.status()["size_bytes"].as_u64().unwrap() > before * 3 / 2);
    let kinds =
        ["a", "z"].map(|name| site.drive(name)).map(|it| json!([it["group"], it["medium"]]));
    assert_eq!(kinds, [json!([0, "hdd"]), json!([1, "ssd"])]);
    let read = async move |lun: Connection| lun.read((full + 63) << 20, MIB).await.unwrap();
    assert!(connected(&site.url("tank/v/big"), None, read).unwrap().to_vec() == vec![7; MIB]);
    assert!(site.ok("pool history tank").contains("pool add tank /"));
    survives_losing(&site, server, &mut witness, EIGHT, "a x");
}

#[test]
fn a_kill_while_a_group_is_added_leaves_it_whole_or_absent() {
    for micros in [0, 300, 1000, 3000] {
        let (site, server, mut witness) = tank("a b c d", 8);
        site.drives("w x y z");
        let mut add = site.command("pool add tank w x y z");
        let mut add = add.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        // The list is written just before the first label.
        let is_listed =
            || fs::read_to_string(site.dir.join("drives.json")).unwrap().contains("/z\"");
        while !is_listed() && add.try_wait().unwrap().is_none() {
            std::thread::sleep(Duration::from_micros(50));
        }
        std::thread::sleep(Duration::from_micros(micros));
        drop(server);
        let was_acknowledged = add.wait().unwrap().success();
        let server = site.serve(SMALL_CACHE);
        if drives(&site) == 4 && !was_acknowledged {
            witness.during(&site, |_| drop(site.ok("pool add tank w x y z"))).unwrap();
        }
        assert_eq!(drives(&site), 8);
        survives_losing(&site, server, &mut witness, EIGHT, "b z");
    }
}

#[test]
fn no_drive_is_labelled_before_it_is_on_the_list_of_drives() {
    let (site, _server, _) = tank("a b c d", 8);
    site.drives("w x y z");
    let obstacle = site.dir.join("drives.new");
    fs::create_dir(&obstacle).unwrap();
    site.refuses("pool add tank w x y z", &["cannot write", "drives.json"]);
    assert!(ends(&site.path("w")).iter().all(|byte| *byte == 0) && drives(&site) == 4);
    fs::remove_dir(obstacle).unwrap();
    site.ok("pool add tank w x y z");
}

#[test]
fn a_group_is_vetted_whole_before_any_of_its_drives_is_touched() {
    let (site, server, _) = tank("a b c d --spare s", 8);
    site.drives("e f g h w x y z");
    site.ok("pool create other e f g h");
    // Where ext4 has its magic number.
    site.open("w").write_all_at(&[0x53, 0xef], 1080).unwrap();
    let before = ends(&site.path("w"));
    for (rest, cause) in [
        ("x y", "4 to 28"),
        ("x y y", "twice"),
        ("x y a", "in use by the pool tank"),
        ("x y s", "in use by the pool tank"),
        ("x y e", "in use by the pool other"),
        ("x y none", "existing file"),
        ("x y z --medium tape", "shingled"),
    ] {
        site.refuses(&format!("pool add tank --force --yes w {rest}"), &[cause]);
    }
    site.refuses("pool add tank w x y z", &["carries", "--force"]);
    site.refuses("pool add tank w x y z --force", &["--yes"]);
    assert!(ends(&site.path("w")) == before && drives(&site) == 4);

    site.ok("pool spare remove tank s");
    server.stop();
    site.drives("d");
    let _server = site.serve("");
    site.refuses("pool add tank d x y z", &["pool replace"]);
    site.ok("pool add tank w x y z --force --yes --medium shingled");
    assert_eq!(site.drive("w")["medium"], "shingled");
}

#[test]
fn the_status_shows_how_free_space_lies_and_what_writes_cost() {
    let site = Site::new();
    site.drives(SIX);
    let _server = site.serve("");
    assert!(site.ok("pool status").contains("no pool"));
    let fresh = site.json(&format!("pool create tank {SIX}"))["allocation"].take();
    assert!(fresh["write_amplification"].is_null() && fresh["fragmentation"].as_f64() < Some(0.01));
    let [url, _] = lun(&site, "tank/v/l", "--size 1G");
    pour(&url, 0..64).1.unwrap();
    // Any change ends in a consistency point.
    site.ok("volume create tank/one");
    let allocation = site.status()["allocation"].take();
    let free = |allocation: &Value| allocation["free_histogram"][10].as_u64().unwrap();
    assert!(free(&allocation) < free(&fresh), "{allocation}");
    assert_eq!(allocation["host_bytes"], 64 << 20);
    let part = |name: &str| allocation["write_amplification"][name].as_f64().unwrap();
    // Two of the six drives hold parity.
    assert!(part("data") == 1.0 && (0.5..0.6).contains(&part("parity")), "{allocation}");
    assert!(part("log") > 0.0 && part("metadata") > 0.0, "{allocation}");
    let text = site.ok("pool status");
    assert!(["AREAS", "Fragmentation", "(data 1.00, log "].iter().all(|it| text.contains(it)));
}
