//! What the server tells others: metrics, logs, history and readiness.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use serde_json::Value;

use crate::harness::*;

fn log(server: &Server) -> Vec<Value> {
    server.log().lines().map(|line| serde_json::from_str(line).expect(line)).collect()
}

fn get(server: &Server, line: &str) -> String {
    let entry = log(server).into_iter().find(|entry| entry["metrics"].is_string()).unwrap();
    let (mut stream, mut answer) =
        (TcpStream::connect(text(&entry["metrics"])).unwrap(), String::new());
    write!(stream, "{line} HTTP/1.1\r\nHost: test\r\n\r\n").unwrap();
    stream.read_to_string(&mut answer).unwrap();
    answer
}

/// Each series, which must be there only once, and its value.
fn scrape(server: &Server) -> BTreeMap<String, f64> {
    let (answer, mut all) = (get(server, "GET /metrics"), BTreeMap::new());
    for line in answer.split_once("\r\n\r\n").unwrap().1.lines().filter(|it| !it.starts_with('#')) {
        let (series, value) = line.strip_prefix("stroop_").expect(line).rsplit_once(' ').unwrap();
        assert!(all.insert(series.to_owned(), value.parse().unwrap()).is_none(), "{line}");
    }
    all
}

#[test]
fn metrics_follow_the_load_and_the_health_and_keep_odd_paths_as_text() {
    let site = Site::new();
    let flags = "--demo --log-format json --metrics 127.0.0.1:0";
    let server = site.serve(flags);
    let odd = "a \"b\"\\\n盘";
    site.drives("b c d");
    File::create(site.path(odd)).unwrap().set_len(256 << 20).unwrap();
    succeeded(run(site.command("pool create tank b c d").arg(odd), ""));
    write(&site.url(NVME), 1);
    let of = r#"{pool="demo",lun="demo/vol/nvme",op="write""#;
    eventually("the write", || scrape(&server)[&format!("lun_bytes_total{of}}}")] == 262_144.0);
    let all = scrape(&server);
    assert!(all[&format!("lun_latency_seconds_bucket{of},le=\"+Inf\"}}")] >= 1.0);
    assert!(all[r#"stage_seconds_total{op="write",stage="log"}"#] > 0.0);
    assert_eq!(all[r#"pool_state{pool="tank",state="online"}"#], 1.0);
    assert!(all.keys().any(|series| series.contains(r#"/a \"b\"\\\n盘""#)));
    for line in ["GET /v1/luns", "DELETE /metrics"] {
        assert!(get(&server, line).starts_with("HTTP/1.1 404"));
    }
    server.stop();

    for gone in [site.demo_drive(1), site.path("b"), site.path("c"), site.path(odd)] {
        fs::remove_file(gone).unwrap();
    }
    let all = scrape(&site.serve(flags));
    assert_eq!(all[r#"pool_state{pool="demo",state="degraded"}"#], 1.0);
    assert_eq!(all[r#"pool_state{pool="tank",state="faulted"}"#], 1.0);
    let is_out =
        |(series, value): &(&String, &f64)| series.starts_with("drive_online") && **value == 0.0;
    assert_eq!(all.iter().filter(is_out).count(), 4);
}

#[test]
fn the_history_has_what_took_effect_and_moves_with_the_pool() {
    let (site, other) = (Site::new(), Site::new());
    site.drives("a b c d");
    let server = site.serve("--log-format json");
    site.ok("pool create tank a b c d");
    let commands = [
        "volume create tank/vms --quota 1G",
        "lun create tank/vms/db --size 1536M --block-size 512",
        "lun export tank/vms/db --nvme --any-host",
        "lun limit tank/vms/db --iops 500 --bandwidth none",
        "snapshot create tank/vms@one",
        "lun resize tank/vms/db --size 2G",
        "pool scrub tank",
        "pool export tank",
    ];
    for command in commands {
        site.ok(command);
        site.refuses("snapshot create tank/none@one", &[]);
    }
    assert!(log(&server).iter().any(|it| it["pool"] == "tank" && it["command"] == commands[1]));
    let _server = other.serve("");
    succeeded(run(other.command("pool import tank").arg(site.path("")), ""));
    let history = other.json("pool history tank");
    let all: Vec<&str> =
        history.as_array().unwrap().iter().map(|it| text(&it["command"])).collect();
    let [first, middle @ .., last] = &all[..] else { panic!("{history}") };
    assert!(first.starts_with("pool create tank /") && last.starts_with("pool import tank /"));
    assert_eq!(middle, commands);
}

#[test]
fn systemd_is_told_when_hosts_can_connect_and_when_the_server_stops() {
    let site = Site::new();
    let manager = UnixDatagram::bind(site.path("notify")).unwrap();
    manager.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let next = || {
        let mut bytes = [0; 64];
        let len = manager.recv(&mut bytes).unwrap();
        bytes[..len].to_vec()
    };
    let mut command = site.command("serve --demo");
    let server = site.spawn(command.args(FREE_PORTS).env("NOTIFY_SOCKET", site.path("notify")));
    assert_eq!(next(), b"READY=1");
    assert!(server.log().contains("listening"));
    server.stop();
    assert_eq!(next(), b"STOPPING=1");
}

#[test]
fn a_server_that_cannot_start_says_so_in_the_format_of_its_log() {
    let site = Site::new();
    let mut server = site.spawn(&mut site.command("serve --log-format json --nvme-port 3260"));
    assert_eq!(server.finish().status.code(), Some(1));
    assert!(text(&log(&server)[0]["message"]).contains("must differ"));
}
