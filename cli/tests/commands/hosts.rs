//! Connected hosts: seeing them, limiting them, cutting them off, and their several paths.

use std::time::{Duration, Instant};

use bench::initiator::{Connection, Initiator};
use futures_util::future::{join, join_all};
use poller::Payload;
use serde_json::{Value, json};

use crate::harness::*;

const NQN: &str = "nqn.2026-12.test:o'ne";
const IQN: &str = "iqn.2026-12.test:o'ne";

/// Opens one LUN to two hosts on each protocol, and gives the URL and first host of each.
fn export(site: &Site) -> [(String, &'static str); 2] {
    let others = "--host nqn.2026-12.test:two --host iqn.2026-12.test:two";
    let lun =
        site.json(&format!("lun export {NVME} --nvme --iscsi --host {NQN} --host {IQN} {others}"));
    [(nvme_url(&lun), NQN), (iscsi_url(&lun), IQN)]
}

#[test]
fn a_host_is_listed_until_its_access_goes_and_its_waiting_writes_never_land() {
    let site = Site::new();
    let _server = site.serve("--demo");
    site.ok(&format!("lun limit {NVME} --iops 10"));
    for ((url, host), offset) in export(&site).into_iter().zip([0, 1 << 20]) {
        let mut list = site.command("host list --json");
        let mut revoke = site.command(&format!("lun unexport {NVME} --host {host}"));
        let session = async move |lun: Connection| {
            let listed: Value = serde_json::from_str(&succeeded(run(&mut list, ""))).unwrap();
            let write = |block: u64| lun.write(offset + block * 4096, Payload::copy_of(&[1; 4096]));
            let cut = async {
                poller::sleep(Duration::from_millis(200)).await;
                succeeded(run(&mut revoke, ""));
            };
            let (written, ()) = join(join_all((0..100).map(write)), cut).await;
            (listed, written.iter().filter(|outcome| outcome.is_ok()).count())
        };
        let (listed, acknowledged) = connected(&url, Some(host), session).unwrap();
        assert_eq!(listed.as_array().unwrap().len(), 1, "{listed}");
        assert_eq!([&listed[0]["host"], &listed[0]["lun"]], [host, NVME]);
        assert_eq!(site.json("host list"), json!([]));
        let other = host.replace("o'ne", "two");
        assert!(!admits(&url, host));
        let read =
            async move |lun: Connection| lun.read(offset, 100 * 4096).await.unwrap().to_vec();
        let data = connected(&url, Some(&other), read).unwrap();
        let landed = data.chunks(4096).filter(|block| block[0] == 1).count();
        assert!((acknowledged..100).contains(&landed), "{acknowledged} of {landed}");
        eventually("the reader to leave", || site.json("host list") == json!([]));
    }
    site.refuses(&format!("lun unexport {NVME} --host {NQN}"), &["does not list"]);
    site.refuses(&format!("lun unexport {ISCSI} --host {IQN}"), &["any host"]);
    let lun = site.json(&format!("lun unexport {NVME} --host IQN.2026-12.test:TWO"));
    assert!(lun["iqn"].is_null() && lun["nvme_hosts"] == json!(["nqn.2026-12.test:two"]));
    assert!(site.ok("pool history demo").contains(r"--host 'nqn.2026-12.test:o'\''ne'"));
}

/// How long `count` reads and as many writes of `len` bytes take, all at once.
fn time(url: &str, host: &str, count: usize, len: usize) -> Duration {
    let load = async move |lun: Connection| {
        let began = Instant::now();
        let reads = join_all((0..count).map(|_| lun.read(0, len)));
        let writes = join_all((0..count).map(|_| lun.write(0, Payload::zeroed(len))));
        let (reads, writes) = join(reads, writes).await;
        assert!(reads.iter().all(Result::is_ok) && writes.iter().all(Result::is_ok));
        began.elapsed()
    };
    connected(url, Some(host), load).unwrap()
}

#[test]
fn limits_hold_reads_and_writes_back_on_both_protocols_and_outlast_a_kill() {
    let site = Site::new();
    let server = site.serve("--demo");
    site.ok(&format!("lun limit {NVME} --iops 100"));
    site.ok(&format!("lun limit {NVME} --bandwidth 10MiB/s"));
    drop(server);
    let _server = site.serve("");
    assert_eq!(site.lun(NVME)["limits"], json!({"iops": 100, "bytes_per_second": 10 << 20}));
    // Each load is half a second's worth. A slow machine can only make it longer.
    for (url, host) in export(&site) {
        assert!(time(&url, host, 25, 4096) > Duration::from_millis(450));
        assert!(time(&url, host, 10, 256 << 10) > Duration::from_millis(450));
    }
    for (flags, cause) in [
        ("--iops 0", "none"),
        ("--iops 9", "10 IOPS"),
        ("--bandwidth 100", "1 MiB"),
        ("", "--iops"),
    ] {
        site.refuses(format!("lun limit {NVME} {flags}").trim(), &[cause]);
    }
    let lun = site.json(&format!("lun limit {NVME} --iops none"));
    assert_eq!(lun["limits"], json!({"iops": null, "bytes_per_second": 10 << 20}));
}

#[test]
fn a_quiet_host_does_not_queue_behind_another_at_a_limit() {
    let site = Site::new();
    let _server = site.serve("--demo");
    site.ok(&format!("lun limit {NVME} --iops 20"));
    let [(nvme, nqn), (iscsi, iqn)] = export(&site);
    let mut lift = site.command(&format!("lun limit {NVME} --iops none"));
    let both = async move |flood: Connection| {
        let options = bench::initiator::Options { host: Some(iqn.into()), ..Default::default() };
        let quiet = Connection::open(&iscsi.parse().unwrap(), &options).await.unwrap();
        let served = std::cell::Cell::new(0);
        let read = async |_| {
            flood.read(0, 4096).await.unwrap();
            served.set(served.get() + 1);
        };
        let probe = async {
            for _ in 0..3 {
                quiet.read(0, 4096).await.unwrap();
            }
            let overtaken_by = served.get();
            succeeded(run(&mut lift, ""));
            overtaken_by
        };
        join(join_all((0..120).map(read)), probe).await.1
    };
    assert!(connected(&nvme, Some(nqn), both).unwrap() < 60);
}

#[test]
fn a_lun_grows_under_a_connected_host_and_shrinks_only_when_told() {
    let site = Site::new();
    let server = site.serve("--demo");
    for name in [NVME, ISCSI] {
        let url = site.url(name);
        write(&url, 1);
        let mut grow = site.command(&format!("lun resize {name} --size 2T"));
        let stays = async move |lun: Connection| {
            succeeded(run(&mut grow, ""));
            // SCSI tells of the new size by failing one command.
            let first = lun.read(0, 4096).await;
            first.is_ok() || lun.read(0, 4096).await.is_ok()
        };
        assert!(connected(&url, None, stays).unwrap());
        let far = async |lun: Connection| lun.write((2 << 40) - 4096, Payload::zeroed(4096)).await;
        connected(&url, None, far).unwrap().unwrap();
        site.refuses(&format!("lun resize {name} --size 1M"), &["destroys its end", "--yes"]);
        site.refuses(&format!("lun resize {name} --size +1M --yes"), &["whole new size"]);
        site.ok(&format!("lun resize {name} --size 1M --yes"));
    }
    drop(server);
    let _server = site.serve("");
    for url in [site.url(NVME), site.url(ISCSI)] {
        assert_eq!(connected(&url, None, async |lun| lun.geometry().size).unwrap(), 1 << 20);
        verify(&url, 1);
    }
}

#[test]
fn every_address_that_is_listened_on_is_printed_and_reaches_the_same_lun() {
    let site = Site::new();
    let server = site.serve("--demo --listen 127.0.0.1 --listen ::1,127.0.0.1");
    for (name, key) in [(NVME, "nvme_address"), (ISCSI, "iscsi_address")] {
        let lun = site.lun(name);
        let [first, second] = &lun[format!("{key}es")].as_array().unwrap()[..] else {
            panic!("{lun}");
        };
        assert!(*first == lun[key] && text(second).starts_with("[::1]:"));
        write(&site.url(name), 2);
        verify(&site.url(name).replace(text(first), text(second)), 2);
    }
    assert!(server.printed().contains("-a ::1 ") && server.printed().contains("-p '[::1]:"));
}
