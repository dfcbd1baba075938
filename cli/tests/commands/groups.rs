//! `stroop group` and `stroop volume move`.

use serde_json::Value;

use crate::harness::*;
use crate::shelf::SMALL_CACHE;
use crate::witness::{LUN, Witness};

fn drives(pools: &str) -> String {
    let names = pools.split(' ').flat_map(|pool| (0..4).map(move |drive| format!("{pool}{drive}")));
    Vec::from_iter(names).join(" ")
}

pub fn with_pools(pools: &str) -> (Site, Server) {
    let site = Site::new();
    let server = site.serve(SMALL_CACHE);
    for pool in pools.split(' ') {
        site.drives(&drives(pool));
        site.ok(&format!("pool create {pool} {}", drives(pool)));
    }
    (site, server)
}

fn members(site: &Site, key: &str) -> Vec<Value> {
    let group = site.json("group status g");
    group["members"].as_array().unwrap().iter().map(|member| member[key].clone()).collect()
}

#[test]
fn hosts_meet_no_error_through_an_expand_a_rebalance_a_snapshot_and_a_members_move() {
    let (site, server) = with_pools("a b c");
    site.ok("group create g --pools a");
    let mut witness = Witness::named(&site, "g/l", 32);
    let outcome = witness.during(&site, |traffic| {
        for line in ["group expand g --pools b", "group rebalance g --wait", "snapshot create g@s"]
        {
            site.ok(line);
            traffic.pass(20);
        }
        assert_eq!(members(&site, "parts"), [1, 1]);
        site.ok("volume move a/g.0 c --wait");
        traffic.pass(20);
    });
    outcome.unwrap();
    assert_eq!(members(&site, "pool"), ["c", "b"]);
    assert!(site.ok("group status g").contains("50.0% by remote links"));
    assert!(site.json("stats")["luns"][0]["write"]["requests"].as_u64() > Some(0));
    drop(server);
    assert_eq!(site.check(&drives("b c"))["groups"][0]["links"], 4);
    assert_eq!(site.check(&drives("c"))["groups"][0]["absent_members"][0], "g.1");
    site.assert_sound(&drives("a b c"));
    let _server = site.serve(SMALL_CACHE);
    witness.verify(&site);
}

#[test]
fn a_groups_name_stands_for_a_volumes_and_its_members_are_left_alone() {
    let (site, _server) = with_pools("a b");
    site.ok("group create g --pools a,b");
    site.ok("lun create g/x --size 1G");
    let url = nvme_url(&site.json("lun export g/x --nvme --any-host"));
    write(&url, 1);
    site.ok("snapshot create g@one");
    write(&url, 2);
    site.ok("lun clone g/x@one g/y");
    verify(&iscsi_url(&site.json("lun export g/y --iscsi --any-host")), 1);
    site.ok("snapshot restore g/x@one --yes --force");
    site.ok("lun resize g/x --size 2G");
    verify(&url, 1);
    assert_eq!(site.json("snapshot list g")[0]["name"], "g@one");
    assert_eq!(site.json("volume quota g 1G")["luns"], 2);
    assert_eq!(site.json("volume quota a/g.0 100M")["member_of"], "g");
    assert_eq!(members(&site, "size_bytes")[0], 100 << 20);
    for (line, words) in [
        ("group create g --pools a", "exists"),
        ("group create a --pools b", "is a pool"),
        ("group create h --pools a,a", "each pool once"),
        ("group expand g --pools c", "no pool c"),
        ("group delete g", "--yes"),
        ("pool create g a0 a1 a2 a3", "is a group"),
        ("lun create g/z --size 1G --reserve", "thin"),
        ("lun create a/g.0/z --size 1G", "member of a group"),
        ("lun delete a/g.0/1.data --yes", "member of a group"),
        ("snapshot delete a/g.0@one --yes", "member of a group"),
        ("volume delete a/g.0", "group delete g"),
        ("volume move g b", "one member at a time"),
    ] {
        site.refuses(line, &[words]);
    }
    site.ok("group delete g --yes");
    assert_eq!(
        (site.ok("volume list --json").trim(), site.ok("lun list --json").trim()),
        ("[]", "[]")
    );
}

#[test]
fn a_member_comes_back_with_its_pool() {
    let (site, _server) = with_pools("a b");
    site.ok("group create g --pools a,b");
    let mut witness = Witness::named(&site, "g/l", 32);
    site.ok("pool export b");
    assert_eq!(members(&site, "online"), [true, false]);
    site.refuses("lun create g/new --size 1G", &["g.1 is offline"]);
    // This needs the drives' locks, so the group must have let go of the pool.
    site.ok(&format!("pool import b {}", drives("b")));
    witness.verify(&site);
}

#[test]
fn a_volume_moves_under_load_with_its_snapshots_and_exports() {
    let (site, server) = with_pools("tank far");
    let mut witness = Witness::new(&site, 16);
    site.ok("snapshot create tank/v@s");
    site.ok("volume quota tank/v 200M");
    site.refuses("volume move tank/v tank", &["exists"]);
    site.refuses("volume move tank/none far", &["no volume"]);
    site.refuses("volume reclaim tank/v --yes", &["no move"]);
    let before = site.lun(LUN);
    let outcome = witness.during(&site, |traffic| {
        assert!(site.json("volume move tank/v far --wait")["pause_ns"].as_u64() > Some(0));
        traffic.pass(20);
        let after = site.lun("far/v/l");
        assert!(["uuid", "nqn", "iqn"].iter().all(|key| after[key] == before[key]));
        site.refuses("snapshot list tank/v", &["no volume"]);
        site.ok("volume move far/v tank --wait");
        traffic.pass(20);
    });
    outcome.unwrap();
    drop(server);
    site.assert_sound(&drives("tank"));
    let _server = site.serve(SMALL_CACHE);
    let volumes = site.json("volume list");
    assert_eq!(
        (&volumes[0]["snapshots"], &volumes[0]["quota_bytes"]),
        (&1.into(), &(200 << 20).into())
    );
    assert!(volumes[1].is_null());
    witness.verify(&site);
}

#[test]
fn the_benchmark_measures_a_plain_lun_and_two_groups() {
    let site = Site::new();
    let line = "bench group --pools 2 --cache 2M --rounds 1 --seconds 0.02 --dir . --json";
    // Its status says whether the speeds meet their target, which is no matter here.
    let report: Value = serde_json::from_slice(&run(&mut site.command(line), "").stdout).unwrap();
    let rows = report["rows"].as_array().unwrap();
    assert!(
        rows.len() == 4 * 3 && rows.iter().all(|row| row["iops"]["median"].as_f64() > Some(0.0))
    );
}
