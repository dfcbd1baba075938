//! Starting, stopping and the demo.

use std::fs;
use std::io::Read;
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Duration;

use nix::sys::signal::Signal;
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};
use target::service::MAX_CONNECTIONS;

use crate::harness::*;

#[test]
fn the_demo_serves_both_luns_and_keeps_their_names_and_data_through_a_kill() {
    let site = Site::new();
    let server = site.serve("--demo");
    let (nvme, iscsi) = (site.lun(NVME), site.lun(ISCSI));
    assert_eq!((&nvme["block_size"], &iscsi["block_size"]), (&4096.into(), &512.into()));
    assert_eq!((&nvme["size_bytes"], &iscsi["lun"]), (&(1 << 30).into(), &0.into()));
    let printed = server.printed();
    for words in ["nvme connect", text(&nvme["nqn"]), "iscsiadm", text(&iscsi["iqn"]), "fio "] {
        assert!(printed.contains(words), "{words} is not in: {printed}");
    }
    write(&site.url(NVME), 1);
    write(&site.url(ISCSI), 2);

    // On the same ports, and without waiting for the killed server to go.
    let port = |address| text(address).rsplit_once(':').unwrap().1;
    let (nvme_port, iscsi_port) = (port(&nvme["nvme_address"]), port(&iscsi["iscsi_address"]));
    let line = format!("serve --demo --nvme-port {nvme_port} --iscsi-port {iscsi_port}");
    server.signal(Signal::SIGKILL);
    let _server = site.ready(site.spawn(&mut site.command(&line)));
    verify(&nvme_url(&nvme), 1);
    verify(&iscsi_url(&iscsi), 2);
}

#[test]
fn both_signals_stop_the_server_with_status_zero_though_hosts_are_connected() {
    let site = Site::new();
    for signal in [Signal::SIGTERM, Signal::SIGINT] {
        let mut server = site.serve("--demo");
        let _silent = TcpStream::connect(text(&site.lun(ISCSI)["iscsi_address"])).unwrap();
        let stop = async move |_lun| {
            server.signal(signal);
            server.finish()
        };
        succeeded(connected(&site.url(NVME), None, stop).unwrap());
        site.refuses("stats", &["no server is running", "stroop serve"]);
    }
}

#[test]
fn the_demo_reopens_degraded_and_is_not_made_again_while_a_drive_is_left() {
    let site = Site::new();
    let server = site.serve("--demo");
    let uuid = site.json("pool status demo")["uuid"].clone();
    write(&site.url(NVME), 3);
    server.stop();

    [0, 4]
        .map(|index| fs::remove_file(site.demo_drive(index)))
        .into_iter()
        .for_each(Result::unwrap);
    let server = site.serve("--demo");
    assert_eq!(site.json("pool status demo")["state"], "degraded");
    verify(&site.url(NVME), 3);
    server.stop();

    // Not even the loss of the list of drives makes it forget the last of them.
    [1, 2, 3]
        .map(|index| fs::remove_file(site.demo_drive(index)))
        .into_iter()
        .for_each(Result::unwrap);
    fs::remove_file(site.dir.join("drives.json")).unwrap();
    let last = ends(&site.demo_drive(5));
    let server = site.serve("--demo");
    let status = site.json("pool status demo");
    assert_eq!((text(&status["state"]), &status["uuid"]), ("faulted", &uuid));
    server.stop();
    assert!(ends(&site.demo_drive(5)) == last && !site.demo_drive(0).exists());

    fs::remove_file(site.demo_drive(5)).unwrap();
    let _server = site.serve("--demo");
    let status = site.json("pool status demo");
    assert!(status["state"] == "online" && status["uuid"] != uuid);
}

#[test]
fn the_demo_survives_a_kill_at_any_moment_of_its_first_start() {
    let mut delay = Duration::ZERO;
    for seed in 0.. {
        let site = Site::new();
        let first = site.spawn(site.command("serve --demo").args(FREE_PORTS));
        eventually("the first file", || site.dir.join("drives.json").exists());
        std::thread::sleep(delay);
        let was_ready = first.log().contains("listening");
        drop(first);
        let _server = site.serve("--demo");
        assert_eq!(site.json("pool status demo")["state"], "online", "killed after {delay:?}");
        for url in [site.url(NVME), site.url(ISCSI)] {
            write(&url, seed);
        }
        if was_ready {
            break;
        }
        delay = delay * 4 / 3 + Duration::from_micros(500);
    }
}

#[test]
fn a_copy_of_the_folder_uses_its_own_drives() {
    let (site, copy) = (Site::new(), Site::new());
    let server = site.serve("--demo");
    write(&site.url(NVME), 4);
    server.stop();
    succeeded(run(Command::new("cp").arg("-a").arg(&site.dir).arg(&copy.dir), ""));
    let _servers = (site.serve("--demo"), copy.serve("--demo"));
    write(&site.url(NVME), 5);
    verify(&copy.url(NVME), 4);
}

#[test]
fn a_second_server_on_the_same_folder_is_refused() {
    let site = Site::new();
    let _server = site.serve("--demo");
    write(&site.url(NVME), 6);
    site.refuses("serve --demo --nvme-port 0 --iscsi-port 0", &["another server", "--dir"]);
    verify(&site.url(NVME), 6);
}

