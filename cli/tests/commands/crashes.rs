//! SIGKILL under load.

use std::time::Duration;

use bench::initiator::Error;
use nix::sys::signal::Signal;

use crate::harness::*;
use crate::shelf::*;

/// `STROOP_KILLS` sets the number of kills.
#[test]
fn no_acknowledged_write_is_lost_and_none_is_torn_by_kills_under_load() {
    let kills = std::env::var("STROOP_KILLS").map_or(8, |count| count.parse().unwrap());
    let (site, mut server, mut witness) = tank(SIX, 16);
    let (mut dice, mut replays) = (fastrand::Rng::with_seed(5), 0);
    for round in 0..kills {
        let outcome = witness.during(&site, |traffic| {
            traffic.pass(dice.u64(..500));
            server.signal(Signal::SIGKILL);
            traffic.pass(u32::MAX.into());
        });
        assert!(matches!(outcome, Err(Error::Lost(_))), "{outcome:?}");
        assert_eq!(server.finish().status.code(), None, "{}", server.log());
        match round % 4 {
            1 => assert_eq!(site.check(SIX)["problems"], serde_json::json!([])),
            2 => {
                let _killed_in_replay = site.spawn(site.command("serve").args(FREE_PORTS));
                std::thread::sleep(Duration::from_micros(dice.u64(..40_000)));
            }
            _ => {}
        }
        server = site.serve(SMALL_CACHE);
        replays += u32::from(server.log().contains("replayed the log"));
        assert_eq!(site.status()["state"], "online", "after {round} kills: {}", server.log());
        witness.verify(&site);
    }
    assert!(replays > 0);
    survives_losing(&site, server, &mut witness, SIX, "b e");
}

#[test]
fn what_is_only_in_the_log_survives_a_kill_and_the_loss_of_two_drives() {
    for (layout, lost) in [(SIX, "a d"), ("a b c d e --log x y z", "b c x z")] {
        let (site, server, mut witness) = tank(layout, 8);
        witness.during(&site, |traffic| traffic.pass(100)).unwrap();
        drop(server);
        site.remove(lost);
        let _server = site.serve(SMALL_CACHE);
        assert_eq!(site.status()["state"], "degraded");
        witness.verify(&site);
        witness.during(&site, |traffic| traffic.pass(100)).unwrap();
    }
}
