//! Hosts that take all that they can, of a server whose memory is capped.

use std::io::Read;
use std::net::TcpStream;
use std::process::Command;
use std::rc::Rc;
use std::time::Duration;

use bench::initiator::Initiator;
use nix::sys::signal::Signal;
use target::service::MAX_CONNECTIONS;

use crate::harness::*;
use crate::shelf::*;
use crate::witness::{LUN, MIB, open, urls};

const CAP_KIB: usize = 512 << 10;
const DEAF_HOSTS: usize = 24;
/// Together they ask for several times the cap.
const READS_EACH: usize = 100;

#[test]
fn hosts_that_stop_reading_or_never_speak_hold_up_nobody_and_fit_a_cap_on_memory() {
    let (site, server, mut witness) = tank(SIX, 32);
    server.stop();
    let mut command = Command::new("sh");
    command.args(["-c", &format!("ulimit -d {CAP_KIB}; exec \"$@\""), "sh", BINARY]);
    command.args(["serve", "--cache", "2M", "--dir"]).arg(&site.dir).args(FREE_PORTS);
    let server = site.ready(site.spawn(&mut command));
    let (lun, urls) = (site.lun(LUN), urls(&site, LUN));
    let connect = move |number: usize| {
        let portal = text(&lun[["nvme_address", "iscsi_address"][number % 2]]);
        let stream = TcpStream::connect(portal).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        stream
    };

    let crowd = async move {
        let mut deaf = Vec::new();
        for url in urls.iter().cycle().take(DEAF_HOSTS) {
            deaf.push(Rc::new(open(url).await));
        }
        server.signal(Signal::SIGSTOP);
        for (number, host) in deaf.iter().cloned().cycle().take(DEAF_HOSTS * READS_EACH).enumerate()
        {
            poller::spawn(async move { drop(host.read((number % 31 * MIB) as u64, MIB).await) });
        }
        poller::sleep(Duration::from_millis(100)).await;
        server.signal(Signal::SIGCONT);

        // This core turns no more, so its hosts read no reply.
        let mut silent: Vec<_> = (0..MAX_CONNECTIONS - 2 * DEAF_HOSTS - 8).map(&connect).collect();
        let served = || {
            witness.verify(&site);
            witness.during(&site, |traffic| {
                silent.extend((0..2 * DEAF_HOSTS + 8).map(|_| connect(0)));
                assert_eq!(connect(0).read(&mut [0]).unwrap(), 0);
                traffic.pass(200);
            })
        };
        std::thread::scope(|scope| scope.spawn(served).join().unwrap()).unwrap();
        assert!(server.log().contains("refusing connections"));
        server.stop();
    };
    poller::block_on(crowd).unwrap();
}
