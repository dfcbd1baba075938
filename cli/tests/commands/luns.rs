//! LUNs, exports, read paths and figures.

use std::fs;

use bench::initiator::Initiator;

use crate::harness::*;

const NQN: &str = "nqn.2026-12.test:one";
const IQN: &str = "iqn.2026-12.test:one";

#[test]
fn sizes_and_names_follow_the_stated_rules() {
    let site = Site::new();
    let _server = site.serve("--demo");
    let lun = site.json("lun create demo/new/big --size 1.5T --block-size 512");
    assert_eq!((&lun["size_bytes"], &lun["block_size"]), (&(3u64 << 39).into(), &512.into()));
    assert_eq!(site.json("lun create demo/new/odd --size 5000")["size_bytes"], 8192);
    site.refuses("lun create demo/new/big --size 1G", &["exists"]);
    site.refuses("lun create none/new/a --size 1G", &["no pool none"]);
    site.refuses("lun create demo/a --size 1G", &["POOL/VOLUME/LUN"]);
    site.refuses("lun create demo/new/a --size 0", &["10G"]);
    site.refuses("lun create demo/new/a --size 15E", &["demo/new/a"]);
    site.refuses("lun create demo/new/a --size 1G --block-size 1024", &["4096"]);
    for name in ["a b", "a'b", "a@b", "盘", "..", "-a", "", "a\nb", &"a".repeat(61)] {
        let mut command = site.command("lun create --size 1G");
        refused(run(command.arg(format!("demo/new/{name}")), ""), &["letters, digits"]);
    }
    let iqns = ["A_b", "a-b"].map(|name| {
        site.ok(&format!("lun create demo/new/{name} --size 1M"));
        site.json(&format!("lun export demo/new/{name} --iscsi --any-host"))["iqn"].clone()
    });
    assert!(iqns[0] != iqns[1] && iqns.iter().all(|iqn| text(iqn).contains(":demo:new:a-b:")));
}

#[test]
fn only_listed_hosts_get_in_before_and_after_a_kill() {
    let site = Site::new();
    let server = site.serve("--demo");
    let before = site.json(&format!("lun export {NVME} --nvme --iscsi --host {NQN} --host {IQN}"));
    let check = |lun: &serde_json::Value| {
        assert!(admits(&nvme_url(lun), NQN) && admits(&iscsi_url(lun), IQN));
        assert!(!admits(&nvme_url(lun), "nqn.2026-12.test:two"));
        assert!(!admits(&iscsi_url(lun), "iqn.2026-12.test:two"));
    };
    check(&before);
    drop(server);
    let _server = site.serve("");
    let after = site.lun(NVME);
    assert!(["nqn", "nsid", "iqn", "lun"].iter().all(|key| before[key] == after[key]));
    check(&after);

    for (flags, cause) in [
        ("--nvme", "--any-host"),
        ("--any-host", "--iscsi"),
        ("--nvme --any-host --host nqn.2026-12.test:a", "cannot be used with"),
        ("--nvme --host laptop", "/etc/nvme/hostnqn"),
        ("--iscsi --host nqn.2026-12.test:a", "not an IQN"),
        ("--nvme --iscsi --host nqn.2026-12.test:a", "--iscsi needs"),
        ("--nvme --iscsi --host nqn.2026-12.test:a --host iqn.bad", "not an IQN"),
    ] {
        site.refuses(&format!("lun export {NVME} {flags}"), &[cause]);
    }
    assert_eq!(site.lun(NVME), after);
}

#[test]
fn each_protocol_is_exported_and_withdrawn_without_disturbing_the_other() {
    let site = Site::new();
    let _server = site.serve("--demo");
    let lun = site.json(&format!("lun export {NVME} --iscsi --any-host"));
    write(&nvme_url(&lun), 1);
    verify(&iscsi_url(&lun), 1);
    site.ok(&format!("lun unexport {NVME} --iscsi"));
    assert!(admits(&nvme_url(&lun), NQN) && !admits(&iscsi_url(&lun), IQN));
    site.ok(&format!("lun unexport {NVME}"));
    assert!(!admits(&nvme_url(&lun), NQN));
    site.ok(&format!("lun export {NVME} --nvme --any-host"));
    verify(&nvme_url(&lun), 1);
}

