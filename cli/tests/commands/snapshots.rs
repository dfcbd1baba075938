//! Snapshots and clones.

use bench::initiator::{Connection, Initiator};

use crate::harness::*;

#[test]
fn a_clone_has_what_its_snapshot_held_and_outlives_both_its_sources() {
    let site = Site::new();
    let server = site.serve("--demo");
    let clone = |source: &str, name: &str| {
        site.ok(&format!("lun clone demo/vol/{source} demo/vol/{name}"));
        nvme_url(&site.json(&format!("lun export demo/vol/{name} --nvme --any-host")))
    };
    write(&site.url(NVME), 1);
    site.ok("snapshot create demo/vol@one");
    write(&site.url(NVME), 2);
    let copy = clone("nvme@one", "copy");
    verify(&copy, 1);
    assert_ne!(site.lun("demo/vol/copy")["uuid"], site.lun(NVME)["uuid"]);
    write(&copy, 3);
    site.ok("snapshot create demo/vol@two");
    verify(&site.url(NVME), 2);
    drop(server);

    let server = site.serve("");
    let listed = site.json("snapshot list");
    assert_eq!([&listed[0]["name"], &listed[1]["name"]], ["demo/vol@one", "demo/vol@two"]);
    let (first, second) = (clone("nvme@one", "first"), clone("copy@two", "second"));
    site.refuses("snapshot delete demo/vol@one", &["demo/vol@one", "--yes"]);
    for doomed in
        ["snapshot demo/vol@one", "snapshot demo/vol@two", "lun demo/vol/nvme", "lun demo/vol/copy"]
    {
        site.ok(&format!("{} --yes", doomed.replace(' ', " delete ")));
    }
    assert_eq!(site.json("snapshot list"), serde_json::json!([]));
    verify(&first, 1);
    verify(&second, 3);
    server.stop();
    let drives = (0..6).map(|index| site.demo_drive(index));
    succeeded(run(site.command("check").args(drives), ""));
}

#[test]
fn wrong_names_are_refused_with_the_way_out() {
    let site = Site::new();
    let _server = site.serve("--demo");
    site.ok("snapshot create demo/vol@one");
    for (line, cause) in [
        ("snapshot create demo/vol@one", "already exists"),
        ("snapshot create demo/none@one", "volume none does not exist"),
        ("snapshot create none/vol@one", "no pool none"),
        ("snapshot create demo/vol", "POOL/VOLUME@NAME"),
        ("snapshot create demo/vol/nvme@two", "whole volume"),
        ("snapshot create demo/vol@a@b", "letters, digits"),
        ("snapshot delete demo/vol@two --yes", "no snapshot"),
        ("lun clone demo/vol/nvme demo/vol/new", "snapshot create"),
        ("lun clone demo/vol/nvme@two demo/vol/new", "vol/nvme@two does not exist"),
        ("lun clone demo/vol/nvme@one demo/vol/iscsi", "exists"),
        ("lun clone demo/vol/nvme@one demo/other/new", "demo/vol/new"),
    ] {
        site.refuses(line, &[cause]);
    }
    assert_eq!(site.json("lun list").as_array().unwrap().len(), 2);
}

#[test]
fn a_restore_brings_back_one_lun_or_all_and_keeps_identities_and_newer_luns() {
    let site = Site::new();
    let server = site.serve("--demo");
    let before = site.json("lun list");
    let fill = |seed| [NVME, ISCSI].map(|name| write(&site.url(name), seed));
    fill(1);
    site.ok("snapshot create demo/vol@one");
    fill(2);
    site.ok(&format!("lun resize {NVME} --size 2G"));
    site.refuses("snapshot restore demo/vol/nvme@one", &["demo/vol/nvme since", "--yes"]);
    site.refuses("snapshot restore demo/vol/none@one --yes", &["no LUN"]);
    site.refuses("snapshot restore demo/vol@two --yes", &["no snapshot"]);
    eventually("the hosts to leave", || site.json("host list") == serde_json::json!([]));
    let restored = site.json("snapshot restore demo/vol/nvme@one --yes");
    assert!(["uuid", "nqn", "size_bytes"].iter().all(|key| restored[0][key] == before[1][key]));
    verify(&site.url(NVME), 1);
    verify(&site.url(ISCSI), 2);

    write(&site.url(NVME), 3);
    site.ok(&format!("lun delete {ISCSI} --yes"));
    site.ok("lun create demo/vol/newer --size 1M");
    let mut commands = ["", " --force"]
        .map(|force| site.command(&format!("snapshot restore demo/vol@one --yes{force}")));
    let session = async move |lun: Connection| {
        refused(run(&mut commands[0], ""), &["is connected to demo/vol/nvme", "--force"]);
        lun.read(0, 4096).await.unwrap();
        succeeded(run(&mut commands[1], ""));
        lun.read(0, 4096).await.is_err()
    };
    assert!(connected(&site.url(NVME), None, session).unwrap(), "the host was not cut off");
    verify(&site.url(NVME), 1);
    site.ok(&format!("lun export {ISCSI} --iscsi --any-host"));
    drop(server);
    let _server = site.serve("");
    verify(&site.url(NVME), 1);
    verify(&site.url(ISCSI), 1);
    site.lun("demo/vol/newer");
}

