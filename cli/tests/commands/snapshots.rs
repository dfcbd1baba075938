//! Snapshots and clones.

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