#[test]
fn deleting_needs_consent_cuts_hosts_off_and_lasts() {
    let site = Site::new();
    let server = site.serve("--demo");
    let url = site.url(NVME);
    write(&url, 2);
    site.refuses(&format!("lun delete {NVME}"), &[NVME, "--yes"]);
    verify(&url, 2);
    let mut delete = site.command(&format!("lun delete {NVME} --yes"));
    let read_after_deletion = async move |lun: bench::initiator::Connection| {
        succeeded(run(&mut delete, ""));
        lun.read(0, 4096).await
    };
    assert!(connected(&url, None, read_after_deletion).unwrap().is_err());
    drop(server);
    let _server = site.serve("--demo");
    site.refuses(&format!("lun delete {NVME} --yes"), &["no LUN"]);
}

#[test]
fn chap_secrets_are_enforced_and_never_shown() {
    let site = Site::new();
    let server = site.serve("--demo");
    let (secret, mutual) = ("host's own hush-1", "target's own hush-2");
    fs::write(site.path("mutual"), format!("\u{feff}{mutual}\r\n")).unwrap();
    let export =
        format!("lun export {ISCSI} --iscsi --any-host --chap-user o'brien --chap-secret-file -");
    let both = format!("{export} --mutual-chap-user box --mutual-chap-secret-file mutual");
    let mut said = Vec::new();
    for (line, input, cause) in [
        (&export, "hush", "12 to 255"),
        (&export, "hush hush hush\nhush", "several lines"),
        (&both, mutual, "different secret"),
        (&export.replace("file -", "file hush-hush-hush"), "", "readable file"),
    ] {
        let output = run(&mut site.command(line), input);
        said.push(String::from_utf8(output.stderr.clone()).unwrap());
        refused(output, &[cause]);
    }
    assert!(admits(&site.url(ISCSI), IQN));
    let printed = succeeded(run(&mut site.command(&both), secret));
    assert!(printed.contains(r"-v 'o'\''brien'") && printed.contains("password_in"), "{printed}");
    assert!(!admits(&site.url(ISCSI), IQN));
    said.extend([printed, site.ok("lun list"), site.ok("lun list --json"), server.log()]);
    drop(server);

    let server = site.serve("--demo");
    assert!(!admits(&site.url(ISCSI), IQN));
    said.extend([
        server.log(),
        server.printed(),
        fs::read_to_string(site.dir.join("drives.json")).unwrap(),
    ]);
    assert!(!said.concat().contains("hush"), "{said:?}");
}

#[test]
fn reads_are_counted_on_the_path_that_is_chosen() {
    let site = Site::new();
    let server = site.serve("--demo");
    write(&site.url(NVME), 3);
    server.stop();
    let _server = site.serve("--read-path legacy");
    assert_eq!(site.ok("read-path"), "legacy\n");
    for (done, path) in (1..).zip(["legacy", "fastpath", "topspin"]) {
        assert_eq!(site.json(&format!("read-path {path}"))["read_path"], path);
        let read = async |lun: bench::initiator::Connection| {
            for block in 0..20 {
                lun.read(block * 4096, 4096).await.unwrap();
            }
        };
        connected(&site.url(NVME), None, read).unwrap();
        eventually("the reads to be counted", || {
            site.json("stats")["luns"][1]["read"]["requests"] == 20 * done
        });
        let stats = site.json("stats");
        assert_eq!(
            (text(&stats["read_path"]), &stats["reads"][path]),
            (path, &20.into()),
            "{stats}"
        );
    }
    let stats = site.json("stats");
    let stages = stats["read_latency"]["stages"].as_object().unwrap().values();
    let sum: u64 = stages.map(|stage| stage["sum_ns"].as_u64().unwrap()).sum();
    assert!(sum > 0 && stats["read_latency"]["total"]["sum_ns"] == sum);
    assert_eq!(stats["luns"][1]["read"]["bytes"], 60 * 4096);
    assert!(site.ok("stats").contains("finished on fastpath"));
    // The reads were before the interval.
    assert_eq!(site.json("top")["luns"][1]["read"]["requests"], 0);
    site.refuses("top", &["terminal"]);
}
