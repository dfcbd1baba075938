//! Loading and dumping raw images.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::{Command, Output};

use crate::harness::*;

const MIB: usize = 1 << 20;

/// Runs `script` in the site's folder, with `stroop` on the path.
fn shell(site: &Site, script: &str) -> Output {
    let script = format!("set -o pipefail; stroop() {{ \"$0\" \"$@\"; }}; {script}");
    let mut command = Command::new("bash");
    command.args(["-c", &script, BINARY]).env("STROOP_DIR", &site.dir).current_dir(site.path(""));
    run(&mut command, "")
}

/// Writes a sparse file with data across the edges of chunks, and a ragged end. Gives it padded.
fn image(site: &Site, name: &str, seed: u64) -> Vec<u8> {
    let (file, mut whole) = (File::create(site.path(name)).unwrap(), vec![0; 40 * MIB + 4096]);
    for (at, len) in [(5000, 100), (MIB - 1, 2 * MIB), (17 * MIB + 8192, 1), (40 * MIB - 9, 521)] {
        fastrand::Rng::with_seed(seed + at as u64).fill(&mut whole[at..at + len]);
        file.write_all_at(&whole[at..at + len], at as u64).unwrap();
    }
    whole
}

#[track_caller]
fn holds(site: &Site, lun: &str, wanted: &[u8]) {
    let dumped = shell(site, &format!("stroop lun dump {lun} - | cat >piped"));
    assert_eq!(succeeded(dumped), "");
    assert!(fs::read(site.path("piped")).unwrap() == wanted, "{lun} holds something else");
}

#[test]
fn an_image_comes_back_with_its_bytes_and_its_holes_through_files_and_pipes() {
    let site = Site::new();
    let server = site.serve("--demo");
    let wanted = image(&site, "disk", 1);
    let loaded = site.json("lun load demo/vms/file disk");
    assert_eq!(loaded["size_bytes"], 40 * MIB + 512);
    succeeded(shell(&site, "cat disk | stroop lun load demo/vms/pipe - --block-size 4096"));
    drop(server);

    let _server = site.serve("");
    site.ok("snapshot create demo/vms@now");
    for (lun, block_size) in [("demo/vms/file", 512), ("demo/vms/pipe", 4096)] {
        holds(&site, lun, &wanted);
        let lun = site.lun(lun);
        assert_eq!(lun["block_size"], block_size);
        assert_eq!(lun["used_bytes"], loaded["data_bytes"]);
    }
    assert_eq!(site.json("lun dump demo/vms/pipe@now copy")["data_bytes"], loaded["data_bytes"]);
    assert!(fs::read(site.path("copy")).unwrap() == wanted);
    assert!(site.path("copy").metadata().unwrap().blocks() * 512 < 3 * MIB as u64);
}

#[test]
fn a_huge_sparse_image_costs_only_its_data() {
    let site = Site::new();
    let _server = site.serve("--demo");
    let (file, at) = (File::create(site.path("huge")).unwrap(), 3 << 38);
    file.write_all_at(b"needle", at).and_then(|()| file.set_len(1 << 40)).unwrap();
    site.ok("lun load demo/vms/huge huge");
    assert_eq!(site.json("lun dump demo/vms/huge copy")["data_bytes"], 4096);
    let (copy, mut found) = (File::open(site.path("copy")).unwrap(), [0; 6]);
    copy.read_exact_at(&mut found, at).unwrap();
    assert_eq!((&found, copy.metadata().unwrap().len()), (b"needle", 1 << 40));
}

#[test]
fn nothing_is_overwritten_unasked_or_by_a_load_that_cannot_work() {
    let site = Site::new();
    let _server = site.serve("--demo");
    let first = image(&site, "first", 1);
    site.ok("lun create demo/vms/db --size 40964K");
    site.ok("lun load demo/vms/db first");
    fs::write(site.path("short"), "short").unwrap();
    File::create(site.path("long")).unwrap().set_len(1 << 30).unwrap();
    let drive = site.demo_drive(0).display().to_string();
    for (line, cause) in [
        ("lun load demo/vms/db short", "--yes"),
        ("lun load demo/vms/db long --yes", "lun resize"),
        ("lun load demo/vms/db - --yes", "it is empty"),
        ("lun load demo/vms/db none --yes", "No such file"),
        ("lun load demo/vms/db state --yes", "directory"),
        ("lun load demo/vms/db short --yes --block-size 512", "blocks of 4096"),
        ("lun load demo/vms/db@a short --yes", "cannot change"),
        ("lun dump demo/vms/db short", "--yes"),
        (&format!("lun dump demo/vms/db {drive} --yes"), "in use"),
        ("lun dump demo/vms/db /dev/full", "No space"),
    ] {
        site.refuses(line, &[cause]);
    }
    refused(shell(&site, "cat first | stroop lun load demo/vms/new - --size 1M"), &["not made"]);
    site.refuses("lun delete demo/vms/new --yes", &["no LUN"]);

    let url = nvme_url(&site.json("lun export demo/vms/db --nvme --any-host"));
    let commands = ["lun load demo/vms/db short --yes", "lun dump demo/vms/db out"];
    let mut commands = commands.map(|line| site.command(line));
    let outputs =
        connected(&url, None, async move |_lun| commands.each_mut().map(|it| run(it, "")));
    outputs.unwrap().into_iter().for_each(|output| refused(output, &["is connected"]));
    eventually("the host to leave", || site.json("host list") == serde_json::json!([]));
    holds(&site, "demo/vms/db", &first);
    assert_eq!(fs::read(site.path("short")).unwrap(), b"short");

    site.ok("lun load demo/vms/db short --yes");
    holds(&site, "demo/vms/db", &[b"short", &vec![0; first.len() - 5][..]].concat());
}

#[test]
fn other_formats_are_named_with_a_command_that_a_shell_reads_rightly() {
    let site = Site::new();
    let _server = site.serve("--demo");
    let name = "o'brien's $disk: 盘";
    for (magic, format) in
        [(&b"QFI\xfb\0\0\0\x03"[..], "qcow2"), (b"KDMV", "vmdk"), (b"vhdxfile", "vhdx")]
    {
        fs::write(site.path(name), magic).unwrap();
        let output = run(site.command("lun load demo/vms/db").arg(name), "");
        let message = String::from_utf8(output.stderr.clone()).unwrap();
        refused(output, &[&format!("-f {format} -O raw")]);
        let line = message.lines().find(|line| line.contains("qemu-img")).unwrap();
        let words = shell(&site, &format!("qemu-img() {{ echo \"$7\"; false; }}; {line}")).stdout;
        assert_eq!(String::from_utf8(words).unwrap().trim(), site.path(name).to_str().unwrap());
    }
    refused(shell(&site, "echo data | gzip | stroop lun load demo/vms/db -"), &["gzip -dc"]);
    succeeded(run(site.command("lun load demo/vms/db --raw").arg(name), ""));
}