#[test]
fn a_second_server_on_the_same_drives_is_refused() {
    let (site, other) = (Site::new(), Site::new());
    site.drives("a b c d");
    let _server = site.serve("");
    site.ok("pool create tank a b c d");
    fs::create_dir(&other.dir).unwrap();
    fs::copy(site.dir.join("drives.json"), other.dir.join("drives.json")).unwrap();
    other.refuses("serve --nvme-port 0 --iscsi-port 0", &["tank", "in use"]);
    assert_eq!(site.json("pool status tank")["state"], "online");
}

#[test]
fn a_port_in_use_is_named_with_its_flag() {
    let site = Site::new();
    let server = site.serve("--demo");
    write(&site.url(NVME), 7);
    drop(server);
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port().to_string();
    site.refuses(
        &format!("serve --nvme-port 0 --iscsi-port {port}"),
        &[&port, "in use", "--iscsi-port"],
    );
    let _server = site.serve("");
    verify(&site.url(NVME), 7);
}

#[test]
fn forbidden_io_uring_is_explained_before_anything_is_touched() {
    // A filter binds the thread that sets it, and that thread's children.
    let forbidden = std::thread::spawn(|| {
        let calls = [(nix::libc::SYS_io_uring_setup, Vec::new())].into();
        let refuse = SeccompAction::Errno(nix::libc::EPERM as u32);
        let arch = std::env::consts::ARCH.try_into().unwrap();
        let filter = SeccompFilter::new(calls, SeccompAction::Allow, refuse, arch).unwrap();
        seccompiler::apply_filter(&BpfProgram::try_from(filter).unwrap()).unwrap();
        let site = Site::new();
        site.refuses(
            "serve --demo --nvme-port 0 --iscsi-port 0",
            &["io_uring_disabled", "seccomp"],
        );
        assert!(!site.dir.exists());
    });
    forbidden.join().unwrap();
}

#[test]
fn bad_flags_and_a_damaged_list_of_drives_are_refused() {
    let site = Site::new();
    let refuses = |flags: &str, words: &[&str]| {
        site.refuses(&format!("serve --nvme-port 0 --iscsi-port 0 {flags}"), words);
    };
    refuses("--cores 3-1", &["0,2-3"]);
    refuses("--cores 9999", &["CPU 9999"]);
    refuses("--cache 512", &["512M"]);
    refuses("--listen 127.0.0.1:4420", &["--nvme-port"]);
    refuses("--read-path slow", &["topspin"]);
    fs::create_dir(&site.dir).unwrap();
    fs::write(site.dir.join("drives.json"), "{").unwrap();
    refuses("--demo", &["drives.json"]);
    assert_eq!(fs::read_to_string(site.dir.join("drives.json")).unwrap(), "{");
}

#[test]
fn an_ordinary_user_serves_from_a_long_path_behind_a_private_socket() {
    let mut site = Site::new();
    site.dir = site.path(&"long folder/".repeat(20));
    fs::set_permissions(site.path(""), fs::Permissions::from_mode(0o777)).unwrap();
    // Another user may not be able to reach the build folder.
    let programs =
        tempfile::Builder::new().permissions(fs::Permissions::from_mode(0o755)).tempdir();
    let programs = programs.unwrap();
    succeeded(run(Command::new("cp").arg(BINARY).arg(programs.path()), ""));
    let mut command = Command::new("sh");
    command.args(["-c", "umask 0; ulimit -Sn 1024; exec \"$@\"", "sh"]);
    command.arg(programs.path().join("stroop")).args(["serve", "--demo", "--dir"]).arg(&site.dir);
    if nix::unistd::geteuid().is_root() {
        command.uid(65534).gid(65534);
    }
    let server = site.ready(site.spawn(command.args(FREE_PORTS)));
    for private in [site.dir.join("control.sock"), site.demo_drive(0)] {
        assert_eq!(private.metadata().unwrap().mode() & 0o777, 0o600, "{private:?}");
    }
    write(&site.url(NVME), 8);
    verify(&site.url(NVME), 8);
    server.stop();
}

#[test]
fn connections_past_the_limit_are_closed_at_once_and_later_ones_are_served() {
    let site = Site::new();
    let server = site.serve("--demo");
    let lun = site.lun(NVME);
    let connect = |_| TcpStream::connect(text(&lun["nvme_address"])).unwrap();
    let mut held: Vec<TcpStream> = (0..=MAX_CONNECTIONS).map(connect).collect();
    assert_eq!(held.pop().unwrap().read(&mut [0]).unwrap(), 0);
    eventually("the warning", || server.log().contains("the limit of 512"));
    drop(held);
    eventually("a free place", || admits(&nvme_url(&lun), "nqn.2026-12.test:host"));
}

#[test]
fn a_server_that_runs_out_of_descriptors_recovers() {
    let site = Site::new();
    let mut command = Command::new("sh");
    command.args(["-c", "ulimit -n 64; exec \"$@\"", "sh", BINARY, "serve", "--demo", "--dir"]);
    let server = site.ready(site.spawn(command.arg(&site.dir).args(FREE_PORTS)));
    let lun = site.lun(NVME);
    let connect = |_| TcpStream::connect(text(&lun["nvme_address"])).unwrap();
    let held: Vec<TcpStream> = (0..80).map(connect).collect();
    eventually("the warning", || server.log().contains("cannot accept connections"));
    drop(held);
    eventually("a free descriptor", || admits(&nvme_url(&lun), "nqn.2026-12.test:host"));
}
