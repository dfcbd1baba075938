//! Full pools, and reserved LUNs.

use bench::initiator::{self, Connection, Error, Initiator};
use poller::Payload;

use crate::harness::*;
use crate::shelf::*;
use crate::witness::{LUN, MIB, urls};

/// Writes whole MiBs, and says how far it got.
pub fn pour(url: &str, mibs: std::ops::Range<u64>) -> (u64, initiator::Result<()>) {
    let write = async move |lun: Connection| {
        let data = Payload::copy_of(&vec![0x5a; MIB]);
        for at in mibs.clone() {
            if let Err(error) = lun.write(at << 20, data.clone()).await {
                return (at, Err(error));
            }
        }
        (mibs.end, Ok(()))
    };
    connected(url, None, write).unwrap()
}

pub fn lun(site: &Site, name: &str, flags: &str) -> [String; 2] {
    site.ok(&format!("lun create {name} {flags}"));
    site.ok(&format!("lun export {name} --nvme --iscsi --any-host"));
    urls(site, name)
}

#[test]
fn a_full_pool_warns_refuses_keeps_its_promises_and_recovers() {
    let (site, server, mut witness) = tank("a b c d", 8);
    site.refuses("lun create tank/v/huge --size 1G --reserve", &["reserved", "free"]);
    let [kept, _] = lun(&site, "tank/v/kept", "--size 32M --reserve");
    let [nvme, iscsi] = lun(&site, "tank/v/big", "--size 1G");
    let status = site.status();
    assert!(status["reserved_bytes"].as_u64() >= Some(32 << 20) && status["nearly_full"] == false);
    assert_eq!(site.lun("tank/v/kept")["reserved"], true);

    let (full, refusal) = pour(&nvme, 0..1024);
    assert_eq!((refusal, pour(&iscsi, full..1024).1), (Err(Error::NoSpace), Err(Error::NoSpace)));
    assert!((full + 32 + 8) << 20 >= 2 * DRIVE_BYTES * 8 / 10, "only {full} MiB went in");
    assert!(site.ok("pool status tank").contains("nearly full"));
    eventually("the warning", || server.log().contains("nearly full"));
    for _ in 0..2 {
        pour(&kept, 0..32).1.unwrap();
    }

    connected(&iscsi, None, async |lun| lun.unmap(0, 16 << 20).await).unwrap().unwrap();
    let (fuller, refusal) = pour(&nvme, full..1024);
    assert!(fuller >= full + 14 && refusal == Err(Error::NoSpace), "{full} and then {fuller}");

    drop(server);
    let server = site.serve(SMALL_CACHE);
    witness.verify(&site);
    assert_eq!(pour(&site.url("tank/v/big"), fuller..1024).1, Err(Error::NoSpace));
    site.ok("lun delete tank/v/big --yes");
    pour(&site.url(LUN), 0..8).1.unwrap();
    pour(&lun(&site, "tank/v/next", "--size 1G")[1], 0..32).1.unwrap();
    eventually("the space", || site.status()["nearly_full"] == false);
    server.stop();
    site.assert_sound("a b c d");
}

#[test]
fn four_fifths_of_small_data_drives_are_usable() {
    let site = Site::new();
    let _server = site.serve("--demo");
    let wanted = (4u64 << 30) * 8 / 10;
    assert!(site.json("pool status demo")["size_bytes"].as_u64() >= Some(wanted));
    site.ok(&format!("lun create demo/vol/all --size {wanted} --reserve"));
}