#[test]
fn a_snapshot_is_exported_read_only_under_its_own_identity_and_read_by_topspin() {
    let site = Site::new();
    let server = site.serve("--demo");
    let name = "demo/vol/nvme@one";
    write(&site.url(NVME), 1);
    site.ok("snapshot create demo/vol@one");
    write(&site.url(NVME), 2);
    let before = site.json(&format!("lun export {name} --nvme --iscsi --any-host"));
    assert!(["uuid", "nqn"].iter().all(|key| before[key] != site.lun(NVME)[key]));
    drop(server);

    let _server = site.serve("");
    let lun = site.lun(name);
    assert_eq!(lun["nqn"], before["nqn"]);
    for url in [nvme_url(&lun), iscsi_url(&lun)] {
        let write = async |lun: Connection| lun.write(0, poller::Payload::zeroed(4096)).await;
        assert!(connected(&url, None, write).unwrap().is_err());
        verify(&url, 1);
    }
    eventually("a read by TopSpin", || site.json("stats")["reads"]["topspin"] != 0);
    for line in ["lun delete @ --yes", "lun resize @ --size 2G", "lun limit @ --iops 100"] {
        site.refuses(&line.replace('@', name), &["cannot change"]);
    }
    site.refuses("snapshot delete demo/vol@one --yes", &["lun unexport demo/vol/nvme@one"]);
    site.ok(&format!("lun unexport {name}"));
    assert!(!admits(&nvme_url(&lun), "nqn.2026-12.test:one"));
    assert_eq!(site.json("lun list").as_array().unwrap().len(), 2);
    site.ok("snapshot delete demo/vol@one --yes");
}

#[test]
fn the_list_shows_what_each_snapshot_alone_holds() {
    let site = Site::new();
    let _server = site.serve("--demo");
    for (seed, name) in [(1, "own"), (2, "shared")] {
        write(&site.url(NVME), seed);
        site.ok(&format!("snapshot create demo/vol@{name}"));
    }
    let listed = site.json("snapshot list demo/vol");
    let frees = [0, 1].map(|index| listed[index]["frees_bytes"].as_u64().unwrap() >> 10);
    assert!((256..300).contains(&frees[0]) && frees[1] == 0, "{listed}");
    assert!(site.json("snapshot list --no-space")[0]["frees_bytes"].is_null());
    site.refuses("snapshot list demo/none", &["no volume"]);
}

#[test]
fn a_volume_keeps_its_quota_and_schedule_and_is_deleted_only_when_empty() {
    let site = Site::new();
    let server = site.serve("--demo");
    site.ok("volume create demo/small --quota 4M");
    site.refuses("volume create demo/small", &["exists"]);
    site.refuses("volume quota demo/small 10", &["10G"]);
    site.ok("snapshot schedule demo/vol --hourly 6 --daily 2");
    site.ok("snapshot schedule demo/vol --daily 0 --weekly 1");
    site.refuses("snapshot schedule demo/vol --hourly 2000", &["1023"]);
    drop(server);

    let _server = site.serve("");
    let schedule = serde_json::json!({"hourly": 6, "daily": 0, "weekly": 1});
    assert_eq!(site.json("snapshot schedule demo/vol")["schedule"], schedule);
    std::fs::write(site.path("image"), vec![1; 16 << 20]).unwrap();
    site.refuses("lun load demo/small/db image", &["quota"]);
    assert!(site.json("volume quota demo/small none")["quota_bytes"].is_null());
    site.ok("lun load demo/small/db image");
    site.refuses("volume delete demo/small", &["not empty"]);
    site.ok("lun delete demo/small/db --yes");
    site.ok("volume delete demo/small");
    assert_eq!(site.json("volume list").as_array().unwrap().len(), 1);
}
