//! Drives that fail, lie and come back.

use crate::harness::*;
use crate::shelf::*;

#[derive(Clone, Copy)]
enum Harm {
    Truncated,
    Noise,
    OldCopy,
}

impl Harm {
    fn strike(self, site: &Site, drive: &str) {
        match self {
            Harm::Truncated => site.open(drive).set_len(0).unwrap(),
            Harm::Noise => site.scramble(drive, 0, DRIVE_BYTES),
            Harm::OldCopy => site.copy("old", drive),
        }
    }

    /// The drive `c` is harmed under load, and then `e` while the server is stopped.
    fn is_survived(self) {
        let (site, server, mut witness) = tank(SIX, 16);
        let keep_copy = |drive| {
            if let Harm::OldCopy = self {
                site.copy(drive, "old");
            }
        };
        let mend = |drive| {
            site.open(drive).set_len(DRIVE_BYTES).unwrap();
            site.ok(&format!("pool replace tank {drive} {drive} --wait"));
        };
        keep_copy("c");
        let outcome = witness.during(&site, |traffic| {
            traffic.pass(400);
            self.strike(&site, "c");
            traffic.pass(400);
        });
        outcome.unwrap();
        witness.verify(&site);
        // Fresh labels and roots may have landed on it, and then it is mended block by block.
        site.ok("pool scrub tank --wait");
        match site.drive("c") {
            drive if drive["state"] == "failed" => mend("c"),
            drive => assert!(drive["repairs"].as_u64() > Some(0), "{drive}"),
        }

        keep_copy("e");
        witness.during(&site, |traffic| traffic.pass(20)).unwrap();
        server.stop();
        self.strike(&site, "e");
        let absent = &site.check(SIX)["absent_drives"];
        assert!(text(&absent[0]).ends_with('e') && absent[1].is_null(), "{absent}");
        let server = site.serve(SMALL_CACHE);
        assert_eq!(site.status()["state"], "degraded");
        assert_ne!(site.drive("e")["state"], "online");
        witness.verify(&site);
        mend("e");
        survives_losing(&site, server, &mut witness, SIX, "a f");
    }
}

#[test]
fn a_truncated_drive_loses_nothing() {
    Harm::Truncated.is_survived();
}

#[test]
fn a_drive_overwritten_with_noise_loses_nothing() {
    Harm::Noise.is_survived();
}

#[test]
fn a_drive_put_back_from_an_old_copy_is_not_trusted() {
    Harm::OldCopy.is_survived();
}

#[test]
fn a_pool_that_loses_a_third_drive_stops_and_comes_back_with_that_drive() {
    let (site, server, mut witness) = tank(SIX, 16);
    server.stop();
    site.remove("a b");
    let server = site.serve(SMALL_CACHE);
    site.copy("c", "c.kept");
    site.open("c").set_len(0).unwrap();
    witness.try_verify(&site).unwrap_err();
    site.await_state("faulted");
    let status = site.status();
    for name in ["a", "b", "c"] {
        assert!(text(&status["fault"]).contains(site.path(name).to_str().unwrap()), "{status}");
    }
    site.drives("new");
    site.refuses("pool replace tank c new", &["faulted"]);
    witness.during(&site, |traffic| traffic.pass(1000)).unwrap_err();

    site.copy("c.kept", "c");
    site.await_state("degraded");
    witness.verify(&site);
    witness.during(&site, |traffic| traffic.pass(100)).unwrap();
    server.stop();
}

#[test]
fn a_pool_that_starts_without_three_drives_opens_when_one_returns() {
    let (site, server, mut witness) = tank(SIX, 8);
    drop(server);
    site.remove("a b");
    site.rename("c", "c.away");
    let _server = site.serve(SMALL_CACHE);
    assert_eq!(site.status()["state"], "faulted");
    site.rename("c.away", "c");
    site.await_state("degraded");
    witness.verify(&site);
}

#[test]
fn half_of_a_group_opens_only_by_force() {
    let (site, server, mut witness) = tank("a b c d", 8);
    drop(server);
    site.remove("a c");
    let _server = site.serve(SMALL_CACHE);
    assert!(text(&site.status()["fault"]).contains("stroop pool import tank --force"));
    let before = ends(&site.path("b"));
    site.refuses("pool import tank b d", &["only half", "--force"]);
    assert!(ends(&site.path("b")) == before);
    assert_eq!(site.json("pool import tank b d --force")["state"], "degraded");
    witness.verify(&site);
}
