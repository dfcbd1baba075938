//! `stroop bench`, at a tiny size, and with no eye on speed.

use std::net::{Ipv4Addr, TcpListener};
use std::path::{Path, PathBuf};

use nix::sys::signal::Signal;

use crate::harness::*;

fn entries(folder: &Path) -> Vec<PathBuf> {
    folder.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect()
}

#[test]
fn a_load_that_writes_needs_leave_before_it_even_connects() {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    listener.set_nonblocking(true).unwrap();
    for option in ["--reads=99", "--verify"] {
        let line = format!("bench run nvme://{}/nqn.x {option}", listener.local_addr().unwrap());
        Site::new().refuses(&line, &["--overwrite"]);
        assert!(listener.accept().is_err());
    }
}

#[test]
fn read_paths_measures_each_path_draws_it_and_cleans_up() {
    let site = Site::new();
    std::fs::create_dir(site.path("drives")).unwrap();
    let report = site.json(
        "bench read-paths --cache 4M --rounds 1 --seconds 0.02 --out out --dir drives --unwritten",
    );
    let points = report["points"].as_array().unwrap();
    let peaks: Vec<_> = points.iter().filter(|point| point["step"].is_null()).collect();
    assert_eq!((points.len(), peaks.len()), (4 * 3 * 7, 4 * 3));
    for point in peaks.iter().filter(|point| point["experiment"] == "random_8k") {
        assert!(point["server"]["reads"][text(&point["path"])].as_u64().unwrap() > 0, "{point}");
    }
    assert_eq!((entries(&site.path("out")).len(), entries(&site.path("drives")).len()), (4, 0));
}

#[test]
fn a_signal_leaves_no_files_and_no_server() {
    let site = Site::new();
    let drives = site.path("drives");
    std::fs::create_dir(&drives).unwrap();
    let mut bench = site.spawn(
        &mut site.command("bench read-paths --cache 4M --seconds 60 --dir drives --unwritten"),
    );
    eventually("its server", || {
        entries(&drives).iter().any(|folder| folder.join("server").exists())
    });
    let id = bench.pid();
    let server = std::fs::read_to_string(format!("/proc/{id}/task/{id}/children")).unwrap();
    bench.signal(Signal::SIGINT);
    refused(bench.finish(), &["interrupted"]);
    assert!(entries(&drives).is_empty() && !Path::new("/proc").join(server.trim()).exists());
}

#[test]
fn aging_gives_simulated_figures_and_draws_them() {
    let site = Site::new();
    let found = site.json("bench aging --only throttle --out out");
    assert!(
        text(&found[0]["name"]).starts_with("Simulated")
            && found[0]["value"].as_f64().unwrap() > 1.0
    );
    assert_eq!(entries(&site.path("out")).len(), 2);
}

#[test]
fn cores_reads_from_the_cache_on_one_core_and_on_all() {
    let found = Site::new()
        .json("bench cores --working-set 4M --rounds 1 --seconds 0.02 --dir . --unwritten");
    let (found, cores) = (found.as_array().unwrap(), poller::allowed_cpus().len());
    assert!(found.iter().all(|it| it["value"].as_f64().unwrap() > 0.0), "{found:?}");
    assert!(cores == 1 || found[found.len() - 1]["name"] == format!("{cores} cores, over one"));
}
