//! `pool replace` and hot spares.

use std::os::unix::fs::{FileExt, MetadataExt};

use target::api::{Client, Replacement};

use crate::harness::*;
use crate::shelf::*;

#[test]
fn after_two_drives_are_replaced_under_load_two_others_can_be_lost() {
    let (site, server, mut witness) = tank(SIX, 16);
    server.stop();
    site.remove("a d");
    site.drives("x y");
    let server = site.serve(SMALL_CACHE);
    let outcome = witness.during(&site, |traffic| {
        site.ok("pool replace tank a x");
        site.ok("pool replace tank d y --wait");
        traffic.pass(50);
    });
    outcome.unwrap();
    survives_losing(&site, server, &mut witness, "x b c y e f", "b f");
}

#[test]
fn a_rebuild_goes_on_after_a_kill_and_copies_only_stripes_in_use() {
    let (site, mut server, mut witness) = tank(SIX, 64);
    site.drives("x");
    // The kill races the rebuild, so it is tried until it wins.
    let (mut old, mut new) = ("a", "x");
    eventually("a kill in mid-rebuild", || {
        let (from, to) = (site.path(old).display().to_string(), site.path(new));
        let change = Replacement { old: from, new: to, force: false };
        let begun = Client::new(&site.dir).replace("tank", &change).unwrap();
        server.signal(nix::sys::signal::Signal::SIGKILL);
        let is_cut_short = site.ok(&format!("inspect {new}")).contains("rebuilding");
        assert!(begun.rebuild.is_some() || !is_cut_short);
        server = site.serve(SMALL_CACHE);
        site.await_state("online");
        (old, new) = (new, old);
        is_cut_short
    });
    assert!(site.open(old).metadata().unwrap().blocks() * 512 < DRIVE_BYTES / 4);
    survives_losing(&site, server, &mut witness, &format!("{old} b c d e f"), "c d");
}

#[test]
fn spares_take_over_from_data_and_log_drives_that_fail_while_idle() {
    let (site, server, mut witness) = tank("a b c d e --log x y z --spare s", 8);
    site.drives("t u");
    site.ok("pool spare add tank t");
    site.ok("pool spare add tank u");
    site.refuses("pool spare add tank u", &["in use by the pool tank"]);
    site.refuses("pool spare remove tank a", &["no spare"]);
    site.ok("pool spare remove tank u");
    assert!(ends(&site.path("u")).iter().all(|byte| *byte == 0));
    server.stop();

    let server = site.serve(SMALL_CACHE);
    assert_eq!(site.status()["spares"].as_array().unwrap().len(), 2);
    ["b", "y"].iter().for_each(|name| site.open(name).set_len(0).unwrap());
    eventually("the spares", || {
        ["s", "t"].iter().all(|name| site.drive(name)["state"] == "online")
    });
    assert_eq!(
        (&site.drive("s")["role"], &site.drive("t")["role"]),
        (&"data".into(), &"log".into())
    );
    witness.during(&site, |traffic| traffic.pass(50)).unwrap();
    survives_losing(&site, server, &mut witness, "a s c d e x t z", "a e x z");
}

#[test]
fn a_replacement_that_would_lose_something_is_refused() {
    let (site, server, mut witness) = tank("a b c d e f --spare s", 8);
    site.drives("w x y z ext4 new small");
    site.ok("pool create other w x y z");
    site.open("ext4").write_all_at(&[0x53, 0xef], 1080).unwrap();
    site.open("small").set_len(DRIVE_BYTES - 4096).unwrap();
    site.refuses("pool replace tank a b --force --yes", &["in use by the pool tank"]);
    site.refuses("pool replace tank a a --force --yes", &["in use by the pool tank"]);
    site.refuses("pool replace tank a w --force --yes", &["in use by the pool other"]);
    site.refuses("pool replace tank a small", &["too small"]);
    site.refuses("pool replace tank a absent", &["No such file"]);
    site.refuses("pool replace tank w ext4 --force --yes", &["no drive", "pool status tank"]);
    site.refuses("pool replace tank a ext4", &["ext4 file system", "--force"]);
    site.refuses("pool replace tank a ext4 --force", &["--yes"]);
    site.ok("pool replace tank a ext4 --force --yes --wait");
    site.ok("pool replace tank b s --wait");
    server.stop();

    site.remove("c d");
    let _server = site.serve(SMALL_CACHE);
    site.refuses("pool replace tank e new", &["replace those first"]);
    witness.verify(&site);
}
