//! Creating and reopening pools.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, symlink};

use crate::harness::*;

/// Makes `tank` on the drives `a` to `f`, with data in `tank/v/l`.
fn tank(site: &Site) {
    site.drives("a b c d e f");
    site.ok("pool create tank a b c d e f");
    site.ok("lun create tank/v/l --size 64M");
    site.ok("lun export tank/v/l --nvme --any-host");
    write(&site.url("tank/v/l"), 1);
}

#[test]
fn a_pool_is_found_by_its_labels_after_its_drives_swap_names() {
    let site = Site::new();
    let server = site.serve("");
    tank(&site);
    site.drives("w x y z");
    site.ok("pool create other w x y z");
    drop(server);
    for (from, to) in [("a", "spare"), ("f", "a"), ("w", "f"), ("spare", "w")] {
        fs::rename(site.path(from), site.path(to)).unwrap();
    }
    // Twice, since the first start changes the list of drives.
    for _ in 0..2 {
        let _server = site.serve("");
        let pools = site.json("pool list");
        assert!(pools[0]["state"] == "online" && pools[1]["state"] == "online", "{pools}");
        assert!(
            pools[1]["used_bytes"].as_u64().unwrap() < pools[1]["size_bytes"].as_u64().unwrap()
        );
        verify(&site.url("tank/v/l"), 1);
    }
}

#[test]
fn a_faulted_pool_names_its_missing_drives_keeps_the_rest_and_comes_back() {
    let site = Site::new();
    let server = site.serve("");
    tank(&site);
    server.stop();
    let gone = ["a", "c", "e"].map(|name| (site.path(name), site.path(&format!("{name}.away"))));
    gone.iter().for_each(|(place, away)| fs::rename(place, away).unwrap());

    let server = site.serve("");
    let status = site.json("pool status tank");
    assert_eq!(status["state"], "faulted");
    let missing =
        status["drives"].as_array().unwrap().iter().filter(|drive| drive["state"] == "missing");
    let missing: Vec<&str> = missing.map(|drive| text(&drive["path"])).collect();
    assert_eq!(missing, gone.each_ref().map(|(place, _)| place.to_str().unwrap()));
    site.drives("w x y z");
    site.refuses("pool create tank w x y z --force --yes", &["tank exists"]);
    site.refuses("pool create new b x y z --force --yes", &["faulted pool tank"]);
    site.refuses("pool create new a.away x y z --force --yes", &["faulted pool tank"]);
    site.refuses("lun create tank/v/new --size 1G", &["faulted"]);
    site.ok("pool create new w x y z");
    server.stop();

    gone.iter().for_each(|(place, away)| fs::rename(away, place).unwrap());
    let _server = site.serve("");
    assert_eq!(site.json("pool status tank")["state"], "online");
    verify(&site.url("tank/v/l"), 1);
}

#[test]
fn unfit_drives_are_refused_by_name_even_with_force() {
    let site = Site::new();
    let _server = site.serve("");
    tank(&site);
    site.drives("x y z locked");
    File::create(site.path("small")).unwrap().set_len(255 << 20).unwrap();
    symlink("x", site.path("link")).unwrap();
    fs::hard_link(site.path("x"), site.path("twin")).unwrap();
    fs::create_dir(site.path("folder")).unwrap();
    let locked = File::open(site.path("locked")).unwrap();
    locked.lock().unwrap();
    for (drive, cause) in [
        ("x", "twice"),
        ("link", "twice"),
        ("twin", "twice"),
        ("small", "256 MiB"),
        ("absent", "No such file"),
        ("folder", "neither a block device"),
        ("a", "pool tank"),
        ("locked", "in use"),
    ] {
        let path = site.path(drive);
        site.refuses(
            &format!("pool create new x y z {drive} --force --yes"),
            &[path.to_str().unwrap(), cause],
        );
    }
    site.refuses("pool create new x y z", &["4 or more"]);
    site.refuses("pool create a/b x y z locked", &["letters, digits"]);
    site.refuses("pool status new", &["no pool new"]);
    assert!(ends(&site.path("x")).iter().all(|byte| *byte == 0));
    verify(&site.url("tank/v/l"), 1);
}

#[test]
fn a_drive_that_holds_something_is_erased_only_by_force_and_consent() {
    let (site, elsewhere) = (Site::new(), Site::new());
    let server = elsewhere.serve("");
    tank(&elsewhere);
    server.stop();
    fs::rename(elsewhere.path("a"), site.path("foreign")).unwrap();
    site.drives("gpt ext4 vmfs");
    let marks: [(_, u64, &[u8]); 3] = [
        ("gpt", 512, b"EFI PART"),
        ("ext4", 1080, &[0x53, 0xef]),
        ("vmfs", 1 << 20, &[0x0d, 0xd0, 1, 0xc0]),
    ];
    let open = |name| File::options().read(true).write(true).open(site.path(name)).unwrap();
    marks.iter().for_each(|(name, at, magic)| open(name).write_all_at(magic, *at).unwrap());
    let still_marked = || {
        marks.map(|(name, at, magic)| {
            let mut found = vec![0; magic.len()];
            open(name).read_exact_at(&mut found, at).unwrap();
            found == magic
        })
    };

    let _server = site.serve("");
    let (create, label) = ("pool create new gpt ext4 vmfs foreign", ends(&site.path("foreign")));
    site.refuses(
        create,
        &["partition table", "ext4 file system", "VMFS", "pool \"tank\"", "--force"],
    );
    site.refuses(&format!("{create} --yes"), &["--force"]);
    site.refuses(&format!("{create} --force"), &["partition table", "--yes"]);
    assert!(still_marked() == [true; 3] && ends(&site.path("foreign")) == label);
    assert_eq!(site.json(&format!("{create} --force --yes"))["state"], "online");
    assert_eq!(still_marked(), [false; 3]);
}

#[test]
fn a_creation_that_was_cut_short_is_kept_if_whole_and_otherwise_forgotten() {
    let site = Site::new();
    let server = site.serve("");
    tank(&site);
    server.stop();
    site.drives("w x y z");
    let listed = |name: &str, drives: &str| {
        let drive = |name| serde_json::json!({"path": site.path(name), "block_device": false});
        let drives: Vec<_> = drives.split(' ').map(drive).collect();
        serde_json::json!({"name": name, "uuid": null, "drives": drives})
    };
    let pools = [listed("tank", "a b c d e f"), listed("new", "w x y z")];
    let list = serde_json::json!({"version": 1, "pools": pools});
    fs::write(site.dir.join("drives.json"), list.to_string()).unwrap();
    let _server = site.serve("");
    verify(&site.url("tank/v/l"), 1);
    site.ok("pool create new w x y z");
}
