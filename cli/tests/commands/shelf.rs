//! A pool with witnessed data, and things to do to its drives.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use serde_json::Value;

use crate::harness::*;
use crate::witness::{MIB, Witness};

pub const SIX: &str = "a b c d e f";
pub const DRIVE_BYTES: u64 = 256 << 20;
/// So that reads reach the drives.
pub const SMALL_CACHE: &str = "--cache 2M";

/// Makes the pool `tank` from `layout`, which is drives' names and flags.
pub fn tank(layout: &str, mib: usize) -> (Site, Server, Witness) {
    let site = Site::new();
    layout.split(' ').filter(|word| !word.starts_with("--")).for_each(|name| site.drives(name));
    let server = site.serve(SMALL_CACHE);
    site.ok(&format!("pool create tank {layout}"));
    let witness = Witness::new(&site, mib);
    (site, server, witness)
}

impl Site {
    pub fn status(&self) -> Value {
        self.json("pool status tank")
    }

    /// What `pool status` says of one drive, or null.
    pub fn drive(&self, name: &str) -> Value {
        let (status, path) = (self.status(), self.path(name));
        let mut drives = status["drives"].as_array().unwrap().iter();
        drives.find(|drive| drive["path"] == path.to_str().unwrap()).cloned().unwrap_or_default()
    }

    pub fn await_state(&self, state: &str) {
        eventually(state, || self.status()["state"] == state);
    }

    pub fn open(&self, name: &str) -> File {
        File::options().read(true).write(true).open(self.path(name)).unwrap()
    }

    pub fn remove(&self, names: &str) {
        names.split(' ').for_each(|name| fs::remove_file(self.path(name)).unwrap());
    }

    pub fn rename(&self, from: &str, to: &str) {
        fs::rename(self.path(from), self.path(to)).unwrap();
    }

    /// In place, as a server that has `to` open would see it.
    pub fn copy(&self, from: &str, to: &str) {
        let mut to = File::options().write(true).create(true).truncate(false).open(self.path(to));
        std::io::copy(&mut self.open(from), to.as_mut().unwrap()).unwrap();
    }

    pub fn scramble(&self, name: &str, offset: u64, len: u64) {
        let (file, mut noise) = (self.open(name), vec![0; MIB.min(len as usize)]);
        fastrand::Rng::with_seed(offset + u64::from(name.as_bytes()[0])).fill(&mut noise);
        for at in (offset..offset + len).step_by(MIB) {
            file.write_all_at(&noise, at).unwrap();
        }
    }

    /// The verdict of `stroop check`, which its exit status must agree with.
    pub fn check(&self, drives: &str) -> Value {
        let output = run(&mut self.command(&format!("check {drives} --json")), "");
        let verdict: Value =
            serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
        assert_eq!(output.status.code(), Some(i32::from(verdict["sound"] != true)), "{verdict}");
        verdict
    }

    #[track_caller]
    pub fn assert_sound(&self, drives: &str) {
        let verdict = self.check(drives);
        assert_eq!(verdict["sound"], true, "{verdict}");
    }
}

/// Shows that the pool has all its redundancy: it is sound, and can do without the drives `lost`.
pub fn survives_losing(
    site: &Site,
    server: Server,
    witness: &mut Witness,
    drives: &str,
    lost: &str,
) {
    assert_eq!(site.status()["state"], "online");
    server.stop();
    site.assert_sound(drives);
    site.remove(lost);
    let _server = site.serve(SMALL_CACHE);
    assert_eq!(site.status()["state"], "degraded");
    witness.verify(site);
}
